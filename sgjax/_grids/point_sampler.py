"""Sampling data at separate points: sources, sensors and actuators."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._data.box import Box, contains
from .._data.boxed import at_points
from .._data.datum import AbstractDatum, Components, Constant
from .._data.domain import Domain
from .._data.freezing import freeze
from .._runtime.checks import Faults, numpy_if_known
from .._runtime.types import Number, Real
from .grid import Points
from .place import Place
from .samples import Request, Samples, check_values

# For the data that may be given at points, the argument that gives those points, and
# what it calls one.
_PLACE_OF = {"strengths": ("source", "point"), "target": ("observe", "sensor")}


def _at_own_points(datum: AbstractDatum, points: Float[Real, "n d"]) -> Real:
    """One value for each point. In a list of data, each is read at its own."""
    if math.prod(datum.value_shape()) == 1:
        return at_points(datum, points)
    if not isinstance(datum, Components):
        return at_points(datum, points[:1])
    pairs = zip(datum.entries, points, strict=True)
    return jnp.stack([at_points(entry, point[None]) for entry, point in pairs])


class PointSampler(NamedTuple):
    """What a `Sampler` does for a place that has points in place of a grid."""

    box: Box
    domain: Domain | None
    faults: Faults

    def points_of(
        self, place: Place, requests: Sequence[Request], unit: Number
    ) -> Points:
        """The checked points of a place; `unit` is that of the grids' densities."""
        box = jax.tree.map(numpy_if_known, self.box)
        share = 1 / (unit * box.volume)
        if place.points is None:
            centre = (box.lower + box.upper)[None] / 2
            return Points(
                centre.repeat(place.amplitudes or 1, axis=0), numpy_if_known(share)
            )
        first = requests[0].name if requests else ""  # A law may have no datum.
        name, item = _PLACE_OF.get(first, ("where", "point"))
        points = place.points
        if self.domain is not None:
            points = self.domain.located(box, points, name, self.faults)
            self.faults.add(
                self.domain.is_void(box, list(points.T)).any(),
                f"`{name}` has a point inside one of the `holes`; move it out.",
            )
        self.faults.add(
            ~contains(box, points),
            f"`{name}` has a {item} outside the domain's box (or at NaN); move it "
            "inside.",
        )
        return Points(points, numpy_if_known(share))

    def sample(self, request: Request, nodes: Points) -> Samples:
        """A datum is read at each point, unless it lists a value for each of them."""
        name = request.name
        count = len(nodes.points)
        datum = freeze(request.datum, name, self.box.dim, domain=self.domain)
        shape = datum.value_shape()
        if shape not in [(), (1,), (count,), (count, 1)]:
            things = {"target": "sensors", "strengths": "points"}.get(name, "actuators")
            raise ValueError(
                f"`{name}` must be one number, or give one value for each of the "
                f"{count} {things}, but has shape {shape}."
            )
        if isinstance(datum, Constant):
            values = datum.value
        else:
            values = _at_own_points(datum, nodes.points)
            self.faults.add(
                ~jnp.asarray(datum.covers(list(nodes.points.T))),
                f"`{name}` is not defined at every sensor; build it on the domain's "
                "box.",
            )
        values = values.reshape(-1 if values.size > 1 else ())
        known = numpy_if_known(values)
        check_values(request, known, known, self.faults)
        return Samples(nodes, (values,), known.min()[None], known.max()[None])
