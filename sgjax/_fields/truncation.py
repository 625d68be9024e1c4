"""Estimating what a polynomial misses, from its last coefficients."""

import functools

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._types import Real
from .field import Field

# The last coefficients of a Galerkin solution are too noisy to promise more decay.
_FASTEST_DECAY = 0.05
# Coefficients that fall by less from one quarter to the next decay algebraically.
_ALGEBRAIC_DECAY = 0.01


def _missing(energies: Float[Array, " n"], is_smooth: bool) -> Float[Array, ""]:
    """Extrapolates by pairs of orders, since symmetry may zero every other one."""
    last = jnp.sqrt(energies[-2:].sum())
    before = jnp.sqrt(energies[-4:-2].sum())
    decay = jnp.where(before > last, last / before, 1)
    exponential = last * jnp.maximum(decay, _FASTEST_DECAY)
    if is_smooth:
        return exponential
    # Under algebraic decay, what is missing is about as large as the upper half.
    quarter = max(len(energies) // 4, 2)
    half = jnp.sqrt(energies[-2 * quarter :].sum())
    is_slow = jnp.sqrt(energies[-quarter:].sum()) > _ALGEBRAIC_DECAY * half
    return jnp.where(is_slow, half, exponential)


@functools.partial(jax.jit, static_argnums=(2, 3))
def _errors(coefficients: Array, norm: Array, degree: tuple[int, ...], is_smooth: bool):
    if coefficients.ndim > len(degree):
        member = lambda c, n: _errors(c, n, degree, is_smooth)
        return jax.vmap(member)(coefficients, norm)
    squares = jax.lax.stop_gradient(coefficients / jnp.where(norm == 0, 1, norm)) ** 2
    axes = range(len(degree))
    energies = [squares.sum([j for j in axes if j != i])[: degree[i] + 1] for i in axes]
    return jnp.stack([_missing(e, is_smooth) for e in energies])


def truncation_errors(
    field: Field, norm: Real, is_smooth: bool
) -> Float[Array, "... d"]:
    """For each axis, the L² norm of what the field misses, over `norm`."""
    mean_norm = norm / jnp.sqrt(field.box.lengths.prod(axis=-1))
    return _errors(field.coefficients, mean_norm, field.degree, is_smooth)
