"""Data that jump on the faces of boxes."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.checks import as_real
from .._runtime.types import Real, RealLike
from .._tracing.calls import note_call
from .arithmetic import AbstractOperand
from .box import Box, as_points, contains, require_box, within
from .boxed import at_points
from .called import Outline
from .datum import (
    AbstractCompoundDatum,
    AbstractDatum,
    Axes,
    BoxMasks,
    Datum,
    Part,
    all_of,
    as_datum,
)
from .freezing import freeze


def _moved_into(box: Box, axis: int, x: Real, inside: Real) -> Real:
    """Moves coordinates outside a piece into it: its datum may be undefined there."""
    return jnp.where(inside, x, (box.lower[axis] + box.upper[axis]) / 2)


class Piecewise(AbstractCompoundDatum, AbstractOperand):
    """Data with jumps along the faces of boxes, integrated box by box.

    Integrals are differentiable in the boxes' corners.

    Args:
        pieces: Pairs of a box inside the domain and the datum that holds in it.
            Where boxes overlap, the first in the list counts.
        default: The datum everywhere else.
    """

    boxes: tuple[Box, ...]
    data: tuple[Part, ...]
    default: Part
    _masks: tuple[BoxMasks | None, ...]

    def __init__(
        self,
        pieces: Sequence[tuple[Box, Datum]],
        default: Datum = 0,
        *,
        _masks: tuple[BoxMasks | None, ...] | None = None,
    ):
        pieces = list(pieces)
        if not all(isinstance(p, list | tuple) and len(p) == 2 for p in pieces):
            raise TypeError("`pieces` must be a list of `(box, datum)` pairs.")
        for box, _ in pieces:
            require_box(box, "pieces")
        self.boxes = tuple(box for box, _ in pieces)
        self.data = tuple(as_datum(datum, "pieces") for _, datum in pieces)
        self.default = as_datum(default, "default")
        self._masks = _masks or (None,) * len(pieces)

    def __call__(self, points: RealLike) -> Float[Real, "..."]:
        """The values at points of shape `(..., d)`."""
        dim = self.boxes[0].dim if self.boxes else as_real(points, "points").shape[-1]
        frozen = freeze(self, "pieces", dim)
        x = as_points(points, dim)
        note_call(x, lambda: Outline.of(frozen, dim))
        return at_points(frozen, x)

    def __repr__(self) -> str:
        return f"Piecewise(boxes={list(self.boxes)})"

    def parts(self):
        return (*self.data, self.default)

    def jumps(self):
        return [*self.boxes, *super().jumps()]

    def value_shape(self):
        shapes = [part.value_shape() for part in self.parts()]
        return max(shapes, key=len)

    def frozen(self, freeze):
        *data, default = map(freeze, self.parts())
        frozen = Piecewise(
            list(zip(self.boxes, data, strict=True)),
            default,
            _masks=tuple(map(freeze.masks_of, self.boxes)),
        )
        shapes = {part.value_shape() for part in frozen.parts()}
        if len(shapes - {(), (1,)}) > 1:
            raise ValueError(
                f"The pieces of `{freeze.name}` must have one shape, but have {shapes}."
            )
        return frozen

    def _widened(self, part: AbstractDatum, values: Real) -> Real:
        """A scalar beside vectors fills every entry; beside matrices, the diagonal."""
        own = part.value_shape()
        shape = self.value_shape()
        if own == shape:
            return values
        values = values.reshape(values.shape[: values.ndim - len(own)])
        unit = jnp.eye(shape[0]) if len(shape) == 2 else jnp.ones(shape)
        return jnp.tensordot(values, unit, axes=0)

    def value_at(self, point):
        value = self._widened(self.default, self.default.value_at(point))
        for box, datum in zip(self.boxes[::-1], self.data[::-1], strict=True):
            inside = contains(box, point)
            moved = jnp.where(inside, point, (box.lower + box.upper) / 2)
            value = jnp.where(
                inside, self._widened(datum, datum.value_at(moved)), value
            )
        return value

    def _pieces_on(
        self, axes: Axes
    ) -> list[tuple[AbstractDatum, Axes, Sequence[Real]]]:
        pieces = []
        for box, datum, masks in zip(self.boxes, self.data, self._masks, strict=True):
            masks = masks or [within(box, i, x) for i, x in enumerate(axes)]
            moved = [_moved_into(box, i, x, masks[i]) for i, x in enumerate(axes)]
            pieces.append((datum, moved, masks))
        return pieces

    def values_on(self, axes, layout):
        values = self._widened(self.default, self.default.values_on(axes, layout))
        for datum, moved, masks in reversed(self._pieces_on(axes)):
            inside = all_of(layout.spread(masks, "edge"))
            inside = inside.reshape(inside.shape + (1,) * len(self.value_shape()))
            piece = self._widened(datum, datum.values_on(moved, layout))
            values = jnp.where(inside, piece, values)
        return values

    def covers(self, axes):
        pieces = [datum.covers(moved) for datum, moved, _ in self._pieces_on(axes)]
        return all_of([self.default.covers(axes), *pieces])
