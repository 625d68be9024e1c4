"""What `refine` knows of a problem: how to solve it, and which spaces to try."""

import math
from collections.abc import Callable, Iterator
from typing import Any, NamedTuple

import jax
import numpy as np

from .._basis.elements import Degree, as_elements
from .._data.box import Box
from .._data.datum import as_datum
from .._krylov.gmres import GMRES
from .._pipeline.march import marches
from .._pipeline.options import LongCycles, default_solver
from .._pipeline.solve import simulate, solve
from .._preconditioners.robust.two_level import RobustPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem, evolution_of
from .._problem.evolution import Evolution
from .._problem.places import Actuators, Faces
from .._resolution.estimate import Assessment
from .._resolution.survey import examine, require_known
from .._resolution.truncation import Truncation
from .._results.failure import TimedResult
from .._results.solution import AbstractSolution
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .outset import Outset
from .plan import Plan, worst_along
from .steps import LONGEST_STEP, raised

# The unknowns on elements that take about as long to solve for as to compile.
CHEAP_UNKNOWNS = 50_000
# One polynomial has had a fair trial at this degree.
_FAIR_DEGREE = 48


class Limits(NamedTuple):
    """The highest degree, and the most unknowns, that a search may try."""

    degree: int
    unknowns: int


class Search:
    """The problem and the options of one call of `refine`.

    Attributes:
        least: The least space that may be returned.
    """

    def __init__(
        self,
        problem: ControlProblem | CDR | Evolution,
        tol: float,
        degree: Degree,
        limits: Limits,
        options: dict[str, Any],
    ):
        self.problem = problem
        self.tol = tol
        self.limits = limits
        self._options = options
        self._is_control = isinstance(problem, ControlProblem)
        box = (problem.pde if isinstance(problem, ControlProblem) else problem).box
        self._box = jax.tree.map(lambda x: np.asarray(x, float), box)
        self._data = examine(problem, as_datum(options.get("control", 0), "control"))
        require_known([x.datum for x in (*self._data.in_space, *self._data.in_time)])
        self._outset = Outset(
            self._box,
            evolution_of(problem),
            self._is_control,
            self._data,
            degree,
            options.get("time"),
        )
        self._has_kinks = any(
            getattr(problem, name, None) is not None
            for name in ("bounds", "sparsity", "state_bounds")
        )
        self._has_default_method = all(
            options.get(name) is None for name in ("solver", "preconditioner")
        )
        whole = self._outset.whole
        cut = self._outset.cut
        is_forced = whole is None and as_elements(degree) is None
        if is_forced and self.unknowns(cut) > limits.unknowns:
            raise ValueError(
                f"`max_unknowns` is {limits.unknowns:,}, but following the jumps in "
                f"the data takes {self.unknowns(cut):,}; raise it, or use fewer boxes "
                "or pixels."
            )
        self._may_cut = whole is None or (
            not isinstance(options.get("preconditioner"), RobustPreconditioner)
            and self.unknowns(cut) <= limits.unknowns
            and (cut.is_cut or limits.degree >= _FAIR_DEGREE)
        )
        self.least = (cut if self._may_cut or not whole else whole).capped(
            limits.degree
        )

    def unknowns(self, plan: Plan) -> int:
        return (1 + self._is_control) * plan.size

    def run(self, plan: Plan) -> AbstractSolution:
        """Solves on a space. A failure shows in the solution."""
        run: Callable = solve if self._is_control else simulate
        options = dict(self._options)
        if plan.schedule:
            options["time"] = plan.schedule.time()
        if options.get("solver") is None:
            options["solver"] = self._tight_solver(plan)
        solution = run(self.problem, plan.space(), throw=False, **options)
        require_known(solution)
        # A start costs compiling, which only Newton's method repays. With bounds on the
        # state it does harm, as their multipliers do not carry over to another space.
        is_nonlinear = np.asarray(solution.stats.newton_steps) > 0
        has_state_bounds = getattr(self.problem, "state_bounds", None) is not None
        takes_start = not (has_state_bounds or marches(self.problem))
        if solution.success and is_nonlinear and takes_start:
            self._options["initial"] = solution
        return solution

    def _tight_solver(self, plan: Plan) -> Any:
        """A solver that reaches `tol`; `None` if the default one does."""
        if self.tol >= 30 * GMRES().stopping_tolerance().aim:
            return None
        rtol = max(self.tol / 30, 4 * epsilon())
        if plan.schedule:
            return LongCycles(rtol)
        places = (getattr(self.problem, x, None) for x in ("observe", "actuate"))
        is_thin = any(isinstance(place, Faces | Actuators) for place in places)
        is_linear = getattr(self._options.get("preconditioner"), "is_linear", True)
        return default_solver(not is_linear, plan.is_cut or is_thin, rtol)

    def _richest_cheap(self, is_cut: bool) -> Plan:
        """The highest level that `tol` can need and that is cheap to solve on."""
        budget = CHEAP_UNKNOWNS * (1 if is_cut else 4)
        budget *= 2 if marches(self.problem) else 1
        budget /= 3 if self._has_kinks else 1
        budget /= 1 if self._has_default_method else 40  # It may be `Direct`.
        budget = min(budget, self.limits.unknowns)
        highest = math.ceil(-math.log10(self.tol)) + 2
        highest = max(highest, 8) if self._box.dim == 1 else highest
        for level in range(highest, 0, -1):
            plan = self._outset.at_level(self.least, level, is_cut)
            plan = plan.capped(self.limits.degree)
            if self.unknowns(plan) <= (budget if level > 1 else self.limits.unknowns):
                return plan
        return self.least

    def first(self) -> Plan:
        """The space to try first. In 1D, elements cost nothing and cope with more."""
        prefers_cuts = self._box.dim == 1 and self._may_cut and self._has_default_method
        return self._richest_cheap(self.least.is_cut or prefers_cuts)

    def after_failure(
        self, plan: Plan, failed: AbstractSolution, has_solved: bool
    ) -> Plan | None:
        """Another space that may let the solver converge.

        Args:
            has_solved: Whether it has converged on some earlier space.
        """
        if plan.schedule and isinstance(failed.result, TimedResult):
            when = np.asarray(failed.result.when, float)
            is_later = np.array(plan.schedule.edges[:-1]) >= when.mean()
            schedule = plan.schedule.split(1 + is_later)
            schedule = schedule.cut(np.linspace(when[0], when[1], LONGEST_STEP**2 + 1))
            return plan._replace(schedule=schedule)
        if not self._has_default_method:
            return self.least if plan.size > self.least.size else None
        # Thin elements of a good conductor raise the residual that rounding leaves. In
        # 1D, where the solve is exact, nothing else can stall it.
        is_rounding = self._box.dim == 1 or failed.stats.residual < 0.1
        if failed.result == Status.stagnated and is_rounding:
            plainer = plan.shallower(self.least)
            if plainer == plan and not has_solved:
                plainer = self._least_check(plan)
            if plainer.size < plan.size:
                return plainer
        # A coarse space may defeat a solver where a finer does not, as under a flow.
        if self._may_cut and not plan.is_cut:
            return self._richest_cheap(is_cut=True)
        return plan.richer()

    def _least_check(self, plan: Plan) -> Plan:
        """The least space that can check another, with the times of `plan`."""
        return self.least.richer()._replace(schedule=plan.schedule)

    def missed(self, plan: Plan) -> tuple[float, str]:
        """The most that the nodes of a space miss of any function, and its name."""
        axes = [division.axis() for division in plan.divisions]
        found = [(x.missed_by(self._box, axes), x.name) for x in self._data.in_space]
        if plan.schedule:
            span = Box(0, plan.schedule.edges[-1])
            axes = [plan.schedule.axis()]
            found += [(x.missed_by(span, axes), x.name) for x in self._data.in_time]
        return max(found, default=(0.0, ""))

    def allows(self, plan: Plan) -> bool:
        """Whether a space is within the limits."""
        is_small = self.unknowns(plan) <= self.limits.unknowns
        return is_small and max(plan.degree) <= self.limits.degree

    def leaner(self, plan: Plan, found: Assessment, aim: float) -> Iterator[Plan]:
        """Two spaces that `plan` can check: a lean one for `aim`, and the best."""
        pairs = zip(self.least.axes, plan.axes, strict=True)
        if any(raised(least.degree) > own.degree for least, own in pairs):
            return
        lean_for = lambda aim: plan.leanest(found, aim, self.least, self.limits.degree)
        lean = None
        # A digit to spare costs little, and serves values at points and fluxes too.
        for margin in (10, 100, 10_000):
            candidate, error = lean_for(aim / margin)
            if error > aim or not self.allows(candidate):
                break
            if self.missed(candidate)[0] <= self.tol / 3:
                lean = candidate
                yield lean
                break
        # Even if this one fails, it can show that `plan` itself is good enough.
        best, error = lean_for(0)
        if best != lean and error <= 3 * aim and self.allows(best):
            yield best

    def retreat(self, plan: Plan, found: Assessment) -> Plan:
        """A space that is just rich enough to check a lean one."""
        lean, _ = plan.leanest(found, self.tol / 10, self.least, self.limits.degree)
        richer = lean.richer()
        return richer if richer.size < plan.size else self._least_check(plan)

    def grown(
        self, plan: Plan, found: Assessment, aim: float, may_pass: bool
    ) -> Plan | None:
        """The next space; `None` if the limits leave none.

        Args:
            aim: What the estimate should come down to.
            may_pass: Whether `plan` may be the answer, so that the next must check it.
        """
        richer = plan.richer()
        if not self.allows(plan):
            return None
        aim /= math.sqrt(len(plan.axes))
        errors = [worst_along(found, i) for i in range(len(plan.axes))]
        totals = np.array([np.linalg.norm(axis.errors) for axis in errors])
        if may_pass:
            # While it is cheap, a longer step makes the check the sharper.
            grown = plan.grown(found, aim).at_least(richer)
            if self.allows(grown) and self.unknowns(grown) <= CHEAP_UNKNOWNS:
                return grown
            return richer if self.unknowns(richer) <= 4 * self.limits.unknowns else None
        if self._should_cut(plan, errors, aim):
            return self._richest_cheap(is_cut=True)._replace(schedule=plan.schedule)
        most = max(2 * LONGEST_STEP * self.unknowns(plan), 4 * CHEAP_UNKNOWNS)
        # If the whole way is too far for one step, it goes a part of the way.
        for goal in np.geomspace(aim, max(*totals, aim), 5)[:-1]:
            grown = plan.grown(found, goal).capped(self.limits.degree)
            if grown != plan and self.allows(grown) and self.unknowns(grown) <= most:
                return grown
        richer = richer.capped(self.limits.degree)
        worst = int(totals.argmax())
        helps = richer.axes[worst] != plan.axes[worst]
        return richer if helps and self.allows(richer) else None

    def _should_cut(self, plan: Plan, errors: list[Truncation], aim: float) -> bool:
        """Whether one polynomial has had its chance. No cut follows an active set."""
        if plan.is_cut or not self._may_cut or (self._has_kinks and self._box.dim > 1):
            return False
        return any(
            degree >= _FAIR_DEGREE and axis.is_slow[0] and axis.errors[0] > 10 * aim
            for degree, axis in zip(plan.degree, errors, strict=False)
        )
