"""Finding a pole of a law between two states, as that of y/(K + y) at −K.

Beyond a pole the equations often have a root that means nothing, and nothing in the
residual at either end of a step shows that the step has crossed one.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp

from .._runtime.checks import epsilon
from .._runtime.types import Real

# As a bracket is halved, a pole's bend doubles, a jump's stays, and any other fades.
_GROWTH = 1e2
_FADING = 1e-2
_MOST_HALVINGS = 60


class _End(NamedTuple):
    at: Real
    value: Real
    slope: Real


def _bend(a: _End, b: _End) -> Real:
    """How far the change lies outside what the two slopes allow a convex function."""
    change = b.value - a.value
    first, second = ((b.at - a.at) * end.slope for end in (a, b))
    bend = abs(
        change - change.clip(jnp.minimum(first, second), jnp.maximum(first, second))
    )
    rounding = 16 * epsilon() * (abs(a.value) + abs(b.value))
    return jnp.where(bend > rounding, bend, 0)


def first_pole(function: Callable[[Real], Real]) -> Real:
    """A point just short of a pole in (0, 1), at which the function changes sign.

    It is infinite if no such pole is found.
    """

    def end(at: Real) -> _End:
        return _End(at, *jax.jvp(function, (at,), (jnp.ones_like(at),)))

    both = jax.vmap(end)(jnp.arange(2.0))
    start = _End(*(x[0] for x in both)), _End(*(x[1] for x in both))
    first = _bend(*start)

    def keep_going(state: tuple[_End, _End, int]) -> Real:
        low, high, count = state
        bend = _bend(low, high)
        is_located = (bend >= _GROWTH * first) & (low.at > 0.9 * high.at)
        return (bend > _FADING * first) & ~is_located & (count < _MOST_HALVINGS)

    def halve(state: tuple[_End, _End, int]) -> tuple[_End, _End, int]:
        low, high, count = state
        middle = end(low.at / 2 + high.at / 2)
        is_early = _bend(low, middle) > _bend(middle, high)
        pick = lambda early, late: jnp.where(is_early, early, late)
        return *jax.tree.map(pick, (low, middle), (middle, high)), count + 1

    low, high, _ = jax.lax.while_loop(keep_going, halve, (*start, 0))
    is_pole = (first > 0) & (_bend(low, high) >= _GROWTH * first)
    return jnp.where(is_pole, low.at, jnp.inf)
