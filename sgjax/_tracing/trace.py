"""Tracing a function of a point, no more often than is needed."""

import functools
import weakref
from collections.abc import Callable, Hashable
from contextvars import ContextVar
from typing import Any, NamedTuple

import jax
import jax.extend.core as core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.checks import as_real, is_known, working_dtype
from .._runtime.types import Real
from .copies import refresh
from .program import Program
from .snapshot import snapshot
from .splitting import Split, split

Shapes = tuple[tuple[int, ...], ...]
# For each number: the array that holds it, and its index if it is packed with others.
Places = tuple[tuple[int, int | None], ...]

_function: ContextVar[Callable[..., Array]] = ContextVar("function")


class Traced(NamedTuple):
    """The arrays of `places` are those of `outer`, and then those of `inner`."""

    program: Program
    places: Places
    outer: list[Real]
    inner: tuple[Real, ...]
    shape: tuple[int, ...]


_TRACED: weakref.WeakKeyDictionary[Any, Traced] = weakref.WeakKeyDictionary()


def _refuse_missing_coordinate(jaxpr: Any, name: str) -> None:
    """JAX clamps an index that is out of range, so `x[2]` in 2D would read `x[1]`."""
    point = jaxpr.invars[-1]
    dim = point.aval.shape[0]
    # An index in range gives a plain slice; others are wrapped by a `select_n`.
    indices = {
        e.outvars[0]: e.invars[1].val
        for e in jaxpr.eqns
        if e.primitive.name == "select_n" and isinstance(e.invars[1], core.Literal)
    }
    for equation in jaxpr.eqns:
        if equation.primitive.name == "dynamic_slice" and equation.invars[0] is point:
            start = equation.invars[1]
            index = start.val if isinstance(start, core.Literal) else indices.get(start)
            if index is not None and not -dim <= index < dim:
                raise ValueError(
                    f"`{name}` reads x[{int(index)}], but the box has {dim} axes; the "
                    f"last coordinate is x[{dim - 1}]."
                )


def _packed(parts: Split, shape: tuple[int, ...]) -> Traced:
    """Inner scalars share one array a dtype: `jit` pays for each argument."""
    program, numbers, outer = parts
    arrays = [numbers[k] for k in outer]
    places: dict[int, tuple[int, int | None]] = {
        k: (place, None) for place, k in enumerate(outer)
    }
    scalars: dict[np.dtype, list[int]] = {}
    for k, number in enumerate(numbers):
        if k in places:
            continue
        if isinstance(number, np.ndarray) and number.ndim == 0:
            scalars.setdefault(number.dtype, []).append(k)
        else:
            places[k] = len(arrays), None
            arrays.append(number)
    for members in scalars.values():
        places |= {k: (len(arrays), index) for index, k in enumerate(members)}
        arrays.append(np.array([numbers[k] for k in members]))
    ordered = tuple(places[k] for k in range(len(numbers)))
    return Traced(
        program, ordered, arrays[: len(outer)], (*arrays[len(outer) :],), shape
    )


@functools.lru_cache(128)
def _jitted(_: Hashable) -> Any:
    """One `jit` for all functions with a snapshot, so JAX's settings are heeded."""
    return jax.jit(lambda *arguments: _function.get()(*arguments))


def trace(function: Callable, name: str, shapes: Shapes) -> Traced:
    def real_valued(*arguments: Array) -> Array:
        return jnp.asarray(as_real(function(*arguments), name), working_dtype())

    arguments = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes]
    if (key := snapshot(function)) is None:
        # JAX keeps the jaxpr for as long as this lambda lives.
        closed = jax.make_jaxpr(lambda *x: real_valued(*x))(*arguments)
    else:
        token = _function.set(real_valued)
        try:
            closed = _jitted(key).trace(*arguments).jaxpr
        finally:
            _function.reset(token)
        if found := _TRACED.get(closed):
            return found
    _refuse_missing_coordinate(closed.jaxpr, name)
    parts, shape = split(closed), closed.out_avals[0].shape  # pyright: ignore
    kept = None if key is None else closed
    del closed  # So that `refresh` can tell which copies others hold.
    refresh(parts.numbers, function)
    traced = _packed(parts, shape)
    if kept is not None and is_known(parts.numbers):
        _TRACED[kept] = traced
    return traced
