"""Errors that reach the user both eagerly and under `jit`."""

import functools
import operator
from collections.abc import Callable
from typing import Any, TypeGuard, TypeVar, cast

import equinox as eqx
import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from .types import Flag, Number, Real

T = TypeVar("T")


def working_dtype() -> np.dtype:
    """float64 if JAX has it enabled, otherwise float32."""
    return jax.dtypes.canonicalize_dtype(np.float64)


def epsilon() -> float:
    """The spacing of floats at 1, in the working precision."""
    return float(np.finfo(working_dtype()).eps)


def as_real(value: Any, name: str) -> Real:
    """`value` as an array of floats."""
    if type(value) is np.ndarray and value.dtype.kind == "f":  # The commonest by far.
        return value.astype(np.float64)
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
        is_span = array.dtype.kind == "m" or hasattr(value, "total_seconds")
        hint = " Give it in seconds, as `total_seconds()` does." * is_span
        raise TypeError(f"`{name}` must hold real numbers, but is {value!r}.{hint}")
    if holds_jax:
        return jnp.asarray(array, working_dtype())
    return array.astype(np.float64)


def as_scalar(value: object, name: str) -> Real:
    """The argument `name` as one float."""
    array = as_real(value, name)
    if array.shape != ():
        raise ValueError(
            f"`{name}` must be a single number, but has shape {array.shape}; "
            "use `jax.vmap` to sweep over several."
        )
    return array


def as_count(value: object, name: str, minimum: int) -> int:
    """The argument `name` as a Python int of at least `minimum`."""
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


def numpy_if_known(value: Number | Flag) -> Real:
    """`value` in NumPy if it is known, so that tests on it are never traced."""
    return np.asarray(value) if is_known(value) else cast(Array, value)


def is_random_key(value: object) -> bool:
    """Whether it comes from `jax.random.key`, which NumPy cannot hold."""
    return isinstance(value, jax.Array) and jnp.issubdtype(
        value.dtype, jax.dtypes.prng_key
    )


def concrete_values(tree: PyTree[Real]) -> PyTree[np.ndarray] | None:
    """The tree in NumPy, or `None` if it cannot be read; an eager `grad` can be."""
    read = lambda x: x.to_concrete_value() if isinstance(x, jax.core.Tracer) else x
    leaves, structure = jax.tree.flatten(tree)
    values = list(map(read, leaves))
    if any(value is None for value in values):
        return None
    return structure.unflatten(x if is_random_key(x) else np.asarray(x) for x in values)


def is_zero(value: object) -> TypeGuard[Real]:
    """Whether `value` is an array known to be zero throughout."""
    return eqx.is_array(value) and is_known(value) and not np.asarray(value).any()


def not_positive(value: Number) -> Flag:
    """Whether any entry is not a positive, finite number."""
    value = numpy_if_known(value)
    return ~((value > 0) & (value < np.inf)).all()


def _not_finite(*values: Real) -> Flag:
    return functools.reduce(operator.or_, [~(abs(x) < np.inf).all() for x in values])


def not_finite(*values: Number) -> Flag:
    """Whether any entry of any of them is NaN or infinite."""
    check = _not_finite if is_known(values) else _jitted_not_finite
    return check(*map(numpy_if_known, values))


# Under an eager `vmap`, each operation would otherwise be compiled by itself.
_jitted_not_finite = jax.jit(_not_finite)


def one_or_nan(ok: Flag) -> Float[Array, ""]:
    """1 if `ok`, else NaN. A `where` would always make a NaN for `jax.debug_nans`."""
    return jnp.sqrt(jnp.where(ok, 1, -1).astype(working_dtype()))


def gated(one: Float[Array, ""], tree: T) -> T:
    """`tree`, with every array computed from `one`, which is 1 unless a check failed.

    So the compiler cannot drop that check, and if `one` is NaN, so are the floats.
    """

    def scaled(x: Real) -> Real:
        if jnp.issubdtype(dtype := jnp.result_type(x), jnp.inexact):
            return x * one.astype(dtype)
        return x + (one > 1).astype(dtype)

    return jax.tree.map(scaled, tree)


class Faults:
    """Collects checks: a known fault raises at once, a traced one at run time.

    Args:
        is_pure: Whether a traced fault gives NaN instead, which needs no callback.
    """

    def __init__(self, error: type[Exception] = ValueError, *, is_pure: bool = False):
        self._error = error
        self.is_pure = is_pure
        self._pending: list[tuple[Flag, str]] = []

    @property
    def pending(self) -> list[tuple[Flag, str]]:
        """The traced checks, with their messages."""
        return self._pending

    def add(self, fault: Flag, message: str) -> None:
        """Raises now if `fault` is known to be true; keeps it if it is traced."""
        try:
            found = bool(fault)
        except jax.errors.ConcretizationTypeError:
            self._pending.append((fault, message))
            return
        if found:
            raise self._error(message)

    def first(self, code_of: Callable[[str], int], otherwise: Real) -> Real:
        """The code for the message of the first traced fault that is found."""
        for fault, message in reversed(self._pending):
            otherwise = jnp.where(fault, code_of(message), otherwise)
        return otherwise

    def attach(self, tree: T) -> T:
        """`tree`, none of whose arrays can be computed without the traced checks.

        The error is raised only if the result is used. It rides on a scalar because
        JAX would gather a sharded array to hand it to the callback.
        """
        if not self._pending:
            return tree
        messages = [message for _, message in self._pending]
        index = self.first(messages.index, otherwise=jnp.int32(-1))
        if self.is_pure:
            return gated(one_or_nan(index < 0), tree)
        return raising(tree, index, messages)


def raising(tree: T, index: Real, messages: list[str]) -> T:
    """`tree`, behind a run-time error with that message, unless `index` is negative."""
    one = jnp.ones((), working_dtype())
    checked = eqx.branched_error_if(one, index >= 0, index, messages)
    # Where Equinox is told to give NaN, it would give it to a whole batch.
    return gated(jnp.where(index >= 0, checked, one), tree)
