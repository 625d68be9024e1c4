"""Rules that are cut where the data jump, for each kind of axis.

Nodes and weights move with the boxes' corners, which makes integrals differentiable
in them. With each rule come masks: for each box, the nodes that lie inside it.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool

from .._basis import legendre
from .._basis.axis import ElementAxis
from .._basis.matrix import array_module, take
from .._basis.rules import ElementRule, Pieces, Rule
from .._data.box import Box, to_reference
from .._runtime.checks import is_known, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real
from .mesh import Mesh, resolution

AxisMasks: TypeAlias = Sequence[Bool[Real, " nodes"]]


def _ends(box: Box, boxes: Sequence[Box], axis: int, middle: Real) -> Real:
    """The boxes' lower ends, then `middle`, then their upper ends reversed."""
    lower = [numpy_if_known(b.lower)[axis, None] for b in boxes]
    upper = [numpy_if_known(b.upper)[axis, None] for b in reversed(boxes)]
    parts = [lower, upper]
    xp = array_module(box, boxes, middle)
    lower, upper = (
        to_reference(box, axis, xp.concatenate([np.zeros(0), *x])) for x in parts
    )
    return xp.concatenate([lower, middle, upper])


def _gauss_pieces(starts: Real, widths: Real, count: int) -> tuple[Real, Real]:
    """The Gauss nodes and weights of some intervals, one row for each."""
    nodes, weights = legendre.gauss(count)
    halves = widths[:, None] / 2
    return starts[:, None] + halves * (nodes[None] + 1), halves * weights[None]


def _clamped(edges: Real, regions: int) -> Real:
    """Moves the ends of `_ends` into the span of its first few boxes."""
    low = edges[:regions].min()
    high = edges[-regions:].max()
    xp = array_module(edges)
    return xp.where(edges < low, low, xp.where(edges > high, high, edges))


@small_program
def _composite(
    edges: Real, boxes: int, pieces: int, count: int
) -> tuple[Rule, AxisMasks]:
    order = jnp.argsort(edges, stable=True)
    starts = edges[order]
    widths = jnp.diff(edges[order])
    kept = jnp.sort(jnp.argsort(-widths)[:pieces])
    nodes, weights = _gauss_pieces(starts[kept], widths[kept], count)
    # Membership goes by rank, not by position: a piece of zero width between two
    # equal corners weighs nothing, but its side decides the derivative.
    rank = jnp.argsort(order)
    piece = jnp.repeat(kept, count)
    masks = [(rank[k] <= piece) & (piece < rank[-1 - k]) for k in range(boxes)]
    return Rule(nodes.ravel(), weights.ravel(), starts[0], count), masks


def polynomial_rule(
    box: Box,
    axis: int,
    region: Sequence[Box],
    cuts: Sequence[Box],
    knots: Real,
    count: int,
) -> tuple[Rule, AxisMasks]:
    """Gauss nodes between each two corners or knots, within the span of the region."""
    outer = list(region) or [box]
    box = jax.tree.map(numpy_if_known, box)
    edges = _clamped(_ends(box, [*outer, *cuts], axis, knots), len(outer))
    pieces = len(np.unique(edges) if is_known(edges) else edges) - 1
    rule, masks = _composite(edges, len(outer) + len(cuts), pieces, count)
    rule = jax.tree.map(numpy_if_known, rule)
    return rule, [*masks[: len(region)], *masks[len(outer) :]]


def _between_knots(axis: ElementAxis, knots: Real, count: int) -> ElementRule:
    edges = axis.element_edges()
    xp = array_module(axis, knots)
    points = xp.concatenate([edges[:-1], xp.clip(knots, -1, 1), edges[-1:]])
    order = xp.argsort(points, stable=True)
    element = xp.maximum(xp.cumsum(order[:-1] < len(edges) - 1) - 1, 0)
    nodes, weights = _gauss_pieces(points[order][:-1], xp.diff(points[order]), count)
    return ElementRule(nodes.ravel(), weights.ravel(), (axis.place(element, nodes),))


