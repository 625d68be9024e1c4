"""Refusing a function that reads a coordinate which the box does not have.

JAX clamps an index that is out of range, so `x[2]` in 2D would read `x[1]`.
"""

from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.extend.core as core
import numpy as np

from .._runtime.checks import is_known

# The steps by which JAX turns Python's or NumPy's ints into the starts of a gather.
_FOLDS: dict[str, Callable[..., Any]] = {
    "add": np.add,
    "lt": np.less,
    "select_n": lambda which, *cases: np.choose(which, cases),
    "convert_element_type": np.ravel,
    "broadcast_in_dim": np.ravel,
    "concatenate": lambda *parts: np.concatenate(parts),
    "stack": lambda *parts: np.concatenate(parts),
}


def _is_index(atom: Any) -> bool:
    return getattr(atom.aval.dtype, "kind", "") in ("i", "b")


def _can_fold(name: str, inputs: list[Any]) -> bool:
    """Indices are kept flat, so entries pair up only if the sizes agree."""
    return name in ("concatenate", "stack") or len({x.size for x in inputs} - {1}) < 2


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
    known: dict[Any, np.ndarray] = {}
    if isinstance(jaxpr, core.ClosedJaxpr):
        for variable, value in zip(jaxpr.jaxpr.constvars, jaxpr.consts, strict=True):
            if _is_index(variable) and is_known(value):
                known[variable] = np.asarray(value).ravel()

    def value_of(atom: Any) -> np.ndarray | None:
        if not isinstance(atom, core.Literal):
            return known.get(atom)
        return np.asarray(atom.val).ravel() if _is_index(atom) else None

    for equation in jaxpr.eqns:
        name = equation.primitive.name
        if name == "iota" and len(equation.params["shape"]) == 1:
            known[equation.outvars[0]] = np.arange(*equation.params["shape"])
        elif fold := _FOLDS.get(name):
            inputs = list(map(value_of, equation.invars))
            if all(x is not None for x in inputs) and _can_fold(name, inputs):
                known[equation.outvars[0]] = fold(*inputs)
        elif _reads_one_entry(equation, length):
            starts = value_of(equation.invars[1])
            yield from () if starts is None else map(int, np.unique(starts))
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
