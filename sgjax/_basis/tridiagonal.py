"""The direct solve of block tridiagonal systems."""

from collections.abc import Callable
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp

from .._runtime.types import Real


class Algebra(NamedTuple):
    """How blocks are inverted, multiplied, and applied to a vector."""

    invert: Callable[[Real], Real]
    multiply: Callable[[Real, Real], Real]
    apply: Callable[[Real, Real], Real]


def _product(a: Real, b: Real) -> Real:
    return _apply(a[:, :, None], b)


def _apply(a: Real, x: Real) -> Real:
    # Written out, the sum fuses with its neighbours, which a reduction does not.
    terms = [a[:, k] * x[k, None] for k in range(len(x))]
    return sum(terms[1:], terms[0])


def _inverted(a: Real) -> Real:
    if len(a) == 1:
        return 1 / a
    size = abs(a).max(axis=(0, 1))
    (p, q), (r, s) = a / size[None, None]
    return jnp.array([[s, -q], [-r, p]]) / (size * (p * s - q * r))[None, None]


# Many 1×1 or 2×2 blocks side by side, whose own indices come first.
SMALL_BLOCKS = Algebra(_inverted, _product, _apply)


class Factors(eqx.Module):
    """The block LU factors. The first axis of each array runs over the block rows."""

    algebra: Algebra = eqx.field(static=True)
    lower: Real
    inverses: Real  # Of the pivots.
    upper: Real  # Times those inverses.

    def __init__(self, algebra: Algebra, lower: Real, diagonal: Real, upper: Real):
        """The first of `lower` and the last of `upper` are unused, but finite."""

        def eliminate(previous: Real, row: tuple[Real, Real, Real]):
            inverse = algebra.invert(row[1] - algebra.multiply(row[0], previous))
            following = algebra.multiply(inverse, row[2])
            return following, (inverse, following)

        self.algebra = algebra
        if len(diagonal) == 1:
            self.lower = self.upper = diagonal[:0]
            self.inverses = algebra.invert(diagonal[0])[None]
            return
        start, rows = jnp.zeros_like(diagonal[0]), (lower, diagonal, upper)
        self.lower, (self.inverses, self.upper) = (
            lower,
            jax.lax.scan(eliminate, start, rows)[1],
        )

    def solve(self, rhs: Real) -> Real:
        apply = self.algebra.apply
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
