"""How one axis of space is divided, and how to make that richer or leaner."""

import bisect
import math
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from .._basis.axis import ElementAxis
from .._basis.pattern import GRADING_RATIO, Pattern
from .._grids.mesh import deepest_grading
from .._resolution.expansion import ElementLine
from .._resolution.truncation import Truncation
from .comparison import Forecast
from .schedule import Schedule
from .steps import LONGEST_STEP, layers_for, lowered, raised

# Past this degree, more elements are cheaper than higher ones.
_HIGHEST_ELEMENT_DEGREE = 16


class Division(NamedTuple):
    """One axis of `Elements`, or of one polynomial.

    Attributes:
        cuts: All of them, with the ends, in the box's coordinates.
        breaks: Those cuts that the problem does not make by itself.
        corners: If each element is chosen by itself, so that all edges are cuts: the
            cuts that there were before.
    """

    cuts: tuple[float, ...]
    breaks: tuple[float, ...]
    degree: int
    cells: int = 1  # For each interval.
    grading: int = 0
    corners: tuple[float, ...] = ()

    @property
    def pattern(self) -> Pattern:
        return Pattern(len(self.cuts) - 1, self.degree, self.cells, self.grading)

    @property
    def size(self) -> int:
        return max(self.pattern.nodes - 2, 1)

    def axis(self) -> ElementAxis:
        cuts = np.array(self.cuts)
        return ElementAxis(np.interp(cuts, cuts[[0, -1]], [-1, 1]), self.pattern)

    def cut(self, points: Iterable[float]) -> "Division":
        """The division with further breaks, but none that would leave a sliver."""
        cuts = list(self.cuts)
        breaks = list(self.breaks)
        near = GRADING_RATIO ** (deepest_grading() + 2) * (cuts[-1] - cuts[0])
        for point in map(float, points):
            if abs(np.array(cuts) - point).min() > near:
                bisect.insort(cuts, point)
                bisect.insort(breaks, point)
        return self._replace(cuts=tuple(cuts), breaks=tuple(breaks))

    def richer(self, may_grade: bool = True) -> "Division":
        """A division that is better everywhere, and so can check this one."""
        deepens = may_grade and 0 < self.grading < deepest_grading()
        return self._replace(degree=raised(self.degree), grading=self.grading + deepens)

    def _one_by_one(self) -> Schedule:
        """The same elements, measured from the lower end."""
        lower, upper = self.cuts[0], self.cuts[-1]
        edges = (np.asarray(self.axis().element_edges()) + 1) / 2 * (upper - lower)
        elements = Schedule(self.degree, tuple(edges.tolist()), (), True)
        return elements.with_corners(x - lower for x in self.corners or self.cuts)

    def _on(self, elements: Schedule) -> "Division":
        """A division with those elements, and the problem's cuts where they were."""
        corners = self.corners or self.cuts
        breaks = tuple(x for x in self.breaks if x in corners)
        bare = Division(corners, breaks, elements.degree, corners=corners)
        return bare.cut(self.cuts[0] + np.array(elements.edges))

    def grown(self, found: Truncation, forecast: Forecast, aim: float) -> "Division":
        """A division on which these elements' errors may come down to `aim`."""
        local = lambda: self._on(self._one_by_one().adapted(found, forecast, aim))
        if self.corners:
            return local()
        even = self._grown_evenly(found, aim)
        if even.cells == self.cells:
            return even
        # A pattern follows cuts that move, so it is given up only for a clear gain.
        uneven = local()
        return uneven if 3 * uneven.size < 2 * even.size else even

    def _grown_evenly(self, found: Truncation, aim: float) -> "Division":
        """Adds layers, orders or cells to all intervals alike, as the errors ask."""
        tables = self.pattern.tables
        total = lambda members: float(np.linalg.norm(found.errors[members]))
        at_cut = (tables.start == 0) | (np.roll(tables.start, -1) == 0)
        at_cut &= found.is_slow & (self.grading < deepest_grading())
        layers = layers_for(total(at_cut) / aim)
        grown = self._replace(grading=min(self.grading + layers, deepest_grading()))

        # Cells that decay slowly hold a kink or a front, which no degree resolves.
        in_cell = tables.degrees == self.degree
        is_rough = found.is_slow & in_cell & ~at_cut
        excess = total(~is_rough & ~at_cut) / aim
        # Where the decay is fast, two orders gain a digit. Layers get only half.
        digits = math.ceil(math.log10(max(excess, 1)))
        degree = self.degree + min(2 * max(digits, layers > 0), self.degree)
        factor = math.ceil(math.sqrt(total(is_rough) / aim))
        if degree > _HIGHEST_ELEMENT_DEGREE and total(in_cell & ~at_cut) > aim:
            factor = max(factor, 2)
            if total(~in_cell & ~at_cut) <= aim:
                degree = max(self.degree, _HIGHEST_ELEMENT_DEGREE)
        cells = self.cells * min(max(factor, 1), LONGEST_STEP)
        return grown._replace(degree=degree, cells=cells)

    def leanest(
        self, forecast: Forecast, aim: float, least: "Division", max_degree: int
    ) -> "Division":
        """The one with fewest nodes that this one can check, and that would meet `aim`.

        If none would, it is the best that this one can check.
        """
        if self.corners:
            lean = self._one_by_one().leanest(forecast, aim, least._one_by_one())
            lean = self._on(lean)
            return lean._replace(degree=min(lean.degree, max_degree))
        degree = max(min(lowered(self.degree), max_degree), least.degree)
        grading = max(self.grading - 1, least.grading)
        best = self._replace(degree=degree, grading=grading)
        counts = {max(self.cells >> k, least.cells) for k in range(32)}
        for cells in sorted(counts):
            # Fewer cells may have a higher degree, as far as factors stay small.
            highest = min(degree * min(self.cells // cells, 2), max_degree)
            for layers in range(least.grading, grading + 1):
                of = lambda n: self._replace(degree=n, cells=cells, grading=layers)  # noqa: B023
                passes = lambda n: _meets(forecast, of(n), aim)  # noqa: B023
                degrees = range(least.degree, highest + 1)
                degrees = [n for n in degrees if of(n).size < best.size]
                if degrees and passes(degrees[-1]):
                    best = of(degrees[bisect.bisect(degrees[:-1], False, key=passes)])
        return best

    def line(self) -> ElementLine:
        return ElementLine.of(self.axis())


def _meets(forecast: Forecast, division: Division, aim: float) -> bool:
    return bool(np.linalg.norm(forecast(division.line())) <= aim)
