"""The estimate of a solution's error."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.checks import epsilon
from .._runtime.programs import small_program
from .._runtime.types import Real
from .sizes import level_of
from .truncation import Truncation

# Errors are a few times the solver's residual.
_RESIDUAL_GAIN = 3


class Assessment(NamedTuple):
    """All that is known of a solution's error, from one compiled program."""

    estimate: Float[Real, ""]
    truncations: list[list[Truncation]]
    sizes: Sequence[Real]


@small_program
def assess(solution: Any) -> Assessment:
    if solution.success.ndim:
        return jax.vmap(assess)(solution)
    solution = jax.lax.stop_gradient(solution)
    found, sizes = solution.truncations(), solution.sizes()
    errors = [
        jnp.sqrt(sum((axis.errors**2).sum() for axis in field)) for field in found
    ]
    level = level_of(solution.state)
    # Rounding acts once on the level, and through differentiation on the rest.
    offset = level / jnp.where(sizes[0] == 0, 1, sizes[0])
    rounding = epsilon() * (4 * offset + max(solution.degree) ** 2 / 8)
    return Assessment(
        jnp.stack([*errors, rounding, _RESIDUAL_GAIN * solution.stats.residual]).max(),
        found,
        sizes,
    )
