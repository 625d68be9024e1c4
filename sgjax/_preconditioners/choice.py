"""What `preconditioner=None` stands for. In each list of rules the first match wins.

| Problem                | Rule                                   | Preconditioner     |
| ---------------------- | -------------------------------------- | ------------------ |
| Several fields         | Steady                                 | Dissection         |
|                        | In time                                | The paper's        |
| Steady, one polynomial | Known to be hard                       | Robust             |
|                        | Traced values or Newton steps decide   | `Either`           |
|                        | Otherwise                              | The paper's        |
| Steady, on elements    | Easy, and quicker than factorising     | The paper's        |
|                        | Cheap to factorise                     | Dissection         |
|                        | Constant between the cuts              | In intervals       |
|                        | Otherwise                              | In cells           |
| A march                | Cheap to factorise, and that gains     | `DissectionInTime` |
| Control in time        | Tiny                                   | An exact sweep     |
|                        | Faces or actuators in a strong flow    | `MarchInTime`      |
|                        | Strong flow or masses; the masses vary | `SweepInTime`      |
|                        | Strong flow or masses; all is steady   | `FeedbackInTime`   |
| Any other evolution    | Hard, or small                         | `TwoLevelInTime`   |
|                        | Otherwise                              | The paper's        |

`hardness` says what is hard or strong. The masses are the weights of observation and
control, which regions, sensors and bounds make uneven. The thresholds are fitted to the
benchmarks in `experiments`.
"""

import math

import numpy as np

from .._runtime.checks import concrete_values, is_known
from . import hardness
from .base import AbstractPreconditioner
from .cells.balancing import CellPreconditioner, IntervalPreconditioner
from .cells.columns import stacked_axes
from .costs import factorising_work
from .dissection.exact import DissectionPreconditioner
from .either import Either, any_in_batch
from .hardness import obstacles, possibly, surely
from .measures import Measures, TimeMeasures
from .profile import ProfilePreconditioner
from .reduced.inverse import LARGEST_BATCH
from .robust.two_level import RobustPreconditioner
from .schur import SchurPreconditioner
from .sg import SGPreconditioner
from .time.riccati import AbstractRiccati, FeedbackInTime, MarchInTime, SweepInTime
from .time.steps import MOST_DEGREE, DissectionInTime
from .time.two_level import TwoLevelInTime

# The work of iterating, for each unknown, as `costs` counts it: in modes, and in cells.
_MODE_WORK = 2e5
_CELL_WORK = 1e6
# The most nodes along an axis, and in an interval, whose eigenvectors repay their cost.
_LONGEST_AXIS = 1000
_LONGEST_INTERVAL = 130
# The functions in space of a dense solve in time. With the most, a set-up takes about
# a second; a sweep takes as long with fewer, and is repeated in each Newton step.
_FEWEST_DENSE = 300
_MOST_DENSE = 1700
_MOST_SWEPT = 640
# What its matrices may hold: 2 GB in float64.
_MOST_FLOATS = 2**28
# The unknowns of an element in time up to which its factors cost less than iterating.
_TINY = 200


def _has_state_bounds(m: Measures) -> bool:
    return m.control is not None and m.control.has_state_bounds


def _has_axis_modes(m: Measures) -> bool:
    """Whether the eigenvectors of whole axes are to be had, and span the space."""
    longest = max(axis.pattern.nodes for axis in m.axes)
    return not m.on_elements or (longest <= _LONGEST_AXIS and not m.has_masks)


def _papers(m: Measures) -> AbstractPreconditioner:
    return ProfilePreconditioner() if m.is_revolved else SGPreconditioner()


def _for_one_polynomial(m: Measures) -> AbstractPreconditioner:
    flags = obstacles(m)
    if any(map(surely, flags)):
        return RobustPreconditioner()
    traced = [flag for flag in flags if not is_known(flag)]
    # Every device would hold the coarse matrix, needed or not.
    if m.on_several_devices or not (traced or m.is_nonlinear):
        return _papers(m)
    is_hard = any_in_batch(traced) if traced else np.array(False)
    return Either(is_hard, m.is_nonlinear, _papers(m))


