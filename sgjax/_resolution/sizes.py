"""How much a part of a solution varies, and what it misses, in space and in time."""

from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume, inner, safe_norm
from .._fields.field import Field
from .._fields.readable import AbstractField
from .._fields.trajectory import Trajectory
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .truncation import (
    Regularity,
    Truncation,
    in_domain,
    missing,
    truncation,
    variation,
)

# A field this much smaller than its partner is measured against the partner.
NEGLIGIBLE = 1e-4


def _instants(field: Trajectory) -> Field:
    """The batch of its fields at the nodes."""
    return cast(Field, jax.vmap(field.at_instant)(field.time_axis.nodes))


def level_of(field: Field | Trajectory) -> Real:
    """The root mean square."""
    if isinstance(field, Field):
        return safe_norm(field.coefficients)
    return safe_norm(field.time_axis.scaled(_instants(field).coefficients))


def _variation_in_time(field: Trajectory) -> Real:
    def mean_of(instant: Field) -> Real:
        one = in_domain(instant, (0 * instant.on_box() + 1).coefficients)
        return inner(one, instant.coefficients) / inner(one, one)

    time, instants = field.time_axis, _instants(field)
    means, variations = jax.vmap(mean_of)(instants), jax.vmap(variation)(instants)
    return safe_norm(time.scaled(jnp.stack([variations, means - time.mean(means)], 1)))


def size_of(field: AbstractField | Trajectory) -> Real:
    """The root mean square of its variation; if that is rounding, of its level."""
    is_timed = isinstance(field, Trajectory)
    if isinstance(field.template if is_timed else field, Field):
        field = cast(Field | Trajectory, field)
        spread = (
            _variation_in_time(field)
            if isinstance(field, Trajectory)
            else variation(field)
        )
        level = level_of(field)
        return jnp.where(spread > 16 * epsilon() * level, spread, level)
    if is_timed:
        volume = field.time_axis.duration * field.at_instant(np.zeros(())).measure()
    else:
        volume = field.measure()
    mean, level = field.integral() / volume, field.norm() / jnp.sqrt(volume)
    share = 1 - (mean / jnp.where(level == 0, 1, level)) ** 2
    return level * jnp.sqrt(jnp.maximum(share, NEGLIGIBLE))


def truncations_of(
    field: Field | Trajectory,
    size: Real,
    regularity: Regularity,
    alpha: Sequence[Volume] | None,
) -> list[Truncation]:
    """What it misses on each axis, over `size`. The time comes last."""
    if isinstance(field, Field):
        return truncation(field, size, regularity, alpha)
    time, instants = field.time_axis, _instants(field)
    in_space = []
    for errors, decay in jax.vmap(lambda x: truncation(x, size, regularity, alpha))(
        instants
    ):
        squares = time.weights[:, None] * errors**2
        worst = jnp.take_along_axis(decay, squares.argmax(axis=0)[None], 0)[0]
        in_space.append(Truncation(jnp.sqrt(squares.sum(axis=0)), worst))
    unit = jax.vmap(lambda x: in_domain(x, x.coefficients))(instants)
    series = time.series(unit / jnp.where(size == 0, 1, size))
    energies = jnp.square(series).reshape(*series.shape[:2], -1).sum(axis=2)
    degrees = np.full(time.elements, time.degree)
    # Jumps in space, and a control's kinks, say little of the series in time.
    return [*in_space, missing(energies, degrees, "smooth")]
