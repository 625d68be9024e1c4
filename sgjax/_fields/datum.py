"""What a datum is: a constant, or a function of one point."""

import abc
import functools
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from .._basis.contraction import Layout
from .._checks import Real, as_real
from .box import Box
from .frozen import FrozenFunction

Datum = Any
Axes = Sequence[Float[Real, " _"]]
# For each box of a grid, by `id`: the nodes of each axis that lie inside it.
Masks = Mapping[int, tuple[Bool[Array, " _"], ...]]


class AbstractDatum(eqx.Module):
    """A datum in the form in which it is sampled. No method checks its input."""

    @abc.abstractmethod
    def _at(self, point: Float[Array, " d"]) -> Array:
        """The value at one point."""

    @abc.abstractmethod
    def _value_shape(self) -> tuple[int, ...]:
        """The shape of that value."""

    def _on_grid(self, axes: Axes, layout: Layout) -> Array:
        """The values on a tensor grid, whose axes come first."""
        return map_over_grid(self._at, axes, layout)

    def _covers(self, axes: Axes) -> Any:
        """Whether the datum is defined on the whole grid."""
        return True

    def _jumps(self) -> list[Box]:
        """Boxes on whose faces the datum may jump."""
        return []

    def _node_counts(self, degree: tuple[int, ...]) -> tuple[int, ...] | None:
        """Gauss nodes needed against this degree, if Lobatto's would lose detail."""
        return None

    def _frozen(self, name: str, dim: int, masks: Masks) -> "AbstractDatum":
        """A copy whose leaves are all arrays."""
        return self


def map_over_grid(function: Callable, axes: Axes, layout: Layout, *fields: Array):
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
    value: Real

    def _at(self, point):
        return jnp.asarray(self.value)

    def _value_shape(self):
        return self.value.shape


class Function(AbstractDatum):
    function: FrozenFunction

    def _at(self, point):
        return self.function(point)

    def _value_shape(self):
        return self.function.shape


class AbstractCompoundDatum(AbstractDatum):
    """A datum made of other data."""

    @abc.abstractmethod
    def _parts(self) -> Sequence[Datum]: ...

    def _jumps(self):
        return [box for part in self._parts() for box in jumps(part)]

    def _node_counts(self, degree):
        return node_counts(self._parts(), degree)


class Components(AbstractCompoundDatum):
    """A vector or a matrix given entry by entry, some of them functions."""

    entries: tuple[Datum, ...]

    def _parts(self):
        return self.entries

    def _at(self, point):
        return jnp.stack([entry._at(point) for entry in self.entries])

    def _value_shape(self):
        return (len(self.entries), *self.entries[0]._value_shape())

    def _on_grid(self, axes, layout):
        values = [entry._on_grid(axes, layout) for entry in self.entries]
        return jnp.stack(values, axis=len(axes))

    def _covers(self, axes):
        return all_of([entry._covers(axes) for entry in self.entries])

    def _frozen(self, name, dim, masks):
        entries = tuple(freeze(entry, name, dim, masks) for entry in self.entries)
        if len({entry._value_shape() for entry in entries}) > 1:
            raise ValueError(f"The entries of `{name}` must all have one shape.")
        return Components(entries)


def all_of(flags: Sequence[Any]) -> Any:
    return functools.reduce(lambda a, b: a & b, flags, True)


def _holds_function(value: Any) -> bool:
    if isinstance(value, list | tuple):
        return any(map(_holds_function, value))
    return callable(value)


def as_datum(value: Any, name: str) -> Datum:
    """A datum as a problem stores it: an array, or a pytree that can be called."""
    if isinstance(value, AbstractDatum):
        return value
    if callable(value):
        # `Partial` has no leaves, so `jax.jit` and `jax.grad` accept the problem.
        is_leaf = jax.tree_util.all_leaves([value])
        return jax.tree_util.Partial(value) if is_leaf else value
    if _holds_function(value):
        return Components(tuple(as_datum(entry, name) for entry in value))
    if hasattr(value, "dims") and hasattr(value, "coords") and value.dims:
        raise TypeError(
            f"`{name}` is a labelled array; wrap it as `sgjax.Gridded(box, array)`."
        )
    return as_real(value, name)


def freeze(value: Any, name: str, dim: int, masks: Masks | None = None):
    """Any datum as an `AbstractDatum` that `jax.jit` takes as an argument."""
    datum = as_datum(value, name)
    if isinstance(datum, AbstractDatum):
        return datum._frozen(name, dim, masks or {})
    if callable(datum):
        return Function(FrozenFunction(datum, name, (dim,)))
    return Constant(datum)


def jumps(datum: Datum) -> list[Box]:
    return datum._jumps() if isinstance(datum, AbstractDatum) else []


def node_counts(
    data: Sequence[Datum], degree: tuple[int, ...]
) -> tuple[int, ...] | None:
    wishes = [d._node_counts(degree) for d in data if isinstance(d, AbstractDatum)]
    return tuple(map(max, zip(*filter(None, wishes), strict=True))) or None
