"""What a datum is: a constant, or a function of one point."""

import abc
import functools
import operator
import types
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple, Protocol, TypeAlias, Union

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from .._basis.contraction import Layout
from .._runtime.checks import as_real
from .._runtime.types import Face, Flag, Real, RealLike
from .box import Box

# As a user gives it, and as a problem stores it.
Datum: TypeAlias = Union[RealLike, Callable, "AbstractDatum", Sequence["Datum"]]
StoredDatum: TypeAlias = Union[Real, Callable, "AbstractDatum"]
# A stored datum inside another, which is an `AbstractDatum` once that is frozen.
Part: TypeAlias = Any
Axes = Sequence[Float[Real, " _"]]
# The nodes of each axis that lie inside a box.
BoxMasks = tuple[Bool[Real, " _"], ...]

# Quadrature never takes more than this many nodes for each mode.
_MOST_NODES_A_MODE = 16
# Names of an argument that suggest something other than a point, with the remedy.
_MEANT = dict.fromkeys(
    ["t", "time"], "For the time, write `InTime(lambda t, x: ...)`."
) | dict.fromkeys(
    ["y", "s", "T", "state", "temp", "temperature", "concentration", "head"],
    "For the state, write `OfState(lambda s: ...)` and read `s.y`.",
)


class Knots(NamedTuple):
    """Coordinates on one axis, inside a datum's own box, where its pieces meet."""

    positions: Float[Real, " _"]
    is_jump: bool
    degree: int = 1  # That of the pieces, at most.


class Freezer(Protocol):
    """Turns the data of one argument into pytrees of arrays."""

    @property
    def name(self) -> str: ...

    @property
    def dim(self) -> int: ...

    def __call__(self, value: Datum) -> "AbstractDatum": ...

    def masks_of(self, box: Box) -> BoxMasks | None:
        """Which nodes of the grid are inside the box, if the grid is cut to it."""


class AbstractDatum(eqx.Module):
    """What sampling needs of a datum. No method checks its input.

    Those that give values are called only on what `frozen` returns.
    """

    if not TYPE_CHECKING:  # A type checker would then accept any attribute.

        def __getattribute__(self, name: str) -> Any:
            # Equinox makes a pytree of each bound method, which only users' calls need.
            owner = object if name in _HOOKS else eqx.Module
            return owner.__getattribute__(self, name)

    @abc.abstractmethod
    def value_at(self, point: Float[Real, " d"]) -> Real:
        """The value at one point."""

    @abc.abstractmethod
    def value_shape(self) -> tuple[int, ...]:
        """The shape of that value."""

    def values_on(self, axes: Axes, layout: Layout) -> Real:
        """The values on a tensor grid, whose axes come first."""
        return map_over_grid(self.value_at, axes, layout)

    def covers(self, axes: Axes) -> Flag:
        """Whether the datum is defined on the whole grid."""
        return True

    def jumps(self) -> list[Box]:
        """Boxes on whose faces the datum may jump."""
        return []

    def has_axis(self, axis: int) -> bool:
        """Whether it is one datum, not a batch, and extends along that axis."""
        return True

    def knots(self, axis: int) -> list[Knots]:
        """Where the datum has kinks or jumps that run across the whole box."""
        return []

    def node_counts(self, degree: tuple[int, ...]) -> tuple[int, ...] | None:
        """Gauss nodes needed against this degree, if Lobatto's would lose detail."""
        return None

    def element_node_counts(self, degree: tuple[int, ...]) -> tuple[int, ...] | None:
        """`node_counts` for each element, on a grid that is cut at the `knots`."""
        return None

    def frozen(self, freeze: Freezer) -> "AbstractDatum":
        """A copy whose leaves are all arrays."""
        return self

    def in_volume(self) -> "AbstractDatum | None":
        """What it adds to the source as a control; `None` if it acts on faces alone."""
        return self

    def on_faces(self) -> Sequence[tuple[Face, "AbstractDatum"]]:
        """What it adds to the `value` of faces as a control, with each face once."""
        return []


_HOOKS = frozenset([*vars(AbstractDatum), "parts", "is_batch", "at_instant", "_with"])


def map_over_grid(function: Callable, axes: Axes, layout: Layout, *fields: Real):
    """`function(*values, point)` at every node of a tensor grid.

    One `vmap` an axis lets XLA evaluate a factor such as sin(x₀) once a node of
    that axis, rather than once a node of the grid.
    """

    def mapped(coordinates, *values):
        return function(*values, jnp.stack(coordinates))

    dim = len(axes)
    for axis in reversed(range(dim)):
        varying = [0 if other == axis else None for other in range(dim)]
        mapped = jax.vmap(mapped, in_axes=(varying, *[0] * len(fields)))
    first = layout.split(layout.pad(axes[0], "edge"))
    return mapped([first, *axes[1:]], *fields)


