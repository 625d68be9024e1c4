"""Which preconditioner an evolution gets."""

import math
from typing import cast

from ..._basis.time_axis import TimeAxis
from ..._grids.samples import Samples
from ..._runtime.checks import is_known
from ..._runtime.types import Real
from ..._sampling.evolution import Horizon, Sampled
from ..._sampling.pde import SampledPDE
from ..automatic import difficulties, seen_whole, uneven_mass
from ..base import AbstractPreconditioner
from ..cells.balancing import CellPreconditioner
from ..costs import factorising_work, node_count
from ..default import LONGEST_AXIS
from ..dissection.exact import DissectionPreconditioner
from ..robust.two_level import RobustPreconditioner
from ..schur import SchurPreconditioner
from ..sg import SGPreconditioner
from .hardness import (
    hardness,
    has_equal_steps,
    has_few_controls,
    has_steady_masses,
    has_steady_operator,
)
from .riccati import ExactModes, FeedbackInTime, MarchInTime, SweepInTime
from .steps import MOST_DEGREE, DissectionInTime
from .two_level import TwoLevelInTime

# Their eigenvalue problem takes about a second on two cores.
_MOST_MODES = 1700
# A sweep is repeated in each Newton step, and takes a second for ten nodes with these.
_MOST_SWEPT_MODES = 640
# What the dense matrices of a Riccati solve may hold: 2 GB in float64.
_MOST_FLOATS = 2**28
# The size of a Riccati solve if traced values hide how much is needed.
_TRACED_MODES = 300
# With this factor more, the whole space costs no more than a second level does.
_NEARLY_ALL = 1.5
# The unknowns of an element in time up to which its factors cost less than iterating.
_EXACT = 200
_EXACT_WITH_CONTACTS = 600
# The contrast of capacities up to which their midrange serves.
_CONTRAST = 4
# The work of iterating in one element, for each unknown, as `costs` counts it.
_STEP_WORK = 2e5


def _affordable_modes(pde: SampledPDE, horizon: Horizon) -> int:
    """As many as are found in the time of a few dozen iterations."""
    unknowns = horizon.time.size * math.prod(axis.size for axis in pde.axes)
    return min(int((1000 * unknowns) ** (1 / 3)), _MOST_MODES)


def _is_constant(pde: SampledPDE) -> bool:
    coefficients = pde.alpha, pde.gamma, cast(Samples, pde.capacity)
    return all(x.is_constant for x in coefficients)


def _default(sampled: Sampled) -> AbstractPreconditioner:
    """The modes in space to use: the paper's if they serve, else the true ones."""
    pde = sampled.pde
    capacity = cast(Samples, pde.capacity)
    nodes = [axis.pattern.nodes for axis in pde.axes]
    measures: list[Real] = difficulties(pde, seen_whole(sampled.problem))
    if not capacity.is_constant:
        measures.append(capacity.high[0] / (_CONTRAST * capacity.low[0] + 1e-300))
    if pde.is_cut and (max(nodes) > LONGEST_AXIS or pde.nodes or pde.masked):
        return TwoLevelInTime(_MOST_MODES)
    if (
        pde.is_revolved
        or pde.hides_coefficients
        or any(is_known(x) and x > 1 for x in measures)
    ):
        return TwoLevelInTime(_MOST_MODES)
    affordable = _affordable_modes(pde, cast(Horizon, sampled.horizon))
    if not is_known(measures):
        return TwoLevelInTime(_MOST_MODES if pde.is_cut else affordable)
    # The paper's would find the modes of these elements in every step of a march.
    if pde.is_cut and pde.box.dim == 1 and sampled.marches:
        return TwoLevelInTime(_MOST_MODES)
    # Every element of a march gains if the solve is exact.
    if not _is_constant(pde) and math.prod(nodes) <= affordable:
        return TwoLevelInTime(affordable)
    return SGPreconditioner()


