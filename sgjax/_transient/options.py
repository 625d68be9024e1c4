"""Checking the options of an evolution."""

import dataclasses
import math
from typing import NamedTuple

from .._basis.elements import Degree, Elements
from .._basis.time_axis import TimeAxis
from .._data.datum import Datum
from .._grids.sampler import Sampler
from .._krylov.base import AbstractSolver
from .._krylov.direct import Direct
from .._krylov.fgmres import FGMRES
from .._pipeline.compiled import Settings
from .._pipeline.options import checked_preconditioner, make_settings, sampler_for
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.sg import SGPreconditioner
from .._preconditioners.time.choice import preconditioner_in_time
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._runtime.checks import Faults
from .._runtime.memory import require_memory
from .._sampling.evolution import (
    Horizon,
    Time,
    evolution_features,
    evolution_of,
    make_time_axis,
)
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem

# Arrays over space and time for each field, beside the solver's: loads and factors.
_OTHER_VOLUMES = 20
_FEW_ELEMENTS = 20


class LongCycles(FGMRES):
    """No coarse solve spans the time, so a restart loses much."""

    def __init__(self, rtol: float | None = None):
        super().__init__(rtol)

    def _length(self, unknowns: int) -> int:
        return min(max(2**25 // unknowns, 20), 200, self.max_steps, unknowns)


def marches(problem: object) -> bool:
    return isinstance(problem, Evolution) and not problem.is_periodic


class Options(NamedTuple):
    """Those that `solve` and `simulate` share, as the user gave them."""

    degree: Degree
    time: Time | None
    solver: AbstractSolver | None
    preconditioner: AbstractPreconditioner | None
    throw: bool
    max_newton_steps: int
    pure: bool


class Setup(NamedTuple):
    sampler: Sampler
    time: TimeAxis
    elements: Elements | None  # Those in time.
    options: Options

    @classmethod
    def of(
        cls,
        problem: ControlProblem | Evolution,
        control: Datum | None,
        options: Options,
    ) -> "Setup":
        evolution, faults = evolution_of(problem), Faults(is_pure=options.pure)
        assert evolution is not None
        time, elements = make_time_axis(evolution, options.time, faults)
        # Each element of a march clears the basis anew, and a short one needs little.
        is_long_march = marches(problem) and time.elements > _FEW_ELEMENTS
        solver = options.solver
        if solver is None:
            solver = FGMRES(restart=40) if is_long_march else LongCycles()
        features = evolution_features(problem, control, faults)
        fields = 1 if problem is evolution else 2
        sampler = sampler_for(
            evolution.box, options.degree, features, fields, solver, None, faults
        )
        size = fields * time.size * math.prod(axis.size for axis in sampler.mesh.axes)
        solved = size // time.elements if marches(problem) else size
        require_memory(
            4 * size + solved * (solver.stored_vectors(solved) + _OTHER_VOLUMES),
            f"An evolution of `degree` {sampler.mesh.degree} at {time.size:,} times",
            "lower `degree` or `time`, or split `duration` into several solves",
        )
        options = options._replace(
            solver=solver, throw=options.throw and not options.pure
        )
        return cls(sampler, time, elements, options)

    def settings(
        self, sampled: SampledProblem | SampledPDE, horizon: Horizon
    ) -> Settings:
        _, _, solver, given, throw, max_newton_steps, _ = self.options
        if given is not None:
            checked_preconditioner(given, self.sampler.box.dim, self.sampler.faults)
        elif isinstance(solver, Direct):
            given = SGPreconditioner()
        chosen = preconditioner_in_time(given, sampled, horizon)
        return make_settings(
            sampled, self.sampler, solver, chosen, throw, max_newton_steps
        )

    def behind_checks(self, horizon: Horizon) -> Horizon:
        """Makes the core wait for the traced checks: everything depends on the time."""
        return dataclasses.replace(
            horizon, time=self.sampler.faults.attach(horizon.time)
        )