class Constant(AbstractDatum):
    """A datum that has the same value at all points and times."""

    value: Real

    def value_at(self, point):
        return jnp.asarray(self.value)

    def value_shape(self):
        return self.value.shape


class AbstractWithParts(AbstractDatum):
    """A datum that jumps where its parts do, and needs the nodes that they need."""

    @abc.abstractmethod
    def parts(self) -> Sequence[Part]:
        """The data that it is made of."""

    def jumps(self):
        return [box for part in self.parts() for box in jumps(part)]

    def knots(self, axis):
        return knots(self.parts(), axis)

    def node_counts(self, degree):
        return node_counts(self.parts(), degree)

    def element_node_counts(self, degree):
        return node_counts(self.parts(), degree, on_elements=True)


class AbstractCompoundDatum(AbstractWithParts):
    """A datum that a user has put together, each of whose parts is examined alone."""


class Components(AbstractCompoundDatum):
    """A vector or a matrix given entry by entry, some of them functions."""

    entries: tuple[Part, ...]

    def parts(self):
        return self.entries

    def value_at(self, point):
        return jnp.stack([entry.value_at(point) for entry in self.entries])

    def value_shape(self):
        return (len(self.entries), *self.entries[0].value_shape())

    def values_on(self, axes, layout):
        values = [entry.values_on(axes, layout) for entry in self.entries]
        return jnp.stack(values, axis=len(axes))

    def covers(self, axes):
        return all_of([entry.covers(axes) for entry in self.entries])

    def frozen(self, freeze):
        entries = tuple(freeze(entry) for entry in self.entries)
        if len({entry.value_shape() for entry in entries}) > 1:
            raise ValueError(f"The entries of `{freeze.name}` must all have one shape.")
        return Components(entries)


def all_of(flags: Sequence[Flag]) -> Real:
    return functools.reduce(operator.and_, flags, np.array(True))


def _holds_function(value: object) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_function, value))
    return callable(value) or isinstance(value, AbstractDatum)


def as_function(function: Callable) -> Callable:
    """A function as a pytree with no leaves, which `jax.jit` and `jax.grad` accept."""
    is_leaf = jax.tree_util.all_leaves([function])
    return jax.tree_util.Partial(function) if is_leaf else function


def argument_names(function: Callable) -> tuple[str, ...]:
    """Those of a plain function; none for any other callable."""
    if not isinstance(function, types.FunctionType):
        return ()
    return function.__code__.co_varnames[: function.__code__.co_argcount]


def _require_point(function: Callable, name: str) -> None:
    """A plain function gets the point, whatever its author meant it to get."""
    for argument in argument_names(function)[:1]:
        if remedy := _MEANT.get(argument.lower() if len(argument) > 1 else argument):
            raise TypeError(
                f"`{name}` is a function of `{argument}`, but a plain function is "
                f"given the point x. {remedy} If it is the point, name it `x`."
            )


def as_datum(value: Any, name: str) -> StoredDatum:
    """A datum as a problem stores it: an array, or a pytree that can be called."""
    if isinstance(value, AbstractDatum):
        return value
    if callable(value):
        _require_point(value, name)
        return as_function(value)
    if _holds_function(value):
        return Components(tuple(as_datum(entry, name) for entry in value))
    if hasattr(value, "dims") and hasattr(value, "coords") and value.dims:
        raise TypeError(
            f"`{name}` is a labelled array; wrap it as `sgjax.Gridded(box, array)`, "
            "or as `sgjax.Recorded(array)` if it is a time series."
        )
    return as_real(value, name)


def jumps(datum: Datum | None) -> list[Box]:
    return datum.jumps() if isinstance(datum, AbstractDatum) else []


def knots(data: Sequence[Datum | None], axis: int) -> list[Knots]:
    """The knots of the data that have this axis. Others are refused when frozen."""
    fitting = [d for d in data if isinstance(d, AbstractDatum) and d.has_axis(axis)]
    return [found for datum in fitting for found in datum.knots(axis)]


def pixel_nodes(degree: Sequence[int], pixels: Sequence[int]) -> tuple[int, ...]:
    """Enough to see every pixel, so that noise averages out instead of aliasing."""
    return tuple(
        min(n + 1 + 3 * count // 2, _MOST_NODES_A_MODE * (n + 1))
        for n, count in zip(degree, pixels, strict=False)
    )


def node_counts(
    data: Sequence[Datum | None], degree: tuple[int, ...], on_elements: bool = False
) -> tuple[int, ...] | None:
    wishes = [
        (d.element_node_counts if on_elements else d.node_counts)(degree)
        for d in data
        if isinstance(d, AbstractDatum)
    ]
    return tuple(map(max, zip(*filter(None, wishes), strict=True))) or None
