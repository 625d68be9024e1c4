"""Handing an operator to `jax.scipy.sparse.linalg`."""

from collections.abc import Callable

import jax

from .._runtime.types import Vector


def opaque(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
    """A linear function that JAX's solvers may call, but not look inside.

    They transpose their operator at trace time, for derivatives that we never take
    from them, and fail on the loops and branches that a preconditioner may hold.
    """
    traced_once = jax.jit(function)
    return lambda x: jax.lax.custom_linear_solve(
        lambda y: y, x, lambda _, y: traced_once(y), symmetric=True
    )
