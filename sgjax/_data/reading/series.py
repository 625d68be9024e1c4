"""pandas and xarray objects as a series: their times, and their values in order."""

from typing import Any

import numpy as np

from ..._runtime.types import Real
from .missing import applicable, decoded
from .table import holds_dates, names_time


def _index_times(index: Any) -> Any:
    if index.nlevels > 1:
        raise ValueError(
            "The index of `values` has several levels, but must hold only the times; "
            "use `values.unstack()`, or `values.to_xarray()` with `box`."
        )
    is_whole = index.name is None and index.dtype.kind in "iu"
    if is_whole and (abs(np.diff(index)) == 1).any():
        raise ValueError(
            "The index of `values` seems to number its rows. Make the times its index, "
            "as `frame.set_index(column)` does, or pass them as `times`."
        )
    return index


def _pandas_numbers(frame: Any) -> Real:
    columns = frame.items() if frame.ndim == 2 else [(frame.name, frame)]
    for name, column in columns:
        if column.dtype.kind in "biuf":
            continue
        for label, entry in column.dropna().items():
            if not isinstance(entry, int | float | np.number):
                raise TypeError(
                    f"`values` must hold numbers, but its column {name!r} holds "
                    f"{entry!r} at {label}. Select the columns of numbers, convert "
                    "text with `pandas.to_numeric`, and make any times the index."
                )
    stored = frame.astype("Float64").to_numpy(float, na_value=np.nan)
    return decoded(stored, applicable(stored, frame.attrs, {}))


def _time_coordinate(array: Any, is_needed: bool) -> tuple[Any, Any]:
    """The dimension of an xarray that runs through time, and its coordinate."""
    lines = [c for c in array.coords.values() if c.ndim == 1]
    dated = [c for c in lines if holds_dates(np.asarray(c))]
    named = [c for c in lines if names_time([c.name]) or c.attrs.get("axis") == "T"]
    found = dated or named
    found = [c for c in found if c.name in array.dims] or found
    if len(found) == 1:
        return found[0].dims[0], found[0]
    if is_needed:
        raise ValueError(
            "`values` must have one coordinate of time, but has "
            f"{[c.name for c in found] or 'none'}; select or name it `time`, or pass "
            "`times`."
        )
    return next((d for d in array.dims if names_time([d])), array.dims[0]), None


def split_series(values: Any, times: Any, is_grid: bool) -> tuple[Any, Any]:
    """The values, with time as their last axis, and the times as they are stored.

    For a grid the values keep their labels in space, for `Gridded` to read.
    """
    has = lambda *names: all(hasattr(type(values), name) for name in names)
    if has("data_vars"):
        raise TypeError(f"`values` is a whole dataset; pass one of {list(values)}.")
    if has("index", "to_numpy", "isna"):
        times = _index_times(values.index) if times is None else times
        if is_grid and values.ndim == 2:
            return values.reset_index(drop=True).T, times
        numbers = _pandas_numbers(values)
        return (numbers[:, 0] if numbers.shape[1:] == (1,) else numbers.T), times
    if has("dims", "coords") and values.dims:
        dim, own = _time_coordinate(values, times is None)
        timed = [name for name, c in values.coords.items() if dim in c.dims]
        values = values.drop_vars(timed).transpose(..., dim).rename({dim: "record"})
        if not is_grid:
            stored = np.asarray(values)
            values = decoded(stored, applicable(stored, values.attrs, values.encoding))
        return values, own if times is None else times
    if times is None:
        raise TypeError(
            "`times` is missing, and `values` brings none; pass one time for each row."
        )
    numbers = decoded(values, {})
    if numbers.ndim == 0:
        raise ValueError("`values` is one number, but must have one for each time.")
    return numbers.transpose(*range(1, numbers.ndim), 0), times
