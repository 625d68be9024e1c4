"""The compiled program that runs an evolution forwards, element by element."""

import dataclasses
from typing import cast

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume, inner
from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._krylov import vectors as v
from .._krylov.iterate import Report
from .._newton.linear import LinearMethod
from .._operators.state_equation import StateEquation
from .._operators.time.equations import EvolutionEquations, scale_of
from .._operators.time.operator import EvolutionOperator
from .._operators.time.state import EvolutionEquation, Ingredients, Start
from .._operators.weight import forward_weight
from .._problem.evolution import Evolution
from .._problem.law import DIFFUSION
from .._results.outcome import Ending, Outcome
from .._runtime.checks import is_known, one_or_nan
from .._runtime.programs import program
from .._runtime.status import Status
from .._runtime.types import Real
from .._sampling.evolution import Horizon, Sampled
from .._sampling.pde import SampledPDE
from .compiled import Settings, find_root, ingredients_of, nodes_of


def _with_shared_set_up(
    settings: Settings, ingredients: Ingredients, time: TimeAxis
) -> Settings:
    solver = settings.method.solver
    preconditioner = settings.method.preconditioner
    steady = ingredients.instants.select(lambda x: x.equation.operator)
    operator = v.stop_gradient(EvolutionOperator(time, steady, ingredients.capacity))
    method = LinearMethod(solver, preconditioner.for_march(operator))
    return dataclasses.replace(settings, method=method)


def _outruns(state: EvolutionEquation, change: Volume) -> Real:
    """Whether the change grows by more than a factor e for each node of the element.

    The method would damp such growth, and so step over a blow-up without a sign.
    """
    operator = state.jacobian(change)
    time = state.time

    def is_too_fast(steady, y: Volume) -> Real:
        y = steady.interior(y / v.peak(y))
        growth = -inner(y, steady.without_flow().mv(y)) * time.duration
        return growth > time.size * inner(y, operator.capacity.mv(y))

    return jnp.any(operator.steady.map(is_too_fast, change))


@program(nodes_of)
def march(sampled: Sampled, settings: Settings, may_grow: bool) -> Outcome:
    """Scans `find_root` over the elements in time."""
    time = cast(Horizon, sampled.horizon).time
    ingredients = ingredients_of(sampled)
    instants = ingredients.instants
    settings = _with_shared_set_up(settings, ingredients, time)
    weight = forward_weight(scale_of(ingredients, time, time.duration / time.elements))
    calls = []

    def advance(start: Start, element: tuple[Real, list[Real]]):
        span = TimeAxis(element[0], time.degree)
        own = Instants(instants.with_varying(element[1]), instants.varies, span.size)
        state = EvolutionEquation(own, ingredients.capacity, start, span)
        root, ending = find_root(EvolutionEquations(state, weight), None, settings)
        calls.append(ending.call)
        report = ending.report
        if may_grow:
            outruns = _outruns(*v.stop_gradient((state, root.fields)))
            outruns &= report.status != int(Status.not_positive)
            status = jnp.where(outruns, int(Status.blew_up), report.status)
            report = report._replace(status=status)
        # After a failure all is NaN, which also ends every later solve at once.
        change = one_or_nan(report.status == 0) * span.values(root.fields)
        end = Start(
            start.modes + span.at_ends(change)[0],
            span.at_ends(state.carried(change))[0],
        )
        return end, (
            start.modes[None] + change,
            report,
            ending.newton_steps,
            ending.weakest,
        )

    edges = jnp.stack([time.edges[:-1], time.edges[1:]], axis=1)
    elements = edges, list(map(time.by_element, instants.varying()))
    _, (modes, reports, steps, weakest) = jax.lax.scan(
        advance, ingredients.start, elements
    )

    first = jnp.argmax(reports.status != 0)
    report = Report(
        reports.iterations.sum(dtype=jnp.int32),
        jnp.nanmax(reports.residual),
        reports.status[first],
    )
    ending = Ending(
        report=report,
        newton_steps=steps.sum(dtype=jnp.int32),
        call=calls[0],
        success=report.status == 0,
        weakest=jax.tree.map(lambda x: x[first], weakest),
        when=jax.lax.stop_gradient(edges[first]),
    )
    equations = instants.select(lambda x: x.equation)
    state = equations.map(
        StateEquation.to_legendre, modes.reshape(-1, *modes.shape[2:])
    )
    return Outcome(ending, state, ingredients.initial)


def marches(problem: object) -> bool:
    """Whether a problem is solved element by element in time, and not all at once."""
    return isinstance(problem, Evolution) and not problem.is_periodic


def can_grow(pde: SampledPDE) -> bool:
    """Whether anything in a PDE may make its solution grow of itself."""
    lows = [pde.gamma.low, *(term.samples.low for term in pde.reactions)]
    is_damped = is_known(lows) and all((low >= 0).all() for low in lows)
    return any(law.kind is not DIFFUSION for law in pde.laws) or not is_damped
