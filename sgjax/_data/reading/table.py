"""What every container is reduced to: values, and what is known of each axis."""

import re
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Shaped

from ..._runtime.types import Real

_WORDS = [
    "x x0 lon long longitude east easting",
    "y x1 lat latitude north northing",
    "z x2 depth height altitude elevation",
    "x3",
]
# "since" is in the units that the CF conventions give a time.
_TIME_WORDS = {"time", "times", "date", "dates", "datetime", "timestamp", "since"}
_DIRECTIONS = {word: k for k, words in enumerate(_WORDS) for word in words.split()}


class Axis(NamedTuple):
    """One axis of an array.

    Attributes:
        name: What the container calls it, if anything.
        direction: 0, 1 or 2 if its labels say that it runs along x, y or z.
        coordinates: As they were stored, since the dtype tells their rounding.
        is_doubtful: Whether the coordinates may be no positions: row numbers, say.
        is_time: Whether its name or attributes say that it runs through time.
    """

    name: str | None = None
    direction: int | None = None
    coordinates: Shaped[np.ndarray, " _"] | None = None
    is_doubtful: bool = False
    is_time: bool = False


class Table(NamedTuple):
    """Values, NaN where they are missing, and one `Axis` for each of their axes."""

    values: Float[Real, "..."]
    axes: tuple[Axis, ...]


def _words(label: object) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
    return re.findall(r"[a-z0-9]+", spaced.lower())


def direction_of(labels: Iterable[object]) -> int | None:
    """The direction in the first label to name just one, as `X` and `nav_lat` do."""
    for label in labels:
        found = {_DIRECTIONS[word] for word in _words(label) if word in _DIRECTIONS}
        if len(found) == 1:
            return found.pop()
    return None


def names_time(labels: Iterable[object]) -> bool:
    """Whether a label speaks of time, as `t`, `valid_time` and `days since 1970` do."""
    return any(x == "t" or not _TIME_WORDS.isdisjoint(_words(x)) for x in labels)


def holds_dates(labels: np.ndarray) -> bool:
    """Whether these are dates or durations: NumPy's, another library's, or as text."""
    if labels.dtype.kind not in "OU" or labels.size == 0:
        return labels.dtype.kind in "Mm"
    first = labels.flat[0]
    is_object = any(hasattr(first, name) for name in ("year", "hour", "total_seconds"))
    return is_object or bool(re.match(r"\d+[-/.]\d+[-/.]\d|\d+:\d\d", str(first)))
