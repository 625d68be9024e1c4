"""The compiled program that runs an evolution forwards, element by element."""

import dataclasses

import jax
import jax.numpy as jnp

from .._basis.instants import Throughout, varies
from .._basis.time_axis import TimeAxis
from .._krylov import vectors as v
from .._krylov.iterate import Report
from .._newton.linear import LinearMethod
from .._operators.assembly import Assembly
from .._operators.cdr_operator import CDROperator
from .._operators.equations import ForwardEquations, scale_of
from .._operators.state_assembly import Start, assemble_state_equation, start_of
from .._operators.state_equation import StateEquation
from .._operators.unknowns import BySlot
from .._operators.weight import forward_weight
from .._problem.evolution import Evolution
from .._problem.library import Diffusion
from .._problem.term import STORED
from .._results.outcome import Ending, Outcome
from .._runtime.checks import is_known, one_or_nan
from .._runtime.programs import program
from .._runtime.status import Status
from .._runtime.types import Real, Vector
from .._sampling.coefficients import is_robin
from .._sampling.sampled import Sampled
from .compiled import Settings, find_root
from .reading import outcome_of


def _with_shared_set_up(settings: Settings, operator: CDROperator) -> Settings:
    preconditioner = settings.method.preconditioner.for_march(v.stop_gradient(operator))
    method = LinearMethod(settings.method.solver, preconditioner)
    return dataclasses.replace(settings, method=method)


def _outruns(state: StateEquation, change: Vector, time: TimeAxis) -> Real:
    """Whether a field's change grows by more than a factor e for each node in time.

    The method would damp such growth, and so step over a blow-up without a sign.
    """
    jacobian = state.jacobian(change)

    def is_too_fast(steady: CDROperator, y: Real) -> Real:
        y = steady.interior(y / v.peak(y))
        growth = -v.dot(y, steady.without_flow().mv(y)) * time.duration
        return growth > time.size * v.dot(y, steady.capacity().mv(y))

    fields = enumerate(jax.tree.leaves(change))
    return jnp.stack(
        [jacobian.of_field(k).at_each_node(is_too_fast, y) for k, y in fields]
    ).any()


def _by_element(equation: StateEquation, time: TimeAxis) -> list[Real]:
    """The arrays of an equation that vary in time, with the elements first."""
    arrays = []
    equation.with_arrays(lambda x: arrays.append(x) or x, equation.unknowns.when)
    return [time.by_element(x) for x in arrays if varies(x)]


def _on_element(
    equation: StateEquation, span: TimeAxis, arrays: list[Real]
) -> StateEquation:
    rows = iter(arrays)
    return equation.with_arrays(
        lambda x: next(rows) if varies(x) else x, Throughout(span)
    )


@program(Sampled.node_shape)
def march(sampled: Sampled, settings: Settings, may_grow: bool) -> Outcome:
    """Solves the equations of each element in time, from the end of the one before."""
    time = sampled.time
    assembly = Assembly.of(sampled)
    equation = assemble_state_equation(assembly)
    first = start_of(assembly, equation)
    assert time is not None and first is not None
    settings = _with_shared_set_up(settings, equation.operator)
    weight = forward_weight(scale_of(equation, time.duration / time.elements))
    calls = []

    def advance(start: Start, element: tuple[Real, list[Real]]):
        span = TimeAxis(element[0], time.degree)
        state = _on_element(equation, span, element[1]).from_start(*start)
        root, ending = find_root(ForwardEquations.of(state, weight), None, settings)
        calls.append(ending.call)
        report = ending.report
        if may_grow:
            outruns = _outruns(*v.stop_gradient((state, root.fields, span)))
            outruns &= report.status != int(Status.not_positive)
            status = jnp.where(outruns, int(Status.blew_up), report.status)
            report = report._replace(status=status)
        # After a failure all is NaN, which also ends every later solve at once.
        change = v.scale(
            one_or_nan(report.status == 0), state.unknowns.values(root.fields)
        )
        at_the_end = lambda x: span.at_ends(x)[0] if varies(x) else x[0]
        stored = jax.tree.map(at_the_end, state.stored(change))
        end = Start(
            jax.tree.map(lambda y, x: y + at_the_end(x), start.values, change),
            v.zeros_like(start.before) | stored,
        )
        values: BySlot = jax.tree.map(lambda y, x: y[None] + x, start.values, change)
        return end, (values, report, ending.newton_steps, ending.error, ending.weakest)

    edges = jnp.stack([time.edges[:-1], time.edges[1:]], axis=1)
    elements = edges, _by_element(equation, time)
    _, (values, reports, steps, errors, weakest) = jax.lax.scan(
        advance, first, elements
    )

    failed = jnp.argmax(reports.status != 0)
    report = Report(
        reports.iterations.sum(dtype=jnp.int32),
        jnp.nanmax(reports.residual),
        reports.status[failed],
    )
    ending = Ending(
        report=report,
        newton_steps=steps.sum(dtype=jnp.int32),
        error=jnp.nanmax(errors),
        call=calls[0],
        success=report.status == 0,
        weakest=jax.tree.map(lambda x: x[failed], weakest),
        when=jax.lax.stop_gradient(edges[failed]),
    )
    values = jax.tree.map(lambda x: x.reshape(-1, *x.shape[2:]), values)
    return outcome_of(assembly, equation, values, ending)


def marches(problem: object) -> bool:
    """Whether a problem is solved element by element in time, and not all at once."""
    return isinstance(problem, Evolution) and not problem.is_periodic


def can_grow(sampled: Sampled) -> bool:
    """Whether anything in a PDE may make its solution grow of itself."""
    lows = [field.coefficients.gamma.low for field in sampled.fields]
    lows += [x.term.coefficient.low for x in sampled.equation_terms if is_robin(x)]
    is_damped = is_known(lows) and all((low >= 0).all() for low in lows)
    laws = (x.term for x in sampled.laws if x.term.tested_by != STORED)
    return any(not isinstance(law, Diffusion) for law in laws) or not is_damped
