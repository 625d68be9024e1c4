"""The error that a solve has left, of which a small residual says little.

A good conductor inside a poor one, or a well behind a barrier, has a mode that hardly
shows in the residual. A preconditioner that holds this mode turns the residual back
into an error. If it is exact, adding that correction is iterative refinement.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._runtime.types import Flag, Number, Vector
from . import vectors as v
from .iterate import Approximation
from .vectors import Scalar

# An error of up to this many tolerances is left as it is.
_LEEWAY = 30


class _State(NamedTuple):
    x: Vector
    correction: Vector
    error: Scalar
    is_open: Flag


def corrected(
    mv: Callable[[Vector], Vector],
    approximation: Approximation,
    rhs: Vector,
    x: Vector,
    tolerance: Number,
) -> tuple[Vector, Scalar]:
    """A solution, refined for as long as that halves its error; and that error."""
    dtype = v.dtype_of(x)

    def measured(x: Vector) -> tuple[Vector, Scalar]:
        residual = v.add_scaled(rhs, -1, mv(x))
        unit = v.peak(residual)
        scaled = v.cast(v.divide(residual, unit), approximation.system.weight.dtype)
        correction = v.scale(unit, v.cast(approximation.inverse(scaled), dtype))
        return correction, v.safe_norm(correction) / v.magnitude(x)

    if not approximation.is_exact:
        return x, measured(x)[1]

    def refine(state: _State) -> _State:
        x = v.add_scaled(state.x, 1, state.correction)
        correction, error = measured(x)
        is_open = (error < state.error / 2) & (error > _LEEWAY * tolerance)
        x, error = v.select(error < state.error, (x, error), (state.x, state.error))
        return _State(x, correction, error, is_open)

    start = _State(x, v.zeros_like(x), jnp.array(jnp.inf, dtype), jnp.array(True))
    end = jax.lax.while_loop(lambda state: state.is_open, refine, start)
    return end.x, end.error
