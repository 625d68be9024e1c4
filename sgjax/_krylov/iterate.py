"""The loop around every solver: scaling, true residuals and the verdict."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Int

from .._runtime.status import Status
from .._runtime.types import Number, Vector
from . import vectors as v
from .base import AbstractSolver, Preconditioned, Tolerance, WeightedSystem
from .vectors import Scalar

# The reduction that a cycle in float32 can be trusted to deliver.
_FLOAT32_REDUCTION = 3e-6
# The error of a product with the system, in units of the last place.
_ROUNDINGS = 300
# The rounding errors of a factorisation are smooth, so that the residual understates
# them. A cycle with one aims this much lower, which costs at most an iteration.
_EXACT_MARGIN = 1e-3


class Report(NamedTuple):
    """How a solve ended: its iterations, its relative residual and its `Status`."""

    iterations: Int[Array, ""]
    residual: Scalar
    status: Int[Array, ""]


class Approximation(NamedTuple):
    """The system as the cycles use it, maybe in float32, and its preconditioner.

    `reference` is an inverse of the right size, if `inverse` may be of any.
    """

    system: WeightedSystem
    inverse: Callable[[Vector], Vector]
    reference: Callable[[Vector], Vector] | None
    is_linear: bool
    is_exact: bool


class _State(NamedTuple):
    x: Array
    residual: Array
    size: Scalar
    floor: Scalar  # The size that rounding `x` explains.
    steps: Int[Array, ""]
    setbacks: Int[Array, ""]


def verdict(size: Scalar, accept: Number, failure: Array | int) -> Int[Array, ""]:
    status = jnp.where(jnp.isfinite(size), failure, int(Status.not_finite))
    return jnp.where(size <= accept, 0, status).astype(jnp.int32)


def _pack(x: Vector) -> Array:
    """Stacks the fields, which halves the kernels to compile. Axis 0 stays first."""
    return jnp.stack(jax.tree.leaves(x), axis=1)


def _preconditioned(
    approximation: Approximation, unpack: Callable, probe: Array
) -> Preconditioned:
    """Weights the equations, and scales the preconditioner to unit gain."""
    system, inverse, reference, is_linear, _ = approximation
    weight = system.weight
    unweight = system.weight.inverse()

    def response(apply: Callable) -> Scalar:
        return v.peak(weight.for_unknowns()(apply(unweight(unpack(probe)))))

    factor = 1 if reference is None else response(reference) / response(inverse)

    def precondition(residual: Array) -> Array:
        correction = v.scale(factor, inverse(unweight(unpack(residual))))
        return _pack(correction).astype(probe.dtype)

    def mv(x: Array) -> Array:
        return _pack(weight(system.mv(unpack(x)))).astype(probe.dtype)

    return Preconditioned(mv, precondition, is_linear)


def iterate(
    solver: AbstractSolver,
    system: WeightedSystem,
    approximation: Approximation,
    rhs: Vector,
    tolerance: Tolerance,
    initial: Vector | None,
    steps: Int[Array, ""] | int = 0,
) -> tuple[Vector, Report]:
    """Solves until ‖weight·(rhs − A x)‖ ≤ tolerance·‖weight·rhs‖.

    Args:
        steps: Iterations that have been spent already.
    """
    structure = jax.tree.structure(rhs)

    def unpack(x: Array) -> Vector:
        return structure.unflatten([x[:, k] for k in range(x.shape[1])])

    b = _pack(system.weight(rhs))
    magnitude = v.magnitude(b)
    b = b / magnitude
    inner_dtype = approximation.system.weight.dtype
    preconditioned = _preconditioned(approximation, unpack, b.astype(inner_dtype))

    def residual_at(x: Array) -> tuple[Array, Scalar, Scalar]:
        residual = b - _pack(system.weight(system.mv(unpack(x))))
        floor = jnp.asarray(system.residual_floor(unpack(x)), b.dtype)
        return residual.astype(inner_dtype), v.norm(residual), floor

    def has_steps_left(state: _State):
        return state.steps + solver.least_cycle_steps() <= solver.max_steps

    def keep_going(state: _State):
        improving = state.setbacks < solver.patience
        is_short = tolerance.is_missed_by(state.size, state.steps > steps)
        return is_short & (state.size > state.floor) & improving & has_steps_left(state)

    def run_cycle(state: _State) -> _State:
        target = jnp.minimum(0.9 * tolerance.aim / state.size, 0.5)
        if approximation.is_exact:
            least = _ROUNDINGS * jnp.finfo(inner_dtype).eps
            target = jnp.clip(least, _EXACT_MARGIN * target, target)
        if inner_dtype != b.dtype:
            target = jnp.maximum(target, _FLOAT32_REDUCTION)
        unit = state.residual * (1 / state.size).astype(inner_dtype)
        correction, steps = solver.cycle(
            preconditioned, unit, target.astype(inner_dtype), state.steps
        )
        x = state.x + state.size * correction.astype(b.dtype)
        residual, size, floor = residual_at(x)
        needed = jnp.where(size <= tolerance.accept, 0.5, 0.999)
        setbacks = jnp.where(size < needed * state.size, 0, state.setbacks + 1)
        return _State(x, residual, size, floor, state.steps + steps, setbacks)

    start = jnp.zeros_like(b), b.astype(inner_dtype), v.norm(b), jnp.zeros((), b.dtype)
    if initial is not None:
        x = _pack(initial) / magnitude
        warm = x, *residual_at(x)
        start = v.select(warm[2] < start[2], warm, start)
        tolerance = tolerance.from_start(start[2])
    counters = jnp.asarray(steps, jnp.int32), jnp.zeros((), jnp.int32)
    end = jax.lax.while_loop(keep_going, run_cycle, _State(*start, *counters))
    failure = jnp.where(
        has_steps_left(end), int(Status.stagnated), int(Status.max_steps_reached)
    )
    accept = tolerance.accept
    if tolerance.limit is not None:
        growth = v.safe_norm(system.weight.for_unknowns()(unpack(end.x)))
        rounding = _ROUNDINGS * jnp.finfo(b.dtype).eps * growth
        rounding = jnp.where(has_steps_left(end), rounding, 0)
        accept = jnp.clip(rounding, accept, tolerance.limit)
    status = verdict(end.size, jnp.maximum(accept, end.floor), failure)
    return unpack(magnitude * end.x), Report(end.steps, end.size, status)
