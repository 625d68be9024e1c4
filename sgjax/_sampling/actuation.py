"""Where a control acts, and what it is subject to, as checked arrays."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._data.box import as_boxes, is_region
from .._data.datum import Datum, knots
from .._data.timed import is_timed, steady_error
from .._grids.grid import Grid
from .._grids.sampler import Request, Sampler, Samples, check_values
from .._problem.control import ControlProblem, checked_sparsity
from .._problem.places import Actuators, Faces, Shape, places_of
from .._runtime.checks import Faults, as_real, settle
from .._runtime.types import Face, Real

# For each integral constraint, its weight if it is on the control.
Weights = tuple[Real | None, ...]


class SampledPart(eqx.Module):
    """An actuator's shape in the volume, or on one face."""

    shape: Samples
    weights: Weights


class SampledPatch(eqx.Module):
    """Values of the control: at the nodes of a grid, or one for each actuator."""

    place: Grid | tuple[tuple[SampledPart, ...], ...]
    lower: Real | None
    upper: Real | None
    nominal: Real | None
    weights: Weights = ()


class SampledActuation(eqx.Module):
    patches: tuple[SampledPatch, ...]
    sparsity: Real | None
    is_everywhere: bool = eqx.field(static=True)

    @property
    def is_uniform(self) -> bool:
        """Whether it is free everywhere, on a grid where the mass is the identity."""
        return self.is_everywhere and not self.has_kinks

    @property
    def has_kinks(self) -> bool:
        patch = self.patches[0]
        return any(x is not None for x in (patch.lower, patch.upper, self.sparsity))

    @property
    def is_thin(self) -> bool:
        """Whether it acts on faces or through actuators."""
        place = self.patches[0].place
        return not isinstance(place, Grid) or place.face is not None


@jax.jit
def _crosses(lower: Real, upper: Real):
    return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def check_order(
    lower: Real | None, upper: Real | None, name: str, what: str, faults: Faults
) -> None:
    if lower is None and upper is None:
        return
    lower = np.array(-np.inf) if lower is None else lower
    upper = np.array(np.inf) if upper is None else upper
    faults.add(
        settle(_crosses(lower, upper)),
        f"`{name}` has its lower bound above its upper bound somewhere, so no {what} "
        "is allowed; give (lower, upper) with lower ≤ upper.",
    )


def controlled_faces(problem: ControlProblem) -> list[Face]:
    places = [p for p in places_of(problem.actuate) if isinstance(p, Faces)]
    return [f for p in places for f in p.located(problem.pde.box.dim, "actuate")]


def _weight_requests(problem: ControlProblem) -> list[Request]:
    return [
        Request("weight", c.weight if c.of == "control" else None)
        for c in problem.constraints
    ]


def _limit_requests(problem: ControlProblem) -> list[Request]:
    bounds = [Request("bounds", b, "bound") for b in problem.bounds or (None, None)]
    return [*bounds, Request("nominal", problem.nominal)]


def _values(samples: Sequence[Samples | None]) -> tuple[Real | None, ...]:
    return tuple(None if s is None else s.values for s in samples)


def _on_grid(problem: ControlProblem, sampler: Sampler, **where) -> SampledPatch:
    requests = [*_limit_requests(problem), *_weight_requests(problem)]
    use = "nodal" if problem.nominal is None else "load"
    grid, samples = sampler.sample(requests, gauss=True, use=use, **where)
    lower, upper, nominal, *weights = _values(samples)
    return SampledPatch(grid, lower, upper, nominal, tuple(weights))


def _parts(
    shape: Shape, weights: list[Request], sampler: Sampler
) -> tuple[SampledPart, ...]:
    datum: Datum = np.ones(())
    places: list[dict[str, Any]]
    if isinstance(shape, Faces):
        places = [{"face": f} for f in shape.located(sampler.box.dim, "actuate")]
    elif is_region(shape):
        places = [{"region": as_boxes(shape, "actuate", sampler.box, sampler.faults)}]
    else:
        datum, places = shape, [{}]  # pyright: ignore[reportAssignmentType]
    requests = [Request("actuate", datum), *weights]
    found = (sampler.sample(requests, use="load", **where)[1] for where in places)
    return tuple(SampledPart(own, _values(others)) for own, *others in found)


def _per_actuator(request: Request, count: int, faults: Faults) -> Real | None:
    if request.datum is None:
        return None
    if is_timed(request.datum):
        raise steady_error(request.name)
    values = (
        None
        if not eqx.is_array(request.datum)
        else as_real(request.datum, request.name)
    )
    if values is None or values.shape not in [(), (count,)]:
        given = "is a function" if values is None else f"has shape {values.shape}"
        raise ValueError(
            f"`{request.name}` must be one number, or one for each of the {count} "
            f"actuators, but {given}; use ±inf for an amplitude with no bound."
        )
    check_values(request, values, values, faults)
    return values


def _on_actuators(
    problem: ControlProblem, shapes: Sequence[Shape], sampler: Sampler
) -> SampledPatch:
    lower, upper, nominal = (
        _per_actuator(request, len(shapes), sampler.faults)
        for request in _limit_requests(problem)
    )
    parts = tuple(_parts(s, _weight_requests(problem), sampler) for s in shapes)
    return SampledPatch(parts, lower, upper, nominal)


def sample_actuation(
    problem: ControlProblem, sampler: Sampler
) -> SampledActuation | None:
    """`None` where the control is free everywhere."""
    place, sparsity = (
        problem.actuate,
        checked_sparsity(problem.sparsity, sampler.faults),
    )
    data = [r.datum for r in _limit_requests(problem) + _weight_requests(problem)]
    if all(x is None for x in [place, sparsity, sampler.domain, *data]):
        return None
    if isinstance(place, Actuators):
        patches = [_on_actuators(problem, place.shapes, sampler)]
    elif isinstance(place, Faces):
        faces = place.located(sampler.box.dim, "actuate")
        patches = [_on_grid(problem, sampler, face=face) for face in faces]
    elif place is None:
        patches = [_on_grid(problem, sampler)]
    else:
        boxes = as_boxes(place, "actuate", sampler.box, sampler.faults)
        patches = [_on_grid(problem, sampler, region=boxes)]
    for patch in patches:
        check_order(patch.lower, patch.upper, "bounds", "control", sampler.faults)
    grid = patches[0].place
    is_exact = isinstance(grid, Grid) and (
        grid.holds_lobatto
        if sampler.mesh.is_cut
        else not any(knots(data, i) for i in range(sampler.box.dim))
    )
    return SampledActuation(
        tuple(patches), sparsity, place is None and is_exact and sampler.domain is None
    )
