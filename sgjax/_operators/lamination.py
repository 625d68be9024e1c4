"""The coefficients in the slivers that coinciding corners would open.

A thin layer conducts along itself with its own α, but across itself in series with its
surroundings. Integrating its α against the surrounding gradient would miss that.
"""

import itertools
from typing import NamedTuple, TypeAlias

import jax.numpy as jnp

from .._basis.matrix import selection
from .._basis.rules import ElementRule
from .._grids.grid import Grid
from .._runtime.types import Number, Real

Components: TypeAlias = tuple[Real, ...]


class Coefficients(NamedTuple):
    """Values at the nodes, or scalars. α has 1, d or d² components."""

    alpha: Components
    beta: Components | None
    velocity: Components | None


def _across(grid: Grid, axis: int, sides: Real, given: Coefficients) -> Coefficients:
    """Takes from each coefficient what the layer's own normal gradient relieves."""
    dim, alpha = len(grid.rules), list(given.alpha)
    to_side = selection(
        grid.layout.pad(sides, "edge") if axis == 0 else sides, len(sides)
    )

    def jump(values: Real) -> Number:
        if values.ndim == 0:
            return 0.0
        change = values - grid.layout.along(to_side, values, axis)
        # A sliver of a hole widens it, and no flux crosses its face to be relieved.
        return jnp.where(grid.is_void(), 0, change) if grid.holes else change

    if len(alpha) > dim:
        normal = alpha[axis * (dim + 1)]
        column = {i: jump(alpha[i * dim + axis]) for i in range(dim)}
        for (i, a), (j, b) in itertools.product(column.items(), repeat=2):
            alpha[i * dim + j] = alpha[i * dim + j] - a * b / normal
    else:
        alpha *= dim // len(alpha)
        normal, column = alpha[axis], {axis: jump(alpha[axis])}
        alpha[axis] = normal - column[axis] ** 2 / normal

    def relieved(flow: Components | None) -> Components | None:
        if flow is None or flow[axis].ndim == 0:
            return flow
        share = jump(flow[axis]) / normal
        return tuple(c - column.get(i, 0) * share for i, c in enumerate(flow))

    return Coefficients(tuple(alpha), relieved(given.beta), relieved(given.velocity))


def laminated(grid: Grid, coefficients: Coefficients) -> Coefficients:
    """Changes nothing outside the slivers, whose weights are zero."""
    for axis, rule in enumerate(grid.rules):
        sides = rule.sides if isinstance(rule, ElementRule) else None
        if sides is not None and coefficients.alpha[0].ndim:
            coefficients = _across(grid, axis, sides, coefficients)
    return coefficients
