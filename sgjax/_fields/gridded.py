"""Measured data on a grid."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._checks import as_real, is_known, settle
from .._types import Real
from .box import Box, StoredBox, pin, require_box, to_physical
from .boxed import AbstractBoxedDatum
from .datum import Knots

_AXIS_NAMES = [("x", "y", "z"), ("x0", "x1", "x2")]
# Quadrature never takes more than this many nodes for each mode.
_MOST_NODES_A_MODE = 16


def _ordered(array: Any, dim: int) -> Any:
    """A `DataArray` with its named axes in the box's order, each ascending."""
    for names in _AXIS_NAMES:
        if set(names[:dim]) <= set(array.dims):
            array = array.transpose(*names[:dim], ...)
    return array.sortby([name for name in array.dims[:dim] if name in array.coords])


def _coordinates(array: Any, axis: int, box: Box) -> tuple[float, ...] | None:
    name = array.dims[axis]
    if name not in array.coords:
        return None
    raw = array.coords[name].values
    x = as_real(raw, f"values.{name}")
    if not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise ValueError(
            f"The coordinate {name!r} of `values` has repeated or missing entries; "
            "drop them."
        )
    if is_known(box):
        lower, upper = np.asarray(box.lower)[axis], np.asarray(box.upper)[axis]
        # Coordinates are often stored in float32.
        slack = 1e-6 * (abs(lower) + abs(upper))
        if x[0] > lower + slack or x[-1] < upper - slack:
            raise ValueError(
                f"The coordinate {name!r} of `values` spans [{x[0]}, {x[-1]}], which "
                f"does not cover axis {axis} of the box, [{lower}, {upper}]; shrink "
                "the box, or transpose the array to the box's axis order."
            )
    return tuple(x.tolist())


class Gridded(AbstractBoxedDatum):
    """Data on a grid, joined by multilinear interpolation, which cannot overshoot.

    Args:
        box: The box that the grid spans, ends included.
        values: An array whose entry `[i, j]` belongs to the i-th x₀ and the j-th x₁,
            both ascending and evenly spaced. (An image's rows run down x₁: pass
            `image[::-1].T`.) Further axes hold the components of a vector or matrix.

            An `xarray.DataArray` brings its own coordinates, which may be uneven or
            descending and must cover the box. Dimensions named `x`, `y`, `z` or
            `x0`, `x1`, `x2` are matched by name, others by position.
        cells: Whether each value fills one pixel of the box, instead of sitting on a
            node. `Elements` are cut at the pixel edges of such a coefficient.
    """

    values: Float[Real, "..."]
    _box: StoredBox
    _coordinates: tuple[tuple[float, ...] | None, ...] = eqx.field(static=True)
    cells: bool = eqx.field(static=True)

    def __init__(self, box: Box, values: Any, *, cells: bool = False):
        require_box(box, "box")
        self._box = pin(box)
        self.cells = bool(cells)
        labelled = hasattr(values, "dims") and hasattr(values, "coords")
        given = as_real(values.values if labelled else values, "values")
        if given.ndim < box.dim or min(given.shape[: box.dim]) < 2 - cells:
            raise ValueError(
                f"`values` needs at least 2 points on each of the box's {box.dim} "
                f"axes, but has shape {given.shape}."
            )
        if is_known(given) and not np.isfinite(given).all():
            missing = np.argwhere(~np.isfinite(given))
            raise ValueError(
                f"`values` is missing (NaN, masked or infinite) at {len(missing)} "
                f"place(s), the first at index {tuple(missing[0].tolist())}; fill "
                "them in, and if need be give them zero weight in `observe`."
            )
        if labelled:
            array = _ordered(values, box.dim)
            self.values = as_real(array.values, "values")
            self._coordinates = tuple(
                _coordinates(array, axis, box) for axis in range(box.dim)
            )
        else:
            self.values = given
            self._coordinates = (None,) * box.dim

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update({"cells": False} | state)  # Older pickles lack it.

    def __repr__(self) -> str:
        return f"Gridded({self.box!r}, shape={np.shape(self.values)})"

    def _grid_lines(self, axis: int) -> Float[Real, " _"]:
        """The nodes of an axis or, for cells, their edges. NumPy if they are known."""
        count, given = self.values.shape[axis], self._coordinates[axis]
        if given is None:
            fractions = np.linspace(-1, 1, count + self.cells)
            return to_physical(jax.tree.map(settle, self.box), axis, fractions)
        x = np.array(given)
        if self.cells:
            x = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
            return (x[1:] + x[:-1]) / 2
        return x

    def knots(self, axis):
        return [Knots(self._grid_lines(axis)[1:-1], is_jump=self.cells)]

    def _locate(self, axis: int, x: Real) -> tuple[Int[Array, "..."], Real]:
        """The value below each coordinate, and the share of the one above."""
        lines = jnp.asarray(self._grid_lines(axis))
        cell = jnp.clip(jnp.searchsorted(lines, x, side="right") - 1, 0, len(lines) - 2)
        if self.cells:
            return cell, jnp.zeros_like(x)
        return cell, (x - lines[cell]) / (lines[cell + 1] - lines[cell])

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
        # Enough to see every pixel, so that noise averages out instead of aliasing.
        return tuple(
            min(n + 1 + 3 * pixels // 2, _MOST_NODES_A_MODE * (n + 1))
            for n, pixels in zip(degree, self.values.shape, strict=False)
        )
