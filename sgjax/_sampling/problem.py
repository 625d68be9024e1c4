"""A control problem as checked arrays."""

import equinox as eqx
import jax.numpy as jnp

from .._data.box import Box, as_boxes, as_points, contains, is_region
from .._data.boxed import at_points
from .._data.datum import Constant, Datum, as_datum
from .._data.freezing import freeze
from .._grids.grid import Grid
from .._grids.mesh import Features
from .._grids.sampler import Request, Sampler, Samples, check_values
from .._problem.control import ControlProblem, Sensors, checked_rho
from .._problem.evolution import steady_part
from .._problem.integral import checked_limits
from .._problem.places import Faces, places_of
from .._runtime.checks import Faults
from .._runtime.types import Real, Record
from .actuation import SampledActuation, controlled_faces, sample_actuation
from .pde import SampledPDE, SampledPoints, pde_features, sample_pde
from .pullback import weighted
from .state_bounds import SampledStateBounds, sample_state_bounds


class SampledTracking(Record):
    """The target, on a grid that covers what is observed.

    `region` is that grid without the nodes that only the target needs.
    """

    target: Samples
    weight: Samples | None
    region: Grid | None


class SampledFaceTracking(eqx.Module):
    """The target on each face that is observed."""

    targets: tuple[Samples, ...]


class SampledConstraint(eqx.Module):
    lower: Real
    upper: Real
    state_weight: Samples | None


class SampledProblem(Record):
    """`actuation` is `None` where the control is free everywhere."""

    pde: SampledPDE
    rho: Real
    tracking: SampledTracking | SampledPoints | SampledFaceTracking
    actuation: SampledActuation | None
    constraints: tuple[SampledConstraint, ...]
    state_bounds: SampledStateBounds | None = None

    @property
    def typical_target(self) -> Real:
        if isinstance(self.tracking, SampledPoints):
            return self.tracking.values.mean()
        if isinstance(self.tracking, SampledFaceTracking):
            return self.tracking.targets[0].midrange[0]
        return self.tracking.target.midrange[0]

    @property
    def has_thin_control(self) -> bool:
        return self.actuation is not None and self.actuation.is_thin

    @property
    def is_thin(self) -> bool:
        """Whether the control, or all the state's mass, is on faces or actuators."""
        on_faces = isinstance(self.tracking, SampledFaceTracking)
        return self.has_thin_control or (on_faces and self.pde.nonlinearity is None)

    @property
    def is_smooth(self) -> bool:
        """Whether it is free of sensors, point sources, faces, bounds and sparsity."""
        law = self.actuation
        return (
            isinstance(self.tracking, SampledTracking)
            and self.pde.point_sources is None
            and self.state_bounds is None
            and (law is None or not (law.has_kinks or law.is_thin))
        )


def _sample_sensors(sensors: Sensors, target: Datum, sampler: Sampler) -> SampledPoints:
    box, faults = sampler.box, sampler.faults
    points = as_points(sensors.points, box.dim, "Sensors.points").reshape(-1, box.dim)
    points = sampler.located(points, "observe")
    faults.add(
        ~contains(box, points),
        "`observe` has a sensor outside the domain's box (or at NaN); move it inside.",
    )
    datum = freeze(target, "target", box.dim, domain=sampler.domain)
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
    if observe is None and sampler.domain is not None:
        observe = 1.0  # The density is then the weight.
    if observe is None:
        return SampledTracking(sampler.load("target", target), None, None)
    if isinstance(observe, Sensors):
        return _sample_sensors(observe, target, sampler)
    if isinstance(observe, Faces):
        faces = observe.located(sampler.box.dim, "observe")
        targets = (sampler.load("target", target, gauss=True, face=f) for f in faces)
        return SampledFaceTracking(tuple(targets))
    if is_region(observe):
        boxes = as_boxes(observe, "observe", sampler.box, sampler.faults)
        region, _ = sampler.sample([], region=boxes)
        return SampledTracking(
            sampler.load("target", target, region=boxes), None, region
        )
    weight = Request("observe", as_datum(observe, "observe"))
    return weighted_tracking(Request("target", target), weight, sampler)


def weighted_tracking(
    target: Request, weight: Request, sampler: Sampler
) -> SampledTracking:
    _, (samples, weights) = sampler.sample([target, weight], gauss=True, use="load")
    sampler.faults.add(
        (weights.low < 0).any(),
        f"`{weight.name}` is negative somewhere, so the problem has no minimum; give a "
        "weight of 0 or more.",
    )
    return SampledTracking(samples, weighted(weights), None)


def problem_features(problem: ControlProblem, faults: Faults) -> Features:
    """What elements have to follow in a control problem."""
    data = [
        problem.target,
        problem.nominal,
        *(problem.bounds or ()),
        *(problem.state_bounds or ()),
        *(c.weight for c in problem.constraints),
    ]
    regions = []
    for where in (*places_of(problem.observe), *places_of(problem.actuate)):
        if is_region(where):
            regions += [where] if isinstance(where, Box) else where
        elif not isinstance(where, Sensors | Faces):
            data.append(where)
    return pde_features(steady_part(problem.pde), faults, *data)._replace(
        regions=regions
    )


def sample_problem(problem: ControlProblem, sampler: Sampler) -> SampledProblem:
    rho = checked_rho(problem.rho, sampler.faults)
    pde = sample_pde(steady_part(problem.pde), sampler, controlled_faces(problem))
    return SampledProblem(
        rho=rho,
        pde=pde,
        state_bounds=sample_state_bounds(problem, pde, sampler),
        tracking=_sample_tracking(problem, sampler),
        actuation=sample_actuation(problem, sampler),
        constraints=tuple(
            SampledConstraint(
                *checked_limits(c, sampler.faults),
                weighted(sampler.load("weight", c.weight, gauss=True))
                if c.of == "state"
                else None,
            )
            for c in problem.constraints
        ),
    )
