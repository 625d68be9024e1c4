"""Functions kept as their samples, so that a result does not depend on a user's code.

Each element of an axis is split into equal cells, with up to 16 Chebyshev nodes each. A
smooth function is then met almost to rounding, and a kink spoils only its own cell. The
nodes lie inside the cells, so a jump on the edge of an element is exact. Where a cell's
polynomial fails, as at another jump or an infinite bound, the nearest sample counts.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._basis.contraction import Layout
from .._runtime.checks import epsilon, is_known
from .._runtime.programs import small_program
from .._runtime.types import Real
from .box import Box
from .datum import AbstractDatum, map_over_grid
from .domain import Domain
from .freezing import filled
from .timed import AbstractTimed, at_time, is_timed

Edges: TypeAlias = Float[Real, " elements+1"]

CELL_NODES = 16
# A polynomial fails if its last coefficients exceed this share of the function's range.
_ROUGH = 1e-2
# Beyond the ends it holds its value, but on them it keeps the slope from inside.
_REACH = 1.001


def _cells(samples: int) -> tuple[int, int]:
    """How many cells an element with that many samples has, and the nodes of each."""
    cells = math.ceil(samples / CELL_NODES)
    return cells, math.ceil(samples / cells)


def _angles(count: int) -> Float[np.ndarray, " count"]:
    """Those whose cosines are the Chebyshev nodes, ascending."""
    return np.pi * (np.arange(count, 0, -1) - 0.5) / count


def last_coefficients(samples: Float[Real, "count ..."]) -> Float[Array, "..."]:
    """The size of a cell's last two Chebyshev coefficients: about its error."""
    count = len(samples)
    rows = 2 / count * np.cos(np.outer([count - 2, count - 1], _angles(count)))
    return abs(jnp.tensordot(rows, samples, 1, precision="highest")).max(axis=0)


def _in_cell(samples: Float[Real, "count ..."], x: Real, tolerance: Real) -> Real:
    """The value at x in [−1, 1], from the samples of one cell along one axis."""
    count = len(samples)
    if count == 1:
        return samples[0]
    nodes = np.cos(_angles(count))
    nearest = jnp.asarray(samples)[abs(nodes - x).argmin()]
    # Differences keep a constant exact, and the digits of an offset such as 273 K.
    is_finite = jnp.isfinite(samples).all(axis=0)
    changes = jnp.where(is_finite[None], samples, 0)
    changes -= jnp.where(is_finite, nearest, 0)[None]
    is_own = np.eye(count, dtype=bool)
    gaps = np.where(is_own, 1, nodes[:, None] - nodes[None])
    lagrange = jnp.where(is_own, 1, (x - nodes)[None] / gaps).prod(axis=1)
    change = jnp.tensordot(lagrange, changes, 1, precision="highest")
    tolerance = jnp.broadcast_to(tolerance, change.shape)
    return nearest + jnp.where(last_coefficients(changes) <= tolerance, change, 0)


def _element_of(edges: Edges, x: Real) -> Int[Array, "..."]:
    """On an edge, the upper one."""
    return jnp.searchsorted(edges[1:-1], jax.lax.stop_gradient(x), side="right")


