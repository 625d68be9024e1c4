"""All that the choice of a preconditioner knows about a problem.

`measure` alone reads the sampled problem. It runs outside the compiled core, so its
numbers are NumPy unless the caller's `jit` or `vmap` traces them.
"""

import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._basis.axis import AbstractAxis
from .._basis.instants import Holds, varies
from .._basis.time_axis import TimeAxis
from .._grids.grid import Grid, Points
from .._grids.samples import Samples
from .._problem.term import STORED
from .._runtime.checks import concrete_values
from .._runtime.types import Number, Real
from .._sampling.coefficients import along_axes, is_robin, weighted
from .._sampling.sampled import Goal, Sampled


class Range(NamedTuple):
    """The least and the greatest value of a coefficient."""

    low: Real
    high: Real
    is_constant: bool  # Known even if the values are traced.


class ControlMeasures(NamedTuple):
    """What a control problem adds to its PDE."""

    rho: Real
    # How far the product of the weights of observation and control varies, if it does.
    unevenness: Number | None
    is_thin: bool  # Whether the control or the observation is on faces or actuators.
    thin_values: float  # At one instant, on faces and actuators; infinite in a volume.
    has_kinks: bool  # Bounds on the control, or sparsity.
    has_state_bounds: bool


class TimeMeasures(NamedTuple):
    """What an evolution adds to its PDE."""

    axis: TimeAxis
    capacity: Range
    is_march: bool
    control_instants: int  # At how many the control has values: holds, or else nodes.
    has_steady_operator: bool  # Whether B is the same at all times and Newton steps.
    has_steady_masses: bool  # The same of the weights of observation and control.


class Measures(NamedTuple):
    """A problem as sizes, ranges and flags."""

    fields: int  # Where there are several, the ranges are those of the first.
    axes: tuple[AbstractAxis, ...]
    lengths: Real
    on_elements: bool
    on_several_devices: bool
    alpha: Range  # Along each axis.
    gamma: Range
    speed: Real | None  # The greatest along each axis, if there is a flow.
    is_piecewise_constant: bool  # Of a steady problem's α and γ, between the cuts.
    is_slanted: bool  # Whether α couples the axes.
    is_nonlinear: bool
    is_revolved: bool  # Whether x₀ is a radius, which the ranges then leave out.
    hides_coefficients: bool  # Whether the state decides one, so no range shows it.
    has_masks: bool  # Holes, Dirichlet walls, or Dirichlet parts of faces.
    has_uniform_faces: bool  # Whether each Robin coefficient is constant.
    control: ControlMeasures | None
    time: TimeMeasures | None

    @property
    def nodes(self) -> int:
        """In space."""
        return math.prod(axis.pattern.nodes for axis in self.axes)


def _read(value: Real) -> Real:
    """In NumPy if it can be read, as it can under an eager `grad`."""
    known = concrete_values(value)
    return value if known is None else known


def _range(samples: Samples, components: int | np.ndarray = 0) -> Range:
    low, high = (_read(x)[components] for x in (samples.low, samples.high))
    return Range(low, high, samples.is_constant)


def _is_piecewise_constant(samples: Samples, sampled: Sampled) -> bool:
    axes = sampled.axes
    if samples.is_constant:
        return True
    components = concrete_values(samples.components)
    if components is None or not sampled.bulk.is_lobatto:
        return False
    intervals = [t.interval[t.owner] for t in (axis.pattern.tables for axis in axes)]
    # For each node, the first node of its interval.
    firsts = [np.searchsorted(interval, interval) for interval in intervals]
    volumes = (np.asarray(c)[: len(firsts[0])] for c in components if c.ndim)
    return all(np.array_equal(x, x[np.ix_(*firsts)]) for x in volumes)