def _most_modes(time: TimeAxis, is_repeated: bool) -> int:
    """As many as a Riccati solve can afford, in time and in memory."""
    most = _MOST_SWEPT_MODES if is_repeated else _MOST_MODES
    return min(
        most, math.isqrt(_MOST_FLOATS // (time.size * (10 if is_repeated else 3)))
    )


def _modes_are_exact(pde: SampledPDE) -> bool:
    is_plain = not (pde.has_flow or pde.is_cut or pde.traces or pde.is_revolved)
    return is_plain and not pde.is_slanted and _is_constant(pde) and pde.has_even_faces


def _riccati(
    sampled: Sampled, modes: AbstractPreconditioner, most: int | None = None
) -> AbstractPreconditioner:
    """A Riccati solve, which keeps flow and masses; or `modes`, if those will do.

    Args:
        most: The size of the dense solve, if the user has asked for one.
    """
    problem = sampled.problem
    horizon = cast(Horizon, sampled.horizon)
    pde = sampled.pde
    time = horizon.time
    if problem is None or time.is_periodic:
        return modes
    size = node_count(pde.axes)
    has_contacts = problem.state_bounds is not None
    flow, masses = hardness(problem, time)
    is_even = not problem.is_thin and uneven_mass(problem) is None
    if most is not None:
        flow = most * pde.has_flow
        masses = most * (uneven_mass(problem) is not None)
    elif flow is None and is_even:  # It is too seldom the trouble to pay for it always.
        flow = 0
    if flow == 0 and masses == 0 and not (has_contacts or problem.is_thin):
        return modes
    block = size * (time.degree + 1)
    fits = 10 * block**2 * time.elements <= _MOST_FLOATS
    if fits and block <= _EXACT:
        return SweepInTime(None, by_element=True)
    is_steady = has_steady_operator(sampled)
    is_tight = is_steady and has_few_controls(problem, horizon)
    if is_tight and _modes_are_exact(pde):
        return ExactModes()
    if fits and has_contacts and block <= _EXACT_WITH_CONTACTS:
        return SweepInTime(None, by_element=True)

    is_repeated = not has_steady_masses(sampled)
    is_equal = has_equal_steps(time)
    affordable = _most_modes(time, is_repeated and not problem.is_thin)
    if problem.is_thin:
        if size > affordable or (flow == 0 and not (has_contacts and is_tight)):
            return modes
        if is_tight or is_repeated:
            return MarchInTime(is_equal, is_tight)
        return FeedbackInTime(None, is_equal)
    if flow == 0 and masses == 0:
        return modes
    wanted = max(_TRACED_MODES if x is None else x for x in (flow, masses))
    if (
        pde.is_cut or pde.hides_coefficients
    ):  # Their smoothest functions are not to be had.
        wanted = max(2 * wanted, _TRACED_MODES)
    count = int(min(wanted, most or affordable))
    if size <= max(min(_NEARLY_ALL * count, affordable), count):
        count = None
    elif pde.is_cut and math.prod(axis.pattern.cells + 1 for axis in pde.axes) > count:
        return modes
    if is_repeated or (flow == 0 and not is_steady):
        return SweepInTime(count, by_element=False)
    return FeedbackInTime(count, is_equal)


def _factorising(sampled: Sampled) -> DissectionInTime:
    time = cast(Horizon, sampled.horizon).time
    return DissectionInTime(has_steady_operator(sampled) and has_equal_steps(time))


def _for_march(
    sampled: Sampled, modes: AbstractPreconditioner
) -> AbstractPreconditioner:
    """A factorisation where it is quicker than the modes in space."""
    pde = sampled.pde
    time = cast(Horizon, sampled.horizon).time
    if isinstance(modes, SGPreconditioner) and _is_constant(pde) and not pde.has_flow:
        return modes
    work = factorising_work(pde.axes, 2, copies=time.degree // 2 + 1)
    # The true modes are exact, but for a flow, laws, or beyond those that can be found.
    is_large = node_count(pde.axes) > _MOST_MODES
    is_iterative = pde.has_flow or pde.hides_coefficients or is_large
    factors = _factorising(sampled)
    if isinstance(modes, TwoLevelInTime) and is_iterative and work <= _STEP_WORK:
        return factors
    # The dense factors of one polynomial take longer to apply than its modes.
    is_quicker = factors.is_shared and (pde.is_cut or pde.box.dim == 1)
    return factors if is_quicker and work <= _STEP_WORK * time.elements else modes


def preconditioner_in_time(
    given: AbstractPreconditioner | None, sampled: Sampled
) -> AbstractPreconditioner:
    """What a user's `preconditioner` stands for in an evolution."""
    time = cast(Horizon, sampled.horizon).time
    if isinstance(given, SchurPreconditioner):
        raise ValueError(
            "`preconditioner` is `SchurPreconditioner`, which cannot be combined with "
            "an `Evolution`; use `SGPreconditioner`, or None."
        )
    if isinstance(given, RobustPreconditioner):
        most = given.coarse_modes or _most_modes(time, is_repeated=False)
        modes = TwoLevelInTime(given.coarse_modes or _MOST_MODES)
        return _riccati(sampled, modes, most)
    if isinstance(given, CellPreconditioner):
        return TwoLevelInTime(_MOST_MODES, given.coarse_degree)
    can_factorise = sampled.marches and time.degree <= MOST_DEGREE
    if isinstance(given, DissectionPreconditioner):
        if not can_factorise:
            raise ValueError(
                "`preconditioner` is `DissectionPreconditioner`, which takes an "
                "`Evolution` only in `simulate`, from an initial state, and with "
                f"`time` of degree at most {MOST_DEGREE}; leave it as None."
            )
        return _factorising(sampled)
    if given is not None:
        return given
    modes = _default(sampled)
    if can_factorise:
        return _for_march(sampled, modes)
    return _riccati(sampled, modes)
