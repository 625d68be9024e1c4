"""A part of a solution as one array of Legendre coefficients, over space and time.

All of this runs in NumPy for known arrays, so that judging a solution compiles nothing,
and in JAX for traced ones.
"""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from .._basis import legendre
from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.matrix import array_module
from .._basis.time_axis import TimeAxis
from .._data.box import to_physical
from .._fields.field import Field
from .._fields.series import Interpolant
from .._fields.trajectory import Trajectory, steady_form
from .._runtime.types import Real


class ElementLine(NamedTuple):
    """The elements along one axis of space or time, which is mapped to [−1, 1]."""

    edges: Float[Real, " e+1"]
    degrees: Int[np.ndarray, " e"]

    @classmethod
    def of(cls, axis: AbstractAxis) -> "ElementLine":
        return cls(axis.element_edges(), axis.pattern.tables.degrees)

    @classmethod
    def in_time(cls, time: TimeAxis) -> "ElementLine":
        edges = 2 * (time.edges - time.edges[0]) / time.duration - 1
        return cls(edges, np.full(time.elements, time.degree))

    @property
    def fractions(self) -> Float[Real, " e"]:
        """How much of the axis each element takes."""
        return (self.edges[1:] - self.edges[:-1]) / 2

    @property
    def owner(self) -> Int[np.ndarray, " size"]:
        """The element of each coefficient."""
        return np.repeat(np.arange(len(self.degrees)), self.degrees + 1)

    @property
    def is_entry(self) -> Bool[np.ndarray, "e n"]:
        """Which orders each element has."""
        return np.arange(self.degrees.max() + 1)[None] <= self.degrees[:, None]

    def by_element(self, x: Float[Real, "size ..."]) -> Float[Real, "e n ..."]:
        """One row for each element, padded with zeros."""
        if len(self.degrees) == 1:
            return x[None]  # Indexing would gather an array that is split over devices.
        is_entry = self.is_entry
        entries = np.cumsum(is_entry).reshape(is_entry.shape) - 1
        return x[entries] * is_entry.reshape(*entries.shape, *[1] * (x.ndim - 1))

    def constant(self) -> Float[Real, " size"]:
        """The coefficients of the function 1."""
        is_first = np.diff(self.owner, prepend=-1) > 0
        return self.fractions[self.owner] ** 0.5 * is_first

    def gauss(self) -> tuple[Float[Real, " size"], Float[Real, " size"]]:
        """Nodes that integrate the square of any series, and weights that sum to 1."""
        return self.composite([legendre.gauss(int(n) + 1) for n in self.degrees])

    def composite(self, rules: Sequence[tuple[Real, Real]]) -> tuple[Real, Real]:
        """One rule for the axis, from one of degree + 1 nodes for each element."""
        nodes, weights = map(np.concatenate, zip(*rules, strict=True))
        fractions = self.fractions[self.owner]
        return self.edges[self.owner] + fractions * (nodes + 1), fractions * weights


def spread(vector: Real, axis: int, ndim: int) -> Real:
    """The vector along one axis of an array, ready to broadcast."""
    return vector.reshape([-1 if k == axis else 1 for k in range(ndim)])


def outer(vectors: Sequence[Real]) -> Real:
    """The product of one vector along each axis."""
    factors = (spread(x, axis, len(vectors)) for axis, x in enumerate(vectors))
    return functools.reduce(operator.mul, factors)


def norm(x: Real) -> Float[Real, ""]:
    """The 2-norm, free of overflow."""
    xp = array_module(x)
    peak = xp.maximum(abs(x).max(), xp.finfo(x.dtype).tiny)
    return peak * xp.sqrt(((x / peak) ** 2).sum())


