"""Which axis of a table is which axis of the box."""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.types import Real
from ..._runtime.warn import warn
from .containers import as_table
from .coordinates import Line, Side, ascending, covers, grid_lines
from .missing import refuse_missing
from .table import Axis, Table, holds_dates

# For each axis of the box, an axis of the table.
Reading = tuple[int, ...]

_BINDING_NAMES = [("x", "y", "z"), ("x0", "x1", "x2")]


def _squeezed(table: Table, dim: int, cells: bool) -> Table:
    """Drops leading axes of length one, such as a single time or band."""
    values, axes = table
    while values.ndim > dim:
        spare = [k for k in range(values.ndim) if values.shape[k] == 1]
        directed = [k for k, axis in enumerate(axes) if axis.direction is not None]
        last = max(dim - 1, *directed, 0)
        spare = [k for k in spare if k < last or k < dim]
        is_thin = cells and len(directed) <= dim
        if is_thin and values.shape[dim:] in [(1,), (dim,), (dim, dim)]:
            # These may be components on a grid that is one cell thick.
            spare = [k for k in spare if directed and k not in directed]
        if not spare:
            break
        k = min(spare, key=lambda k: k in directed)
        values = values.squeeze(k)
        axes = axes[:k] + axes[k + 1 :]
    if min(values.shape[:dim], default=0) > 1:  # One that trails is a lone component.
        axes = tuple(
            a if n > 1 else Axis() for a, n in zip(axes, values.shape, strict=True)
        )
    return Table(values, axes)


def _by_name(axes: Sequence[Axis], dim: int) -> list[Reading]:
    """The readings that the names allow, the one that keeps the order first."""
    directions = {k: a.direction for k, a in enumerate(axes) if a.direction is not None}
    named = sorted(directions, key=lambda k: directions[k])
    repeats = len({directions[k] for k in named}) < len(named)
    if repeats:  # Such names tell nothing.
        named = []
    if len(named) >= dim:
        return [tuple(named[:dim])]
    places = {min(directions[k], dim - 1): k for k in named}
    if len(places) < len(named):
        places = dict(enumerate(named, dim - len(named)))

    def is_text(k: int) -> bool:
        labels = axes[k].coordinates
        return labels is not None and labels.dtype.kind not in "iuf"

    others = sorted((k for k in range(len(axes)) if k not in named), key=is_text)
    return [
        tuple(places[i] if i in places else next(rest) for i in range(dim))
        for rest in map(iter, itertools.permutations(others[: dim - len(named)]))
    ]


def _misfit(axis: Axis, side: Side, number: int) -> str | None:
    """Why an axis cannot lie along a side of the box, if it cannot."""
    if axis.coordinates is None or len(axis.coordinates) < 2:
        return None
    x, _ = ascending(axis)
    if side is None or covers(x, side):
        return None
    return (
        f"The coordinate {axis.name or 'index'!r} of `values` spans [{x[0]}, {x[-1]}], "
        f"which does not cover axis {number} of the box, {list(side)}"
    )


def _choose(axes: Sequence[Axis], sides: Sequence[Side]) -> Reading:
    """Picks the axis of the array for each side of the box, or says why none fits."""
    dim = len(sides)

    def misfit(reading: Reading) -> str | None:
        found = (_misfit(axes[k], sides[i], i) for i, k in enumerate(reading))
        return next(filter(None, found), None)

    def fits(reading: Reading) -> bool:
        labels = (axes[k].coordinates for k in reading)
        is_numeric = all(x is None or x.dtype.kind in "iuf" for x in labels)
        return is_numeric and misfit(reading) is None

    def names(reading: Reading) -> list[str | int]:
        return [axes[k].name or k for k in reading]

    given = [axis.name for axis in axes]
    binding = [n[:dim] for n in _BINDING_NAMES if set(n[:dim]) <= set(given)]
    first, *others = [tuple(map(given.index, n)) for n in binding[:1]] or _by_name(
        axes, dim
    )
    by_position = tuple(range(dim))
    exact = list(_BINDING_NAMES[0][:dim])
    if not binding and first != by_position and max(first) < dim:
        others.append(by_position)  # The box may well be in the array's order.
    fault = misfit(first)
    if fault is None:
        is_labelled = any(
            axes[k].name or axes[k].coordinates is not None for k in first
        )
        if is_labelled and any(map(fits, others)):
            warn(
                f"`values` fits the box in more than one order; its axes "
                f"{names(first)} are read as the box's, in that order. Rename them "
                f"{exact} to say which is which."
            )
        return first
    if not binding and fits(by_position):  # As for a box of latitude by longitude.
        return by_position
    remedy = "shrink the box, or check that both have the same units"
    if other := next(filter(fits, itertools.permutations(first)), None):
        remedy = f"the order {names(other)} fits; if it is meant, rename them {exact}"
    raise ValueError(f"{fault}; {remedy}.")


