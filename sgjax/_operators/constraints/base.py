"""What every kind of constraint is."""

import abc

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Bool, Float

from ..._runtime.types import Number, Real, Vector
from ..controls.law import ControlLaw
from ..controls.patch import Multipliers


class AbstractConstraints(eqx.Module):
    """lower ≤ values ≤ upper, scaled so that a unit multiplier moves a value by one."""

    lower: eqx.AbstractVar[Float[Real, " m"]]
    upper: eqx.AbstractVar[Float[Real, " m"]]

    @abc.abstractmethod
    def values(
        self, y: Vector, q: Vector, multipliers: Real, law: ControlLaw
    ) -> Float[Real, " m"]: ...

    @abc.abstractmethod
    def allowances(
        self,
        y: Vector,
        q: Vector,
        multipliers: Real,
        law: ControlLaw,
        rtol: Number,
    ) -> Float[Real, " m"]:
        """By how much each may miss, beside its own size, at this tolerance."""

    @abc.abstractmethod
    def with_force(self, residual: Vector, multipliers: Real) -> Vector:
        """The adjoint equation's residual, with the multipliers' share added."""

    @abc.abstractmethod
    def of_integrals(self, multipliers: Real) -> Multipliers:
        """The multipliers of the integral constraints, in the user's units."""

    @abc.abstractmethod
    def from_integrals(
        self, multipliers: Float[Real, " integrals"]
    ) -> Float[Real, " m"]:
        """The reverse, with zero for any other constraints."""

    def binding(self, values: Real, multipliers: Real) -> tuple[Bool[Real, " m"], Real]:
        """Which constraints hold with equality, and the limit that they meet."""
        pushed = values + multipliers
        at_upper = pushed >= self.upper
        at_lower = pushed <= self.lower
        limit = jnp.where(at_upper, self.upper, jnp.where(at_lower, self.lower, 0))
        return at_upper | at_lower, limit

    def residual(self, values: Real, multipliers: Real) -> Float[Real, " m"]:
        """Zero exactly where feasibility and complementarity hold."""
        active, limit = self.binding(values, multipliers)
        return jnp.where(active, values - limit, -multipliers)
