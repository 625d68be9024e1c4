"""The multipliers of a Newton step: a small dense quadratic programme."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._basis.contraction import matmul
from .._krylov import vectors as v
from .._operators.constraints.base import AbstractConstraints
from .._runtime.checks import epsilon
from .._runtime.types import Real
from .bordered import on_active

# Multipliers grow by at most this factor a step, so the fields can keep up with them.
MOST_GROWTH = 100


class MultiplierStep(NamedTuple):
    """A change of the multipliers, which is shortened if they would grow too fast."""

    change: Float[Real, " m"]
    shortfall: Float[Real, ""]  # The dual's slope where a shortened step ends.
    is_shortened: Bool[Real, ""]


def multiplier_step(
    constraints: AbstractConstraints,
    multipliers: Float[Real, " m"],
    predicted: Float[Real, " m"],
    schur: Float[Real, "m m"],
    unit: Float[Real, ""],
) -> MultiplierStep:
    """A change that makes `predicted − schur @ change` feasible and complementary."""
    allowed = MOST_GROWTH * jnp.maximum(abs(multipliers).max(), unit)
    # Dependent constraints and saturated controls make `schur` singular. Its floor is
    # low enough for a violation to earn the longest step, but not rounding error.
    violation = abs(constraints.residual(predicted, multipliers)).max()
    violation = jnp.maximum(violation, epsilon() ** 0.5 * abs(predicted).max())
    floor = jnp.clip(violation / allowed / 2, epsilon() ** 2, epsilon() ** 0.6)
    eigenvalues, eigenvectors = jnp.linalg.eigh(schur)
    eigenvalues = jnp.maximum(abs(eigenvalues), floor)
    schur = matmul(eigenvectors * eigenvalues[None], eigenvectors.T)

    whole = _complementary(constraints, multipliers, predicted, schur) - multipliers
    fraction = jnp.minimum(allowed / v.peak(whole), 1)
    shortfall = fraction * (1 - fraction) * matmul(whole, matmul(schur, whole))
    return MultiplierStep(fraction * whole, shortfall, abs(whole).max() > allowed)


def _complementary(
    constraints: AbstractConstraints, multipliers: Real, predicted: Real, schur: Real
) -> Float[Real, " m"]:
    """Murty's rule: switch the first constraint that is on the wrong side, and repeat.

    For a positive definite matrix it ends after finitely many steps.
    """
    count = len(multipliers)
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
