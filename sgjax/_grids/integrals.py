"""Integrals of a field over part of its box."""

import functools
from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import polynomials
from .._basis.contraction import Layout, Volume
from .._basis.matrix import array_module
from .._data.box import Region, as_boxes, to_reference
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import AbstractDatum, Axes
from .._data.domain import Domain
from .._data.freezing import freeze
from .._runtime.checks import Faults, as_real, settle
from .._runtime.types import Face, Real
from .density import with_density
from .grid import Detail, Grid, fit_grid
from .mesh import Mesh


@functools.partial(jax.jit, static_argnums=2)
def _values(datum: AbstractDatum, axes: Axes, layout: Layout) -> Volume:
    return datum.values_on(axes, layout)


@jax.jit
def _integrate(grid: Grid, values: Volume) -> list[Real]:
    weights, shape = (
        [rule.weights for rule in grid.rules],
        grid.layout.padded(grid.shape),
    )
    inside = jnp.broadcast_to(grid.measure(), shape)
    return [grid.layout.at_point(weights, inside * x) for x in (values, 1)]


def grid_mean(grid: Grid) -> Real:
    """That of its density."""
    return _integrate(grid, np.ones(()))[1]


def region_integral(
    datum: AbstractBoxedDatum,
    region: Region,
    counts: Sequence[int],
    power: int = 1,
    face: Face | None = None,
) -> tuple[Real, Real]:
    """The integral of a power over a union of boxes, and its volume.

    Args:
        counts: For each axis, the Gauss nodes of each smooth piece.
        face: Confines both to that face.
    """
    box, faults = jax.tree.map(lambda x: as_real(x, "box"), datum.box), Faults()
    boxes, plain = as_boxes(region, "region", box, faults), jax.tree.map(settle, box)
    details = []
    for axis, count in enumerate(counts):
        positions = [settle(found.positions) for found in datum.knots(axis)]
        joined = array_module(positions).concatenate([np.zeros(0), *positions])
        details.append(Detail(count, to_reference(plain, axis, joined)))
    mesh, layout = Mesh(polynomials((1,) * box.dim)), datum.own_layout()
    domain = datum.domain or Domain(None, ())
    if domain.chart is not None:  # The density is no polynomial.
        details = [
            Detail(2 * n + 2, t) for n, (_, t) in zip(counts, details, strict=True)
        ]
    cuts = [*datum.jumps(), *domain.holes]
    grid, masks = fit_grid(
        box, mesh, layout, details, region=boxes, cuts=cuts, face=face
    )
    grid = with_density(grid, masks, domain, box, 1.0)
    values = _values(freeze(datum, "field", box.dim, masks), grid.axes(box), layout)
    integral, share = faults.attach(
        _integrate(grid, values if power == 1 else values**power)
    )
    size = box.volume if face is None else box.volume / box.lengths[face[0]]
    return size * integral, size * share
