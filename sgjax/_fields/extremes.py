"""Where a field or a trajectory is highest or lowest.

The domain is cut into *cells*, boxes in time and space in which the function is smooth.
Samples of every cell show its peaks, and about how high each could be. Newton's method
climbs them in that order, within their cells, until none is left that could be the
highest. None of that is differentiated: derivatives come from the condition that the
best point meets, as it does not matter how that was found.

A steady field is treated as a trajectory that lasts for no time, so a point always has
the time as its first coordinate.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._basis.contraction import Layout, matmul
from .._basis.matrix import array_module
from .._data.box import Box, Region, as_boxes, unpin, within
from .._data.datum import all_of
from .._data.timed import at_time, is_timed
from .._runtime.checks import Faults, epsilon, is_known, numpy_if_known
from .._runtime.types import Face, Real

HIGHEST = 1.0
LOWEST = -1.0

# The samples of a cell for each Gauss node that integrates it, in 1D, 2D and 3D.
_OVERSAMPLING = 6, 4, 3
# Peaks whose bounds differ by less than this share of the range are copies of one, as
# along a ridge or in a steady state.
_ALIKE = 1e-6
# How many peaks are climbed at once, and for how many steps.
_STARTS = 32
_STEPS = 12
# The multiples of Newton's step among which each step chooses.
_LENGTHS = np.append(0, 0.5 ** np.arange(12))

Point = Float[Array, " 1+d"]


class Extreme(NamedTuple):
    """A value, with the time and the physical point at which it is taken."""

    value: Float[Real, ""]
    time: Float[Real, ""]
    point: Float[Real, " d"]


class _Intervals(NamedTuple):
    """The sides of the cells along one axis.

    They stop short of each inner cut by a rounding error, so that a function that
    jumps there is read on the cell's own side.
    """

    lower: Float[Real, " n"]
    upper: Float[Real, " n"]


class _Summit(NamedTuple):
    """The top of a peak: its cell, its fractions of that, and the inverse curvature."""

    height: Array
    cell: Array
    fractions: Point
    inverse: Array


def extreme(subject: Any, region: Region | None, sign: float) -> Extreme:
    """The highest of `sign` times a field or a trajectory, in its volume or faces."""
    subject = unpin(subject)
    faults = Faults()
    boxes = () if region is None else as_boxes(region, "region", subject.box, faults)
    places = subject.on_faces() if subject.in_volume() is None else [(None, subject)]
    found = [_in_place(part, face, boxes, sign) for face, part in places]
    if len(found) == 1:
        return faults.attach(found[0])
    stacked = jax.tree.map(lambda *x: jnp.stack(x), *found)
    best = jnp.nanargmax(sign * stacked.value)
    return faults.attach(jax.tree.map(lambda x: x[best], stacked))


def _in_place(
    subject: Any, face: Face | None, region: Sequence[Box], sign: float
) -> Extreme:
    field = at_time(subject, np.zeros(()))
    intervals = [_in_space(field, axis, face, region) for axis in range(field.box.dim)]
    counts = [_OVERSAMPLING[field.box.dim - 1] * n for n in field.gauss_counts()]
    if face is not None:
        counts[face[0]] = 1
    if is_timed(subject):
        time = _in_time(subject.times)
        count = 2 * (subject.time_axis.degree + 1)
    else:
        time = _Intervals(np.zeros(1), np.zeros(1))
        count = 1
    return _search(subject, [time, *intervals], tuple(region), sign, (count, *counts))


def _in_time(edges: Real) -> _Intervals:
    """The elements, after the instant t = 0, at which a state has its initial value."""
    edges = numpy_if_known(edges)
    xp = array_module(edges)
    margin = 4 * epsilon() * edges[-1]
    lower = xp.concatenate([edges[:1], edges[:-1] + margin])
    upper = xp.concatenate([edges[:1], edges[1:-1] - margin, edges[-1:]])
    return _Intervals(lower, upper)


def _in_space(
    field: Any, axis: int, face: Face | None, region: Sequence[Box]
) -> _Intervals:
    """The intervals of one axis on which the field is smooth."""

    def ends(boxes: Sequence[Box]) -> list[Real]:
        return [
            numpy_if_known(x)[axis, None] for b in boxes for x in (b.lower, b.upper)
        ]

    start, end = ends([field.box])
    if face is not None and face[0] == axis:
        return _Intervals(*[end if face[1] else start] * 2)
    holes = field.domain.holes if field.domain else ()
    parts = ends([*region, *holes, *field.jumps(), field.box])
    parts += map(numpy_if_known, field.breaks(axis))
    xp = array_module(parts)
    cuts = xp.concatenate(parts)
    margin = 8 * epsilon() * (abs(start[0]) + abs(end[0]))
    if is_known(cuts):
        cuts = np.unique(cuts)
    else:
        # Cuts that coincide all move as the first does, so that a region's corner
        # keeps its derivative where it lies on the edge of an element.
        cuts = cuts[(abs(xp.sort(cuts)[:, None] - cuts[None]) <= margin).argmax(axis=1)]
    is_inner = (cuts > start + margin) & (cuts < end - margin)
    shift = xp.where(is_inner, margin, 0)
    return _Intervals((cuts + shift)[:-1], (cuts - shift)[1:])


def _between(lower: Real, upper: Real, fraction: Real) -> Array:
    # This form lands on the ends exactly.
    return jnp.asarray(lower * (1 - fraction) + upper * fraction)


def _is_searched(
    field: Any, intervals: Sequence[_Intervals], region: Sequence[Box]
) -> Bool[Array, "*cells"]:
    """Which cells in space lie in the region, and in no hole."""
    middles = Layout().spread([(x.lower + x.upper) / 2 for x in intervals])
    flags = Layout().spread([x.lower <= x.upper for x in intervals])
    if region:
        inside = [
            all_of([within(box, axis, x) for axis, x in enumerate(middles)])
            for box in region
        ]
        flags.append(jnp.stack(inside).any(axis=0))
    if field.domain is not None:
        flags.append(~field.domain.is_void(field.box, middles))
    return jnp.asarray(all_of(flags))


def _bounds(heights: Array) -> Array:
    """How high a peak could be, at samples that no neighbour in their cell exceeds.

    The others get −∞. The axes alternate between the cells and the samples in each.
    """
    is_peak = [heights > -jnp.inf]
    bounds = heights
    for axis in range(1, heights.ndim, 2):
        if (n := heights.shape[axis]) == 1:
            continue
        widths = [(2, 1) if i == axis else (0, 0) for i in range(heights.ndim)]
        # In the angle of Chebyshev's points, a function is even about each end.
        rises = jnp.diff(jnp.pad(heights, widths, "reflect"), axis=axis)
        earlier, before, after = (
            jax.lax.slice_in_dim(rises, k, k + n, axis=axis) for k in range(3)
        )
        is_last = jnp.arange(n).reshape([n if x[0] else 1 for x in widths]) == n - 1
        is_peak += [before >= 0, (after < 0) | is_last]
        # A parabola tops its samples by at most an eighth of their second difference,
        # and the shortest wave by a third. The rim of a plateau hides nothing.
        bounds += jnp.where((earlier == 0) & (before == 0), 0, before - after)
    return jnp.where(all_of(is_peak), bounds, -jnp.inf)


def _in_turn(
    bounds: Array, count: int, alike: Array, visit: Callable, best: _Summit
) -> _Summit:
    """Visits a few indices at a time, for as long as their bounds exceed the best."""

    def step(state: tuple[Array, _Summit]) -> tuple[Array, _Summit]:
        left, best = state
        tops, indices = jax.lax.top_k(left, min(count, len(left)))
        best = visit(indices, tops > -jnp.inf, best)
        return jnp.where(left < tops[-1] - alike, left, -jnp.inf), best

    goes_on = lambda state: state[0].max() > state[1].height
    return jax.lax.while_loop(goes_on, step, (bounds, best))[1]


def _highest(
    subject: Any,
    intervals: Sequence[_Intervals],
    region: Sequence[Box],
    sign: Real,
    counts: tuple[int, ...],
) -> _Summit:
    """The highest summit. Its height is −∞ if there is nowhere to search."""
    # Chebyshev points, which crowd towards the ends as a polynomial's wiggles do.
    fractions = [
        jnp.asarray((1 - np.cos(np.linspace(0, np.pi, n))) / 2) for n in counts
    ]
    times, *axes = (
        _between(x.lower[:, None], x.upper[:, None], f[None])
        for x, f in zip(intervals, fractions, strict=True)
    )
    shape = (1, counts[0], *(n for x in axes for n in x.shape))
    is_searched = _is_searched(at_time(subject, times[0, 0]), intervals[1:], region)
    is_searched = is_searched.reshape(1, 1, *(n for x in axes for n in (len(x), 1)))

    def heights_at(t: Array) -> Array:
        grid = [x.ravel() for x in axes]
        return sign * at_time(subject, t).values_on(grid, Layout())

    def survey(times: Array) -> tuple[Array, Array]:
        """The bounds in one element of time, and how near two are if they are alike."""
        heights = jax.lax.map(heights_at, times).reshape(shape)
        counted = is_searched & (times[0] <= times[-1]) & jnp.isfinite(heights)
        top, bottom = (
            jnp.where(counted, x, -jnp.inf).max() for x in (heights, -heights)
        )
        bounds = jnp.where(counted, _bounds(heights), -jnp.inf)
        return bounds.ravel(), _ALIKE * jnp.maximum(top + bottom, 0)

    def climb(element: Array, sample: Array) -> _Summit:
        _, *index = jnp.unravel_index(sample, shape)
        cell = jnp.stack([element, *index[1::2]])
        start = jnp.stack([f[k] for f, k in zip(fractions, index[::2], strict=True)])
        height = functools.partial(_height, subject, intervals, sign, cell)
        summit, top, inverse = _climb(height, start)
        return _Summit(top, cell, summit, inverse)

    def in_element(elements: Array, _: Any, best: _Summit) -> _Summit:
        def visit(samples: Array, is_peak: Array, best: _Summit) -> _Summit:
            found = jax.vmap(climb, (None, 0))(elements[0], samples)
            heights = jnp.where(
                is_peak & ~jnp.isnan(found.height), found.height, -jnp.inf
            )
            k = heights.argmax()
            is_higher = heights[k] > best.height
            return jax.tree.map(lambda x, y: jnp.where(is_higher, x[k], y), found, best)

        bounds, alike = survey(times[elements[0]])
        return _in_turn(bounds, _STARTS, alike, visit, best)

    n = len(counts)
    dtype = fractions[0].dtype
    none = _Summit(
        jnp.array(-jnp.inf, dtype),
        jnp.zeros(n, jnp.int32),
        jnp.zeros(n, dtype),
        jnp.zeros((n, n), dtype),
    )
    if len(times) == 1:
        return in_element(jnp.zeros(1, jnp.int32), None, none)
    # One element in time after another, since a march may have thousands.
    tops, alike = jax.lax.map(lambda t: tuple(x.max() for x in survey(t)), times)
    return _in_turn(tops, 1, alike.max(), in_element, none)


def _curvatures(
    height: Callable[[Point], Array], u: Point
) -> tuple[Point, Point, Array]:
    """The slope, and minus the Hessian's eigenvalues, with their directions.

    A coordinate that presses against a side of the unit cube takes no part.
    """
    hessian, slope = jax.jacfwd(lambda u: (jax.jacfwd(height)(u),) * 2, has_aux=True)(u)
    is_free = ~(((u <= 0) & (slope <= 0)) | ((u >= 1) & (slope >= 0)))
    hessian = jnp.where(is_free[:, None] & is_free[None], hessian, 0)
    curvatures, directions = jnp.linalg.eigh(-hessian)
    return slope, curvatures, jnp.where(is_free[:, None], directions, 0)


def _climb(height: Callable[[Point], Array], u: Point) -> tuple[Point, Array, Array]:
    """A summit in the unit cube, its height, and the inverse curvature there."""

    def step(u: Point, _: None) -> tuple[Point, tuple[Point, Array, Array]]:
        slope, curvatures, directions = _curvatures(height, u)
        slope = matmul(slope, directions)
        # This goes uphill whatever the curvature, and at most across the cube.
        scale = jnp.maximum(abs(curvatures), abs(slope))
        move = matmul(directions, slope / jnp.where(scale > 0, scale, 1))
        trials = jnp.clip(u[None] + _LENGTHS[:, None] * move[None], 0, 1)
        heights = jax.vmap(height)(trials)
        # Along a ridge or a plateau the curvature is only rounding.
        noise = epsilon() ** 0.5 * curvatures.max() + 100 * epsilon() * abs(heights[0])
        inverse = jnp.where(curvatures > noise, 1 / jnp.maximum(curvatures, noise), 0)
        inverse = matmul(directions * inverse[None], directions.T)
        return trials[heights.argmax()], (u, heights[0], inverse)

    visited = jax.lax.scan(step, u, length=_STEPS)[1]
    return jax.tree.map(lambda x: x[-1], visited)


def _polished(height: Callable[[Point], Array], u: Point, inverse: Array) -> Point:
    """Steps towards a zero slope. Each makes one more derivative of the point right."""

    def step(u: Point, _: None) -> tuple[Point, None]:
        moved = u + matmul(inverse, jax.jacfwd(height)(u))
        return jnp.where(moved < 0, 0, jnp.where(moved > 1, 1, moved)), None

    return jax.lax.scan(step, u, length=2)[0]


def _position(intervals: Sequence[_Intervals], cell: Array, u: Point) -> Point:
    sides = zip(intervals, cell, u, strict=True)
    return jnp.stack([_between(x.lower[k], x.upper[k], f) for x, k, f in sides])


def _height(
    subject: Any, intervals: Sequence[_Intervals], sign: Real, cell: Array, u: Point
) -> Array:
    position = _position(intervals, cell, u)
    return sign * at_time(subject, position[0]).value_at(position[1:])


@functools.partial(jax.jit, static_argnums=4)
def _search(
    subject: Any,
    intervals: Sequence[_Intervals],
    region: Sequence[Box],
    sign: Real,
    counts: tuple[int, ...],
) -> Extreme:
    """Finds the highest summit, and gives it its derivatives."""
    best = _highest(*jax.lax.stop_gradient((subject, intervals, region, sign)), counts)
    height = functools.partial(_height, subject, intervals, sign, best.cell)
    polished = _polished(height, best.fractions, best.inverse)
    # At a kink the slope is not zero, and the steps lead downhill.
    choices = jnp.stack([best.fractions, polished])
    values = jax.vmap(height)(choices)
    choice = (values[1] >= values[0] - 100 * epsilon() * abs(values[0])).astype(int)

    position = _position(intervals, best.cell, choices[choice])
    time = position[0]
    point = position[1:]
    domain = at_time(subject, time).domain
    if domain is not None and domain.chart is not None:
        point = domain.chart.position(point)
    found = Extreme(sign * values[choice], time, point)
    return jax.tree.map(lambda x: jnp.where(best.height > -jnp.inf, x, jnp.nan), found)
