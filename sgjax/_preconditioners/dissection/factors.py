"""The factorisation of a sum of cells' matrices, and the substitution with it."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from ..._basis.contraction import matmul, unfolded
from ..._runtime.types import Real
from .fronts import Level, cell_unknowns, levels_of
from .gauss_jordan import invert
from .plan import EliminationPlan


def _rows(values: Real, index: Int[np.ndarray, "..."]) -> Array:
    """Some rows of an array; zero for an index past its end."""
    table = unfolded(index)
    found = jnp.asarray(values).at[table].get(mode="clip")
    if index.max(initial=0) < len(values):
        return found
    # A product vectorises better than a selection does.
    is_row = (table < len(values)).astype(found.dtype)
    return found * jnp.expand_dims(is_row, range(index.ndim, found.ndim))


def pick(values: Real, index: Int[np.ndarray, "..."]) -> Array:
    """Entries of a flattened array; zero for an index past its end."""
    return _rows(jnp.ravel(values), index)


def _summed(values: Real, copies: Int[np.ndarray, "copies ..."]) -> Array:
    terms = [_rows(values, index) for index in copies]
    return sum(terms[1:], terms[0])


class Eliminated(NamedTuple):
    """What is kept of fronts [[A, B], [C, D]], whose pivots come first."""

    inverse: Float[Real, "patches pivots pivots"]  # A⁻¹.
    lower: Float[Real, "patches ring pivots"] | None  # C A⁻¹; `None` at the top.
    upper: Float[Real, "patches pivots ring"] | None  # A⁻¹ B, unless that is `lower`.


def _widened(
    parts: Float[Array, "parts n n"], columns: Int[np.ndarray, "parts columns"]
) -> Float[Array, "parts*n columns"]:
    """Each row of each part, with its entries in some columns of the front.

    The fronts are then sums of whole rows, which XLA moves several times as fast as
    it gathers or scatters single entries.
    """
    count, width, _ = parts.shape
    table = unfolded(columns)[:, None]
    starts = jnp.arange(0, parts.size, width, jnp.uint32).reshape(count, width, 1)
    entries = parts.ravel().at[starts + table].get(mode="clip")
    return (entries * (table < width).astype(parts.dtype)).reshape(count * width, -1)


def _eliminate(
    parts: Float[Array, "parts n n"], level: Level, pivot: int, is_symmetric: bool
) -> tuple[Eliminated, Float[Array, "patches ring ring"]]:
    """The factors of one level, and the Schur complements D − C A⁻¹ B."""
    pivots, ring, columns, _ = level
    count = pivots.shape[2]
    left = _widened(parts, columns[:, :count])
    is_padding = unfolded(pivots[0])[:, None] == len(left)
    padding = is_padding & jnp.eye(count, dtype=bool)[None]
    inverse = invert(_summed(left, pivots) + padding.astype(left.dtype), pivot)
    if ring.size == 0:
        return Eliminated(inverse, None, None), parts
    right = _widened(parts, columns[:, count:])
    c = _summed(left, ring)
    lower = matmul(c, inverse)
    if is_symmetric:
        upper = None
        update = jnp.einsum("bik,bjk->bij", lower, c, precision="highest")
    else:
        upper = matmul(inverse, _summed(right, pivots))
        update = matmul(c, upper)
    return Eliminated(inverse, lower, upper), _summed(right, ring) - update


def _times(matrices: Real, vectors: Array, is_transposed: bool) -> Array:
    pattern = "bji,bj->bi" if is_transposed else "bij,bj->bi"
    return jnp.einsum(pattern, matrices, vectors, precision="highest")


class Factors(eqx.Module):
    """The block LU factors of a matrix. Call them to solve with it."""

    plan: EliminationPlan = eqx.field(static=True)
    pivot: int = eqx.field(static=True)
    levels: list[Eliminated]
    is_symmetric: bool = eqx.field(static=True)
    is_transposed: bool = eqx.field(static=True, default=False)

    def transpose(self) -> "Factors":
        """The factors of the transposed matrix, which are the same arrays."""
        if self.is_symmetric:
            return self
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def __call__(self, load: Float[Real, " unknowns"]) -> Float[Array, " unknowns"]:
        return _substitute(self, load)

    def _outwards(self, level: Eliminated, on_pivots: Array) -> Array:
        """What the pivots' loads take from those of the ring."""
        assert level.lower is not None
        if self.is_transposed and level.upper is not None:
            return _times(level.upper, on_pivots, True)
        return _times(level.lower, on_pivots, False)

    def _inwards(self, level: Eliminated, on_ring: Array) -> Array:
        """What the ring's values take from those of the pivots."""
        assert level.lower is not None
        if self.is_transposed or level.upper is None:
            return _times(level.lower, on_ring, True)
        return _times(level.upper, on_ring, False)


@jax.jit
def _substitute(factors: Factors, load: Array) -> Array:
    """Solves with the factors: from the cells up to the whole, and back down."""
    plan = factors.plan
    tables = levels_of(plan, factors.pivot)
    _, owned, owners = cell_unknowns(plan.lines, plan.fields)
    # The first level reads the load itself, and writes the solution.
    in_load = np.append(owned, len(owners)).astype(np.uint32)
    tables = [
        tables[0]._replace(
            pivots=in_load[tables[0].pivots].min(axis=0, keepdims=True),
            ring=in_load[tables[0].ring].min(axis=0, keepdims=True),
            places=tables[0].places.ravel()[owners],
        ),
        *tables[1:],
    ]
    solved = []
    for level, table in zip(factors.levels, tables, strict=True):
        on_pivots = _summed(load.ravel(), table.pivots)
        solved.append(_times(level.inverse, on_pivots, factors.is_transposed))
        if level.lower is not None:
            on_ring = _summed(load.ravel(), table.ring)
            load = on_ring - factors._outwards(level, on_pivots)

    values = pick(solved.pop(), tables[-1].places)
    for level, table in zip(factors.levels[-2::-1], tables[-2::-1], strict=True):
        on_pivots = solved.pop() - factors._inwards(level, values)
        values = pick(jnp.concatenate([on_pivots, values], axis=1), table.places)
    return values


@functools.partial(jax.jit, static_argnums=(1, 2, 3))
def factorise(
    cells: Float[Real, "cells n n"],
    plan: EliminationPlan,
    pivot: int,
    is_symmetric: bool,
) -> Factors:
    """Factorises the sum of the cells' matrices.

    No rows are exchanged, so the system must be regular on every patch with its ring
    held at zero.

    Args:
        pivot: How many fields of a node are eliminated together: one or two.
    """
    levels = []
    parts = jnp.asarray(cells)
    for level in levels_of(plan, pivot):
        eliminated, parts = _eliminate(parts, level, pivot, is_symmetric)
        levels.append(eliminated)
    return Factors(plan, pivot, levels, is_symmetric)
