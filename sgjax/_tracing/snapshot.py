"""Proving from its bytecode that a plain function is as it was.

The proof holds for a function that reads only immutable values, the mathematics of
JAX, and other such functions. Anything else has no snapshot, and is traced again.
"""

import builtins
import dis
import functools
import math
import types
from collections.abc import Hashable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from .._runtime.checks import is_known

# A name, whether it is global, and the attributes that are then taken of it.
Read = tuple[str, bool, tuple[str, ...]]

_UNSAFE = ("IMPORT_", "LOAD_NAME", "LOAD_BUILD_CLASS", "STORE_ATTR", "DELETE_")
_USES_FILES = ("load", "fromfile", "save", "savez")
_BUILTINS = (abs, enumerate, float, int, len, list, max, min, pow, range, sum, zip)
# The values are kept too, so that no other object can take one of these ids.
_PURE = {
    id(value): value
    for module in (jnp, jnp.linalg, jax.lax, jax.nn, math)
    for name, value in vars(module).items()
    if callable(value) and not name.startswith("_") and name not in _USES_FILES
} | {id(value): value for value in (*_BUILTINS, np.array, np.asarray)}
_DEEPEST = 8
# A snapshot keeps its arrays alive.
_LARGEST_ARRAY = 4096


class _MayChangeError(Exception):
    pass


class _Same:
    """An immutable object, compared by identity."""

    def __init__(self, value: object):
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and self.value is other.value


def _scan(code: types.CodeType, free: tuple[str, ...]) -> Iterator[Read]:
    steps = [s for s in dis.get_instructions(code) if s.opname != "EXTENDED_ARG"]
    takes_attribute = lambda step: step.opname in ("LOAD_ATTR", "LOAD_METHOD")
    for k, step in enumerate(steps):
        is_global = "GLOBAL" in step.opname
        is_shared = is_global or ("DEREF" in step.opname and step.argval in free)
        if (
            step.opname.startswith(_UNSAFE)
            or (is_shared and not step.opname.startswith("LOAD"))
            or (takes_attribute(step) and step.argval.startswith("_"))
        ):
            raise _MayChangeError
        if is_shared:
            end = next(
                j for j in range(k + 1, len(steps)) if not takes_attribute(steps[j])
            )
            yield step.argval, is_global, tuple(s.argval for s in steps[k + 1 : end])
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _scan(constant, free)


@functools.lru_cache(512)
def _reads(code: types.CodeType) -> tuple[Read, ...] | None:
    """All that the code reads from outside itself; `None` if that is not plain."""
    try:
        return tuple(dict.fromkeys(_scan(code, code.co_freevars)))
    except _MayChangeError:
        return None


def _of_function(function: types.FunctionType, depth: int) -> Hashable:
    code = function.__code__
    reads = _reads(code)
    if reads is None or vars(function):
        raise _MayChangeError
    cells = dict(zip(code.co_freevars, function.__closure__ or (), strict=True))
    values = [function.__defaults__, tuple((function.__kwdefaults__ or {}).items())]
    for name, is_global, attributes in reads:
        if not is_global:
            value = cells[name].cell_contents
        elif name in function.__globals__:
            value = function.__globals__[name]
        else:
            value = getattr(builtins, name)
        for attribute in attributes:
            if isinstance(value, types.ModuleType):
                value = getattr(value, attribute)
        values.append(value)
    return code, _of(tuple(values), depth)


def _of(value: object, depth: int) -> Hashable:
    kind = type(value)
    if value is None or kind in (bool, int, str):
        return kind, value
    if kind in (float, complex) or isinstance(value, np.number):
        return kind, np.asarray(value).tobytes()  # Tells -0.0 from 0.0.
    if id(value) in _PURE or (kind is np.ufunc and hasattr(np, value.__name__)):  # pyright: ignore
        return _Same(value)
    if kind is tuple:
        return tuple(_of(entry, depth) for entry in value)  # pyright: ignore
    if isinstance(value, types.FunctionType) and depth < _DEEPEST:
        return _of_function(value, depth + 1)
    if kind in (functools.partial, jax.tree_util.Partial):
        assert isinstance(value, functools.partial)
        return kind, _of((value.func, value.args, (*value.keywords.items(),)), depth)
    if (
        isinstance(value, jax.Array)
        and is_known(value)
        and value.size <= _LARGEST_ARRAY
    ):
        return _Same(value)
    raise _MayChangeError


def snapshot(function: object) -> Hashable | None:
    """Equal at two times only if the function traces alike; `None` if in doubt."""
    try:
        return _of(function, 0)
    except (_MayChangeError, AttributeError, ValueError):  # Or a name is unbound.
        return None
