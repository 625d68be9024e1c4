"""The one place where geometry enters: physical data become those of a PDE on the box.

With J the density of a grid and G the gradients of the coordinates, α becomes J G α Gᵀ,
a flow J G b, and everything else J times itself.
"""

import dataclasses
import functools

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._data.charts import AbstractChart
from .._data.datum import Axes, map_over_grid
from .._grids.grid import Grid
from .._grids.sampler import Sampler, Samples
from .._runtime.checks import epsilon, is_zero, settle
from .._runtime.types import Real


def _ghost_ratio() -> float:
    """The α of a hole, over the domain's: it adds no more than rounding does."""
    return epsilon() / 100


def _diagonal_step(alpha: tuple[Real, ...], dim: int) -> int:
    return 1 if len(alpha) <= dim else dim + 1


def plus_isotropic(alpha: tuple[Real, ...], more: Real, dim: int) -> tuple[Real, ...]:
    """The components of α + more·I."""
    step = _diagonal_step(alpha, dim)
    return tuple(a + more * (k % step == 0) for k, a in enumerate(alpha))


@jax.jit
def _ranges(components: tuple[Real, ...], density: Volume) -> Real:
    """Those outside the holes."""
    components, counts = jax.lax.stop_gradient((components, density > 0))
    low = [jnp.where(counts, c, jnp.inf).min() for c in components]
    high = [jnp.where(counts, c, -jnp.inf).max() for c in components]
    return jnp.where(counts.any(), jnp.array([low, high]), 0)


def _samples(grid: Grid, components: tuple[Real, ...]) -> Samples:
    assert grid.density is not None
    low, high = settle(_ranges(components, grid.density))
    return Samples(grid, components, low, high)


def outside_holes(samples: Samples) -> Samples:
    """With ranges that leave out the stand-in values inside holes."""
    has_any = samples.grid.holes and not samples.is_constant
    return _samples(samples.grid, samples.components) if has_any else samples


def weighted(samples: Samples) -> Samples:
    """Times the density of their grid, if it has one."""
    density = samples.grid.density
    if density is None or (
        samples.is_constant and all(map(is_zero, samples.components))
    ):
        return samples
    return _samples(samples.grid, tuple(density * c for c in samples.components))


@functools.partial(jax.jit, static_argnums=2)
def _slopes(chart: AbstractChart, axes: Axes, layout) -> list[list[Volume]]:
    slopes, dim = map_over_grid(chart.slopes, axes, layout), len(axes)
    return [[slopes[..., i, j] for j in range(dim)] for i in range(dim)]


@jax.jit
def _of_flow(slopes: list[list[Volume]], flow: tuple[Real, ...]) -> tuple[Real, ...]:
    return tuple(
        sum(map(jnp.multiply, row[1:], flow[1:]), row[0] * flow[0]) for row in slopes
    )


@jax.jit
def _of_alpha(slopes: list[list[Volume]], alpha: tuple[Real, ...]) -> tuple[Real, ...]:
    dim = len(slopes)
    if len(alpha) <= dim:
        fluxes = [
            [alpha[k % len(alpha)] * x for k, x in enumerate(row)] for row in slopes
        ]
    else:
        matrix = [list(alpha[i * dim :][:dim]) for i in range(dim)]
        fluxes = [_of_flow(matrix, tuple(row)) for row in slopes]
    rows = [_of_flow(slopes, tuple(flux)) for flux in fluxes]
    return tuple(rows[min(i, j)][max(i, j)] for i in range(dim) for j in range(dim))


def _unless_moved(physical: Samples, sampler: Sampler) -> Samples:
    """`weighted`, but in a cylinder with the ranges that tell how hard it is."""
    samples, chart = weighted(physical), sampler.domain and sampler.domain.chart
    if chart is None or chart.moves_points or sampler.holes:
        return samples
    return dataclasses.replace(samples, low=physical.low, high=physical.high)


def pulled_back(
    alpha: Samples, gamma: Samples, flows: list[Samples | None], sampler: Sampler
) -> tuple[Samples, Samples, Samples | None, Samples | None]:
    grid, domain = alpha.grid, sampler.domain
    if domain is None:
        return alpha, gamma, flows[0], flows[1]
    if domain.chart is not None and domain.chart.moves_points:
        slopes = _slopes(domain.chart, grid.axes(sampler.box), grid.layout)
        alpha = dataclasses.replace(
            alpha, components=_of_alpha(slopes, alpha.components)
        )
        flows = [
            f and dataclasses.replace(f, components=_of_flow(slopes, f.components))
            for f in flows
        ]
    alpha, gamma = (_unless_moved(x, sampler) for x in (alpha, gamma))
    beta, velocity = (f and _unless_moved(f, sampler) for f in flows)
    if domain.holes:  # A trace of conduction keeps the nodes inside them regular.
        dim = len(grid.rules)
        least = alpha.low[:: _diagonal_step(alpha.components, dim)].min()
        ghost = _ghost_ratio() * least * grid.is_void()
        components = plus_isotropic(alpha.components, ghost, dim)
        alpha = dataclasses.replace(alpha, components=components)
    return alpha, gamma, beta, velocity
