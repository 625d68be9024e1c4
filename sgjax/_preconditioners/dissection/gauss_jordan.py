"""Dense inverses from matrix products alone.

LAPACK would do, but its threads spin beside those of XLA: on a busy machine its
factorisation of 500 rows took fifty times as long as on a quiet one.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jax.lax import dynamic_slice_in_dim
from jaxtyping import Array, Bool, Float

from ..._basis.contraction import matmul
from ..._runtime.types import Real

Squares = Float[Real, "batch n n"]

_TRACE = 1e-6


def _invert_pivots(pivots: Squares) -> Squares:
    """The inverses of one or two rows, finite even if the last of them vanishes."""
    if pivots.shape[1] == 1:
        return 1 / jnp.where(pivots == 0, _TRACE, pivots)
    a, b, c, d = (pivots[:, i, j, None, None] for i in (0, 1) for j in (0, 1))
    # With every control at a bound, nothing may fix the adjoint's constant. A trace of
    # control mass sends Newton far the right way, and its line search frees a control.
    d = jnp.where(a * d == b * c, d - _TRACE, d)
    # As one expression with one division, this compiles to one kernel.
    on_diagonal = jnp.eye(2, dtype=bool)[None]
    is_first = (jnp.arange(2) == 0)[None, None]
    return jnp.where(on_diagonal, jnp.where(is_first, d, a), -pivots) / (a * d - b * c)


def _product(a: Real, b: Real) -> Real:
    """Written out, so short a sum fuses with its neighbours."""
    terms = [a[:, :, k, None] * b[:, None, k] for k in range(a.shape[2])]
    return sum(terms[1:], terms[0])


def _is_within(size: int, start: Real, width: int) -> Bool[Array, "1 size"]:
    # Unsigned, an index before the start is far beyond it.
    return jnp.arange(size, dtype=jnp.uint32)[None] - start < width


def _cross(
    matrices: Squares, start: Real, width: int, invert: Callable, multiply: Callable
) -> tuple[Float[Array, "batch n width"], Float[Array, "batch width n"]]:
    """The two factors of the update that eliminates some rows.

    With the identity in the pivot's place, their product updates the pivot's own rows
    and columns too.
    """
    size = matrices.shape[1]
    rows = dynamic_slice_in_dim(matrices, start, width, 1)
    columns = dynamic_slice_in_dim(matrices, start, width, 2)
    inverse = invert(dynamic_slice_in_dim(rows, start, width, 2))
    own = start + jnp.arange(width, dtype=jnp.uint32)[None, :, None]
    identity = (own == jnp.arange(size, dtype=jnp.uint32)[None, None]).astype(
        rows.dtype
    )
    in_pivot = _is_within(size, start, width)
    columns = jnp.where(in_pivot[:, :, None], -identity.swapaxes(1, 2), columns)
    return columns, multiply(inverse, jnp.where(in_pivot[:, None], identity, rows))


def _cleared(matrices: Squares, start: Real, width: int) -> Squares:
    in_pivot = _is_within(matrices.shape[1], start, width)
    return jnp.where(in_pivot[:, :, None] | in_pivot[:, None], 0, matrices)


def _invert_panels(panels: Squares, pivot: int) -> Squares:
    """Gauss-Jordan elimination, one pivot at a time.

    Each step prepares the next one's update. Otherwise XLA would work that out anew
    for every entry, which takes up to five times as long.
    """
    batch, size, _ = panels.shape
    if size == pivot:
        return _invert_pivots(panels)

    def eliminate(step: Real, state: tuple[Array, Array, Array]):
        panels, columns, rows = state
        start = (step * pivot).astype(jnp.uint32)
        panels = _cleared(panels, start - pivot, pivot) - _product(columns, rows)
        return panels, *_cross(panels, start, pivot, _invert_pivots, _product)

    nothing = jnp.zeros((batch, pivot, size), panels.dtype)
    start = panels, nothing.swapaxes(1, 2), nothing
    return jax.lax.fori_loop(0, size // pivot + 1, eliminate, start)[0]


def _panel(size: int) -> int:
    """How many rows to eliminate at a time.

    A row of a panel costs a pass over the panel, and a panel a pass over the matrix.
    """
    if size <= 24:
        return size
    return 16 if size <= 128 else 32 if size <= 512 else 64


def whole_panels(size: int, pivot: int) -> int:
    """The least size from this one on that needs no padding."""
    panels = math.ceil(size / _panel(size))
    return panels * pivot * math.ceil(size / panels / pivot)


def invert(matrices: Squares, pivot: int) -> Squares:
    """The inverses, by diagonal pivots of one or two rows, taken in order.

    No rows are exchanged, so each leading block of whole pivots must be invertible.
    """
    size = matrices.shape[1]
    whole = whole_panels(size, pivot)
    width = whole // math.ceil(size / _panel(size))
    if extra := whole - size:
        padding = jnp.diag(jnp.arange(size + extra) >= size).astype(matrices.dtype)
        matrices = jnp.pad(matrices, [(0, 0), (0, extra), (0, extra)]) + padding[None]
    invert_panels = functools.partial(_invert_panels, pivot=pivot)
    if width == whole:
        return invert_panels(matrices)[:, :size, :size]

    def eliminate(step: Real, matrices: Squares) -> Squares:
        start = (step * width).astype(jnp.uint32)
        update = matmul(*_cross(matrices, start, width, invert_panels, matmul))
        return _cleared(matrices, start, width) - update

    return jax.lax.fori_loop(0, whole // width, eliminate, matrices)[:, :size, :size]
