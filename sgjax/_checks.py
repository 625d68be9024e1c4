"""Errors that reach the user both eagerly and under `jit`."""

from collections.abc import Sequence
from typing import Any, TypeGuard, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ._types import Flag, Number, Real

T = TypeVar("T")


def working_dtype() -> np.dtype:
    """float64 if JAX has it enabled, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    return float(np.finfo(working_dtype()).eps)


def as_real(value: Any, name: str) -> Real:
    """`value` as an array of floats."""
    if np.ma.isMaskedArray(value):
        value = np.ma.filled(value.astype(np.result_type(value, float)), np.nan)
    holds_jax = any(isinstance(x, jax.Array) for x in jax.tree.leaves(value))
    try:
        array = jnp.asarray(value) if holds_jax else np.asarray(value)
    except (TypeError, ValueError) as error:
        raise ValueError(
            f"`{name}` is not a rectangular array of numbers; check its entries."
        ) from error
    if array.dtype.kind == "c":
        raise ValueError(
            f"`{name}` is complex, but sgjax solves real problems; pass real values."
        )
    if array.dtype.kind in "OSUMm":
        raise TypeError(f"`{name}` must hold real numbers, but is {value!r}.")
    if holds_jax:
        return jnp.asarray(array, working_dtype())
    return array.astype(np.float64)


def as_scalar(value: object, name: str) -> Real:
    array = as_real(value, name)
    if array.shape != ():
        raise ValueError(
            f"`{name}` must be a single number, but has shape {array.shape}; "
            "use `jax.vmap` to sweep over several."
        )
    return array


def as_count(value: object, name: str, minimum: int) -> int:
    if isinstance(value, bool) or not isinstance(value, int | np.integer):
        raise TypeError(
            f"`{name}` must be a Python int, but is {value!r}; "
            "under `jit`, keep it a static argument."
        )
    if value < minimum:
        raise ValueError(f"`{name}` is {value}; raise it to at least {minimum}.")
    return int(value)


def is_known(*values: object) -> bool:
    """Whether the values can be read now, that is, none is traced."""
    return not any(isinstance(x, jax.core.Tracer) for x in jax.tree.leaves(values))


def settle(value: Number | Flag) -> Real:
    """`value` in NumPy if it is known, so that tests on it are never traced."""
    return np.asarray(value) if is_known(value) else cast(Array, value)


def is_zero(value: object) -> TypeGuard[Real]:
    """Whether `value` is an array known to be zero throughout."""
    return eqx.is_array(value) and is_known(value) and not np.asarray(value).any()


def not_positive(value: Number) -> Flag:
    """Whether any entry is not a positive, finite number."""
    value = settle(value)
    return ~((value > 0) & (value < np.inf)).all()


def not_finite(value: Number) -> Flag:
    return ~(abs(settle(value)) < np.inf).all()


def guard(faults: Sequence[Flag], messages: Sequence[str]) -> Float[Array, ""]:
    """One, or at run time an error with the message of the first true fault.

    The error is raised only if the result is used. It rides on a scalar because
    JAX would gather a sharded array to hand it to the callback.
    """
    flags = jnp.stack(list(faults))
    one = jnp.ones((), working_dtype())
    return eqx.branched_error_if(one, flags.any(), jnp.argmax(flags), list(messages))


class Faults:
    """Collects checks: a known fault raises at once, a traced one at run time."""

    def __init__(self, error: type[Exception] = ValueError):
        self._error = error
        self._pending: list[tuple[Flag, str]] = []

    def add(self, fault: Flag, message: str) -> None:
        try:
            found = bool(fault)
        except jax.errors.ConcretizationTypeError:
            self._pending.append((fault, message))
            return
        if found:
            raise self._error(message)

    def attach(self, tree: T) -> T:
        """`tree`, none of whose arrays can be computed without the traced checks."""
        if not self._pending:
            return tree
        one = guard(*zip(*self._pending, strict=True))
        return jax.tree.map(lambda x: x * one.astype(jnp.result_type(x)), tree)
