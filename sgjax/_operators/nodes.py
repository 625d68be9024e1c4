"""The distinct Lobatto nodes of a space: sums over their copies, and their masks.

A grid has a copy of a node for each element that shares it.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from jaxtyping import Int

from .._basis.axis import AbstractAxis
from .._basis.contraction import Volume
from .._basis.matrix import Matrix, array_module, as_dtype, selection, take
from .._basis.rules import AbstractRule, Pieces
from .._basis.space import AbstractSpace
from .._grids.grid import Grid
from .._runtime.types import Real
from .._sampling.boundary import DirichletValues


def _node_indices(axis: AbstractAxis, rule: AbstractRule) -> Int[Real, " n"]:
    """The distinct node of each node of a Lobatto rule, or of a surface's normal."""
    tables = axis.pattern.tables
    parts: list[Real] = [tables.joined[tables.is_entry]] if rule.holds_lobatto else []
    pieces = getattr(rule, "pieces", None)
    if pieces is None and not parts:  # The face of one polynomial.
        pieces = [Pieces(np.zeros(1, int), rule.nodes[None])]
    for element, local in pieces or ():
        first = take(tables.joined[:, 0], element)[:, None]
        parts.append(
            (first + (local > 0) * take(tables.degrees, element)[:, None]).ravel()
        )
    return array_module(parts).concatenate(parts)


def copies(space: AbstractSpace, grid: Grid) -> list[Matrix]:
    """For each axis, the matrix that copies values from the unknowns to the grid."""
    matrices = []
    for axis, basis, rule in zip(space.axes, space.bases, grid.rules, strict=True):
        index = _node_indices(axis, rule)
        if basis.periodic:
            index %= basis.size
        else:
            index = (index - basis.dirichlet[0] + 1) % (basis.size + 1) - 1
        matrices.append(selection(index, basis.size))
    return as_dtype(matrices, space.dtype)


def node_sums(space: AbstractSpace, grid: Grid, values: Real) -> Volume:
    """For each unknown, the sum of the values at its node's copies on a grid."""
    # A sliver's nodes have no weight, and are no copies.
    counts = grid.layout.outer([1.0 * (rule.weights > 0) for rule in grid.rules])
    return space.layout.contract([m.T for m in copies(space, grid)], counts * values)


def fixed_counts(
    space: AbstractSpace, masked: Sequence[DirichletValues]
) -> Volume | float:
    """For each unknown, how many copies of it a wall or a part of a face constrains."""
    return sum(node_sums(space, part.grid, part.holds) for part in masked)


def free_nodes(
    space: AbstractSpace, nodes: Grid | None, masked: Sequence[DirichletValues]
) -> Volume | None:
    """One at the unknowns that are not constrained, nor in holes; `None` if all are.

    Args:
        nodes: The Lobatto grid, if it has holes.
    """
    if nodes is None and not masked:
        return None
    is_free = fixed_counts(space, masked) < 0.5
    if nodes is not None:
        is_free &= node_sums(space, nodes, nodes.is_exposed()) > 0.5
    return jnp.asarray(is_free, space.dtype)
