"""One semismooth Newton method, for every nonlinear problem."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._checks import epsilon
from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.iterate import Report, verdict
from .._krylov.vectors import Scalar
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.systems import AbstractSystem, ForwardSystem
from .._status import Status
from .bordered import border_at, eliminate
from .line_search import search
from .method import LinearMethod
from .multipliers import next_multipliers

_LOOSEST_FORCING = 1e-2


class _State(NamedTuple):
    z: Unknowns
    residual: Unknowns
    size: Scalar
    steps: Int[Array, ""]
    iterations: Int[Array, ""]
    status: Int[Array, ""]  # Why to give up, or zero.


def _weighted(equations: AbstractEquations, residual: Unknowns) -> Unknowns:
    return Unknowns(v.scale(equations.weight, residual.fields), residual.multipliers)


def _anchored(system: AbstractSystem) -> AbstractSystem:
    """Adds reaction if nothing fixes the constant, as at y = 0 for y³ and Neumann."""
    operator = system.operator
    floats = not any(any(basis.dirichlet) for basis in operator.bases)
    if not (isinstance(system, ForwardSystem) and floats and not operator.faces):
        return system
    natural = jnp.min(operator.midrange_alpha / operator.space.lengths**2)
    shift = jnp.where(operator.midrange_gamma == 0, natural, 0)
    constant = 0 if operator.constant_gamma is None else operator.constant_gamma
    operator = dataclasses.replace(
        operator,
        constant_gamma=constant + shift,
        midrange_gamma=operator.midrange_gamma + shift,
    )
    return ForwardSystem(operator, system.weight)


def _direction(
    equations: AbstractEquations,
    system: AbstractSystem,
    method: LinearMethod,
    state: _State,
) -> tuple[Unknowns, Report]:
    solve, rhs = method.prepare(system), v.scale(-1, state.residual.fields)
    if isinstance(equations, OptimalityEquations) and equations.constraints is not None:
        # The Schur complement is a small difference of large terms: solve fully.
        border, multipliers = border_at(equations, state.z), state.z.multipliers
        reduced = eliminate(border, rhs, solve)
        predicted = border.values + reduced.shift
        change = (
            next_multipliers(
                equations.constraints, multipliers, predicted, reduced.schur
            )
            - multipliers
        )
        return Unknowns(reduced.fields(change), change), reduced.report
    # Tighten with the residual, but never beyond what the last step needs.
    forcing = jnp.maximum(state.size, 0.3 * method.tolerance.aim / state.size)
    forcing = jnp.minimum(forcing, _LOOSEST_FORCING)
    fields, report = solve(rhs, Tolerance(forcing, forcing))
    return Unknowns(fields), report


def newton(
    equations: AbstractEquations,
    method: LinearMethod,
    initial: Unknowns | None,
    max_steps: int,
) -> tuple[Unknowns, Report, Int[Array, ""]]:
    """A root, its report and the number of steps.

    Residuals are relative to that at zero, or to that at `initial` if zero is a root.
    """
    tolerance, z = method.tolerance, equations.zeros()
    residual = equations.residual(z)
    reference = _weighted(equations, residual)
    if initial is not None:
        warm = initial, equations.residual(initial)
        usable = jnp.isfinite(v.peak(warm[1]))
        z, residual = v.select(usable, warm, (z, residual))
        cold_size = v.norm(v.divide(reference, v.peak(reference)))
        serves = (cold_size > 0) & jnp.isfinite(cold_size)
        reference = v.select(serves, reference, _weighted(equations, residual))
    unit = v.magnitude(reference)

    def measure(residual: Unknowns) -> Scalar:
        return v.norm(v.divide(_weighted(equations, residual), unit))

    def keep_going(state: _State):
        return (
            (state.size > tolerance.aim)
            & (state.status == 0)
            & (state.steps < max_steps)
        )

    def take_step(state: _State) -> _State:
        system = _anchored(equations.linearise(state.z))
        step, report = _direction(equations, system, method, state)
        length, residual, found = search(
            equations, system, state.z, state.residual, step, measure
        )
        z, size = v.add_scaled(state.z, length, step), measure(residual)
        slow = size > state.size / 2
        stalled = ~found | (report.residual > 0.9) | (slow & (size <= tolerance.accept))
        status = jnp.where(stalled, int(Status.newton_stalled), 0)
        if z.multipliers is not None:
            # Only infeasibility lets the dual fall for as far as the multipliers run.
            runaway = abs(z.multipliers).max() > unit * epsilon() ** -0.5
            unmet = v.norm(v.divide(residual.multipliers, unit)) > tolerance.accept
            status = jnp.where(runaway & unmet, int(Status.infeasible), status)
        z, residual, size = v.select(found, (z, residual, size), state[:3])
        iterations = state.iterations + report.iterations
        return _State(
            z, residual, size, state.steps + 1, iterations, status.astype(jnp.int32)
        )

    zero = jnp.zeros((), jnp.int32)
    start = _State(z, residual, measure(residual), zero, zero, zero)
    end = jax.lax.while_loop(keep_going, take_step, start)
    failure = jnp.where(
        end.status == 0, int(Status.newton_max_steps_reached), end.status
    )
    report = Report(end.iterations, end.size, verdict(end.size, tolerance, failure))
    return end.z, report, end.steps
