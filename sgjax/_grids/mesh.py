"""Where the axes are cut: from a user's `degree` and data to one axis each."""

import math
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple, cast

import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis.axis import AbstractAxis, ElementAxis, polynomials
from .._basis.elements import Degree, Elements, as_degree, as_elements, shared_degree
from .._basis.matrix import array_module
from .._basis.pattern import GRADING_RATIO, Pattern
from .._data.box import Box, to_physical, to_reference, within
from .._data.datum import Datum, jumps, knots
from .._data.domain import Domain
from .._runtime.checks import (
    Faults,
    as_real,
    concrete_values,
    epsilon,
    is_known,
    numpy_if_known,
    working_dtype,
)
from .._runtime.programs import small_program
from .._runtime.types import PerAxis, Real


class Features(NamedTuple):
    """What a problem asks the elements to follow.

    Attributes:
        coefficients: The data of the operator, and bounds on the state. Where cuts
            coincide, theirs lead.
        data: The other data.
        regions: Boxes to which terms are confined, each with the axis that is normal
            to the term's surface, if it has one. That axis is not cut.
        points: Where sources sit.
        domain: Its holes lead every other cut.
        periodic: The axes whose two faces are one.
        needs_nodes: Whether some nodes of a face are constrained and others free,
            which one polynomial's modes cannot be; or a smooth control has a region.
        rigid: Regions that no sliver can widen, and which so lead the coefficients.
        is_open_ended: Whether `breaks` beyond the upper end are ignored, as in time.
        is_fit: Whether a datum is only projected, which any space can do.
    """

    coefficients: Sequence[Datum | None] = ()
    data: Sequence[Datum | None] = ()
    regions: Sequence[tuple[Box, int | None]] = ()
    points: Sequence[Float[Real, "n d"]] = ()
    domain: Domain | None = None
    periodic: tuple[int, ...] = ()
    needs_nodes: bool = False
    rigid: Sequence[tuple[Box, int | None]] = ()
    is_open_ended: bool = False
    is_fit: bool = False

    def needs_cuts(self, dim: int) -> bool:
        """Whether one polynomial would be wrong, so that even an int degree is cut.

        It cannot have the kink that a jump in a coefficient gives the solution. A load
        or a region leaves the solution smoother, and is integrated exactly as it is.
        """
        if self.is_fit:
            return False
        has_holes = self.domain is not None and bool(self.domain.holes)
        has_pieces = any(map(jumps, self.coefficients))
        has_pixels = any(len(x) for i in range(dim) for x in self._pixel_edges(i))
        return self.needs_nodes or has_holes or has_pieces or has_pixels

    def _pixel_edges(self, axis: int) -> list[Float[Real, " _"]]:
        found = knots(self.coefficients, axis)
        return [numpy_if_known(k.positions) for k in found if k.is_jump]

    def _boxes_by_rank(self, axis: int) -> list[Sequence[Box]]:
        data = [box for datum in self.data for box in jumps(datum)]
        return [
            self.domain.holes if self.domain else (),
            [box for box, normal in self.rigid if normal != axis],
            [box for datum in self.coefficients for box in jumps(datum)],
            data + [box for box, normal in self.regions if normal != axis],
        ]

    def boxes(self, axis: int) -> list[Box]:
        """The boxes at whose corners one axis is cut."""
        return [box for rank in self._boxes_by_rank(axis) for box in rank]

    def coordinates(self, axis: int, dim: int) -> list[Float[Real, " _"]]:
        """The coordinates at which one axis is cut, the leading ones first."""
        seen: dict[int, Real] = {}

        def corners(boxes: Iterable[Box]) -> list[Real]:
            # A box with other axes than the domain's is refused when it is sampled.
            ends = [c for b in boxes if b.dim == dim for c in (b.lower, b.upper)]
            # A box that several data share counts once, even if it is traced.
            new = {id(c): c for c in ends if id(c) not in seen}
            seen.update(new)
            found = (numpy_if_known(c)[axis, None] for c in new.values())
            return sorted(found, key=is_known)

        holes, rigid, materials, others = map(corners, self._boxes_by_rank(axis))
        points = [numpy_if_known(p)[:, axis] for p in self.points]
        return [*holes, *rigid, *materials, *self._pixel_edges(axis), *others, *points]


class Mesh(NamedTuple):
    """The axes of a solve.

    Attributes:
        elements: What gives these axes again; `None` if an int degree needed no cut.
        known_edges: For each axis, coordinates that are known to be element edges.
        may_slip: For each axis, whether traced corners may share a cut.
        periodic: The axes whose two faces are one.
    """

    axes: tuple[AbstractAxis, ...]
    elements: Elements | None = None
    known_edges: tuple[np.ndarray, ...] = ()
    may_slip: tuple[bool, ...] = ()
    periodic: tuple[int, ...] = ()

    @property
    def degree(self) -> tuple[int, ...]:
        return tuple(axis.degree for axis in self.axes)

    @property
    def is_cut(self) -> bool:
        return isinstance(self.axes[0], ElementAxis)

    def slipping_axes(self) -> dict[int, ElementAxis]:
        """The axes on which traced corners may share a cut, by their index."""
        axes = cast(Sequence[ElementAxis], self.axes)
        return {i: axes[i] for i, slips in enumerate(self.may_slip) if slips}


