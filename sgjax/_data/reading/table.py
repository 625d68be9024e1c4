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
_DIRECTIONS = {word: k for k, words in enumerate(_WORDS) for word in words.split()}


class Axis(NamedTuple):
    """One axis of an array.

    Attributes:
        name: What the container calls it, if anything.
        direction: 0, 1 or 2 if its labels say that it runs along x, y or z.
        coordinates: As they were stored, since the dtype tells their rounding.
        is_doubtful: Whether the coordinates may be no positions: row numbers, say.
    """

    name: str | None = None
    direction: int | None = None
    coordinates: Shaped[np.ndarray, " _"] | None = None
    is_doubtful: bool = False


class Table(NamedTuple):
    """Values, NaN where they are missing, and one `Axis` for each of their axes."""

    values: Float[Real, "..."]
    axes: tuple[Axis, ...]


def direction_of(labels: Iterable[object]) -> int | None:
    """The direction in the first label to name just one, as `X` and `nav_lat` do."""
    for label in labels:
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", str(label))
        words = re.findall(r"[a-z0-9]+", spaced.lower())
        found = {_DIRECTIONS[word] for word in words if word in _DIRECTIONS}
        if len(found) == 1:
            return found.pop()
    return None
