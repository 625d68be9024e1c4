"""Which axis of a table is which axis of the box."""

import itertools
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from ..._runtime.types import Real
from .containers import Axis, Table
from .coordinates import Line, Side, ascending, reach, refuse_uneven_cells
from .names import direction_of

# For each axis of the box, an axis of the table.
Order = tuple[int, ...]


def _spatial(table: Table, dim: int, cells: bool) -> list[int]:
    """The axes that lie in space. The others hold components, or have one entry."""
    shape = table.values.shape
    every = range(len(shape))
    directed = [k for k in every if table.axes[k].direction is not None]
    if len(directed) == dim and (cells or min(shape[k] for k in directed) > 1):
        return directed
    if len(long := [k for k in directed if shape[k] > 1]) > dim:
        raise ValueError(
            f"`values` has the axes {[table.axes[k].name for k in long]} in space, but "
            f"the box has {dim}; select a slice, or name the box's with `axes`."
        )
    # These may be components on a grid that is one cell thick.
    if cells and not directed and shape[dim:] in [(1,), (dim,), (dim, dim)]:
        return list(range(dim))

    def rank(k: int) -> tuple[bool, ...]:
        labels = table.axes[k].labels
        is_text = labels is not None and isinstance(labels[0], str)
        return shape[k] == 1, k not in directed, is_text

    return sorted(sorted(every, key=rank)[:dim])


def _orders(axes: Sequence[Axis], spatial: Sequence[int]) -> list[Order]:
    """The orders that the names leave open."""
    dim = len(spatial)
    names = {axes[k].name: k for k in spatial}
    for exact in ["x", "y", "z"][:dim], ["x0", "x1", "x2"][:dim]:
        if set(exact) == set(names) and len(exact) == dim:
            return [tuple(names[name] for name in exact)]
    stored = tuple(spatial)
    if all(axes[k].labels is None and axes[k].direction is None for k in spatial):
        return [stored]

    def follows_names(order: Order) -> bool:
        directions = [axes[k].direction for k in order]
        if None not in directions:
            return directions == sorted(directions)  # pyright: ignore[reportArgumentType]
        return all(d is None or min(d, dim - 1) == i for i, d in enumerate(directions))

    # A box may well be in the array's order, as one of latitude by longitude is.
    named = filter(follows_names, itertools.permutations(spatial))
    return list(dict.fromkeys([*named, stored]))


def _misfit(table: Table, order: Order, sides: Sequence[Side]) -> str | None:
    """Why the axes cannot lie along the sides of the box, if they cannot."""
    for i, (k, side) in enumerate(zip(order, sides, strict=True)):
        axis = table.axes[k]
        if axis.labels is None or table.values.shape[k] < 2:
            continue
        x, edges, _ = ascending(axis, side)
        lowest, highest = reach(edges)
        if side is not None and not (lowest <= side[0] and side[1] <= highest):
            return (
                f"The coordinate {axis.name!r} of `values` spans [{x[0]}, {x[-1]}], "
                f"which does not cover axis {i} of the box, {list(side)}"
            )
    return None


def _refuse_doubts(table: Table, order: Order, sides: Sequence[Side]) -> None:
    """Raises for labels that may be no positions, unless `axes` says that they are."""
    remedy = f"pass `axes={tuple(table.axes[k].name for k in order)}`"
    for k, axis in enumerate(table.axes):
        if axis.is_time and table.values.shape[k] > 1:
            raise TypeError(
                f"The axis {axis.name!r} of `values` holds dates or times, but "
                "`Gridded` is a function of space. Pass `Recorded(values)`, with `box` "
                f"if it is a grid too, or select one instant. If it holds positions, "
                f"{remedy}."
            )
    if [axis.name for axis in table.axes] == ["index", "columns"] and order == (0,):
        columns = table.axes[1].labels
        if (
            columns is not None
            and len(columns) > 1
            and direction_of(columns) is not None
        ):
            raise ValueError(
                "`values` seems to list points, with coordinates among its columns; "
                "pass `frame.set_index(coordinates)[column]`. If the columns are "
                f"components, {remedy}."
            )
    for k, side in zip(order, sides, strict=True):
        axis = table.axes[k]
        if axis.may_count and len(axis.labels) > 1:
            # Row numbers that end where the box ends are positions as well.
            x = np.sort(axis.labels)
            if side is None or (abs(x[[0, -1]] - side) > np.diff(x)[[0, -1]] / 2).any():
                raise ValueError(
                    f"The {axis.name} of `values` holds unnamed integers, which may be "
                    f"row numbers. If they are positions, {remedy}; to spread the "
                    "values evenly over the box, pass `values.to_numpy()`."
                )


def _named_order(table: Table, names: str | Sequence[str], dim: int) -> Order:
    names = [names] if isinstance(names, str) else list(names)
    known = [axis.name for axis in table.axes]
    if len(names) != dim or len({*names} & {*known} - {""}) != dim:
        raise ValueError(
            f"`axes` is {names}, but must name one axis of `values` for each of the "
            f"box's {dim}; its axes are {[x for x in known if x] or 'unnamed'}."
        )
    return tuple(map(known.index, names))


def _only_order(table: Table, sides: Sequence[Side], cells: bool) -> Order:
    """The one order that the names allow and that fits the box."""
    spatial = _spatial(table, len(sides), cells)
    orders = _orders(table.axes, spatial)
    if any(table.axes[k].is_time for k in spatial):
        _refuse_doubts(table, orders[0], sides)
    fitting = [order for order in orders if not _misfit(table, order, sides)]
    if len(fitting) > 1:
        options = (tuple(table.axes[k].name for k in order) for order in fitting)
        raise ValueError(
            "`values` fits the box in more than one order; say which is the box's with "
            + " or ".join(f"`axes={option}`" for option in options)
            + "."
        )
    order = (fitting or orders)[0]
    _refuse_doubts(table, order, sides)
    return order


def laid_out(
    table: Table, sides: Sequence[Side], names: str | Sequence[str] | None, cells: bool
) -> tuple[Float[Real, "..."], list[Line | None]]:
    """The values with the box's axes first and ascending, and those axes' own lines.

    The lines are the nodes or, for `cells`, their edges.
    """
    values = table.values
    dim = len(sides)
    fewest = 1 if cells else 2
    too_small = ValueError(
        f"`values` needs at least {fewest} point(s) on each of the box's {dim} axes, "
        f"but has shape {values.shape}."
    )
    if values.ndim < dim or values.size == 0:
        raise too_small
    if names is None:
        order = _only_order(table, sides, cells)
    else:
        order = _named_order(table, names, dim)
    if min(values.shape[k] for k in order) < fewest:
        raise too_small
    if fault := _misfit(table, order, sides):
        raise ValueError(
            f"{fault}; shrink the box, check that both have the same units, or give "
            "the box's order as `axes`."
        )
    others = [k for k in range(values.ndim) if k not in order]
    # A single time or band comes before the grid; a single component, after it.
    kept = [k for k in others if values.shape[k] > 1 or k > max(order)]
    shape = [values.shape[k] for k in (*order, *kept)]
    if [*order, *kept] != list(range(values.ndim)):
        values = values.transpose(*order, *others).reshape(shape)
    lines: list[Line | None] = [None] * dim
    for i, k in enumerate(order):
        if table.axes[k].labels is not None and shape[i] > 1:
            x, edges, sorting = ascending(table.axes[k], sides[i])
            if cells and sides[i] is None:
                refuse_uneven_cells(x)
            values = values.take(sorting, i)
            lines[i] = edges if cells else x
    return values, lines