def _without_doubt(axis: Axis, sides: Sequence[Side]) -> Axis:
    """Drops labels that may be no positions, if they fit the box nowhere."""
    if not axis.is_doubtful or axis.coordinates is None or len(axis.coordinates) < 2:
        return axis
    x = np.unique(axis.coordinates.astype(float))
    is_line = len(x) == len(axis.coordinates) and np.isfinite(x).all()
    if is_line and any(covers(x, side) for side in sides):
        return axis
    warn(
        f"The labels {axis.name or 'index'!r} of `values` do not cover the box, so "
        "the values are spread evenly over it, in their order. Pass a plain array if "
        "that is meant, and otherwise coordinates that cover the box."
    )
    return axis._replace(coordinates=None)


def time_is_not_space(name: str) -> TypeError:
    """The error for values that would be read along space, but run through time."""
    return TypeError(
        f"The axis {name!r} of `values` holds dates or times, but `Gridded` is a "
        "function of space. For a series in time, pass "
        "`Recorded(values)`, with `box` if it is a grid too; otherwise select one "
        "instant, or give that axis positions and a name such as 'x'."
    )


def _time_axis(table: Table) -> str | None:
    """The name of an axis with several times. Dates are refused outright."""
    for axis, size in zip(table.axes, table.values.shape, strict=True):
        if axis.is_time and size > 1:
            name = axis.name or "index"
            if axis.coordinates is not None and holds_dates(axis.coordinates):
                raise time_is_not_space(name)
            return name
    return None


class Contents(NamedTuple):
    """What `Gridded` keeps of its `values`.

    Attributes:
        values: With the box's axes first, and ascending.
        lines: The coordinates of each of those axes, if it has its own.
        time_axis: The name of an axis that seems to run through time, if one does.
    """

    values: Float[Real, "..."]
    lines: list[Line | None]
    time_axis: str | None


def read(given: object, sides: Sequence[Side], cells: bool) -> Contents:
    """Reads any container, and lays its axes along those of the box."""
    dim = len(sides)
    table = as_table(given, dim)
    time_axis = _time_axis(table)
    values, axes = _squeezed(table, dim, cells)
    fewest = 1 if cells else 2
    too_small = ValueError(
        f"`values` needs at least {fewest} point(s) on each of the box's {dim} axes, "
        f"but has shape {table.values.shape}."
    )
    if values.ndim < dim:
        raise too_small
    refuse_missing(table.values)
    axes = [_without_doubt(a, sides) if k < dim else a for k, a in enumerate(axes)]
    reading = _choose(axes, sides)
    if min(values.shape[k] for k in reading) < fewest:
        raise too_small
    if reading != tuple(range(dim)):
        components = [k for k in range(values.ndim) if k not in reading]
        values = values.transpose(*reading, *components)
    lines: list[Line | None] = [None] * dim
    for i, k in enumerate(reading):
        if axes[k].coordinates is not None and values.shape[i] > 1:
            x, order = ascending(axes[k])
            values = values.take(order, i)
            lines[i] = grid_lines(x, sides[i], cells)
    return Contents(values, lines, time_axis)
