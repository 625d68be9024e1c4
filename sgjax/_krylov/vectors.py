"""Arithmetic on pytrees of arrays."""

import math
from typing import TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._runtime.types import Flag, Number, Vector

T = TypeVar("T")
Scalar = Float[Array, ""]


def dot(a: Vector, b: Vector) -> Scalar:
    # `vdot` would flatten them, and XLA does not vectorise what it fuses with that.
    products = jax.tree.map(lambda x, y: (x * y).sum(), a, b)
    return jax.tree.reduce(jnp.add, products)


def norm(x: Vector) -> Scalar:
    return jnp.sqrt(dot(x, x))


def peak(x: Vector) -> Scalar:
    """The largest magnitude, or one for a zero vector: a safe divisor."""
    largest = jax.tree.reduce(jnp.maximum, jax.tree.map(lambda a: abs(a).max(), x))
    return jnp.where(largest == 0, 1, largest)


def safe_norm(x: Vector) -> Scalar:
    """The norm, free of overflow and underflow."""
    largest = peak(x)
    return largest * norm(divide(x, largest))


def magnitude(x: Vector) -> Scalar:
    """The norm, or one for a zero vector: a safe divisor."""
    size = safe_norm(x)
    return jnp.where(size == 0, 1, size)


def is_finite(x: Vector) -> Bool[Array, ""]:
    finite = jax.tree.map(lambda a: jnp.isfinite(a).all(), x)
    return jax.tree.reduce(jnp.logical_and, finite)


def scale(factor: Number, x: T) -> T:
    return jax.tree.map(lambda a: factor * a, x)


def divide(x: T, divisor: Number) -> T:
    return jax.tree.map(lambda a: a / divisor, x)


def add_scaled(x: T, factor: Number, y: T) -> T:
    return jax.tree.map(lambda a, b: a + factor * b, x, y)


def select(condition: Flag, x: T, y: T) -> T:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), x, y)


def zeros_like(x: T) -> T:
    return jax.tree.map(jnp.zeros_like, x)


def size(x: Vector) -> int:
    return sum(math.prod(a.shape) for a in jax.tree.leaves(x))


def dtype_of(x: Vector) -> np.dtype:
    return jax.tree.leaves(x)[0].dtype


def cast(tree: T, dtype: jax.typing.DTypeLike) -> T:
    """Converts the floating-point arrays of any pytree."""
    return jax.tree.map(
        lambda a: a.astype(dtype) if eqx.is_inexact_array(a) else a, tree
    )


def stop_gradient(tree: T) -> T:
    arrays, rest = eqx.partition(tree, lambda a: isinstance(a, jax.Array))
    return eqx.combine(jax.lax.stop_gradient(arrays), rest)
