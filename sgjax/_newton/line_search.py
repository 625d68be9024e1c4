"""How far to go along a Newton step.

Kinks and smooth nonlinearity need different cures. With the PDE linearised, the
dual problem is convex, and an exact search on it cannot cycle among active sets.
The step then stops short of any pole of a law, and is halved until the PDE's
linearisation holds well enough. With a cost that may not be convex, the objective has
to fall, since the residual vanishes at its humps too.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from .._krylov import vectors as v
from .._krylov.vectors import Scalar
from .._operators.controls.patch import Patch
from .._operators.controls.smooth import SmoothMass
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.systems import SaddleSystem
from .._runtime.types import Number, Real, Vector
from .direction import Direction
from .progress import residual_norm

_SHORTEST_STEP = 1e-12
# For small ρ a node is free only over a sliver of the step, which has to be found.
_BISECTIONS = 40
# The share of the dual's first slope that may be left.
_NEAR_ENOUGH = 0.1
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 40
# How much of the way to a pole one step may go.
_TOWARDS_POLE = 0.9


class Kinks(NamedTuple):
    """A patch of the control along a step, over which the drive moves by `change`.

    Attributes:
        control: That at the start.
        response: Its change over the step, if it were linear.
    """

    patch: Patch
    drive: Real
    change: Real
    control: Real
    response: Real

    @classmethod
    def of(cls, patch: Patch, drive: Real, change: Real) -> "Kinks":
        response = patch.response(drive, change)
        return cls(patch, drive, change, patch.control(drive), response)

    def defect(self, length: Scalar) -> Real:
        """What the linearised control misses."""
        moved = self.patch.control(self.drive + length * self.change)
        return moved - self.control - length * self.response

    def mean(self, values: Real) -> Real:
        return self.patch.rho * self.patch.place.integrate(values)

    def missed_load(self, length: Scalar) -> Vector:
        """The defect's share of the state equation's residual."""
        return v.scale(self.patch.root_rho, self.patch.place.load(self.defect(length)))


def kinks_along(
    equations: AbstractEquations, z: Unknowns, step: Unknowns
) -> list[Kinks]:
    if not equations.has_kinks:
        return []
    at_z, of_step = ((x.fields[1], equations.true_multipliers(x)) for x in (z, step))
    patches = equations.patches
    return [Kinks.of(p, p.drive(*at_z), p.pull(*of_step)) for p in patches]


def dual_minimum(kinks: list[Kinks], direction: Direction) -> Scalar:
    """The length, at most one, at which the dual function stops falling."""
    system = direction.system
    step = direction.step
    assert isinstance(system, SaddleSystem)
    unit = v.peak(step)
    dy = v.divide(step.fields[0], unit)
    curvature = abs(v.dot(dy, system.state_mass.mv(dy)))
    curvature += sum(k.mean(k.response / unit * (k.change / unit)) for k in kinks)

    # A step that was shortened, or regularised, leaves the dual falling at its end.
    shortfall = direction.shortfall / unit / unit
    if system.control_mass.constant is not None:
        shortfall += (
            system.control_mass.constant * v.norm(v.divide(step.fields[1], unit)) ** 2
        )

    def descent(length: Scalar) -> Real:
        rise = sum(k.mean(k.change / unit * k.defect(length) / unit) for k in kinks)
        return (1 - length) * curvature + shortfall - rise

    # Each trial of a smooth control is an obstacle problem, so near enough will do.
    is_dear = isinstance(system.control_mass, SmoothMass)
    enough = _NEAR_ENOUGH * (curvature + shortfall) if is_dear else 0

    def bisect(state):
        low, high, count = state
        trial = jnp.where(count == 0, high, jnp.sqrt(low * high))
        slope = descent(trial)
        is_falling = slope >= 0
        low = jnp.where(is_falling, trial, low)
        high = jnp.where(is_falling & (slope >= enough), high, trial)
        return low, high, count + 1

    keep_going = lambda state: (state[0] < state[1]) & (state[2] <= _BISECTIONS)
    start = jnp.array(_SHORTEST_STEP, unit.dtype), jnp.ones((), unit.dtype), 0
    return jax.lax.while_loop(keep_going, bisect, start)[1]


def backtrack(
    length: Scalar,
    residual_at: Callable[[Scalar], Unknowns],
    is_acceptable: Callable[[Scalar, Unknowns], Real],
) -> tuple[Scalar, Unknowns, Real]:
    """Halves the length until it is acceptable, or says that it never was."""

    def try_half(state):
        length, _, _, tries = state
        residual = residual_at(length / 2)
        return length / 2, residual, is_acceptable(length / 2, residual), tries + 1

    def keep_going(state):
        return ~state[2] & (state[3] <= _MOST_HALVINGS)

    blank = v.zeros_like(jax.eval_shape(residual_at, length))
    start = 2 * length, blank, jnp.array(False), 0
    return jax.lax.while_loop(keep_going, try_half, start)[:3]


def follows_objective(equations: AbstractEquations) -> bool:
    """Whether there is a cost that may have humps, and no constraint that raises it."""
    is_control = isinstance(equations, OptimalityEquations)
    return (
        is_control
        and not equations.has_linear_adjoint
        and equations.constraints is None
    )


def search(
    equations: AbstractEquations,
    z: Unknowns,
    residual: Unknowns,
    direction: Direction,
    is_lenient: Real,
) -> tuple[Scalar, Unknowns, Real]:
    """A step length, the residual there, and whether it is acceptable."""
    step = direction.step
    state = equations.state

    def residual_at(length: Scalar) -> Unknowns:
        return equations.residual(v.add_scaled(z, length, step))

    def measure(fields: Vector) -> Scalar:
        return residual_norm(equations, Unknowns(fields))

    kinks = kinks_along(equations, z, step)
    length = dual_minimum(kinks, direction) if kinks else jnp.ones(())
    if not equations.is_curved:
        return length, residual_at(length), jnp.array(True)
    length = jnp.minimum(length, _TOWARDS_POLE * equations.nearest_pole(z, step))
    total = residual_norm(equations, residual)
    fields = measure(residual.fields)

    def objective_range(at: Unknowns, residual: Unknowns) -> Real:
        q = v.add_scaled(z, 1, step).fields[1]
        return cast(OptimalityEquations, equations).objective_range(at, residual, q)

    most = objective_range(z, residual)[1] if follows_objective(equations) else None

    def makes_progress(length: Scalar, trial: Unknowns):
        # Armijo's rule, where there are neither kinks nor constraints.
        allowed = (1 - length) * fields + (1 - _SUFFICIENT_DECREASE) * length * total
        if kinks:
            loads = [k.missed_load(length) for k in kinks]
            missed = jax.tree.map(lambda first, *rest: sum(rest, first), *loads)
            allowed += measure((v.zeros_like(missed), missed))
        falls = measure(trial.fields) <= allowed
        if most is not None:
            low, high = objective_range(v.add_scaled(z, length, step), trial)
            return (falls & (low <= most)) | (high < most)
        if not equations.has_linear_adjoint:
            return falls
        # The adjoint's equation is linear in it, so the next step mends its residual.
        y = z.fields[0]
        dy = v.scale(length, step.fields[0])
        linear = direction.system.operator.mv(dy)
        moved = state.residual(v.add_scaled(y, 1, dy))
        missed = v.add_scaled(v.add_scaled(moved, -1, state.residual(y)), -1, linear)
        size = lambda x: v.safe_norm(equations.weight.plain(x))
        holds = size(missed) < size(linear)
        return falls | (is_lenient & holds)

    def margin(length: Number) -> Real | None:
        least = state.minimum(equations.state_of(v.add_scaled(z, length, step)))
        return None if least is None else least[1]

    if (before := margin(0.0)) is None:
        return backtrack(length, residual_at, makes_progress)

    def stays_elliptic(length: Scalar, trial: Unknowns):
        """A diffusivity, or a capacity, that is positive must not be made negative."""
        after = margin(length)
        assert after is not None
        return makes_progress(length, trial) & ((after >= 0) | (before < 0))

    return backtrack(length, residual_at, stays_elliptic)
