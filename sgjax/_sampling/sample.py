"""From a statement to its samples, with every check on their values."""

import dataclasses
from collections.abc import Sequence
from typing import cast

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.instants import Holds, Instants, instants_of
from .._basis.matrix import array_module
from .._basis.time_axis import TimeAxis
from .._data.freezing import varies_in_time
from .._data.timed import at_time
from .._grids.grid import fit_grid
from .._grids.sampler import Sampler
from .._grids.samples import Samples
from .._problem.control import ControlProblem, checked_rho
from .._problem.integral import checked_limits
from .._problem.library import Control, Fixed, Initial, Tracking, Watched
from .._problem.term import COST, TRACE, Placed, Slot, Term
from .._runtime.checks import Faults, concrete_values, is_known, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real
from .actuation import sample_actuation
from .boundary import sample_fixed, with_gain
from .coefficients import (
    coefficients_of,
    is_robin,
    stand_in,
    weighted,
    without_zero_entries,
)
from .density import Density, Frame
from .laws import LawProbe
from .sampled import Goal, Sampled, SampledField, of_field, typical_value
from .state_bounds import sample_state_bounds
from .statement import Statement
from .switches import with_switches
from .terms import is_empty, require_measure, sample_terms


@small_program
def _least_slope(storage: Density, frame: Frame, y: Real) -> tuple[Real, Real, Real]:
    """A storage's least slope at these nodal states, with its state and point."""
    storage, frame, y = jax.lax.stop_gradient((storage, frame, y))
    slot = Slot(storage.term.field)
    at_node = lambda point, y: (point.strength({slot: y}), y, point.position())
    y = jnp.broadcast_to(y, storage.grid.stored_shape)
    slopes, states, points = storage.map(frame, at_node, y)
    least = jnp.unravel_index(jnp.broadcast_to(slopes, y.shape).argmin(), y.shape)
    return slopes.min(), states[least], points[least]


def _require_rising(storage: Density, initial: Samples, sampler: Sampler) -> None:
    """Where H falls, a step could jump to another state that stores as much."""
    frame = Frame(sampler.box, sampler.chart, Instants())
    least, state, point = _least_slope(storage, frame, initial.values)
    where = ""
    if (known := concrete_values((state, point))) is not None:
        coordinates = ", ".join(f"{x:.6g}" for x in known[1])
        where = f" y = {known[0]:.6g}, at x = ({coordinates})"
    sampler.faults.add(
        numpy_if_known(least) < 0,
        f"The slope of `storage` has to be positive, but is negative for the `initial` "
        f"state{where}. Start inside the range in which the law holds.",
    )


def _require_weight(tracking: Tracking, name: str, faults: Faults) -> None:
    if tracking.coefficient is not None:
        faults.add(
            (tracking.coefficient.low < 0).any(),
            f"`{name}` is negative somewhere, so the problem has no minimum; give a "
            "weight of 0 or more.",
        )


def _densities(
    statement: Statement, sampler: Sampler, when: Instants
) -> tuple[list[Density], dict[int, Samples]]:
    """Every term that is an integral, and the initial state of each field."""
    densities = []
    initial = {}
    for k, placed in enumerate(statement.terms):
        place = placed.place
        if not placed.holding(Term) or sampler.hides(place):
            continue
        own = when
        if place.instant == "first":  # What is stored then is a steady integral.
            placed, own = at_time(placed, np.zeros(())), Instants()
        elif place.instant == "last":
            placed = at_time(placed, cast(TimeAxis, when.axis).duration)
        grid, terms = sample_terms(placed, sampler, own)
        for term in terms:
            if isinstance(term, Watched):
                continue
            if isinstance(term, Initial):
                initial[term.field] = dataclasses.replace(term.state, grid=grid)
                continue
            term = without_zero_entries(term, sampler.box.dim)
            where = place.surface, place.instant, place.is_whole
            densities.append(Density(term, grid, *where, is_bulk=k == 0))
            if place.instant == "first" and not term.is_linear:
                _require_rising(densities[-1], initial[term.field], sampler)
            if isinstance(term, Tracking):
                name = "terminal" if place.instant else "observe"
                _require_weight(term, name, sampler.faults)
    return densities, initial


