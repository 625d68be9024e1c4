"""Solving on growing spaces until the answer has been checked."""

import itertools
import warnings
from typing import Any, overload

import jax
import numpy as np

from .._basis.elements import Degree
from .._fields.trajectory import steady_form
from .._pipeline.options import require_type
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._resolution.troubles import ResolutionWarning
from .._results.failure import TimedResult
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import as_count, as_scalar, epsilon
from .._runtime.status import ConvergenceError, Status
from .comparison import error_by_comparison
from .growth import Grower, Plan
from .search import Search, require_known

# A coarse space may defeat a solver where a finer does not, as under convection.
_FORGIVEN_FAILURES = 3
_MOST_ROUNDS = 30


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
    **options: Any,
) -> AbstractSolution:
    """Finds a space on which the error is about `tol`, and checks that it is.

    It looks at each function between the nodes, and takes `Elements` around jumps,
    regions, narrow features, corners and layers. It then raises the degree, the grading
    or the number of elements, axis by axis, until `error_estimate ≤ tol` and a solve on
    a richer space agrees. For an `Evolution` it chooses the elements in time too.

    Values decide shapes here, so this cannot run under `jit`, `vmap` or `grad`. Call
    it once, and pass the solution's `elements` to `solve` as `degree`, and its `time`.

    Args:
        problem: A control problem to `solve`, or a PDE to `simulate`.
        tol: The L² error wanted in y and u, over how much each varies.
        degree: The degree, or the `Elements`, to start from.
        max_degree: The highest degree of any axis.
        max_unknowns: The most unknowns, over all times. The check may take up to four
            times as many.
        **options: Passed to `solve` or `simulate`. A `time` is where to start from.

    Returns:
        The first solution that passes.

    Raises:
        ConvergenceError: If the next space would pass a limit. It says what is left
            unresolved.
    """
    if not isinstance(problem, CDR | Evolution):
        require_type(problem, ControlProblem, "problem")
    tol = _checked_tolerance(tol)
    require_known(problem)
    search = Search(
        problem, tol, as_count(max_degree, "max_degree", 2), max_unknowns, options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)
        return _refine(search, search.capped(Plan.of(degree, search.box.dim)), tol)


def _refine(search: Search, plan: Plan, tol: float) -> AbstractSolution:
    plan, functions = search.survey(plan)
    require_known([survey.datum for survey in functions])
    plan, data_degrees = search.first_plan(plan, functions)
    has_kinks = any(
        getattr(search.problem, x, None) is not None
        for x in ("bounds", "sparsity", "state_bounds")
    )
    grow, solution, failures = (
        Grower(data_degrees, has_kinks, search.may_cut),
        search.run(plan),
        0,
    )

    for round_ in itertools.count():
        estimate = float(solution.error_estimate)
        trouble, following = f"an estimated error of {estimate:.1e}", None
        if not solution.success:
            failures += 1
            result = solution.result
            if (
                plan.schedule
                and isinstance(result, TimedResult)
                and failures <= _FORGIVEN_FAILURES
            ):
                schedule = plan.schedule.around(np.asarray(result.when, float))
                plan = plan._replace(schedule=schedule)
                solution = search.run(plan)
                continue
            is_linear = int(solution.result.code) in (
                Status.max_steps_reached,
                Status.stagnated,
            )
            if (
                failures > _FORGIVEN_FAILURES
                or not is_linear
                or not search.has_default_solver
            ):
                return search.run(plan, throw=True) if search.throw else solution
        elif estimate <= tol:
            box, axes = jax.tree.map(
                lambda x: np.asarray(x, float),
                (search.box, steady_form(solution.state).axes),
            )
            missed, name = max(
                ((f.missed_by(box, axes), f.name) for f in functions), default=(0, "")
            )
            trouble = f"`{name}` unresolved (the nodes miss {missed:.1e} of it)"
            if missed <= tol:
                rich = search.run(plan.richer(), throw=search.throw)
                error = error_by_comparison(solution, rich)
                if error <= 1.5 * tol or not rich.success:
                    return solution if rich.success else rich
                trouble = f"an error of {error:.1e} beside a richer space"
                if search.within_limits(plan, plan.richer()) == plan.richer():
                    following = rich
        grown = (
            plan.richer() if following else grow(plan, solution, tol, estimate <= tol)
        )
        if grown == plan:
            raise ConvergenceError(
                f"`refine` cannot reach `tol` = {tol:g}: the solver's residual and "
                f"rounding leave an error of {estimate:.1e}. Tighten the solver's "
                "`rtol`, subtract any large offset from y, or use float64."
            )
        grown = search.within_limits(plan, grown)
        if grown is None or round_ >= _MOST_ROUNDS:
            raise ConvergenceError(
                f"`refine` stopped at degree {solution.elements} with {trouble}, above "
                f"`tol` = {tol:g}: going on would pass `max_degree` = "
                f"{search.max_degree} or `max_unknowns` = {search.max_unknowns:,}. "
                "Raise them, or loosen `tol`; "
                "kinks, and jumps that are not along the axes, converge slowly."
            )
        plan, solution = grown, following or search.run(grown)
    raise AssertionError
