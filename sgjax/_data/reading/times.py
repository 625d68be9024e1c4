"""Times as people log them: numbers, durations and dates, with or without a zone."""

import datetime
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from ..._runtime.checks import as_real
from ..._runtime.warn import warn

_HOUR = 3600.0
_LOCALISE = (
    "give the dates their zone, as `series.tz_localize(zone, ambiguous='infer')` does"
)


class Times(NamedTuple):
    """Seconds, if they were dates or durations, and otherwise the numbers as given.

    Attributes:
        labels: As they were given, for messages.
        origin: The earliest date, if they are dates.
        is_local: Whether they are dates with no time zone.
    """

    numbers: Float[np.ndarray, " n"]
    labels: np.ndarray
    origin: str | None = None
    is_local: bool = False


def _parsed(label: Any) -> Any:
    """A date as an object, in UTC if it has a zone, so that differences are elapsed."""
    if isinstance(label, str):
        try:
            label = datetime.datetime.fromisoformat(
                label.strip().replace("Z", "+00:00")
            )
        except ValueError:
            raise ValueError(
                f"`times` holds the text {str(label)!r}, which is no date of the form "
                "2025-03-30 14:00. Convert it first, with `pandas.to_numeric`, or with "
                "`pandas.to_datetime` and the `format` that it has."
            ) from None
    if hasattr(label, "start_time"):  # A period of pandas.
        label = label.start_time
    if getattr(label, "tzinfo", None) is not None and hasattr(label, "astimezone"):
        return label.astimezone(datetime.UTC)
    return label


def _from_objects(labels: np.ndarray) -> Times:
    if all(isinstance(x, int | float | np.number) for x in labels):
        return Times(labels.astype(float), labels)
    dates = list(map(_parsed, labels))
    if all(hasattr(x, "total_seconds") for x in dates):
        return Times(np.array([x.total_seconds() for x in dates]), labels)
    zones = {getattr(x, "tzinfo", None) is None for x in dates}
    try:
        first = min(dates)
        seconds = [(x - first).total_seconds() for x in dates]
    except (TypeError, AttributeError):
        raise TypeError(
            "`times` must be all numbers, all durations or all dates, and either all "
            "dates have a time zone or none has; a time of day needs its date. They "
            f"start with {labels[0]!r}."
        ) from None
    origin = first.isoformat() if hasattr(first, "hour") else f"{first}T00:00:00"
    return Times(np.array(seconds), labels, origin, zones == {True})


def _refuse_missing(labels: np.ndarray) -> None:
    if labels.dtype.kind == "O":
        missing = np.array(
            [x is None or (x != x) is not False for x in labels.tolist()]
        )
    else:
        missing = (
            ~np.isfinite(labels) if labels.dtype.kind in "fMm" else np.zeros(1, bool)
        )
    if missing.any():
        raise ValueError(
            f"`times` is missing (NaN, NaT or infinite) at index {missing.argmax()}; "
            "drop that row, or fill it in."
        )


def read_times(given: Any) -> Times:
    """Reads a list, an array, or an index or coordinate of pandas or xarray."""
    units = str(getattr(given, "attrs", {}).get("units", getattr(given, "units", "")))
    labels = np.asarray(given)
    if labels.ndim != 1 or len(labels) < 2:
        raise ValueError(
            f"`times` must list at least two times, but has shape {labels.shape}."
        )
    if labels.dtype.kind == "O" and isinstance(labels[0], np.generic):
        labels = np.array(labels.tolist())
    _refuse_missing(labels)
    second = np.timedelta64(1, "s")
    if labels.dtype.kind == "m":
        return Times(labels / second, labels)
    if labels.dtype.kind == "M":
        dates = labels.astype(np.result_type(labels.dtype, "M8[s]"))
        origin = str(dates.min().astype("M8[s]"))
        return Times((dates - dates.min()) / second, labels, origin, True)
    if labels.dtype.kind in "OU":
        return _from_objects(labels)
    if "since" in units:
        raise ValueError(
            f"`times` counts {units!r}; turn it into dates first, as "
            "`xarray.decode_cf` does."
        )
    return Times(np.asarray(as_real(labels, "times")), labels)


def _warn_of_summer_time(times: Times, gaps: np.ndarray) -> None:
    """Clocks go forward in the small hours of a Sunday, in spring."""
    usual = np.median(gaps)
    for k in np.flatnonzero(abs(gaps - usual - _HOUR) < 1) if usual <= _HOUR else ():
        try:
            date = datetime.datetime.fromisoformat(str(times.origin))
        except ValueError:  # The calendar of a climate model.
            return
        date += datetime.timedelta(seconds=times.numbers[k : k + 2].max())
        if date.weekday() == 6 and date.month in (3, 4, 9, 10) and date.hour <= 4:
            warn(
                f"`times` skips an hour before {date}, as a change to summer time "
                f"does, and that is read as time that passed. If not, {_LOCALISE}."
            )


def ascending(times: Times) -> slice:
    """What puts them in order: they may run forwards or backwards, but not both."""
    numbers = times.numbers
    hint = f" If the clocks went back there, {_LOCALISE}." * times.is_local
    order = np.argsort(numbers, kind="stable")
    if (repeats := np.diff(numbers[order]) == 0).any():
        first = times.labels[order[repeats.argmax()]]
        raise ValueError(
            f"`times` has repeated entries, first {first}; keep one value for each "
            "time, and state a jump with `hold=True`." + hint
        )
    step = 1 if numbers[-1] > numbers[0] else -1
    gaps = step * np.diff(numbers)
    if (gaps < 0).any():
        before, after = times.labels[(gaps < 0).argmax() :][:2]
        raise ValueError(
            f"`times` is not sorted: {after} comes after {before}. Sort the series, as "
            "`series.sort_index()` does." + hint
        )
    if times.is_local:
        _warn_of_summer_time(times, gaps)
    return slice(None, None, step)
