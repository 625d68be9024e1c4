"""The choice between the paper's preconditioner and the robust one, at run time."""

from typing import ClassVar

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .._operators.systems import AbstractSystem
from .._runtime.types import Flag, Real
from .base import AbstractPreconditioner
from .hardness import is_hard_reaction, least_diffusion
from .robust.two_level import RobustPreconditioner


def any_in_batch(flags: list[Flag]) -> Bool[Real, ""]:
    """Whether any flag is set in a whole batch, so that `vmap` runs one branch."""
    return eqxi.unvmap_any(jnp.array(flags))


def _has_hard_slope(system: AbstractSystem) -> Flag:
    """The slope of a nonlinearity is known only at each Newton step."""
    operator = system.operator
    rates = [form.weight for form in operator.reaction_forms()]
    low, high = (sum(extreme(x) for x in rates) for extreme in (jnp.min, jnp.max))
    diffusion = least_diffusion(operator.midrange_alpha, operator.space.lengths)
    control = system.reaction_of([1.0, 1.0])
    return is_hard_reaction(jnp.asarray(low), jnp.asarray(high), diffusion, control)


class Either(AbstractPreconditioner):
    """The choice when it depends on traced values: both are compiled, and one runs."""

    is_hard: Flag
    is_semilinear: bool = eqx.field(static=True)
    easy: AbstractPreconditioner
    is_to_scale: ClassVar[bool] = True

    def prepare(self, system):
        is_hard = self.is_hard
        if self.is_semilinear:
            is_hard = any_in_batch([is_hard, _has_hard_slope(system)])
        # Jitted, so that finding its shapes does not trace it a second time.
        set_up = jax.jit(lambda: RobustPreconditioner().set_up(system), inline=True)
        blank = lambda: jax.tree.map(jnp.zeros_like, set_up.eval_shape())
        levels = jax.lax.cond(is_hard, set_up, blank)
        robust = lambda residual: levels.apply(system, residual)
        paper = self.easy.prepare(system)
        return lambda residual: jax.lax.cond(is_hard, robust, paper, residual)
