"""What is static about an axis of elements: their order, degrees and proportions.

Cuts divide an axis into *intervals*, `count` divides those into *cells*, and grading
divides the cells beside a cut into *elements*.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from . import legendre

GRADING_RATIO = 0.2


class Tables(NamedTuple):
    """One row for each element, padded to the highest degree. Padding has index −1."""

    degrees: Int[np.ndarray, " e"]
    interval: Int[np.ndarray, " e"]
    cell: Int[np.ndarray, " e"]
    start: Float[np.ndarray, " e"]  # As a fraction of the interval.
    width: Float[np.ndarray, " e"]
    entries: Int[np.ndarray, "e n"]  # Of coefficients, and of unshared Lobatto nodes.
    joined: Int[np.ndarray, "e n"]  # Of Lobatto nodes, shared between neighbours.
    nodes: Float[np.ndarray, "e n"]
    weights: Float[np.ndarray, "e n"]
    interpolation: Float[np.ndarray, "e n n"]

    @property
    def is_entry(self) -> Bool[np.ndarray, "e n"]:
        return self.entries >= 0

    @property
    def owner(self) -> Int[np.ndarray, " size"]:
        """The element of each entry."""
        return np.repeat(np.arange(len(self.degrees)), self.degrees + 1)


class Pattern(NamedTuple):
    """How an axis is divided into elements, wherever its cuts may lie."""

    intervals: int
    degree: int
    splits: int = 1
    grading: int = 0

    @property
    def cells(self) -> int:
        return self.intervals * self.splits

    @property
    def elements(self) -> int:
        return self.cells + 2 * self.grading * self.intervals

    @property
    def layer_degrees(self) -> list[int]:
        """From the thickest layer to the thinnest."""
        least = max(math.ceil(self.degree / 2), min(self.degree, 2))
        return [max(self.degree - 2 * k, least) for k in range(1, self.grading + 1)]

    @property
    def nodes(self) -> int:
        """How many distinct Lobatto nodes there are."""
        layers = 2 * self.intervals * sum(self.layer_degrees)
        return self.cells * self.degree + layers + 1

    @property
    def size(self) -> int:
        """How many Legendre coefficients there are."""
        return self.nodes - 1 + self.elements

    @property
    def tables(self) -> Tables:
        return _tables(self)


def _padded(array: np.ndarray, length: int) -> np.ndarray:
    return np.pad(array, [(0, length - n) for n in array.shape])


@legendre.cached
def _tables(pattern: Pattern) -> Tables:
    """Lists the elements of a pattern, with their places and their Lobatto rules."""
    intervals, degree, splits, grading = pattern
    depths = GRADING_RATIO ** np.arange(grading, 0, -1.0)
    edges = np.concatenate([[0], depths, np.arange(1, splits), splits - depths[::-1]])
    widths = np.diff(edges, append=splits)
    widths[len(widths) - grading :] = widths[:grading][::-1]  # Free of cancellation.
    layers = pattern.layer_degrees
    degrees = np.tile([*layers[::-1], *[degree] * splits, *layers], intervals)
    interval = np.repeat(np.arange(intervals), len(edges))
    cell = interval * splits + np.tile(edges.astype(int), intervals)

    order = np.arange(degree + 1)[None]
    first = (np.cumsum(degrees) - degrees)[:, None]
    joined = np.where(order <= degrees[:, None], first + order, -1)
    entries = np.where(joined >= 0, joined + np.arange(len(degrees))[:, None], -1)

    distinct, kind = np.unique(degrees, return_inverse=True)
    rules = [legendre.lobatto(int(n)) for n in distinct]
    lobatto = (
        np.stack([_padded(getattr(rule, name), degree + 1) for rule in rules])[kind]
        for name in ("nodes", "weights", "interpolation")
    )
    start, width = (np.tile(x / splits, intervals) for x in (edges, widths))
    return Tables(degrees, interval, cell, start, width, entries, joined, *lobatto)
