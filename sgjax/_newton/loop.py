"""One semismooth Newton method, for every nonlinear problem."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Int

from .._krylov import vectors as v
from .._krylov.iterate import Report, verdict
from .._krylov.vectors import Scalar
from .._operators.equations import AbstractEquations, Unknowns
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .._runtime.types import Flag
from .complement import Complement, has_state_bounds
from .direction import Direction, newton_direction
from .line_search import follows_objective, search
from .linear import LinearMethod
from .progress import Gauge, fields_norm, residual_norm
from .proximal import FIRST_DAMPING, next_damping
from .warm_start import without_offset

# Steps after which the line search insists on a falling residual.
_LENIENT_STEPS = 40
# Steps near the tolerance that may gain little, before rounding is blamed.
_PATIENCE = 2


class _State(NamedTuple):
    z: Unknowns
    residual: Unknowns
    size: Scalar
    error: Scalar  # What the last linear solve left in `z`, over its size.
    exact_below: Scalar  # The size above which the Hessian is made convex.
    steps: Int[Array, ""]
    updates: Int[Array, ""]  # Those, with every set of contacts that a step tried.
    iterations: Int[Array, ""]
    setbacks: Int[Array, ""]
    failure: Int[Array, ""]  # Why to give up, or zero.
    settled: Bool[Array, ""]  # Rounding holds the residual up, but the step is nil.
    damping: Scalar | None  # Of the multipliers of bounds on the state.


def _is_infeasible(gauge: Gauge, before: _State, z: Unknowns, residual: Unknowns):
    """Whether the multipliers run away while the violation stays as it is."""
    if z.multipliers is None:
        return False
    size, earlier = (abs(x.multipliers).max() for x in (z, before.z))
    huge = size > gauge.multiplier_unit() * max(epsilon() ** -0.5, 1e5)
    violation, previous = (
        v.safe_norm(r.multipliers) for r in (residual, before.residual)
    )
    return huge & (size > 2 * earlier) & (violation > 0.9 * previous)


def _failure(direction: Direction, found: Flag, infeasible: Array | bool):
    causes = {
        Status.infeasible: infeasible,
        Status.not_finite: ~jnp.isfinite(direction.report.residual),
        Status.newton_stalled: jnp.logical_not(found)
        | (direction.report.residual > 0.9),
    }
    return jnp.select(list(causes.values()), list(map(int, causes))).astype(jnp.int32)


def newton(
    equations: AbstractEquations,
    method: LinearMethod,
    initial: Unknowns | None,
    max_steps: int,
) -> tuple[Unknowns, Report, Int[Array, ""], Scalar]:
    """A root, its report, the number of steps, and its relative error."""
    tolerance = method.tolerance
    z = equations.zeros()
    residual = equations.residual(z)
    cold = residual_norm(equations, residual)
    if initial is not None:
        warm = initial, equations.residual(initial)
        usable = jnp.isfinite(residual_norm(equations, warm[1]))
        z, residual = v.select(usable, warm, (z, residual))
        tolerance = without_offset(tolerance, equations, z.fields)
    gauge = Gauge.build(equations, tolerance, cold, z)
    size = gauge.size(z, residual)
    tolerance = tolerance.from_start(size)
    gauge = gauge._replace(tolerance=tolerance)

    def keep_going(state: _State):
        hopeful = (state.failure == 0) & (state.setbacks < _PATIENCE) & ~state.settled
        is_short = tolerance.is_missed_by(state.size, state.steps > 0)
        if initial is None:  # A load may be real, though no larger than rounding.
            is_short |= (state.steps == 0) & (cold > 0)
        return is_short & hopeful & (state.steps < max_steps)

    def take_step(state: _State) -> _State:
        convexify = state.size > state.exact_below
        if follows_objective(equations) and initial is None:
            # No objective guards the first step, as the PDE does not hold before it.
            convexify |= state.steps == 0
        direction = newton_direction(
            equations, method, *state[:3], gauge, convexify, state.damping
        )
        is_lenient = convexify | (state.steps < _LENIENT_STEPS)
        length, residual, found = search(equations, *state[:2], direction, is_lenient)
        z = v.add_scaled(state.z, length, direction.step)
        z, residual = v.select(found, (z, residual), state[:2])
        size = gauge.size(z, residual)
        moved = length * v.safe_norm(direction.step.fields) / v.magnitude(z.fields)
        slow = size > state.size / 2
        settled = jnp.array(False)
        if equations.is_curved and z.multipliers is None:
            change = fields_norm(equations, direction.step) / fields_norm(equations, z)
            settled = (
                slow
                & (change < method.tolerance.aim)
                & (direction.report.residual < 0.5)
            )
        damping = state.damping
        if damping is not None and has_state_bounds(equations):
            share = Complement(equations, z).share_in_contact()
            damping = next_damping(damping, length, direction.updates, share)
        return _State(
            z=z,
            residual=residual,
            size=size,
            error=moved * direction.error,
            exact_below=jnp.where(
                ~convexify & (size > 0.9 * state.size),
                state.size / 10,
                state.exact_below,
            ),
            steps=state.steps + 1,
            updates=state.updates + direction.updates,
            iterations=state.iterations + direction.report.iterations,
            setbacks=jnp.where(
                slow & (size <= tolerance.accept), state.setbacks + 1, 0
            ),
            failure=_failure(
                direction, found | ~convexify, _is_infeasible(gauge, state, z, residual)
            ),
            settled=settled,
            damping=damping,
        )

    zero = jnp.zeros((), jnp.int32)
    start = _State(
        z=z,
        residual=residual,
        size=size,
        error=jnp.zeros_like(size),
        exact_below=jnp.full_like(size, jnp.inf),
        steps=zero,
        updates=zero,
        iterations=zero,
        setbacks=zero,
        failure=zero,
        settled=jnp.array(False),
        damping=jnp.full_like(size, FIRST_DAMPING)
        if has_state_bounds(equations)
        else None,
    )
    end = jax.lax.while_loop(keep_going, take_step, start)
    failure = jnp.where(
        end.failure == 0, int(Status.newton_max_steps_reached), end.failure
    )
    status = jnp.where(end.settled, 0, verdict(end.size, tolerance.accept, failure))
    return end.z, Report(end.iterations, end.size, status), end.updates, end.error
