"""Saying when a march failed."""

import itertools
from typing import TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis.time_axis import TimeAxis
from .._grids.mesh import peek
from .._runtime.checks import is_known, raising, settle
from .._runtime.status import ConvergenceError, Result, Status
from .._runtime.types import Real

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


def _span(start: float, end: float, unit: str = "") -> str:
    return f"between t = {start:.6g}{unit} and t = {end:.6g}{unit}"


class TimedResult(Result):
    """It also knows the ends of the element in which a march failed."""

    when: Float[Real, " 2"]

    def __init__(self, result: Result, when: Float[Real, " 2"]):
        self._packed, self.when = result._packed, when

    def __setstate__(self, state: dict[str, Array]) -> None:
        vars(self).update(state)

    @property
    def message(self) -> str:
        pairs = zip(np.ravel(self._packed), np.reshape(self.when, (-1, 2)), strict=True)
        messages = (_timed(Result(packed), when) for packed, when in pairs)
        return "\n".join(dict.fromkeys(messages))


def _timed(result: Result, when: np.ndarray) -> str:
    if int(result.code) in (Status.successful, Status.invalid_input):
        return result.message
    if int(result.code) in BLOW_UPS:
        return (
            f"The solution blows up {_span(*when)}, or is about to. {_REMEDY} "
            f"{result.message}"
        )
    return f"The solve failed {_span(*when)}. {result.message}"


def unless_failed(tree: T, result: TimedResult, time: TimeAxis) -> T:
    """`tree`, or an error that says when."""
    if (known := peek(result)) is not None:
        if known.code != 0:
            raise ConvergenceError(known.message)
        return tree
    parts, duration, unit = min(_PARTS, time.elements), settle(time.duration), ""
    index = (result.when.mean() / duration * parts).astype(int)
    if not is_known(duration):
        duration, unit = 100, "% of `duration`"
    edges = np.linspace(0, duration, parts + 1)
    messages = [
        f"The solution blows up, or the solve did not converge, in an element that is "
        f"centred {_span(a, b, unit)}. {_REMEDY} With `throw=False`, `result.message` "
        "says more."
        for a, b in itertools.pairwise(edges)
    ]
    return raising(tree, jnp.where(result.code == 0, -1, index), messages)
