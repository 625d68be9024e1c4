"""Which preconditioner an evolution gets."""

import math
from typing import cast

import numpy as np

from ..._basis.time_axis import TimeAxis
from ..._grids.mesh import peek
from ..._grids.samples import Samples
from ..._runtime.checks import is_known
from ..._runtime.types import Real
from ..._sampling.evolution import Horizon
from ..._sampling.pde import SampledPDE
from ..._sampling.problem import SampledProblem
from ..automatic import difficulties
from ..base import AbstractPreconditioner
from ..cells.balancing import CellPreconditioner
from ..costs import factorising_work, node_count
from ..default import LONGEST_AXIS
from ..dissection.exact import DissectionPreconditioner
from ..robust.two_level import RobustPreconditioner
from ..schur import SchurPreconditioner
from ..sg import SGPreconditioner
from .steps import MOST_DEGREE, DissectionInTime
from .two_level import TwoLevelInTime

# Their eigenvalue problem takes about a second on two cores.
_MOST_MODES = 1700
# The contrast of capacities up to which their midrange serves.
_CONTRAST = 4
# The work of iterating in one element, for each unknown, as a `Plan` counts it.
_STEP_WORK = 2e5


def _affordable_modes(pde: SampledPDE, horizon: Horizon) -> int:
    """As many as are found in the time of a few dozen iterations."""
    unknowns = horizon.time.size * math.prod(axis.size for axis in pde.axes)
    return min(int((1000 * unknowns) ** (1 / 3)), _MOST_MODES)


def _is_open(pde: SampledPDE) -> bool:
    """Whether the state decides a coefficient, which the samples then do not show."""
    return bool(pde.stored) or any(law.name != "nonlinearity" for law in pde.laws)


def _default(
    sampled: SampledProblem | SampledPDE, horizon: Horizon
) -> AbstractPreconditioner:
    pde = sampled.pde if isinstance(sampled, SampledProblem) else sampled
    # With faces or actuators, only the PDE is preconditioned.
    whole = (
        sampled if isinstance(sampled, SampledProblem) and not sampled.is_thin else None
    )
    capacity, nodes = (
        cast(Samples, pde.capacity),
        [axis.pattern.nodes for axis in pde.axes],
    )
    measures: list[Real] = difficulties(pde, whole)
    if not capacity.is_constant:
        measures.append(capacity.high[0] / (_CONTRAST * capacity.low[0] + 1e-300))
    if pde.is_cut and (max(nodes) > LONGEST_AXIS or pde.nodes or pde.masked):
        return TwoLevelInTime(_MOST_MODES)
    if pde.is_revolved or _is_open(pde) or any(is_known(x) and x > 1 for x in measures):
        return TwoLevelInTime(_MOST_MODES)
    affordable = _affordable_modes(pde, horizon)
    if not is_known(measures):
        return TwoLevelInTime(_MOST_MODES if pde.is_cut else affordable)
    # Every element of a march gains if the solve is exact.
    is_exact = all(x.is_constant for x in (pde.alpha, pde.gamma, capacity))
    if not is_exact and math.prod(nodes) <= affordable:
        return TwoLevelInTime(affordable)
    return SGPreconditioner()


def _has_equal_steps(time: TimeAxis) -> bool:
    edges = peek(time.edges)
    return edges is not None and np.allclose(
        np.diff(edges), edges[1] - edges[0], 1e-3, 0
    )


def _can_factorise(sampled: SampledProblem | SampledPDE, time: TimeAxis) -> bool:
    marches = isinstance(sampled, SampledPDE) and not time.is_periodic
    return marches and time.degree <= MOST_DEGREE


def _factorising(
    pde: SampledPDE, time: TimeAxis, otherwise: AbstractPreconditioner | None
) -> DissectionInTime:
    is_linear = not (pde.laws or pde.stored)
    return DissectionInTime(is_linear and _has_equal_steps(time), otherwise)


def _for_march(
    pde: SampledPDE, horizon: Horizon, modes: AbstractPreconditioner
) -> AbstractPreconditioner:
    """A factorisation where it is quicker than the modes in space."""
    time = horizon.time
    has_flow = pde.beta is not None or pde.velocity is not None
    is_constant = all(
        x.is_constant for x in (pde.alpha, pde.gamma, cast(Samples, pde.capacity))
    )
    if isinstance(modes, SGPreconditioner) and is_constant and not has_flow:
        return modes
    work = factorising_work(pde.axes, 2, copies=time.degree // 2 + 1)
    # The true modes are exact, but for a flow, laws, or beyond those that can be found.
    is_iterative = has_flow or _is_open(pde) or node_count(pde.axes) > _MOST_MODES
    if isinstance(modes, TwoLevelInTime) and is_iterative and work <= _STEP_WORK:
        return _factorising(pde, time, None)
    # The dense factors of one polynomial take longer to apply than its modes.
    if (pde.is_cut or pde.box.dim == 1) and work <= _STEP_WORK * time.elements:
        return _factorising(pde, time, modes)
    return modes


def preconditioner_in_time(
    given: AbstractPreconditioner | None,
    sampled: SampledProblem | SampledPDE,
    horizon: Horizon,
) -> AbstractPreconditioner:
    """`sampled` has the ranges over all the time."""
    if isinstance(given, SchurPreconditioner):
        raise ValueError(
            "`preconditioner` is `SchurPreconditioner`, which cannot be combined with "
            "an `Evolution`; use `SGPreconditioner`, or None."
        )
    if isinstance(given, RobustPreconditioner):
        return TwoLevelInTime(given.coarse_modes or _MOST_MODES)
    if isinstance(given, CellPreconditioner):
        return TwoLevelInTime(_MOST_MODES, given.coarse_degree)
    can_factorise = _can_factorise(sampled, horizon.time)
    if isinstance(given, DissectionPreconditioner):
        if not can_factorise:
            raise ValueError(
                "`preconditioner` is `DissectionPreconditioner`, which takes an "
                "`Evolution` only in `simulate`, from an initial state, and with "
                f"`time` of degree at most {MOST_DEGREE}; leave it as None."
            )
        return _factorising(cast(SampledPDE, sampled), horizon.time, None)
    if given is not None:
        return given
    modes = _default(sampled, horizon)
    return (
        _for_march(cast(SampledPDE, sampled), horizon, modes)
        if can_factorise
        else modes
    )
