"""Dense LU factorisation."""

from collections.abc import Callable
from typing import ClassVar

import jax
import jax.flatten_util
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._runtime.memory import require_memory
from .._runtime.types import Vector
from .base import AbstractSolver


def require_dense(unknowns: int, what: str, remedy: str) -> None:
    require_memory(4.0 * unknowns**2, f"{what} of {unknowns:,} unknowns", remedy)


def dense_matrix(function: Callable, like: Vector) -> Float[Array, "n n"]:
    """The matrix of a linear function on flattened vectors."""
    flat, unflatten = jax.flatten_util.ravel_pytree(like)

    def column(index: Array) -> Array:
        unit = jax.nn.one_hot(index, flat.size, dtype=flat.dtype)
        return jax.flatten_util.ravel_pytree(function(unflatten(unit)))[0]

    # Equal batches compile once; indices past the end give columns to discard.
    batch = min(flat.size, 512)
    indices = jnp.arange(flat.size + -flat.size % batch).reshape(-1, batch)
    columns = jax.lax.map(jax.vmap(column), indices)
    return columns.reshape(-1, flat.size)[: flat.size].T


class Direct(AbstractSolver):
    """Forms the matrix and factorises it: O(n³) work, for small systems.

    It takes no preconditioner and reports no iterations. Its residual is checked
    against the default tolerance, as any solver's is.
    """

    rtol: ClassVar[None] = None
    max_steps: ClassVar[int] = 1
    is_flexible: ClassVar[bool] = True

    def cycle(self, system, residual, target, steps):
        flat, unflatten = jax.flatten_util.ravel_pytree(residual)
        return unflatten(jnp.linalg.solve(dense_matrix(system.mv, residual), flat)), 0

    def stored_vectors(self, unknowns):
        require_dense(
            unknowns, "`Direct` on a system", "use `GMRES`, or lower `degree`"
        )
        return 4
