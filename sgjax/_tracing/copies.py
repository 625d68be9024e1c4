"""Undoing JAX's stale single-precision copies of NumPy arrays.

Without `jax_enable_x64`, JAX converts a float64 array once, and reuses the copy for
as long as any jaxpr holds it, even if the array has since been changed in place. A
copy does not know its original, so that is sought among what the function can reach.
"""

import collections
import gc
import types
import weakref
from collections.abc import Callable, Iterator

import jax
import numpy as np

from .._runtime.checks import working_dtype
from .._runtime.types import Real
from .splitting import split

# For each living copy, by `id`: the array that it was made from, if there is one.
_ORIGINALS: dict[int, Callable[[], np.ndarray | None]] = {}
# These hold none of the user's arrays in their globals.
_LIBRARIES = ("builtins", "equinox", "jax", "jaxlib", "numpy", "pandas", "xarray")


def _names(code: types.CodeType) -> tuple[str, ...]:
    nested = (c for c in code.co_consts if isinstance(c, types.CodeType))
    return sum(map(_names, nested), code.co_names)


def _reachable_arrays(function: Callable) -> Iterator[np.ndarray]:
    """Nearest first. Of a module, only what the code names is followed."""
    queue = collections.deque[tuple[object, tuple[str, ...]]]([(function, ())])
    seen: dict[object, object] = {}
    while queue:
        node, names = queue.popleft()
        if isinstance(node, types.ModuleType):
            if node.__name__.partition(".")[0] in _LIBRARIES or (node, names) in seen:
                continue
            seen[node, names] = node
            queue += [(vars(node).get(name), names) for name in names]
            continue
        if id(node) in seen or isinstance(node, jax.Array | types.FrameType):
            continue
        seen[id(node)] = node
        is_code = isinstance(node, type | types.FunctionType)
        is_library = is_code and str(node.__module__).partition(".")[0] in _LIBRARIES
        if isinstance(node, np.ndarray):
            yield node
        elif isinstance(node, types.FunctionType):
            names = () if is_library else _names(node.__code__)
            held = [
                node.__closure__,
                node.__defaults__,
                node.__kwdefaults__,
                vars(node),
            ]
            held += map(node.__globals__.get, names)
            queue += [(child, names) for child in held]
        elif not is_library:
            queue += [(child, names) for child in gc.get_referents(node)]


def _find_originals(copies: list[np.ndarray], function: Callable) -> None:
    sought = {id(copy): copy.shape for copy in copies}
    for key, copy in {id(copy): copy for copy in copies}.items():
        _ORIGINALS[key] = lambda: None
        weakref.finalize(copy, _ORIGINALS.pop, key, None)
    for array in _reachable_arrays(function):
        is_candidate = array.dtype.kind in "fiuc" and array.shape in sought.values()
        if is_candidate and type(array) is np.ndarray and _is_watched(array):
            for copy in split(jax.make_jaxpr(lambda x=array: x)()).numbers:
                if sought.pop(id(copy), None) is not None:
                    _ORIGINALS[id(copy)] = weakref.ref(array)
        if not sought:
            return


def _is_watched(array: object) -> bool:
    """JAX refers weakly to each array that it has converted, and to the copy."""
    return weakref.getweakrefcount(array) > 0


def refresh(numbers: list[Real], function: Callable) -> None:
    """Replaces the NumPy numbers of a function by copies of their present values.

    Args:
        numbers: The only reference that the caller has to them.
    """
    watched, is_single = {}, working_dtype() == np.float32
    for place in range(len(numbers)):
        if not isinstance(numbers[place], jax.Array):
            if is_single and _is_watched(numbers[place]):
                watched[place] = weakref.ref(numbers[place])
            numbers[place] = np.array(numbers[place])
    # A copy that was made for this trace has died by now.
    old = {k: copy for k, ref in watched.items() if (copy := ref()) is not None}
    if unknown := [copy for copy in old.values() if id(copy) not in _ORIGINALS]:
        _find_originals(unknown, function)
    for place, copy in old.items():
        if (original := _ORIGINALS[id(copy)]()) is not None:
            numbers[place] = original.astype(copy.dtype)
