"""The modes of a stiffness beside a mass, neither of which is diagonal."""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Float

from .._basis.contraction import matmul
from .._runtime.types import Real

Square = Float[Real, "n n"]


def eigenvectors(definite: Square, mass: Square) -> Square:
    """Columns that make both matrices diagonal.

    Only the first is factorised, so the mass may be singular, as on an axis of
    symmetry or in holes. Shift a stiffness by the mass to make it definite.
    """
    scale = jax.lax.rsqrt(jnp.diag(definite))
    scales = scale[:, None] * scale[None]
    identity = jnp.eye(len(mass), dtype=mass.dtype)
    rounding = 2 * len(mass) ** 0.5 * jnp.finfo(mass.dtype).eps * identity
    lower = jnp.linalg.cholesky(scales * definite + rounding)
    inverse = jax.scipy.linalg.solve_triangular(lower, identity, lower=True)
    reduced = matmul(inverse, matmul(scales * mass, inverse.T))
    return scale[:, None] * matmul(inverse.T, jnp.linalg.eigh(reduced)[1])


def own_entries(vectors: Square, matrix: Square) -> Float[Real, " n"]:
    """The diagonal of a matrix in the basis of these columns."""
    return (vectors * matmul(matrix, vectors)).sum(axis=0)
