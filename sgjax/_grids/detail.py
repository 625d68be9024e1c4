"""How many nodes it takes to see all of a datum that is finer than the space."""

import math
from collections.abc import Sequence
from typing import Literal, TypeAlias

import jax
import numpy as np

from .._basis.axis import AbstractAxis
from .._basis.matrix import array_module
from .._data.box import Box, to_reference
from .._data.datum import AbstractDatum, Datum, Knots, knots, node_counts
from .._runtime.checks import epsilon, is_known, numpy_if_known
from .._runtime.types import Real
from .grid import Detail
from .mesh import Mesh

# What a datum is for. A load is integrated once, a coefficient at every iteration,
# and other data are only read at the nodes. For a bound those are the Lobatto nodes,
# wherever it jumps.
Use: TypeAlias = Literal["load", "coefficient", "nodal", "bound"]

# The nodes that a grid may have for its integrals to be exact.
_AFFORDABLE = {"load": 2**21, "coefficient": 2**16}


def _unmet(found: Knots, box: Box, mesh: Mesh, axis: int, use: Use) -> Real:
    """The knots at which a rule has to be cut."""
    x = numpy_if_known(found.positions)
    none = np.zeros(0)
    if not mesh.is_cut:
        # A load gets Gauss nodes for its kinks. A coefficient needs no more than the
        # Lobatto nodes if their widest gap, π/2N of the side, is within a pixel.
        is_seen = use == "load" or np.pi / 2 * (len(x) + 1) <= mesh.degree[axis]
        return none if is_seen and not found.is_jump else x
    if found.is_jump and use == "coefficient":
        return none  # The elements are cut there.
    edges = mesh.known_edges[axis]
    if not (is_known(x) and len(edges)):
        return x
    slack = 8 * epsilon() * abs(edges).max()
    below, above = (np.searchsorted(edges, x + side * slack) for side in (-1, 1))
    return x[below == above]


def details_for(
    data: Sequence[Datum | None], box: Box, mesh: Mesh, use: Use, gauss: bool
) -> list[Detail] | None:
    """What each axis needs for these data; `None` if the Lobatto nodes will do.

    Args:
        gauss: Whether the products of two modes must be exact.
    """
    data = [datum for datum in data if isinstance(datum, AbstractDatum)]
    counts = node_counts(data, mesh.degree, mesh.is_cut) if use == "load" else None
    if counts is None and gauss:
        counts = tuple(axis.degree + 1 for axis in mesh.axes)
    plain = None if counts is None else [Detail(count) for count in counts]
    by_axis = [knots(data, i) for i in range(box.dim) if use in _AFFORDABLE]
    if not any(by_axis):
        return plain

    box = jax.tree.map(numpy_if_known, box)
    cuts = []
    exact = []
    for i, (axis, found) in enumerate(zip(mesh.axes, by_axis, strict=True)):
        parts = [_unmet(k, box, mesh, i, use) for k in found]
        x = array_module(parts).concatenate([np.zeros(0), *parts])
        cuts.append(to_reference(box, i, np.unique(x) if is_known(x) else x))
        least = axis.degree + 1 + max([0, *(k.degree for k in found)]) // 2
        exact.append(least if counts is None or len(x) else counts[i])
    if not any(map(len, cuts)):
        return plain

    # With many knots, a few nodes to a piece do, if the Lobatto nodes cut pieces too.
    def few(count: int) -> list[Detail]:
        return [
            Detail(count, array_module(t, axis).concatenate([t, _inner_nodes(axis)]))
            if len(t) > axis.pattern.nodes * count / max(n - count, 1e-9)
            else Detail(n, t)
            for axis, t, n in zip(mesh.axes, cuts, exact, strict=True)
        ]

    def size(details: list[Detail]) -> int:
        pairs = zip(details, mesh.axes, strict=True)
        return math.prod(
            (len(t) + a.pattern.elements) * (n or 1) for (n, t), a in pairs
        )

    options = [list(map(Detail, exact, cuts)), few(3), few(2)]
    return next((d for d in options if size(d) <= _AFFORDABLE[use]), options[-1])


def _inner_nodes(axis: AbstractAxis) -> Real:
    tables = axis.pattern.tables
    return axis.lobatto().nodes[abs(tables.nodes[tables.is_entry]) < 1]
