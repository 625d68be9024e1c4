"""Flexible GMRES, by our own Arnoldi loop."""

from typing import ClassVar, NamedTuple

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Array, Float, Int

from .._runtime.checks import as_count
from .._runtime.types import Real, RealLike, Vector
from . import vectors as v
from .base import AbstractSolver, as_rtol

# The default basis holds about this many numbers, within these lengths.
_BASIS_SIZE = 2**22
_SHORTEST = 8
_LONGEST = 100


class _Arnoldi(NamedTuple):
    """The Hessenberg matrix is kept factorised, as `rotation.T @ triangle`."""

    step: Int[Array, ""]
    needed: Int[Array, ""]  # Less than `step` for a batch's member that is done.
    basis: Vector
    directions: Vector | None
    rotation: Float[Array, "m+1 m+1"]
    triangle: Float[Array, "m m"]


def _stack_for(x: Vector, length: int) -> Vector:
    return jax.tree.map(lambda a: jnp.zeros((length, *a.shape), a.dtype), x)


def _row(stack: Vector, index: Array | int) -> Vector:
    return jax.tree.map(
        lambda a: jax.lax.dynamic_index_in_dim(a, index, 0, False), stack
    )


def _with_row(stack: Vector, index: Array | int, x: Vector) -> Vector:
    return jax.tree.map(
        lambda a, b: jax.lax.dynamic_update_index_in_dim(a, b, index, 0), stack, x
    )


def _orthogonalise(x: Vector, basis: Vector, step: Array, length: int):
    """Modified Gram-Schmidt: a unit vector, and a column of the Hessenberg matrix."""

    def subtract(index, carry):
        x, column = carry
        row = _row(basis, index)
        overlap = v.dot(row, x)
        return v.add_scaled(x, -overlap, row), column.at[index].set(overlap)

    column = jnp.zeros(length + 1, v.dtype_of(x))
    x, column = jax.lax.fori_loop(0, step + 1, subtract, (x, column))
    size = v.norm(x)
    return v.divide(x, jnp.where(size == 0, 1, size)), column.at[step + 1].set(size)


def _append_column(state: _Arnoldi, column: Array) -> tuple[Array, Array]:
    """Extends the QR factorisation by one Givens rotation."""
    step = state.step
    column = jnp.matmul(state.rotation, column, precision="highest")
    a, b = column[step], column[step + 1]
    radius = jnp.hypot(a, b)
    singular = radius == 0
    radius = jnp.where(singular, 1, radius)
    cos, sin = a / radius, jnp.where(singular, 1, b / radius)
    top, bottom = state.rotation[step], state.rotation[step + 1]
    rows = jnp.stack([cos * top + sin * bottom, cos * bottom - sin * top])
    rotation = jax.lax.dynamic_update_slice_in_dim(state.rotation, rows, step, 0)
    column = column.at[step].set(radius).at[step + 1].set(0)
    return rotation, state.triangle.at[:, step].set(column[:-1])


def _combination(state: _Arnoldi, stack: Vector) -> Vector:
    """The sum of the needed rows that leaves the least residual."""
    length = len(state.triangle)
    used = jnp.arange(length) < state.needed
    identity = jnp.eye(length, dtype=state.triangle.dtype)
    factors = jax.scipy.linalg.solve_triangular(
        jnp.where(used[None], state.triangle, identity),
        jnp.where(used, state.rotation[:-1, 0], 0),
    )

    def add_row(index: Array, x: Vector) -> Vector:
        return v.select(
            used[index], v.add_scaled(x, factors[index], _row(stack, index)), x
        )

    return jax.lax.fori_loop(0, state.step, add_row, v.zeros_like(_row(stack, 0)))


class FGMRES(AbstractSolver):
    """Flexible GMRES: an exact iteration count, and any preconditioner.

    An iteration touches only the vectors made so far, so long cycles are cheap.

    Args:
        rtol: As for `GMRES`.
        max_steps: The most iterations.
        restart: The most iterations of a cycle. `None` is 100 up to 40,000 unknowns,
            and falls to 8 at half a million, since the basis has to be allocated.
        mixed_precision: As for `GMRES`. It is the fastest setting for large
            problems, though with a variable α it may only match float64.
    """

    rtol: Float[Real, ""] | None
    max_steps: int = eqx.field(static=True)
    restart: int | None = eqx.field(static=True)
    mixed_precision: bool = eqx.field(static=True)
    is_flexible: ClassVar[bool] = True

    def __init__(
        self,
        rtol: RealLike | None = None,
        max_steps: int = 2000,
        *,
        restart: int | None = None,
        mixed_precision: bool = False,
    ):
        self.rtol = as_rtol(rtol)
        self.max_steps = as_count(max_steps, "max_steps", 1)
        self.restart = None if restart is None else as_count(restart, "restart", 1)
        self.mixed_precision = bool(mixed_precision)

    def cycle(self, system, residual, target, steps):
        length = self._length(v.size(residual))
        dtype = v.dtype_of(residual)
        limit = jnp.minimum(length, self.max_steps - steps)

        def is_active(state: _Arnoldi):
            unfinished = abs(state.rotation[state.step, 0]) > target
            return unfinished & (state.needed == state.step) & (state.step < limit)

        def extend(state: _Arnoldi) -> _Arnoldi:
            step, needed, basis, directions = state[:4]
            direction = system.precondition(_row(basis, step))
            if directions is not None:
                directions = _with_row(directions, step, direction)
            unit, column = _orthogonalise(system.mv(direction), basis, step, length)
            basis = _with_row(basis, step + 1, unit)
            rotation, triangle = _append_column(state, column)
            needed += is_active(state)
            return _Arnoldi(step + 1, needed, basis, directions, rotation, triangle)

        start = _Arnoldi(
            step=jnp.zeros((), jnp.int32),
            needed=jnp.zeros((), jnp.int32),
            basis=_with_row(_stack_for(residual, length + 1), 0, residual),
            directions=None if system.is_linear else _stack_for(residual, length),
            rotation=jnp.eye(length + 1, dtype=dtype),
            triangle=jnp.eye(length, dtype=dtype),
        )
        # A batch moves in step; otherwise `vmap` would copy the basis at each one.
        end = jax.lax.while_loop(lambda s: eqxi.unvmap_any(is_active(s)), extend, start)
        x = _combination(end, end.basis if system.is_linear else end.directions)
        return system.precondition(x) if system.is_linear else x, end.needed

    def _length(self, unknowns: int) -> int:
        default = min(max(_BASIS_SIZE // unknowns, _SHORTEST), _LONGEST)
        return min(self.restart or default, self.max_steps, unknowns)

    def stored_vectors(self, unknowns):
        return self._length(unknowns) + 3

    def cycles_in_float32(self, unknowns):
        return self.mixed_precision
