"""Sampling at every node in time, as for the steady problem of that instant."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax

from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._data.timed import is_timed
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples
from .._runtime.checks import Faults, numpy_if_known
from .._runtime.types import Real

S = TypeVar("S")


def _with_ranges_over_time(instants: Instants[S]) -> Instants[S]:
    """The ranges choose the basis, which has to be the same at all times."""

    def change(tree: Any, ranges: Callable[[Samples], tuple[Any, Any]]) -> Any:
        is_samples = lambda node: isinstance(node, Samples)
        new = lambda s: Samples(s.grid, s.components, *ranges(s))
        return jax.tree.map(
            lambda x: new(x) if is_samples(x) else x, tree, is_leaf=is_samples
        )

    def widest(samples: Samples) -> tuple[Real, Real]:
        low, high = numpy_if_known(samples.low), numpy_if_known(samples.high)
        return (low, high) if low.ndim == 1 else (low.min(axis=0), high.max(axis=0))

    varies = jax.tree.leaves(change(instants.flags, lambda _: (False, False)))
    return Instants(change(instants.tree, widest), tuple(varies), instants.size)


def sample_instants(
    requests: Sequence[Request],
    sample: Callable[[Real, Sampler], S],
    sampler: Sampler,
    time: TimeAxis,
    nodes: Real | None = None,
) -> Instants[S]:
    """`sample(t, sampler)` at each node, where `requests` are all that it reads.

    Args:
        nodes: As many other times, to stand in for those of the axis.
    """
    parts = [
        (name, part)
        for name, datum, _ in requests
        for part in jax.tree.leaves(datum, is_leaf=is_timed)
        if is_timed(part)
    ]
    if not parts:
        return Instants.constant(sample(time.edges[0], sampler), time.size)
    for name, part in parts:
        part.check_span(name, time.duration, sampler.faults)
    faults = Faults()

    def at_node(_: None, t: Real) -> tuple[S, list[Any]]:
        own = dataclasses.replace(sampler, faults=faults)
        return sample(t, own), [flag for flag, _ in faults.pending]

    nodes = time.nodes if nodes is None else nodes
    found = Instants.constant(None, time.size).derive(at_node, nodes)
    for flags, (_, message) in zip(found.tree[1], faults.pending, strict=True):
        sampler.faults.add(numpy_if_known(flags).any(), message)
    return _with_ranges_over_time(found.select(lambda pair: pair[0]))
