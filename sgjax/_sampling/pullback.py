"""The one place where a map enters the coefficients, which become those of the box.

With J the density of a grid and G the gradients of the coordinates, α becomes J G α Gᵀ,
a flow J G b, and everything else J times itself.
"""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import TypeAlias

import jax.numpy as jnp

from .._basis.contraction import Volume
from .._data.box import Box
from .._data.charts import AbstractChart
from .._grids.sampler import Sampler
from .._grids.samples import Samples, times_measure
from .._runtime.checks import numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real

# α has one component, one for each axis, or all d² row by row.
Alpha: TypeAlias = tuple[Real, ...]


def diagonal_step(alpha: Alpha, dim: int) -> int:
    """How far apart α's diagonal entries are among its components."""
    return 1 if len(alpha) <= dim else dim + 1


def plus_isotropic(alpha: Alpha, more: Real, dim: int) -> Alpha:
    """The components of α + more·I."""
    step = diagonal_step(alpha, dim)
    return tuple(a if k % step else a + more for k, a in enumerate(alpha))


def as_matrix(alpha: Alpha, dim: int) -> Alpha:
    """All d² components of α."""
    if len(alpha) > dim:
        return alpha
    zero = jnp.zeros((), jnp.result_type(alpha[0]))
    pairs = itertools.product(range(dim), repeat=2)
    return tuple(alpha[i % len(alpha)] if i == j else zero for i, j in pairs)


def _of_flow(slopes: list[list[Volume]], flow: Sequence[Real]) -> tuple[Real, ...]:
    return tuple(
        sum(map(jnp.multiply, row[1:], flow[1:]), row[0] * flow[0]) for row in slopes
    )


def _of_alpha(slopes: list[list[Volume]], alpha: Alpha) -> Alpha:
    dim = len(slopes)
    if len(alpha) <= dim:
        fluxes = [
            [alpha[k % len(alpha)] * x for k, x in enumerate(row)] for row in slopes
        ]
    else:
        matrix = [list(alpha[i * dim :][:dim]) for i in range(dim)]
        fluxes = [_of_flow(matrix, row) for row in slopes]
    rows = [_of_flow(slopes, flux) for flux in fluxes]
    return tuple(rows[min(i, j)][max(i, j)] for i in range(dim) for j in range(dim))


@small_program
def _moved(
    chart: AbstractChart, box: Box, physical: Samples, rank: int
) -> tuple[tuple[Real, ...], Real]:
    """The components of a flow or of α along the box's axes, and their ranges."""
    grid = physical.grid
    axes = range(box.dim)
    slopes = grid.map(chart.slopes, box)
    slopes = [[slopes[..., i, j] for j in axes] for i in axes]
    turn = _of_flow if rank == 1 else _of_alpha
    return times_measure(grid, turn(slopes, physical.components))


def pulled_back(physical: Samples, sampler: Sampler, rank: int = 0) -> Samples:
    """A coefficient for the PDE on the box. A flow has the `rank` 1, and α has 2."""
    chart = sampler.chart
    is_moved = chart is not None and chart.moves_points
    if chart is not None and is_moved and rank:
        components, ranges = _moved(chart, sampler.box, physical, rank)
        return Samples(physical.grid, components, *numpy_if_known(ranges))
    samples = physical.weighted()
    if is_moved or sampler.holes:
        return samples
    # In a cylinder the ranges leave out the radius, and so tell how hard it is.
    return dataclasses.replace(samples, low=physical.low, high=physical.high)