def _unevenness(sampled: Sampled, goal: Goal, lengths: Real) -> Number | None:
    tracking = sampled.tracking[0]
    if tracking.surface is not None:
        return 1 + 1 / lengths.min()
    if isinstance(tracking.grid, Points):
        return 1 + len(tracking.grid.points) / lengths.prod()
    weight = tracking.term.coefficient and _range(weighted(tracking, sampled.when))
    law = goal.actuation
    if (law is not None and not law.is_uniform) or not tracking.is_whole:
        return 1.0 if weight is None else weight.high
    return None if weight is None or weight.is_constant else weight.high - weight.low


def _of_control(sampled: Sampled, goal: Goal, lengths: Real) -> ControlMeasures:
    values = math.inf
    if goal.actuation is not None and goal.has_thin_control:
        places = [patch.place for patch in goal.actuation.patches]
        values = sum(
            math.prod(x.shape) if isinstance(x, Grid) else len(x) for x in places
        )
    return ControlMeasures(
        rho=_read(goal.rho),
        unevenness=_unevenness(sampled, goal, lengths),
        is_thin=sampled.is_thin,
        thin_values=values,
        has_kinks=goal.has_kinks,
        has_state_bounds=goal.state_bounds is not None,
    )


def _vary(coefficients: Iterable[Samples | None]) -> bool:
    return any(varies(x) for own in coefficients if own for x in own.components)


def _of_time(sampled: Sampled) -> TimeMeasures | None:
    capacity = sampled.fields[0].coefficients.capacity
    if sampled.time is None or capacity is None:
        return None
    goal = sampled.goal
    when = goal and goal.actuation and goal.actuation.when
    holds = len(when.edges) - 1 if isinstance(when, Holds) else 0
    in_operator = (x for x in sampled.equation_terms if x.inputs(1))
    weights = (x.term.coefficient for x in sampled.tracking)
    masses_vary = sampled.costs or holds or (goal and goal.has_kinks) or _vary(weights)
    return TimeMeasures(
        axis=sampled.time,
        capacity=_range(capacity),
        is_march=sampled.marches,
        control_instants=holds or sampled.time.size,
        has_steady_operator=not (
            sampled.laws or _vary(x.term.coefficient for x in in_operator)
        ),
        has_steady_masses=not (sampled.laws or masses_vary),
    )


def measure(sampled: Sampled) -> Measures:
    box, chart = sampled.box, sampled.frame.chart
    field = sampled.fields[0]
    own = field.coefficients
    lengths = _read(box.upper) - _read(box.lower)
    diagonal = along_axes(np.arange(len(own.alpha.components)), box.dim)
    flows = [(_read(x.low), _read(x.high)) for x in own.flows]
    # This is max(−low, high), in NumPy or traced as they are.
    speeds = [(high - low + abs(high + low)) / 2 for low, high in flows]
    laws = [x.term for x in sampled.laws]
    # The slope of a plain `nonlinearity` is looked at in each Newton step.
    hides = any(law.coefficient.name != "nonlinearity" for law in laws)
    robin = filter(is_robin, sampled.equation_terms)
    return Measures(
        fields=len(sampled.fields),
        axes=sampled.axes,
        lengths=lengths,
        on_elements=sampled.is_cut,
        on_several_devices=sampled.layout.parts > 1,
        alpha=_range(own.alpha, np.asarray(diagonal)),
        gamma=_range(own.gamma),
        speed=sum(speeds[1:], speeds[0]) if speeds else None,
        is_piecewise_constant=sampled.is_cut
        and sampled.time is None
        and all(_is_piecewise_constant(x, sampled) for x in (own.alpha, own.gamma)),
        is_slanted=len(own.alpha.components) > box.dim,
        is_nonlinear=any(law.tested_by != STORED for law in laws),
        is_revolved=chart is not None and not chart.moves_points,
        hides_coefficients=hides or bool(sampled.costs and not sampled.is_thin),
        has_masks=bool(sampled.nodes or field.masked),
        has_uniform_faces=all(
            x.term.coefficient.is_constant and x.grid.is_uniform for x in robin
        ),
        control=sampled.goal and _of_control(sampled, sampled.goal, lengths),
        time=_of_time(sampled),
    )
