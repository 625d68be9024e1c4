"""Solving on growing spaces until the answer has been checked."""

import itertools
import math
import warnings
from collections.abc import Callable
from typing import Any, overload

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout
from .._basis.elements import Degree, Elements
from .._basis.pattern import Pattern
from .._checks import Faults, as_count, as_scalar, epsilon, is_known
from .._fields.box import unpin
from .._fields.datum import as_datum
from .._krylov.gmres import GMRES
from .._options import default_solver, require_type
from .._preconditioners.robust.two_level import RobustPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem, Sensors
from .._problem.places import Actuators, Faces
from .._sampling.grid import Detail, fit_grid
from .._sampling.mesh import Mesh, make_mesh
from .._sampling.pde import pde_features, sample_pde
from .._sampling.problem import problem_features, sample_problem
from .._sampling.resolution import ResolutionWarning
from .._sampling.sampler import make_sampler
from .._solution import AbstractSolution, Simulation, Solution, assess
from .._solve import simulate, solve
from .._status import ConvergenceError, Status
from .._types import Real
from .breaks import find_breaks
from .growth import Grower, Plan
from .survey import Survey, surveys

# By dimension, how many sensors are worth a cut each.
_MOST_SENSORS = {1: 400, 2: 6, 3: 2}
# A coarse space may defeat a solver where a finer does not, as under convection.
_FORGIVEN_FAILURES = 3
_MOST_ROUNDS = 30


@jax.jit
def _distances(coarse: AbstractSolution, rich: AbstractSolution) -> list[Real]:
    """The root mean square differences of the state and any control."""
    box, layout = rich.state.box, rich.state.own_layout()
    # Gauss nodes, since a control may jump on the edges of the elements.
    mesh = Mesh(rich.state.axes, may_slip=(False,) * box.dim)
    grid, _ = fit_grid(box, mesh, layout, [Detail(n + 1) for n in mesh.degree])
    weights, distances = [rule.weights for rule in grid.rules], []
    for pair in zip(coarse.compared(), rich.compared(), strict=True):
        a, b = (unpin(field).values_on(grid.axes(box), layout) for field in pair)
        if (domain := rich.state.domain) is not None:
            solid = domain.solid(box, grid.axes(box), layout)
            a, b = solid * a, solid * b
        peak = jnp.maximum(abs(a - b).max(), jnp.finfo(a.dtype).tiny)
        distances.append(
            peak * jnp.sqrt(layout.at_point(weights, ((a - b) / peak) ** 2))
        )
    return distances


def _error_by_comparison(coarse: AbstractSolution, rich: AbstractSolution) -> float:
    """The coarse solution's error, allowing for what the rich one has left."""
    before, after = assess(coarse), assess(rich)
    pairs = zip(_distances(coarse, rich), after.sizes, strict=True)
    change = max(
        float(distance / size) if distance else 0.0 for distance, size in pairs
    )
    left = float(after.estimate / before.estimate) if before.estimate else 0.0
    return change / (1 - min(left, 0.7))


