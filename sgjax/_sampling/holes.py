"""The conditions on the faces of holes, as checked arrays."""

import dataclasses
import itertools

import equinox as eqx
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._data.piecewise import Piecewise
from .._grids.grid import Grid, union
from .._grids.sampler import Request, Sampler, Samples
from .._problem.boundary import Dirichlet, Robin
from .._problem.cdr import CDR
from .._runtime.checks import epsilon, settle
from .._runtime.types import Real
from .faces import unless_zero
from .pullback import weighted


class SampledPins(eqx.Module):
    """The holes with Dirichlet faces.

    Attributes:
        inside: One in them, on the grid of the coefficients.
        at_nodes: The same on the grid of `values`, which are their faces' values.
    """

    inside: Volume
    at_nodes: Volume
    values: Samples


class SampledWall(eqx.Module):
    """One Neumann or Robin face of a hole, where it borders the domain."""

    axis: int = eqx.field(static=True)
    value: Samples | None
    coefficient: Samples | None


def sample_pins(pde: CDR, grid: Grid, sampler: Sampler) -> SampledPins | None:
    """`grid` is that of the coefficients."""
    pinned = [k for k, (_, face) in enumerate(pde.holes) if isinstance(face, Dirichlet)]
    if not pinned:
        return None
    plain = sampler.without_holes().quiet()
    boxes = [sampler.holes[k] for k in pinned]
    values = [
        (box, pde.holes[k][1].value) for box, k in zip(boxes, pinned, strict=True)
    ]
    # Outside the holes, one of their own values keeps the range true.
    default = values[0][1] if eqx.is_array(values[0][1]) else 0
    requests = [
        Request("holes", Piecewise(values, default)),
        Request("holes", Piecewise([(box, 1) for box in boxes])),
    ]
    _, (samples, inside) = plain.sample(requests)
    inside_grid = union([grid.holes[k] for k in pinned], grid.layout)
    # Left in the slivers, which have no weight, its stiffness would swamp derivatives.
    inside_grid *= grid.layout.outer([1.0 * (rule.weights > 0) for rule in grid.rules])
    return SampledPins(inside_grid, inside.values, samples)


def _exposed(samples: Samples, share: Real) -> Samples:
    samples = weighted(samples)
    return dataclasses.replace(samples, components=(share * samples.values,))


def sample_walls(pde: CDR, sampler: Sampler) -> tuple[SampledWall, ...]:
    walls, box = [], sampler.box
    for k, (hole, (_, face)) in enumerate(zip(sampler.holes, pde.holes, strict=True)):
        value = (
            None if isinstance(face, Dirichlet) else unless_zero(face.value, "holes")
        )
        robin = (
            unless_zero(face.coefficient, "holes") if isinstance(face, Robin) else None
        )
        if value is None and robin is None:
            continue
        requests = [Request("holes", value), Request("holes", robin)]
        for axis, end in itertools.product(range(box.dim), (0, 1)):
            plane = settle((hole.lower, hole.upper)[end])[axis, ...]
            grid, samples = sampler.sample(
                requests, region=[hole], face=(axis, end), plane=plane
            )
            # On the box's own face it borders nothing, and its outer side is itself.
            share = grid.indicator()
            if k:  # Where faces of two holes coincide, the first counts.
                slack = 8 * epsilon() * (abs(box.lower[axis]) + abs(box.upper[axis]))
                earlier = [
                    (
                        *m[:axis],
                        abs((h.lower, h.upper)[end][axis, None] - plane) <= slack,
                        *m[axis + 1 :],
                    )
                    for h, m in zip(sampler.holes[:k], grid.holes, strict=False)
                ]
                share = jnp.where(union(earlier, grid.layout), 0, share)
            walls.append(
                SampledWall(axis, *(s and _exposed(s, share) for s in samples))
            )
    return tuple(walls)
