"""What a function keeps of the data that it calls: their cuts and their clock."""

import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.matrix import array_module
from .._runtime.checks import is_known, numpy_if_known, working_dtype
from .._runtime.types import Real
from .._tracing.calls import Call, Expression
from .._tracing.trace import Shapes
from .box import Box
from .datum import AbstractDatum, AbstractWithParts, Knots, Part, pixel_nodes
from .reading.times import Clock
from .schedule import Schedule


class Outline(NamedTuple):
    """What a datum notes of itself when it is called.

    Attributes:
        knots: For each of its axes. Those of a series are all its times.
        is_mapped: Whether they are not in the coordinates with which it is called.
    """

    knots: Sequence[Sequence[Knots]]
    boxes: Sequence[Box] = ()
    is_mapped: bool = False
    is_series: bool = False
    clock: Clock | None = None

    @classmethod
    def of(cls, datum: AbstractDatum, dim: int, is_mapped: bool = False) -> "Outline":
        return cls([datum.knots(i) for i in range(dim)], datum.jumps(), is_mapped)


class Called(AbstractDatum):
    """Where the data that a function calls are not smooth, in its own coordinates.

    Attributes:
        kinds: For each of `positions`: its axis, and the rest of its `Knots`.
    """

    positions: tuple[Float[Real, " _"], ...]
    boxes: tuple[Box, ...]
    schedules: tuple[Any, ...]
    kinds: tuple[tuple[int, bool, int], ...] = eqx.field(static=True)

    def value_at(self, point):
        return jnp.zeros(())

    def value_shape(self):
        return ()

    def jumps(self):
        return list(self.boxes)

    def knots(self, axis):
        pairs = zip(self.positions, self.kinds, strict=True)
        return [Knots(x, *kind[1:]) for x, kind in pairs if kind[0] == axis]

    def node_counts(self, degree):
        kinks = [
            max((len(k.positions) for k in self.knots(i) if not k.is_jump), default=0)
            for i in range(len(degree))
        ]
        return pixel_nodes(degree, [n + 2 for n in kinks]) if any(kinks) else None


class Calling(AbstractWithParts):
    """A traced function, with what it keeps of the data that it calls."""

    function: Part
    called: Called

    def parts(self):
        return [self.called]

    def value_at(self, point):
        return self.function.value_at(point)

    def value_shape(self):
        return self.function.value_shape()

    def values_on(self, axes, layout):
        return self.function.values_on(axes, layout)


class _Line(NamedTuple):
    """A datum's `axis` is read at `slope` times a coordinate `along`, plus `offset`."""

    axis: int
    along: int
    slope: Real
    offset: Real

    def back(self, x: Real) -> Real:
        return (numpy_if_known(x) - self.offset) / self.slope

    @property
    def is_shift(self) -> bool:
        return is_known(self.slope) and bool(self.slope == 1)

    @property
    def is_identity(self) -> bool:
        return self.is_shift and is_known(self.offset) and bool(self.offset == 0)


def _of_one(points: Expression, k: int, **options: Any) -> Callable:
    """The entries of the points, as a function of the one argument that they read."""
    return lambda x: jnp.ravel(points([x] * (k + 1), **options))


def _lines(points: Expression, shapes: Shapes, k: int, dim: int) -> Iterator[_Line]:
    """The entries of some affine points that follow a single coordinate."""
    zero = np.zeros(shapes[k], working_dtype())

    def coefficients(**options: Any) -> tuple[Real, Real]:
        function = _of_one(points, k, **options)
        offsets = function(zero)
        return offsets, jax.jacfwd(function)(zero).reshape(len(offsets), -1)

    # Which coordinate an entry follows does not depend on the traced numbers.
    stand_in = lambda x: x if is_known(x) else np.full(x.shape, 0.618, x.dtype)
    with jax.ensure_compile_time_eval():
        offsets, slopes = map(np.asarray, coefficients(read=stand_in))
    pattern = slopes != 0
    if not points.is_known():
        offsets, slopes = coefficients()
    for entry in np.flatnonzero(pattern.sum(axis=1) == 1):
        along = int(pattern[entry].argmax())
        slope, offset = (
            numpy_if_known(x) for x in (slopes[entry, along], offsets[entry])
        )
        yield _Line(int(entry % dim), along, slope, offset)


def _knots(outline: Outline, boxes: Sequence[Box], axis: int) -> list[Knots]:
    """The knots of an axis that stay in place, and the ends of some boxes."""
    ends = [numpy_if_known(x)[axis, None] for b in boxes for x in (b.lower, b.upper)]
    found = *outline.knots[axis], *(Knots(x, is_jump=True) for x in ends)
    return [k for k in found if k.positions is not None and len(k.positions)]


def _schedules(call: Call, times: Real, shapes: Shapes, name: str) -> list[Schedule]:
    """Where in time a datum that is read at a function of t has these knots."""
    points, outline = call
    clock = outline.clock
    if not outline.is_series:  # A schedule has a first and a last time too.
        times = array_module(times).pad(array_module(times).sort(times), 1, "edge")
    if not points.is_affine:
        curve = _of_one(points, 0) if points.is_known() else None
        return [Schedule.along_curve(times, curve, name)]
    found = []
    for line in _lines(points, shapes, 0, 1):
        own = clock if line.is_shift else None  # Else the user converts the unit.
        if own and not line.is_identity:  # The user aligns the dates.
            own = dataclasses.replace(own, start=None)
        found.append(Schedule(line.back(times), own))
    return found


def called_by(
    calls: Sequence[Call], shapes: Shapes, name: str, is_mapped: bool
) -> Called | None:
    """What a function of (t, ..., x), or of x alone, keeps of its calls, if anything.

    Args:
        is_mapped: Whether its x is not the box's coordinates.
    """
    last = len(shapes) - 1
    found: list[tuple[int, Knots]] = []
    boxes: list[Box] = []
    schedules: list[Schedule] = []
    for call in calls:
        points, outline = call
        dim = len(outline.knots)
        own = [box for box in outline.boxes if len(jax.tree.leaves(box)) == 2]
        if last and points.reads == {0} and dim == 1:
            for knots in _knots(outline, own, 0):
                schedules += _schedules(call, knots.positions, shapes, name)
            continue
        is_in_space = points.reads == {last} and outline.is_mapped == is_mapped
        if not (is_in_space and points.is_affine and (own or any(outline.knots))):
            continue
        lines = list(_lines(points, shapes, last, dim))
        is_point = [(x.axis, x.along) for x in lines] == [
            (i, i) for i in range(shapes[last][0])
        ]
        if is_point and dim == len(lines) and all(x.is_identity for x in lines):
            boxes += own
            own = []
        for line in lines:
            for knots in _knots(outline, own, line.axis):
                positions = line.back(knots.positions)
                found.append((line.along, knots._replace(positions=positions)))
    if not (found or boxes or schedules):
        return None
    positions = tuple(knots.positions for _, knots in found)
    kinds = tuple((axis, *knots[1:]) for axis, knots in found)
    return Called(positions, tuple(boxes), tuple(schedules), kinds)
