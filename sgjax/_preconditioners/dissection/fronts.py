"""Where each unknown goes at each level of a plan.

Patches differ at the faces of the box and where elements are graded, so each has its
own row in a table, and all are padded to the largest. An index past the end of the
array that it points into marks padding.
"""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from .gauss_jordan import whole_panels
from .plan import EliminationPlan, Line


class Level(NamedTuple):
    """The *parts* of a level are the patches of the one before, or the cells.

    Attributes:
        pivots: For each pivot of each patch, its copies in the flattened parts.
        ring: The same for the ring.
        columns: For each unknown of its patch's front, each part's own place for it.
        places: For each unknown of each part, where it is in the flattened fronts.
    """

    pivots: Int[np.ndarray, "copies patches pivots"]
    ring: Int[np.ndarray, "fewer patches ring"]
    columns: Int[np.ndarray, "parts front"]
    places: Int[np.ndarray, "parts n"]


class CellUnknowns(NamedTuple):
    """The unknowns of each cell, with the fields interleaved.

    Attributes:
        shared: The unknown at each place of each cell.
        owned: The same, but with each unknown left in only one of its cells.
        owners: That place of each unknown, in the flattened cells.
    """

    shared: Int[np.ndarray, "cells n"]
    owned: Int[np.ndarray, "cells n"]
    owners: Int[np.ndarray, " unknowns"]


@functools.lru_cache(maxsize=8)
def cell_unknowns(lines: tuple[Line, ...], fields: int) -> CellUnknowns:
    table = np.zeros((1, 1), int)
    for own in [line.unknowns() for line in lines] + [np.arange(fields)[None]]:
        before = table[:, None, :, None]
        along = own[None, :, None, :]
        index = before * (own.max() + 1) + along
        index = np.where((before < 0) | (along < 0), -1, index)
        table = index.reshape(len(table) * len(own), -1)
    size = table.max() + 1
    shared = np.where(table < 0, size, table).astype(np.uint32)
    owners = np.unique(shared, return_index=True)[1][:size]
    owned = np.full_like(shared, size)
    owned.ravel()[owners] = np.arange(size)
    return CellUnknowns(shared, owned, owners.astype(np.uint32))


def _ranks(groups: Int[np.ndarray, " n"]) -> Int[np.ndarray, " n"]:
    """The place of each entry among its equals, in a sorted array."""
    return np.arange(len(groups)) - np.searchsorted(groups, groups)


def _merge(
    unknowns: Int[np.ndarray, "parts n"],
    patch_of: Int[np.ndarray, " parts"],
    pivot: int,
) -> tuple[Level, Int[np.ndarray, "patches ring"]]:
    """The level that merges parts with these unknowns, and the unknowns it leaves.

    Args:
        patch_of: The patch that each part goes into.
        pivot: How many rows are eliminated together.
    """
    width = unknowns.shape[1]
    patches = patch_of.max() + 1
    size = unknowns.max() + 1

    # A copy is an unknown in a part, and a member is an unknown in a patch.
    copies = np.flatnonzero(unknowns >= 0)
    keys = patch_of[copies // width] * size + unknowns.ravel()[copies]
    order = np.argsort(keys, kind="stable")
    copies = copies[order]
    keys, member_of = np.unique(keys[order], return_inverse=True)
    patch, unknown = np.divmod(keys, size)
    is_pivot = np.bincount(unknown)[unknown] == 1

    place = np.zeros(len(keys), int)
    place[is_pivot] = _ranks(patch[is_pivot])
    pivots = whole_panels(max(place.max() + 1, pivot), pivot)
    place[~is_pivot] = pivots + _ranks(patch[~is_pivot])
    front = max(place.max() + 1, pivots)

    number = _ranks(member_of)
    sources = np.full((number.max() + 1, patches, front), unknowns.size, np.uint32)
    sources[number, patch[member_of], place[member_of]] = copies
    ring_copies = number[~is_pivot[member_of]].max(initial=0) + 1
    columns = np.full((len(unknowns), front), width, np.uint32)
    columns[copies // width, place[member_of]] = copies % width
    places = np.full(unknowns.shape, patches * front, np.uint32)
    places.ravel()[copies] = (patch * front + place)[member_of]
    members = np.full((patches, front), -1)
    members[patch, place] = unknown
    level = Level(
        sources[..., :pivots].copy(),
        sources[:ring_copies, :, pivots:].copy(),
        columns,
        places,
    )
    return level, members[:, pivots:]


@functools.lru_cache(maxsize=4)
def levels_of(plan: EliminationPlan, pivot: int) -> list[Level]:
    """The tables, which take time in step with the unknowns to build."""
    shared, _, owners = cell_unknowns(plan.lines, plan.fields)
    remaining = np.where(shared < len(owners), shared.astype(int), -1)
    levels = []
    cells = np.array([line.cells for line in plan.lines])
    earlier = np.ones_like(cells)
    for widths in map(np.array, plan.widths):
        corners = np.indices(tuple(-(-cells // earlier))).reshape(len(cells), -1)
        merged = corners * earlier[:, None] // widths[:, None]
        patch_of = np.ravel_multi_index(tuple(merged), tuple(-(-cells // widths)))
        level, remaining = _merge(remaining, np.asarray(patch_of), pivot)
        levels.append(level)
        earlier = widths
    return levels