def _locate(
    edges: Edges, size: int, element: Real, x: Real
) -> tuple[Int[Real, " count"], Real]:
    """The indices of the samples that matter at x, and its place in their cell."""
    edges = jax.lax.stop_gradient(jnp.asarray(edges))
    cells, count = _cells(size // (len(edges) - 1))
    width = edges[element + 1] - edges[element]
    place = cells * (x - edges[element]) / jnp.where(width > 0, width, 1)
    cell = jnp.clip(jnp.floor(place), 0, cells - 1)
    first = (element * cells + cell.astype(int)) * count
    return first + np.arange(count), jnp.clip(2 * (place - cell) - 1, -_REACH, _REACH)


def _along_first(values: Real, edges: Edges, x: Real, tolerance: Real) -> Real:
    """Reads the first axis of the samples at one coordinate."""
    indices, place = _locate(edges, len(values), _element_of(edges, x), x)
    return _in_cell(jnp.asarray(values)[indices], place, tolerance)


@dataclasses.dataclass(frozen=True)
class Source:
    """The function that was sampled, with shapes in place of its traced numbers.

    Only `load` reads it, for files that hold a function's numbers and no samples. It is
    no part of the result: all sources are equal, and a pickle holds none.
    """

    function: AbstractDatum | None = dataclasses.field(default=None, compare=False)

    def __reduce__(self) -> tuple[Any, ...]:
        return Source, ()


class Tabulated(AbstractDatum):
    """A function of the box's coordinates, interpolated between its samples.

    Attributes:
        tolerance: For each component, the error at which a polynomial fails.
        solid: If there are holes, zero for each element in one, and one for the others.
    """

    edges: tuple[Edges, ...]
    values: Float[Real, "..."]
    tolerance: Float[Real, "..."]
    solid: Float[Real, "*elements"] | None
    source: Source = eqx.field(static=True)

    def value_shape(self):
        return self.values.shape[len(self.edges) :]

    def _elements(self, point: Real) -> Sequence[Real]:
        """Where a point is read. On a wall, that is the side outside the hole."""
        if self.solid is None:
            return list(map(_element_of, self.edges, point))
        sides = []
        for edges, x in zip(self.edges, point, strict=True):
            slack = 16 * epsilon() * abs(edges).max()
            sides.append(_element_of(edges, x + slack * np.array([1, -1])))
        around = jnp.asarray(self.solid)[jnp.ix_(*sides)]
        choice = jnp.unravel_index(around.argmax(), around.shape)
        return [side[k] for side, k in zip(sides, choice, strict=True)]

    def value_at(self, point):
        found = map(
            _locate, self.edges, self.values.shape, self._elements(point), point
        )
        indices, places = zip(*found, strict=True)
        values = jnp.asarray(self.values)[jnp.ix_(*indices)]
        for place in places:
            values = _in_cell(values, place, self.tolerance)
        return values

    def values_on(self, axes, layout):
        if self.solid is not None:  # The side of a wall differs from node to node.
            return super().values_on(axes, layout)
        values = self.values
        axes = [layout.pad(axes[0], "edge"), *axes[1:]]
        # Each axis is read from the front and joins the others at the back.
        read = jax.vmap(_along_first, (None, None, 0, None), len(axes) - 1)
        for edges, x in zip(self.edges, axes, strict=True):
            values = read(values, edges, x, self.tolerance)
        return layout.split(values)


class TabulatedInTime(AbstractTimed):
    """The same for a function of (t, x). Time is the first axis of `table`."""

    table: Tabulated

    def value_shape(self):
        return self.table.value_shape()

    def at_instant(self, t):
        table = self.table
        values = _first_at(table.values, table.edges[0], t, table.tolerance)
        return dataclasses.replace(table, edges=table.edges[1:], values=values)


_first_at = small_program(_along_first)


def _nodes(edges: Edges, samples: int) -> Float[Real, " size"]:
    cells, count = _cells(samples)
    shares = np.arange(cells)[:, None] + (1 + np.cos(_angles(count)))[None] / 2
    widths = jnp.diff(edges)[:, None]
    return (edges[:-1, None] + widths * (shares / cells).reshape(1, -1)).ravel()


@small_program
def _sample(
    function: AbstractDatum,
    edges: tuple[Edges, ...],
    samples: tuple[int, ...],
    holed: tuple[Domain, Box] | None,
) -> tuple[Any, ...]:
    """The arrays of a `Tabulated`."""
    # The function is the same wherever it is sampled, so the nodes need no derivative.
    edges = jax.lax.stop_gradient(tuple(map(jnp.asarray, edges)))
    axes = list(map(_nodes, edges, samples))
    first = int(is_timed(function))
    layout = Layout()
    solid = None
    read = lambda steady: steady.values_on(axes[first:], layout)
    if holed is not None:
        domain, box = holed
        middles = [(x[1:] + x[:-1]) / 2 for x in edges[first:]]
        solid = domain.solid(box, middles, layout)
        # The function may be undefined in a hole, so it is not called there.
        coordinates = layout.spread(axes[first:])
        points = jnp.stack(jnp.broadcast_arrays(*coordinates), axis=-1)
        points = filled(points, ~domain.is_void(box, coordinates))
        read = lambda steady: map_over_grid(
            lambda x, _: steady.value_at(x), axes[first:], layout, points
        )
    if first:
        values = jax.vmap(lambda t: read(at_time(function, t)))(axes[0])
    else:
        values = read(function)
    fixed = jax.lax.stop_gradient(values)
    over_nodes = {"axis": tuple(range(len(axes))), "where": jnp.isfinite(fixed)}
    highest = fixed.max(initial=-np.inf, **over_nodes)
    lowest = fixed.min(initial=np.inf, **over_nodes)
    return edges, values, _ROUGH * jnp.maximum(highest - lowest, 0), solid


def tabulate(
    function: AbstractDatum,
    edges: Sequence[Edges],
    samples: Sequence[int],
    holed: tuple[Domain, Box] | None = None,
) -> Tabulated | TabulatedInTime:
    """Samples a traced function.

    Args:
        edges: Those of each axis's elements; time first, if the function reads it.
        samples: For each axis, at least how many samples an element gets.
        holed: The domain and its box, if that has holes.
    """

    def known(x: Real) -> Any:
        return x if is_known(x) else jax.ShapeDtypeStruct(x.shape, x.dtype)

    arrays = _sample(function, tuple(edges), tuple(samples), holed)
    table = Tabulated(*arrays, source=Source(jax.tree.map(known, function)))
    return TabulatedInTime(table) if is_timed(function) else table
