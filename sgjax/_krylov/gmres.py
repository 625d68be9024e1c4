"""JAX's GMRES, one cycle at a time."""

import weakref
from collections.abc import Callable

import equinox as eqx
import jax
import jax.scipy.sparse.linalg
from jaxtyping import Array, Float

from .._runtime.checks import as_count
from .._runtime.types import Real, RealLike
from .base import AbstractSolver, as_rtol

# When JAX stops early it adds the next Arnoldi vector, times the residual's norm, to
# the solution. A small operator makes the solution large beside that.
_GAIN = 2.0**-10
# The unknowns from which mixed precision repays compiling its fallback.
_MIXED_FROM = 400_000

Map = Callable[[Array], Array]


def _for_arnoldi_alone(product: Map) -> tuple[Map, Map]:
    """An A and an M for JAX, such that M(A(v)) is `product(v)` and M(b − A(0)) is b.

    One cycle from zero needs no more. Given the product as A, JAX would transpose it,
    and compile it twice more: for the start, and for a residual that it discards.
    """
    # A strong reference would keep the tracer beyond its trace.
    latest: Callable[[], Array | None] = lambda: None

    def operator(x: Array) -> Array:
        nonlocal latest
        latest = weakref.ref(x)
        return x

    return operator, lambda x: product(x) if x is latest() else x


class GMRES(AbstractSolver):
    """Restarted GMRES by `jax.scipy.sparse.linalg.gmres`: the default solver.

    JAX's function only ever sees one cycle on a normalised, right-preconditioned
    system. Convergence is judged on the true residual, and derivatives are solves
    of their own. It reports no iteration count, so `stats.iterations` counts whole
    cycles of `restart`, and is an upper bound.

    Args:
        rtol: The relative residual to reach. `None` is 1e-10 in float64. In float32
            it aims for 1e-6, and accepts up to 1e-4 if rounding stops it sooner.
        max_steps: The most iterations.
        restart: The iterations of a cycle. Each costs in proportion to `restart`,
            so short cycles pay where the preconditioner is good.
        mixed_precision: Whether to run the cycles in float32 and refine in float64,
            which reaches the same `rtol` by cheaper iterations. If float32 stalls, the
            solve goes on in float64. `None` uses it from 400,000 unknowns.
    """

    rtol: Float[Real, ""] | None
    max_steps: int = eqx.field(static=True)
    restart: int = eqx.field(static=True)
    mixed_precision: bool | None = eqx.field(static=True)

    def __init__(
        self,
        rtol: RealLike | None = None,
        max_steps: int = 2000,
        *,
        restart: int = 8,
        mixed_precision: bool | None = None,
    ):
        self.rtol = as_rtol(rtol)
        self.max_steps = as_count(max_steps, "max_steps", 1)
        self.restart = as_count(restart, "restart", 1)
        self.mixed_precision = mixed_precision

    def cycle(self, system, residual, target, steps):
        def product(x: Array) -> Array:
            direction = system.precondition(x.reshape(residual.shape))
            return _GAIN * system.mv(direction).ravel()

        operator, preconditioner = _for_arnoldi_alone(product)
        solution, _ = jax.scipy.sparse.linalg.gmres(
            operator,
            residual.ravel(),  # Otherwise XLA transposes the basis at every step.
            tol=target,  # pyright: ignore[reportArgumentType]
            restart=self.least_cycle_steps(),
            maxiter=1,
            M=preconditioner,
            solve_method="incremental",
        )
        correction = system.precondition(_GAIN * solution.reshape(residual.shape))
        return correction, self.least_cycle_steps()

    def least_cycle_steps(self):
        return min(self.restart, self.max_steps)

    def stored_vectors(self, unknowns):
        return self.least_cycle_steps() + 4

    def cycles_in_float32(self, unknowns):
        if self.mixed_precision is None:
            return unknowns >= _MIXED_FROM
        return self.mixed_precision
