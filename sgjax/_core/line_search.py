"""How far to go along a Newton step.

Kinks and smooth nonlinearity need different cures. With the PDE linearised, the
dual problem is convex, and an exact search on it cannot cycle among active sets.
The step is then halved until the PDE's linearisation holds well enough.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array

from .._basis.contraction import inner
from .._krylov import vectors as v
from .._krylov.vectors import Scalar
from .._operators.control_law import PointwiseControl
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.systems import AbstractSystem, SaddleSystem

SHORTEST_STEP = 1e-12
_BISECTIONS = 12
_SUFFICIENT_DECREASE = 1e-4
_MOST_HALVINGS = 20


class Kinks(NamedTuple):
    """The control along a step; `change` is that of the drive over a full one."""

    law: PointwiseControl
    drive: Array
    change: Array

    def defect(self, length: Scalar) -> Array:
        """What the linearised control misses."""
        law, drive, step = self.law, self.drive, length * self.change
        return (
            law.control(drive + step) - law.control(drive) - law.free_set(drive) * step
        )


def kinks_along(equations: AbstractEquations, z: Unknowns, step: Unknowns):
    if not (isinstance(equations, OptimalityEquations) and equations.law.has_kinks):
        return None
    law = equations.law
    assert isinstance(law, PointwiseControl)
    drives = (law.drive(x.fields[1], equations.true_multipliers(x)) for x in (z, step))
    return Kinks(law, *drives)


def dual_minimum(kinks: Kinks, system: AbstractSystem, step: Unknowns) -> Scalar:
    """The length, at most one, at which the dual function stops falling."""
    assert isinstance(system, SaddleSystem)
    law, unit = kinks.law, v.peak(step.fields)
    dy, change = step.fields[0] / unit, kinks.change / unit
    mean = lambda values: law.rho * law.quadrature.integrate(values)
    curvature = abs(inner(dy, system.state_mass.mv(dy)))
    curvature += mean(law.free_set(kinks.drive) * change**2)

    def is_falling(length: Scalar):
        return mean(change * kinks.defect(length) / unit) <= (1 - length) * curvature

    def bisect(_, bracket):
        low, high = bracket
        middle = jnp.sqrt(low * high)
        return v.select(is_falling(middle), (middle, high), (low, middle))

    bracket = jnp.array(SHORTEST_STEP, dy.dtype), jnp.ones((), dy.dtype)
    return jax.lax.fori_loop(0, _BISECTIONS, bisect, bracket)[1]


def backtrack(
    length: Scalar,
    residual_at: Callable[[Scalar], Unknowns],
    is_acceptable: Callable[[Scalar, Unknowns], Array],
) -> tuple[Scalar, Unknowns, Array]:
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


def search(
    equations: AbstractEquations,
    system: AbstractSystem,
    z: Unknowns,
    residual: Unknowns,
    step: Unknowns,
    measure: Callable[[Unknowns], Scalar],
) -> tuple[Scalar, Unknowns, Array]:
    """A step length, the residual there, and whether it is acceptable."""

    def residual_at(length: Scalar) -> Unknowns:
        return equations.residual(v.add_scaled(z, length, step))

    kinks = kinks_along(equations, z, step)
    length = jnp.ones(()) if kinks is None else dual_minimum(kinks, system, step)
    if equations.state.nonlinearity is None:
        return length, residual_at(length), jnp.array(True)
    total, fields = measure(residual), measure(Unknowns(residual.fields))

    def is_acceptable(length: Scalar, trial: Unknowns):
        # Armijo's rule, where there are neither kinks nor constraints.
        allowed = (1 - length) * fields + (1 - _SUFFICIENT_DECREASE) * length * total
        if kinks is not None:
            defect = kinks.law.quadrature.test(kinks.defect(length))
            allowed += measure(Unknowns(jnp.sqrt(kinks.law.rho) * defect))
        return measure(Unknowns(trial.fields)) <= allowed

    return backtrack(length, residual_at, is_acceptable)
