"""The level of a state that no Dirichlet face holds.

The unknowns are the state less a constant. An offset, such as that of kelvin, then
neither flatters the residual nor uses up the digits.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._problem.term import STORED, has_written
from .._runtime.types import Real
from .cdr_operator import CDROperator
from .forms import of_values
from .integrand import Integrand

# The levels at which laws are tried: zero, closely up to a million, and on to 1e24.
_RUNGS = np.concatenate([[0], 2 ** (np.arange(-6, 41) / 2), 4.0 ** np.arange(11, 41)])
_BISECTIONS = 16
_MOST_FORECASTS = 16
_OVERSHOOT = 1.05


class _Walk(NamedTuple):
    """A search for a change of sign. What it has not found yet is NaN."""

    rung: Real  # The index of the next one.
    first: Real  # The first level at which the laws are finite.
    near: Real  # The furthest at which the imbalance has the sign that it has there.
    imbalance: Real  # That at `near`.
    ahead: Real  # A level before the next rung, at which the sign may have changed.
    far: Real  # The nearest level without that sign.
    forecasts: Real
    bisections: Real


def _first_balance(imbalance: Callable[[Real], Real]) -> Real:
    """The level at which the imbalance first changes its sign, walking out from zero.

    It walks the way in which the state would drift. Rungs at which a law is not finite
    are passed over. If the sign never changes, this is the first finite rung.

    A stable level and an unstable one may lie between two rungs, as those of a cooled
    reactor do. So it also tries just beyond where the last two trials forecast a zero.
    """
    start = imbalance(jnp.zeros(()))
    rungs = jnp.where(start > 0, -1, 1) * _RUNGS.astype(start.dtype)

    def keep_going(walk: _Walk) -> Real:
        is_open = jnp.isnan(walk.far)
        is_short = (walk.bisections < _BISECTIONS) & (walk.near != walk.far)
        return jnp.where(is_open, walk.rung < len(rungs), is_short)

    def step(walk: _Walk) -> _Walk:
        is_open = jnp.isnan(walk.far)
        is_rung = is_open & jnp.isnan(walk.ahead)
        level = jnp.where(is_open, walk.ahead, (walk.near + walk.far) / 2)
        level = jnp.where(is_rung, rungs[walk.rung], level)
        found = imbalance(level)
        is_finite = jnp.isfinite(found)
        is_first = is_finite & jnp.isnan(walk.first)
        sign = jnp.sign(jnp.where(is_first, found, walk.imbalance))
        is_same = is_finite & (sign * found > 0)
        rung = walk.rung + is_rung
        ahead = level + _OVERSHOOT * found * (level - walk.near) / (
            walk.imbalance - found
        )
        is_sooner = (ahead - level) * (rungs[rung] - ahead) > 0
        is_tried = is_open & is_same & is_sooner & (walk.forecasts < _MOST_FORECASTS)
        return _Walk(
            rung=rung,
            first=jnp.where(is_first, level, walk.first),
            near=jnp.where(is_same | is_first, level, walk.near),
            imbalance=jnp.where(is_same | is_first, found, walk.imbalance),
            ahead=jnp.where(is_tried, ahead, jnp.nan),
            far=jnp.where(~is_same & (is_finite | ~is_open), level, walk.far),
            forecasts=walk.forecasts + is_tried,
            bisections=walk.bisections + ~is_open,
        )

    none = jnp.full_like(start, jnp.nan)
    zero = jnp.zeros((), jnp.int32)
    nothing = _Walk(zero, none, none, none, none, none, zero, zero)
    end = jax.lax.while_loop(keep_going, step, nothing)
    return jnp.nan_to_num(jnp.where(jnp.isnan(end.far), end.first, end.near))


def balanced_level(
    integrands: Sequence[Integrand],
    operator: CDROperator,
    field: int,
    aim: tuple[Real, Real] | None,
) -> Real:
    """The constant that leaves the least of a field's load, and of its target.

    Args:
        aim: If the field is tracked, a typical value of the target, and √ρ.
    """
    integrands, operator, aim = jax.lax.stop_gradient((integrands, operator, aim))
    own = [x for x in integrands if x.density.term.field == field]
    laws = [x for x in own if not x.density.term.is_linear]
    laws = [x for x in laws if x.density.term.tested_by != STORED]
    sources = [x for x in own if x.density.term.is_linear and not x.inputs]
    load = -sum(source.integral({}) for source in sources)
    rates = of_values(operator.of_field(field).mean().forms())
    signed = sum(quadrature.integrate(w) for quadrature, w, *_ in rates)
    size = sum((quadrature.integrate(abs(w)) for quadrature, w, *_ in rates), 0.0)
    divisor = jnp.where(size == 0, 1, size)
    level = load / divisor * (signed / divisor)

    def imbalance(level: Real) -> Real:
        total = signed * level - load
        for law in (law.raised([None] * field + [level]) for law in laws):
            if has_written(law.density.term, "rate"):
                total += law.integral({})
            else:  # A flux moves nothing out, but has to be finite.
                total += 0 * sum(x.sum() for x in law.results({}).values())
        return total

    if any(has_written(law.density.term, "rate") for law in laws):
        level = _first_balance(imbalance)
    if aim is None:
        return level
    target, root_rho = aim
    target_share = 1 / (1 + (root_rho * size) ** 2)
    aimed = target_share * target + (1 - target_share) * level
    return jnp.where(jnp.isfinite(imbalance(aimed)), aimed, level) if laws else aimed
