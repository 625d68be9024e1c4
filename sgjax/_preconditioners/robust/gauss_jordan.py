"""A dense inverse from matrix products alone.

LAPACK would do, but its threads spin beside those of XLA: on a busy machine its
factorisation of 500 rows took fifty times as long as on a quiet one.
"""

from collections.abc import Callable
from functools import partial

import jax
import jax.numpy as jnp
from jax.lax import dynamic_slice_in_dim, dynamic_update_slice_in_dim
from jaxtyping import Float

from ..._basis.contraction import matmul
from ..._runtime.types import Real

Square = Float[Real, "n n"]

_PANEL = 64
_TRACE = 1e-6


def _invert_pivot(pivot: Square) -> Square:
    """The inverse of one or two rows, finite even if the last of them vanishes."""
    if len(pivot) == 1:
        return 1 / jnp.where(pivot == 0, _TRACE, pivot)
    (a, b), (c, d) = pivot
    # With every control at a bound, nothing may fix the adjoint's constant. A trace of
    # control mass sends Newton far the right way, and its line search frees a control.
    d = jnp.where(a * d == b * c, d - _TRACE, d)
    return jnp.array([[d, -b], [-c, a]]) / (a * d - b * c)


def _sweep(matrix: Square, width: int, invert: Callable[[Square], Square]) -> Square:
    """Gauss-Jordan elimination in place, `width` rows at a time."""

    def eliminate(step: Real, matrix: Square) -> Square:
        start = step * width
        rows = dynamic_slice_in_dim(matrix, start, width, 0)
        columns = dynamic_slice_in_dim(matrix, start, width, 1)
        inverse = invert(dynamic_slice_in_dim(rows, start, width, 1))
        rows = dynamic_update_slice_in_dim(matmul(inverse, rows), inverse, start, 1)
        matrix = dynamic_update_slice_in_dim(matrix, jnp.zeros_like(columns), start, 1)
        matrix -= matmul(columns, rows)
        return dynamic_update_slice_in_dim(matrix, rows, start, 0)

    return jax.lax.fori_loop(0, len(matrix) // width, eliminate, matrix)


def invert(matrix: Square, pivot: int) -> Square:
    """The inverse, by diagonal pivots of one or two rows, taken in order.

    No rows are exchanged, so each leading block of whole pivots must be invertible.
    """
    size, extra = len(matrix), -len(matrix) % _PANEL
    padding = jnp.pad(jnp.ones(extra, matrix.dtype), (size, 0))
    padded = jnp.pad(matrix, (0, extra)) + jnp.diag(padding)
    invert_panel = partial(_sweep, width=pivot, invert=_invert_pivot)
    return _sweep(padded, _PANEL, invert_panel)[:size, :size]
