"""The weight that a geometry and its holes give the nodes of a grid."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout, Volume
from .._data.box import Box
from .._data.charts import AbstractChart
from .._data.datum import Axes, map_over_grid
from .._data.domain import Domain
from .._data.freezing import Masks
from .._runtime.types import Number, Real
from .grid import Grid, union

# By dimension: the points of an axis at which a map is checked and measured.
_PROBES = {1: 257, 2: 65, 3: 25}


def probe_axes(box: Box) -> Axes:
    fractions = np.linspace(0, 1, _PROBES[box.dim])
    return [
        box.lower[i] * (1 - fractions) + box.upper[i] * fractions
        for i in range(box.dim)
    ]


@jax.jit
def typical_density(chart: AbstractChart, box: Box) -> Real:
    chart, axes = jax.lax.stop_gradient((chart, probe_axes(box)))
    return abs(map_over_grid(chart.density, axes, Layout())).mean()


@jax.jit
def _density(chart: AbstractChart | None, grid: Grid, box: Box) -> Volume:
    density, normal = jnp.ones(()), grid.face and grid.face[0]
    if chart is not None:
        measure = functools.partial(chart.measure, normal=normal)
        density = map_over_grid(measure, grid.axes(box), grid.layout)
    return (
        jnp.where(union(grid.holes, grid.layout), 0, density) if grid.holes else density
    )


def with_density(
    grid: Grid, masks: Masks, domain: Domain, box: Box, unit: Number
) -> Grid:
    """A grid that is cut at the holes, with its density in that unit."""
    if domain.chart is None and not domain.holes:
        return grid
    grid = dataclasses.replace(grid, holes=tuple(masks[id(h)] for h in domain.holes))
    return dataclasses.replace(grid, density=_density(domain.chart, grid, box) / unit)
