"""Integrals of a field over part of its box."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import polynomials
from .._basis.contraction import Layout, Volume
from .._basis.matrix import array_module
from .._data.box import Box, Region, as_boxes, to_reference
from .._data.boxed import AbstractBoxedDatum, unmasked
from .._data.datum import AbstractDatum, Axes
from .._data.domain import Domain
from .._data.freezing import freeze
from .._runtime.checks import Faults, as_real, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Face, Real
from .density import with_density
from .grid import Detail, Grid, fit_grid
from .mesh import Mesh


@small_program
def _values(datum: AbstractDatum, axes: Axes, layout: Layout) -> Volume:
    return datum.values_on(axes, layout)


@small_program
def _means(grid: Grid, values: Volume, power: int) -> list[Real]:
    """The means, with the grid's measure, of a power of the values and of one."""
    weights = [rule.weights for rule in grid.rules]
    measure = jnp.broadcast_to(grid.measure(), grid.layout.padded(grid.shape))
    # Values in a hole mean nothing, and zero times NaN is not zero.
    values = jnp.where(measure == 0, 0, values) ** power
    return [grid.layout.at_point(weights, measure * x) for x in (values, 1)]


def grid_mean(grid: Grid) -> Real:
    """The mean of a grid's measure: the share of the box, or face, that it weighs."""
    return _means(grid, np.ones(()), 1)[1]


def region_integral(
    datum: AbstractBoxedDatum,
    region: Region,
    counts: Sequence[int],
    breaks: Sequence[Sequence[Real]],
    power: int = 1,
    face: Face | None = None,
) -> tuple[Real, Real]:
    """The integral of a power over a union of boxes, and its volume.

    Args:
        counts: For each axis, the Gauss nodes of each smooth piece.
        breaks: For each axis, arrays of the coordinates at which those pieces meet.
        face: Confines both to that face.
    """
    faults = Faults()
    box = jax.tree.map(lambda x: as_real(x, "box"), datum.box)
    boxes = as_boxes(region, "region", box, faults)
    domain = datum.domain or Domain(None, ())
    if domain.chart is not None:  # The density is no polynomial.
        counts = [2 * n + 2 for n in counts]
    details = [
        Detail(count, _in_reference(box, axis, breaks[axis]))
        for axis, count in enumerate(counts)
    ]
    mesh = Mesh(polynomials((1,) * box.dim))
    layout = datum.own_layout()
    grid, masks = fit_grid(
        box,
        mesh,
        layout,
        details,
        region=boxes,
        holes=domain.holes,
        cuts=datum.jumps(),
        face=face,
    )
    grid = with_density(grid, domain.chart, box, 1.0)
    # The grid knows the holes, also in pieces of no width between equal corners.
    frozen = unmasked(freeze(datum, "field", box.dim, masks))
    values = _values(frozen, grid.axes(box), layout)
    integral, share = faults.attach(_means(grid, values, power))
    size = box.volume if face is None else box.volume / box.lengths[face[0]]
    return size * integral, size * share


def _in_reference(box: Box, axis: int, coordinates: Sequence[Real]) -> Real:
    """Several arrays of coordinates as one, with the box's side mapped to [−1, 1]."""
    parts = [numpy_if_known(x) for x in coordinates]
    joined = array_module(parts).concatenate([np.zeros(0), *parts])
    return to_reference(jax.tree.map(numpy_if_known, box), axis, joined)
