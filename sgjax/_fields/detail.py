"""Where to sample a function, so that a picture or a table shows all that it holds."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import AbstractDatum
from .._runtime.checks import epsilon, is_known
from .readable import AbstractField

Points = Float[np.ndarray, " _"]

# The samples for each degree. The first that keeps a grid within its budget is taken.
_DENSITIES = 8, 4, 2, 1


class Pieces(NamedTuple):
    """The edges between which a function is a polynomial, of at most this degree."""

    edges: Points
    degree: int

    @classmethod
    def in_time(cls, time: TimeAxis) -> "Pieces":
        return cls(np.asarray(time.edges, float), time.degree)

    def points(self, density: int) -> Points:
        """Chebyshev points of each piece, which crowd as a polynomial's wiggles do."""
        gaps = density * max(self.degree, 1)
        shares = (1 - np.cos(np.linspace(0, np.pi, gaps + 1)[1:-1])) / 2
        inner = self.edges[:-1, None] + np.diff(self.edges)[:, None] * shares
        return np.concatenate([self.edges, inner.ravel()])


def pieces_of(data: Sequence[object], box: Box, axis: int) -> list[Pieces]:
    """The pieces along one axis, of those data that know theirs."""
    found = []
    for datum in data:
        is_datum = isinstance(datum, AbstractDatum)
        if not (is_datum and is_known(datum) and datum.has_axis(axis)):
            continue
        boxes = [*datum.jumps(), box]
        if isinstance(datum, AbstractBoxedDatum):
            boxes[-1:] = datum.box, *(datum.domain.holes if datum.domain else ())
        edges = [[x.lower[axis], x.upper[axis]] for x in boxes if x.dim > axis]
        if isinstance(datum, AbstractField):
            edges += datum.breaks(axis)
            degree = 2 * datum.gauss_counts()[axis]
        else:
            edges += [x.positions for x in datum.knots(axis)]
            degree = max((x.degree for x in datum.knots(axis)), default=2)
        found.append(Pieces(np.unique(np.concatenate(edges)).astype(float), degree))
    # Data that share their pieces need only the points of the highest degree.
    found.sort(key=lambda x: x.degree)
    return list({x.edges.tobytes(): x for x in found}.values())


def _joined(own: Points, more: Points) -> Points:
    """`own`, and the others that lie among them and differ by more than rounding."""
    slack = 4 * epsilon() * abs(own).max()
    more = np.sort(more[(more > own[0]) & (more < own[-1])])
    more = more[np.diff(more, prepend=-np.inf) > slack]
    above = np.searchsorted(own, more)
    is_new = np.minimum(own[above] - more, more - own[above - 1]) > slack
    return np.union1d(own, more[is_new])


def detailed(
    axes: Sequence[Points], pieces: Sequence[Sequence[Pieces]], budget: int
) -> list[Points]:
    """Each axis's points, and between its first and last those of its pieces.

    Args:
        budget: The size of the grid, beyond which it gets no more points than nodes.
    """
    grid = []
    for density in _DENSITIES:
        grid = [
            _joined(own, np.concatenate([x.points(density) for x in parts]))
            if parts
            else own
            for own, parts in zip(axes, pieces, strict=True)
        ]
        if math.prod(map(len, grid)) <= budget:
            break
    return grid
