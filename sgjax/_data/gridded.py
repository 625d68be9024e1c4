"""Measured data on a grid."""

from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.checks import Faults, is_known, numpy_if_known, working_dtype
from .._runtime.types import Real, RealLike
from .arithmetic import AbstractOperand
from .box import Box, StoredBox, pin, require_box, to_physical
from .boxed import AbstractBoxedDatum
from .datum import Knots, pixel_nodes
from .fingerprint import fingerprint
from .reading.axes import laid_out
from .reading.containers import Table, as_table
from .reading.coordinates import Side, cell_edges, reach, refuse_blurred, slack
from .reading.missing import refuse_fills, refuse_missing

# A point this share of a pixel beyond the last node may be on it, but for rounding.
_ON_THE_NODE = 1e-3


def _sides(box: Box) -> list[Side]:
    if not is_known(box):
        return [None] * box.dim
    corners = (np.asarray(corner).tolist() for corner in (box.lower, box.upper))
    return list(zip(*corners, strict=True))


class Gridded(AbstractBoxedDatum, AbstractOperand):
    """Data on a grid, joined by multilinear interpolation, which cannot overshoot.

    Args:
        box: The box that the grid spans, ends included.
        values: An array whose entry `[i, j]` belongs to the i-th x₀ and the j-th x₁,
            both ascending and evenly spaced. (An image's rows run down x₁: pass
            `image[::-1].T`.) Further axes hold the components of a vector or matrix.

            An `xarray.DataArray`, a NetCDF variable or a pandas object brings its
            own coordinates, which may be uneven, descending or the centres of cells,
            and must cover the box. A PIL image is read upright. Missing values are
            refused, and so is an axis of time.
        axes: The names of the axes of `values` that are the box's, in its order, such
            as `("lon", "lat")` or `("columns", "index")`. It is needed where names and
            coordinates leave more than one order open.
        cells: Whether each value fills one pixel of the box, instead of sitting on a
            node. The space is cut at the pixel edges of such a coefficient.
        check_fills: Whether to refuse a customary fill value, such as −9999, that lies
            far from the other values.
    """

    _fingerprint: Real | None
    values: Float[Real, "..."]
    _box: StoredBox
    # Each axis's nodes, or its cells' edges; `None` if they divide the box evenly.
    _coordinates: tuple[tuple[float, ...] | None, ...] = eqx.field(static=True)
    # Without the axes that `vmap` adds.
    _shape: tuple[int, ...] = eqx.field(static=True)
    cells: bool = eqx.field(static=True)

    def __init__(
        self,
        box: Box,
        values: Any,
        *,
        axes: str | Sequence[str] | None = None,
        cells: bool = False,
        check_fills: bool = True,
    ):
        require_box(box, "box")
        self._box = pin(box)
        self.cells = bool(cells)
        table = values if isinstance(values, Table) else as_table(values)
        self.values, lines = laid_out(table, _sides(box), axes, self.cells)
        refuse_missing(table.values)
        if check_fills:
            refuse_fills(table.values)
        self._coordinates = tuple(x if x is None else tuple(x.tolist()) for x in lines)
        self._shape = self.values.shape
        self._fingerprint = self._fingerprint_for(self.values)
        self._refuse_blurred()
        if not is_known(box) and any(self._coordinates):
            self.values = self._check_cover(box).attach(self.values)

    def __repr__(self) -> str:
        cells = ", cells=True" if self.cells else ""
        return f"Gridded({self.box!r}, shape={np.shape(self.values)}{cells})"

    def _fingerprint_for(self, values: Real) -> Real | None:
        """`None` if the box and the shape of the values imply the coordinates."""

        def is_implied(given: tuple[float, ...] | None, side: Side) -> bool:
            if given is None or side is None:
                return given is None
            even = np.linspace(*side, len(given))
            return abs(given - even).max() <= 1e-6 * np.ptp(side)

        if all(map(is_implied, self._coordinates, _sides(self.box))):
            return None
        return fingerprint(self._coordinates, values)

    def _refuse_blurred(self) -> None:
        """Raises if pixels are too fine for the precision, which may change later."""
        if self.is_batch():  # Its members are checked one by one.
            return
        for axis in range(self.box.dim):
            lines = self._grid_lines(axis)
            if is_known(lines):
                refuse_blurred(np.asarray(lines, float), axis)

    def _check_cover(self, box: Box) -> Faults:
        """Checks that the coordinates cover a traced box, as reading could not."""
        faults = Faults()
        for axis, given in enumerate(self._coordinates):
            if given is not None:
                lines = np.array(given)
                low, high = reach(lines if self.cells else cell_edges(lines, None))
                faults.add(
                    (box.lower[axis] < low) | (box.upper[axis] > high),
                    f"A coordinate of `values` spans [{given[0]}, {given[-1]}], which "
                    f"does not cover axis {axis} of the box; shrink the box.",
                )
        return faults

    def _grid_lines(self, axis: int) -> Float[Real, " _"]:
        """The nodes of an axis or, for cells, their edges. NumPy if they are known."""
        if (given := self._coordinates[axis]) is not None:
            return np.array(given)
        fractions = np.linspace(-1, 1, self.values.shape[axis] + self.cells)
        return to_physical(jax.tree.map(numpy_if_known, self.box), axis, fractions)

    def __call__(self, points: RealLike) -> Float[Real, "..."]:
        """The values at points of shape `(..., d)`; in 1D plain numbers serve."""
        self._refuse_blurred()
        return super().__call__(points)

    def on_grid(self, axes: Sequence[Any]) -> Float[Real, "..."]:
        """The values on a tensor grid, given one array of coordinates an axis."""
        self._refuse_blurred()
        return super().on_grid(axes)

    def is_batch(self):
        shape = np.shape(self.values)
        rank = len(self._shape)
        return len(shape) > rank and shape[-rank:] == self._shape

    def frozen(self, freeze):
        self._refuse_blurred()
        return super().frozen(freeze)

    def knots(self, axis):
        lines = self._grid_lines(axis)
        side = _sides(self.box)[axis]
        first, last = 1, len(lines) - 1
        if self._coordinates[axis] is not None and side and not self.cells:
            # Centres of cells stop short of the faces, and there the values level off.
            gaps = np.array([lines[0] - side[0], side[1] - lines[-1]])
            before, after = (gaps > slack(np.asarray(lines))).tolist()
            first, last = first - before, last + after
        return [Knots(lines[first:last], is_jump=self.cells)]

    def _from_origin(self, axis: int, x: Real) -> tuple[Real, Real]:
        """The nodes and x, less an offset that would cost the nodes their digits."""
        if (given := self._coordinates[axis]) is not None:
            origin = float(working_dtype().type(np.clip(0, given[0], given[-1])))
            return np.array(given) - origin, x - origin
        fractions = np.linspace(0, 1, self.values.shape[axis])
        return fractions * self.box.lengths[axis], x - self.box.lower[axis]

    def _locate(self, axis: int, x: Real) -> tuple[Int[Array, "..."], Real]:
        """The value below each coordinate, and the share of the one above."""
        lines, x = (
            (self._grid_lines(axis), x) if self.cells else self._from_origin(axis, x)
        )
        lines = jnp.asarray(lines)
        cell = jnp.clip(jnp.searchsorted(lines, x, side="right") - 1, 0, len(lines) - 2)
        if self.cells:
            return cell, jnp.zeros_like(x)
        share = (x - lines[cell]) / (lines[cell + 1] - lines[cell])
        # Beyond the last node its value holds; on it, the slope is the one inside.
        fixed = jax.lax.stop_gradient(share)
        clipped = jnp.clip(fixed, 0, 1)
        return cell, clipped + jnp.where(
            abs(clipped - fixed) < _ON_THE_NODE, share - fixed, 0
        )

    def value_at(self, point):
        cells, fractions = zip(
            *map(self._locate, range(len(point)), point), strict=True
        )
        if self.cells:
            return jnp.asarray(self.values)[cells]
        corners = jnp.asarray(self.values)[jnp.ix_(*(c + jnp.arange(2) for c in cells))]
        for fraction in fractions:
            corners = corners[0] * (1 - fraction) + corners[1] * fraction
        return corners

    def values_on(self, axes, layout):
        values = layout.split(layout.pad(self.values))
        for axis, x in enumerate(axes):
            if axis == 0 and layout.parts > 1:  # Indexing would gather the slabs.
                cell, fraction = self._locate(0, layout.pad(x, "edge"))
                left = jax.nn.one_hot(cell, self.values.shape[0])
                matrix = left + fraction[:, None] * (jnp.roll(left, 1, axis=1) - left)
                values = layout.along(matrix, values, 0)
                continue
            cell, fraction = self._locate(axis, x)
            if self.cells:
                values = jnp.take(values, cell, axis)
                continue
            others = [other for other in range(values.ndim) if other != axis]
            fraction = jnp.expand_dims(fraction, others)
            left, right = (jnp.take(values, cell + k, axis) for k in (0, 1))
            values = left * (1 - fraction) + right * fraction
        return values

    def value_shape(self):
        return self.values.shape[len(self._coordinates) :]

    def node_counts(self, degree):
        if self.cells:
            return None  # Quadrature is cut at the pixel edges instead.
        return pixel_nodes(degree, self.values.shape)
