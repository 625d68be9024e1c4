"""The coefficients in the slivers that coinciding corners would open.

A thin layer conducts along itself with its own α, but across itself in series with its
surroundings. Integrating its α against the surrounding gradient would miss that.

A Dirichlet wall that leaves its cut changes the energy by α (∂y/∂n)² for each unit that
it moves, after Hadamard. That is a change of the normal part of α at the wall.
"""

import functools
import itertools
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias, cast

import jax
import jax.numpy as jnp

from .._basis.axis import ElementAxis
from .._basis.matrix import row_sums, scale_columns, selection
from .._grids.grid import Grid
from .._runtime.types import Number, Real
from .._sampling.pde import SampledPDE
from .._sampling.pullback import as_matrix, diagonal_step

Components: TypeAlias = tuple[Real, ...]


class Coefficients(NamedTuple):
    """Values at the nodes, or scalars. α has 1, d or d² components."""

    alpha: Components
    beta: Components | None
    velocity: Components | None


def _jump(grid: Grid, axis: int, sides: Real, values: Real) -> Number:
    """How far a sliver's value is from that of the material in which it opens."""
    if values.ndim == 0:
        return 0.0
    rows = grid.layout.pad(sides, "edge") if axis == 0 else sides
    change = values - grid.layout.along(selection(rows, len(sides)), values, axis)
    # A sliver of a hole widens it, and no flux crosses its face to be relieved.
    return jnp.where(grid.is_void(), 0, change) if grid.holes else change


def _over(values: Number, normal: Real) -> Real:
    """α is zero in holes and on the axis of a cylinder, and so is every jump there."""
    return values / jnp.where(normal == 0, 1, normal)


def _slivered_axes(grid: Grid) -> list[tuple[int, Real]]:
    sides = (getattr(rule, "sides", None) for rule in grid.rules)
    return [(axis, found) for axis, found in enumerate(sides) if found is not None]


def _across(grid: Grid, axis: int, sides: Real, given: Coefficients) -> Coefficients:
    """Takes from each coefficient what the layer's own normal gradient relieves."""
    dim = len(grid.rules)
    alpha = list(given.alpha)
    jump = functools.partial(_jump, grid, axis, sides)
    if len(alpha) > dim:
        normal = alpha[axis * (dim + 1)]
        column = {i: jump(alpha[i * dim + axis]) for i in range(dim)}
        for (i, a), (j, b) in itertools.product(column.items(), repeat=2):
            alpha[i * dim + j] = alpha[i * dim + j] - _over(a * b, normal)
    else:
        alpha *= dim // len(alpha)
        normal = alpha[axis]
        column = {axis: jump(alpha[axis])}
        alpha[axis] = normal - _over(column[axis] ** 2, normal)

    def relieved(flow: Components | None) -> Components | None:
        if flow is None or flow[axis].ndim == 0:
            return flow
        share = _over(jump(flow[axis]), normal)
        return tuple(c - column.get(i, 0) * share for i, c in enumerate(flow))

    return Coefficients(tuple(alpha), relieved(given.beta), relieved(given.velocity))


def laminated(grid: Grid, coefficients: Coefficients) -> Coefficients:
    """Changes nothing outside the slivers, whose weights are zero."""
    if coefficients.alpha[0].ndim:
        for axis, sides in _slivered_axes(grid):
            coefficients = _across(grid, axis, sides, coefficients)
    return coefficients


def has_slivers(grid: Grid) -> bool:
    return bool(_slivered_axes(grid))


def relief(
    grid: Grid, tangent: Coefficients, flux: Sequence[Real]
) -> tuple[Real | None, list[jax.Array]]:
    """What the slivers take from the rate and from the flux of any law.

    Args:
        tangent: The coefficients of the Jacobian.
        flux: The whole flux, at the same state.
    """
    dim = len(grid.rules)
    alpha = as_matrix(tangent.alpha, dim)
    rate = 0.0
    fluxes = [jnp.zeros_like(flux[0])] * dim
    for axis, sides in _slivered_axes(grid):
        jump = functools.partial(_jump, grid, axis, sides)
        slope = _over(jump(flux[axis]), alpha[axis * (dim + 1)])
        fluxes = [x + jump(alpha[i * dim + axis]) * slope for i, x in enumerate(fluxes)]
        if tangent.velocity is not None:
            rate += jump(tangent.velocity[axis]) * slope
    return None if tangent.velocity is None else jnp.asarray(rate), fluxes


def _at_wall(grid: Grid, index: int, axis: ElementAxis, cut: Real, end: int) -> Real:
    """The weight that reads values at a cut, from below or above, over the rule's."""
    rule = grid.rules[index]
    count = axis.pattern.elements
    element = (cut * (count // axis.pattern.intervals) - 1 + end) % count
    edge = jnp.asarray(axis.element_edges())[element + 1 - end]
    wall = axis.rule_in(element[None], edge[None]).vandermonde(axis)
    reads = row_sums(scale_columns(rule.projection(axis).T, row_sums(wall.T)))
    return jnp.where(rule.weights > 0, _over(reads, rule.weights), 0)


def wall_factors(pde: SampledPDE) -> dict[int, Real]:
    """By axis, the share that slipping walls add to α's normal part. It is zero."""
    grid = pde.alpha.grid
    factors = {}
    for index, slips in pde.wall_slips.items():
        axis = cast(ElementAxis, pde.axes[index])
        for (k, (distances, cuts)), end in itertools.product(slips.items(), (0, 1)):
            # A wall on a face of the box borders nothing, unless that is a seam.
            is_open = pde.is_periodic(index) | (cuts[end] % axis.pattern.intervals > 0)
            shrinking = is_open * (2 * end - 1) * distances[end] / 2
            lines = [1.0 * inside for inside in grid.holes[k]]
            lines[index] = shrinking * _at_wall(grid, index, axis, cuts[end], end)
            factors[index] = factors.get(index, 0) + grid.layout.outer(lines)
    return factors


def with_walls(alpha: Components, factors: dict[int, Real], dim: int) -> Components:
    """α, with each of those factors on its own entry."""
    if not factors:
        return alpha
    entries = list(alpha) * max(dim // len(alpha), 1)
    for axis, factor in factors.items():
        entries[axis * diagonal_step(tuple(entries), dim)] *= 1 + factor
    return tuple(jnp.broadcast_arrays(*entries))
