"""The equations of `simulate` and of `solve`, behind one interface."""

import abc
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume, inner, safe_norm
from .._runtime.types import Flag, Number, Real, Vector
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .cdr_operator import CDROperator
from .constraints.base import AbstractConstraints
from .constraints.integrals import assemble_integrals
from .constraints.state_bounds import assemble_state_bounds
from .controls.law import AbstractControlLaw, assemble_control_law
from .controls.patch import Multipliers, Patch
from .controls.smooth import Scales, smoothed
from .level import centred
from .state_equation import StateEquation, assemble_state_equation
from .systems import AbstractSystem, ForwardSystem, SaddleSystem
from .tracking import AbstractTracking, assemble_tracking, round_unit
from .weight import Weight, forward_weight, saddle_weight


class Unknowns(NamedTuple):
    """The modes of the fields, and the constraints' scaled multipliers."""

    fields: Vector
    multipliers: Multipliers = None


class Guess(NamedTuple):
    """Where a solve starts. Fields are in Legendre coefficients."""

    state: Volume
    adjoint: Volume | None = None
    multipliers: Multipliers = None


class AbstractEquations(eqx.Module):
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
    def is_curved(self) -> bool:
        """Whether anything in them is smooth, but not linear."""
        return not self.state.is_linear

    @property
    def is_linear(self) -> bool:
        return not self.is_curved

    def true_multipliers(self, z: Unknowns) -> Multipliers:
        """The multipliers of `z` without their scaling; `None` if it has none."""
        return None

    def carried(self, z: Unknowns, other: Self) -> Unknowns:
        """What has the nodal values that `z` has in `other`, whose cuts may differ."""
        carry = lambda x: self.state.space.carried(x, other.state.space)
        return z._replace(fields=jax.tree.map(carry, z.fields))

    def masked(self, z: Unknowns) -> Unknowns:
        """`z`, with zero at the nodes that are not solved for."""
        return z._replace(fields=jax.tree.map(self.state.space.masked, z.fields))

    @abc.abstractmethod
    def from_guess(self, guess: Guess) -> Unknowns: ...

    @abc.abstractmethod
    def state_of(self, z: Unknowns) -> Volume:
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


class ForwardEquations(AbstractEquations):
    """The equations of `simulate`: the PDE alone, for the state."""

    state: StateEquation
    weight: Weight
    constraints: ClassVar[None] = None

    def __init__(self, pde: SampledPDE):
        self.state = centred(assemble_state_equation(pde))
        self.weight = forward_weight(self.state.operator)

    def from_guess(self, guess):
        return Unknowns(self.state.from_legendre(guess.state))

    def state_of(self, z):
        return z.fields

    def zeros(self):
        return Unknowns(self.state.space.zeros())

    def rhs(self):
        return self.state.load

    def residual_floor(self, z, unit):
        floor = self.weight.residual_floor(z.fields / unit)
        if self.state.is_linear:
            return floor
        return floor + safe_norm(self.weight(self.state.rounding(z.fields) / unit))

    def residual(self, z):
        return Unknowns(self.state.residual(z.fields))

    def linearise(self, z, convexify=None):
        jacobian = self.state.jacobian(z.fields, convexify is not None)
        return ForwardSystem(jacobian, self.weight)


