"""The equations of `simulate` and of `solve`: where one Lagrangian is stationary.

It is the cost of the state and of the control, plus the PDE's terms against a test
function. `simulate` has no cost, and only the test function varies. For `solve` the
test function is the adjoint, and the control is eliminated as its function.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume, inner, safe_norm
from .._basis.instants import duration_of
from .._runtime.checks import epsilon
from .._runtime.types import Flag, Number, Real, Record, Vector
from .._sampling.sampled import Goal
from .assembly import Assembly
from .cdr_operator import CDROperator
from .constraints.base import AbstractConstraints
from .constraints.integrals import assemble_integrals
from .constraints.state_bounds import assemble_state_bounds
from .controls.law import ControlLaw, assemble_control_law
from .controls.patch import Multipliers, Patch
from .controls.smooth import smoothed
from .integrand import Integrand
from .objective import Objective, assemble_objective
from .state_equation import StateEquation
from .systems import AbstractSystem, ForwardSystem, SaddleSystem
from .weight import Weight, forward_weight, saddle_weight


class Unknowns(NamedTuple):
    """The vectors of the state and any adjoint, and the constraints' multipliers."""

    fields: Vector
    multipliers: Multipliers = None


class Guess(NamedTuple):
    """Where a solve starts: each field's Legendre coefficients."""

    state: Sequence[Volume]
    adjoint: Sequence[Volume] | None = None
    multipliers: Multipliers = None


def _scaled(factor: Number, x: Vector) -> Vector:
    return jax.tree.map(lambda part: factor * part, x)


def _added(a: Vector, b: Vector) -> Vector:
    return jax.tree.map(jnp.add, a, b)


def _norm(x: Vector) -> Float[Real, ""]:
    return sum(map(safe_norm, jax.tree.leaves(x)), jnp.zeros(()))


class AbstractEquations(Record):
    """Discrete equations, as `find_root` and Newton's method see them."""

    state: eqx.AbstractVar[StateEquation]
    weight: eqx.AbstractVar[Weight]
    constraints: eqx.AbstractVar[AbstractConstraints | None]

    @property
    def has_kinks(self) -> bool:
        return False

    @property
    def patches(self) -> Sequence[Patch]:
        """The patches on which a control acts; none for a PDE alone."""
        return ()

    @property
    def has_linear_adjoint(self) -> bool:
        """Whether there is an adjoint, with no cost in its equation but tracking."""
        return False

    @property
    def laws(self) -> tuple[Integrand, ...]:
        """The terms that are smooth, but not linear."""
        return self.state.laws

    @property
    def is_curved(self) -> bool:
        return bool(self.laws)

    @property
    def is_linear(self) -> bool:
        return not (self.is_curved or self.has_kinks) and self.constraints is None

    def true_multipliers(self, z: Unknowns) -> Multipliers:
        """The multipliers of `z` without their scaling; `None` if it has none."""
        return self.constraints and self.constraints.of_integrals(z.multipliers)

    def nearest_pole(self, z: Unknowns, step: Unknowns) -> Number:
        """The share of a step at which a law has a pole; infinite if none has."""
        y, dy = (self.state.unknowns.values(self.state_of(x)) for x in (z, step))
        laws = (x for x in self.laws if x.inputs and x.density.term.coefficient.divides)
        return functools.reduce(jnp.minimum, (x.pole(y, dy) for x in laws), jnp.inf)

    def _each(self, function, z: Unknowns) -> Unknowns:
        """Applies a map on vectors of the fields to the state, and to any adjoint."""
        structure = self.state.unknowns.structure
        is_vector = lambda node: jax.tree.structure(node) == structure
        return z._replace(fields=jax.tree.map(function, z.fields, is_leaf=is_vector))

    def carried(self, z: Unknowns, other: Self) -> Unknowns:
        """What has the nodal values that `z` has in `other`, whose cuts may differ."""
        carry = lambda x: self.state.unknowns.carried(x, other.state.unknowns)
        return self._each(carry, z)

    def masked(self, z: Unknowns) -> Unknowns:
        """`z`, with zero at the nodes that are not solved for."""
        return self._each(self.state.unknowns.masked, z)

    @abc.abstractmethod
    def from_guess(self, guess: Guess) -> Unknowns: ...

    @abc.abstractmethod
    def state_of(self, z: Unknowns) -> Vector:
        """The unknowns of y."""

    @abc.abstractmethod
    def residual_floor(self, z: Unknowns, unit: Real) -> Number:
        """The weighted residual that rounding alone leaves at `z`, over `unit`."""

    @abc.abstractmethod
    def zeros(self) -> Unknowns: ...

    @abc.abstractmethod
    def rhs(self) -> Vector:
        """The right-hand side of the equations' linear part."""

    @abc.abstractmethod
    def residual(self, z: Unknowns) -> Unknowns: ...

    @abc.abstractmethod
    def linearise(self, z: Unknowns, convexify: Flag | None = None) -> AbstractSystem:
        """The derivative of the fields' residual in the fields.

        Args:
            convexify: For a step of Newton's method, whether to drop negative
                curvature. If it is given at all, a vanishing α is replaced too.
        """


