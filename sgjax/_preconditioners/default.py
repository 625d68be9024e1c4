"""The choice behind `preconditioner=None`, for any space."""

import functools
import math

from .._basis.pattern import Pattern
from .._grids.mesh import peek
from .._runtime.memory import fits_in_memory
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .automatic import Either, choose_preconditioner, difficulties
from .base import AbstractPreconditioner
from .cells.balancing import CellPreconditioner
from .dissection.exact import DissectionPreconditioner
from .dissection.plan import Line, Plan, make_plan
from .profile import ProfilePreconditioner
from .robust.coarse import MOST_MODES
from .robust.two_level import RobustPreconditioner
from .sg import SGPreconditioner
from .time.two_level import TwoLevelInTime

# Beyond this many nodes on an axis, dense eigenvectors cost more than they save.
LONGEST_AXIS = 1000
# Cells this much thinner than they are long are slender.
_SLENDER = 20
# The work of a whole iterative solve for each unknown, as a `Plan` counts it: in the
# axes' eigenbasis where that suits, and in cells. docs/performance.md has the times.
_EIGENBASIS_WORK = 1e5
_CELL_WORK = 1e6
# Factors may take this share of the memory unasked.
_SHARE = 1 / 3


@functools.lru_cache(maxsize=256)
def _plan(patterns: tuple[Pattern, ...], fields: int) -> Plan:
    lines = tuple(Line(tuple(p.tables.degrees.tolist())) for p in patterns)
    return make_plan(lines, fields)


def factorising_work(pde: SampledPDE, fields: int) -> float:
    """The work for each unknown; infinite if the factors are not to be held."""
    plan = _plan(tuple(axis.pattern for axis in pde.axes), fields)
    # Every device would hold all of them.
    if pde.layout.parts > 1 or not fits_in_memory(plan.floats / _SHARE):
        return math.inf
    return plan.work / (fields * math.prod(plan.shape))


def _has_even_faces(pde: SampledPDE) -> bool:
    return all(term.samples.is_constant for term in pde.robin_terms())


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
        | DissectionPreconditioner
        | Either
        | ProfilePreconditioner
        | TwoLevelInTime,
    )


def default_preconditioner(
    sampled: SampledProblem | SampledPDE,
) -> AbstractPreconditioner:
    """On elements: the quickest of the global eigenbasis, the factors, and cells."""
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
    is_easy &= is_short and not (pde.nodes or pde.masked)
    problem = sampled if isinstance(sampled, SampledProblem) else None
    work = factorising_work(pde, 1 if problem is None else 2)
    if is_easy and _has_even_faces(pde):
        # With nothing to vary, the eigenbasis is exact too.
        is_thin = problem is not None and problem.is_thin
        is_exact = not (is_thin or difficulties(pde, problem))
        if is_exact or work > _EIGENBASIS_WORK:
            return choice
    if work <= _CELL_WORK:
        return DissectionPreconditioner()
    return choice if is_easy else CellPreconditioner(columns=_stacked_axes(pde))
