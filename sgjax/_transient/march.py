"""The compiled program that runs an evolution forwards, element by element."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.contraction import Volume, inner
from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._grids.sampler import Samples
from .._krylov import vectors as v
from .._krylov.iterate import Report
from .._newton.linear import LinearMethod
from .._operators.state_equation import StateEquation, assemble_state_equation
from .._operators.time.equations import EvolutionEquations, scale_of
from .._operators.time.operator import EvolutionOperator
from .._operators.time.state import Course, EvolutionEquation, Start, assemble_course
from .._operators.weight import forward_weight
from .._pipeline.compiled import Outcome, Settings, find_root
from .._preconditioners.time.two_level import TwoLevelInTime
from .._runtime.checks import one_or_nan
from .._runtime.programs import program
from .._runtime.status import Status
from .._runtime.types import Real
from .._sampling.evolution import Horizon
from .._sampling.pde import SampledPDE

# The PDE and the control, at each node.
Forward = Instants[tuple[SampledPDE, Samples | None]]


class March(NamedTuple):
    outcome: Outcome
    initial: Volume | None  # The initial state in Legendre coefficients.
    when: Float[Array, " 2"] | None  # The ends of the first element that failed.


def course_of(sampled: Forward, horizon: Horizon) -> Course:
    equations = sampled.derive(lambda pair: assemble_state_equation(*pair))
    return assemble_course(equations, sampled.tree[0], horizon)


def _with_shared_set_up(settings: Settings, course: Course, time: TimeAxis) -> Settings:
    solver, preconditioner = settings.method.solver, settings.method.preconditioner
    if not isinstance(preconditioner, TwoLevelInTime):
        return settings
    steady = course.instants.select(lambda x: x.equation.operator)
    operator = v.stop_gradient(EvolutionOperator(time, steady, course.capacity))
    method = LinearMethod(solver, preconditioner.set_up(operator))
    return dataclasses.replace(settings, method=method)


def _outruns(state: EvolutionEquation, change: Volume) -> Real:
    """Whether the change grows by more than a factor e for each node of the element.

    The method would damp such growth, and so step over a blow-up without a sign.
    """
    operator, time = state.jacobian(change), state.time

    def is_too_fast(steady, y: Volume) -> Real:
        y = steady.interior(y / v.peak(y))
        growth = -inner(y, steady.without_flow().mv(y)) * time.duration
        return growth > time.size * inner(y, operator.capacity.mv(y))

    return jnp.any(operator.steady.map(is_too_fast, change))


@program(lambda sampled: sampled.tree[0].alpha.grid.shape)
def march(
    sampled: Forward, horizon: Horizon, settings: Settings, can_grow: bool
) -> March:
    time, course, calls = horizon.time, course_of(sampled, horizon), []
    instants, settings = course.instants, _with_shared_set_up(settings, course, time)
    weight = forward_weight(scale_of(course, time, time.duration / time.elements))

    def advance(start: Start, element: tuple[Real, list[Real]]):
        span = TimeAxis(element[0], time.degree)
        own = Instants(instants.with_varying(element[1]), instants.varies, span.size)
        state = EvolutionEquation(own, course.capacity, start, span)
        equations = EvolutionEquations(state, weight)
        root, report, steps, call = find_root(equations, None, settings)
        calls.append(call)
        if can_grow:
            outruns = _outruns(*v.stop_gradient((state, root.fields)))
            status = jnp.where(outruns, int(Status.blew_up), report.status)
            report = report._replace(status=status)
        # After a failure all is NaN, which also ends every later solve at once.
        change = one_or_nan(report.status == 0) * span.values(root.fields)
        stored = own.select(lambda x: x.stored).stacked()
        end = Start(start.modes + span.at_ends(change)[0], span.at_ends(stored)[0])
        return end, (start.modes[None] + change, report, steps)

    edges = jnp.stack([time.edges[:-1], time.edges[1:]], axis=1)
    elements = edges, list(map(time.by_element, instants.varying()))
    _, (modes, reports, steps) = jax.lax.scan(advance, course.start, elements)

    first = jnp.argmax(reports.status != 0)
    report = Report(
        reports.iterations.sum(dtype=jnp.int32),
        jnp.nanmax(reports.residual),
        reports.status[first],
    )
    equations = instants.select(lambda x: x.equation)
    state = equations.map(
        StateEquation.to_legendre, modes.reshape(-1, *modes.shape[2:])
    )
    outcome = Outcome(
        report, steps.sum(dtype=jnp.int32), calls[0], report.status == 0, state
    )
    return March(outcome, course.initial, jax.lax.stop_gradient(edges[first]))