def scale_of(state: StateEquation, span: Number | None = None) -> CDROperator:
    """A steady operator of the PDE's size; in time over a span, by default all."""
    return state.operator.at_rate(
        1 / (duration_of(state.unknowns.when) if span is None else span)
    )


class ForwardEquations(AbstractEquations):
    """The PDE alone: steady, over one element of time, or over a whole cycle."""

    state: StateEquation
    weight: Weight

    constraints: ClassVar[None] = None

    @classmethod
    def of(cls, state: StateEquation, steady: Weight | None = None) -> Self:
        """`steady` is the weight at each node in time, if several spans share it."""
        steady = steady or forward_weight(scale_of(state))
        return cls(state, steady.in_time(state.operator, 1.0))

    def from_guess(self, guess):
        return Unknowns(self.state.from_legendre(guess.state))

    def state_of(self, z):
        return z.fields

    def zeros(self):
        return Unknowns(self.state.unknowns.zeros())

    def rhs(self):
        return self.state.load()

    def residual_floor(self, z, unit):
        floor = self.weight.residual_floor(_scaled(1 / unit, z.fields))
        if self.state.is_linear:
            return floor
        error = _scaled(1 / unit, self.state.rounding(z.fields))
        return floor + _norm(self.weight(error))

    def residual(self, z):
        return Unknowns(self.state.residual(z.fields))

    def linearise(self, z, convexify=None):
        jacobian = self.state.jacobian(z.fields, convexify is not None)
        return ForwardSystem(jacobian, self.weight)


