"""A set of the control's values, each the projection of its own drive."""

from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from ..._basis.contraction import Volume
from ..._fields.projected import project
from ..._runtime.types import Real
from ..quadrature import AbstractCoupling

# Those of the integral constraints, or `None` without any.
Multipliers: TypeAlias = PyTree[Float[Real, " constraints"]]


class ControlSpace(NamedTuple):
    """How values of a control enter the PDE.

    Attributes:
        coupling: Its `test` gives their load, and its `integrate` measures them.
        support: One at the values that count, and zero at others.
        weights: Of the constraints on the control, by their index.
        strength: The square of the uniform source that has about the effect of a
            control of norm one; `None` is one.
        density: That of the coupling's grid, which weighs the values.
    """

    coupling: AbstractCoupling
    support: Real
    weights: Mapping[int, Real]
    strength: Real | None = None
    density: Real | None = None

    def weigh(self, values: Real) -> Real:
        return values if self.density is None else self.density * values

    def load(self, values: Real) -> Volume:
        return self.coupling.test(self.weigh(values))

    def integrate(self, values: Real) -> Float[Real, ""]:
        return self.coupling.integrate(self.weigh(values))


class Patch(eqx.Module):
    """u = the projection of nominal + (adjoint − Σ multiplier·weight) / ρ."""

    place: ControlSpace
    rho: Float[Real, ""]
    root_rho: Float[Real, ""]  # The adjoint over q.
    sparsity: Float[Real, ""] | None
    lower: Real | None
    upper: Real | None
    nominal: Real | None

    @property
    def has_kinks(self) -> bool:
        return any(x is not None for x in (self.sparsity, self.lower, self.upper))

    def pull(self, q: Volume, multipliers: Multipliers = None) -> Real:
        """The part of the drive that is linear in the unknowns."""
        pull = self.place.coupling.evaluate(q) * (self.root_rho / self.rho)
        if multipliers is None:
            return pull
        for k, weight in self.place.weights.items():
            pull -= multipliers[k] / self.rho * weight
        return pull

    def drive(self, q: Volume, multipliers: Multipliers) -> Real:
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
        return self.place.integrate(density)
