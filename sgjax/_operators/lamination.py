"""The coefficients in the slivers that coinciding corners would open.

A thin layer conducts along itself with its own α, but across itself in series with its
surroundings. Integrating its α against the surrounding gradient would miss that.

A Dirichlet wall that leaves its cut changes the energy by α (∂y/∂n)² for each unit that
it moves, after Hadamard. That is a change of the normal part of α at the wall.
"""

import functools
import itertools
from typing import cast

import jax.numpy as jnp

from .._basis.axis import ElementAxis
from .._basis.matrix import row_sums, scale_columns, selection
from .._grids.grid import Grid
from .._runtime.types import Number, Real
from .._sampling.density import Jets, Weights
from .._sampling.sampled import Sampled
from .unknowns import summed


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


def has_slivers(grid: Grid) -> bool:
    return bool(_slivered_axes(grid))


def relief(
    grid: Grid, walls: dict[int, Real], tangent: Weights, results: Jets, jets: Jets
) -> Jets:
    """What slivers and slipping walls add to the rates and the fluxes at the nodes.

    It counts only where the weights, or the walls' factors, are zero. So it changes
    derivatives in the corners, and no value.

    Args:
        walls: The `wall_factors`.
        tangent: The weights of the Jacobian.
        results: The rates and the fluxes of a state.
        jets: That state.
    """
    changes = []
    for axis, sides in _slivered_axes(grid):
        jump = functools.partial(_jump, grid, axis, sides)
        for (test, normal), weight in tangent.items():
            flux = results.get(normal)
            if normal.order == axis and weight.ndim and flux is not None:
                slope = _over(jump(flux), tangent[normal, normal])
                changes.append({test: -jump(weight) * slope})
    for normal, slope in jets.items():
        if normal.order in walls:
            changes.append(
                {normal: walls[normal.order] * tangent[normal, normal] * slope}
            )
    return summed(changes)


def laminated(grid: Grid, walls: dict[int, Real], tangent: Weights) -> Weights:
    """The weights of the Jacobian, with the derivative of `relief` among them."""
    changes = [tangent]
    for trial in dict.fromkeys(trial for _, trial in tangent):
        column = {test: x for (test, own), x in tangent.items() if own == trial}
        column = {test: x for test, x in column.items() if x.ndim}
        found = relief(grid, walls, tangent, column, {trial: jnp.ones(())})
        changes.append({(test, trial): x for test, x in found.items()})
    return summed(changes)


def _at_wall(grid: Grid, index: int, axis: ElementAxis, cut: Real, end: int) -> Real:
    """The weight that reads values at a cut, from below or above, over the rule's."""
    rule = grid.rules[index]
    count = axis.pattern.elements
    element = (cut * (count // axis.pattern.intervals) - 1 + end) % count
    edge = jnp.asarray(axis.element_edges())[element + 1 - end]
    wall = axis.rule_in(element[None], edge[None]).vandermonde(axis)
    reads = row_sums(scale_columns(rule.projection(axis).T, row_sums(wall.T)))
    return jnp.where(rule.weights > 0, _over(reads, rule.weights), 0)


def wall_factors(sampled: Sampled) -> dict[int, Real]:
    """By axis, the share that slipping walls add to α's normal part. It is zero."""
    grid = sampled.bulk
    factors = {}
    for index, slips in sampled.wall_slips.items():
        axis = cast(ElementAxis, sampled.axes[index])
        for (k, (distances, cuts)), end in itertools.product(slips.items(), (0, 1)):
            # A wall on a face of the box borders nothing, unless that is a seam.
            is_open = sampled.is_periodic(index) | (
                cuts[end] % axis.pattern.intervals > 0
            )
            shrinking = is_open * (2 * end - 1) * distances[end] / 2
            lines = [1.0 * inside for inside in grid.holes[k]]
            lines[index] = shrinking * _at_wall(grid, index, axis, cuts[end], end)
            factors[index] = factors.get(index, 0) + grid.layout.outer(lines)
    return factors