class OptimalityEquations(AbstractEquations):
    """The gradient of `lagrangian` in the state and the adjoint, set to zero.

    The whole cost is taken over `cost.unit`, and so are the adjoint and the
    multipliers. Only `objective` and `lagrangian` are in the user's units.

    Attributes:
        volume: What turns a mean over the box and the duration into an integral.
    """

    state: StateEquation
    cost: Objective
    law: ControlLaw
    constraints: AbstractConstraints | None
    volume: Float[Real, ""]
    weight: Weight

    @classmethod
    def of(cls, assembly: Assembly, state: StateEquation) -> Self:
        sampled = assembly.sampled
        assert sampled.goal is not None
        scale = scale_of(state)
        cost = assemble_objective(assembly, state)
        goal = _over(sampled.goal, cost.unit)
        law = assemble_control_law(assembly, goal, scale)
        law = smoothed(law, goal, sampled, scale, cost.mass.level)
        volume = sampled.volume * duration_of(sampled.when)
        constraints = assemble_integrals(assembly, goal, state, law, scale, volume)
        if goal.state_bounds is not None:
            parts = state, cost.mass, law, scale, constraints
            constraints = assemble_state_bounds(goal.state_bounds, *parts)
        weight = saddle_weight(scale, law.root_rho).in_time(
            state.operator, law.root_rho
        )
        return cls(state, cost, law, constraints, volume, weight)

    @property
    def root_rho(self) -> Float[Real, ""]:
        return self.law.root_rho

    @property
    def has_kinks(self):
        return self.law.has_kinks

    @property
    def patches(self):
        return self.law.patches

    @property
    def has_linear_adjoint(self):
        return not self.cost.costs

    @property
    def laws(self):
        return self.state.laws + self.cost.costs

    @property
    def adjoint_unit(self) -> Float[Real, ""]:
        """The user's adjoint over the second vector."""
        return self.root_rho * self.cost.unit

    def from_guess(self, guess):
        start = self.zeros()
        _, q = start.fields
        if guess.adjoint is not None:
            adjoint = self.state.from_legendre(guess.adjoint, is_lifted=False)
            q = _scaled(1 / self.adjoint_unit, adjoint)
        start = start._replace(fields=(self.state.from_legendre(guess.state), q))
        if self.constraints is None or guess.multipliers is None:
            return start
        multipliers = guess.multipliers / self.cost.unit
        return start._replace(multipliers=self.constraints.from_integrals(multipliers))

    def state_of(self, z):
        return z.fields[0]

    def zeros(self):
        zeros = self.state.unknowns.zeros()
        multipliers = self.constraints and jnp.zeros_like(self.constraints.lower)
        return Unknowns((zeros, zeros), multipliers)

    def rhs(self):
        load = self.state.load()
        if any(patch.nominal is not None for patch in self.law.patches):
            load = _added(load, self.law.load(self.state.unknowns.zeros(), None))
        return self.cost.load, _scaled(self.root_rho, load)

    def residual_floor(self, z, unit):
        y, q = z.fields
        law = self.law
        mass = law.mass(q, self.true_multipliers(z)) if law.magnifies else None
        floor = self.weight.residual_floor(_scaled(1 / unit, z.fields), mass)
        if self.state.is_linear:
            return floor
        error = _scaled(self.root_rho / unit, self.state.rounding(y))
        return floor + _norm(self.weight((error, error))[1])

    def gradient(self, z: Unknowns) -> Unknowns:
        """The adjoint and state equations' residuals, and the constraints' values."""
        y, q = z.fields
        adjoint = _scaled(self.root_rho, self.state.jacobian(y).transpose().mv(q))
        adjoint = _added(adjoint, self.cost.gradient(y))
        state = _scaled(self.root_rho, self._state_residual(z))
        if self.constraints is None:
            return Unknowns((adjoint, state))
        adjoint = self.constraints.with_force(adjoint, z.multipliers)
        values = self.constraints.values(y, q, z.multipliers, self.law)
        return Unknowns((adjoint, state), values)

    def residual(self, z):
        fields, values = self.gradient(z)
        if self.constraints is None:
            return Unknowns(fields)
        return Unknowns(fields, self.constraints.residual(values, z.multipliers))

    def linearise(self, z, convexify=None):
        y, q = z.fields
        mass = self.cost.mass
        if self.is_curved:
            adjoint = _scaled(self.root_rho, q)
            parts = self.cost.curvature(y) + self.state.curvature(y, adjoint)
            mass = mass.with_curvature(parts, convexify)
        return SaddleSystem(
            operator=self.state.jacobian(y, convexify is not None),
            state_mass=mass,
            control_mass=self.law.mass(q, self.true_multipliers(z)),
            root_rho=self.root_rho,
            weight=self.weight,
        )

    def objective(self, z: Unknowns) -> Float[Real, ""]:
        y, q = z.fields
        cost = self.cost.value(y) + self.law.cost(q, self.true_multipliers(z))
        return self.volume * self.cost.unit * cost

    def objective_range(self, z: Unknowns, residual: Unknowns, q: Vector) -> Real:
        """About the least and the most objective, were the PDE to hold.

        Args:
            q: An adjoint of the size that the optimum has.
        """
        modes = self.weight.modes
        unsolved = _norm(self.weight.plain(residual.fields[1]))
        doubt = 2 * _norm(jax.tree.map(jnp.divide, q, modes)) * unsolved
        objective = self.objective(z) / (self.volume * self.cost.unit)
        doubt += 100 * epsilon() * abs(objective)
        return objective + doubt * jnp.array([-1, 1])

    def lagrangian(self, z: Unknowns) -> Float[Real, ""]:
        y, q = z.fields
        products = jax.tree.map(inner, q, self._state_residual(z))
        penalty = self.root_rho * sum(jax.tree.leaves(products))
        if self.constraints is not None:
            values = self.constraints.values(y, q, z.multipliers, self.law)
            active, limit = self.constraints.binding(values, z.multipliers)
            penalty += inner(z.multipliers, jnp.where(active, values - limit, 0))
        return self.objective(z) + self.volume * self.cost.unit * penalty

    def _state_residual(self, z: Unknowns) -> Vector:
        y, q = z.fields
        control = self.law.load(q, self.true_multipliers(z))
        return jax.tree.map(jnp.subtract, self.state.residual(y), control)


def _over(goal: Goal, unit: Real) -> Goal:
    """The goal, with the weights of the control's cost in another unit."""
    actuation = goal.actuation
    if actuation is not None:
        names = "sparsity", "rho_gradient", "rho_rate"
        weights = _scaled(1 / unit, {name: getattr(actuation, name) for name in names})
        actuation = dataclasses.replace(actuation, **weights)
    return dataclasses.replace(goal, rho=goal.rho / unit, actuation=actuation)
