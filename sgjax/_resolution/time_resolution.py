"""Telling that the nodes step over something in data that vary in time."""

import dataclasses
import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._data.datum import AbstractDatum
from .._data.freezing import freeze, varies_in_time
from .._data.recorded import Recorded
from .._data.timed import at_time
from .._fields.series import AbstractHistory
from .._grids.sampler import Sampler
from .._runtime.checks import Faults, concrete_values, epsilon, is_known
from .._runtime.programs import small_program
from .._runtime.transforms import is_eager
from .._runtime.types import Real
from .._sampling.statement import Statement
from .._sampling.terms import sample_terms
from .parts import DatumPart, parts_of
from .troubles import Trouble

# At how many points, and at least how many times, a function is looked at.
_POINTS = 96
_TIMES = 2048
# By the number of axes: how many such sets of points a thorough search goes through.
SEARCHES = {1: 8, 2: 32, 3: 128}
# From this error on, the samples say nothing of the function.
_HOPELESS = 0.25


class Probe(AbstractDatum):
    """A function of (t, x) as one of t, whose components are its values at points."""

    function: AbstractDatum
    points: Float[Real, "n d"]

    def value_at(self, point):
        steady = freeze(at_time(self.function, point[0]), "datum", self.points.shape[1])
        return jax.vmap(steady.value_at)(self.points).ravel()

    def value_shape(self):
        return (len(self.points) * math.prod(self.function.value_shape()),)


@small_program
def _on_times(probe: Probe, times: Real) -> Real:
    values = jax.vmap(jax.lax.stop_gradient(probe).value_at)(times[:, None])
    return jnp.where(jnp.isfinite(values), values, 0)


def _scattered(part: DatumPart, batch: int) -> Float[np.ndarray, "n d"]:
    """Points of a sequence that fills the part's box evenly."""
    steps = np.sqrt([2.0, 3.0, 5.0])[None, : len(part.lower)]
    fractions = ((batch * _POINTS + np.arange(_POINTS))[:, None] * steps + 0.5) % 1
    return part.lower + fractions * (part.upper - part.lower)


def searched_probe(part: DatumPart, times: np.ndarray) -> Probe:
    """A probe at those of many points where the part is roughest in time."""
    searches = SEARCHES.get(int((part.lower < part.upper).sum()), 1)
    batches = [_scattered(part, k) for k in range(searches)]
    roughness = []
    for points in batches:
        values = np.asarray(_on_times(Probe(part.datum, points), times), float)
        differences = abs(np.diff(values, 4, axis=0)).max(axis=0, initial=0)
        roughness.append(differences.reshape(_POINTS, -1).max(axis=1))
    roughest = np.argsort(-np.concatenate(roughness), kind="stable")[: _POINTS // 2]
    points = np.concatenate(
        [batches[0][: _POINTS // 2], np.concatenate(batches)[roughest]]
    )
    return Probe(part.datum, points)


def edges_of(datum: AbstractDatum) -> np.ndarray | None:
    """The known ends of the elements in time, if it is a result or a series."""
    return (
        concrete_values(datum.times)
        if isinstance(datum, AbstractHistory | Recorded)
        else None
    )


def _follows(time: TimeAxis, edges: np.ndarray | None) -> bool:
    """Whether the time axis is cut wherever a result's own elements end."""
    if edges is None:
        return False
    edges = edges[(edges > 0) & (edges < time.duration)]
    after = np.searchsorted(time.edges, edges).clip(1, time.elements)
    gaps = np.minimum(
        abs(edges - time.edges[after - 1]), abs(time.edges[after] - edges)
    )
    return bool((gaps <= 8 * epsilon() * time.duration).all())


def _quadrature_error(
    coarse: np.ndarray, fine: np.ndarray, axes: list[TimeAxis]
) -> float:
    """How far the two integrals up to each edge differ, beside the variation's."""
    mean = axes[1].mean(fine)[None]
    elements = axes[0].elements
    integrals = [
        (axis.weights[:, None] * (x - mean)).reshape(elements, -1, mean.size).sum(1)
        for axis, x in zip(axes, (coarse, fine), strict=True)
    ]
    gap = abs(np.cumsum(integrals[0] - integrals[1], axis=0)).max()
    gap -= 100 * epsilon() * abs(fine).max()
    size = max(axes[1].mean(abs(fine - mean)).max(), gap)
    return gap / size if gap > 0 else 0.0


def liveliest_times(times: np.ndarray, values: Float[np.ndarray, "t n"]) -> set[float]:
    """When a probe varies most over its points, and when it is most unlike itself."""
    unusual = values - np.median(values, axis=0)
    return {float(times[np.ptp(x, axis=1).argmax()]) for x in (values, unusual)}


def _known_parts(statement: Statement, sampler: Sampler) -> list[DatumPart]:
    """The parts that vary in time, unless the boxes that they lie on cannot be read."""
    if not (is_eager([]) and varies_in_time(statement.terms)):
        return []
    is_box = lambda node: isinstance(node, Box)
    tree = statement.terms, sampler.box, sampler.domain
    if any(
        concrete_values(x) is None
        for x in jax.tree.leaves(tree, is_leaf=is_box)
        if is_box(x)
    ):
        return []
    terms, box, domain = jax.tree.map(
        lambda x: concrete_values(x) if is_box(x) else x, tree, is_leaf=is_box
    )
    sampler = dataclasses.replace(sampler, box=box, domain=domain)
    parts = parts_of(statement._replace(terms=terms), sampler, np.zeros(()))
    return [
        p for p in parts if p.placed.place.instant is None and varies_in_time(p.datum)
    ]


def troubles_in_time(
    statement: Statement, sampler: Sampler, time: TimeAxis
) -> list[Trouble]:
    """What the nodes in time miss of the data, if their values can be read.

    Each is also sampled when it varies the most, for `sampler` to remember.
    """
    if (known := concrete_values(time)) is None or not (
        parts := _known_parts(statement, sampler)
    ):
        return []
    edges = known.split_edges(max(2, _TIMES // known.size))
    axes = [TimeAxis(x, known.degree) for x in (known.edges.astype(float), edges)]
    nodes = np.concatenate([axis.nodes for axis in axes])
    troubles = []
    liveliest = set()
    for part in parts:
        if _follows(known, edges_of(part.datum)):
            continue
        if (
            values := concrete_values(
                _on_times(Probe(part.datum, _scattered(part, 0)), nodes)
            )
        ) is None:
            continue
        if not np.ptp(values, axis=0).any() and is_known(part.datum):
            values = np.asarray(_on_times(searched_probe(part, nodes), nodes))
        coarse, fine = np.split(values.astype(float), [known.size])
        liveliest.add(nodes[np.ptp(coarse, axis=1).argmax()])
        message = (
            f"The nodes in time miss some of `{part.name}`: it has a jump, a kink or a "
            "pulse between them. Raise `time`, or cut it there, as in "
            "`time=Elements(degree, breaks=[...])`"
        )
        if error := _quadrature_error(coarse, fine, axes):
            estimates = None if error > _HOPELESS else (0, 10 * error)
            troubles.append(Trouble(message, estimates))
    unchecked = dataclasses.replace(sampler, faults=Faults(is_pure=True))
    timed = [term for term in statement.terms if varies_in_time(term)]
    for t, term in itertools.product(sorted(liveliest), timed):
        sample_terms(at_time(term, np.asarray(t)), unchecked, Instants())
    return troubles
