"""The direction of one Newton step."""

import dataclasses
from typing import NamedTuple, cast

import jax.numpy as jnp
from jaxtyping import Array

from .._basis.contraction import inner
from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.iterate import Report
from .._krylov.vectors import Scalar
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.forms import Forms
from .._operators.systems import AbstractSystem, ForwardSystem, SaddleSystem
from .._runtime.checks import epsilon
from .._runtime.types import Number, Vector
from .bordered import border_at, eliminate
from .complement import Complement
from .linear import LinearMethod, Solve
from .multipliers import MOST_GROWTH, multiplier_step
from .progress import Gauge
from .proximal import proximal_step

_LOOSEST_FORCING = 1e-2


class Direction(NamedTuple):
    """A Newton step, with the system that gave it and the report of that solve."""

    system: AbstractSystem
    step: Unknowns
    report: Report
    shortfall: Number = 0.0  # The dual's slope at the end of a shortened step.
    updates: Array | int = 1  # How many active sets were tried.
    error: Number = 0.0  # That of the step, over its size.


def _with_control(system: SaddleSystem, z: Unknowns, residual: Unknowns, unit: Scalar):
    """Adds a trace of control if none is free: enough for a long but finite step."""
    mass = system.control_mass
    free = [x.any() for part in mass.stand_in().parts for x in part.weights.values()]
    reach = MOST_GROWTH * jnp.maximum(v.safe_norm(z.fields[1]), unit)
    trace = v.safe_norm(system.weight.plain(residual.fields[1])) / reach
    trace = jnp.where(jnp.array(free).any(), 0, jnp.clip(trace, epsilon(), 1e-2))
    traces = dict.fromkeys(range(mass.unknowns.count), trace)
    mass = mass.plus([Forms.uniform(mass.unknowns, traces)])
    return dataclasses.replace(system, control_mass=mass)


def _damped_direction(
    complement: Complement,
    system: AbstractSystem,
    solve: Solve,
    rhs: Vector,
    damping: Scalar,
    gauge: Gauge,
) -> Direction:
    """The step under bounds on the state, whose multipliers move with damping."""
    # An error in the values counts in the multipliers over the damping.
    aim = gauge.tolerance.aim
    z = complement.z
    inexact = dataclasses.replace(
        solve, tolerance=Tolerance.exactly(jnp.maximum(damping / 30, aim))
    )
    fields, report = inexact(rhs)
    values, shift = complement.values(Unknowns(fields, jnp.zeros_like(z.multipliers)))
    floor = jnp.maximum(
        aim * jnp.minimum(gauge.unit(z), v.safe_norm(values)) / 10,
        4 * epsilon() * v.safe_norm(values),
    )
    found = proximal_step(complement, inexact, values + shift, damping, floor)
    change = found.move.change
    return Direction(
        system,
        Unknowns(v.add_scaled(fields, 1, found.move.fields), change),
        report._replace(iterations=report.iterations + found.iterations),
        damping * inner(change, change),
        found.count,
    )


def newton_direction(
    equations: AbstractEquations,
    method: LinearMethod,
    z: Unknowns,
    residual: Unknowns,
    size: Scalar,
    gauge: Gauge,
    convexify: Array,
    damping: Scalar | None,
) -> Direction:
    """The step from `z`, whose residual has the relative norm `size`."""
    system = equations.linearise(z, convexify)
    multiplier_unit = gauge.multiplier_unit()
    if isinstance(system, ForwardSystem):
        system = system.regular()  # As at y = 0 for y³.
    elif equations.has_kinks and system.operator.floats(
        equations.patches[0].place.field
    ):
        system = _with_control(cast(SaddleSystem, system), z, residual, multiplier_unit)
    solve = method.prepare(system)
    rhs = v.scale(-1, residual.fields)
    if equations.constraints is None:
        # Tighten with the residual, but never beyond what the last step needs.
        forcing = jnp.maximum(size, 0.3 * gauge.tolerance.aim / size)
        forcing = jnp.minimum(forcing, _LOOSEST_FORCING)
        fields, report = solve(rhs, Tolerance.exactly(forcing))
        fields, error = solve.corrected(rhs, fields, forcing / 100)
        return Direction(system, Unknowns(fields), report, error=error)

    if damping is not None:
        complement = Complement(cast(OptimalityEquations, equations), z)
        return _damped_direction(complement, system, solve, rhs, damping, gauge)

    # The Schur complement is a small difference of large terms, so solve fully.
    border = border_at(equations, z)
    reduced = eliminate(border, rhs, solve)
    predicted = border.values + reduced.shift
    change, shortfall, is_shortened = multiplier_step(
        equations.constraints, z.multipliers, predicted, reduced.schur, multiplier_unit
    )
    if not equations.state.is_linear:
        # Limits that seem out of reach may only seem so until the PDE is solved.
        unsolved = v.safe_norm(equations.weight.plain(residual.fields[1]))
        wait = is_shortened & (unsolved > 0.1 * v.safe_norm(residual.multipliers))
        change, shortfall = v.select(
            wait, v.zeros_like((change, shortfall)), (change, shortfall)
        )
    step = Unknowns(reduced.fields(change), change)
    return Direction(system, step, reduced.report, shortfall)