class Expansion(NamedTuple):
    """The variation about the mean. Coefficients are orthonormal in the domain's mean.

    Attributes:
        lines: For each axis of `coefficients`, its elements; `None` for an axis that
            counts actuators. Space comes first, and any time last.
        solid: One for the elements of the domain, and zero for those in holes.
    """

    coefficients: Real
    mean: Float[Real, ""]
    lines: tuple[ElementLine | None, ...]
    solid: Real

    @property
    def axes(self) -> list[tuple[int, ElementLine]]:
        """The lines of space and time, with their places in `coefficients`."""
        return [(i, line) for i, line in enumerate(self.lines) if line is not None]

    def over(self, size: Real) -> "Expansion":
        """The expansion in units of `size`."""
        size = array_module(size).where(size == 0, 1, size)
        return self._replace(
            coefficients=self.coefficients / size, mean=self.mean / size
        )

    def at_coefficients(self, by_element: Real) -> Real:
        """From a value for each element, one for each coefficient."""
        for i, line in self.axes:
            if by_element.shape[i] > 1:
                by_element = by_element.take(line.owner, i)
        return by_element

    def one(self) -> Real:
        """The coefficients of the function 1."""
        ones = outer([line.constant() for _, line in self.axes])
        ones = ones * self.at_coefficients(self.solid)
        return ones / norm(ones)

    def slopes(self, axis: int) -> Real:
        """The coefficients of the derivative along an axis, in its [−1, 1]."""
        xp = array_module(self)
        line = dict(self.axes)[axis]
        moved = xp.moveaxis(self.coefficients, axis, 0)
        rows = line.by_element(moved.reshape(len(moved), -1))
        derivative = legendre.derivative(int(line.degrees.max()))[None]
        rows = (derivative @ rows) / line.fractions[:, None, None]
        return xp.moveaxis(rows[line.is_entry].reshape(moved.shape), 0, axis)


def _series_in_time(series: Interpolant) -> Float[Real, "... size"]:
    """From values at the nodes on the first axis, to coefficients on the last."""
    time = series.time
    values = series.values
    rows = values.reshape(time.elements, time.degree + 1, -1)
    # Projecting only the change keeps the rounding of an offset out of the high orders.
    level = rows[:, :1]
    is_mean = np.eye(time.degree + 1, 1)[None]
    rows = time.reference.projection[None] @ (rows - level) + is_mean * level
    rows = rows * ElementLine.in_time(time).fractions[:, None, None] ** 0.5
    return array_module(rows).moveaxis(rows.reshape(values.shape), 0, -1)


def _solid(field: Field, lines: Sequence[ElementLine]) -> Real:
    solid = np.ones([1] * len(lines))
    box = field.box
    centres = [
        to_physical(box, i, line.edges[:-1] + line.fractions)
        for i, line in enumerate(lines[: box.dim])
    ]
    for hole in field.domain.holes if field.domain else ():
        inside = [
            (hole.lower[i] < x) & (x < hole.upper[i]) for i, x in enumerate(centres)
        ]
        inside += [np.ones(1, bool)] * (len(lines) - box.dim)
        solid = solid * ~outer(inside)
    return solid


def lines_of(part: Any) -> tuple[ElementLine, ...]:
    """The elements of a field, or of a trajectory of fields, with any time last."""
    lines = tuple(map(ElementLine.of, steady_form(part).axes))
    if isinstance(part, Trajectory):
        return (*lines, ElementLine.in_time(part.time_axis))
    return lines


def expand(part: Field | Trajectory) -> Expansion:
    """The expansion of a field, or of a trajectory of fields."""
    field: Any = steady_form(part)
    lines = lines_of(part)
    coefficients = field.coefficients
    if isinstance(part, Trajectory):
        coefficients = _series_in_time(coefficients)
    coefficients = coefficients[: len(lines[0].owner)]  # Without any padding.
    for i, (axis, line) in enumerate(zip(field.axes, lines, strict=False)):
        if isinstance(axis, ElementAxis):
            # A thin element's edges lack the last digits of its width. Left so, a level
            # would seem to vary there.
            ratios = (line.fractions / axis.fractions())[line.owner] ** 0.5
            coefficients = coefficients * spread(ratios, i, len(lines))
    whole = Expansion(coefficients, np.zeros(()), lines, _solid(field, lines))
    xp = array_module(whole)
    share = (whole.solid * outer([line.fractions for line in lines])).sum()
    is_solid = whole.at_coefficients(whole.solid) > 0
    coefficients = xp.where(is_solid, coefficients, 0) / xp.sqrt(share)
    one = whole.one()
    mean = (one * coefficients).sum()
    return whole._replace(coefficients=coefficients - mean * one, mean=mean)


def expand_amplitudes(series: Interpolant) -> Expansion:
    """The expansion in time of one number for each actuator. Its mean stays in it."""
    coefficients = _series_in_time(series)
    lines = None, ElementLine.in_time(series.time)
    unit = coefficients / len(coefficients) ** 0.5
    return Expansion(unit, np.zeros(()), lines, np.ones((1, 1)))
