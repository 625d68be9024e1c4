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

_WORST_ERROR = 0.1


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
        rhs = fixed.rhs()
        fields, report = solve(rhs, tolerance, start)
        fields, error = solve.corrected(rhs, fields, method.tolerance.aim)
        root = Unknowns(fields)
        steps = jnp.zeros((), jnp.int32)
        method = LinearMethod(method.solver, method.preconditioner, solve)
    else:
        limit = settings.max_newton_steps
        root, report, steps, error = newton(fixed, method, initial, limit)
    # A loose tolerance is the user's own choice, and leaves errors some times larger.
    is_lost = ~(error < jnp.maximum(_WORST_ERROR, 1e3 * method.tolerance.accept))
    is_lost &= report.status == 0
    status = jnp.where(is_lost, int(Status.ill_conditioned), report.status)
    report = report._replace(status=status)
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
    return root, Ending(report, steps, error, call, ok, weakest)


def equations_of(assembly: Assembly) -> AbstractEquations:
    """The equations of any problem, over all its times."""
    state = assemble_state_equation(assembly)
    if (start := start_of(assembly, state)) is not None:
        state = state.from_start(*start)
    if assembly.sampled.goal is None:
        return ForwardEquations.of(state)
    return OptimalityEquations.of(assembly, state)


@program(Sampled.node_shape)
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
