"""A fixed number of Arnoldi steps that autodiff can pass through."""

import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.contraction import matmul, safe_norm
from .._runtime.checks import epsilon


def _orthogonalise(x: Array, basis: Array) -> tuple[Array, Array]:
    """Classical Gram-Schmidt, twice; rows of the basis yet to come are zero."""
    first = matmul(basis, x)
    x = x - matmul(first, basis)
    second = matmul(basis, x)
    return x - matmul(second, basis), first + second


def _unit(x: Array) -> Array:
    size = safe_norm(x)
    return x / jnp.where(size == 0, 1, size)


def random_vector(index: Array | int, like: Array) -> Array:
    key = jax.random.fold_in(jax.random.key(0), index)
    return jax.random.normal(key, like.shape, like.dtype)


def hessenberg(
    function: Callable[[Array], Array], start: Float[Array, " n"], steps: int
) -> Float[Array, "steps+1 steps"]:
    """The matrix of `function` on its Krylov space; `steps` is at most n.

    After a breakdown the subdiagonal entry is zero, and a random vector carries on.
    """

    def extend(basis: Array, step: Array):
        product = function(basis[step])
        x, column = _orthogonalise(product, basis)
        size = safe_norm(x)
        broken = size <= 100 * epsilon() * safe_norm(product)
        fresh = lambda: _orthogonalise(random_vector(step + 1, x), basis)[0]
        x = jax.lax.cond(broken, fresh, lambda: x)
        column = column.at[step + 1].set(jnp.where(broken, 0, size))
        return basis.at[step + 1].set(_unit(x)), column

    # Reverse mode would keep a copy of the basis for each step; this keeps 2√steps.
    stride = math.isqrt(steps)
    total = steps + -steps % stride
    run_stride = jax.checkpoint(lambda basis, ks: jax.lax.scan(extend, basis, ks))  # pyright: ignore[reportPrivateImportUsage]
    basis = jnp.zeros((total + 1, len(start)), start.dtype).at[0].set(_unit(start))
    _, columns = jax.lax.scan(run_stride, basis, jnp.arange(total).reshape(-1, stride))
    return columns.reshape(total, total + 1)[:steps, : steps + 1].T
