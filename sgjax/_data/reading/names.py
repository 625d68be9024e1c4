"""What the names and labels of an axis say that it runs along."""

import re
from collections.abc import Iterable
from typing import Any

_WORDS = [
    "x x0 lon long longitude east easting",
    "y x1 lat latitude north northing",
    "z x2 depth height altitude elevation",
]
_DIRECTIONS = {word: k for k, words in enumerate(_WORDS) for word in words.split()}
# "since" is in the units that the CF conventions give a time.
_TIME_WORDS = {"time", "times", "date", "dates", "datetime", "timestamp", "since"}


def _words(name: object) -> list[str]:
    spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(name))
    return re.findall(r"[a-z0-9]+", spaced.lower())


def direction_of(names: Iterable[object]) -> int | None:
    """The direction in the first name to hold just one, as `X` and `nav_lat` do."""
    for name in names:
        found = {_DIRECTIONS[word] for word in _words(name) if word in _DIRECTIONS}
        if len(found) == 1:
            return found.pop()
    return None


def names_time(names: Iterable[object]) -> bool:
    """Whether a name speaks of time, as `t`, `valid_time` and `days since 1970` do."""
    return any(x in ("t", "T") or _TIME_WORDS & {*_words(x)} for x in names)


def holds_dates(labels: Any) -> bool:
    """Whether an index holds dates or durations, of any library or as text."""
    if labels is None or len(labels) == 0:
        return False
    first = labels[0]
    if isinstance(first, str):
        return bool(re.match(r"\s*(\d+[-/.]\d+[-/.]\d|\d+:\d\d)", first))
    return any(hasattr(first, name) for name in ("year", "hour", "total_seconds"))
