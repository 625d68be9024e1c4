"""Steady couplings and masses, carried over to space and time."""

import dataclasses

import jax.numpy as jnp

from ..._basis.instants import Instants
from ..._basis.time_axis import TimeAxis, times_rows
from ..._runtime.types import Number, Real, Record
from ..mass import JetTerm, Mass, MassTerm
from ..quadrature import AbstractCoupling, GridQuadrature, PointQuadrature


class AtEachNode(AbstractCoupling):
    """A steady coupling's values at every node in time."""

    time: TimeAxis
    steady: Instants[AbstractCoupling]

    @property
    def is_thin(self):
        # Sensors' values are few too, and over time no coarse solve holds them.
        steady = self.steady.tree
        return steady.is_thin or isinstance(steady, PointQuadrature)

    def evaluate(self, x, in_legendre=False):
        return self.steady.map(lambda c, y: c.evaluate(y), self.time.values(x))

    def test(self, values):
        loads = self.steady.map(lambda c, x: c.test(x), self._at_all_nodes(values))
        return self.time.scaled(loads)

    def integrate(self, values):
        means = self.steady.map(lambda c, x: c.integrate(x), self._at_all_nodes(values))
        return self.time.mean(means)

    def _at_all_nodes(self, values: Real) -> Real:
        return jnp.broadcast_to(values, (self.time.size, *values.shape[1:]))

    def spread(self, weight: Instants[Real]) -> Real:
        """A weight at the steady coupling's points, shaped to multiply the values."""
        values = weight.tree
        steady = self.steady.tree
        if not any(weight.varies):
            return values[None] if jnp.ndim(values) else values
        rank = steady.space.dim if isinstance(steady, GridQuadrature) else 1
        return values.reshape(-1, *[1] * rank) if values.ndim == 1 else values

    def mean_term(self, weight: Real) -> MassTerm:
        """The steady term with the mean of that weight."""
        mean = self.time.mean(self._at_all_nodes(weight))
        return MassTerm(self.steady.mean(self.time), mean)


class AtTheEnd(AbstractCoupling):
    """The last state, which a steady mass tests."""

    time: TimeAxis
    mass: Mass

    def evaluate(self, x, in_legendre=False):
        return self.time.at_ends(self.time.values(x))[-1]

    def test(self, values):
        return self.pulse(self.mass.mv(values))

    def pulse(self, load: Real) -> Real:
        """The transpose of `evaluate`."""
        reference = self.time.reference
        time = self.time
        last = jnp.pad(
            reference.ends[1] @ reference.projection, (time.size - time.degree - 1, 0)
        )
        return time.values(
            times_rows(last, jnp.broadcast_to(load, (time.size, *load.shape)))
        )

    def integrate(self, values):
        raise TypeError("The last state is no set of values.")


class SlopedInTime(Record):
    """A steady `JetTerm` at every node in time."""

    time: TimeAxis
    steady: Instants[JetTerm]
    factor: Number = 1.0

    def mv(self, x: Real) -> Real:
        loads = self.steady.map(JetTerm.mv, self.time.values(x))
        return self.factor * self.time.scaled(loads)

    def scaled(self, factor: Number) -> "SlopedInTime":
        return dataclasses.replace(self, factor=factor * self.factor)


def _term_in_time(term: Instants[MassTerm], time: TimeAxis) -> MassTerm:
    coupling = AtEachNode(time, term.select(lambda t: t.quadrature))
    return MassTerm(coupling, coupling.spread(term.select(lambda t: t.weight)))


def mass_in_time(mass: Instants[Mass], time: TimeAxis) -> Mass:
    """A weight that varies in time is never a constant, so is among the terms."""
    terms = tuple(
        _term_in_time(mass.select(lambda m, k=k: m.terms[k]), time)
        for k in range(len(mass.tree.terms))
    )
    sloped = tuple(
        SlopedInTime(time, mass.select(lambda m, k=k: m.sloped[k]), jnp.ones(()))
        for k in range(len(mass.tree.sloped))
    )
    return dataclasses.replace(mass.tree, terms=terms, sloped=sloped)


def mean_mass(mass: Mass) -> Mass:
    """The steady mass that one in time has on average, without its terminal term."""
    terms = tuple(c.mean_term(w) for c, w in mass.terms if isinstance(c, AtEachNode))
    constant = jnp.zeros(()) if mass.constant is None and not terms else mass.constant
    return Mass(constant, terms, mass.level)


def terminal_level(mass: Mass) -> Real | None:
    """The constant that stands for the terminal weight, if there is one."""
    for coupling, _ in mass.terms:
        if isinstance(coupling, AtTheEnd):
            last = coupling.mass
            return last.level if last.constant is None else last.constant
    return None
