"""The level of a state that no Dirichlet face holds.

The unknowns are the state less a constant. An offset, such as that of kelvin, then
neither flatters the residual nor uses up the digits.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume, inner, safe_norm
from .._runtime.checks import epsilon
from .._runtime.programs import small_program
from .._runtime.types import Real
from .._sampling.pde import SampledPDE
from .assembly import anchoring_rate, assemble_operator, mass_term
from .forms import reaction_forms
from .state_equation import StateEquation

# The levels at which laws are tried: zero, closely up to a million, and on to 1e24.
_RUNGS = np.concatenate([[0], 2 ** (np.arange(-6, 41) / 2), 4.0 ** np.arange(11, 41)])
_BISECTIONS = 16


class _Walk(NamedTuple):
    """A search for a change of sign. What it has not found yet is NaN."""

    tries: Real
    sign: Real  # That at `first`.
    first: Real  # The first level at which the laws are finite.
    near: Real  # The furthest with that sign.
    far: Real  # The nearest without it.
    bisections: Real


def _first_balance(imbalance: Callable[[Real], Real]) -> Real:
    """The level at which the imbalance first changes its sign, walking out from zero.

    It walks the way in which the state would drift. Rungs at which a law is not finite
    are passed over. If the sign never changes, this is the first finite rung.
    """
    start = imbalance(jnp.zeros(()))
    rungs = jnp.where(start > 0, -1, 1) * _RUNGS.astype(start.dtype)

    def keep_going(walk: _Walk) -> Real:
        is_open = jnp.isnan(walk.far)
        is_short = (walk.bisections < _BISECTIONS) & (walk.near != walk.far)
        return jnp.where(is_open, walk.tries < len(rungs), is_short)

    def step(walk: _Walk) -> _Walk:
        is_open = jnp.isnan(walk.far)
        level = jnp.where(is_open, rungs[walk.tries], (walk.near + walk.far) / 2)
        found = imbalance(level)
        is_finite = jnp.isfinite(found)
        is_first = is_finite & jnp.isnan(walk.first)
        sign = jnp.where(is_first, jnp.sign(found), walk.sign)
        is_same = is_finite & (sign * found > 0)
        return _Walk(
            tries=walk.tries + is_open,
            sign=sign,
            first=jnp.where(is_first, level, walk.first),
            near=jnp.where(is_same | is_first, level, walk.near),
            far=jnp.where(~is_same & (is_finite | ~is_open), level, walk.far),
            bisections=walk.bisections + ~is_open,
        )

    none = jnp.full_like(start, jnp.nan)
    zero = jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(
        keep_going, step, _Walk(zero, none, none, none, none, zero)
    )
    return jnp.nan_to_num(jnp.where(jnp.isnan(end.far), end.first, end.near))


def balanced_level(state: StateEquation, aim: tuple[Real, Real] | None) -> Real:
    """The constant that leaves the least of the load, and of the target.

    Args:
        aim: For a control problem, a typical value of the target, and √ρ.
    """
    state, aim = jax.lax.stop_gradient((state, aim))
    operator = state.operator
    space = state.space
    terms = [*reaction_forms(operator), *operator.faces]
    rate = 0.0 if operator.constant_gamma is None else operator.constant_gamma
    signed = sum((quadrature.integrate(w) for quadrature, w, *_ in terms), rate)
    size = sum((quadrature.integrate(abs(w)) for quadrature, w, *_ in terms), abs(rate))
    load = inner(space.from_legendre(space.one()), state.load)
    divisor = jnp.where(size == 0, 1, size)
    level = load / divisor * (signed / divisor)

    def imbalance(level: Real) -> Real:
        total = signed * level - load
        for law in state.laws:
            raised = law.raised(level)
            total += (
                0 * raised.results(None).sum()
                if law.law.kind.is_flux
                else raised.integral(None)
            )
        return total

    if any(not law.law.kind.is_flux for law in state.laws):
        level = _first_balance(imbalance)
    if aim is None:
        return level
    target, root_rho = aim
    target_share = 1 / (1 + (root_rho * size) ** 2)
    aimed = target_share * target + (1 - target_share) * level
    return (
        jnp.where(jnp.isfinite(imbalance(aimed)), aimed, level) if state.laws else aimed
    )


def centred(
    state: StateEquation, aim: tuple[Real, Real] | None = None
) -> StateEquation:
    """The equation, lifted by its balanced level unless Dirichlet values fix one."""
    if state.operator.has_dirichlet:
        return state
    return state.raised(balanced_level(state, aim))


@small_program
def with_exact_mean(pde: SampledPDE, state: Volume) -> tuple[Volume, Real, Real]:
    """The state with its mean exact, the data's imbalance, and whether that matters.

    The anchor turns an imbalance into a shift of the mean.
    """
    assert pde.mean is not None
    operator = assemble_operator(pde)
    space = operator.space
    anchor = operator.anchor
    rate = anchoring_rate(pde)
    assert anchor is not None
    shift = inner(anchor, space.from_legendre(state)) - pde.mean
    loads = (mass_term(term.samples, space, pde.box) for term in pde.loads)
    size = sum(quadrature.integrate(abs(values)) for quadrature, values in loads)
    # Quadrature leaves an imbalance in data that balance exactly.
    slack = epsilon() ** (1 / 3) * size
    slack += 10 * epsilon() ** 0.75 * rate * safe_norm(state)
    matters = rate * abs(shift) > slack
    return state - shift * space.one(), rate * shift * pde.volume, matters
