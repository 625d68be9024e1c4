"""Which cells to merge when, and what that costs. All of it follows from shapes.

Each *level* merges neighbouring patches of cells. A merged patch's *front* is the
unknowns that its parts still have. Those that no other patch shares are its *pivots*,
which are eliminated; the others are its *ring*, which goes on to the next level.
"""

import functools
import itertools
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

# Work is counted in the floating-point operations of a large matrix product. Placing
# one entry of a front takes as long as this many.
_ENTRY = 150
# A level takes a few tenths of a second to compile, so it has to save this much work,
# which is some milliseconds, and this share of the rest.
_LEVEL_WORK = 1e8
_LEVEL_SHARE = 0.15
# The most patches that one level merges into one, and their numbers along an axis.
_MOST_PARTS = 16
_FACTORS = 1, 2, 3, 4, 8, 16


class Line(NamedTuple):
    """The cells of one axis. Neighbours share one node."""

    degrees: tuple[int, ...]
    dirichlet: tuple[bool, bool] = (False, False)
    periodic: bool = False

    @property
    def cells(self) -> int:
        return len(self.degrees)

    @property
    def size(self) -> int:
        """How many unknowns there are."""
        return sum(self.degrees) + 1 - sum(self.dirichlet) - self.periodic

    def unknowns(self) -> Int[np.ndarray, "cells n"]:
        """The unknown of each node of each cell; −1 if it has none of its own."""
        degrees = np.array(self.degrees)[:, None]
        local = np.arange(degrees.max() + 1)[None]
        index = np.cumsum(degrees, axis=0) - degrees + local - self.dirichlet[0]
        if self.periodic and self.cells > 1:
            index %= self.size
        return np.where((local <= degrees) & (index < self.size), index, -1)


def packed(degrees: Int[np.ndarray, " e"]) -> tuple[np.ndarray, tuple[int, ...]]:
    """The cell of each element, and the degrees that the cells add up to.

    Cells are padded to the highest degree, so graded layers share one where they fit.
    """
    cell_of = []
    totals = []
    highest = degrees.max()
    for degree in degrees.tolist():
        if not totals or totals[-1] + degree > highest:
            totals.append(0)
        totals[-1] += degree
        cell_of.append(len(totals) - 1)
    return np.array(cell_of), tuple(totals)


class EliminationPlan(NamedTuple):
    """The order of elimination for a system with some fields at each node.

    Attributes:
        widths: For each level, the cells that a patch spans on each axis.
        work: About how many floating-point operations the factorisation is worth.
        kept: About how many numbers the factors hold.
        floats: About how many it holds at its peak.
    """

    lines: tuple[Line, ...]
    fields: int
    widths: tuple[tuple[int, ...], ...]
    work: float
    kept: float
    floats: float

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.size for line in self.lines)


class _Span(NamedTuple):
    """The patches of some width along one axis."""

    patches: int
    inner: int  # The nodes of the largest that it shares with no other.
    shared: int


def _span(line: Line, width: int) -> _Span:
    patches = math.ceil(line.cells / width)
    if patches == 1:
        return _Span(1, line.size, 0)
    nodes = np.add.reduceat(line.degrees, np.arange(0, line.cells, width)).max() + 1
    shared = 2 if line.periodic or patches > 2 else 1
    return _Span(patches, int(nodes) - shared, shared)


def _level_cost(
    spans: list[_Span], earlier: list[_Span] | None, fields: int
) -> tuple[float, float, float]:
    """The work of a level, the numbers that it keeps, and those of its fronts."""
    patches = math.prod(span.patches for span in spans)
    inner = math.prod(span.inner for span in spans)
    ring = fields * (math.prod(span.inner + span.shared for span in spans) - inner)
    if earlier is not None:
        # All is eliminated already but the planes between the parts.
        inner -= math.prod(
            max(now.inner - math.ceil(then.patches / now.patches) + 1, 0)
            for now, then in zip(spans, earlier, strict=True)
        )
    pivots = fields * inner
    entries = patches * (pivots + ring) ** 2
    # An inverse takes twice as long for its operations as a product.
    flops = 2 * patches * pivots * (2 * pivots**2 + pivots * ring + ring**2)
    return flops + _ENTRY * entries, entries - patches * ring**2, entries


def _price(plan: EliminationPlan) -> float:
    levels = len(plan.widths)
    return plan.work * (1 + _LEVEL_SHARE) ** levels + _LEVEL_WORK * levels


@functools.lru_cache(maxsize=256)
def make_plan(lines: tuple[Line, ...], fields: int) -> EliminationPlan:
    """The quickest sequence of merges, found as a shortest path."""
    cells = tuple(line.cells for line in lines)
    span = functools.cache(lambda axis, width: _span(lines[axis], width))
    merges = [
        factors
        for factors in itertools.product(_FACTORS, repeat=len(lines))
        if math.prod(factors) <= _MOST_PARTS
    ]

    @functools.cache
    def spans(widths: tuple[int, ...]) -> list[_Span]:
        return [span(*pair) for pair in enumerate(widths)]

    @functools.cache
    def is_compact(widths: tuple[int, ...]) -> bool:
        """Long thin patches never pay, and leaving them out keeps the search short."""
        sides = [s.inner + s.shared for s in spans(widths)]
        growing = [n for n, w in zip(sides, widths, strict=True) if w > 1]
        unfinished = [
            n for n, s in zip(sides, spans(widths), strict=True) if s.patches > 1
        ]
        return max(growing, default=0) <= 3 * min(unfinished, default=math.inf)

    @functools.cache
    def finish(widths: tuple[int, ...] | None) -> EliminationPlan:
        """The best levels to follow patches of these widths, or bare cells."""
        if widths == cells:
            return EliminationPlan(lines, fields, (), 0, 0, 0)
        start = widths or (1,) * len(lines)
        steps = {
            tuple(min(w * f, n) for w, f, n in zip(start, factors, cells, strict=True))
            for factors in merges
        } - {widths}
        plans = []
        for step in sorted(filter(is_compact, steps)) or sorted(steps):
            rest = finish(step)
            work, kept, entries = _level_cost(
                spans(step), spans(widths) if widths else None, fields
            )
            plans.append(
                rest._replace(
                    widths=(step, *rest.widths),
                    work=work + rest.work,
                    kept=kept + rest.kept,
                    floats=max(entries, rest.floats),
                )
            )
        return min(plans, key=_price)

    best = finish(None)
    nodes = math.prod(max(line.degrees) + 1 for line in lines)
    entries = math.prod(cells) * (fields * nodes) ** 2
    # Beside the factors there are a level's fronts, its parts and their update.
    floats = best.kept + 3 * max(best.floats, entries)
    return best._replace(work=best.work + _ENTRY * entries, floats=floats)
