"""Times as people log them: numbers, durations and dates, with or without a zone."""

import dataclasses
import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import as_real
from .containers import Table, as_xarray

_HOUR = 3600.0
_DAY = 24 * _HOUR
_LOCALISE = (
    "give the dates their zone, as `series.tz_localize(zone, ambiguous='infer')` does"
)


@dataclasses.dataclass(frozen=True)
class Clock:
    """How dates or durations have become numbers.

    Attributes:
        start: The date at t = 0. Comparing it would compile each new series anew.
        unit: The seconds in a unit of t; `None` if the user did not say, and it is one.
    """

    start: str | None = dataclasses.field(compare=False)
    unit: float | None = None


class Times(NamedTuple):
    """The times in the order of the rows: as numbers, and as they were given."""

    numbers: Float[np.ndarray, " n"]
    labels: Any
    clock: Clock | None = None


def time_axis_of(table: Table, is_needed: bool) -> int:
    """The axis that runs through time. Its labels are the times if they `is_needed`."""
    if not table.axes:
        raise ValueError("`values` is one number, but must have one for each time.")
    timed = [k for k, axis in enumerate(table.axes) if axis.is_time]
    timed = [k for k in timed if table.values.shape[k] > 1] or timed
    axis = table.axes[k := timed[0] if timed else 0]
    labels = axis.labels
    if len(timed) > 1:
        raise ValueError(
            f"`values` has the axes of time {[table.axes[k].name for k in timed]}; "
            "select one entry of all but one."
        )
    is_thinned = axis.may_count and (
        hasattr(labels, "step") or (abs(np.diff(labels)) == 1).any()
    )
    if is_needed and (labels is None or is_thinned or not (timed or table.has_rows)):
        raise ValueError(
            "`times` is missing, and `values` has no coordinate of time, or an index "
            "that seems to number its rows. Pass one time for each row, make the times "
            "its index with `frame.set_index(column)`, or name its coordinate `time`."
        )
    return k


def _parsed(label: Any) -> Any:
    """Reads text strictly, since 01/02/2025 is one of two dates."""
    if not isinstance(label, str):
        return label
    try:
        return datetime.datetime.fromisoformat(label.strip())
    except ValueError:
        raise ValueError(
            f"The text {label!r} is no date of the form 2025-03-30 14:00. Convert "
            "`times` or `start` first, with `pandas.to_numeric`, or with "
            "`pandas.to_datetime` and the `format` that it has."
        ) from None


def _as_index(given: Any) -> Any:
    """An index of numbers, durations or dates, with one time zone or none."""
    import pandas as pd

    index = pd.Index(given)
    if index.hasnans:
        raise _missing(np.asarray(index.isna()))
    if index.dtype.kind not in "iufMm" and not hasattr(index, "calendar"):
        labels = list(map(_parsed, index))
        zones = {getattr(label, "tzinfo", None) is not None for label in labels}
        index = (
            pd.to_datetime(labels, utc=True) if zones == {True} else pd.Index(labels)
        )
    if isinstance(index, pd.PeriodIndex):
        return index.to_timestamp()
    if index.inferred_type == "date":
        return pd.to_datetime(index)
    if index.dtype.kind not in "iufMm" and not hasattr(index[0], "calendar"):
        raise TypeError(
            "`times` must be all numbers, all durations or all dates, and either all "
            "dates have a time zone or none has; a time of day needs its date. They "
            f"start with {index[0]!r}."
        )
    return index


def _missing(is_missing: np.ndarray) -> ValueError:
    return ValueError(
        f"`times` is missing (NaN, NaT or infinite) at index {is_missing.argmax()}; "
        "drop that row, or fill it in."
    )


def _seconds_in(unit: Any) -> float:
    import pandas as pd

    text = f"1{unit}" if isinstance(unit, str) and unit[:1].isalpha() else str(unit)
    length = pd.to_timedelta(text, errors="coerce").total_seconds()
    if not (length > 0 and any(x.isalpha() or x == ":" for x in text)):
        raise ValueError(
            f"`unit` is {unit!r}, but must be a fixed length of time, such as 's', "
            "'min', 'h', 'D' or '365.25D'."
        )
    return length


def _origin(dates: Any, start: Any) -> Any:
    """The date at t = 0. One without a zone is read in that of the dates."""
    import pandas as pd

    if start is None or hasattr(start, "calendar"):
        return dates.min() if start is None else start
    origin: Any = pd.Timestamp(_parsed(start))
    if hasattr(dates[0], "calendar"):
        fields = "year", "month", "day", "hour", "minute", "second"
        return dates[0].replace(**{name: getattr(origin, name) for name in fields})
    if origin.tz is not None and dates.tz is None:
        raise ValueError(f"`start` has a time zone, but `times` has none; {_LOCALISE}.")
    return origin if origin.tz else origin.tz_localize(dates.tz)


