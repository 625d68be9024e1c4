"""What multiplies ∂y/∂t."""

import dataclasses

import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.space import AbstractSpace, NodalSpace
from ..._grids.sampler import Samples
from ..._runtime.types import Number, Real, Record
from ..cdr_operator import CDROperator
from ..forms import diagonal_size, mass_forms
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature


def capacity_mass(samples: Samples, space: AbstractSpace) -> Mass:
    if samples.is_constant:
        return Mass.uniform(jnp.asarray(samples.values))
    term = MassTerm(GridQuadrature(space, samples.grid), samples.values)
    return Mass(None, (term,), jnp.asarray(samples.midrange[0]))


def content(capacity: Mass, space: AbstractSpace, coefficients: Volume) -> Volume:
    """The mass times a polynomial in Legendre coefficients, whatever its ends."""
    if capacity.constant is not None:
        return capacity.constant * space.from_legendre(coefficients)
    return capacity.terms[0].mv(coefficients, in_legendre=True)


def capacity_diagonal(capacity: Mass, space: AbstractSpace) -> Number:
    """On elements the mass is diagonal, or nearly; in modes this is typical of it."""
    if capacity.terms and isinstance(space, NodalSpace):
        return diagonal_size(mass_forms(capacity.terms))
    return capacity.level


def with_storage(operator: CDROperator, capacity: Mass, rate: Real) -> CDROperator:
    """A steady operator of about the size that the evolution has at that rate."""
    midrange = abs(operator.midrange_gamma) + rate * capacity.level
    if capacity.constant is not None:
        operator = operator.shifted(rate * capacity.constant)
    terms = (
        MassTerm(quadrature, rate * weight) for quadrature, weight in capacity.terms
    )
    return dataclasses.replace(
        operator, reactions=(*operator.reactions, *terms), midrange_gamma=midrange
    )


class Storage(Record):
    """capacity·∂y/∂t at one instant, with the rate in Legendre coefficients."""

    capacity: Samples
    rate: Volume

    def load(self, space: AbstractSpace) -> Volume:
        return content(capacity_mass(self.capacity, space), space, self.rate)
