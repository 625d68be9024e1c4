"""The search for the most probable noise: Gauss-Newton steps, shortened as needed."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from .._krylov.base import Tolerance
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .conjugate import Directions, newton_step
from .low_rank import LowRank, low_rank
from .model import AbstractLinearisation, Model, Vector

# The relative error that conjugate gradients may leave in a step.
_FORCING = 0.3
# Armijo's share of the predicted decrease that a step must achieve.
_SUFFICIENT = 1e-4
_MOST_TRIALS = 20
# The steps whose directions precondition the next.
_MEMORY = 10


class SearchEnd(NamedTuple):
    """Where a search ended.

    Attributes:
        hessian: That of Gauss and Newton there.
        step: The next step.
        distance: Its length, in the posterior's deviations.
        iterations: Of conjugate gradients, in all steps together.
    """

    point: AbstractLinearisation
    hessian: LowRank
    step: Vector
    distance: float
    steps: int
    iterations: int
    status: Status


def attempt(model: Model, z: Vector) -> AbstractLinearisation | None:
    """The model at a trial point, or `None` if it fails there."""
    try:
        point = model.at(z)
    except (RuntimeError, ValueError):  # JAX raises either, for a check that fails.
        return None
    return point if np.isfinite(point.objective) else None


def _line_search(
    model: Model,
    point: AbstractLinearisation,
    step: Vector,
    slope: float,
    say: Callable[[str], None],
) -> AbstractLinearisation | None:
    """A point along the step with a lower objective, if one is found."""
    length = 1.0
    for _ in range(_MOST_TRIALS):
        trial = attempt(model, point.z + length * step)
        if trial is None:
            say("`forward` failed on a trial step, which is shortened")
            length /= 4
            continue
        change = trial.objective - point.objective
        predicted = length * slope
        if change < _SUFFICIENT * predicted:
            return trial
        # To the lowest point of the parabola that these values define.
        length *= np.clip(predicted / (2 * (predicted - change)), 0.1, 0.5)
    return None


def _is_linear(
    before: AbstractLinearisation, after: AbstractLinearisation, known: Directions
) -> bool:
    """Whether the residuals changed as the Jacobian said, so that it may serve on."""
    predicted = (known.images @ (after.z - before.z)) @ known.pushed
    error = after.residuals - before.residuals - predicted
    return bool(np.linalg.norm(error) <= epsilon() ** 0.45 * np.linalg.norm(predicted))


def gauss_newton(
    model: Model,
    point: AbstractLinearisation,
    tolerance: Tolerance,
    max_steps: int,
    max_rank: int | None,
    say: Callable[[str], None],
) -> SearchEnd:
    """Descends from a point until the next step is shorter than the tolerance.

    Conjugate gradients give the steps for as long as they can. The end is judged by
    the Hessian's eigenpairs, which the error bars need anyway, and which give any
    further steps: a vague prior makes the Hessian too ill-conditioned to iterate on.
    """
    tol = float(tolerance.aim)
    directions = Directions(point)
    earlier = []
    steps = iterations = 0

    def report() -> None:
        say(
            f"step {steps}, objective {point.objective:.6g}, misfit "
            f"{np.sqrt(np.mean(point.residuals**2)):.3g}, {iterations} CG iterations"
        )

    is_stalled = False
    while True:
        gradient = point.z + point.pull(point.residuals)
        known = len(directions)
        step = newton_step(point, gradient, directions, earlier, _FORCING, tol)
        iterations += len(directions) - known
        report()
        if step is None or steps == max_steps:
            break
        trial = _line_search(model, point, step, float(gradient @ step), say)
        if trial is None:
            is_stalled = True
            break
        if not _is_linear(point, trial, directions):
            earlier = [*earlier, directions][-_MEMORY:]
            directions = Directions(trial)
        point = trial
        steps += 1

    while True:
        hessian = low_rank(point, directions, max_rank, say)
        whitened = hessian.narrowed(gradient)
        step = -hessian.narrowed(whitened)
        distance = float(np.linalg.norm(whitened))
        # The model's own rounding may hide the little that is left to gain.
        is_near = distance <= tolerance.accept
        if distance <= tol * hessian.widening or (is_stalled and is_near):
            status = Status.successful
            break
        if steps == max_steps:
            status = Status.newton_max_steps_reached
            break
        trial = _line_search(model, point, step, -(distance**2), say)
        if trial is None:
            status = Status.successful if is_near else Status.newton_stalled
            break
        point = trial
        gradient = point.z + point.pull(point.residuals)
        is_stalled = False
        steps += 1
        report()
    return SearchEnd(point, hessian, step, distance, steps, iterations, status)
