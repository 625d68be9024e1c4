"""Any datum as a pytree of arrays, which `jax.jit` takes as an argument."""

import functools
from collections.abc import Mapping
from typing import NamedTuple

import jax

from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction
from .box import Box
from .charts import AbstractChart
from .datum import AbstractDatum, BoxMasks, Constant, Datum, as_datum
from .domain import Domain
from .timed import AbstractTimed, InTime

# For each box of a grid, by `id`: the nodes of each axis that lie inside it.
Masks = Mapping[int, BoxMasks]


class Function(AbstractDatum):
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
    function: FrozenFunction
    t: Real

    def value_at(self, point):
        return self.function(self.t, point)

    def value_shape(self):
        return self.function.shape


class TimedFunction(AbstractTimed):
    function: FrozenFunction
    chart: AbstractChart | None

    def at_instant(self, t):
        return _physical(_FunctionAt(self.function, t), self.chart)

    def value_shape(self):
        return self.function.shape


def _physical(function: AbstractDatum, chart: AbstractChart | None) -> AbstractDatum:
    moves_points = chart is not None and chart.moves_points
    return PhysicalFunction(function, chart) if chart and moves_points else function


class _Freezer(NamedTuple):
    name: str
    dim: int
    masks: Masks
    is_stored: bool = False
    domain: Domain | None = None
    has_time: bool = False

    def __call__(self, value: Datum) -> AbstractDatum:
        datum, chart = as_datum(value, self.name), self.domain and self.domain.chart
        trace = functools.partial(FrozenFunction, keep=self.is_stored)
        if self.has_time and isinstance(datum, InTime):
            function = trace(datum.function, self.name, (), (self.dim,))
            return TimedFunction(function, chart)
        if self.has_time and isinstance(datum, AbstractTimed):
            return datum
        if isinstance(datum, AbstractDatum):
            return datum.frozen(self)
        if callable(datum):
            return _physical(Function(trace(datum, self.name, (self.dim,))), chart)
        return Constant(datum)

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


def freeze_in_time(
    value: InTime, name: str, dim: int, domain: Domain | None
) -> AbstractDatum:
    return _Freezer(name, dim, {}, domain=domain, has_time=True)(value)


def freeze_to_store(
    value: Datum, name: str, dim: int, domain: Domain | None = None
) -> AbstractDatum:
    """`freeze`, for a result that the user may pickle, or save leaf by leaf."""
    is_function = lambda node: isinstance(node, FrozenFunction)
    pinned = lambda node: node.pinned() if is_function(node) else node
    frozen = _Freezer(name, dim, {}, True, domain, has_time=True)(value)
    return jax.tree.map(pinned, frozen, is_leaf=is_function)
