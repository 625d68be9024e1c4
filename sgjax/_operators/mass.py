"""Mass matrices: the integrals of weight·ψⱼ·ψₖ."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._runtime.types import Real
from .quadrature import AbstractCoupling, AbstractQuadrature


class MassTerm(NamedTuple):
    quadrature: AbstractCoupling
    weight: Real

    @property
    def points(self) -> AbstractQuadrature:
        """The quadrature, for those who never meet actuators."""
        assert isinstance(self.quadrature, AbstractQuadrature)
        return self.quadrature

    def mv(self, x: Volume, in_legendre: bool = False) -> Volume:
        values = self.quadrature.evaluate(x, in_legendre)
        return self.quadrature.test(self.weight * values)


class Mass(eqx.Module):
    """A multiple of the identity, plus terms with a quadrature each.

    Attributes:
        constant: The multiple of the identity, or `None` for zero.
        terms: The rest: pairs of a quadrature and the weight at its nodes.
        level: The constant weight that stands for the whole in a preconditioner.
    """

    constant: Float[Real, ""] | None
    terms: tuple[MassTerm, ...]
    level: Float[Real, ""]

    @classmethod
    def uniform(cls, weight: Real) -> "Mass":
        return cls(weight, (), jnp.where(weight > 0, weight, 1))

    @property
    def is_diagonal(self) -> bool:
        return not self.terms

    @property
    def is_thin(self) -> bool:
        """Whether all its terms are on faces, or of actuators."""
        return bool(self.terms) and all(t.quadrature.is_thin for t in self.terms)

    def plus(self, term: MassTerm) -> "Mass":
        return Mass(self.constant, (*self.terms, term), self.level)

    def mv(self, x: Volume) -> Volume:
        parts = [term.mv(x) for term in self.terms]
        if self.constant is not None:
            parts.append(self.constant * x)
        return sum(parts[1:], parts[0])

    def lumped(self) -> Volume:
        """The weight, averaged around each Lobatto node; a scalar if uniform."""
        start = jnp.zeros_like(self.level) if self.constant is None else self.constant
        return sum((t.points.lump(t.weight) for t in self.terms), start)
