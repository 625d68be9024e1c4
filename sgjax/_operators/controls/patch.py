"""A set of the control's values, each the projection of its own drive."""

from typing import TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ..._fields.projected import project
from ..._runtime.types import Number, Real, Record, Vector
from .place import ControlPlace

# Those of the integral constraints, or `None` without any.
Multipliers: TypeAlias = PyTree[Float[Real, " constraints"]]


class Patch(Record):
    """u = the projection of nominal + (adjoint − Σ multiplier·weight) / ρ.

    Attributes:
        root_rho: The adjoint over q.
        unfollowed: The cost of what `nominal` varies while the values are held.
    """

    place: ControlPlace
    rho: Float[Real, ""]
    root_rho: Float[Real, ""]
    sparsity: Float[Real, ""] | None = None
    lower: Real | None = None
    upper: Real | None = None
    nominal: Real | None = None
    unfollowed: Number = 0.0

    @property
    def has_kinks(self) -> bool:
        return any(x is not None for x in (self.sparsity, self.lower, self.upper))

    def pull(self, q: Vector, multipliers: Multipliers = None) -> Real:
        """The part of the drive that is linear in the unknowns."""
        pull = self.place.evaluate(q) * (self.root_rho / self.rho)
        if multipliers is None:
            return pull
        for k, weight in self.place.weights.items():
            pull -= multipliers[k] / self.rho * weight
        return pull

    def drive(self, q: Vector, multipliers: Multipliers) -> Real:
        """What u would be if it were free."""
        pull = self.pull(q, multipliers)
        return pull if self.nominal is None else pull + self.nominal

    def control(self, drive: Real) -> Real:
        threshold = None if self.sparsity is None else self.sparsity / self.rho
        return self.place.support * project(drive, threshold, self.lower, self.upper)

    def free_set(self, drive: Real) -> Real:
        """The slope of `control`: one where u follows the drive, otherwise zero."""
        if not self.has_kinks:
            return self.place.support
        return jax.jvp(self.control, (drive,), (jnp.ones_like(drive),))[1]

    def response(self, drive: Real, change: Real) -> Real:
        """The derivative of `control`, times a change of the drive."""
        return self.free_set(drive) * change

    def cost(self, u: Real) -> Float[Real, ""]:
        excess = u if self.nominal is None else u - self.place.support * self.nominal
        density = self.rho / 2 * excess**2
        if self.sparsity is not None:
            density += self.sparsity * jnp.abs(u)
        return self.place.integrate(density) + self.unfollowed