def resolution(box: Box, axis: int) -> Real:
    """The distance in [−1, 1] within which two coordinates are the same."""
    lower, upper = numpy_if_known(box.lower)[axis], numpy_if_known(box.upper)[axis]
    return max(8 * epsilon(), 1e-13) * (abs(lower) + abs(upper)) / (upper - lower)


def _leaders(t: np.ndarray, tolerance: Real) -> np.ndarray:
    """The index of the first of each group of equal entries, by ascending value."""
    order = np.argsort(t)
    starts = np.flatnonzero(np.diff(t[order], prepend=-np.inf) > tolerance)
    return np.minimum.reduceat(order, starts)


@small_program
def _traced_cuts(t: Real, tolerance: Real, intervals: int) -> tuple[Array, Array]:
    """The ends of this many intervals, and whether the distinct entries need more.

    Shapes are fixed, so each entry that repeats another helps to split the widest
    interval instead.
    """
    order = jnp.argsort(t)
    group = jnp.cumsum(jnp.diff(t[order], prepend=-jnp.inf) > tolerance) - 1
    distinct = group[-1] + 1
    slots = jnp.arange(len(t))
    leaders = jax.ops.segment_min(order, group, len(t))
    cuts = t[jnp.where(slots < distinct, leaders, 1)]
    widest = jnp.argmax(jnp.diff(cuts))
    share = (slots + 1 - distinct) / jnp.maximum(intervals + 2 - distinct, 1)
    spares = cuts[widest] + (cuts[widest + 1] - cuts[widest]) * share.astype(t.dtype)
    cuts = jnp.where(slots < distinct, cuts, spares)
    return jnp.sort(cuts[: intervals + 1]), distinct > intervals + 1


def _without_repeats(coordinates: list[Real], box: Box, axis: int) -> list[Real]:
    """Drops the known coordinates that repeat others, or a known end."""
    seen = [
        numpy_if_known(c)[axis, None] for c in (box.lower, box.upper) if is_known(c)
    ]
    kept = []
    for x in coordinates:
        if is_known(x):
            x = np.setdiff1d(x, np.concatenate([[], *seen]))
            seen.append(x)
        kept.append(x)
    return kept


def _cuts(
    box: Box, axis: int, coordinates: list[Real], intervals: int | None, faults: Faults
) -> tuple[Float[Real, " _"], bool]:
    """The cuts in [−1, 1], and whether traced coordinates may share one."""
    readable = concrete_values((box, coordinates))
    has_repeats = False
    if readable is None:
        fewer = _without_repeats(coordinates, box, axis)
        has_repeats = not is_known(box) and sum(map(len, fewer)) < sum(
            map(len, coordinates)
        )
        coordinates = fewer

    def reference(box: Box, coordinates: list[Real]) -> Real:
        xp = array_module(box, coordinates)
        t = to_reference(box, axis, xp.concatenate([np.zeros(0), *coordinates]))
        t = xp.where(t > -1, xp.where(t < 1, t, 1), -1)  # NaN is refused elsewhere.
        return xp.concatenate([np.array([-1.0, 1.0]), t]).astype(working_dtype())

    t = reference(box, coordinates)
    if readable is not None:
        leaders = _leaders(
            np.asarray(reference(*readable)), resolution(readable[0], axis)
        )
        cuts = t[leaders].astype(float)
        return cuts, not is_known(t) and len(leaders) < len(t)
    intervals = min(intervals or len(t), len(t) - 1)
    cuts, overflows = _traced_cuts(t, resolution(box, axis), intervals)
    if intervals < len(t) - 1:
        faults.add(
            overflows,
            "`degree` holds a solution's elements, but corners that coincided in that "
            "solution have parted, so they need more cuts; pass a new `Elements`.",
        )
    return cuts, has_repeats or len(t) > 2


def _breaks(
    elements: Elements, box: Box, is_open_ended: bool, faults: Faults
) -> list[Real]:
    lists = [as_real(x, "breaks") for x in elements.breaks or [()] * box.dim]
    if len(lists) != box.dim:
        raise ValueError(
            f"`breaks` has {len(lists)} list(s), but the box has {box.dim} axes; give "
            "one for each, empty where there is no break."
        )
    for axis, x in enumerate(lists):
        if len(x):
            is_beyond = is_open_ended & (numpy_if_known(x) > box.upper[axis])
            faults.add(
                ~(within(box, axis, x) | is_beyond).all(),
                f"`breaks` has a coordinate outside the box on axis {axis} (or NaN); "
                "give coordinates between the box's `lower` and `upper`.",
            )
    return [numpy_if_known(x) for x in lists]


