"""A Python function as a pytree: its numbers are leaves, its program is static.

`jit` knows a function by its identity. That compiles again for every new lambda,
and misses a change to a variable that an old one reads. Tracing the function anew
and comparing programs has neither fault, and exposes what it closes over.
"""

import dataclasses
import functools
import pickle
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.core
from jaxtyping import Array

from .._runtime.checks import is_known
from .._runtime.types import Real
from .._runtime.warn import warn
from .pinned import PinnedArrays
from .program import Program
from .trace import Places, Shapes, trace

# The argument whose function is being traced, if any.
being_frozen: ContextVar[str | None] = ContextVar("being_frozen", default=None)


@dataclasses.dataclass(frozen=True)
class _Origin:
    """What a pickle traces again, since programs do not pickle.

    All origins are equal, so that `jit` does not tell them apart.

    Attributes:
        function: With the shapes of its traced leaves in their place.
        ranks: Those of the numbers, to which a batch adds.
    """

    function: Callable | None = dataclasses.field(compare=False)
    name: str = dataclasses.field(compare=False)
    shapes: Shapes = dataclasses.field(compare=False)
    ranks: tuple[int, ...] = dataclasses.field(compare=False)


def _without_tracers(function: Callable) -> Callable:
    def shape_of(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)

    return jax.tree.map(shape_of, function)


def _tracers(tree: object) -> set[int]:
    return {id(leaf) for leaf in jax.tree.leaves(tree) if not is_known(leaf)}


@functools.partial(jax.jit, static_argnums=(0, 1))
def _run(
    program: Program, places: Places, arrays: list[Real], *arguments: Real
) -> Array:
    numbers = [
        arrays[k] if index is None else jax.lax.stop_gradient(arrays[k])[index]
        for k, index in places
    ]
    return program.run(numbers, *arguments)[0]  # pyright: ignore[reportReturnType]


class FrozenFunction(eqx.Module):
    """A traced function whose last argument is a point.

    Args:
        keep: Whether to keep the function itself, so that this can be pickled.

    Attributes:
        numbers: Its constants and floats. Stored solutions have these, in this order.
        inner: The other numbers, such as those inside loops and branches.
    """

    numbers: list[Real]
    inner: tuple[Real, ...] | PinnedArrays
    program: Program = eqx.field(static=True)
    places: Places = eqx.field(static=True)
    shape: tuple[int, ...] = eqx.field(static=True)
    origin: _Origin = eqx.field(static=True)

    def __init__(
        self,
        function: Callable,
        name: str,
        *shapes: tuple[int, ...],
        keep: bool = False,
    ):
        token = being_frozen.set(name)
        try:
            traced = trace(function, name, shapes)
        except (jax.errors.JAXTypeError, IndexError, TypeError) as error:
            raise TypeError(
                f"`{name}` could not be evaluated at one point x of shape "
                f"{shapes[-1]}. Write it for a single point, with `jax.numpy` and "
                f"`jnp.where` in place of NumPy, `math` and `if`; a function of "
                f"(t, x) goes in `InTime`. It raised: {error}"
            ) from error
        finally:
            being_frozen.reset(token)
        self.program, self.places, outer, self.inner, self.shape = traced
        self.numbers = list(outer)
        # Keeping a closure over a tracer would leak it.
        keep = keep and _tracers((outer, self.inner)) <= _tracers(function)
        self.origin = _Origin(
            _without_tracers(function) if keep else None,
            name,
            shapes,
            tuple(x.ndim for x in outer),
        )

    def __call__(self, *arguments: Real) -> Array:
        inner = self.inner
        inner = inner.released() if isinstance(inner, PinnedArrays) else inner
        return _run(self.program, self.places, [*self.numbers, *inner], *arguments)

    def _with_arrays(self, numbers: list[Real], inner: object) -> "FrozenFunction":
        copy = self.__copy__()
        vars(copy).update(numbers=numbers, inner=inner)
        return copy

    def pinned(self) -> "FrozenFunction":
        """With no leaves but `numbers`, as files of leaves expect."""
        if isinstance(self.inner, PinnedArrays) or not is_known(self.inner):
            return self
        return self._with_arrays(self.numbers, PinnedArrays(self.inner))

    def __copy__(self) -> "FrozenFunction":
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, _: object) -> "FrozenFunction":
        return jax.tree.map(lambda leaf: leaf.copy(), self)

    def __reduce__(self) -> tuple[Any, ...]:
        if self.origin.function is None:
            raise pickle.PicklingError(
                f"`{self.origin.name}` holds a function that closed over a traced "
                "value, so it does not pickle. Make that value a field of an "
                "`eqx.Module`, or save with `eqx.tree_serialise_leaves`."
            )
        form = self.program.digest(), self.places
        return _unpickle, (self.origin, form, self.numbers, self.inner)


def _unpickle(
    origin: _Origin, form: tuple[str, Places], numbers: list[Real], inner: object
) -> FrozenFunction:
    """The function's program, with the numbers that it had when it was frozen."""
    is_shape = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    shapes, rest = eqx.partition(origin.function, is_shape)

    def freeze(leaves: Any) -> FrozenFunction:
        function = eqx.combine(leaves, rest)
        return FrozenFunction(function, origin.name, *origin.shapes, keep=True)

    was_traced = bool(jax.tree.leaves(shapes))
    fresh = jax.eval_shape(freeze, shapes) if was_traced else freeze(shapes)
    is_pinned = isinstance(inner, PinnedArrays)
    old = [*numbers, *(inner.released() if is_pinned else jax.tree.leaves(inner))]
    if form == (fresh.program.digest(), fresh.places):
        pairs = zip(old, jax.tree.leaves(fresh), strict=True)
        cast = [a if a.dtype == b.dtype else a.astype(b.dtype) for a, b in pairs]
        fresh = fresh._with_arrays(cast[: len(numbers)], tuple(cast[len(numbers) :]))
        return fresh.pinned() if is_pinned else fresh
    changed = (
        f"A function in `{origin.name}` does not trace as it did when it was pickled: "
        "its code, JAX or the precision has changed"
    )
    if was_traced or tuple(x.ndim for x in numbers) != origin.ranks:
        raise pickle.UnpicklingError(f"{changed}. Restore that, or solve again.")
    warn(f"{changed}. It is used as it is now; solve again if its values differ.")
    return fresh.pinned()
