"""Mass matrices: the integrals of weight·ψⱼ·ψₖ."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._runtime.types import Flag, Number, Real, Record
from .._sampling.laws import Orders
from .quadrature import AbstractCoupling, AbstractQuadrature


class MassTerm(NamedTuple):
    """The integrals of weight·ψⱼ·ψₖ by one quadrature, with the weight at its nodes."""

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


def evaluate_jets(
    quadrature: AbstractQuadrature, x: Volume, orders: Orders, in_legendre: bool = False
) -> Float[Real, "*nodes orders"]:
    """A function's value and slopes at the nodes, as far as `orders` lists them."""
    values = quadrature.evaluate(x, in_legendre)
    slopes = quadrature.gradient(x, values, in_legendre) if 0 in orders else []
    return jnp.stack([values if i is None else slopes[i] for i in orders], axis=-1)


def integrate_jets(
    quadrature: AbstractQuadrature, jets: Float[Real, "*nodes orders"], orders: Orders
) -> Volume:
    """The transpose of `evaluate_jets`, with the quadrature's weights."""
    rate = jets[..., 0] if None in orders else None
    flux = [jets[..., k] for k, i in enumerate(orders) if i is not None]
    return (
        quadrature.test_with_flux(rate, flux) if flux else quadrature.test(jets[..., 0])
    )


class JetTerm(Record):
    """A `MassTerm` in general: slopes may be among what is tested, and what is read."""

    quadrature: AbstractQuadrature
    weights: Float[Real, "*nodes tests trials"]
    tests: Orders = eqx.field(static=True)
    trials: Orders = eqx.field(static=True)

    @property
    def has_slopes(self) -> bool:
        return (self.tests, self.trials) != ((None,), (None,))

    def as_mass_term(self) -> MassTerm:
        assert not self.has_slopes
        return MassTerm(self.quadrature, self.weights[..., 0, 0])

    def entry(self, test: int | None, trial: int | None) -> Real:
        return self.weights[..., self.tests.index(test), self.trials.index(trial)]

    def mv(self, x: Volume, in_legendre: bool = False) -> Volume:
        jets = evaluate_jets(self.quadrature, x, self.trials, in_legendre)
        results = (self.weights * jets[..., None, :]).sum(axis=-1)
        return integrate_jets(self.quadrature, results, self.tests)

    def transpose(self) -> "JetTerm":
        weights = self.weights.swapaxes(-1, -2)
        return JetTerm(self.quadrature, weights, self.trials, self.tests)

    def scaled(self, factor: Number) -> "JetTerm":
        return dataclasses.replace(self, weights=factor * self.weights)


class Mass(eqx.Module):
    """A multiple of the identity, plus terms with a quadrature each.

    Attributes:
        constant: The multiple of the identity, or `None` for zero.
        terms: The rest: pairs of a quadrature and the weight at its nodes.
        level: The constant weight that stands for the whole in a preconditioner.
        sloped: Curvature in which gradients take part. Only a factorisation heeds it.
        is_curved: Whether it holds curvature, so that weights may be negative.
    """

    constant: Float[Real, ""] | None
    terms: tuple[MassTerm, ...]
    level: Float[Real, ""]
    sloped: tuple[Any, ...] = ()
    is_curved: bool = eqx.field(static=True, default=False)

    @classmethod
    def uniform(cls, weight: Real) -> "Mass":
        return cls(weight, (), jnp.where(weight > 0, weight, 1))

    @property
    def is_diagonal(self) -> bool:
        return not (self.terms or self.sloped)

    @property
    def is_thin(self) -> bool:
        """Whether all its terms are on faces, or of actuators."""
        is_plain = bool(self.terms) and not self.is_curved
        return is_plain and all(t.quadrature.is_thin for t in self.terms)

    @property
    def roundings(self) -> int:
        """How often rounding counts in its product, if that is a small difference."""
        return int(self.is_thin)

    def stand_in(self) -> "Mass":
        """The mass that preconditioners see: one that is just its attributes."""
        return self

    @classmethod
    def of_curvature(cls, terms: Sequence[JetTerm]) -> "Mass":
        plain = tuple(term.as_mass_term() for term in terms if not term.has_slopes)
        sloped = tuple(term for term in terms if term.has_slopes)
        return cls(None, plain, jnp.ones(()), sloped, is_curved=bool(terms))

    def plus(self, other: "Mass") -> "Mass":
        """The sum with a mass that has no constant; the level stays this one's."""
        terms = self.terms + other.terms
        is_curved = self.is_curved or other.is_curved
        return Mass(
            self.constant, terms, self.level, self.sloped + other.sloped, is_curved
        )

    def peak(self) -> Float[Real, ""]:
        """The largest weight in it. A slope counts as a value over the box's side."""
        weights = [term.weight for term in self.terms]
        weights += [] if self.constant is None else [self.constant]
        for term in self.sloped:
            lengths = term.quadrature.space.lengths
            weights += [term.entry(i, i) / lengths[i] ** 2 for i in range(len(lengths))]
        return jnp.array([0.0, *(abs(weight).max() for weight in weights)]).max()

    def over(self, unit: Real) -> "Mass":
        """The same mass in another unit. One that is zero keeps the level one."""
        return dataclasses.replace(
            self,
            constant=None if self.constant is None else self.constant / unit,
            terms=tuple(MassTerm(q, weight / unit) for q, weight in self.terms),
            level=jnp.where(self.peak() > 0, self.level / unit, 1),
            sloped=tuple(term.scaled(1 / unit) for term in self.sloped),
        )

    def convexified(self, beside: "Mass", is_wanted: Flag) -> "Mass":
        """Curvature without its negative part, which draws Newton's method to saddles.

        It may still take off half of the constant mass `beside` which it stands.
        """

        def clipped(term: MassTerm) -> MassTerm:
            has_room = beside.constant is not None and not term.quadrature.is_thin
            least = -cast(Real, beside.constant) / 2 if has_room else 0
            is_low = is_wanted & (term.weight < least)
            return MassTerm(term.quadrature, jnp.where(is_low, least, term.weight))

        sloped = tuple(term.scaled(jnp.logical_not(is_wanted)) for term in self.sloped)
        return dataclasses.replace(
            self, terms=tuple(map(clipped, self.terms)), sloped=sloped
        )

    def mv(self, x: Volume) -> Volume:
        parts = [term.mv(x) for term in (*self.terms, *self.sloped)]
        if self.constant is not None:
            parts.append(self.constant * x)
        return sum(parts[1:], parts[0])

    def lumped(self) -> Volume:
        """The weight, averaged around each Lobatto node; a scalar if uniform."""
        start = jnp.zeros_like(self.level) if self.constant is None else self.constant
        return sum((t.points.lump(t.weight) for t in self.terms), start)
