"""Estimating what a polynomial misses, from its last coefficients."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .box import unpin
from .field import Field

# A field this much smaller than its partner is measured against the partner.
_NEGLIGIBLE = 1e-4
# The last coefficients of a Galerkin solution are too noisy to promise more decay.
_FASTEST_DECAY = 0.05


def _missing(energies: Float[Array, " n"]) -> Float[Array, ""]:
    """Extrapolates by pairs of orders, since symmetry may zero every other one."""
    last = jnp.sqrt(energies[-2:].sum())
    before = jnp.sqrt(energies[-4:-2].sum())
    decay = jnp.where(before > last, last / before, 1)
    return last * jnp.maximum(decay, _FASTEST_DECAY)


def _estimate(fields: Sequence[Array], degree: tuple[int, ...]) -> Float[Array, " d"]:
    peak = jnp.stack([abs(c).max() for c in fields]).max()
    squares = [(c / jnp.where(peak == 0, 1, peak)) ** 2 for c in fields]
    norms = jnp.sqrt(jnp.stack([square.sum() for square in squares]))
    norms = jnp.maximum(norms, _NEGLIGIBLE * jnp.maximum(norms.max(), 1))
    axes = range(len(degree))
    errors = [
        [
            _missing(square.sum([j for j in axes if j != i])[: degree[i] + 1])
            for i in axes
        ]
        for square in squares
    ]
    return jnp.max(jnp.array(errors) / norms[:, None], axis=0)


@jax.jit
def _batched(fields: Sequence[Field], scales: Sequence[Any]) -> Float[Array, "... d"]:
    degree = fields[0].degree

    def estimate(coefficients, scales):
        return _estimate(
            [s * c for s, c in zip(scales, coefficients, strict=True)], degree
        )

    batch = fields[0].coefficients.shape[: -len(degree)]
    for _ in batch:
        estimate = jax.vmap(estimate)
    scales = [jnp.broadcast_to(scale, batch) for scale in scales]
    return estimate(*jax.lax.stop_gradient(([f.coefficients for f in fields], scales)))


def truncation_errors(
    fields: Sequence[Field], scales: Sequence[Any]
) -> Float[Array, "... d"]:
    """For each axis, the worst relative error; `scales` make the fields comparable."""
    return _batched(unpin(fields), scales)
