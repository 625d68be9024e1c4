"""From samples to coefficients: the program that solves for all unknowns at once."""

import equinox as eqx
import jax.numpy as jnp

from .._krylov import vectors as v
from .._krylov.implicit import implicit_root
from .._newton.advice import describe_call
from .._newton.linear import LinearMethod
from .._newton.loop import newton
from .._newton.warm_start import without_offset
from .._operators.assembly import Assembly
from .._operators.equations import (
    AbstractEquations,
    ForwardEquations,
    Guess,
    OptimalityEquations,
    Unknowns,
)
from .._operators.state_assembly import assemble_state_equation, start_of
from .._results.outcome import Ending, Outcome
from .._runtime.checks import epsilon
from .._runtime.programs import program
from .._runtime.status import Status
from .._runtime.types import Record
from .._sampling.sampled import Sampled
from .reading import optimum_of, outcome_of


class Settings(Record):
    """How a compiled program solves: the user's options, with defaults filled in."""

    method: LinearMethod
    throw: bool = eqx.field(static=True)
    max_newton_steps: int = eqx.field(static=True)


def find_root(
    equations: AbstractEquations, initial: Unknowns | None, settings: Settings
) -> tuple[Unknowns, Ending]:
    """The root, found outside of autodiff, with its derivatives attached afterwards."""
    fixed, method, initial = v.stop_gradient((equations, settings.method, initial))
    if equations.is_linear:
        solve = method.prepare(fixed.linearise(fixed.zeros()))
        start = initial and initial.fields
        tolerance = initial and without_offset(method.tolerance, fixed, start)
        fields, report = solve(fixed.rhs(), tolerance, start)
        root = Unknowns(fields)
        steps = jnp.zeros((), jnp.int32)
        method = LinearMethod(method.solver, method.preconditioner, solve)
    else:
        root, report, steps = newton(fixed, method, initial, settings.max_newton_steps)
    weakest = None
    if found := fixed.state.minimum(fixed.state_of(root)):
        weakest, margin = found
        # Rounding may take a law that touches zero a little below it.
        is_lost = jnp.where(
            report.status == 0, margin < -(epsilon() ** 0.5), margin <= 0
        )
        status = jnp.where(is_lost, int(Status.not_positive), report.status)
        report = report._replace(status=status)
    ok = report.status == 0
    call = describe_call(fixed, method)
    root = implicit_root(
        equations, root, ok, method, throw=call if settings.throw else None
    )
    return root, Ending(report, steps, call, ok, weakest)


def equations_of(assembly: Assembly) -> AbstractEquations:
    """The equations of any problem, over all its times."""
    state = assemble_state_equation(assembly)
    if (start := start_of(assembly, state)) is not None:
        state = state.from_start(*start)
    if assembly.sampled.goal is None:
        return ForwardEquations.of(state)
    return OptimalityEquations.of(assembly, state)


def nodes_of(sampled: Sampled) -> tuple[int, ...]:
    """The shape of the nodes in time and space, by which a program's cost is judged."""
    return *sampled.when.shape, *sampled.bulk.shape


@program(nodes_of)
def solve_at_once(sampled: Sampled, guess: Guess | None, settings: Settings) -> Outcome:
    assembly = Assembly.of(sampled)
    equations = equations_of(assembly)
    root, ending = find_root(equations, guess and equations.from_guess(guess), settings)
    values = assembly.unknowns.values(equations.state_of(root))
    if not isinstance(equations, OptimalityEquations):
        return outcome_of(assembly, equations.state, values, ending)
    is_loose = settings.method.solver.rtol is not None
    found = optimum_of(assembly, equations, root, ending.success, is_loose)
    return outcome_of(assembly, equations.state, values, ending, *found)
