"""The multipliers of a Newton step under bounds on the state.

They solve the linearised problem with a penalty `damping`/2 on their change, which is
a step of the augmented Lagrangian method. Without it the active set would move by one
node a step, and could cycle. The damping falls as the steps succeed.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._basis.contraction import inner
from .._krylov import vectors as v
from .._krylov.vectors import Scalar
from .._runtime.types import Real
from .complement import Complement, Move, least_damping
from .linear import Solve

# A unit multiplier moves a smooth value by about one.
FIRST_DAMPING = 1e-2
_MOST_UPDATES = 15
# The error that is left in the change of the multipliers, beside that change.
_INEXACTNESS = 0.1
_BISECTIONS = 30


class Updates(NamedTuple):
    """Where the search among sets of contacts stands, and what it has spent."""

    move: Move
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    iterations: Int[Array, ""]
    is_done: Bool[Array, ""]


def next_damping(
    damping: Scalar, length: Scalar, updates: Array | int, share: Scalar
) -> Scalar:
    """Lower after a long step, and the more so if one active set served.

    Args:
        share: That of the domain which is in contact. On it, S is about that small.
    """
    factor = jnp.where(length < 0.5, 1, jnp.where(updates > 1, 0.1, 0.01))
    return jnp.maximum(factor * damping, share * least_damping()).astype(damping.dtype)


def proximal_step(
    complement: Complement,
    solve: Solve,
    predicted: Real,
    damping: Scalar,
    floor: Scalar,
) -> Updates:
    """Semismooth Newton on the convex subproblem, with an exact line search.

    Args:
        predicted: The values if the multipliers stayed as they are.
        floor: A violation that is too small to matter.
    """
    bounds = complement.bounds
    multipliers = complement.z.multipliers

    def excess(fall: Real) -> Real:
        """`damping` times the multipliers that the penalty calls for."""
        values = predicted - fall
        beyond = lambda limit: values - limit + damping * multipliers
        return jnp.maximum(beyond(bounds.upper), 0) + jnp.minimum(
            beyond(bounds.lower), 0
        )

    def defect(change: Real, fall: Real) -> Real:
        return damping * (multipliers + change) - excess(fall)

    def allowed(change: Real) -> Scalar:
        return jnp.maximum(_INEXACTNESS * damping * v.safe_norm(change), floor)

    def update(state: Updates) -> Updates:
        change, _, fall = state.move
        is_enough = lambda more, r, _: v.safe_norm(r) <= allowed(change + more) / 3
        wanted = -defect(change, fall)
        released = -(multipliers + change)
        step, effort = complement.move(
            solve, excess(fall) != 0, wanted, released, damping, is_enough
        )
        heading = step.fall / v.peak(step.fall)

        def is_falling(t: Scalar):
            return (
                inner(heading, defect(change + t * step.change, fall + t * step.fall))
                <= 0
            )

        def bisect(_, bracket):
            middle = jnp.sqrt(bracket[0] * bracket[1])
            return v.select(
                is_falling(middle), (middle, bracket[1]), (bracket[0], middle)
            )

        def is_solved(move: Move):
            return v.safe_norm(defect(move.change, move.fall)) <= allowed(move.change)

        one = jnp.ones_like(damping)
        is_whole = is_falling(one) | is_solved(v.add_scaled(state.move, 1, step))
        _, length = jax.lax.fori_loop(
            0, jnp.where(is_whole, 0, _BISECTIONS), bisect, (1e-6 * one, one)
        )
        move = v.add_scaled(state.move, length, step)
        return Updates(
            move, state.count + 1, state.iterations + effort.iterations, is_solved(move)
        )

    blank = Move(*v.zeros_like((multipliers, complement.z.fields, multipliers)))
    zero = jnp.zeros((), jnp.int32)
    keep_going = lambda state: ~state.is_done & (state.count < _MOST_UPDATES)
    return jax.lax.while_loop(
        keep_going, update, Updates(blank, zero, zero, jnp.array(False))
    )
