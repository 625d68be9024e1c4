"""Legendre polynomials on [−1, 1], and quadrature rules for them.

Throughout, integrals are means: weights sum to one, and the polynomials
Pₖ = √(2k+1) Lₖ are orthonormal. The size of a box then never scales a coefficient.
"""

import functools
from collections.abc import Callable
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, Float

from .._runtime.checks import working_dtype
from .._runtime.types import Real

T = TypeVar("T")


def cached(function: Callable[..., T]) -> Callable[..., T]:
    """Remembers a function's arrays, which all callers share and so none may change.

    Each precision has its own, since JAX remembers the dtype that it gave an array.
    """

    @functools.lru_cache(64)
    def remembered(_: np.dtype, *arguments: object) -> T:
        result = function(*arguments)
        for leaf in jax.tree.leaves(result):
            if isinstance(leaf, np.ndarray):
                leaf.flags.writeable = False
        return result

    return functools.wraps(function)(lambda *args: remembered(working_dtype(), *args))


class Lobatto(NamedTuple):
    """The Legendre-Gauss-Lobatto rule of one degree, with its matrices."""

    nodes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    vandermonde: Float[np.ndarray, "n n"]  # Coefficients to values.
    interpolation: Float[np.ndarray, "n n"]  # Values to coefficients.
    differentiation: Float[np.ndarray, "n n"]  # Values to slopes.


def normalisation(degree: int) -> Float[np.ndarray, " n"]:
    """The values Pₖ(1)."""
    return np.sqrt(2 * np.arange(degree + 1) + 1.0)


@cached
def lobatto(degree: int) -> Lobatto:
    interior = scipy.special.roots_jacobi(degree - 1, 1, 1)[0] if degree > 1 else []
    nodes = np.concatenate([[-1.0], interior, [1.0]])
    plain = np.polynomial.legendre.legvander(nodes, degree)
    top = plain[:, -1]
    weights = 1 / (degree * (degree + 1) * top**2)
    values = plain * normalisation(degree)

    interpolation = values.T * weights
    interpolation[-1] *= degree / (2 * degree + 1)  # The rule overrates P_N².

    gaps = nodes[:, None] - nodes + np.eye(degree + 1)
    differentiation = top[:, None] / top / gaps
    # Rows that sum to zero differentiate constants without rounding error.
    differentiation -= np.diag(differentiation.sum(axis=1))
    return Lobatto(nodes, weights, values, interpolation, differentiation)


@cached
def gauss(count: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, " n"]]:
    """Nodes and weights, exact up to degree `2 * count - 1`."""
    nodes, weights = scipy.special.roots_legendre(count)
    return nodes, weights / 2


def derivative(degree: int) -> Float[np.ndarray, "n n"]:
    """Maps a polynomial's coefficients to those of its derivative."""
    row, column = np.indices((degree + 1, degree + 1))
    scale = normalisation(degree)
    return np.outer(scale, scale) * ((column > row) & ((column - row) % 2 == 1))


def vandermonde_of(points: Real, degree: int) -> Float[Real, "*points n"]:
    """The same as `vandermonde`, but computed in NumPy for NumPy points."""
    if not isinstance(points, np.ndarray):
        return vandermonde(points, degree)
    return np.polynomial.legendre.legvander(points, degree) * normalisation(degree)


@functools.partial(jax.jit, static_argnums=1)
def vandermonde(points: Real, degree: int) -> Float[Array, "*points n"]:
    """P₀, …, P_degree at the points, differentiably."""

    def recur(pair, k):
        previous, current = pair
        following = ((2 * k + 1) * points * current - k * previous) / (k + 1)
        return (current, following), current

    start = jnp.zeros_like(points), jnp.ones_like(points)
    orders = jnp.arange(degree + 1, dtype=points.dtype)
    plain = jnp.moveaxis(jax.lax.scan(recur, start, orders)[1], 0, -1)
    return plain * jnp.broadcast_to(jnp.sqrt(2 * orders + 1), plain.shape)