def _require_apart(
    box: Box, axis: int, breaks: Real, features: Features, faults: Faults
) -> None:
    """Refuses two cuts that the user holds apart, but that would become one."""
    ends = box.lower[axis, None], box.upper[axis, None]
    tolerance = resolution(box, axis) * box.lengths[axis] / 2
    xp = array_module(breaks, ends)
    x = xp.sort(xp.concatenate([breaks, *ends]))
    # Rounding alone parts two coordinates by no more than this.
    rounding = 4 * epsilon() * xp.maximum(abs(x[1:]), abs(x[:-1]))
    rounding = xp.maximum(rounding, 1e-15 * box.lengths[axis])
    remedy = "than the precision can tell apart, beside the size of the box; "
    remedy += "set `jax_enable_x64`, or " * (working_dtype().itemsize == 4)
    if len(breaks):
        gaps = x[1:] - x[:-1]
        faults.add(
            ((gaps > rounding) & (gaps <= tolerance)).any(),
            f"`breaks` lie nearer to each other, or to an end, {remedy}solve the "
            "short part on its own.",
        )
    boxes = [b for b in features.boxes(axis) if b.dim == box.dim and is_known(b)]
    if boxes and is_known(tolerance):
        faults.add(
            min(
                float(b.upper[axis] - b.lower[axis])
                for b in jax.tree.map(numpy_if_known, boxes)
            )
            <= tolerance,
            f"A region, piece or hole has sides that lie nearer {remedy}make it "
            "thicker.",
        )


def deepest_grading() -> int:
    """Thinner layers than √ε lose more to rounding than they resolve."""
    return int(math.log(epsilon()) / 2 / math.log(GRADING_RATIO))


def _require_shallow(grading: tuple[int, ...]) -> None:
    deepest = deepest_grading()
    if max(grading) > deepest:
        hint = "" if epsilon() < 1e-10 else ", or set `jax_enable_x64` for float64"
        raise ValueError(
            f"`grading` is {max(grading)}, which makes layers too thin for the "
            f"precision of {working_dtype()}; lower it to at most {deepest}{hint}."
        )


def _known_edges(box: Box, index: int, axis: ElementAxis, coordinates: list[Real]):
    known = [x for x in coordinates if is_known(x)]
    if is_known(box, axis):
        known.append(to_physical(box, index, axis.element_edges()))
    return np.sort(np.concatenate([[], *known]))


def make_mesh(
    box: Box,
    degree: Degree,
    features: Features,
    faults: Faults,
    require_room: Callable[[list[Pattern]], None],
    least_degree: int = 2,
) -> Mesh:
    """The axes that a user's `degree` stands for, if `require_room` does not raise."""
    given = elements = as_elements(degree)
    dim = box.dim
    if elements is None:
        degrees = as_degree(cast(PerAxis, degree), dim, least_degree)
        if not features.needs_cuts(dim):
            axes = polynomials(degrees)
            require_room([axis.pattern for axis in axes])
            return Mesh(axes)
        elements = Elements(degrees)

    degrees = as_degree(elements.degree, dim, 1)
    counts = as_degree(elements.count, dim, 1, "count")
    grading = as_degree(elements.grading, dim, 0, "grading")
    _require_shallow(grading)
    box = jax.tree.map(numpy_if_known, box)
    breaks = _breaks(elements, box, features.is_open_ended, faults)
    hints = elements.intervals if len(elements.intervals or ()) == dim else None
    axes = []
    coordinates = []
    may_slip = []
    for i in range(dim):
        _require_apart(box, i, breaks[i], features, faults)
        coordinates.append([*features.coordinates(i, dim), breaks[i]])
        cuts, slips = _cuts(box, i, coordinates[i], hints[i] if hints else None, faults)
        intervals = len(cuts) - 1
        own = shared_degree(degrees[i], intervals) if given is None else degrees[i]
        axes.append(ElementAxis(cuts, Pattern(intervals, own, counts[i], grading[i])))
        may_slip.append(slips)
    patterns = [axis.pattern for axis in axes]
    require_room(patterns)
    if min(pattern.nodes for pattern in patterns) <= least_degree:
        raise ValueError(
            "`Elements` of `degree` 1 leave no node inside an axis that is not cut; "
            "raise `degree` or `count` there."
        )
    elements = elements.with_intervals(tuple(p.intervals for p in patterns))
    if given is None:
        elements = elements.with_degree(tuple(p.degree for p in patterns))
    if all(pattern.elements == 1 for pattern in patterns) and not features.needs_nodes:
        return Mesh(polynomials(degrees), elements)
    edges = tuple(_known_edges(box, i, axes[i], coordinates[i]) for i in range(dim))
    return Mesh(tuple(axes), elements, edges, tuple(may_slip), features.periodic)