def just_inside(
    axis: ElementAxis, margin: Real, is_periodic: bool = False
) -> ElementRule:
    """The Lobatto rule, with data read on each element's own side of its edges."""
    rule = axis.lobatto()
    tables = axis.tables
    local = tables.nodes[tables.is_entry]
    inwards = -local * (abs(local) == 1)
    inwards[[0, -1]] *= is_periodic  # A seam is an edge like any other.
    shift = array_module(rule, margin).minimum(margin, rule.weights) * inwards
    return dataclasses.replace(rule, nodes=rule.nodes + _fixed(shift))


def _fixed(x: Real) -> Real:
    return x if is_known(x) else jax.lax.stop_gradient(x)


def _with_slivers(
    rule: ElementRule, axis: ElementAxis, corners: Real, cut: Real
) -> ElementRule:
    """Adds two nodes of weight zero for each corner: one before it and one after.

    Corners that coincide share a cut, which can follow only one. Should another slip,
    a sliver changes its material, and the derivatives of these weights say so. The
    nodes move with the sliver's middle, which second derivatives need.
    """
    at_cut = take(axis.cuts, cut)
    slip = corners - at_cut
    slip -= jax.lax.stop_gradient(slip)
    is_last = cut == axis.pattern.intervals
    element = cut * (axis.pattern.elements // axis.pattern.intervals) - is_last
    local = 2 * is_last - 1 + slip / 2 / take(axis.fractions(), element)
    pieces = Pieces(element, jnp.stack([local, local], axis=1))
    # The node after a cut's last corner has the material of the element beyond it.
    index = jnp.where(cut[:, None] == cut[None], jnp.arange(len(corners))[None], -1)
    first = jnp.argmax(index >= 0, axis=1)
    sides = len(rule.nodes) + jnp.where(is_last, 2 * first, 2 * index.max(axis=1) + 1)
    return ElementRule(
        jnp.concatenate([rule.nodes, (at_cut + slip / 2).repeat(2)]),
        jnp.concatenate([rule.weights, jnp.stack([slip, -slip], axis=1).ravel() / 2]),
        (*rule.pieces, pieces),
        jnp.concatenate([jnp.arange(len(rule.nodes)), sides.repeat(2)]),
        holds_lobatto=rule.holds_lobatto,
    )


def element_rule(
    box: Box,
    index: int,
    mesh: Mesh,
    region: Sequence[Box],
    cuts: Sequence[Box],
    knots: Real,
    count: int | None,
) -> tuple[ElementRule, AxisMasks]:
    """The Lobatto nodes, or `count` Gauss nodes between each two edges or knots."""
    axis = mesh.axes[index]
    boxes = [*region, *cuts]
    box = jax.tree.map(numpy_if_known, box)
    assert isinstance(axis, ElementAxis)
    if count is None:
        rule = just_inside(axis, resolution(box, index), index in mesh.periodic)
    else:
        rule = _between_knots(axis, knots, count)
    if not boxes:
        return rule, []

    # Membership goes by rank: by the cut, and among equals by the place in `corners`.
    corners = _ends(box, boxes, index, np.zeros(0))
    cut = abs(corners[:, None] - axis.cuts[None]).argmin(axis=1)
    stride = 2 * len(corners) + 2
    rank = cut * stride + 2 * np.arange(len(corners)) + 1
    place = (take(axis.tables.interval, rule.elements(axis)) + 1) * stride - 1
    if mesh.may_slip[index]:
        rule = _with_slivers(rule, axis, corners, cut)
        place = jnp.concatenate(
            [place, jnp.stack([rank - 1, rank + 1], axis=1).ravel()]
        )
    if region:  # A datum may be undefined outside it, where it has no weight.
        low, high = corners[: len(region)].min(), corners[-len(region) :].max()
        xp = array_module(rule.nodes, corners)
        nodes = rule.nodes
        nodes = xp.where(nodes < low, low, xp.where(nodes > high, high, nodes))
        rule = dataclasses.replace(rule, nodes=nodes)
    return rule, [(rank[k] < place) & (place < rank[-1 - k]) for k in range(len(boxes))]
