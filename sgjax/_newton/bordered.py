"""Linear systems with a dense row and column for each integral constraint.

The fields are eliminated with one solve a constraint, which leaves a small dense
Schur complement, and lets every preconditioner ignore the constraints.
"""

from collections.abc import Callable
from typing import NamedTuple, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._basis.contraction import matmul
from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.iterate import Report
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.systems import AbstractSystem
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .._runtime.types import Real, Vector


class Border(NamedTuple):
    """The Lagrangian's first and second derivatives in the multipliers."""

    values: Float[Real, " m"]
    columns: Vector  # Stacked on a leading axis.
    corner: Float[Real, "m m"]


def border_at(equations: AbstractEquations, z: Unknowns) -> Border:
    optimality = cast(OptimalityEquations, equations)

    def gradient(multipliers: Real) -> Unknowns:
        return optimality.gradient(Unknowns(z.fields, multipliers))

    def column(direction: Real):
        return jax.jvp(gradient, (z.multipliers,), (direction,))

    at_z, change = jax.vmap(column, out_axes=(None, 0))(jnp.eye(len(z.multipliers)))
    return Border(at_z.multipliers, *change)


def _overlaps(columns: Vector, x: Vector) -> Float[Real, " m"]:
    return jax.vmap(v.dot, in_axes=(0, None))(columns, x)


def _combine(factors: Real, columns: Vector) -> Vector:
    return jax.tree.map(
        lambda c: jnp.tensordot(factors, c, 1, precision="highest"), columns
    )


class Elimination(NamedTuple):
    """If the multipliers change by δ, the values change by `shift − schur @ δ`."""

    particular: Vector
    responses: Vector
    shift: Float[Real, " m"]
    schur: Float[Real, "m m"]
    report: Report

    def fields(self, change: Real) -> Vector:
        return v.add_scaled(self.particular, -1, _combine(change, self.responses))


def eliminate(border: Border, rhs: Vector, solve: Callable) -> Elimination:
    stacked = jax.tree.map(
        lambda a, c: jnp.concatenate([a[None], c]), rhs, border.columns
    )
    solutions, reports = jax.lax.map(solve, stacked)
    overlaps = jax.vmap(_overlaps, in_axes=(None, 0))(border.columns, solutions)
    schur = overlaps[1:] - border.corner
    return Elimination(
        particular=jax.tree.map(lambda x: x[0], solutions),
        responses=jax.tree.map(lambda x: x[1:], solutions),
        shift=overlaps[0],
        schur=(schur + schur.T) / 2,
        report=Report(
            reports.iterations.sum(dtype=jnp.int32),
            reports.residual.max(),
            reports.status.max(),
        ),
    )


def on_active(matrix: Real, active: Bool[Real, " m"]) -> Float[Real, "m m"]:
    """The active rows and columns, with the identity in the others."""
    return jnp.where(active[:, None] & active[None], matrix, jnp.eye(len(active)))


class BorderedSystem(eqx.Module):
    """The Jacobian of the equations, with the active constraints held active."""

    fields: AbstractSystem
    border: Border | None = None
    active: Bool[Real, " m"] | None = None

    @property
    def is_symmetric(self) -> bool:
        return self.fields.is_symmetric

    def transpose(self) -> "BorderedSystem":
        return BorderedSystem(self.fields.transpose(), self.border, self.active)

    def mv(self, x: Unknowns) -> Unknowns:
        fields = self.fields.mv(x.fields)
        if self.border is None or self.active is None:
            return Unknowns(fields)
        multipliers = jnp.where(self.active, x.multipliers, 0)
        values = _overlaps(self.border.columns, x.fields)
        values += matmul(self.border.corner, multipliers)
        return Unknowns(
            v.add_scaled(fields, 1, _combine(multipliers, self.border.columns)),
            jnp.where(self.active, values, -x.multipliers),
        )

    def solve(
        self, rhs: Unknowns, solve: Callable, tolerance: Tolerance
    ) -> tuple[Unknowns, Report]:
        """Solves this system, given a `solve` for its fields alone."""
        if self.border is None or self.active is None:
            fields, report = solve(rhs.fields)
            return Unknowns(fields), report
        reduced = eliminate(self.border, rhs.fields, solve)
        active = self.active
        schur = on_active(reduced.schur, active)
        change = jnp.linalg.solve(
            schur, jnp.where(active, reduced.shift, 0) - rhs.multipliers
        )
        # Dependent constraints leave the multipliers, and so the derivative, undefined.
        dependent = abs(jnp.linalg.eigvalsh(schur)).min() < epsilon() ** 0.75
        status = jnp.where(dependent, int(Status.stagnated), reduced.report.status)
        fields = reduced.fields(jnp.where(active, change, 0))
        return Unknowns(fields, change), reduced.report._replace(status=status)


def bordered_jacobian(equations: AbstractEquations, z: Unknowns) -> BorderedSystem:
    system = equations.linearise(z)
    if equations.constraints is None:
        return BorderedSystem(system)
    border = border_at(equations, z)
    active, _ = equations.constraints.binding(border.values, z.multipliers)
    return BorderedSystem(system, border, active)
