"""A Python function as a pytree: its numbers are leaves, its program is static.

`jit` knows a function by its identity. That compiles again for every new lambda,
and misses a change to a variable that an old one reads. Tracing the function anew
and comparing programs has neither fault, and exposes what it closes over.
"""

import dataclasses
import functools
import io
import pickle
import types
from collections.abc import Callable
from contextvars import ContextVar
from typing import Any

import equinox as eqx
import jax
import jax.core
from jaxtyping import Array

from .._runtime.checks import is_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .._runtime.warn import warn
from .pinned import PinnedArrays
from .program import Fixed, Program
from .rules import CUSTOM_CALLS
from .trace import Places, Shapes, trace

# The argument whose function is being traced, if any.
being_frozen: ContextVar[str | None] = ContextVar("being_frozen", default=None)


class _References(pickle.Pickler):
    """Collects the names of the functions and classes that a pickle would import."""

    def __init__(self):
        super().__init__(io.BytesIO())
        self.names: set[tuple[str, str]] = set()

    def reducer_override(self, obj: Any) -> Any:
        if eqx.is_array(obj) or isinstance(obj, jax.ShapeDtypeStruct):
            return tuple, ()  # Numbers are stored apart from the function.
        if obj is not tuple and isinstance(obj, type | types.FunctionType):
            self.names.add((obj.__module__, obj.__qualname__))
        return NotImplemented


@dataclasses.dataclass(frozen=True, eq=False)
class _Origin:
    """What a pickle traces again, since programs do not pickle.

    A result of `jit` holds the origin of the first call with an equal one. So origins
    are equal only if either can stand in a pickle for the other, or if neither pickles:
    a new lambda still compiles nothing.

    Attributes:
        function: The function, with shapes in place of its traced leaves.
        ranks: The ranks of the numbers, to which a batch adds.
    """

    function: Callable | None
    name: str
    shapes: Shapes
    ranks: tuple[int, ...]

    @functools.cached_property
    def _references(self) -> frozenset[tuple[str, str]] | None:
        if self.function is None:
            return None
        pickler = _References()
        try:
            pickler.dump(self.function)
        except Exception:  # A user's object may refuse in any way.
            return None
        return frozenset(pickler.names)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Origin) and self._references == other._references

    def __hash__(self) -> int:
        return 0


def _without_tracers(function: Callable) -> Callable:
    def shape_of(leaf: object) -> object:
        if not isinstance(leaf, jax.core.Tracer):
            return leaf
        return jax.ShapeDtypeStruct(leaf.shape, leaf.dtype, weak_type=leaf.weak_type)

    return jax.tree.map(shape_of, function)


def _tracers(tree: object) -> set[int]:
    return {id(leaf) for leaf in jax.tree.leaves(tree) if not is_known(leaf)}


def _unpacked(places: Places, arrays: list[Real]) -> list[Real]:
    return [
        arrays[k] if index is None else jax.lax.stop_gradient(arrays[k])[index]
        for k, index in places
    ]


@small_program
def _run(recipe: Fixed, arrays: list[Real], *arguments: Real) -> Array:
    program, places = recipe.value
    return program.run(_unpacked(places, arrays), *arguments)[0]  # pyright: ignore[reportReturnType]


class FrozenFunction(Record):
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
        except (
            jax.errors.JAXTypeError,
            AttributeError,
            IndexError,
            TypeError,
        ) as error:
            raise TypeError(
                f"`{name}` could not be evaluated at one point x of shape "
                f"{shapes[-1]}. Write it for a single point, with `jax.numpy` and "
                f"`jnp.where` in place of NumPy, `math` and `if`; a function of "
                f"(t, x) goes in `InTime`, and one of the state in `OfState`. It "
                f"raised: {error}"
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

    def _arrays(self) -> list[Real]:
        inner = self.inner
        return [
            *self.numbers,
            *(inner.released() if isinstance(inner, PinnedArrays) else inner),
        ]

    def __call__(self, *arguments: Real) -> Array:
        recipe = self.program, self.places
        return _run(Fixed(recipe, recipe), self._arrays(), *arguments)

    def program_numbers(self) -> list[Real]:
        """The numbers as `program` takes them."""
        return _unpacked(self.places, self._arrays())

    def traced_numbers(self) -> list[bool]:
        """Whether each of the numbers that `program` takes is traced."""
        arrays = self._arrays()
        return [not is_known(arrays[k]) for k, _ in self.places]

    def reads(self, argument: int) -> bool:
        """Whether the argument at this position is used, or passed on, at all."""
        program = self.program
        sources = [source for step in program.steps for source in step.sources]
        return any(
            type(s) is int and s == argument for s in (*sources, *program.outputs)
        )

    def _with_arrays(self, numbers: list[Real], inner: object) -> "FrozenFunction":
        copy = self.__copy__()
        vars(copy).update(numbers=numbers, inner=inner)
        return copy

    def pinned(self) -> "FrozenFunction":
        """A copy with no leaves but `numbers`, as files of leaves expect."""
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
        return _unpickle, (self.origin, form, self.numbers, self.inner, False)


def _unpickle(
    origin: _Origin,
    form: tuple[str, Places],
    numbers: list[Real],
    inner: object,
    digest_has_rules: bool = True,
) -> FrozenFunction:
    """The function's program, with the numbers that it had when it was frozen.

    Args:
        digest_has_rules: Whether the pickle is of a release whose digest covered the
            traces of custom rules. If there are any, only the layout can be compared.
    """
    is_shape = lambda leaf: isinstance(leaf, jax.ShapeDtypeStruct)
    shapes, rest = eqx.partition(origin.function, is_shape)

    def freeze(leaves: Any) -> FrozenFunction:
        function = eqx.combine(leaves, rest)
        return FrozenFunction(function, origin.name, *origin.shapes, keep=True)

    was_traced = bool(jax.tree.leaves(shapes))
    fresh = jax.eval_shape(freeze, shapes) if was_traced else freeze(shapes)
    is_pinned = isinstance(inner, PinnedArrays)
    old = [*numbers, *(inner.released() if is_pinned else jax.tree.leaves(inner))]
    digest, places = form
    is_alike = digest == fresh.program.digest()
    if digest_has_rules and fresh.program.mentions(CUSTOM_CALLS):
        # A batch adds leading axes.
        is_alike = all(
            a.shape[a.ndim - b.ndim :] == b.shape
            for a, b in zip(old, jax.tree.leaves(fresh), strict=False)
        )
    if is_alike and places == fresh.places:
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
