"""The choice behind `preconditioner=None`, for any space."""

from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .automatic import choose_preconditioner
from .base import AbstractPreconditioner
from .cells.balancing import CellPreconditioner
from .sg import SGPreconditioner

# Beyond this many nodes on an axis, dense eigenvectors cost more than they save.
_LONGEST_AXIS = 400


def default_preconditioner(
    sampled: SampledProblem | SampledPDE,
) -> AbstractPreconditioner:
    """On elements: the global eigenbasis where it is known to suit, otherwise cells."""
    choice = choose_preconditioner(sampled)
    pde = sampled.pde if isinstance(sampled, SampledProblem) else sampled
    if not pde.is_cut:
        return choice
    is_short = max(axis.pattern.nodes for axis in pde.axes) <= _LONGEST_AXIS
    return (
        choice
        if isinstance(choice, SGPreconditioner) and is_short
        else CellPreconditioner()
    )
