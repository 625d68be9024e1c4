"""The direct solve of many block tridiagonal systems side by side.

A block has one or two rows, and its own indices come first.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._runtime.types import Real
from .blocks import apply, invert, product


class TridiagonalFactors(eqx.Module):
    """The block LU factors. The first axis of each array runs over the block rows."""

    lower: Real
    inverses: Real  # Of the pivots.
    upper: Real  # Times those inverses.

    def __init__(self, lower: Real, diagonal: Real, upper: Real):
        """The first of `lower` and the last of `upper` are unused, but finite."""

        def eliminate(previous: Real, row: tuple[Real, Real, Real]):
            inverse = invert(row[1] - product(row[0], previous))
            following = product(inverse, row[2])
            return following, (inverse, following)

        if len(diagonal) == 1:
            self.lower = self.upper = diagonal[:0]
            self.inverses = invert(diagonal[0])[None]
            return
        self.lower = lower
        _, (self.inverses, self.upper) = jax.lax.scan(
            eliminate, jnp.zeros_like(diagonal[0]), (lower, diagonal, upper)
        )

    def solve(self, rhs: Real) -> Real:
        if len(rhs) == 1:
            return apply(self.inverses[0], rhs[0])[None]

        def forward(previous: Real, row: tuple[Real, Real, Real]):
            z = apply(row[1], row[2] - apply(row[0], previous))
            return z, z

        def backward(following: Real, row: tuple[Real, Real]):
            x = row[1] - apply(row[0], following)
            return x, x

        zero = jnp.zeros_like(rhs[0])
        _, z = jax.lax.scan(forward, zero, (self.lower, self.inverses, rhs))
        return jax.lax.scan(backward, zero, (self.upper, z), reverse=True)[1]
