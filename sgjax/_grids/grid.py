"""Quadrature grids that fit the data: tensor products of one rule an axis."""

import functools
import operator
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import array_module, take
from .._basis.rules import AbstractRule, ElementRule, Pieces, Rule
from .._data.box import Box, to_physical, to_reference, within
from .._data.datum import BoxMasks
from .._data.freezing import Masks
from .._runtime.types import Real, Record
from .cut_rules import element_rule, polynomial_rule
from .mesh import Mesh


def union(boxes: Sequence[BoxMasks], layout: Layout) -> Volume:
    """Which nodes of a grid lie in any of some boxes."""
    inside = (functools.reduce(operator.and_, layout.spread(m, "edge")) for m in boxes)
    return functools.reduce(operator.or_, inside)


class Grid(Record):
    """One rule an axis, and the boxes whose union is the region to integrate over."""

    rules: tuple[AbstractRule, ...]
    layout: Layout = eqx.field(static=True)
    region: tuple[BoxMasks, ...] = ()
    # The axis and the end of the face to which it is confined, if it is.
    face: tuple[int, int] | None = eqx.field(static=True, default=None)

    # Physical measure over the box's, in units of its typical value, if that varies.
    density: Volume | None = None
    holes: tuple[BoxMasks, ...] = ()

    @property
    def is_lobatto(self) -> bool:
        return all(rule.is_lobatto for rule in self.rules)

    @property
    def holds_lobatto(self) -> bool:
        return all(rule.holds_lobatto for rule in self.rules)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(rule.nodes) for rule in self.rules)

    def axes(self, box: Box) -> list[Float[Real, " _"]]:
        return [to_physical(box, i, rule.nodes) for i, rule in enumerate(self.rules)]

    def indicator(self) -> Volume:
        """One inside the region and zero outside."""
        if not self.region:
            return jnp.ones(())
        boxes = [self.layout.outer(masks) for masks in self.region]
        return functools.reduce(operator.or_, boxes).astype(float)

    def measure(self) -> Volume:
        """`indicator`, times any density."""
        return (
            self.indicator()
            if self.density is None
            else self.indicator() * self.density
        )

    def is_void(self) -> Volume:
        """Whether each node lies in a hole."""
        return union(self.holes, self.layout)

    def project(self, values: Volume, axes: Sequence[AbstractAxis]) -> Volume:
        pairs = zip(self.rules, axes, strict=True)
        return self.layout.contract([r.projection(a) for r, a in pairs], values)


def lobatto_grid(axes: Sequence[AbstractAxis], layout: Layout) -> Grid:
    return Grid(tuple(axis.lobatto() for axis in axes), layout)


class Detail(NamedTuple):
    """What an axis's rule needs beyond the Lobatto nodes."""

    count: int | None = None  # pyright: ignore[reportIncompatibleMethodOverride]
    knots: Float[Real, " _"] = np.zeros(0)  # In [−1, 1].


def _face_rule(axis: AbstractAxis, end: int) -> AbstractRule:
    t = np.array([2.0 * end - 1])
    if not isinstance(axis, ElementAxis):
        return axis.rule_at(t)
    pieces = Pieces(np.array([end * (axis.pattern.elements - 1)]), t[None])
    return ElementRule(t, np.ones(1), (pieces,))


def _plane_rule(
    box: Box, index: int, axis: AbstractAxis, plane: Real, side: int
) -> tuple[AbstractRule, Real]:
    """The rule on a cut, in the element on one side, and that element's middle."""
    assert isinstance(axis, ElementAxis)
    edges, t = axis.element_edges(), to_reference(box, index, plane[None])
    edge, xp = abs(edges - t[0]).argmin()[None], array_module(edges, t)
    element = xp.clip(edge - 1 + side, 0, axis.pattern.elements - 1)
    middle = (take(edges, element) + take(edges, element + 1)) / 2
    local = (2.0 * (edge - element) - 1)[None]
    rule = ElementRule(t, np.ones(1), (Pieces(element, local),))
    return rule, to_physical(box, index, middle)


def fit_grid(
    box: Box,
    mesh: Mesh,
    layout: Layout,
    details: Sequence[Detail] | None = None,
    *,
    region: Sequence[Box] = (),
    cuts: Sequence[Box] = (),
    face: tuple[int, int] | None = None,
    plane: Real | None = None,
) -> tuple[Grid, Masks]:
    """The Lobatto grid, unless one of the options asks for another.

    Args:
        details: For each axis, the Gauss nodes of each piece, and where pieces end.
        region: Boxes whose union the grid has to cover, instead of all of `box`.
        cuts: Boxes on whose faces the integrand jumps.
        face: An axis and its end, 0 or 1, to which the grid is confined.
        plane: Where on that axis, if not at the box's face. The grid is then read on
            the plane's side that is towards that end.
    """
    rules, masks = [], []
    for i, axis in enumerate(mesh.axes):
        count, knots = details[i] if details else Detail()
        inside = []
        if face is not None and face[0] == i:
            rule = _face_rule(axis, face[1])
            x = to_physical(box, i, rule.nodes)
            inside = [within(other, i, x) for other in [*region, *cuts]]
            if plane is not None:
                rule, x = _plane_rule(box, i, axis, plane, face[1])
                inside = [np.ones(1, bool)] * len(region)
                inside += [
                    (other.lower[i] < x) & (x < other.upper[i]) for other in cuts
                ]
        elif mesh.is_cut:
            rule, inside = element_rule(box, i, mesh, region, cuts, knots, count)
        elif region or cuts or len(knots):
            rule, inside = polynomial_rule(
                box, i, region, cuts, knots, count or axis.size
            )
        elif count is not None:
            rule = Rule(*legendre.gauss(count), np.array(-1.0), count)
        else:
            rule = axis.lobatto()
        rules.append(rule)
        masks.append(inside)
    by_box = list(zip(*masks, strict=False))
    # One polynomial's grid covers only the span of the region.
    boxes = tuple(by_box[: len(region)]) if len(region) > 1 or mesh.is_cut else ()
    by_identity = dict(zip(map(id, cuts), by_box[len(region) :], strict=True))
    return Grid(tuple(rules), layout, boxes, face), by_identity
