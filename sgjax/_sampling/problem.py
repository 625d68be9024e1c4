"""A control problem as checked arrays."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._checks import as_real, settle
from .._fields.box import Box, as_points, contains
from .._fields.boxed import at_points
from .._fields.datum import Constant, Datum, as_datum
from .._problem.control import (
    ControlProblem,
    Sensors,
    as_boxes,
    checked_rho,
    checked_sparsity,
    is_region,
)
from .._problem.integral import checked_limits
from .._types import Real
from .freezing import freeze
from .grid import Grid
from .mesh import Features
from .pde import SampledPDE, SampledPoints, pde_features, sample_pde
from .sampler import Request, Sampler, Samples, check_values


class SampledTracking(eqx.Module):
    """The target, on a grid that covers what is observed.

    `region` is that grid without the nodes that only the target needs.
    """

    target: Samples
    weight: Samples | None
    region: Grid | None


class SampledActuation(eqx.Module):
    """What the control is subject to, on a grid that covers where it acts."""

    grid: Grid
    lower: Samples | None
    upper: Samples | None
    sparsity: Real | None
    weights: tuple[Samples | None, ...]  # One for each constraint on the control.


class SampledConstraint(eqx.Module):
    lower: Real
    upper: Real
    state_weight: Samples | None


class SampledProblem(eqx.Module):
    """`actuation` is `None` where the control is free everywhere."""

    pde: SampledPDE
    rho: Real
    tracking: SampledTracking | SampledPoints
    actuation: SampledActuation | None
    constraints: tuple[SampledConstraint, ...]

    @property
    def typical_target(self) -> Real:
        if isinstance(self.tracking, SampledPoints):
            return self.tracking.values.mean()
        return self.tracking.target.midrange[0]

    @property
    def is_smooth(self) -> bool:
        """Whether it is free of sensors, point sources, bounds and sparsity."""
        law = self.actuation
        kinks = () if law is None else (law.lower, law.upper, law.sparsity)
        has_sensors = isinstance(self.tracking, SampledPoints)
        has_points = has_sensors or self.pde.point_sources is not None
        return not has_points and all(kink is None for kink in kinks)


def _sample_sensors(sensors: Sensors, target: Datum, sampler: Sampler) -> SampledPoints:
    box, faults = sampler.box, sampler.faults
    points = as_points(sensors.points, box.dim, "Sensors.points").reshape(-1, box.dim)
    faults.add(
        ~contains(box, points),
        "`observe` has a sensor outside the domain's box (or at NaN); move it inside.",
    )
    datum = freeze(target, "target", box.dim)
    if isinstance(datum, Constant):
        values = datum.value
    else:
        values = at_points(datum, points)
        faults.add(
            ~jnp.asarray(datum.covers(list(points.T))),
            "`target` is not defined at every sensor; build it on the domain's box.",
        )
    if values.shape not in [(), (len(points),), (len(points), 1)]:
        raise ValueError(
            f"`target` must give one value for each of the {len(points)} sensors, but "
            f"has shape {values.shape}."
        )
    check_values(Request("target", target), values, values, faults)
    return SampledPoints(points, values.reshape(-1) if values.ndim else values)


def _sample_tracking(problem: ControlProblem, sampler: Sampler):
    observe, target = problem.observe, as_datum(problem.target, "target")
    if observe is None:
        return SampledTracking(sampler.load("target", target), None, None)
    if isinstance(observe, Sensors):
        return _sample_sensors(observe, target, sampler)
    if is_region(observe):
        boxes = as_boxes(observe, "observe", sampler.box, sampler.faults)
        region, _ = sampler.sample([], region=boxes)
        return SampledTracking(
            sampler.load("target", target, region=boxes), None, region
        )
    requests = [
        Request("target", target),
        Request("observe", as_datum(observe, "observe")),
    ]
    _, (samples, weight) = sampler.sample(requests, gauss=True, use="load")
    sampler.faults.add(
        (weight.low < 0).any(),
        "`observe` is negative somewhere, so the problem has no minimum; give a "
        "weight of 0 or more.",
    )
    return SampledTracking(samples, weight, None)


@jax.jit
def _crosses(lower: Real, upper: Real):
    return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def _sample_actuation(problem: ControlProblem, sampler: Sampler):
    sparsity = checked_sparsity(problem.sparsity, sampler.faults)
    weights = [c.weight if c.of == "control" else None for c in problem.constraints]
    if all(x is None for x in [problem.actuate, problem.bounds, sparsity, *weights]):
        return None
    boxes = ()
    if problem.actuate is not None:
        boxes = as_boxes(problem.actuate, "actuate", sampler.box, sampler.faults)
    requests = [Request("bounds", b, "bound") for b in problem.bounds or (None, None)]
    requests += [Request("weight", weight) for weight in weights]
    grid, (lower, upper, *weights) = sampler.sample(requests, gauss=True, region=boxes)
    if problem.bounds is not None:
        least = as_real(-jnp.inf, "bounds") if lower is None else lower.values
        most = as_real(jnp.inf, "bounds") if upper is None else upper.values
        sampler.faults.add(
            settle(_crosses(least, most)),
            "`bounds` has its lower bound above its upper bound somewhere, so no "
            "control is allowed; give (lower, upper) with lower ≤ upper.",
        )
    return SampledActuation(grid, lower, upper, sparsity, tuple(weights))


def problem_features(problem: ControlProblem) -> Features:
    """What elements have to follow in a control problem."""
    data = [
        problem.target,
        *(problem.bounds or ()),
        *(c.weight for c in problem.constraints),
    ]
    regions = []
    for where in (problem.observe, problem.actuate):
        if is_region(where):
            regions += [where] if isinstance(where, Box) else where
        elif not isinstance(where, Sensors):
            data.append(where)
    return pde_features(problem.pde, *data)._replace(regions=regions)


def sample_problem(problem: ControlProblem, sampler: Sampler) -> SampledProblem:
    return SampledProblem(
        rho=checked_rho(problem.rho, sampler.faults),
        pde=sample_pde(problem.pde, sampler),
        tracking=_sample_tracking(problem, sampler),
        actuation=_sample_actuation(problem, sampler),
        constraints=tuple(
            SampledConstraint(
                *checked_limits(c, sampler.faults),
                sampler.load("weight", c.weight, gauss=True)
                if c.of == "state"
                else None,
            )
            for c in problem.constraints
        ),
    )
