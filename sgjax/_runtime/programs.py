"""Compiling a solve: quickly if it is small, as compiling is then all its time."""

import functools
import math
from collections.abc import Callable
from typing import TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import PyTree

from .transforms import is_eager, on_each_device

Function = TypeVar("Function", bound=Callable)

# These halve the time to compile, and add a few per cent to the time to run.
_QUICK = {"xla_cpu_use_fusion_emitters": False, "xla_backend_optimization_level": 1}
# Up to this many nodes, that is lost in the time that Python takes over a call.
_SMALL = 10_000


@functools.cache
def _has_quick_options() -> bool:
    """An XLA that lacks an option refuses it."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None, compiler_options=_QUICK).lower().compile()
    except jax.errors.JaxRuntimeError:
        return False
    return True


def program(
    grid_shape: Callable[..., tuple[int, ...]],
) -> Callable[[Function], Function]:
    """Jits a solve, given a function from its first argument to its grid's shape."""

    def decorate(function: Function) -> Function:
        plain = eqx.filter_jit(on_each_device(function))

        def flat(leaves: list[object], structure: PyTree) -> PyTree:
            return plain(*structure.unflatten(leaves))

        flat.__name__ = flat.__qualname__ = function.__name__  # For JAX's logs.
        quick = eqx.filter_jit(flat, compiler_options=_QUICK)  # pyright: ignore[reportCallIssue]

        @functools.wraps(function)
        def run(*arguments: PyTree) -> PyTree:
            if math.prod(grid_shape(arguments[0])) <= _SMALL:
                leaves, structure = jax.tree.flatten(arguments)
                # Only the outermost `jit` may have options.
                if is_eager(leaves) and _has_quick_options():
                    return quick(leaves, structure)
            return plain(*arguments)

        return cast(Function, run)

    return decorate
