"""Quadrature grids that fit the data: tensor products of one rule an axis."""

import functools
import operator
from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import array_module, take
from .._basis.rules import AbstractRule, ElementRule, Pieces, Rule
from .._data.box import Box, to_physical, to_reference, within
from .._data.datum import BoxMasks, map_over_grid
from .._data.freezing import Masks
from .._runtime.checks import numpy_if_known
from .._runtime.types import Face, Real, Record
from .cut_rules import AxisMasks, element_rule, polynomial_rule
from .mesh import Mesh
from .place import Surface

Boxes: TypeAlias = Sequence[Box]


def union(boxes: Sequence[BoxMasks], layout: Layout) -> Volume:
    """Which nodes of a grid lie in any of some boxes."""
    inside = (functools.reduce(operator.and_, layout.spread(m, "edge")) for m in boxes)
    return functools.reduce(operator.or_, inside)


class Grid(Record):
    """The nodes of a place in the volume or on a surface: one rule an axis.

    Attributes:
        region: The boxes whose union is to be integrated over; all nodes, if none.
        face: On a surface, the axis of its normal, and which of the two sides it is.
        holes: For each hole, the nodes that it covers.
        density: Physical measure over the box's, in units of its typical value. It is
            zero in holes, and `None` on a plain box.
        share: What turns a mean over a surface into its part of a mean over the box.
    """

    rules: tuple[AbstractRule, ...]
    layout: Layout = eqx.field(static=True)
    region: tuple[BoxMasks, ...] = ()
    face: Face | None = eqx.field(static=True, default=None)
    holes: tuple[BoxMasks, ...] = ()
    density: Volume | None = None
    share: Real | None = None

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

    @property
    def is_uniform(self) -> bool:
        """Whether every node counts in full."""
        return self.density is None and not self.region

    def measure(self) -> Volume:
        """`indicator`, times any density."""
        if self.density is None:
            return self.indicator()
        return self.indicator() * self.density

    def per_volume(self, values: Real) -> Real:
        """Scales values so that their integral is a part of a mean over the box."""
        return values if self.share is None else values * self.share

    def is_void(self) -> Volume:
        """Whether each node lies in a hole."""
        return union(self.holes, self.layout)

    def is_exposed(self) -> Volume:
        """One at the nodes that lie in the region and in no hole, else zero."""
        inside = self.indicator()
        return jnp.where(self.is_void(), 0, inside) if self.holes else inside

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.layout.padded(self.shape)

    def map(self, function: Callable, box: Box, *fields: Real) -> Any:
        """`function(*values of the fields, point)` at every node."""
        return map_over_grid(function, self.axes(box), self.layout, *fields)

    def on_face(self, axes: Sequence[AbstractAxis], axis: int, end: int) -> "Grid":
        """The part of a Lobatto grid that lies on a face of the box."""
        index = end * (axes[axis].size - 1)

        def confined(each: Sequence[Any], normal: Any) -> tuple[Any, ...]:
            return (*each[:axis], normal, *each[axis + 1 :])

        rules = confined(self.rules, _face_rule(axes[axis], end))
        holes = tuple(confined(m, m[axis][index, None]) for m in self.holes)
        return Grid(rules, self.layout, face=(axis, end), holes=holes)

    def project(self, values: Volume, axes: Sequence[AbstractAxis]) -> Volume:
        pairs = zip(self.rules, axes, strict=True)
        return self.layout.contract([r.projection(a) for r, a in pairs], values)


class Points(Record):
    """The nodes of a place that is a list of points, in the box's coordinates."""

    points: Float[Real, "n d"]
    share: Real  # One over the physical volume.

    face: ClassVar[None] = None
    is_uniform: ClassVar[bool] = True

    @property
    def stored_shape(self) -> tuple[int, ...]:
        return self.points.shape[:1]

    def measure(self) -> Real:
        return jnp.ones(())

    def per_volume(self, values: Real) -> Real:
        return values * self.share

    def map(self, function: Callable, box: Box, *fields: Real) -> Any:
        return jax.vmap(function)(*fields, self.points)

    def in_reference(self, box: Box) -> Float[Real, "d n"]:
        return jnp.stack([to_reference(box, i, x) for i, x in enumerate(self.points.T)])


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


