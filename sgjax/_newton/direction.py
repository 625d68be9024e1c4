"""The direction of one Newton step."""

import dataclasses
from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from .._checks import epsilon
from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.iterate import Report
from .._krylov.vectors import Scalar
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.mass import Mass, MassTerm
from .._operators.systems import AbstractSystem, ForwardSystem, SaddleSystem
from .._operators.weight import least_diffusion
from .._types import Number
from .bordered import border_at, eliminate
from .linear import LinearMethod
from .multipliers import MOST_GROWTH, multiplier_step
from .progress import Gauge

_LOOSEST_FORCING = 1e-2


class Direction(NamedTuple):
    system: AbstractSystem
    step: Unknowns
    report: Report
    shortfall: Number = 0.0  # The dual's slope at the end of a shortened step.


def _floats(system: AbstractSystem) -> bool:
    """Whether no face fixes the constant, so that a Jacobian may be singular."""
    operator = system.operator
    return not (operator.faces or any(any(b.dirichlet) for b in operator.bases))


def _with_reaction(system: ForwardSystem) -> ForwardSystem:
    """Adds reaction if there is none at all, as at y = 0 for y³."""
    operator = system.operator
    shift = jnp.where(operator.midrange_gamma == 0, least_diffusion(operator), 0)
    constant = 0 if operator.constant_gamma is None else operator.constant_gamma
    operator = dataclasses.replace(
        operator,
        constant_gamma=constant + shift,
        midrange_gamma=operator.midrange_gamma + shift,
    )
    return ForwardSystem(operator, system.weight)


def _with_control(system: SaddleSystem, z: Unknowns, residual: Unknowns, unit: Scalar):
    """Adds a trace of control if none is free: enough for a long but finite step."""
    mass = system.control_mass
    reach = MOST_GROWTH * jnp.maximum(v.safe_norm(z.fields[1]), unit)
    trace = v.safe_norm(system.weight.modes * residual.fields[1]) / reach
    trace = jnp.where(mass.terms[0].weight.any(), 0, jnp.clip(trace, epsilon(), 1e-2))
    return dataclasses.replace(system, control_mass=Mass(trace, mass.terms, mass.level))


def _convexified(system: SaddleSystem, is_wanted: Array) -> SaddleSystem:
    """Drops the negative curvature, which draws Newton's method to saddle points."""
    mass = system.state_mass
    *others, (quadrature, curvature) = mass.terms
    least = 0 if mass.constant is None else -mass.constant / 2
    curvature = jnp.where(is_wanted & (curvature < least), least, curvature)
    terms = (*others, MassTerm(quadrature, curvature))
    return dataclasses.replace(
        system, state_mass=Mass(mass.constant, terms, mass.level)
    )


def newton_direction(
    equations: AbstractEquations,
    method: LinearMethod,
    z: Unknowns,
    residual: Unknowns,
    size: Scalar,
    gauge: Gauge,
    convexify: Array,
) -> Direction:
    """The step from `z`, whose residual has the relative norm `size`."""
    system, multiplier_unit = equations.linearise(z), gauge.multiplier_unit()
    if _floats(system) and isinstance(system, ForwardSystem):
        system = _with_reaction(system)
    elif _floats(system) and isinstance(system, SaddleSystem) and equations.has_kinks:
        system = _with_control(system, z, residual, multiplier_unit)
    if isinstance(system, SaddleSystem) and equations.state.nonlinearity is not None:
        system = _convexified(system, convexify)
    solve, rhs = method.prepare(system), v.scale(-1, residual.fields)
    if not isinstance(equations, OptimalityEquations) or equations.constraints is None:
        # Tighten with the residual, but never beyond what the last step needs.
        forcing = jnp.maximum(size, 0.3 * gauge.tolerance.aim / size)
        forcing = jnp.minimum(forcing, _LOOSEST_FORCING)
        fields, report = solve(rhs, Tolerance.exactly(forcing))
        return Direction(system, Unknowns(fields), report)

    # The Schur complement is a small difference of large terms, so solve fully.
    border = border_at(equations, z)
    reduced = eliminate(border, rhs, solve)
    predicted = border.values + reduced.shift
    change, shortfall, is_shortened = multiplier_step(
        equations.constraints, z.multipliers, predicted, reduced.schur, multiplier_unit
    )
    if equations.state.nonlinearity is not None:
        # Limits that seem out of reach may only seem so until the PDE is solved.
        unsolved = v.safe_norm(equations.weight.modes * residual.fields[1])
        wait = is_shortened & (unsolved > 0.1 * v.safe_norm(residual.multipliers))
        change, shortfall = v.select(
            wait, v.zeros_like((change, shortfall)), (change, shortfall)
        )
    step = Unknowns(reduced.fields(change), change)
    return Direction(system, step, reduced.report, shortfall)
