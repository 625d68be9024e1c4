"""JAX's BiCGStab, one cycle at a time."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
import jax.scipy.sparse.linalg
from jaxtyping import Float

from .._runtime.checks import as_count
from .._runtime.types import Real, RealLike
from . import vectors as v
from .base import AbstractSolver, as_rtol
from .opaque import opaque

_FIRST_CYCLE = 8


class BiCGStab(AbstractSolver):
    """`jax.scipy.sparse.linalg.bicgstab`, wrapped as `GMRES` is. It stores no basis.

    An iteration makes two products with the operator. JAX reports no count, so the
    method runs in cycles of 8, 8, 16, 32, … iterations, and `stats.iterations` counts
    whole cycles: an upper bound.

    Args:
        rtol: As for `GMRES`.
        max_steps: The most iterations.
    """

    rtol: Float[Real, ""] | None
    max_steps: int = eqx.field(static=True)
    patience: ClassVar[int] = 5  # Its residual rises as well as falls.

    def __init__(self, rtol: RealLike | None = None, max_steps: int = 2000):
        self.rtol = as_rtol(rtol)
        self.max_steps = as_count(max_steps, "max_steps", 1)

    def cycle(self, system, residual, target, steps):
        length = jnp.minimum(jnp.maximum(steps, _FIRST_CYCLE), self.max_steps - steps)
        solution, _ = jax.scipy.sparse.linalg.bicgstab(
            opaque(lambda x: system.mv(system.precondition(x))),
            residual,
            tol=target,  # pyright: ignore[reportArgumentType]
            maxiter=length,
        )
        # After a breakdown, a small plain step gives the next cycle a fresh start.
        survived = jnp.isfinite(v.norm(solution))
        solution = v.select(survived, solution, v.scale(0.1, residual))
        return system.precondition(solution), length
