"""Saying when a march failed, and where a law gave out."""

import itertools
from typing import NamedTuple, TypeVar, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.time_axis import TimeAxis
from .._runtime.checks import Faults, concrete_values, is_known, numpy_if_known, raising
from .._runtime.status import ConvergenceError, Result, Status, failures, packed_result
from .._runtime.types import Real
from .outcome import Ending

T = TypeVar("T")

# Under `jit` a message cannot hold a value, so there is one for each of these parts.
_PARTS = 100
# How a solution ends that goes to infinity.
BLOW_UPS = (
    Status.blew_up,
    Status.not_finite,
    Status.newton_stalled,
    Status.newton_max_steps_reached,
)
_REMEDY = "If it should stay finite there, give `time` more elements."


class Weakest(NamedTuple):
    """Where a diffusivity, or the slope of a storage, is least.

    Attributes:
        strength: Its value there.
        x: The physical point.
        is_storage: One if it is a storage's, and zero if a diffusivity's.
    """

    strength: Float[Real, ""]
    y: Float[Real, ""]
    x: Float[Real, " d"]
    is_storage: Float[Real, ""]


def _span(start: float, end: float, unit: str = "") -> str:
    return f"between t = {start:.6g}{unit} and t = {end:.6g}{unit}"


def _with_weakest(message: str, result: Result, weakest: Weakest | None) -> str:
    """Adds to one failure's message where a law that has to stay positive is least."""
    if weakest is None or int(result.code) in (Status.successful, Status.invalid_input):
        return message
    if not np.isfinite(weakest.strength):
        return message
    name = "The slope of `storage`" if weakest.is_storage else "`alpha`"
    state = f"y = {weakest.y:.6g} and " if np.isfinite(weakest.y) else ""
    point = ", ".join(f"{x:.6g}" for x in weakest.x)
    return (
        f"{message} {name} has to stay positive, and falls to {weakest.strength:.3g} "
        f"where {state}x = ({point})."
    )


class LawResult(Result):
    """A result that also knows where a diffusivity, or a capacity, is least."""

    weakest: Weakest | None

    def __init__(self, result: Result, weakest: Weakest | None):
        self._packed = result._packed
        self.weakest = weakest

    def _plain_message(self) -> str:
        return Result(self._packed).message

    @property
    def message(self) -> str:
        members = (
            jax.tree.map(lambda x, index=index: np.asarray(x)[index], self)
            for index in np.ndindex(self._packed.shape)
        )
        messages = (_with_weakest(m._plain_message(), m, m.weakest) for m in members)
        return "\n".join(dict.fromkeys(messages))


class TimedResult(LawResult):
    """A result that also knows the ends of the element in which a march failed."""

    when: Float[Real, " 2"]

    def __init__(
        self, result: Result, when: Float[Real, " 2"], weakest: Weakest | None = None
    ):
        super().__init__(result, weakest)
        self.when = when

    def _plain_message(self) -> str:
        return _timed(Result(self._packed), np.asarray(self.when))


def _timed(result: Result, when: np.ndarray) -> str:
    if int(result.code) in (Status.successful, Status.invalid_input):
        return result.message
    if int(result.code) in BLOW_UPS:
        return (
            f"The solution blows up {_span(*when)}, or is about to. {_REMEDY} "
            f"{result.message}"
        )
    return f"The solve failed {_span(*when)}. {result.message}"


def result_of(ending: Ending, faults: Faults) -> Result:
    """The result that says most about how a solve ended."""
    result = packed_result(ending.report.status, ending.call, faults)
    weakest = None if ending.weakest is None else Weakest(*ending.weakest)
    if ending.when is not None:
        return TimedResult(result, ending.when, weakest)
    return result if weakest is None else LawResult(result, weakest)


def unless_failed(tree: T, result: Result, ending: Ending, time: TimeAxis | None) -> T:
    """`tree`, or an error that says as much of the failure as can be known."""
    if (status := concrete_values(ending.report.status)) is not None:
        if status != 0:
            raise ConvergenceError(cast(Result, concrete_values(result)).message)
        return tree
    if ending.when is None or time is None:
        return failures(ending.report.status, ending.call).attach(tree)
    parts = min(_PARTS, time.elements)
    duration = numpy_if_known(time.duration)
    unit = ""
    index = (ending.when.mean() / duration * parts).astype(int)
    if not is_known(duration):
        duration = 100
        unit = "% of `duration`"
    edges = np.linspace(0, duration, parts + 1)
    messages = [
        f"The solution blows up, or the solve did not converge, in an element that is "
        f"centred {_span(a, b, unit)}. {_REMEDY} With `throw=False`, `result.message` "
        "says more."
        for a, b in itertools.pairwise(edges)
    ]
    return raising(tree, jnp.where(result.code == 0, -1, index), messages)
