"""Linear systems with a row and a column for each node at which the state is bounded.

The Schur complement S, by which multipliers lower the values, is too large to form.
Conjugate gradients apply it, by one solve for the fields an iteration, which again
lets every preconditioner ignore the constraints. Where the system can be factorised,
they are preconditioned exactly, and an active set costs one factorisation.
"""

import dataclasses
import functools
from collections.abc import Callable
from typing import TYPE_CHECKING, NamedTuple, TypeGuard, cast

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from .._basis.contraction import Volume, inner
from .._krylov import vectors as v
from .._krylov.base import Tolerance
from .._krylov.iterate import Report, verdict
from .._krylov.vectors import Scalar
from .._operators.constraints.state_bounds import StateBounds
from .._operators.equations import AbstractEquations, OptimalityEquations, Unknowns
from .._operators.systems import AbstractSystem, SaddleSystem
from .._preconditioners.reduced.inverse import inverse_of
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .._runtime.types import Flag, Number, Real, Vector

if TYPE_CHECKING:
    from .linear import Solve

_MOST_ITERATIONS = 2000


def least_damping() -> float:
    """Below this, rounding errors of S outweigh the damping."""
    return epsilon() ** 0.75


def has_state_bounds(equations: AbstractEquations) -> TypeGuard[OptimalityEquations]:
    return isinstance(equations.constraints, StateBounds)


class Move(NamedTuple):
    """A change of the multipliers, that of the fields, and the fall of the values."""

    change: Float[Real, " m"]
    fields: Vector
    fall: Float[Real, " m"]


class Effort(NamedTuple):
    """What conjugate gradients spent on a `Move`, and how near they came."""

    residual: Scalar  # In the preconditioner's norm, beside the first.
    iterations: Int[Array, ""]
    status: Int[Array, ""]  # The worst of the fields' solves.


class _State(NamedTuple):
    move: Move
    direction: Float[Real, " m"]
    residual: Float[Real, " m"]
    square: Scalar
    first_square: Scalar
    count: Int[Array, ""]  # pyright: ignore[reportIncompatibleMethodOverride]
    iterations: Int[Array, ""]
    status: Int[Array, ""]


