"""The linear systems that solvers and preconditioners see."""

import abc
from collections.abc import Callable, Sequence
from typing import ClassVar, Self

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.blocks import Block
from .._basis.contraction import Volume
from .._runtime.types import Number, Real, Vector
from .cdr_operator import CDROperator
from .mass import Mass
from .weight import Weight, forward_weight, least_diffusion


class AbstractSystem(eqx.Module):
    """A linear system, with the norm in which its residual is measured.

    Attributes:
        operator: The PDE's `CDROperator`, B.
        weight: The diagonal matrix that a residual is multiplied by, to measure it.
    """

    operator: eqx.AbstractVar[CDROperator]
    weight: eqx.AbstractVar[Weight]
    is_symmetric: eqx.AbstractClassVar[bool]

    @property
    @abc.abstractmethod
    def masses(self) -> tuple[Mass, ...]:
        """The masses on its diagonal: one for each field, or none beside B alone."""

    @property
    def fields(self) -> int:
        """The system has this many blocks in each direction."""
        return len(self.masses) or 1

    @abc.abstractmethod
    def blocks(self, b: Real, transposed: Real, masses: Sequence[Real]) -> Block:
        """The system's blocks, given what stands for B, Bᵀ and each of `masses`."""

    @abc.abstractmethod
    def reaction_of(self, weights: Sequence[Number]) -> Number:
        """The reaction that is as large beside B as `masses` of these weights are."""

    @abc.abstractmethod
    def mv(self, x: Vector) -> Vector:
        """The matrix times a vector."""

    @abc.abstractmethod
    def transpose(self) -> Self:
        """The transposed system."""

    @abc.abstractmethod
    def modal_inverse(self, diagonal: Volume) -> Callable[[Vector], Vector]:
        """`diagonal_inverse`, on the coefficients of eigenfunctions."""

    def diagonal_inverse(self, diagonal: Volume) -> Callable[[Vector], Vector]:
        """The inverse of the system with this diagonal for B, and uniform masses."""
        return self.operator.space.in_eigenbasis(self.modal_inverse(diagonal))

    def residual_floor(self, x: Vector) -> Number:
        """The weighted residual that merely storing this solution leaves."""
        return self.weight.residual_floor(x)

    @property
    @abc.abstractmethod
    def is_diagonal(self) -> bool:
        """Whether the midrange diagonal is exact."""


class ForwardSystem(AbstractSystem):
    """B y = f, the system of `simulate`. A vector is an array of modes."""

    operator: CDROperator
    weight: Weight
    is_symmetric: ClassVar[bool] = False

    @property
    def masses(self):
        return ()

    def blocks(self, b, transposed, masses):
        return [[b]]

    def reaction_of(self, weights):
        return 0.0

    def mv(self, x):
        return self.operator.mv(x)

    def transpose(self):
        return type(self)(self.operator.transpose(), self.weight)

    def modal_inverse(self, diagonal) -> Callable[[Vector], Vector]:
        # At a resonance, leave the residual standing so that the solve fails.
        rounding = (
            64 * jnp.finfo(diagonal.dtype).eps * abs(self.operator.midrange_gamma)
        )
        singular = abs(diagonal) <= rounding
        stand_in = abs(self.operator.midrange_gamma) + least_diffusion(self.operator)
        factor = 1 / jnp.where(singular, stand_in, diagonal)
        return lambda residual: factor * residual

    @property
    def is_diagonal(self):
        return self.operator.is_diagonal

    def regular(self) -> "ForwardSystem":
        """This system, with some reaction if nothing else fixes the constant."""
        if not self.operator.floats:
            return self
        return ForwardSystem(regularised(self.operator), self.weight)


def regularised(operator: CDROperator) -> CDROperator:
    shift = jnp.where(operator.midrange_gamma == 0, least_diffusion(operator), 0)
    return operator.shifted(shift)


class SaddleSystem(AbstractSystem):
    """The symmetric system [[O, √ρ Bᵀ], [√ρ B, −C]] of `solve`.

    A vector is a pair of arrays of modes: the state, and the adjoint over √ρ, which
    for a free control is √ρ u. In the paper's class O = C = I.

    Attributes:
        state_mass: O, from what is observed and a nonlinearity's curvature.
        control_mass: C, from where the control acts and is off its bounds.
        root_rho: √ρ.
    """

    operator: CDROperator
    state_mass: Mass
    control_mass: Mass
    root_rho: Float[Real, ""]
    weight: Weight
    is_symmetric: ClassVar[bool] = True

    @property
    def masses(self):
        return self.state_mass, self.control_mass

    def blocks(self, b, transposed, masses):
        observed, controlled = masses
        return [
            [observed, self.root_rho * transposed],
            [self.root_rho * b, -controlled],
        ]

    def reaction_of(self, weights):
        observed, controlled = weights
        return jnp.sqrt(observed * controlled) / self.root_rho

    def mv(self, x):
        y, q = x
        return (
            self.state_mass.mv(y) + self.root_rho * self.operator.transpose().mv(q),
            self.root_rho * self.operator.mv(y) - self.control_mass.mv(q),
        )

    def transpose(self):
        return self

    def residual_floor(self, x):
        return self.weight.residual_floor(x, self.control_mass)

    def pde_system(self) -> ForwardSystem:
        """The system of the PDE's operator B alone."""
        return ForwardSystem(self.operator, forward_weight(self.operator))

    def modal_inverse(self, diagonal) -> Callable[[Vector], Vector]:
        o, c = self.state_mass.level, self.control_mass.level
        b = self.root_rho * diagonal
        factor = 1 / (o * c + b**2)
        return lambda r: (
            (c * r[0] + b * r[1]) * factor,
            (b * r[0] - o * r[1]) * factor,
        )

    @property
    def is_diagonal(self):
        masses = self.state_mass, self.control_mass
        return self.operator.is_diagonal and all(m.is_diagonal for m in masses)