def _wall_rule(
    box: Box, mesh: Mesh, surface: Surface, holes: Sequence[Box]
) -> tuple[AbstractRule, list[Real]]:
    """A wall's rule, in the element outside its hole, and which holes hide the wall."""
    index, end, own = surface
    axis = mesh.axes[index]
    assert isinstance(axis, ElementAxis) and own is not None
    edges = axis.element_edges()
    count = axis.pattern.elements
    planes = [
        numpy_if_known((hole.lower, hole.upper)[end])[index, None] for hole in holes
    ]
    cuts = [abs(edges - to_reference(box, index, x)).argmin()[None] for x in planes]
    xp = array_module(cuts)
    beyond = cuts[own] - 1 + end
    # On a face of the box a wall borders only its own hole, unless that is a seam.
    element = (
        beyond % count if index in mesh.periodic else xp.clip(beyond, 0, count - 1)
    )
    middle = (take(edges, element) + take(edges, element + 1)) / 2
    middle = to_physical(box, index, middle)
    is_hidden = [(h.lower[index] < middle) & (middle < h.upper[index]) for h in holes]
    for k in range(own):  # Where the walls of two holes coincide, the first counts.
        is_hidden[k] |= cuts[k] == cuts[own]
    t = to_reference(box, index, planes[own])
    local = np.array([[1.0 - 2 * end]])
    if mesh.may_slip[index]:  # The cut may follow another corner than this wall's.
        slip = t - take(edges, cuts[own])
        # A sliver lies above its cut, so at a lower wall it sees no normal gradient.
        # What it leaves out there cancels half of what the wall's own move adds.
        slip = (slip - jax.lax.stop_gradient(slip)) * (1 + end) / 2
        local = local + (slip / take(axis.fractions(), element))[None]
    pieces = Pieces(element, local)
    return ElementRule(t, np.ones(1), (pieces,)), is_hidden


def _rule_along(
    box: Box, index: int, mesh: Mesh, detail: Detail, region: Boxes, cuts: Boxes
) -> tuple[AbstractRule, AxisMasks]:
    axis = mesh.axes[index]
    count, knots = detail
    if mesh.is_cut:
        return element_rule(box, index, mesh, region, cuts, knots, count)
    if region or cuts or len(knots):
        return polynomial_rule(box, index, region, cuts, knots, count or axis.size)
    if count is not None:
        return Rule(*legendre.gauss(count), np.array(-1.0), count), []
    return axis.lobatto(), []


def fit_grid(
    box: Box,
    mesh: Mesh,
    layout: Layout,
    details: Sequence[Detail] | None = None,
    *,
    region: Boxes = (),
    holes: Boxes = (),
    cuts: Boxes = (),
    face: Face | Surface | None = None,
) -> tuple[Grid, Masks]:
    """The Lobatto grid, unless one of the options asks for another.

    Args:
        details: For each axis, the Gauss nodes of each piece, and where pieces end.
        region: Boxes whose union the grid has to cover, instead of all of `box`.
        holes: Boxes that are no part of the domain.
        cuts: Boxes on whose faces the integrand jumps. A surface lies in those that it
            touches, from either side.
        face: The face, or the wall of one of the `holes`, to which it is confined.

    Returns:
        The grid, and for each of the `cuts` the nodes inside it.
    """
    surface = face and Surface(face[0], face[1], *face[2:])
    if surface is not None and surface.hole is not None:
        region = [holes[surface.hole]]
    boxes = [*region, *holes, *cuts]
    of_holes = slice(len(region), len(region) + len(holes))
    rules = []
    masks = []
    for i, axis in enumerate(mesh.axes):
        if surface is None or surface.axis != i:
            detail = details[i] if details else Detail()
            rule, inside = _rule_along(box, i, mesh, detail, region, [*holes, *cuts])
        elif surface.hole is None:
            rule = _face_rule(axis, surface.end)
            inside = [within(b, i, to_physical(box, i, rule.nodes)) for b in boxes]
        else:
            rule, is_hidden = _wall_rule(box, mesh, surface, holes)
            plane = numpy_if_known((region[0].lower, region[0].upper)[surface.end])[
                i, None
            ]
            inside = [within(b, i, plane) for b in boxes]
            inside[of_holes] = is_hidden
        rules.append(rule)
        masks.append(inside)
    by_box = list(zip(*masks, strict=False))
    # One polynomial's grid covers only the span of the region.
    is_spanned = len(region) == 1 and not mesh.is_cut and surface is None
    grid = Grid(
        tuple(rules),
        layout,
        region=() if is_spanned else tuple(by_box[: len(region)]),
        face=surface and (surface.axis, surface.end),
        holes=tuple(by_box[of_holes]),
    )
    return grid, dict(zip(map(id, cuts), by_box[of_holes.stop :], strict=True))
