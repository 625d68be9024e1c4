"""Compiling: quickly what may run only once, and properly what keeps being called.

Without optimising, XLA compiles a solve in a third of the time, and it then runs about
half as fast. So an eager call starts with such a draft, unless it is large. Only the
outermost `jit` may have options, so under the caller's transformations none of this
applies.

Programs that are called eagerly are also forgotten again, the least recently used
first. Each holds hundreds of memory maps, of which Linux allows a process 65,530.
"""

import collections
import dataclasses
import functools
import gc
import math
import pathlib
import threading
import time
from collections.abc import Callable, Hashable
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import PyTree

from .checks import working_dtype
from .transforms import is_eager, on_each_device

Function = TypeVar("Function", bound=Callable)

_DRAFT = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# From this many nodes, one run of a draft loses the seconds that its compiling saves.
_LARGE = 300_000
# A draft is compiled properly once repeated calls have spent this long in it.
PATIENCE_SECONDS = 0.1
# A solve takes some 10 MB, and each space has a few smaller programs beside it.
_MOST_PROGRAMS = 128


@functools.cache
def draft_options() -> dict[str, Any]:
    """The options for a draft that this XLA knows, since it refuses any other."""
    if jax.default_backend() != "cpu":
        return {}
    known = {}
    for name, value in _DRAFT.items():
        try:
            jax.jit(lambda: None, compiler_options={name: value}).lower().compile()
        except jax.errors.JaxRuntimeError:
            continue
        known[name] = value
    return known


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Skeleton:
    """A pytree without the leaves that are traced, whose places hold `None`."""

    structure: Any
    leaves: tuple[Hashable, ...]
    types: tuple[type, ...]  # Since 1, 1.0 and True are equal.

    def filled(self, traced: list[Any]) -> PyTree:
        rest = iter(traced)
        leaves = [next(rest) if leaf is None else leaf for leaf in self.leaves]
        return self.structure.unflatten(leaves)


def _split(
    tree: PyTree, is_traced: Callable[[object], bool]
) -> tuple[list[Any], _Skeleton]:
    leaves, structure = jax.tree.flatten(tree)
    static = tuple(None if is_traced(leaf) else leaf for leaf in leaves)
    traced = [leaf for leaf, kept in zip(leaves, static, strict=True) if kept is None]
    return traced, _Skeleton(structure, static, tuple(map(type, static)))


def _on_leaves(function: Callable) -> Callable:
    """A new function on split arguments. What JAX caches for it dies with it."""

    def flat(traced: list[Any], skeleton: _Skeleton) -> tuple[list[Any], _Skeleton]:
        return _split(function(*skeleton.filled(traced)), eqx.is_array)

    flat.__name__ = flat.__qualname__ = function.__name__  # For JAX's logs.
    return flat


class _Program:
    """One function for one structure and shape of its arguments."""

    def __init__(self, function: Callable, is_large: bool):
        self._flat = _on_leaves(function)
        options = {} if is_large else draft_options()
        self._jitted = jax.jit(self._flat, compiler_options=options)
        self._is_draft = bool(options)
        self._repeated_seconds: float | None = None

    def __call__(self, traced: list[Any], skeleton: _Skeleton) -> Any:
        if self._is_draft and (self._repeated_seconds or 0) > PATIENCE_SECONDS:
            self._jitted = jax.jit(self._flat)
            self._is_draft = False
        start = time.perf_counter()
        results = jax.block_until_ready(self._jitted(traced, skeleton))
        if self._repeated_seconds is None:
            self._repeated_seconds = 0.0  # The first call was mostly compiling.
        else:
            self._repeated_seconds += time.perf_counter() - start
        return results


_programs: collections.OrderedDict[Hashable, _Program] = collections.OrderedDict()
_lock = threading.RLock()


def _share_of_maps_in_use() -> float:
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):  # Only Linux has the limit.
        return 0.0


def _make_room() -> None:
    """Frees programs, so that one more can be compiled."""
    if len(_programs) >= _MOST_PROGRAMS:
        _programs.popitem(last=False)
    if _share_of_maps_in_use() < 0.7:
        return
    for _ in range(len(_programs) // 2):
        _programs.popitem(last=False)
    gc.collect()
    if _share_of_maps_in_use() > 0.6:
        # The rest are in JAX's own caches. With no map left, the process would crash.
        jax.clear_caches()


def _compiled(
    function: Function,
    is_traced: Callable[[object], bool],
    size: Callable[[tuple[PyTree, ...]], int],
) -> Function:
    """Jits a function, with one `_Program` for each kind of eager call."""
    nested = jax.jit(_on_leaves(function))

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        traced, skeleton = _split(arguments, is_traced)
        chosen = nested
        if is_eager(traced):
            kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", 0)) for x in traced]
            # NumPy's arrays and Python's floats look the same in either precision.
            key = function, skeleton, working_dtype(), *kinds
            with _lock:
                chosen = _programs.pop(key, None)
                if chosen is None:
                    _make_room()
                    chosen = _Program(function, size(arguments) > _LARGE)
                _programs[key] = chosen
        results, shape = chosen(traced, skeleton)
        return shape.filled(results)

    return cast(Function, run)


def program(
    grid_shape: Callable[..., tuple[int, ...]],
) -> Callable[[Function], Function]:
    """Jits a solve, given a function from its first argument to its grid's shape.

    As with `equinox.filter_jit`, arrays are traced and all other leaves are static.
    """

    def decorate(function: Function) -> Function:
        size = lambda arguments: math.prod(grid_shape(arguments[0]))
        return _compiled(on_each_device(function), eqx.is_array, size)

    return decorate


def small_program(function: Function) -> Function:
    """Jits what runs once beside an eager solve, such as sampling or a flux.

    Arrays and floats are traced, and all other leaves are static. Arguments go by
    position.
    """

    def is_traced(leaf: object) -> bool:
        return eqx.is_array(leaf) or isinstance(leaf, float)

    def size(arguments: tuple[PyTree, ...]) -> int:
        sizes = (getattr(leaf, "size", 0) for leaf in jax.tree.leaves(arguments))
        return max(sizes, default=0)

    return _compiled(function, is_traced, size)
