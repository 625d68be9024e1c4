"""Ways to read a function other than at points: by its coefficients, or by moments."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Volume
from .._basis.space import AbstractSpace
from .._runtime.types import Number, Real
from .quadrature import AbstractCoupling


def _total(first: Real | None, others: list[Real]) -> Real:
    terms = others if first is None else [first, *others]
    return sum(terms[1:], terms[0])


class Modes(AbstractCoupling):
    """The unknowns themselves, in which a form with a constant weight is diagonal.

    Their mass is the identity. In the paper's modes the stiffness along each axis is
    diagonal too, and `gradient` applies all of it. No transform is needed.
    """

    space: AbstractSpace

    def _rates(self) -> list[Volume]:
        space = self.space
        pairs = zip(space.eigenvalues(), space.lengths, strict=True)
        return space.layout.spread([x * (2 / side) ** 2 for x, side in pairs], "edge")

    def evaluate(self, x, in_legendre=False):
        return x

    def gradient(self, x, values, in_legendre):
        return [rate * x for rate in self._rates()]

    def test(self, values):
        return values

    def test_with_flux(self, values, flux):
        return _total(values, list(flux.values()))

    def integrate(self, values):
        return values.sum()

    def diagonal(self, weight: Real, slope: int | None = None) -> Volume:
        """The entries of a form with this weight, of values or of one slope."""
        return weight if slope is None else weight * self._rates()[slope]


class Series(AbstractCoupling):
    """Legendre coefficients, which are orthogonal too, and hold any boundary values.

    So a quadratic density with constant coefficients is summed over them exactly.
    """

    space: AbstractSpace

    def _slopes(self, axis: int) -> Real:
        derivative = legendre.derivative(self.space.degree[axis])
        return 2 / self.space.lengths[axis] * derivative.astype(self.space.dtype)

    def evaluate(self, x, in_legendre=False):
        return x if in_legendre else self.space.to_legendre(x)

    def gradient(self, x, values, in_legendre):
        along = self.space.layout.along
        return [along(self._slopes(i), values, i) for i in range(self.space.dim)]

    def test(self, values):
        return self.space.from_legendre(values)

    def test_with_flux(self, values, flux):
        along = self.space.layout.along
        terms = [along(self._slopes(i).T, part, i) for i, part in flux.items()]
        return self.test(_total(values, terms))

    def integrate(self, values):
        return (self.space.series_weights() * values).sum()

    def constant(self, level):
        return level * self.space.one()


class Moments(AbstractCoupling):
    """A few numbers: a function's integrals against some shapes, as of actuators.

    Attributes:
        loads: The mean of each shape times each basis function.
        volume: What turns a mean into an integral.
    """

    loads: Float[Real, "..."]
    volume: Number
    count: int = eqx.field(static=True)

    @property
    def is_thin(self):
        return True

    @property
    def timed(self):
        return self.loads

    def with_timed(self, timed):
        return dataclasses.replace(self, loads=timed)

    def evaluate(self, x, in_legendre=False):
        assert not in_legendre
        return self.volume * jnp.tensordot(self.loads, x, x.ndim, precision="highest")

    def test(self, values):
        values = jnp.broadcast_to(values, (self.count,))
        return jnp.tensordot(values, self.loads, 1, precision="highest")

    def integrate(self, values):
        return jnp.broadcast_to(values, (self.count,)).sum() / self.volume
