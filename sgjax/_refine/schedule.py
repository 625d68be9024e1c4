"""Elements that are each chosen by themselves, and how to make them richer or leaner.

Time is always divided so, and an axis of space if its error lies in a few spots.
"""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._basis.axis import ElementAxis
from .._basis.elements import Elements
from .._basis.pattern import GRADING_RATIO, Pattern
from .._grids.mesh import deepest_grading
from .._resolution.expansion import ElementLine
from .._resolution.truncation import Truncation
from .comparison import Forecast
from .steps import LONGEST_STEP, layers_for, lowered, raised

# A step costs more than in proportion to its degree, so beyond this more are taken.
_HIGHEST_DEGREE = 12


def _nearest(edges: np.ndarray, points: Iterable[float]) -> np.ndarray:
    """The index of the edge that is nearest to each point."""
    return np.searchsorted(edges[1:] / 2 + edges[:-1] / 2, list(points))


class Schedule(NamedTuple):
    """Elements of one degree, whose edges count from zero.

    Attributes:
        corners: The edges at which the solution may have a layer.
        has_adjoint: Whether layers lie before the corners too.
    """

    degree: int
    edges: tuple[float, ...]
    corners: tuple[float, ...]
    has_adjoint: bool

    @property
    def size(self) -> int:
        return (len(self.edges) - 1) * (self.degree + 1)

    def time(self) -> Elements | int:
        breaks = self.edges[1:-1]
        return Elements(self.degree, breaks=[breaks]) if breaks else self.degree

    def axis(self) -> ElementAxis:
        cuts = 2 * np.array(self.edges) / self.edges[-1] - 1
        return ElementAxis(cuts, Pattern(len(cuts) - 1, self.degree))

    def line(self) -> ElementLine:
        return ElementLine(self.axis().cuts, np.full(len(self.edges) - 1, self.degree))

    def with_corners(self, corners: Iterable[float]) -> "Schedule":
        """The schedule whose corners are the edges nearest to these."""
        edges = np.array(self.edges)
        return self._replace(corners=tuple(edges[_nearest(edges, corners)].tolist()))

    def cut(self, times: Iterable[float]) -> "Schedule":
        """The schedule with further edges, but none that would leave a sliver."""
        near = GRADING_RATIO ** (deepest_grading() + 2) * self.edges[-1]
        edges = np.array(self.edges)
        new = np.unique(list(times))
        new = new[np.diff(new, prepend=-np.inf) > near]
        after = np.searchsorted(edges, new).clip(1, len(edges) - 1)
        is_apart = np.minimum(new - edges[after - 1], edges[after] - new) > near
        return self._replace(edges=tuple(np.union1d(edges, new[is_apart]).tolist()))

    def split(self, pieces: Iterable[int]) -> "Schedule":
        """The schedule with each element cut evenly into that many."""
        spans = zip(itertools.pairwise(self.edges), pieces, strict=True)
        return self.cut(t for span, n in spans for t in np.linspace(*span, n + 1)[1:-1])

    def graded(self, layers: Iterable[int]) -> "Schedule":
        """The schedule with that many layers an element, towards its corners."""
        corners = set(self.corners)
        times = []
        for (a, b), count in zip(itertools.pairwise(self.edges), layers, strict=False):
            depths = (b - a) * GRADING_RATIO ** np.arange(1, count + 1)
            times += list(a + depths) if a in corners else []
            times += list(b - depths) if b in corners and self.has_adjoint else []
        return self.cut(times)

    def richer(self) -> "Schedule":
        """A schedule that is better everywhere, and so can check this one."""
        return self._replace(degree=raised(self.degree))

    def grown(self, found: Truncation, aim: float) -> "Schedule":
        """A schedule on which these elements' errors may come down to `aim`."""
        excess = np.maximum(found.errors * math.sqrt(len(found.errors)) / aim, 1)
        # Slow decay is that of a kink, whose error falls as the square of the step.
        order = np.where(found.is_slow, 2, self.degree + 1)
        pieces = np.minimum(np.ceil(excess ** (1 / order)), 2 * LONGEST_STEP)
        layers = [layers_for(x) for x in np.where(found.is_slow, excess, 1)]
        degree = max(min(raised(self.degree), _HIGHEST_DEGREE), self.degree)
        grown = self.split(pieces.astype(int)).cut(self.graded(layers).edges)
        return grown._replace(degree=degree)

    def adapted(self, found: Truncation, forecast: Forecast, aim: float) -> "Schedule":
        """The `grown` schedule, without the edges that serve no purpose."""
        needed = self._merged(forecast, aim / 10, self.corners).edges
        grown = self.grown(found, aim)
        spare = np.setdiff1d(self.edges, needed)
        return grown._replace(edges=tuple(np.setdiff1d(grown.edges, spare).tolist()))

    def _merged(self, forecast: Forecast, aim: float, kept: Iterable[float]):
        """The schedule without edges that it can spare, tried alternately."""
        schedule = self
        failures = 0
        for parity in itertools.cycle([1, 2]):
            edges = np.array(schedule.edges)
            is_tried = np.zeros(len(edges), bool)
            is_tried[parity:-1:2] = True
            is_tried[_nearest(edges, kept)] = False
            wider = schedule._replace(edges=tuple(edges[~is_tried].tolist()))
            errors = forecast(wider.line())
            is_spare = is_tried.copy()
            merged = np.searchsorted(wider.edges, edges[is_tried]) - 1
            is_spare[is_tried] = errors[merged] <= aim / math.sqrt(len(edges) - 1)
            failures = 0 if is_spare.any() else failures + 1
            if failures == 2:
                break
            schedule = schedule._replace(edges=tuple(edges[~is_spare].tolist()))
        return schedule

    def leanest(self, forecast: Forecast, aim: float, least: "Schedule") -> "Schedule":
        """The one with fewest nodes that this one can check, and that would meet `aim`.

        If none would, it is the best that this one can check.
        """
        highest = max(lowered(self.degree), least.degree)
        best = self._replace(degree=highest)
        for degree in range(highest, least.degree - 1, -1):
            lean = self._replace(degree=degree)._merged(forecast, aim, least.edges)
            if lean.size > best.size or np.linalg.norm(forecast(lean.line())) > aim:
                break
            best = lean
        return best
