"""Tracing a function of a point, and arranging its numbers as arrays."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from .._runtime.checks import as_real, working_dtype
from .._runtime.transforms import is_transformed
from .._runtime.types import Real
from .calls import Call, calls_in
from .indices import refuse_missing_coordinate
from .program import Program, Split
from .splitting import split

Shapes = tuple[tuple[int, ...], ...]
# For each number: the array that holds it, and its index if it is packed with others.
Places = tuple[tuple[int, int | None], ...]


class Traced(NamedTuple):
    """A function's parts. `places` counts through `outer`, and then `inner`."""

    program: Program
    places: Places
    outer: list[Real]
    inner: tuple[Real, ...]
    shape: tuple[int, ...]


def _packed(parts: Split, shape: tuple[int, ...]) -> Traced:
    """Puts the inner scalars of a dtype in one array: `jit` pays for each argument."""
    program, numbers, outer = parts
    # The user may change a NumPy array in place later on.
    numbers = [x if isinstance(x, jax.Array) else np.array(x) for x in numbers]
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


def trace(
    function: Callable, name: str, shapes: Shapes, calls: list[Call] | None = None
) -> Traced:
    """Traces `function` as it is now, for float arguments of these shapes."""

    # JAX remembers a trace for as long as the function lives, so this one is new.
    def real_valued(*arguments: Array) -> Array:
        return jnp.asarray(as_real(function(*arguments), name), working_dtype())

    arguments = [jax.ShapeDtypeStruct(shape, working_dtype()) for shape in shapes]
    closed: Any = jax.make_jaxpr(real_valued)(*arguments)
    refuse_missing_coordinate(closed, name, dim=shapes[-1][0])
    if calls is not None:
        calls += calls_in(closed)
    parts = split(closed, is_transformed(), is_outermost=True)
    return _packed(parts, closed.out_avals[0].shape)
