"""How far to solve from a given start."""

import jax
import jax.numpy as jnp

from .._krylov.base import Tolerance
from .._operators.equations import AbstractEquations
from .._runtime.types import Vector


def without_offset(
    tolerance: Tolerance, equations: AbstractEquations, start: Vector
) -> Tolerance:
    """Measures a start's residual against how much its state varies, not its level.

    A level of 300 K dominates the right-hand side, beside which the residual of the
    last time step's state looks like none.
    """
    operator = equations.state.linear
    first = operator.unknowns.when.values(jax.tree.leaves(start)[0])
    values = operator.unknowns.when.each(operator.quadrature.evaluate, first)
    low, high = values.min(), values.max()
    variation = high - low
    level = abs(high / 2 + low / 2)
    has_offset = variation < level
    share = jnp.where(has_offset, variation, 1) / jnp.where(has_offset, level, 1)
    return tolerance._replace(share=share)
