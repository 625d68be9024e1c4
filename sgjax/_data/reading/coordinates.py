"""The coordinates of one axis: what they cover, and whether floats can part them."""

import numpy as np
from jaxtyping import Float, Int

from ..._runtime.checks import working_dtype
from .containers import Axis

Line = Float[np.ndarray, " _"]
# The ends of one side of a box, unless they are traced.
Side = tuple[float, float] | None

# A pixel must be this many floats wide, so that rounding moves a point by an eighth.
_FLOATS_A_PIXEL = 4
# Coordinates are often written with few digits. This share of a pixel is forgiven.
_TOLERANCE = 0.01


def _is_even(x: Line) -> bool:
    steps = np.diff(x)
    return bool(np.ptp(steps) <= 2 * _TOLERANCE * steps.mean())


def _is_blurred(x: Line, dtype: np.dtype) -> bool:
    gap = np.spacing(abs(x).max().astype(dtype))
    return bool(np.median(np.diff(x)) < _FLOATS_A_PIXEL * gap)


def refuse_blurred(x: Line, axis: int) -> None:
    """Raises if points in the working precision cannot tell these pixels apart."""
    dtype = working_dtype()
    if _is_blurred(x, dtype):
        remedy = ", or enable `jax_enable_x64`" if dtype == np.float32 else ""
        raise ValueError(
            f"`values` has pixels {np.median(np.diff(x)):.3g} apart near "
            f"{abs(x).max():.7g} on axis {axis}, which {dtype} cannot tell apart; "
            f"subtract an origin from the box and the coordinates{remedy}."
        )


def ascending(axis: Axis, side: Side) -> tuple[Line, Line, Int[np.ndarray, " _"]]:
    """The sorted coordinates, the edges of their cells, and the order that sorts."""
    import pandas as pd

    what = f"The coordinate {axis.name!r} of `values`"
    index = pd.Index(np.asarray(axis.labels)).infer_objects()
    bins = index if isinstance(index, pd.IntervalIndex) else None
    stored = np.asarray(index if bins is None else bins.mid)
    if stored.dtype.kind not in "iuf":
        raise TypeError(
            f"{what} is {stored[0]!r}, which is no position. Give each axis of the box "
            "one coordinate of numbers: interpolate scattered points or a curved grid, "
            "convert text, or, for a table that lists points, pass "
            "`frame.set_index(coordinates)[column]`."
        )
    order = np.argsort(stored)
    x = stored[order].astype(float)
    is_rounded = stored.dtype.kind == "f" and stored.itemsize < 8 and x[-1] > x[0]
    if is_rounded and _is_blurred(x, stored.dtype) and not _is_even(x):
        raise ValueError(
            f"{what} is stored in {stored.dtype}, which cannot tell its pixels apart "
            f"near {abs(x).max():.7g}; compute it again in float64."
        )
    if not (np.isfinite(x).all() and (np.diff(x) > 0).all()):
        raise ValueError(f"{what} has repeated or missing entries; drop them.")
    if bins is None:
        return x, cell_edges(x, side), order
    left, right = (np.asarray(ends, float)[order] for ends in (bins.left, bins.right))
    if not np.allclose(left[1:], right[:-1], rtol=1e-9, atol=0):
        raise ValueError(
            f"{what} has bins that do not meet; give a value for each gap."
        )
    return x, np.append(left, right[-1]), order


def slack(x: Line) -> Float[np.ndarray, "2"]:
    """How far each end may be from where it was meant to be."""
    widths = np.diff(x)[[0, -1]]
    rounding = 2 * float(np.finfo(np.float32).eps) * abs(x).max()
    return np.clip(rounding, _TOLERANCE * widths, widths / 4) + 2e-6 * np.ptp(x)


def _edges_of_centres(x: Line, lower: float, upper: float) -> Line | None:
    """Edges of uneven cells with these centres, if such cells fill the side."""
    signs = (-1.0) ** np.arange(len(x))
    edges = lower + np.append(0, 2 * signs * np.cumsum(signs * (x - lower)))
    widths = np.diff(edges)
    fills = abs(edges[-1] - upper) <= slack(x)[1]
    return edges if fills and widths.min() > slack(x).min() else None


def cell_edges(x: Line, side: Side) -> Line:
    """The edges of the pixels around coordinates: by default halfway between them."""
    if side is not None and not _is_even(x):
        edges = _edges_of_centres(x, *side)
        if edges is not None:
            return edges
    padded = np.concatenate([[2 * x[0] - x[1]], x, [2 * x[-1] - x[-2]]])
    return (padded[1:] + padded[:-1]) / 2


def reach(edges: Line) -> Float[np.ndarray, "2"]:
    """The interval in which pixels with these edges say what the value is."""
    return edges[[0, -1]] + slack(edges) * [-1, 1]


def refuse_uneven_cells(x: Line) -> None:
    if not _is_even(x):
        raise ValueError(
            "`values` has uneven cells, whose edges follow from the corners of `box`, "
            "but those are traced; build the `Gridded` on a fixed box."
        )
