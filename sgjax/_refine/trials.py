"""The solves of one search, and what they show of each other's errors."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np

from .._data.box import to_physical
from .._fields.trajectory import steady_form
from .._resolution.estimate import Assessment, assess, in_numpy
from .._results.solution import AbstractSolution
from .._runtime.checks import working_dtype
from .comparison import distance
from .plan import Plan, worst_along

Quantity = Callable[[Any], Any]

# Whatever the estimates say, a richer space is taken to keep such a share of an error.
_KEPT = 1 / 3, 3 / 4


def _read(quantity: Quantity, solution: AbstractSolution) -> np.ndarray:
    value = quantity(solution)
    try:
        numbers = np.asarray(value, float)
    except (TypeError, ValueError):
        numbers = np.zeros(0)
    if not numbers.size or not np.isfinite(numbers).all():
        raise ValueError(
            f"`quantity` must return a finite number or an array of them, but returned "
            f"{value!r}; read one off the solution, as in `lambda s: s.state(0.5)`."
        )
    return numbers


def _relative_change(value: np.ndarray, better: np.ndarray, least: float) -> float:
    """The worst entry's change. No entry counts as under `least` of the largest."""
    changes = abs(value - better)
    largest = abs(better).max()
    if largest == 0:
        return math.inf if changes.any() else 0.0
    return float((changes / np.maximum(abs(better), least * largest)).max())


class Trial(NamedTuple):
    """A successful solve.

    Attributes:
        value: That of any `quantity`.
    """

    plan: Plan
    solution: AbstractSolution
    found: Assessment
    value: np.ndarray | None

    @classmethod
    def of(
        cls, plan: Plan, solution: AbstractSolution, quantity: Quantity | None
    ) -> "Trial":
        value = None if quantity is None else _read(quantity, solution)
        return cls(plan, solution, assess(in_numpy(solution)), value)

    @property
    def estimate(self) -> float:
        return float(self.found.estimate)

    def beside(self, rich: "Trial", tol: float) -> "Verdict":
        """Judges this trial by its distance to a richer one, and that one's error."""
        kept = float(np.clip(2 * rich.estimate / self.estimate, *_KEPT))
        solutions = in_numpy(self.solution), in_numpy(rich.solution)
        gap = distance(solutions, (self.found, rich.found))
        error = l2_error = max(gap / (1 - kept), float(self.found.floor))
        if self.value is not None and rich.value is not None:
            # An entry may be zero, and is then known only to the solver's tolerance.
            least = min(max(tol, 10 * float(rich.found.floor) / tol), 1)
            error = _relative_change(self.value, rich.value, least) / (1 - kept)
        return Verdict(self, error, l2_error, kept)

    def _worst_axis(self) -> int:
        along = [worst_along(self.found, i) for i in range(len(self.plan.axes))]
        return int(np.argmax([np.linalg.norm(x.errors) for x in along]))

    def is_as_bad_on(self, plan: Plan) -> bool:
        """Whether another space shares the axis that holds most of this error."""
        axis = self._worst_axis()
        return plan.axes[axis] == self.plan.axes[axis]

    def obstacle(self) -> str:
        """Where most of the estimate comes from."""
        plan = self.plan
        axis = self._worst_axis()
        errors, is_slow = worst_along(self.found, axis)
        element = int(errors.argmax())
        line = dict(self.found.parts[0].expansion.axes)[axis]
        ends = line.edges[element : element + 2]
        if plan.schedule and axis == len(plan.divisions):
            name = "t"
            ends = (ends + 1) / 2 * plan.schedule.edges[-1]
        else:
            box = steady_form(in_numpy(self.solution).state).box
            name = f"x[{axis}]"
            ends = to_physical(box, axis, ends)
        cause = "the solution has more detail than the nodes"
        if is_slow[element]:
            cause = (
                "the series decays slowly, as at a corner, a kink, a thin layer or a "
                "jump that is not along the axes"
            )
        return (
            f"The error is largest along {name}, between {ends[0]:.6g} and "
            f"{ends[1]:.6g}, where {cause}."
        )


class Verdict(NamedTuple):
    """What a comparison shows of a solve.

    Attributes:
        error: The one that `tol` limits: that of any `quantity`, or else `l2_error`.
        kept: The share of those that the richer solve is taken to have too.
    """

    trial: Trial
    error: float
    l2_error: float
    kept: float

    def of_richer(self, rich: Trial) -> "Verdict":
        """What the same comparison shows of the other solve."""
        return Verdict(
            rich, self.kept * self.error, self.kept * self.l2_error, self.kept
        )

    def solution(self) -> AbstractSolution:
        """The solution, whose `error_estimate` is now the measured one."""
        error = jax.device_put(np.array(self.l2_error, working_dtype()))
        return self.trial.solution.with_measured_error(error)
