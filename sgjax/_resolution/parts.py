"""The parts of a problem's data whose detail no structure announces."""

import itertools
from collections.abc import Iterator
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from .._data.arithmetic import Combined
from .._data.called import Called
from .._data.datum import AbstractDatum, Components, Constant
from .._data.piecewise import Piecewise
from .._grids.place import corners_of, overlap
from .._grids.sampler import Sampler
from .._problem.term import Placed
from .._runtime.types import Real
from .._sampling.laws import Clock, LawProbe
from .._sampling.statement import Statement

Extent: TypeAlias = tuple[Real, Real]


class DatumPart(NamedTuple):
    """One function, or grid of values, and the corners of the box where it counts."""

    name: str
    datum: AbstractDatum
    lower: np.ndarray
    upper: np.ndarray
    placed: Placed


def _split(datum: Any, extent: Extent) -> Iterator[tuple[AbstractDatum, Extent]]:
    if isinstance(datum, Piecewise):
        for box, piece in zip(datum.boxes, datum.data, strict=True):
            if (inside := overlap(extent, box)) is not None:
                yield from _split(piece, inside)
        yield from _split(datum.default, extent)
    elif isinstance(datum, Components | Combined):
        for entry in datum.parts():
            yield from _split(entry, extent)
    elif isinstance(datum, AbstractDatum) and not isinstance(datum, Constant | Called):
        yield datum, extent


def parts_of(
    statement: Statement, sampler: Sampler, typical: Real
) -> Iterator[DatumPart]:
    """The parts of every term, on known boxes. Laws count at the `typical` state."""
    for placed in statement.terms:
        extents = placed.place.extents(sampler.box, sampler.holes)
        laws = (term.coefficient for term in placed.laws())
        requests = [x for x in placed.requests() if not isinstance(x.datum, Clock)]
        requests += filter(None, (LawProbe.of(law, typical, sampler) for law in laws))
        for request, extent in itertools.product(
            requests, extents or [corners_of(sampler.box)]
        ):
            for datum, corners in _split(request.datum, extent):
                lower, upper = map(np.asarray, corners)
                yield DatumPart(request.name, datum, lower, upper, placed)
