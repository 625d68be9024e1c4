"""The direct solve of a banded matrix, held as a block tridiagonal one."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import matmul
from ..._types import Real
from ..robust.gauss_jordan import invert


class Factors(NamedTuple):
    """The block LU factors, by block row."""

    lower: Float[Real, "k m m"]
    inverses: Float[Real, "k m m"]  # Of the pivots.
    upper: Float[Real, "k m m"]  # Times those inverses.

    def solve(self, rhs: Float[Real, "k m"]) -> Float[Real, "k m"]:
        if len(rhs) == 1:
            return matmul(self.inverses[0], rhs[0])[None]

        def forward(previous: Real, row: tuple[Real, Real, Real]):
            lower, inverse, b = row
            return (matmul(inverse, b - matmul(lower, previous)),) * 2

        def backward(following: Real, row: tuple[Real, Real]):
            upper, z = row
            return (z - matmul(upper, following),) * 2

        zero = jnp.zeros_like(rhs[0])
        _, z = jax.lax.scan(forward, zero, (self.lower, self.inverses, rhs))
        return jax.lax.scan(backward, zero, (self.upper, z), reverse=True)[1]


def factorise(rows: Float[Real, "k 3 m m"], pivot: int) -> Factors:
    """Takes each block row's three blocks, or the one block of a single row."""
    if len(rows) == 1:
        inverse = invert(rows[0, 0], pivot)[None]
        return Factors(inverse[:0], inverse, inverse[:0])

    def eliminate(previous: Real, row: Real):
        inverse = invert(row[1] - matmul(row[0], previous), pivot)
        upper = matmul(inverse, row[2])
        return upper, (inverse, upper)

    _, factors = jax.lax.scan(eliminate, jnp.zeros_like(rows[0, 0]), rows)
    return Factors(rows[:, 0], *factors)