def _for_elements(m: Measures) -> AbstractPreconditioner:
    dim = len(m.axes)
    work = factorising_work(m.axes, 1 if m.control is None else 2)
    if m.on_several_devices:  # Each would hold all the factors.
        work = math.inf
    is_hard = m.is_nonlinear or any(map(possibly, obstacles(m)))
    is_easy = _has_axis_modes(m) and not is_hard
    is_plain = m.has_uniform_faces and not (m.has_masks or _has_state_bounds(m))
    is_quicker = hardness.is_diagonal(m) or work > _MODE_WORK
    if is_easy and is_plain and is_quicker and dim > 1:
        return _papers(m)

    # Cells leave out what is not plain, and so may fail. In 1D and 2D, where the work
    # of factorising grows slowly, ten times as much is spent to be sure.
    is_plain &= m.speed is None and not (m.is_slanted or m.hides_coefficients)
    if work <= _CELL_WORK * (1 if is_plain or dim > 2 else 10):
        return DissectionPreconditioner()
    if is_easy:
        return _papers(m)
    columns = stacked_axes(m.axes, m.lengths)
    is_short = all(
        axis.pattern.nodes <= _LONGEST_INTERVAL * axis.pattern.intervals
        for axis in m.axes
    )
    is_even = m.is_piecewise_constant and surely(hardness.mass_rate(m) == 0)
    if is_plain and is_even and is_short and not (columns or m.is_nonlinear):
        return IntervalPreconditioner()
    return CellPreconditioner(columns=columns)


def _modes_in_time(m: Measures, time: TimeMeasures) -> AbstractPreconditioner:
    """The modes in space, each solved exactly in time: the paper's, or true ones."""
    flags = obstacles(m)
    is_hard = any(map(possibly if m.on_elements else surely, flags))
    if is_hard or m.is_revolved or not _has_axis_modes(m):
        return TwoLevelInTime(_MOST_DENSE)
    # As many as are found in the time of a few dozen iterations.
    affordable = min(int(10 * (time.axis.size * m.nodes) ** (1 / 3)), _MOST_DENSE)
    is_constant = all(x.is_constant for x in (m.alpha, m.gamma, time.capacity))
    if not is_known(flags) or (m.nodes <= affordable and not is_constant):
        return TwoLevelInTime(affordable)
    # The paper's would find the modes of these elements in every step.
    if time.is_march and m.on_elements and len(m.axes) == 1:
        return TwoLevelInTime(_MOST_DENSE)
    return SGPreconditioner()


def _has_equal_steps(time: TimeMeasures) -> bool:
    edges = concrete_values(time.axis.edges)
    return edges is not None and np.allclose(
        np.diff(edges), edges[1] - edges[0], 1e-3, 0
    )


def _factors_in_time(time: TimeMeasures) -> DissectionInTime:
    return DissectionInTime(time.has_steady_operator and _has_equal_steps(time))