class _Search:
    """The state of one call of `refine`."""

    def __init__(
        self,
        problem: ControlProblem | CDR,
        tol: float,
        max_degree: int,
        max_unknowns: int,
        options: dict[str, Any],
    ):
        self.problem, self.options = problem, options
        self.max_degree, self.max_unknowns = max_degree, max_unknowns
        self.control = as_datum(options.get("control", 0), "control")
        self.may_cut = not isinstance(
            options.get("preconditioner"), RobustPreconditioner
        )
        self.tol, self.has_default_solver = tol, options.get("solver") is None
        places = (getattr(problem, name, None) for name in ("observe", "actuate"))
        self.is_thin = any(isinstance(place, Faces | Actuators) for place in places)
        self.throw = options.pop("throw", True)
        if isinstance(problem, CDR):
            self.box, self.features = (
                problem.box,
                pde_features(problem, Faults(), self.control),
            )
        else:
            self.box, self.features = (
                problem.pde.box,
                problem_features(problem, Faults()),
            )

    def run(self, plan: Plan, throw: bool = False) -> AbstractSolution:
        run: Callable = simulate if isinstance(self.problem, CDR) else solve
        options = self.options
        if self.has_default_solver and self.tol < 30 * GMRES().stopping_tolerance().aim:
            is_linear = getattr(options.get("preconditioner"), "is_linear", True)
            rtol = max(self.tol / 30, 4 * epsilon())
            options = options | {
                "solver": default_solver(
                    not is_linear, plan.has_elements or self.is_thin, rtol
                )
            }
        solution = run(self.problem, plan.space(), throw=throw, **options)
        _require_known(solution)
        if solution.success:
            self.options["initial"] = solution
        return solution

    def check_data(self, plan: Plan) -> None:
        """Samples the problem, so that bad data are refused as a solve would."""
        has_holes = self.features.domain is not None and self.features.domain.holes
        space = Elements(min(*plan.degree, 4)) if has_holes else plan.degree
        sampler = make_sampler(
            self.box, space, self.features, Layout(), Faults(), least_degree=1
        )
        if isinstance(self.problem, CDR):
            sample_pde(self.problem, sampler)
            sampler.load("control", self.control)
        else:
            sample_problem(self.problem, sampler)

    def patterns(self, plan: Plan) -> list[Pattern]:
        mesh = make_mesh(
            self.box, plan.space(), self.features, Faults(), lambda _: None
        )
        return [axis.pattern for axis in mesh.axes]

    def unknowns(self, plan: Plan) -> int:
        fields = 1 if isinstance(self.problem, CDR) else 2
        return fields * math.prod(pattern.nodes - 2 for pattern in self.patterns(plan))

    def capped(self, plan: Plan) -> Plan:
        return plan._replace(degree=tuple(min(n, self.max_degree) for n in plan.degree))

    def first_plan(self, plan: Plan, functions: list[Survey]) -> tuple[Plan, list[int]]:
        """Cuts around what the data show, and the degrees that smooth data need."""
        dim, given = self.box.dim, plan
        degrees, cut = [0] * dim, plan._replace(has_elements=True)
        if any(pattern.intervals > 1 for pattern in self.patterns(cut)):
            plan = cut
        for survey in functions:
            for axis in survey.free:
                breaks, degree = find_breaks(survey, axis)
                plan = plan.cut(axis, breaks) if len(breaks) else plan
                degrees[axis] = max(degrees[axis], degree)
        observe = getattr(self.problem, "observe", None)
        if isinstance(observe, Sensors):
            points = np.reshape(observe.points, (-1, dim))
            if (domain := self.features.domain) is not None:
                points = np.asarray(
                    domain.located(self.box, points, "observe", Faults())
                )
            for axis in range(dim if len(points) <= _MOST_SENSORS[dim] else 0):
                plan = plan.cut(axis, points[:, axis])
        if not given.has_elements and plan.has_elements:
            # Many cuts call for a low degree, which leaves room to grow.
            while max(plan.degree) > 2 and self.unknowns(plan) > self.max_unknowns / 30:
                plan = plan._replace(
                    degree=tuple(max(3 * n // 4, 2) for n in plan.degree)
                )
            if not self.may_cut or self.unknowns(plan) > self.max_unknowns:
                return given, degrees
        return plan, degrees

    def within_limits(self, plan: Plan, grown: Plan) -> Plan | None:
        """`grown`, or as much of it as the limits allow; `None` if that is nothing."""
        grown = self.capped(grown)
        modest = grown._replace(
            degree=tuple(
                min(a, b + 2) for a, b in zip(grown.degree, plan.degree, strict=True)
            ),
            grading=tuple(
                min(a, b + 1) for a, b in zip(grown.grading, plan.grading, strict=True)
            ),
        )
        options = [grown, modest] if plan.has_elements else [grown]
        return next(
            (p for p in options if p != plan and self.unknowns(p) <= self.max_unknowns),
            None,
        )


def _require_known(tree: object) -> None:
    if not is_known(tree):
        raise TypeError(
            "`refine` cannot run under `jit`, `vmap` or `grad`; call it outside, "
            "and pass the solution's `elements` to `solve`."
        )


def _checked_tolerance(tol: float) -> float:
    tol = float(as_scalar(tol, "tol"))
    if not 40 * epsilon() <= tol < 1:
        raise ValueError(
            f"`tol` is {tol:g}, but must lie between {40 * epsilon():.1e}, which is as "
            "near as this precision gets, and 1."
        )
    return tol


@overload
def refine(problem: CDR, tol: float, **options: Any) -> Simulation: ...
@overload
def refine(problem: ControlProblem, tol: float, **options: Any) -> Solution: ...
def refine(
    problem: ControlProblem | CDR,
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
    a richer space agrees.

    Values decide shapes here, so this cannot run under `jit`, `vmap` or `grad`. Call
    it once, and pass the solution's `elements` to `solve` as `degree`.

    Args:
        problem: A control problem to `solve`, or a PDE to `simulate`.
        tol: The L² error wanted in y and u, over how much each varies.
        degree: The degree, or the `Elements`, to start from.
        max_degree: The highest degree of any axis.
        max_unknowns: The most unknowns. The check may take up to four times as many.
        **options: Passed to `solve` or `simulate`.

    Returns:
        The first solution that passes.

    Raises:
        ConvergenceError: If the next space would pass a limit. It says what is left
            unresolved.
    """
    if not isinstance(problem, CDR):
        require_type(problem, ControlProblem, "problem")
    tol = _checked_tolerance(tol)
    _require_known(problem)
    search = _Search(
        problem, tol, as_count(max_degree, "max_degree", 2), max_unknowns, options
    )
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ResolutionWarning)
        return _refine(search, search.capped(Plan.of(degree, search.box.dim)), tol)


def _refine(search: _Search, plan: Plan, tol: float) -> AbstractSolution:
    search.check_data(plan)
    functions = surveys(search.problem, search.control, search.features.domain)
    _require_known([survey.datum for survey in functions])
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
                lambda x: np.asarray(x, float), (search.box, solution.state.axes)
            )
            missed, name = max(
                ((f.missed_by(box, axes), f.name) for f in functions), default=(0, "")
            )
            trouble = f"`{name}` unresolved (the nodes miss {missed:.1e} of it)"
            if missed <= tol:
                rich = search.run(plan.richer(), throw=search.throw)
                error = _error_by_comparison(solution, rich)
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
        if grown is None or round_ == _MOST_ROUNDS:
            raise ConvergenceError(
                f"`refine` stopped at degree {solution.elements} with {trouble}, above "
                f"`tol` = {tol:g}: going on would pass `max_degree` = "
                f"{search.max_degree} or `max_unknowns` = {search.max_unknowns:,}. "
                "Raise them, or loosen `tol`; "
                "kinks, and jumps that are not along the axes, converge slowly."
            )
        plan, solution = grown, following or search.run(grown)
    raise AssertionError
