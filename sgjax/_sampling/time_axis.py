"""Where time is cut: from a user's `time` and series to the axis of an evolution."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, TypeAlias, cast

import jax.numpy as jnp
import numpy as np

from .._basis.elements import Elements, as_elements, shared_degree
from .._basis.matrix import array_module
from .._basis.pattern import Pattern
from .._basis.time_axis import TimeAxis
from .._data.box import Box, to_physical
from .._data.schedule import Schedule, require_one_clock, schedules_in
from .._grids.mesh import Features, make_mesh
from .._problem.control import Problem, evolution_of, holds_amplitudes
from .._problem.evolution import Evolution, checked_duration
from .._runtime.checks import (
    Faults,
    as_count,
    as_real,
    concrete_values,
    is_known,
    numpy_if_known,
)
from .._runtime.memory import require_memory
from .._runtime.types import Real

Time: TypeAlias = int | Elements

# What even the smallest evolution keeps for each node in time.
_FLOATS_A_NODE = 32


def _cut_at(
    elements: Elements, records: Sequence[Schedule], duration: Real
) -> Elements:
    """The elements, with the series' times among their breaks."""
    if not records or len(elements.breaks or [()]) != 1:
        return elements
    (own,) = elements.breaks or [()]
    # A series that several terms share counts once, even if its times are traced.
    inner = [x.cuts(duration) for x in {id(x.times): x for x in records}.values()]
    traced = [jnp.maximum(t, 0) for t in inner if not is_known(t)]
    known = np.concatenate([[], *filter(is_known, inner)])
    end = concrete_values(duration)
    known = known[(known > 0) & (known < (np.inf if end is None else end))]
    own = as_real(own, "breaks")
    if is_known(own):
        parts = [np.union1d(own, known), *traced]
    else:
        parts = [own, np.unique(known), *traced]
    breaks = array_module(parts).concatenate(parts)
    cut = Elements(
        elements.degree, count=elements.count, breaks=[breaks], grading=elements.grading
    )
    return cut.with_intervals(elements.intervals) if elements.intervals else cut


def _require_own_edges(elements: Elements, duration: Real, faults: Faults) -> None:
    """Under `jit` a break beyond the duration splits another element instead."""
    breaks = as_real((elements.breaks or [()])[0], "breaks")
    if (
        elements.intervals is None
        and len(breaks)
        and concrete_values((breaks, duration)) is None
    ):
        gaps = jnp.diff(jnp.sort(jnp.concatenate([breaks, jnp.array([0, duration])])))
        faults.add(
            (breaks > duration).any() | (gaps == 0).any(),
            "With `hold`, the elements of `time` are part of the problem, but under "
            "`jit` their number is unknown: a break lies beyond a traced `duration`, "
            "or on another. Pass an earlier solution's `time`.",
        )


class Timing(NamedTuple):
    """The time of one solve.

    Attributes:
        elements: What gives it again, as `time`; `None` is its degree.
        holds: The edges of the spans over which amplitudes are held, if they are.
    """

    axis: TimeAxis
    elements: Elements | None
    holds: Real | None = None


def _require_room(patterns: list[Pattern]) -> None:
    (pattern,) = patterns
    size = pattern.elements * (pattern.degree + 1)
    require_memory(_FLOATS_A_NODE * size, f"An axis of {size:,} times", "lower `count`")


def _cut(
    time: Time, records: Sequence[Schedule], duration: Real, faults: Faults
) -> Timing:
    """The axis of a user's `time`, cut at the times of these series too."""
    given = as_elements(time)
    degree = as_count(time, "time", 1) if given is None else 0
    elements = _cut_at(given or Elements(degree), records, duration)
    if given is None and not any(map(len, elements.breaks or ())):
        return Timing(TimeAxis(duration * np.array([0.0, 1.0]), degree), None)
    span = Box(0, duration)
    features = Features(is_open_ended=True)
    try:
        mesh = make_mesh(span, elements, features, faults, _require_room, 0)
    except ValueError as error:
        raise ValueError(f"In `time`, whose box is 0 to `duration`: {error}") from None
    (axis,) = mesh.axes
    edges = to_physical(span, 0, axis.element_edges())
    if given is not None:
        return Timing(TimeAxis(edges, axis.degree), mesh.elements)
    degree = shared_degree(degree, axis.pattern.intervals)
    elements = cast(Elements, mesh.elements).with_degree(degree)
    return Timing(TimeAxis(edges, degree), elements)


def _with_holds(
    time: Time, records: Sequence[Schedule], duration: Real, faults: Faults
) -> Timing:
    """The user's own elements are the holds, and the series cut those further."""
    if (given := as_elements(time)) is not None:
        _require_own_edges(given, duration, faults)
    axis, elements, _ = _cut(time, (), duration, faults)
    holds = axis.edges
    if records:
        same = time if given is None else Elements(axis.degree, breaks=[holds[1:-1]])
        axis = _cut(same, records, duration, faults).axis
    return Timing(axis, elements, holds)


def make_timing(
    problem: Problem, time: Time | None, faults: Faults, data: Any
) -> Timing:
    """The time of a solve; `data` is any tree that holds its series.

    A series jumps or kinks at each of its times, so those cut an int `time` too.
    """
    evolution = cast(Evolution, evolution_of(problem))
    if time is None:
        raise TypeError(
            "`time` is missing, and an `Evolution` needs it: pass a degree, as in "
            "`time=16`, or `time=Elements(3, count=100)`; or call `refine`."
        )
    duration = numpy_if_known(checked_duration(evolution.duration, faults))
    records = schedules_in(data)
    require_one_clock(records)
    cut = _with_holds if holds_amplitudes(problem) else _cut
    timing = cut(time, records, duration, faults)
    axis = dataclasses.replace(timing.axis, is_periodic=evolution.is_periodic)
    return timing._replace(axis=axis)
