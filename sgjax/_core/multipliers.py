"""The multipliers of a Newton step: a small dense quadratic programme."""

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.contraction import matmul
from .._checks import epsilon
from .._operators.constraints import Constraints
from .bordered import on_active


def next_multipliers(
    constraints: Constraints,
    multipliers: Float[Array, " m"],
    predicted: Float[Array, " m"],
    schur: Float[Array, "m m"],
) -> Float[Array, " m"]:
    """Multipliers for which `predicted − schur @ change` is feasible and complementary.

    Murty's rule, which switches the first constraint that is on the wrong side,
    ends after finitely many steps for a positive definite matrix.
    """
    count = len(multipliers)
    # The floor covers dependent constraints, and controls that are all saturated.
    eigenvalues, eigenvectors = jnp.linalg.eigh(schur)
    eigenvalues = jnp.maximum(abs(eigenvalues), epsilon() ** 0.6)
    schur = matmul(eigenvectors * eigenvalues[None], eigenvectors.T)
    unforced = predicted + matmul(schur, multipliers)
    lower, upper = constraints.lower, constraints.upper

    def try_sides(state):
        sides, _, _, tries = state
        limit = jnp.where(sides > 0, upper, lower)
        active = sides != 0
        excess = jnp.where(active, unforced - limit, 0)
        trial = jnp.linalg.solve(on_active(schur, active), excess)
        values = unforced - matmul(schur, trial)
        violated = (values > upper).astype(int) - (values < lower).astype(int)
        wanted = jnp.where(active, jnp.where(sides * trial < 0, 0, sides), violated)
        first = jnp.argmax(wanted != sides)
        done = (wanted == sides).all()
        return sides.at[first].set(wanted[first]), trial, done, tries + 1

    def keep_going(state):
        return ~state[2] & (state[3] < 10 + 10 * count**2)

    start = jnp.sign(multipliers).astype(int), multipliers, jnp.array(False), 0
    return jax.lax.while_loop(keep_going, try_sides, start)[1]
