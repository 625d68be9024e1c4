"""The choice behind `preconditioner=None`, for any space."""

import math

from .._grids.mesh import peek
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .automatic import Either, choose_preconditioner
from .base import AbstractPreconditioner
from .cells.balancing import CellPreconditioner
from .profile import ProfilePreconditioner
from .robust.coarse import MOST_MODES
from .robust.two_level import RobustPreconditioner
from .sg import SGPreconditioner
from .time.two_level import TwoLevelInTime

# Beyond this many nodes on an axis, dense eigenvectors cost more than they save.
LONGEST_AXIS = 1000
# Cells this much thinner than they are long are slender.
_SLENDER = 20


def _stacked_axes(pde: SampledPDE) -> list[int]:
    """The axes on which slender cells lie side by side, as far as that is known."""
    geometry = peek((pde.box, pde.axes))
    if geometry is None or pde.box.dim == 1:
        return []
    box, axes = geometry
    sides = [axis.cell_fractions() * box.lengths[i] for i, axis in enumerate(axes)]
    longest = [max(x.max() for x in sides[:i] + sides[i + 1 :]) for i in range(box.dim)]
    is_slender = [
        _SLENDER * x < length for x, length in zip(sides, longest, strict=True)
    ]
    return [i for i, flags in enumerate(is_slender) if (flags[1:] & flags[:-1]).any()]


def is_a_default(preconditioner: AbstractPreconditioner) -> bool:
    """Whether `default_preconditioner` might have given it."""
    if isinstance(preconditioner, SGPreconditioner):
        return preconditioner.alpha is None and preconditioner.gamma is None
    return isinstance(
        preconditioner,
        RobustPreconditioner
        | CellPreconditioner
        | Either
        | ProfilePreconditioner
        | TwoLevelInTime,
    )


def default_preconditioner(
    sampled: SampledProblem | SampledPDE,
) -> AbstractPreconditioner:
    """On elements: the global eigenbasis where it is known to suit, otherwise cells."""
    choice = choose_preconditioner(sampled)
    pde = sampled.pde if isinstance(sampled, SampledProblem) else sampled
    if not pde.is_cut:
        has_contacts = getattr(sampled, "state_bounds", None) is not None
        is_small = math.prod(axis.size for axis in pde.axes) <= MOST_MODES
        is_hard = isinstance(choice, RobustPreconditioner) or (
            isinstance(choice, Either) and is_small
        )
        # Bounds on the state take hundreds of solves a set-up, which repays a dear one.
        return RobustPreconditioner(MOST_MODES) if has_contacts and is_hard else choice
    is_short = max(axis.pattern.nodes for axis in pde.axes) <= LONGEST_AXIS
    is_easy = isinstance(choice, SGPreconditioner | ProfilePreconditioner)
    if is_easy and is_short and not pde.alpha.grid.holes:
        return choice
    return CellPreconditioner(columns=_stacked_axes(pde))
