"""What `refine` knows of a problem: its first space, its limits, and its solve."""

import math
from collections.abc import Callable
from typing import Any, cast

import numpy as np

from .._basis.contraction import Layout
from .._basis.elements import Elements
from .._basis.pattern import Pattern
from .._data.datum import Datum, as_datum
from .._data.timed import at_time
from .._grids.mesh import make_mesh
from .._grids.sampler import make_sampler
from .._krylov.gmres import GMRES
from .._pipeline.options import default_solver
from .._pipeline.solve import simulate, solve
from .._preconditioners.robust.two_level import RobustPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem, Sensors
from .._problem.evolution import Evolution, checked_duration
from .._problem.places import Actuators, Faces
from .._resolution.breaks import find_breaks
from .._resolution.survey import Survey, surveys
from .._resolution.time_resolution import probes
from .._results.solution import AbstractSolution
from .._runtime.checks import Faults, epsilon, is_known
from .._sampling.evolution import evolution_features, evolution_of
from .._sampling.instants import instant_of
from .._sampling.pde import pde_features, sample_pde
from .._sampling.problem import problem_features, sample_problem
from .._transient.options import LongCycles, marches
from .growth import Plan
from .schedule import Schedule

# By dimension, how many sensors are worth a cut each.
_MOST_SENSORS = {1: 400, 2: 6, 3: 2}


class Search:
    """The state of one call of `refine`."""

    def __init__(
        self,
        problem: ControlProblem | CDR | Evolution,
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
        self.time, self.evolution = options.pop("time", None), evolution_of(problem)
        self.box = (problem.pde if isinstance(problem, ControlProblem) else problem).box
        if isinstance(problem, CDR):
            self.features = pde_features(problem, Faults(), self.control)
        elif self.evolution is not None:
            self.features = evolution_features(problem, self.control, Faults())
        else:
            self.features = problem_features(cast(ControlProblem, problem), Faults())

    def run(self, plan: Plan, throw: bool = False) -> AbstractSolution:
        run: Callable = solve if isinstance(self.problem, ControlProblem) else simulate
        options = self.options | {
            "time": plan.schedule.time() if plan.schedule else self.time
        }
        if self.has_default_solver and self.tol < 30 * GMRES().stopping_tolerance().aim:
            is_linear = getattr(options.get("preconditioner"), "is_linear", True)
            rtol = max(self.tol / 30, 4 * epsilon())
            is_costly = plan.has_elements or self.is_thin
            options["solver"] = (
                default_solver(not is_linear, is_costly, rtol)
                if self.evolution is None
                else LongCycles(rtol)
            )
        solution = run(self.problem, plan.space(), throw=throw, **options)
        require_known(solution)
        if solution.success and not marches(self.problem):
            self.options["initial"] = solution
        return solution

    def _at(self, t: float) -> tuple[ControlProblem | CDR, Datum]:
        """The steady problem and the control of one instant."""
        problem = (
            self.problem.pde if isinstance(self.problem, Evolution) else self.problem
        )
        if self.evolution is None:
            return problem, self.control
        return instant_of((problem, self.control), np.asarray(t), self.box.dim)

    def survey(self, plan: Plan) -> tuple[Plan, list[Survey]]:
        """The plan with any schedule, and the functions of space."""
        domain, evolution = self.features.domain, self.evolution
        if evolution is None:
            self._check_data(plan, *self._at(0))
            return plan, surveys(*self._at(0), domain)
        duration = float(checked_duration(evolution.duration, Faults()))
        self._check_data(plan, *self._at(duration / 2))
        given = {"pde": self.problem, "control": self.control}
        in_time = [
            Survey(name, probe, np.zeros(1), np.array([duration]))
            for name, probe in probes(given, self.box, domain)
        ]
        require_known([survey.datum for survey in in_time])
        is_control = isinstance(self.problem, ControlProblem)
        schedule = Schedule.first(evolution, self.time, in_time, is_control)
        # In space, each function is looked at when it varies most, and at an odd time.
        times = {float(s.axes[0][np.ptp(s.values, axis=1).argmax()]) for s in in_time}
        terminal = at_time(getattr(self.problem, "terminal", None) or (), duration)
        others = [("capacity", evolution.capacity), ("initial", evolution.initial)]
        others += [("terminal", datum) for datum in terminal]
        functions = surveys(*self._at(0.618 * duration), domain, others)
        names = {survey.name for survey in in_time}
        for t in sorted(times):
            found = surveys(*self._at(t), domain)
            functions += [s for s in found if s.name.partition("[")[0] in names]
        return plan._replace(schedule=schedule), functions

    def _check_data(
        self, plan: Plan, problem: ControlProblem | CDR, control: Datum
    ) -> None:
        """Samples the problem, so that bad data are refused as a solve would."""
        has_holes = self.features.domain is not None and self.features.domain.holes
        space = Elements(min(*plan.degree, 4)) if has_holes else plan.degree
        sampler = make_sampler(
            self.box, space, self.features, Layout(), Faults(), least_degree=1
        )
        if isinstance(problem, CDR):
            sample_pde(problem, sampler)
            sampler.load("control", control)
        else:
            sample_problem(problem, sampler)

    def patterns(self, plan: Plan) -> list[Pattern]:
        mesh = make_mesh(
            self.box, plan.space(), self.features, Faults(), lambda _: None
        )
        return [axis.pattern for axis in mesh.axes]

    def unknowns(self, plan: Plan) -> int:
        fields = 2 if isinstance(self.problem, ControlProblem) else 1
        fields *= plan.schedule.size if plan.schedule else 1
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


def require_known(tree: object) -> None:
    if not is_known(tree):
        raise TypeError(
            "`refine` cannot run under `jit`, `vmap` or `grad`; call it outside, "
            "and pass the solution's `elements` to `solve`."
        )
