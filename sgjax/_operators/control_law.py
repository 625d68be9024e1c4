"""The control as a function of the adjoint: the u that minimises the Lagrangian.

Arguments are the modes q of the adjoint over √ρ, and the constraints' multipliers.
"""

import abc
from collections.abc import Mapping
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, PyTree

from .._basis.contraction import Volume, inner
from .._basis.space import AbstractSpace
from .._fields.projected import project
from .._sampling.problem import SampledProblem
from .._types import Real
from .mass import Mass, MassTerm
from .quadrature import GridQuadrature

Multipliers: TypeAlias = PyTree[Float[Real, " constraints"]]  # Or `None`, without any.


class AbstractControlLaw(eqx.Module):
    @property
    @abc.abstractmethod
    def has_kinks(self) -> bool: ...

    @abc.abstractmethod
    def load(self, q: Volume, multipliers: Multipliers) -> Volume:
        """The integral of u against each mode."""

    @abc.abstractmethod
    def mass(self, q: Volume, multipliers: Multipliers) -> Mass:
        """The derivative of √ρ·load in q."""

    @abc.abstractmethod
    def cost(self, q: Volume, multipliers: Multipliers) -> Float[Real, ""]:
        """ρ/2 ‖u‖² + sparsity·‖u‖₁."""


class FreeControl(AbstractControlLaw):
    """u = adjoint / ρ, everywhere."""

    rho: Float[Real, ""]

    @property
    def has_kinks(self):
        return False

    def load(self, q, multipliers):
        return q / jnp.sqrt(self.rho)

    def mass(self, q, multipliers):
        return Mass.uniform(jnp.ones(()))

    def cost(self, q, multipliers):
        return inner(q, q) / 2


class PointwiseControl(AbstractControlLaw):
    """u = the projection of (adjoint − Σ multiplier·weight) / ρ, at each node."""

    rho: Float[Real, ""]
    quadrature: GridQuadrature
    support: Real
    sparsity: Float[Real, ""] | None
    lower: Real | None
    upper: Real | None
    weights: Mapping[int, Real]  # Of the constraints on the control, by their index.

    @property
    def has_kinks(self):
        return any(x is not None for x in (self.sparsity, self.lower, self.upper))

    @property
    def threshold(self) -> Float[Real, ""] | None:
        return None if self.sparsity is None else self.sparsity / self.rho

    def drive(self, q: Volume, multipliers: Multipliers) -> Real:
        """What u would be if it were free."""
        drive = self.quadrature.evaluate(q) / jnp.sqrt(self.rho)
        for k, weight in self.weights.items():
            drive -= multipliers[k] / self.rho * weight
        return drive

    def control(self, drive: Real) -> Real:
        return self.support * project(drive, self.threshold, self.lower, self.upper)

    def free_set(self, drive: Real) -> Real:
        """The slope of `control`: one where u follows the drive, otherwise zero."""
        if not self.has_kinks:
            return self.support
        return jax.jvp(self.control, (drive,), (jnp.ones_like(drive),))[1]

    def load(self, q, multipliers):
        return self.quadrature.test(self.control(self.drive(q, multipliers)))

    def mass(self, q, multipliers):
        free_set = self.free_set(self.drive(q, multipliers))
        return Mass(None, (MassTerm(self.quadrature, free_set),), jnp.ones(()))

    def cost(self, q, multipliers):
        u = self.control(self.drive(q, multipliers))
        density = self.rho / 2 * u**2
        if self.sparsity is not None:
            density += self.sparsity * jnp.abs(u)
        return self.quadrature.integrate(density)


def assemble_control_law(
    problem: SampledProblem, space: AbstractSpace
) -> AbstractControlLaw:
    actuation = problem.actuation
    if actuation is None:
        return FreeControl(problem.rho)
    lower, upper, *weights = (
        None if samples is None else samples.values
        for samples in (actuation.lower, actuation.upper, *actuation.weights)
    )
    return PointwiseControl(
        rho=problem.rho,
        quadrature=GridQuadrature(space, actuation.grid),
        support=actuation.grid.indicator(),
        sparsity=actuation.sparsity,
        lower=lower,
        upper=upper,
        weights={k: w for k, w in enumerate(weights) if w is not None},
    )