def _for_march(m: Measures, time: TimeMeasures) -> AbstractPreconditioner:
    modes = _modes_in_time(m, time)
    are_true = isinstance(modes, TwoLevelInTime)
    if time.axis.degree > MOST_DEGREE or (hardness.is_diagonal(m) and not are_true):
        return modes
    factors = _factors_in_time(time)
    work = factorising_work(m.axes, 2, copies=time.axis.degree // 2 + 1)
    # The dense factors of one polynomial take longer to apply than its modes.
    if factors.is_shared and (m.on_elements or len(m.axes) == 1):
        return factors if work <= _MODE_WORK * time.axis.elements else modes
    are_inexact = m.speed is not None or m.hides_coefficients or m.nodes > _MOST_DENSE
    return factors if are_true and are_inexact and work <= _MODE_WORK else modes


def _dense_limit(time: TimeMeasures, is_swept: bool) -> int:
    """As many functions as a dense solve can afford, in time and in memory."""
    most, copies = (_MOST_SWEPT, 10) if is_swept else (_MOST_DENSE, 3)
    return min(most, math.isqrt(_MOST_FLOATS // (copies * time.axis.size)))


def _dense_size(m: Measures) -> float:
    """About twice as many functions as the flow or the masses outweigh diffusion on."""
    rate = hardness.flow_rate(m) + 2 * hardness.mass_rate(m)
    waves = (rate / m.alpha.low) ** 0.5 * m.lengths / np.pi
    return max(2 * float((2 + waves).prod()) if is_known(waves) else 0, _FEWEST_DENSE)


def _riccati(
    m: Measures, time: TimeMeasures, asked: int | None = None
) -> AbstractPreconditioner | None:
    """A dense solve that keeps the flow and the masses, where modes will not do.

    Args:
        asked: Its size, if the user wants one however weak those are.
    """
    control = m.control
    axis = time.axis
    if control is None or axis.is_periodic:
        return None
    # Under a control everywhere a traced flow is too seldom the trouble to pay for.
    is_even = control.unevenness is None and not control.is_thin
    has_flow = (surely if is_even else possibly)(hardness.has_strong_flow(m))
    has_masses = possibly(hardness.has_strong_masses(m))
    if asked:
        has_flow, has_masses = m.speed is not None, not is_even
    if not (has_flow or has_masses or control.is_thin or control.has_state_bounds):
        return None

    # With a steady B and few controls, the reduced Hessian is formed and is exact.
    columns = control.thin_values * time.control_instants
    is_tight = (
        time.has_steady_operator and columns * axis.size * m.nodes <= LARGEST_BATCH
    )
    # Bounds on the state take many solves, which repays larger factors.
    block = m.nodes * (axis.degree + 1)
    is_tiny = block <= _TINY * (3 if control.has_state_bounds and not is_tight else 1)
    if is_tiny and 10 * block**2 * axis.elements <= _MOST_FLOATS:
        return SweepInTime(None, by_element=True)

    is_swept = not (time.has_steady_masses or control.is_thin)
    most = _dense_limit(time, is_swept)
    if control.is_thin:
        gains = control.has_state_bounds and is_tight and not hardness.is_diagonal(m)
        if m.nodes > most or not (has_flow or gains):
            return None
        if is_tight or not time.has_steady_masses:
            return MarchInTime(_has_equal_steps(time), is_tight)
        return FeedbackInTime(None, _has_equal_steps(time))
    if not (has_flow or has_masses):
        return None
    size = asked or int(min(_dense_size(m), most))
    if m.nodes <= size:
        size = None
    elif m.on_elements and math.prod(x.pattern.cells + 1 for x in m.axes) > size:
        return None  # Not even the cells' corners fit.
    if is_swept or not (has_flow or time.has_steady_operator):
        return SweepInTime(size, by_element=False)
    return FeedbackInTime(size, _has_equal_steps(time))


def default_preconditioner(m: Measures) -> AbstractPreconditioner:
    if m.fields > 1:
        return DissectionPreconditioner() if m.time is None else SGPreconditioner()
    if m.time is None:
        return _for_elements(m) if m.on_elements else _for_one_polynomial(m)
    if m.time.is_march:
        return _for_march(m, m.time)
    return _riccati(m, m.time) or _modes_in_time(m, m.time)


def in_time(given: AbstractPreconditioner, m: Measures) -> AbstractPreconditioner:
    """What a preconditioner that the user names stands for in an evolution."""
    time = m.time
    assert time is not None
    if isinstance(given, SchurPreconditioner):
        raise ValueError(
            "`preconditioner` is `SchurPreconditioner`, which cannot be combined with "
            "an `Evolution`; use `SGPreconditioner`, or None."
        )
    if isinstance(given, RobustPreconditioner):
        riccati = _riccati(m, time, given.coarse_modes or _dense_limit(time, False))
        return riccati or TwoLevelInTime(given.coarse_modes or _MOST_DENSE)
    if isinstance(given, CellPreconditioner):
        return TwoLevelInTime(_MOST_DENSE, given.coarse_degree)
    if not isinstance(given, DissectionPreconditioner):
        return given
    if not time.is_march or time.axis.degree > MOST_DEGREE:
        raise ValueError(
            "`preconditioner` is `DissectionPreconditioner`, which takes an "
            "`Evolution` only in `simulate`, from an initial state, and with "
            f"`time` of degree at most {MOST_DEGREE}; leave it as None."
        )
    return _factors_in_time(time)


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
