"""Checking the options that `solve`, `simulate` and the studies share."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

from .._basis.contraction import Layout
from .._basis.elements import Degree, as_elements
from .._basis.pattern import Pattern
from .._basis.time_axis import TimeAxis
from .._grids.sampler import Sampler
from .._krylov.base import AbstractSolver
from .._krylov.direct import Direct
from .._krylov.fgmres import FGMRES
from .._krylov.gmres import GMRES
from .._newton.linear import LinearMethod
from .._preconditioners.base import AbstractPreconditioner
from .._preconditioners.cells.balancing import IntervalPreconditioner
from .._preconditioners.choice import default_preconditioner, in_time
from .._preconditioners.costs import can_rescue
from .._preconditioners.dissection.exact import DissectionPreconditioner
from .._preconditioners.measures import measure
from .._preconditioners.sg import SGPreconditioner
from .._problem.control import evolution_of
from .._runtime.checks import Faults, as_count
from .._runtime.memory import require_memory
from .._runtime.status import Status
from .._runtime.types import Devices, RealLike
from .._sampling.sampled import Sampled
from .._sampling.statement import Statement
from .._sampling.time_axis import Time, Timing, make_timing
from .compiled import Settings
from .march import marches

# Volume arrays for each field beside the solver's: samples, loads and transforms.
_OTHER_VOLUMES = 8
# The same over space and time: loads and factors.
_OTHER_VOLUMES_IN_TIME = 20
_FEW_ELEMENTS = 20
# The failures that a poor preconditioner can cause.
_OF_NEWTON = Status.newton_stalled, Status.newton_max_steps_reached
_RESCUED = Status.max_steps_reached, Status.stagnated, *_OF_NEWTON
# JAX's GMRES applies the preconditioner once more a cycle than these do, and would
# compile it twice. That matters where few iterations are left, and each is dear.
_AFTER_FACTORS = FGMRES(restart=5)
_AFTER_INTERVALS = FGMRES(restart=16)


class LongCycles(FGMRES):
    """No coarse solve spans the time, so a restart loses much."""

    def __init__(self, rtol: float | None = None):
        super().__init__(rtol)

    def _length(self, unknowns: int) -> int:
        return min(max(2**25 // unknowns, 20), 200, self.max_steps, unknowns)


class Options(NamedTuple):
    """The options that `solve` and `simulate` share, as the user gave them."""

    degree: Degree
    time: Time | None = None
    solver: AbstractSolver | None = None
    preconditioner: AbstractPreconditioner | None = None
    throw: bool = True
    devices: Devices = None
    max_newton_steps: int = 100
    pure: bool = False
    mean: RealLike | None = None


def require_type(value: object, kind: type, name: str, example: str = "") -> None:
    if not isinstance(value, kind):
        hint = f", such as `{example}`" if example else ""
        raise TypeError(
            f"`{name}` must be a `{kind.__name__}`{hint}, but is {value!r}."
        )


def checked_preconditioner(
    preconditioner: AbstractPreconditioner, dim: int, faults: Faults
) -> None:
    name = "preconditioner"
    require_type(preconditioner, AbstractPreconditioner, name, "SGPreconditioner()")
    preconditioner.check_settings(dim, faults)


def timing_for(statement: Statement, options: Options, faults: Faults) -> Timing | None:
    """The time of an evolution, once it is clear that the options fit."""
    if evolution_of(statement.problem) is None:
        if options.time is not None:
            raise ValueError(
                "`time` is given, but the PDE is steady; wrap it in "
                "`Evolution(pde, duration)`, or leave `time` out."
            )
        return None
    for name in ("devices", "mean"):
        if getattr(options, name) is not None:
            raise ValueError(
                f"`{name}` cannot be combined with an `Evolution`; leave it as None."
            )
    return make_timing(statement.problem, options.time, faults, statement.terms)


def _solver_in_time(is_march: bool, time: TimeAxis) -> AbstractSolver:
    """Each element of a march clears the basis anew, and a short one needs little."""
    is_long_march = is_march and time.elements > _FEW_ELEMENTS
    return FGMRES(restart=40) if is_long_march else LongCycles()


def sampler_for(
    statement: Statement, options: Options, time: TimeAxis | None, faults: Faults
) -> Sampler:
    """A sampler, once it is clear that the solve can run."""
    solver = options.solver
    if solver is None and time is not None:
        solver = _solver_in_time(marches(statement.problem), time)
    elif solver is None:
        solver = default_solver(False, as_elements(options.degree) is not None)
    require_type(solver, AbstractSolver, "solver", "GMRES()")
    solver.check_settings(faults)
    layout = Layout.over(options.devices)
    if layout.parts > 1 and statement.box.dim == 1:
        raise ValueError("`devices` cannot split a 1D problem; leave it as None.")
    if layout.parts > 1 and isinstance(solver, Direct):
        raise ValueError(
            "`devices` cannot split the dense matrix of `Direct`; use `GMRES`."
        )
    fields = 2 if statement.is_control else 1

    def volumes(patterns: Sequence[Pattern]) -> float:
        unknowns = fields * math.prod(max(p.nodes - 2, 1) for p in patterns)
        return fields * (solver.stored_vectors(unknowns) + _OTHER_VOLUMES)

    sampler = statement.sampler(options.degree, layout, faults, volumes)
    if time is not None:
        size = fields * time.size * math.prod(axis.size for axis in sampler.mesh.axes)
        solved = size // time.elements if marches(statement.problem) else size
        require_memory(
            4 * size
            + solved * (solver.stored_vectors(solved) + _OTHER_VOLUMES_IN_TIME),
            f"An evolution of `degree` {sampler.mesh.degree} at {time.size:,} times",
            "lower `degree` or `time`, or split `duration` into several solves",
        )
    return sampler


@functools.cache
def default_solver(
    is_flexible: bool, is_costly: bool, rtol: float | None = None
) -> AbstractSolver:
    if is_flexible:
        return FGMRES(rtol)
    # Beside the solves in cells or on faces a longer cycle is free, and float32 is too
    # coarse for their contrasts.
    return GMRES(rtol, restart=16, mixed_precision=False) if is_costly else GMRES(rtol)


def _solver_for(
    sampled: Sampled, preconditioner: AbstractPreconditioner
) -> AbstractSolver:
    """What `solver=None` stands for."""
    if sampled.goal is not None and sampled.goal.has_smooth_control:
        return LongCycles()  # No preconditioner is exact for it.
    if preconditioner.is_exact and preconditioner.is_kept:
        return _AFTER_FACTORS
    if sampled.time is not None:
        return _solver_in_time(sampled.marches, sampled.time)
    if isinstance(preconditioner, IntervalPreconditioner):
        return _AFTER_INTERVALS
    return default_solver(
        not preconditioner.is_linear, sampled.is_cut or sampled.is_thin
    )


def make_settings(sampled: Sampled, sampler: Sampler, options: Options) -> Settings:
    """The solver and the preconditioner, chosen where the user has left them open."""
    solver = options.solver
    preconditioner = options.preconditioner
    if preconditioner is not None:
        checked_preconditioner(preconditioner, sampler.box.dim, sampler.faults)
    elif isinstance(solver, Direct):  # It needs none.
        preconditioner = SGPreconditioner()
    if preconditioner is None:
        preconditioner = default_preconditioner(measure(sampled))
    elif sampled.time is not None:
        preconditioner = in_time(preconditioner, measure(sampled))
    if solver is None:
        solver = _solver_for(sampled, preconditioner)
    if not (preconditioner.is_linear or solver.is_flexible):
        raise ValueError(
            "`preconditioner` is not a fixed linear map, which "
            f"`{type(solver).__name__}` needs; pass `solver=FGMRES()`."
        )
    steps = as_count(options.max_newton_steps, "max_newton_steps", 1)
    return Settings(LinearMethod(solver, preconditioner), options.throw, steps)


def rescuing_options(
    sampled: Sampled, options: Options, settings: Settings, status: int
) -> Options | None:
    """Options for an exact solve, if one may succeed where the defaults failed."""
    are_defaults = options.solver is None and options.preconditioner is None
    if not are_defaults or status not in _RESCUED or sampled.time is not None:
        return None
    if settings.method.preconditioner.is_exact:
        return None
    fields = 1 if sampled.goal is None else 2
    is_linear = status not in _OF_NEWTON
    if options.devices is not None or not can_rescue(sampled.axes, fields, is_linear):
        return None
    return options._replace(preconditioner=DissectionPreconditioner())