def _watch(terms: Sequence[Placed], sampler: Sampler, typical: Real) -> None:
    """Samples what only enters through the state or the grids, for its warnings."""
    # These samples are never integrated, so their grids need no density.
    domain = sampler.domain and dataclasses.replace(sampler.domain, chart=None)
    unchecked = dataclasses.replace(sampler, faults=Faults(is_pure=True), domain=domain)
    for placed in terms:
        laws = placed.laws()
        probes = (LawProbe.of(term.coefficient, typical, sampler) for term in laws)
        requests = [*filter(None, probes), *(x.datum for x in placed.holding(Watched))]
        requests = [request for request in requests if not varies_in_time(request)]
        if requests and is_known(requests[0].datum) and not placed.place.is_discrete:
            supports = [term.support for term in laws if term.support]
            unchecked.sample(requests + supports, placed.place, gauss=placed.gauss)


def _goal(
    statement: Statement,
    densities: list[Density],
    sampler: Sampler,
    when: Instants,
    holds: Real | None,
) -> Goal:
    problem = cast(ControlProblem, statement.problem)
    faults = sampler.faults
    rho = checked_rho(problem.rho, faults)
    running = [x for x in densities if x.term.tested_by == COST and not x.instant]
    tracking = [x for x in running if isinstance(x.term, Tracking)]
    if tracking[0].term.coefficient is None:
        require_measure([x.grid for x in tracking], "observe", faults)
    require_measure([x.grid for x in running if not x.term.is_linear], "where", faults)
    place = statement.holding(Tracking)[0].place
    region = None
    if place.region and place.surface is None and not sampler.mesh.is_cut:
        region, _ = sampler.sample([], place)
    state_bounds = sample_state_bounds(statement, sampler, when)
    if holds is not None:
        when = Holds(cast(TimeAxis, when.axis), holds)
    return Goal(
        rho=rho,
        field=statement.holding(Control)[0].terms[0].field,
        actuation=sample_actuation(statement, sampler, when),
        limits=tuple(checked_limits(x, faults) for x in problem.constraints),
        state_bounds=state_bounds,
        region=region,
    )


def sample(
    statement: Statement,
    sampler: Sampler,
    time: TimeAxis | None,
    holds: Real | None = None,
) -> Sampled:
    """Every term of a problem at its nodes, in space and in any time.

    Args:
        holds: The edges of the spans over which amplitudes are held, if they are.
    """
    box, mesh, faults = sampler.box, sampler.mesh, sampler.faults
    when = instants_of(time)
    frame = Frame(box, sampler.chart, when)
    stated = statement.terms
    if time is not None:
        running = with_switches([x for x in stated if not x.place.instant], time)
        ends = [x for x in stated if x.place.instant]
        statement = statement._replace(terms=running + ends)
    densities, initial = _densities(statement, sampler, when)
    if sampler.holes:
        faults.add(
            numpy_if_known(is_empty([densities[0].grid])),
            "`holes` cover the whole box, so no domain is left; shrink them.",
        )
    fixed = [[] for _ in range(statement.fields.num_leaves)]
    for placed in statement.holding(Fixed):
        if not sampler.hides(placed.place):
            fixed[placed.terms[0].field].append(sample_fixed(placed, sampler, when))
    typical = [
        typical_value(initial.get(k), own, of_field(densities, k))
        for k, own in enumerate(fixed)
    ]
    typical = array_module(typical).stack(typical)
    strong = [x for x in densities if x.has_strength and not x.instant]
    stand_ins = [stand_in(density, frame, typical) for density in strong]
    coefficients = [
        coefficients_of(of_field(densities, k), of_field(stand_ins, k), frame, faults)
        for k in range(len(fixed))
    ]
    for k, density in enumerate(densities):
        own = coefficients[density.term.field]
        if density.term.tested_by == TRACE:
            densities[k] = density = with_gain(density, own.alpha, sampler)
        if is_robin(density) and density.surface and density.surface.hole is None:
            own.robin[density.surface[:2]] = weighted(density, when).midrange[0]
    _watch(stated, sampler, typical)
    nodes = None
    if sampler.holes:
        nodes, _ = fit_grid(box, mesh, sampler.layout, holes=sampler.holes_on())
    goal = None
    if statement.is_control:
        goal = _goal(statement, densities, sampler, when, holds)
    return Sampled(
        frame=frame,
        axes=mesh.axes,
        layout=sampler.layout,
        kinds=statement.kinds,
        structure=statement.fields,
        terms=tuple(densities),
        stand_ins=tuple(stand_ins),
        fields=tuple(
            SampledField(own, tuple(fixed[k]), initial.get(k))
            for k, own in enumerate(coefficients)
        ),
        nodes=nodes,
        wall_slips=sampler.wall_slips(),
        unit=None if sampler.chart is None else numpy_if_known(sampler.unit),
        goal=goal,
    )
