"""Any datum as a pytree of arrays, which `jax.jit` takes as an argument."""

from collections.abc import Mapping
from typing import NamedTuple

import jax

from .._fields.box import Box
from .._fields.charts import AbstractChart
from .._fields.datum import AbstractDatum, BoxMasks, Constant, Datum, as_datum
from .._fields.domain import Domain
from .tracing import FrozenFunction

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

    function: Function
    chart: AbstractChart

    def value_at(self, point):
        return self.function.value_at(self.chart.position(point))

    def value_shape(self):
        return self.function.value_shape()


class _Freezer(NamedTuple):
    name: str
    dim: int
    masks: Masks
    is_stored: bool = False
    domain: Domain | None = None

    def __call__(self, value: Datum) -> AbstractDatum:
        datum = as_datum(value, self.name)
        if isinstance(datum, AbstractDatum):
            return datum.frozen(self)
        if callable(datum):
            shape, is_stored = (self.dim,), self.is_stored
            function = Function(FrozenFunction(datum, self.name, shape, keep=is_stored))
            chart = self.domain and self.domain.chart
            return (
                PhysicalFunction(function, chart)
                if chart and chart.moves_points
                else function
            )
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


def freeze_to_store(
    value: Datum, name: str, dim: int, domain: Domain | None = None
) -> AbstractDatum:
    """`freeze`, for a result that the user may pickle, or save leaf by leaf."""
    is_function = lambda node: isinstance(node, FrozenFunction)
    pinned = lambda node: node.pinned() if is_function(node) else node
    frozen = _Freezer(name, dim, {}, True, domain)(value)
    return jax.tree.map(pinned, frozen, is_leaf=is_function)
