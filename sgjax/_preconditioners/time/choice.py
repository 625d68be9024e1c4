"""Which preconditioner an evolution gets."""

import math
from typing import cast

from ..._grids.samples import Samples
from ..._runtime.checks import is_known
from ..._runtime.types import Real
from ..._sampling.evolution import Horizon
from ..._sampling.pde import SampledPDE
from ..._sampling.problem import SampledProblem
from ..automatic import difficulties
from ..base import AbstractPreconditioner
from ..cells.balancing import CellPreconditioner
from ..default import LONGEST_AXIS
from ..robust.two_level import RobustPreconditioner
from ..schur import SchurPreconditioner
from ..sg import SGPreconditioner
from .two_level import TwoLevelInTime

# Their eigenvalue problem takes about a second on two cores.
_MOST_MODES = 1700
# The contrast of capacities up to which their midrange serves.
_CONTRAST = 4


def _affordable_modes(pde: SampledPDE, horizon: Horizon) -> int:
    """As many as are found in the time of a few dozen iterations."""
    unknowns = horizon.time.size * math.prod(axis.size for axis in pde.axes)
    return min(int((1000 * unknowns) ** (1 / 3)), _MOST_MODES)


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
    is_open = pde.stored or any(law.name != "nonlinearity" for law in pde.laws)
    if pde.is_revolved or is_open or any(is_known(x) and x > 1 for x in measures):
        return TwoLevelInTime(_MOST_MODES)
    affordable = _affordable_modes(pde, horizon)
    if not is_known(measures):
        return TwoLevelInTime(_MOST_MODES if pde.is_cut else affordable)
    # Every element of a march gains if the solve is exact.
    is_exact = all(x.is_constant for x in (pde.alpha, pde.gamma, capacity))
    if not is_exact and math.prod(nodes) <= affordable:
        return TwoLevelInTime(affordable)
    return SGPreconditioner()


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
    return _default(sampled, horizon) if given is None else given
