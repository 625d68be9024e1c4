"""Where to cut an axis so that a function is smooth between the cuts."""

import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._runtime.checks import epsilon
from .survey import Survey

# A piece is smooth if a polynomial of this degree follows it this closely.
_PIECE_DEGREE = 16
_TOLERANCE = 1e-6
# By dimension: the degree up to which one polynomial is better than cutting, and the
# most cuts of an axis.
_WHOLE_DEGREES = {1: (16, 32, 64, 96), 2: (16, 32, 64, 96), 3: (16, 32, 48)}
_MOST_BREAKS = {1: 400, 2: 40, 3: 8}
# An axis is searched in this many stretches, each along its roughest line.
_STRETCHES = 32


class _Lines:
    """A function along some lines parallel to one axis."""

    def __init__(
        self, survey: Survey, axis: int, origins: Float[np.ndarray, "lines d"]
    ):
        self.survey = survey
        self.axis = axis
        self.origins = origins
        self.fine = survey.axes[axis]
        self.values = self.at(self.fine)
        spread = max(
            np.ptp(x, axis=tuple(range(x.ndim - 1))).max()
            for x in (survey.values, self.values)
        )
        self.tolerance = _TOLERANCE * spread + 10 * survey.noise

    def at(self, x: np.ndarray) -> Float[np.ndarray, "x lines c"]:
        points = np.repeat(self.origins[None], len(x), axis=0)
        points[..., self.axis] = x[:, None]
        return self.survey.at(points)

    def is_smooth(self, a: float, b: float, degree: int = _PIECE_DEGREE) -> bool:
        rule = legendre.lobatto(degree)
        series = np.tensordot(
            rule.interpolation, self.at(a + (b - a) * (rule.nodes + 1) / 2), 1
        )
        if abs(series[-2:]).max() * np.sqrt(2 * degree) > self.tolerance:
            return False
        inside = slice(*np.searchsorted(self.fine, [a, b]))
        between = legendre.vandermonde_of(
            2 * (self.fine[inside] - a) / (b - a) - 1, degree
        )
        misfit = np.tensordot(between, series, 1) - self.values[inside]
        return abs(misfit).max(initial=0) <= 3 * self.tolerance

    def breaks(self, most: int) -> np.ndarray | None:
        """The ends of the longest smooth pieces; `None` if there are too many."""
        start, end = self.survey.lower[self.axis], self.survey.upper[self.axis]
        shortest = 2 * epsilon() * max(abs(start), abs(end))
        edges = [start]
        pending = [end]
        while pending:
            a, b = edges[-1], pending[-1]
            if b - a > shortest and not self.is_smooth(a, b):
                pending.append((a + b) / 2)
                continue
            if len(edges) > 1 and self.is_smooth(edges[-2], b):
                edges.pop()
            edges.append(pending.pop())
            if len(edges) > 2 * most + 2:
                return None
        # A sliver between two long pieces is a jump or a kink, which takes one cut.
        widths = np.diff(edges)
        beside = np.minimum(
            np.append(widths[1:], np.inf), np.append(np.inf, widths[:-1])
        )
        points = np.array(edges)
        for k in np.flatnonzero(widths < 1e-3 * beside):
            ends = [x for x in points[k : k + 2] if x in (start, end)]
            points[k : k + 2] = ends[0] if ends else points[k : k + 2].mean()
        points = np.unique(points)[1:-1]
        return points if len(points) <= most else None


def _roughest_lines(survey: Survey, axis: int) -> Float[np.ndarray, "lines d"]:
    roughness = abs(np.diff(survey.values, 4, axis)).max(axis=-1)
    origins = []
    for stretch in np.array_split(roughness, _STRETCHES, axis):
        index = list(np.unravel_index(stretch.argmax(), stretch.shape))
        index[axis] = np.intp(0)
        origins.append([x[k] for x, k in zip(survey.axes, index, strict=True)])
    return np.unique(origins, axis=0)


def find_breaks(survey: Survey, axis: int) -> tuple[np.ndarray, int]:
    """The cuts that a function needs on an axis or, if none, the degree."""
    dim = len(survey.axes)
    origins = _roughest_lines(survey, axis)
    lines = _Lines(survey, axis, origins)
    ends = survey.lower[axis], survey.upper[axis]
    for degree in _WHOLE_DEGREES[dim]:
        if lines.is_smooth(*ends, degree):
            return np.zeros(0), degree
    breaks = lines.breaks(_MOST_BREAKS[dim])
    # A curved jump would take a cut for each line. Cuts cannot follow it.
    return np.zeros(0) if breaks is None else breaks, 0
