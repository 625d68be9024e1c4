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
from .._runtime.programs import small_program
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


@small_program
def typical_density(chart: AbstractChart, box: Box) -> Real:
    chart, axes = jax.lax.stop_gradient((chart, probe_axes(box)))
    return abs(map_over_grid(chart.density, axes, Layout())).mean()


@small_program
def _density(chart: AbstractChart | None, grid: Grid, box: Box, unit: Number) -> Volume:
    density = jnp.ones(())
    normal = grid.face and grid.face[0]
    if chart is not None:
        measure = functools.partial(chart.measure, normal=normal)
        density = map_over_grid(measure, grid.axes(box), grid.layout) / unit
    return (
        jnp.where(union(grid.holes, grid.layout), 0, density) if grid.holes else density
    )


def with_density(
    grid: Grid, chart: AbstractChart | None, box: Box, unit: Number
) -> Grid:
    """The grid, with the density that a chart and its holes give it, in that unit."""
    if chart is None and not grid.holes:
        return grid
    return dataclasses.replace(grid, density=_density(chart, grid, box, unit))
