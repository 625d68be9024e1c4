"""Finding a space on which a solution is accurate enough, and checking that it is."""

import contextlib
import math
from typing import Any, overload

from .._basis.elements import Degree
from .._pipeline.options import require_type
from .._problem.cdr import CDR
from .._problem.control import ControlProblem, holds_amplitudes
from .._problem.evolution import Evolution
from .._resolution.survey import require_known
from .._resolution.troubles import ResolutionWarning
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import as_count, as_scalar, epsilon
from .._runtime.progress import Progress
from .._runtime.status import ConvergenceError
from .._runtime.warn import silenced
from .rounds import Rounds
from .search import Limits, Search
from .trials import Quantity


def _checked_seconds(max_seconds: float | None) -> float:
    if max_seconds is None:
        return math.inf
    seconds = float(as_scalar(max_seconds, "max_seconds"))
    if not seconds > 0:
        raise ValueError(
            f"`max_seconds` is {seconds:g}, but must be positive; `None` is no limit."
        )
    return seconds


def _checked_tolerance(tol: float) -> float:
    tol = float(as_scalar(tol, "tol"))
    if not 40 * epsilon() <= tol < 1:
        raise ValueError(
            f"`tol` is {tol:g}, but must lie between {40 * epsilon():.1e}, which is as "
            "near as this precision gets, and 1."
        )
    return tol


@overload
def refine(problem: CDR | Evolution, tol: float, **options: Any) -> Simulation: ...
@overload
def refine(problem: ControlProblem, tol: float, **options: Any) -> Solution: ...
def refine(
    problem: ControlProblem | CDR | Evolution,
    tol: float,
    *,
    degree: Degree = 8,
    max_degree: int = 512,
    max_unknowns: int = 5_000_000,
    quantity: Quantity | None = None,
    max_seconds: float | None = None,
    progress: bool | None = None,
    **options: Any,
) -> AbstractSolution:
    """Finds a lean space on which the error is within about `tol`, and checks it.

    It looks at each function between the nodes, and cuts around jumps, regions and
    narrow features. It then solves on a rich space, reads from the coefficients how
    little would do, solves there, and compares the two. If the rich space falls short,
    it grows where the error is. For an `Evolution` it chooses the elements in time too.

    Values decide shapes here, so this cannot run under `jit`, `vmap` or `grad`. Call
    it once, and pass the solution's `elements` to `solve` as `degree`, and its `time`.

    Args:
        problem: A control problem to `solve`, or a PDE to `simulate`.
        tol: The L² error wanted in y and u, over how much each varies.
        degree: The least degree if nothing needs a cut, or the least `Elements`.
        max_degree: The highest degree of any axis.
        max_unknowns: The most unknowns, over all times. The check may take up to four
            times as many.
        quantity: A function from a solution to a number or an array, such as
            `lambda s: s.flux("top")`. `tol` then limits the relative error of each
            entry instead; none counts as smaller than `tol` times the largest.
        max_seconds: No solve but the first starts if it is likely to end after this.
        progress: Whether to write each space, its size and its estimate to standard
            error. `None` does so once the search has lasted five seconds.
        **options: Passed to `solve` or `simulate`. A `time` is the least one.

    Returns:
        A solution that agrees with one on a richer space. Its `error_estimate` is the
        L² error that this comparison shows.

    Raises:
        ConvergenceError: If a limit is reached, or `tol` proves out of reach. It says
            what holds the error up, and its `solution` is the best that was found. A
            `KeyboardInterrupt` is given that `solution` too.
    """
    if not isinstance(problem, CDR | Evolution):
        require_type(problem, ControlProblem, "problem")
    if quantity is not None and not callable(quantity):
        raise TypeError(
            "`quantity` must be a function of the solution, such as "
            f"`lambda s: s.state(0.5)`, but is {quantity!r}."
        )
    if holds_amplitudes(problem):
        raise ValueError(
            "`refine` chooses the elements in time, but with `Actuators(hold=True)` "
            "they are part of the problem. Refine with `hold=False`, and pass that "
            "solution's `elements` to `solve`, with your own `time`."
        )
    require_known((problem, tol))
    tol = _checked_tolerance(tol)
    seconds = _checked_seconds(max_seconds)
    limits = Limits(as_count(max_degree, "max_degree", 2), max_unknowns)
    throw = options.pop("throw", True)
    lines = Progress("refine", progress)
    with contextlib.closing(lines), silenced(ResolutionWarning):
        search = Search(problem, tol, degree, limits, options)
        return _finish(Rounds(search, quantity, seconds, lines), throw)


def _finish(rounds: Rounds, throw: bool) -> AbstractSolution:
    """Runs the search, and hands its best solution to whatever ends it early."""
    try:
        solution = rounds.run()
        if solution is not None:
            return solution
        assert rounds.failed is not None
        if not throw:
            return rounds.failed
        before = f" {rounds.summary()}" if rounds.rich else ""
        raise ConvergenceError(rounds.failed.result.message + before)
    except (ConvergenceError, KeyboardInterrupt) as error:
        vars(error)["solution"] = rounds.rich and rounds.rich.solution
        if isinstance(error, KeyboardInterrupt) and not error.args:
            error.args = (rounds.summary(),)
        raise
