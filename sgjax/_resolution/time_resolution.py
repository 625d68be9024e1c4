"""Telling that the nodes step over something in data that vary in time."""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._data.datum import AbstractDatum
from .._data.domain import Domain
from .._data.freezing import freeze_in_time
from .._data.timed import InTime, at_time
from .._grids.mesh import peek
from .._grids.sampler import Sampler
from .._runtime.checks import Faults, epsilon
from .._runtime.transforms import is_eager
from .._runtime.types import Real
from .._sampling.instants import instant_of, timed_parts
from .troubles import Trouble

T = TypeVar("T")

# At how many points, and at least how many times, a function is looked at.
_POINTS, _TIMES = 96, 2048
# From this error on, the samples say nothing of the function.
_HOPELESS = 0.25


class Probe(AbstractDatum):
    """A function of (t, x) as one of t, whose components are its values at points."""

    function: AbstractDatum
    points: Float[Real, "n d"]

    @classmethod
    def of(cls, datum: InTime, name: str, box: Box, domain: Domain | None) -> "Probe":
        steps = np.sqrt([2.0, 3.0, 5.0])[None, : box.dim]
        fractions = (np.arange(_POINTS)[:, None] * steps + 0.5) % 1
        points = box.lower[None] + fractions * box.lengths[None]
        return cls(freeze_in_time(datum, name, box.dim, domain), points)

    def value_at(self, point):
        return jax.vmap(at_time(self.function, point[0]).value_at)(self.points).ravel()

    def value_shape(self):
        return (len(self.points) * math.prod(self.function.value_shape()),)


def probes(given: object, box: Box, domain: Domain | None) -> list[tuple[str, Probe]]:
    functions = [(n, f) for n, f in timed_parts(given) if isinstance(f, InTime)]
    return [(name, Probe.of(f, name, box, domain)) for name, f in functions]


@jax.jit
def _on_times(probe: Probe, times: Real) -> Real:
    return jax.vmap(jax.lax.stop_gradient(probe).value_at)(times[:, None])


def _quadrature_error(
    coarse: np.ndarray, fine: np.ndarray, axes: list[TimeAxis]
) -> float:
    """How far the two integrals up to each edge differ, beside the variation's."""
    fine, coarse = (np.where(np.isfinite(x), x, 0) for x in (fine, coarse))
    mean, elements = axes[1].mean(fine)[None], axes[0].elements
    integrals = [
        (axis.weights[:, None] * (x - mean)).reshape(elements, -1, mean.size).sum(1)
        for axis, x in zip(axes, (coarse, fine), strict=True)
    ]
    gap = abs(np.cumsum(integrals[0] - integrals[1], axis=0)).max()
    gap -= 100 * epsilon() * abs(fine).max()
    size = max(axes[1].mean(abs(fine - mean)).max(), gap)
    return gap / size if gap > 0 else 0.0


def inspect_in_time(
    given: T, sample: Callable[[T, Sampler], object], sampler: Sampler, time: TimeAxis
) -> None:
    """Notes the troubles of `InTime` data, if their values can be read."""
    known = peek(time) if is_eager([]) else None
    if known is None:
        return
    edges = known.split_edges(max(2, _TIMES // known.size))
    axes = [TimeAxis(x, known.degree) for x in (known.edges.astype(float), edges)]
    nodes, liveliest = np.concatenate([axis.nodes for axis in axes]), set()
    for name, probe in probes(given, sampler.box, sampler.domain):
        if (values := peek(_on_times(probe, nodes))) is None:
            continue
        coarse, fine = np.split(values.astype(float), [known.size])
        liveliest.add(nodes[np.ptp(np.nan_to_num(coarse), axis=1).argmax()])
        message = (
            f"The nodes in time miss some of `{name}`: it has a jump, a kink or a "
            "pulse between them. Raise `time`, or cut it there, as in "
            "`time=Elements(degree, breaks=[...])`"
        )
        if error := _quadrature_error(coarse, fine, axes):
            estimates = None if error > _HOPELESS else (0, 10 * error)
            sampler.troubles.append(Trouble(message, estimates))
    # In space, each is inspected as steady data are, when it varies the most.
    for t in sorted(liveliest):
        unchecked = dataclasses.replace(sampler, faults=Faults())
        sample(instant_of(given, np.asarray(t), sampler.box.dim), unchecked)