def read_times(given: Any, start: Any, unit: Any) -> Times:
    """Reads a list, an array, or an index or variable of pandas, xarray or NetCDF."""
    if np.ndim(given) != 1 or len(given) < 2:
        raise ValueError(
            f"`times` must list at least two times, but has shape {np.shape(given)}."
        )
    if (array := as_xarray(given, decode_times=True)) is not None:
        given = array.variable.to_index()
    labels = given if hasattr(given, "tz") else np.asarray(given)
    if labels.dtype.kind not in "iuf":
        labels = _as_index(given)
    kind = labels.dtype.kind
    if start is not None and kind in "iufm":
        raise ValueError("`start` is for dates; subtract it from `times` instead.")
    if kind in "iuf":
        numbers = np.asarray(as_real(given if np.ma.isMA(given) else labels, "times"))
        if not np.isfinite(numbers).all():
            raise _missing(~np.isfinite(numbers))
        if unit is not None:
            raise ValueError(
                "`unit` is for dates and durations, but `times` holds numbers, which "
                "are in the problem's own unit; scale them instead."
            )
        return Times(numbers, labels)
    import pandas as pd

    date, elapsed = None, labels
    if kind != "m":
        origin = _origin(labels, start)
        elapsed = pd.to_timedelta(labels - origin)
        date = (origin.tz_convert("UTC") if origin.tzinfo else origin).isoformat()
    clock = Clock(date, None if unit is None else _seconds_in(unit))
    seconds = np.asarray(elapsed / pd.Timedelta(1, "s"), float)
    if kind == "M":
        _refuse_typical_year(labels, np.diff(seconds))
    return Times(seconds / (clock.unit or 1), labels, clock)


def _refuse_typical_year(dates: Any, gaps: np.ndarray) -> None:
    """Files such as TMY3 and EPW take each month from another year."""
    usual = np.median(abs(gaps))
    leaps = abs(gaps) > 27 * _DAY
    is_one_year = abs(len(dates) * usual / _DAY - 365) < 2 and leaps.sum() > 1
    # In a file's own order, the months go on while the year goes back.
    goes_back = (gaps < 0) & (np.diff(dates.month) > 0)
    if (is_one_year or goes_back.any()) and (gaps > 0).mean() > 0.5:
        k = (goes_back if goes_back.any() else leaps).argmax()
        raise ValueError(
            f"`times` leaps from {dates[k]} to {dates[k + 1]}, as a typical year does, "
            "whose months come from different years. Keep the rows in the file's "
            "order, and date them anew: `times=pandas.date_range("
            f"'2001-{dates[0]:%m-%d %H:%M}', periods={len(dates)}, "
            f"freq='{usual:.0f}s')`."
        )


def _refuse_summer_time(dates: Any) -> None:
    """Clocks change by an hour, early on a Sunday in spring or autumn."""
    gaps = np.asarray((dates[1:] - dates[:-1]).total_seconds())
    usual = np.quantile(gaps, 0.5, method="lower")
    after = dates[1:]
    is_change = (
        (abs(abs(gaps - usual) - _HOUR) < min(usual / 2, 300))
        & (after.day_of_week == 6)
        & after.month.isin([3, 4, 9, 10, 11])
        & ((dates[:-1] - after.normalize()).total_seconds() <= 3 * _HOUR)
    )
    if is_change.any():
        raise ValueError(
            f"`times` is an hour out of step before {after[is_change.argmax()]}, as "
            f"after a change to or from summer time; {_LOCALISE}. If the clock never "
            "changes, the zone is 'UTC'."
        )


def ascending(times: Times) -> slice:
    """What puts them in order: they may run forwards or backwards, but not both."""
    numbers, labels, _ = times
    is_local = labels.dtype.kind == "M" and labels.tz is None
    hint = f" If the clocks went back there, {_LOCALISE}." * is_local
    order = np.argsort(numbers, kind="stable")
    if (repeats := np.diff(numbers[order]) == 0).any():
        raise ValueError(
            f"`times` has repeated entries, first {labels[order[repeats.argmax()]]}; "
            "keep one value for each time, and state a jump with `hold=True`." + hint
        )
    step = 1 if (np.diff(numbers) > 0).mean() >= 0.5 else -1
    if (is_astray := step * np.diff(numbers) < 0).any():
        before, after = labels[is_astray.argmax() :][:2]
        raise ValueError(
            f"`times` is not sorted: {after} comes after {before}. Sort the series, as "
            "`series.sort_index()` does." + hint
        )
    if is_local:
        _refuse_summer_time(labels[::step])
    return slice(None, None, step)
