"""The loop around every solver: scaling, true residuals and the verdict."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._status import Status
from . import vectors as v
from .base import AbstractSolver, Preconditioned, Tolerance
from .vectors import Scalar, Vector

# The reduction that a cycle in float32 can be trusted to deliver.
_FLOAT32_REDUCTION = 3e-6


class Report(NamedTuple):
    iterations: Int[Array, ""]
    residual: Scalar
    status: Int[Array, ""]


class _State(NamedTuple):
    x: Vector
    residual: Vector
    size: Scalar
    steps: Int[Array, ""]
    setbacks: Int[Array, ""]


def verdict(size: Scalar, tolerance: Tolerance, failure: Any) -> Int[Array, ""]:
    status = jnp.where(jnp.isfinite(size), failure, int(Status.not_finite))
    return jnp.where(size <= tolerance.accept, 0, status).astype(jnp.int32)


def normalised(weight: Array, rhs: Vector) -> tuple[Vector, Scalar]:
    """The weighted right-hand side over its norm, and that norm (one for zero)."""
    weighted = v.scale(weight, rhs)
    peak = v.peak(weighted)
    size = v.norm(v.divide(weighted, peak))
    size = peak * jnp.where(size == 0, 1, size)
    return v.divide(weighted, size), size


def weighted_system(
    system: Any, inverse: Callable, is_linear: bool, probe: Vector
) -> Preconditioned:
    """Weights the equations, and scales the preconditioner to unit gain."""
    dtype = v.dtype_of(probe)

    def unscaled(residual: Vector) -> Vector:
        return v.cast(inverse(v.divide(residual, system.weight)), dtype)

    response = v.divide(unscaled(probe), system.weight)
    gain = v.peak(response) / v.peak(probe)
    return Preconditioned(
        mv=lambda x: v.cast(v.scale(system.weight, system.mv(x)), dtype),
        precondition=lambda residual: v.divide(unscaled(residual), gain),
        is_linear=is_linear,
    )


def iterate(
    solver: AbstractSolver,
    system: Any,
    inner: Callable[[Vector], Preconditioned],
    rhs: Vector,
    tolerance: Tolerance,
    initial: Vector | None,
) -> tuple[Vector, Report]:
    """Solves until ‖weight·(rhs − A x)‖ ≤ tolerance·‖weight·rhs‖.

    Args:
        system: Has `mv` and `weight`.
        inner: Gives the system for the cycles, which may be in float32.
    """
    b, magnitude = normalised(system.weight, rhs)
    dtype = v.dtype_of(b)
    is_mixed = solver._is_mixed(v.size(b))
    inner_dtype = jnp.float32 if is_mixed else dtype
    preconditioned = inner(v.cast(b, inner_dtype))

    def residual_at(x: Vector) -> tuple[Vector, Scalar]:
        residual = v.add_scaled(b, -system.weight, system.mv(x))
        return v.cast(residual, inner_dtype), v.norm(residual)

    def has_steps_left(state: _State):
        return state.steps + solver._steps_needed() <= solver.max_steps

    def keep_going(state: _State):
        improving = state.setbacks < solver.patience
        return (state.size > tolerance.aim) & improving & has_steps_left(state)

    def run_cycle(state: _State) -> _State:
        target = jnp.minimum(0.9 * tolerance.aim / state.size, 0.5)
        if is_mixed:
            target = jnp.maximum(target, _FLOAT32_REDUCTION)
        unit = v.divide(state.residual, state.size.astype(inner_dtype))
        correction, steps = solver.cycle(
            preconditioned, unit, target.astype(inner_dtype), state.steps
        )
        x = v.add_scaled(state.x, state.size, v.cast(correction, dtype))
        residual, size = residual_at(x)
        needed = jnp.where(size <= tolerance.accept, 0.5, 0.999)
        setbacks = jnp.where(size < needed * state.size, 0, state.setbacks + 1)
        return _State(x, residual, size, state.steps + steps, setbacks)

    start = v.zeros_like(b), v.cast(b, inner_dtype), v.norm(b)
    if initial is not None:
        x = v.divide(initial, magnitude)
        warm = x, *residual_at(x)
        start = v.select(warm[2] < start[2], warm, start)
    zero = jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(keep_going, run_cycle, _State(*start, zero, zero))
    failure = jnp.where(
        has_steps_left(end), int(Status.stagnated), int(Status.max_steps_reached)
    )
    status = verdict(end.size, tolerance, failure)
    return v.scale(magnitude, end.x), Report(end.steps, end.size, status)
