"""The exact march for dense M and B, at any degree in time.

In Legendre polynomials the inverse of an element's ∂/∂t is tridiagonal, so the element
is a block tridiagonal system. Eliminated from the highest polynomial down, its pivots
are regular for any B that damps, however strong the flow.
"""

import dataclasses
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.contraction import Volume, matmul
from ..._basis.instants import varies
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Real
from ..base import ExactInverse
from .matrices import Square


def _bands(time: TimeAxis, dtype: np.dtype) -> list[Float[np.ndarray, " n"]]:
    """Each row's entries in the inverse of ∂/∂t: below, on and above the diagonal."""
    integral = np.linalg.inv(time.reference.derivative).astype(dtype)
    below, above = np.diagonal(integral, -1), np.diagonal(integral, 1)
    return [np.pad(below, (1, 0)), np.diagonal(integral), np.pad(above, (0, 1))]


class DenseMarch(ExactInverse):
    """The inverse of M ∂/∂t + B. Arrays have a row for each element, or one for all."""

    time: TimeAxis
    mass: Float[Real, "#e n n"]
    steps: Float[Real, "#e n n"]  # B, times the element's length.
    pivots: Float[Real, "#e polynomials n n"]  # Their inverses.
    is_transposed: bool = eqx.field(static=True, default=False)

    def transpose(self) -> "DenseMarch":
        return dataclasses.replace(self, is_transposed=not self.is_transposed)

    def _times(self, matrix: Square, x: Real) -> Real:
        return matmul(x, matrix) if self.is_transposed else matmul(matrix, x)

    def _in_element(self, step: Square, pivots: Real, loads: Real) -> Real:
        below, _, above = _bands(self.time, loads.dtype)

        def down(higher: Real, row: tuple[Square, Real, Real]):
            z = self._times(row[0], row[1] - row[2] * self._times(step, higher))
            return z, z

        def up(lower: Real, row: tuple[Square, Real, Real]):
            x = row[1] - row[2] * self._times(row[0], self._times(step, lower))
            return x, x

        nothing = jnp.zeros_like(loads[0])
        _, z = jax.lax.scan(down, nothing, (pivots, loads, above), reverse=True)
        return jax.lax.scan(up, nothing, (pivots, z, below))[1]

    def __call__(self, residual: Volume) -> Volume:
        time = self.time
        reference = self.time.reference
        dtype = residual.dtype
        # Backwards, each element is the same with its nodes reversed.
        order = -1 if self.is_transposed else 1
        integral = np.linalg.inv(reference.derivative) @ reference.projection
        values = time.values(residual.reshape(time.size, -1))
        loads = time.by_element(time.within_elements(integral[:, ::order], values))
        loads *= time.widths.astype(dtype)[:, None, None]
        factors = self.mass, self.steps, self.pivots

        def advance(end: Real, given: tuple[Real, list[Real | None]]):
            load, own = given
            mass, step, pivots = (
                common[0] if x is None else x
                for common, x in zip(factors, own, strict=True)
            )
            series = self._in_element(
                step, pivots, jnp.asarray(load).at[0].add(self._times(mass, end))
            )
            return matmul(reference.ends[1].astype(dtype), series), series

        given = loads, [x if len(x) > 1 else None for x in factors]
        start = jnp.zeros_like(values[0])
        _, series = jax.lax.scan(advance, start, given, reverse=self.is_transposed)
        values = time.within_elements(
            reference.vandermonde[::order], series.reshape(values.shape)
        )
        return time.scaled(values).reshape(residual.shape)


def dense_march(
    matrices: Sequence[Float[Real, "#nodes n n"]], time: TimeAxis, has_equal_steps: bool
) -> DenseMarch:
    """Factorises, given B and M. If they vary, each element takes their means."""
    b, mass = (time.element_means(x) if varies(x) else x for x in matrices)
    widths = time.widths.mean()[None] if has_equal_steps else time.widths
    steps = widths.astype(b.dtype)[:, None, None] * b
    below, middle, above = _bands(time, b.dtype)

    def factorise(given: tuple[Square, Square]) -> Real:
        m, step = given

        def eliminate(higher: Square, row: tuple[Real, Real]):
            rest = row[1] * matmul(step, matmul(higher, step))
            pivot = jnp.linalg.inv(m + row[0] * step - rest)
            return pivot, pivot

        rows = middle, above * np.roll(below, -1)
        return jax.lax.scan(eliminate, jnp.zeros_like(m), rows, reverse=True)[1]

    pivots = jax.lax.map(factorise, tuple(jnp.broadcast_arrays(mass, steps)))
    return DenseMarch(time, mass, steps, pivots)
