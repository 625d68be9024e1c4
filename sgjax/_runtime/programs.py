"""Compiling: quickly what may run only once, and properly what keeps being called.

Without optimising, XLA compiles a solve in a third of the time, and it then runs about
half as fast. So an eager call starts with such a draft, unless it is large. Only the
outermost `jit` may have options, so under the caller's transformations none of this
applies. A caller who knows that most programs will run only once has them interpreted.

Programs that are called eagerly are also forgotten again, the least recently used
first. Each holds hundreds of memory maps, of which Linux allows a process 65,530.
"""

import collections
import contextlib
import dataclasses
import functools
import gc
import itertools
import math
import pathlib
import threading
import time
from collections.abc import Callable, Hashable, Iterator
from contextvars import ContextVar
from typing import Any, TypeVar, cast

import equinox as eqx
import jax
from jaxtyping import PyTree

from .interpreter import Interpreter
from .transforms import is_eager, on_each_device
from .types import Devices

Function = TypeVar("Function", bound=Callable)

_DRAFT = {"xla_backend_optimization_level": 0, "xla_cpu_use_fusion_emitters": False}
# From this many nodes, one run of a draft loses the seconds that its compiling saves.
_LARGE = 300_000
# A draft is compiled properly once repeated calls have spent this long in it.
PATIENCE_SECONDS = 0.1
# A solve takes some 10 MB, and each space has a few smaller programs beside it.
_MOST_PROGRAMS = 128
# JAX keeps its trace of each operation at each new shape for good, which is some
# megabytes a solve. Only clearing all its caches frees that, so it is done seldom.
_SOLVES_BETWEEN_CLEARINGS = 200

_runs_once: ContextVar[bool] = ContextVar("runs_once", default=False)


@contextlib.contextmanager
def running_once(devices: Devices = None) -> Iterator[None]:
    """Has new programs run in NumPy, in the present thread, where that is the same."""
    is_plain = jax.default_backend() == "cpu" and jax.sharding.get_abstract_mesh().empty
    token = _runs_once.set(is_plain and devices is None)
    try:
        yield
    finally:
        _runs_once.reset(token)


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
        self._in_numpy: tuple[Interpreter, _Skeleton] | None = None

    def _interpreted(self, traced: list[Any], skeleton: _Skeleton) -> Any | None:
        """The results from NumPy; `None` once the program has repaid compiling."""
        if (found := self._in_numpy) is None:
            trace = jax.make_jaxpr(self._flat, return_shape=True)
            jaxpr, (_, shape) = trace(traced, skeleton)
            found = self._in_numpy = Interpreter(jaxpr, draft_options()), shape
        interpreter, shape = found
        return None if interpreter.is_worth_compiling else (interpreter(*traced), shape)

    def __call__(self, traced: list[Any], skeleton: _Skeleton) -> Any:
        is_new = self._is_draft and self._repeated_seconds is None
        may_interpret = is_new and _runs_once.get()
        if may_interpret and (results := self._interpreted(traced, skeleton)):
            return results
        self._in_numpy = None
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
_solves = itertools.count(1)


def _share_of_maps_in_use() -> float:
    try:
        limit = int(pathlib.Path("/proc/sys/vm/max_map_count").read_text())
        return pathlib.Path("/proc/self/maps").read_bytes().count(b"\n") / limit
    except (OSError, ValueError):  # Only Linux has the limit.
        return 0.0


def _make_room(is_solve: bool) -> None:
    if len(_programs) >= _MOST_PROGRAMS:
        _programs.popitem(last=False)
    if is_solve and next(_solves) % _SOLVES_BETWEEN_CLEARINGS == 0:
        jax.clear_caches()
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
    is_solve: bool,
) -> Function:
    """Jits a function, with one `_Program` for each kind of eager call."""
    nested = jax.jit(_on_leaves(function))

    @functools.wraps(function)
    def run(*arguments: PyTree) -> PyTree:
        traced, skeleton = _split(arguments, is_traced)
        chosen = nested
        if is_eager(traced):
            kinds = [(getattr(x, "shape", ()), getattr(x, "dtype", 0)) for x in traced]
            key = function, skeleton, *kinds
            with _lock:
                chosen = _programs.pop(key, None)
                if chosen is None:
                    _make_room(is_solve)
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
        return _compiled(on_each_device(function), eqx.is_array, size, is_solve=True)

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

    return _compiled(function, is_traced, size, is_solve=False)
