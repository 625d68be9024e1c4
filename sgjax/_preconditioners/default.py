"""The choice behind `preconditioner=None`, for any space."""

import math

import numpy as np

from .._grids.samples import Samples
from .._runtime.checks import concrete_values
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .automatic import (
    Either,
    choose_preconditioner,
    difficulties,
    seen_whole,
    uneven_mass,
)
from .base import AbstractPreconditioner
from .cells.balancing import CellPreconditioner, IntervalPreconditioner
from .costs import eigenbasis_work, factorising_work, node_count
from .dissection.exact import DissectionPreconditioner
from .profile import ProfilePreconditioner
from .robust.coarse import MOST_MODES
from .robust.two_level import RobustPreconditioner
from .sg import SGPreconditioner
from .time.riccati import AbstractRiccati, MarchInTime
from .time.two_level import TwoLevelInTime

# Beyond this many nodes on an axis, dense eigenvectors cost more than they save.
LONGEST_AXIS = 1000
# Cells this much thinner than they are long are slender.
_SLENDER = 20
# The iterations in the eigenbasis, if the coefficients vary within its limits.
_ITERATIONS = 25
# The work of a whole solve in cells for each unknown, as `costs` counts it: if the
# coefficients are constant in them, and otherwise. docs/performance.md has the times.
_EVEN_CELL_WORK = 5e5
_CELL_WORK = 1e6
# The cells leave out the flow, α's slant, laws and what varies along a face, and so
# may fail. In 1D and 2D, where the work grows slowly, this much is spent to be sure.
_SURE_WORK = 1e7
# Longer intervals than this have eigenvectors that are too dear to apply.
_LONGEST_INTERVAL = 130


def _is_even(samples: Samples, pde: SampledPDE) -> bool:
    """Whether a coefficient is known to be constant between the cuts."""
    if samples.is_constant:
        return True
    components = concrete_values(samples.components)
    if components is None or not samples.grid.is_lobatto:
        return False
    firsts = []
    for axis in pde.axes:
        tables = axis.pattern.tables
        interval = tables.interval[tables.owner]
        firsts.append(np.searchsorted(interval, interval))
    volumes = (np.asarray(c)[: len(firsts[0])] for c in components if c.ndim)
    return all(np.array_equal(x, x[np.ix_(*firsts)]) for x in volumes)


def _cells_see_all(pde: SampledPDE) -> bool:
    is_hidden = pde.has_flow or pde.is_slanted or pde.hides_coefficients or pde.masked
    return not is_hidden and pde.has_even_faces


def _intervals_suit(pde: SampledPDE, problem: SampledProblem | None) -> bool:
    """Whether the solve inside each box between cuts is exact."""
    is_short = all(
        axis.pattern.nodes <= _LONGEST_INTERVAL * axis.pattern.intervals
        for axis in pde.axes
    )
    if not (is_short and _cells_see_all(pde) and not pde.laws):
        return False
    whole = seen_whole(problem)
    if whole is not None and (whole.costs or uneven_mass(whole) is not None):
        return False
    return _is_even(pde.alpha, pde) and _is_even(pde.gamma, pde)


def _stacked_axes(pde: SampledPDE) -> list[int]:
    """The axes on which slender cells lie side by side, as far as that is known."""
    geometry = concrete_values((pde.box, pde.axes))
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
        | TwoLevelInTime
        | AbstractRiccati
        | MarchInTime,
    )


def _for_one_polynomial(
    pde: SampledPDE, problem: SampledProblem | None, choice: AbstractPreconditioner
) -> AbstractPreconditioner:
    has_contacts = problem is not None and problem.state_bounds is not None
    is_small = node_count(pde.axes) <= MOST_MODES
    is_hard = isinstance(choice, RobustPreconditioner) or (
        isinstance(choice, Either) and is_small
    )
    # Bounds on the state take hundreds of solves a set-up, which repays a dear one.
    return RobustPreconditioner(MOST_MODES) if has_contacts and is_hard else choice


def _for_elements(
    pde: SampledPDE, problem: SampledProblem | None, choice: AbstractPreconditioner
) -> AbstractPreconditioner:
    """The quickest of the axes' eigenbasis, the factors and the cells."""
    work = factorising_work(pde.axes, 1 if problem is None else 2)
    if pde.layout.parts > 1:  # Every device would hold all the factors.
        work = math.inf
    is_easy = isinstance(choice, SGPreconditioner | ProfilePreconditioner)
    is_easy &= max(axis.pattern.nodes for axis in pde.axes) <= LONGEST_AXIS
    is_easy &= not (pde.nodes or pde.masked)
    has_contacts = problem is not None and problem.state_bounds is not None
    if is_easy and pde.has_even_faces and not has_contacts:
        iterations = _ITERATIONS if difficulties(pde, problem) else 1
        if eigenbasis_work(pde.axes, iterations) < work:
            return choice

    if work <= _EVEN_CELL_WORK:
        return DissectionPreconditioner()
    columns = _stacked_axes(pde)
    if not (is_easy or columns or has_contacts) and _intervals_suit(pde, problem):
        return IntervalPreconditioner()
    is_risky = pde.box.dim < 3 and (has_contacts or not _cells_see_all(pde))
    if work <= (_SURE_WORK if is_risky else _CELL_WORK):
        return DissectionPreconditioner()
    return choice if is_easy else CellPreconditioner(columns=columns)


def default_preconditioner(
    pde: SampledPDE, problem: SampledProblem | None
) -> AbstractPreconditioner:
    """What `preconditioner=None` stands for in a steady problem."""
    choose = _for_elements if pde.is_cut else _for_one_polynomial
    return choose(pde, problem, choose_preconditioner(pde, problem))
