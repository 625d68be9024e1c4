"""What multiplies ∂y/∂t."""

import dataclasses
import functools

import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.space import AbstractSpace, NodalSpace
from ..._data.box import Box
from ..._grids.samples import Samples
from ..._runtime.types import Number, Real
from ..._sampling.evolution import SampledStart
from ..cdr_operator import CDROperator
from ..forms import diagonal_size, mass_forms
from ..laws import DiscreteLaw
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


def initial_content(
    start: SampledStart, space: AbstractSpace, box: Box, level: Number = 0.0
) -> Volume:
    """The load of what is stored at t = 0: capacity·(y − level), or the laws' H(y)."""
    grid = start.state.grid
    values = start.state.values
    quadrature = GridQuadrature(space, grid)
    if start.capacity is not None:
        return quadrature.test(start.capacity * (values - level))
    jets = jnp.broadcast_to(values, grid.stored_shape)[..., None]
    loads = [DiscreteLaw(law, quadrature, box, jets).load(None) for law in start.stored]
    return functools.reduce(jnp.add, loads)
