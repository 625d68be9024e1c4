"""All that the choice of a preconditioner knows about a problem.

`measure` alone reads the sampled problem. It runs outside the compiled core, so its
numbers are NumPy unless the caller's `jit` or `vmap` traces them.
"""

import math
from typing import NamedTuple

import jax
import numpy as np

from .._basis.axis import AbstractAxis
from .._basis.time_axis import TimeAxis
from .._grids.grid import Grid
from .._grids.samples import Samples
from .._runtime.checks import concrete_values
from .._runtime.types import Number, Real
from .._sampling.evolution import Sampled
from .._sampling.problem import SampledProblem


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
    holds_amplitudes: bool
    has_steady_operator: bool  # Whether B is the same at all times and Newton steps.
    has_steady_masses: bool  # The same of the weights of observation and control.


class Measures(NamedTuple):
    """A problem as sizes, ranges and flags."""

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


def _is_piecewise_constant(samples: Samples, axes: tuple[AbstractAxis, ...]) -> bool:
    if samples.is_constant:
        return True
    components = concrete_values(samples.components)
    if components is None or not samples.grid.is_lobatto:
        return False
    intervals = [t.interval[t.owner] for t in (axis.pattern.tables for axis in axes)]
    # For each node, the first node of its interval.
    firsts = [np.searchsorted(interval, interval) for interval in intervals]
    volumes = (np.asarray(c)[: len(firsts[0])] for c in components if c.ndim)
    return all(np.array_equal(x, x[np.ix_(*firsts)]) for x in volumes)


def _unevenness(problem: SampledProblem, lengths: Real) -> Number | None:
    tracking = problem.tracking[0]
    if tracking.is_on_face:
        return 1 + 1 / lengths.min()
    if tracking.is_at_points:
        return 1 + len(tracking.target.grid.points) / lengths.prod()
    weight = tracking.weight and _range(tracking.weight)
    law = problem.actuation
    if (law is not None and not law.is_uniform) or tracking.region is not None:
        return 1.0 if weight is None else weight.high
    return None if weight is None or weight.is_constant else weight.high - weight.low


def _of_control(problem: SampledProblem, lengths: Real) -> ControlMeasures:
    values = math.inf
    if problem.actuation is not None and problem.has_thin_control:
        places = [patch.place for patch in problem.actuation.patches]
        values = sum(
            math.prod(x.shape) if isinstance(x, Grid) else len(x) for x in places
        )
    return ControlMeasures(
        rho=_read(problem.rho),
        unevenness=_unevenness(problem, lengths),
        is_thin=problem.is_thin,
        thin_values=values,
        has_kinks=problem.actuation is not None and problem.actuation.has_kinks,
        has_state_bounds=problem.state_bounds is not None,
    )


def _of_time(sampled: Sampled) -> TimeMeasures | None:
    horizon, pde, problem = sampled.horizon, sampled.pde, sampled.problem
    if horizon is None or pde.capacity is None:
        return None
    varies = sampled.instants.flags
    flags = varies.pde
    coefficients = flags.alpha, flags.gamma, flags.beta, flags.velocity, flags.reactions
    is_linear = not (pde.laws or pde.stored)
    masses_vary = problem is not None and (
        problem.costs
        or horizon.holds
        or (problem.actuation is not None and problem.actuation.has_kinks)
        or any(jax.tree.leaves([part.weight for part in varies.tracking]))
    )
    return TimeMeasures(
        axis=horizon.time,
        capacity=_range(pde.capacity),
        is_march=sampled.marches,
        holds_amplitudes=horizon.holds,
        has_steady_operator=is_linear and not any(jax.tree.leaves(coefficients)),
        has_steady_masses=is_linear and not masses_vary,
    )


def measure(sampled: Sampled) -> Measures:
    pde, problem = sampled.pde, sampled.problem
    lengths = _read(pde.box.upper) - _read(pde.box.lower)
    diagonal = pde.diagonal_of_alpha(np.arange(len(pde.alpha.components)))
    flows = [(_read(x.low), _read(x.high)) for x in (pde.beta, pde.velocity) if x]
    # This is max(−low, high), in NumPy or traced as they are.
    speeds = [(high - low + abs(high + low)) / 2 for low, high in flows]
    has_costs = problem is not None and not problem.is_thin and bool(problem.costs)
    return Measures(
        axes=pde.axes,
        lengths=lengths,
        on_elements=pde.is_cut,
        on_several_devices=pde.layout.parts > 1,
        alpha=_range(pde.alpha, np.asarray(diagonal)),
        gamma=_range(pde.gamma),
        speed=sum(speeds[1:], speeds[0]) if speeds else None,
        is_piecewise_constant=pde.is_cut
        and sampled.horizon is None
        and all(_is_piecewise_constant(x, pde.axes) for x in (pde.alpha, pde.gamma)),
        is_slanted=pde.is_slanted,
        is_nonlinear=bool(pde.laws),
        is_revolved=pde.is_revolved,
        hides_coefficients=pde.hides_coefficients or has_costs,
        has_masks=bool(pde.nodes or pde.masked),
        has_uniform_faces=pde.has_even_faces,
        control=problem and _of_control(problem, lengths),
        time=_of_time(sampled),
    )