class Complement(eqx.Module):
    """The equations' derivatives in the multipliers, at one point."""

    equations: OptimalityEquations
    z: Unknowns

    @property
    def bounds(self) -> StateBounds:
        assert isinstance(self.equations.constraints, StateBounds)
        return self.equations.constraints

    def share_in_contact(self) -> Scalar:
        return jnp.asarray(self.bounds.share_in_contact(cast(Real, self.z.multipliers)))

    def column(self, change: Real) -> Vector:
        """The change of the fields' residual."""
        residual = lambda m: self.equations.gradient(Unknowns(self.z.fields, m)).fields
        return jax.jvp(residual, (self.z.multipliers,), (change,))[1]

    def values(self, change: Unknowns) -> tuple[Real, Real]:
        """The values, and their change."""

        def values(z: Unknowns) -> Real:
            y, q = z.fields
            return self.bounds.values(y, q, z.multipliers, self.equations.law)

        return jax.jvp(values, (self.z,), (change,))

    def _stiffness(
        self, solve: "Solve", active: Bool[Real, " m"], damping: Number
    ) -> Callable[[Real], Real]:
        """About the inverse of S + damping on the active set.

        A factorisation finds it as the force of stiff springs on the active nodes.
        """
        bounds = self.bounds
        system = solve.system
        preconditioner = solve.method.preconditioner
        assert isinstance(system, SaddleSystem)
        nodes = bounds.nodes
        if not (preconditioner.inverts_springs and nodes.takes_springs):
            return bounds.stiffness(system, damping)
        damping = jnp.maximum(damping, least_damping())
        mass = system.state_mass.plus([bounds.springs(active, damping)])
        inverse = inverse_of(
            preconditioner, dataclasses.replace(system, state_mass=mass)
        )

        def force(stretch: Volume) -> Volume:
            load = nodes.load(stretch / damping)
            fields = inverse((load, v.zeros_like(load)))
            # The springs' own extension would be a difference of nearly equal numbers.
            return nodes.forces(nodes.own(system.mv(fields)[0]))

        return functools.partial(bounds.through_nodes, force)

    def move(
        self,
        solve: "Solve",
        active: Bool[Real, " m"],
        wanted: Float[Real, " m"],
        elsewhere: Float[Real, " m"],
        damping: Number,
        is_enough: Callable[[Real, Real, Scalar], Flag],
    ) -> tuple[Move, Effort]:
        """Solves (S + damping) change = wanted where `active`, given it `elsewhere`.

        Args:
            is_enough: Takes the change, its residual, and `Effort.residual`.
        """
        stiffness = self._stiffness(solve, active, damping)
        confined = lambda x: jnp.where(active, x, 0)

        def relative(state: _State) -> Scalar:
            return jnp.sqrt(
                state.square / jnp.where(state.first_square > 0, state.first_square, 1)
            )

        def keep_going(state: _State):
            is_done = is_enough(state.move.change, state.residual, relative(state))
            is_hopeful = (state.square > 0) & (state.count < _MOST_ITERATIONS)
            return (state.count == 0) | (is_hopeful & jnp.logical_not(is_done))

        def iterate(state: _State) -> _State:
            # The first direction is the given change, so one solve is compiled.
            is_first = state.count == 0
            direction = state.direction
            fields, report = solve(self.column(-direction))
            fall = -self.values(Unknowns(fields, direction))[1]
            image = confined(fall + damping * direction)
            curvature = inner(direction, image)
            length = inner(direction, state.residual) / jnp.where(
                curvature == 0, 1, curvature
            )
            length = jnp.where(is_first, 1, length)
            residual = state.residual - length * image
            suggestion = confined(stiffness(residual))
            square = inner(suggestion, residual)
            memory = -length * inner(suggestion, image) / state.square
            return _State(
                v.add_scaled(state.move, length, Move(direction, fields, fall)),
                suggestion + jnp.where(is_first, 0, memory) * direction,
                residual,
                square,
                jnp.where(is_first, square, state.first_square),
                state.count + 1,
                state.iterations + jnp.maximum(report.iterations, ~is_first),
                jnp.maximum(state.status, report.status),
            )

        unit = v.magnitude((confined(wanted), elsewhere))
        blank = Move(*v.zeros_like((wanted, self.z.fields, wanted)))
        zero = jnp.zeros((), jnp.int32)
        one = jnp.ones_like(unit)
        given = jnp.where(active, 0, elsewhere)
        is_scaled_enough = is_enough
        is_enough = lambda change, r, size: is_scaled_enough(
            unit * change, unit * r, size
        )
        start = _State(
            blank, given / unit, confined(wanted) / unit, one, one, zero, zero, zero
        )
        end = jax.lax.while_loop(keep_going, iterate, start)
        return v.scale(unit, end.move), Effort(
            relative(end), end.iterations, end.status
        )


class ContactSystem(eqx.Module):
    """The Jacobian of the equations, with the active constraints held active."""

    fields: AbstractSystem
    complement: Complement
    active: Bool[Real, " m"]

    @classmethod
    def at(cls, equations: OptimalityEquations, z: Unknowns) -> "ContactSystem":
        complement = Complement(equations, z)
        active, _ = complement.bounds.binding(complement.values(z)[0], z.multipliers)
        return cls(equations.linearise(z), complement, active)

    @property
    def is_symmetric(self) -> bool:
        return True

    def transpose(self) -> "ContactSystem":
        return self

    def mv(self, x: Unknowns) -> Unknowns:
        multipliers = jnp.where(self.active, x.multipliers, 0)
        _, values = self.complement.values(Unknowns(x.fields, multipliers))
        return Unknowns(
            v.add_scaled(
                self.fields.mv(x.fields), 1, self.complement.column(multipliers)
            ),
            jnp.where(self.active, values, -x.multipliers),
        )

    def solve(
        self, rhs: Unknowns, solve: "Solve", tolerance: Tolerance
    ) -> tuple[Unknowns, Report]:
        """Solves this system, given a `solve` for its fields alone."""
        fields, report = solve(rhs.fields)
        zeros = jnp.zeros_like(rhs.multipliers)
        wanted = self.complement.values(Unknowns(fields, zeros))[1] - rhs.multipliers
        is_enough = lambda change, residual, size: size <= tolerance.aim
        move, effort = self.complement.move(
            solve, self.active, wanted, zeros, 0.0, is_enough
        )
        status = verdict(effort.residual, tolerance.accept, int(Status.stagnated))
        change = jnp.where(self.active, move.change, -rhs.multipliers)
        return Unknowns(v.add_scaled(fields, 1, move.fields), change), Report(
            report.iterations + effort.iterations,
            jnp.maximum(report.residual, effort.residual),
            jnp.stack([report.status, effort.status, status]).max(),
        )
