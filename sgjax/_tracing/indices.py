"""Refusing a function that reads a coordinate which the box does not have.

JAX clamps an index that is out of range, so `x[2]` in 2D would read `x[1]`.
"""

import operator
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core

# The steps by which JAX turns a Python int into the start of a slice or a gather.
_FOLDS: dict[str, Callable[..., int]] = {
    "add": operator.add,
    "lt": operator.lt,
    "select_n": lambda which, *cases: cases[which],
    "convert_element_type": int,
    "broadcast_in_dim": int,
}


def _reads_one_entry(equation: Any, length: int) -> bool:
    """Whether it is the plain indexing of a vector of that length."""
    unchecked = jax.lax.GatherScatterMode.PROMISE_IN_BOUNDS
    return (
        equation.primitive.name in ("dynamic_slice", "gather")
        and equation.params.get("mode", unchecked) == unchecked
        and equation.params["slice_sizes"] == (1,)
        and equation.invars[0].aval.shape == (length,)
    )


def _constant_starts(jaxpr: Any, length: int) -> Iterator[int]:
    """The known places at which vectors of that length are read, at any depth."""
    known: dict[Any, int] = {}

    def value_of(atom: Any) -> int | None:
        if not isinstance(atom, core.Literal):
            return known.get(atom)
        is_index = not atom.aval.shape and getattr(atom.aval.dtype, "kind", "") == "i"  # pyright: ignore[reportAttributeAccessIssue]
        return int(atom.val) if is_index else None

    for equation in jaxpr.eqns:
        if fold := _FOLDS.get(equation.primitive.name):
            inputs = list(map(value_of, equation.invars))
            if None not in inputs:
                known[equation.outvars[0]] = fold(*inputs)
        elif _reads_one_entry(equation, length):
            start = value_of(equation.invars[1])
            if start is not None:
                yield start
        for value in equation.params.values():
            for nested in value if type(value) is tuple else [value]:
                if isinstance(nested, core.Jaxpr | core.ClosedJaxpr):
                    yield from _constant_starts(nested, length)


def refuse_missing_coordinate(jaxpr: core.ClosedJaxpr, name: str, dim: int) -> None:
    """Raises if a constant index overruns x, or another vector with `dim` entries."""
    for start in _constant_starts(jaxpr, dim):
        if not 0 <= start < dim:
            index = start - dim if start < 0 else start
            raise ValueError(
                f"`{name}` reads x[{index}], or that entry of a vector as long as x, "
                f"but the box has {dim} axes; the last coordinate is x[{dim - 1}]."
            )
