"""Where something is integrated, before any space is chosen."""

from collections.abc import Sequence
from typing import Literal, NamedTuple

import numpy as np
from jaxtyping import Float

from .._data.box import Box
from .._runtime.checks import epsilon
from .._runtime.types import Real


class Surface(NamedTuple):
    """A face of the box or, with `hole`, the wall on that side of a hole."""

    axis: int
    end: int
    hole: int | None = None


class Place(NamedTuple):
    """Somewhere to integrate. With no argument it is the whole domain, at all times.

    Attributes:
        region: Boxes to whose union the volume, or the surface, is confined.
        surface: A face or a wall, in place of the volume.
        points: Physical points, in place of the volume. Each has the weight one.
        amplitudes: This many numbers that have no position, as those of actuators.
        instant: In an evolution, the one time at which the place exists.
    """

    region: tuple[Box, ...] = ()
    surface: Surface | None = None
    points: Float[Real, "n d"] | None = None
    amplitudes: int | None = None
    instant: Literal["first", "last"] | None = None

    @property
    def is_discrete(self) -> bool:
        """Whether it is a list of points or amplitudes, which no space can miss."""
        return self.points is not None or self.amplitudes is not None

    @property
    def is_whole(self) -> bool:
        """Whether it is all of the volume."""
        return not (self.region or self.surface or self.is_discrete)

    def extents(self, box: Box, holes: Sequence[Box]) -> list[tuple[Real, Real]]:
        """The known corners of boxes that cover it; flat ones, for a surface."""
        if self.is_discrete:
            return []
        lower, upper = corners_of(box)
        if self.surface is not None:
            axis, end, hole = self.surface
            lower, upper = corners_of(box if hole is None else holes[hole])
            lower[axis] = upper[axis] = (lower, upper)[end][axis]
        found = (overlap((lower, upper), part) for part in self.region or [box])
        return [extent for extent in found if extent is not None]


def corners_of(box: Box) -> tuple[np.ndarray, np.ndarray]:
    return np.array(box.lower, float), np.array(box.upper, float)


def overlap(extent: tuple[Real, Real], box: Box) -> tuple[Real, Real] | None:
    """The part of a known extent that lies in a box; `None` if it has no measure."""
    lower = np.maximum(extent[0], np.asarray(box.lower, float))
    upper = np.minimum(extent[1], np.asarray(box.upper, float))
    is_flat = extent[0] == extent[1]
    slack = 4 * epsilon() * (abs(lower) + abs(upper))
    if np.where(is_flat, lower <= upper + slack, lower < upper).all():
        return np.where(is_flat, extent[0], lower), np.where(is_flat, extent[1], upper)
    return None