class OptimalityEquations(AbstractEquations):
    """The gradient of `lagrangian`, with the control eliminated, set to zero.

    The whole cost is taken over `tracking.unit`, and so are the adjoint and the
    multipliers. Only `objective` and `lagrangian` are in the user's units.
    """

    state: StateEquation
    tracking: AbstractTracking
    law: AbstractControlLaw
    constraints: AbstractConstraints | None
    root_rho: Float[Real, ""]
    volume: Float[Real, ""]
    weight: Weight

    def __init__(self, problem: SampledProblem):
        aim = problem.typical_target, jnp.sqrt(problem.rho)
        self.state = centred(assemble_state_equation(problem.pde), aim)
        tracking = assemble_tracking(
            problem.tracking, problem.costs, self.state, problem.pde.box
        )
        self.tracking = tracking.over(round_unit(tracking.size(self.state.space)))
        problem = problem.with_cost_over(self.tracking.unit)
        law = assemble_control_law(problem, self.state.operator)
        scales = Scales(self.state.operator, self.tracking.mass.level)
        self.law = smoothed(law, problem, scales)
        constraints = assemble_integrals(problem, self.state, self.law)
        if (bounds := problem.state_bounds) is not None:
            parts = self.state, self.tracking.mass, self.law, constraints
            constraints = assemble_state_bounds(bounds, *parts)
        self.constraints = constraints
        self.root_rho = self.law.root_rho
        self.volume = problem.pde.volume
        self.weight = saddle_weight(self.state.operator, self.root_rho)

    @property
    def has_kinks(self):
        return self.law.has_kinks

    @property
    def patches(self):
        return self.law.patches

    @property
    def has_linear_adjoint(self):
        return self.tracking.is_quadratic

    @property
    def is_curved(self):
        return not (self.state.is_linear and self.tracking.is_quadratic)

    @property
    def is_linear(self):
        return not (self.is_curved or self.has_kinks) and self.constraints is None

    @property
    def initial(self) -> Volume | None:
        """The state at t = 0 in Legendre coefficients, if one is given."""
        return None

    @property
    def scale(self) -> CDROperator:
        """A steady operator of the size that the PDE has."""
        return self.state.operator

    @property
    def adjoint_unit(self) -> Float[Real, ""]:
        """The user's adjoint over the second field."""
        return self.root_rho * self.tracking.unit

    def from_guess(self, guess):
        q = self.state.space.zeros()
        if guess.adjoint is not None:
            q = self.state.adjoint_from_legendre(guess.adjoint) / self.adjoint_unit
        start = self.zeros()._replace(fields=(self.state.from_legendre(guess.state), q))
        if self.constraints is None or guess.multipliers is None:
            return start
        multipliers = guess.multipliers / self.tracking.unit
        return start._replace(multipliers=self.constraints.from_integrals(multipliers))

    def state_of(self, z):
        return z.fields[0]

    def zeros(self):
        modes = self.state.space.zeros()
        if self.constraints is None:
            return Unknowns((modes, modes))
        return Unknowns((modes, modes), jnp.zeros_like(self.constraints.lower))

    def rhs(self):
        load = self.state.load
        if any(patch.nominal is not None for patch in self.law.patches):
            load += self.law.load(jnp.zeros_like(load), None)
        return self.tracking.load, self.root_rho * load

    def residual_floor(self, z, unit):
        y, q = z.fields
        law = self.law
        mass = law.mass(q, self.true_multipliers(z)) if law.magnifies else None
        floor = self.weight.residual_floor((y / unit, q / unit), mass)
        if self.state.is_linear:
            return floor
        error = self.root_rho / unit * self.state.rounding(y)
        return floor + safe_norm(self.weight((jnp.zeros_like(error), error))[1])

    def true_multipliers(self, z):
        if self.constraints is None:
            return None
        return self.constraints.of_integrals(z.multipliers)

    def gradient(self, z: Unknowns) -> Unknowns:
        """The adjoint and state equations' residuals, and the constraints' values."""
        y, q = z.fields
        adjoint = self.root_rho * self.state.jacobian(y).transpose().mv(q)
        adjoint += self.tracking.gradient(y)
        state = self.root_rho * self._state_residual(z)
        if self.constraints is None:
            return Unknowns((adjoint, state))
        adjoint += self.constraints.force(z.multipliers)
        values = self.constraints.values(y, q, z.multipliers, self.law)
        return Unknowns((adjoint, state), values)

    def residual(self, z):
        fields, values = self.gradient(z)
        if self.constraints is None:
            return Unknowns(fields)
        return Unknowns(fields, self.constraints.residual(values, z.multipliers))

    def linearise(self, z, convexify=None):
        y, q = z.fields
        mass = self.tracking.mass
        if self.is_curved:
            curvature = self.state.curvature(y, self.root_rho * q)
            curvature = self.tracking.curvature(y).plus(curvature)
            if convexify is not None:
                curvature = curvature.convexified(mass, convexify)
            mass = mass.plus(curvature)
        return SaddleSystem(
            operator=self.state.jacobian(y, convexify is not None),
            state_mass=mass,
            control_mass=self.law.mass(q, self.true_multipliers(z)),
            root_rho=self.root_rho,
            weight=self.weight,
        )

    def objective(self, z: Unknowns) -> Float[Real, ""]:
        y, q = z.fields
        cost = self.tracking.cost(y) + self.law.cost(q, self.true_multipliers(z))
        return self.volume * self.tracking.unit * cost

    def lagrangian(self, z: Unknowns) -> Float[Real, ""]:
        y, q = z.fields
        penalty = self.root_rho * inner(q, self._state_residual(z))
        if self.constraints is not None:
            values = self.constraints.values(y, q, z.multipliers, self.law)
            active, limit = self.constraints.binding(values, z.multipliers)
            penalty += inner(z.multipliers, jnp.where(active, values - limit, 0))
        return self.objective(z) + self.volume * self.tracking.unit * penalty

    def _state_residual(self, z: Unknowns) -> Volume:
        y, q = z.fields
        return self.state.residual(y) - self.law.load(q, self.true_multipliers(z))
