"""The elements in time: where the data ask for them, and where the error does."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._basis.elements import Elements
from .._basis.pattern import GRADING_RATIO
from .._problem.evolution import Evolution
from .._resolution.breaks import find_breaks
from .._resolution.survey import Survey
from .._runtime.checks import Faults
from .._sampling.evolution import Time, make_time_axis

_FIRST_DEGREE, _HIGHEST_DEGREE = 8, 16
# What a thinner layer at a corner takes off an error, and what two more degrees do.
_LAYER_GAIN, _DEGREE_GAIN = 3, 7
# A failed element is cut into this many.
_PIECES = 16


def _steps(excess: float, gain: float) -> int:
    return min(max(math.ceil(math.log(excess, gain)), 1), 4)


class Schedule(NamedTuple):
    """Time has one axis, so it is cut only where it has to be.

    Attributes:
        corners: The edges at which the solution may have a layer.
        has_adjoint: Whether layers lie before the corners too.
    """

    degree: int
    edges: tuple[float, ...]
    corners: tuple[float, ...]
    has_adjoint: bool

    @classmethod
    def first(
        cls,
        evolution: Evolution,
        time: Time | None,
        surveys: list[Survey],
        has_adjoint: bool,
    ) -> "Schedule":
        axis, _ = make_time_axis(
            evolution, _FIRST_DEGREE if time is None else time, Faults()
        )
        edges = tuple(map(float, axis.edges))
        corners = () if evolution.is_periodic else (0.0, edges[-1])[: 1 + has_adjoint]
        schedule, pieces = cls(axis.degree, edges, corners, has_adjoint), 1
        for survey in surveys:
            breaks, degree = find_breaks(survey, 0)
            corners += tuple(breaks.tolist())
            pieces = max(pieces, degree // _HIGHEST_DEGREE)
        even = np.linspace(0, edges[-1], pieces + 1)[1:-1]
        return schedule.cut([*corners, *even])._replace(corners=corners)

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * (self.degree + 1)

    def time(self) -> Time:
        breaks = self.edges[1:-1]
        return Elements(self.degree, breaks=[breaks]) if breaks else self.degree

    def cut(self, times: Iterable[float]) -> "Schedule":
        return self._replace(edges=tuple(sorted({*self.edges, *map(float, times)})))

    def richer(self) -> "Schedule":
        return self._replace(degree=self.degree + 2 * math.ceil(self.degree / 8))

    def around(self, when: np.ndarray) -> "Schedule":
        """With the element in which a march failed cut up."""
        return self.cut(np.linspace(when[0], when[1], _PIECES + 1)[1:-1])

    def grown(
        self, edges: np.ndarray, errors: np.ndarray, is_slow: np.ndarray, aim: float
    ) -> "Schedule":
        """From the errors of the elements between the edges that a solve had."""
        excess = errors * math.sqrt(len(errors)) / aim
        may_raise, pairs, cuts = self.degree < _HIGHEST_DEGREE, 0, []
        is_corner = [np.isclose(t, self.corners, 1e-6, 0).any() for t in edges]
        for k, (a, b) in enumerate(itertools.pairwise(edges)):
            if excess[k] <= 1:
                continue
            if may_raise:
                pairs = max(pairs, 1 if is_slow[k] else _steps(excess[k], _DEGREE_GAIN))
            if not is_slow[k]:
                cuts += [] if may_raise else [(a + b) / 2]
                continue
            depths = GRADING_RATIO ** np.arange(1, 1 + _steps(excess[k], _LAYER_GAIN))
            cuts += [(a + b) / 2]
            cuts += list(a + (b - a) * depths) if is_corner[k] else []
            if is_corner[k + 1] and self.has_adjoint:
                cuts += list(b - (b - a) * depths)
        if excess.max() <= 1:
            return self.richer()
        degree = max(min(self.degree + 2 * pairs, _HIGHEST_DEGREE), self.degree)
        return self.cut(cuts)._replace(degree=degree)
