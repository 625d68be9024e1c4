"""The data of any terms, at the nodes of their place and at every instant."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from .._basis.instants import Instants, aligned, vmap_varying
from .._basis.time_axis import TimeAxis
from .._data.freezing import varies_in_time
from .._data.timed import at_time, is_timed
from .._grids.grid import Grid
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples, ranges_over
from .._problem.term import Placed
from .._runtime.checks import Faults, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real

T = TypeVar("T")


def _steady(placed: Placed, sampler: Sampler) -> tuple[Any, list[Samples]]:
    """The grid, and samples that do not each hold it again."""
    options: dict[str, Any] = {"gauss": placed.gauss, "use": placed.use}
    grid, found = sampler.sample(placed.requests(), placed.place, **options)
    return grid, [Samples(None, x.components, x.low, x.high) for x in found]


def at_instants(
    function: Callable[[Real, Sampler], T],
    data: Sequence[Request],
    sampler: Sampler,
    time: TimeAxis,
    times: Real,
) -> tuple[T, PyTree[bool]]:
    """`function(t, sampler)` at each of some times, with the checks of all of them.

    Args:
        data: Those that it reads, which have to be defined over the whole duration.

    Returns:
        What `vmap_varying` does.
    """
    for name, datum, _ in data:
        for part in filter(is_timed, jax.tree.leaves(datum, is_leaf=is_timed)):
            part.check_span(name, time.duration, sampler.faults)
    faults = Faults()

    def at_instant(given: list[Real]):
        found = function(given[0], dataclasses.replace(sampler, faults=faults))
        return found, [flag for flag, _ in faults.pending]

    (found, flags), (varies, _) = vmap_varying(at_instant, [times])
    for flag, (_, message) in zip(flags, faults.pending, strict=True):
        sampler.faults.add(numpy_if_known(flag).any(), message)
    return found, varies


def _over_time(samples: Samples, varies: Samples, when: Instants) -> Samples:
    """Samples with time as their first axis, and their ranges over all of it."""
    pairs = zip(samples.components, varies.components, strict=True)
    low, high = numpy_if_known(samples.low), numpy_if_known(samples.high)
    if varies.low:
        low, high = low.min(axis=0), high.max(axis=0)
    return Samples(
        None, tuple(x if own else when.expand(x) for x, own in pairs), low, high
    )


def sample_terms(
    placed: Placed, sampler: Sampler, when: Instants, times: Real | None = None
) -> tuple[Any, tuple[Any, ...]]:
    """A grid that fits a place and its data, and the terms with those data sampled.

    Args:
        times: Others than the nodes of `when`.
    """
    time = when.axis
    if time is None or not varies_in_time(placed.terms):
        grid, found = _steady(placed, sampler)
        for samples in found:
            samples.components = tuple(map(when.expand, samples.components))
        return grid, placed.with_data(found)
    at = lambda t, own: _steady(at_time(placed, t), own)
    times = time.nodes if times is None else times
    (grid, found), (_, varies) = at_instants(
        at, placed.requests(), sampler, time, times
    )
    pairs = zip(found, varies, strict=True)
    return grid, placed.with_data([_over_time(*pair, when) for pair in pairs])


def values_of(samples: Samples | None, grid: Any, when: Instants) -> Real | None:
    """A scalar datum that may be absent, shaped to multiply values on its grid."""
    rank = len(when.shape) + len(grid.stored_shape)
    return None if samples is None else aligned(samples.values, rank)


def with_ranges(components: Sequence[Real], counts: Real, when: Instants) -> Samples:
    """Values as samples, with their ranges over the nodes where `counts` > 0."""
    rank = max(x.ndim for x in (*components, when.expand(counts)))
    alike = [aligned(x, rank) for x in components]
    return Samples(None, tuple(components), *ranges_over(alike, when.expand(counts)))


def require_measure(grids: Sequence[Any], name: str, faults: Faults) -> None:
    """Refuses places that have nothing in them, on which every integral is zero."""
    if grids and all(getattr(grid, "density", None) is not None for grid in grids):
        faults.add(
            numpy_if_known(is_empty(grids)),
            f"`{name}` has no area or volume: it lies in `holes`, or on the axis "
            "r = 0. Move it into the domain; to read y on the axis, use `Sensors`.",
        )


@small_program
def is_empty(grids: Sequence[Grid]) -> Real:
    """Whether no node of any of the grids has a measure."""
    return ~jnp.array([(grid.measure() > 0).any() for grid in grids]).any()
