"""What an evolution adds to a steady problem, as checked arrays."""

from typing import TypeAlias

import numpy as np

from .._basis.elements import Elements, as_elements
from .._basis.time_axis import TimeAxis
from .._data.box import Box, to_physical
from .._data.datum import Datum, as_datum
from .._data.timed import at_time
from .._grids.mesh import Features, make_mesh
from .._grids.sampler import Request, Sampler, Samples
from .._problem.boundary import Periodic
from .._problem.control import ControlProblem
from .._problem.evolution import NOT_POSITIVE_CAPACITY, Evolution, checked_duration
from .._runtime.checks import Faults, as_count, settle
from .._runtime.types import Real, Record
from .instants import instant_of
from .pde import pde_features
from .problem import SampledTracking, problem_features, weighted_tracking
from .pullback import outside_holes, weighted

Time: TypeAlias = int | Elements


class SampledStart(Record):
    """The initial state, and the capacity on its grid."""

    state: Samples
    capacity: Real


class Horizon(Record):
    """`start` is `None` if the evolution is periodic."""

    time: TimeAxis
    capacity: Samples
    start: SampledStart | None


def evolution_of(problem: object) -> Evolution | None:
    pde = problem.pde if isinstance(problem, ControlProblem) else problem
    return pde if isinstance(pde, Evolution) else None


def make_time_axis(
    evolution: Evolution, time: Time | None, faults: Faults
) -> tuple[TimeAxis, Elements | None]:
    """The axis, and the elements that give it again."""
    if time is None:
        raise TypeError(
            "`time` is missing, and an `Evolution` needs it: pass a degree, as in "
            "`time=16`, or `time=Elements(3, count=100)`; or call `refine`."
        )
    duration = settle(checked_duration(evolution.duration, faults))
    elements = as_elements(time)
    if elements is None:
        edges, degree = duration * np.array([0.0, 1.0]), as_count(time, "time", 1)
        return TimeAxis(edges, degree, evolution.is_periodic), None
    span = Box(0, duration)
    try:
        mesh = make_mesh(span, elements, Features(), faults, lambda _: None, 0)
    except ValueError as error:
        raise ValueError(f"In `time`, whose box is 0 to `duration`: {error}") from None
    (axis,) = mesh.axes
    edges = to_physical(span, 0, axis.element_edges())
    return TimeAxis(edges, axis.degree, evolution.is_periodic), mesh.elements


def evolution_features(
    problem: ControlProblem | Evolution, control: Datum | None, faults: Faults
) -> Features:
    """What elements in space have to follow; boxes do not move in time."""
    evolution, zero = evolution_of(problem), np.zeros(())
    assert evolution is not None
    data = [] if isinstance(evolution.initial, Periodic) else [evolution.initial]
    if isinstance(problem, ControlProblem):
        data += at_time(problem.terminal or (), zero)
        found = problem_features(at_time(problem, zero), faults)
    else:
        pde, control = instant_of((problem.pde, control), zero, problem.box.dim)
        found = pde_features(pde, faults, control)
    return found._replace(
        coefficients=[*found.coefficients, evolution.capacity],
        data=[*found.data, *data],
    )


def sample_horizon(evolution: Evolution, time: TimeAxis, sampler: Sampler) -> Horizon:
    request = Request("capacity", as_datum(evolution.capacity, "capacity"))
    _, (capacity,) = sampler.sample([request], gauss=True, use="coefficient")
    sampler.faults.add((capacity.low <= 0).any(), NOT_POSITIVE_CAPACITY)
    start = None
    if not isinstance(evolution.initial, Periodic):
        requests = [Request("initial", as_datum(evolution.initial, "initial")), request]
        _, (state, weight) = sampler.sample(requests, gauss=True, use="load")
        start = SampledStart(outside_holes(state), weighted(weight).values)
    return Horizon(time, weighted(capacity), start)


def sample_terminal(
    problem: ControlProblem, time: TimeAxis, sampler: Sampler
) -> SampledTracking | None:
    if problem.terminal is None:
        return None
    weight, target = (
        Request("terminal", as_datum(datum, "terminal"))
        for datum in at_time(problem.terminal, time.duration)
    )
    return weighted_tracking(target, weight, sampler)
