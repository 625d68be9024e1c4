"""Any datum as a pytree of arrays, which `jax.jit` takes as an argument."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool

from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction
from .._tracing.trace import Shapes
from .box import Box
from .called import Called, Calling, called_by
from .charts import AbstractChart
from .datum import AbstractDatum, BoxMasks, Constant, Datum, as_datum, map_over_grid
from .domain import Domain
from .in_time import InTime
from .timed import AbstractTimed, is_timed

# For each box of a grid, by `id`: the nodes of each axis that lie inside it.
Masks = Mapping[int, BoxMasks]


def filled(values: Real, counts: Bool[Real, "*nodes"]) -> Real:
    """The values, with that of the first node that counts at all that do not.

    So a range is not stretched, nor a function given an argument that it cannot take,
    by a node that has no weight anyway.
    """
    rank = counts.ndim
    counts = jnp.broadcast_to(counts, values.shape[:rank])
    index = jnp.arange(counts.size).reshape(counts.shape)
    is_first = index == jnp.where(counts, index, counts.size).min()
    components = range(rank, values.ndim)
    first = jnp.where(jnp.expand_dims(is_first, components), values, 0)
    first = jax.lax.stop_gradient(first).sum(range(rank), keepdims=True)
    return jnp.where(jnp.expand_dims(counts, components), values, first)


class Function(AbstractDatum):
    """A user's function of the point, once it has been traced."""

    function: FrozenFunction

    def value_at(self, point):
        return self.function(point)

    def value_shape(self):
        return self.function.shape


class PhysicalFunction(AbstractDatum):
    """A function of the physical point, as one of the box's coordinates."""

    function: AbstractDatum
    chart: AbstractChart

    def value_at(self, point):
        return self.function.value_at(self.chart.position(point))

    def value_shape(self):
        return self.function.value_shape()


class _FunctionAt(AbstractDatum):
    """A traced function of (t, x) at one time."""

    function: FrozenFunction
    t: Real

    def value_at(self, point):
        return self.function(self.t, point)

    def value_shape(self):
        return self.function.shape


class TimedFunction(AbstractTimed):
    """A user's function of (t, x), once it has been traced."""

    function: FrozenFunction
    chart: AbstractChart | None

    def at_instant(self, t):
        return _physical(_FunctionAt(self.function, t), self.chart)

    def value_shape(self):
        return self.function.shape


class OutsideHoles(AbstractDatum):
    """A function that is not called inside the holes, where it may be undefined.

    Discarding its values there afterwards would leave its derivatives NaN.
    """

    function: AbstractDatum
    domain: Domain
    box: Box

    def value_at(self, point):
        return self.function.value_at(point)

    def value_shape(self):
        return self.function.value_shape()

    def values_on(self, axes, layout):
        coordinates = layout.spread(axes, "edge")
        points = jnp.stack(jnp.broadcast_arrays(*coordinates), axis=-1)
        points = filled(points, ~self.domain.is_void(self.box, coordinates))
        return map_over_grid(lambda x, _: self.value_at(x), axes, layout, points)


def _physical(function: AbstractDatum, chart: AbstractChart | None) -> AbstractDatum:
    moves_points = chart is not None and chart.moves_points
    return PhysicalFunction(function, chart) if chart and moves_points else function


def traced_with_calls(
    function: Callable, name: str, shapes: Shapes, domain: Domain | None
) -> tuple[FrozenFunction, Called | None]:
    """A function of (t, ..., x) or of x, and what it keeps of the data it calls."""
    calls = []
    traced = FrozenFunction(function, name, *shapes, calls=calls)
    is_mapped = domain is not None and domain.moves_points
    return traced, called_by(calls, shapes, name, is_mapped)


class _Freezer(NamedTuple):
    """Traces the functions in one argument, part by part."""

    name: str
    dim: int
    masks: Masks
    domain: Domain | None = None
    has_time: bool = False
    box: Box | None = None  # If it is given, functions are kept out of the holes.
    keeps_calls: bool = True

    def __call__(self, value: Datum) -> AbstractDatum:
        datum = as_datum(value, self.name)
        chart = self.domain and self.domain.chart
        if self.has_time and isinstance(datum, InTime):
            traced, called = self._traced(datum.function, (), (self.dim,))
            return self._wrapped(TimedFunction(traced, chart), called)
        if self.has_time and isinstance(datum, AbstractTimed):
            return datum
        if isinstance(datum, AbstractDatum):
            return datum.frozen(self)
        if callable(datum):
            traced, called = self._traced(datum, (self.dim,))
            return self._wrapped(_physical(Function(traced), chart), called)
        return Constant(datum)

    def _traced(
        self, function: Callable, *shapes: tuple[int, ...]
    ) -> tuple[FrozenFunction, Called | None]:
        if not self.keeps_calls:
            return FrozenFunction(function, self.name, *shapes), None
        return traced_with_calls(function, self.name, shapes, self.domain)

    def _wrapped(self, function: AbstractDatum, called: Called | None) -> AbstractDatum:
        if self.box is not None and self.domain is not None and self.domain.holes:
            function = OutsideHoles(function, self.domain, self.box)
        return function if called is None else Calling(function, called)

    def masks_of(self, box: Box) -> BoxMasks | None:
        return self.masks.get(id(box))


def freeze(
    value: Datum,
    name: str,
    dim: int,
    masks: Masks | None = None,
    domain: Domain | None = None,
) -> AbstractDatum:
    return _Freezer(name, dim, masks or {}, domain=domain)(value)


def freeze_to_solve(
    value: Datum, name: str, box: Box, domain: Domain | None, has_time: bool
) -> AbstractDatum:
    """`freeze`, for a datum of a problem, which may vary in time if it `has_time`."""
    return _Freezer(name, box.dim, {}, domain, has_time, box)(value)


def freeze_to_store(
    value: Datum, name: str, dim: int, domain: Domain | None = None
) -> AbstractDatum:
    """`freeze`, for a part of a result, which may vary in time."""
    return _Freezer(name, dim, {}, domain, has_time=True, keeps_calls=False)(value)


def varies_in_time(tree: object) -> bool:
    """Whether any part of a datum, or of a tree of them, depends on the time."""
    return any(map(is_timed, jax.tree.leaves(tree, is_leaf=is_timed)))
