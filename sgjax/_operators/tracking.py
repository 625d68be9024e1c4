"""The terms of the objective that depend on the state.

Tracking, ½‖y − target‖², is ½ yᵀO y − loadᵀy + constant. Costs are laws. All are
measured in a unit that makes O about one, as the norm of the residual assumes.
"""

import abc
import dataclasses
import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._basis.space import AbstractSpace
from .._data.box import Box
from .._runtime.types import Real, Record
from .._sampling.laws import SampledLaw
from .._sampling.problem import SampledTracking
from .laws import DiscreteLaw
from .mass import Mass, MassTerm
from .quadrature import GridQuadrature, quadrature_on
from .state_equation import StateEquation


def round_unit(size: Real) -> Float[Real, ""]:
    """A power of two near `size`, which is one from 1/8 to 8, and for zero."""
    size = jax.lax.stop_gradient(size)
    return 64.0 ** jnp.round(jnp.log2(jnp.where(size > 0, size, 1)) / 6)


class _Uniform(Record):
    """Tracking everywhere alike, with a target in Legendre coefficients."""

    space: AbstractSpace
    weight: Float[Real, ""]
    target: Volume
    unresolved: Float[Real, ""]  # The mean square of what the polynomial misses.

    def cost(self, y: Volume) -> Float[Real, ""]:
        misfit = self.space.to_legendre(y) - self.target
        return self.weight / 2 * (self.space.mean_square(misfit) + self.unresolved)


class _AtNodes(Record):
    """Tracking at the nodes of a quadrature."""

    term: MassTerm
    target: Real

    def cost(self, y: Volume) -> Float[Real, ""]:
        quadrature, weight = self.term
        return (
            quadrature.integrate(weight * (quadrature.evaluate(y) - self.target) ** 2)
            / 2
        )


class AbstractTracking(Record):
    """The mass O and the load of the tracking, and any further costs, over `unit`."""

    mass: eqx.AbstractVar[Mass]
    load: eqx.AbstractVar[Volume]
    unit: eqx.AbstractVar[Real]

    @property
    @abc.abstractmethod
    def is_quadratic(self) -> bool:
        """Whether there are no further costs."""

    @abc.abstractmethod
    def cost(self, y: Volume) -> Float[Real, ""]:
        """The value, summed from squares so that nothing cancels."""

    @abc.abstractmethod
    def cost_gradient(self, y: Volume) -> Volume:
        """The gradient of the further costs."""

    @abc.abstractmethod
    def curvature(self, y: Volume) -> Mass:
        """The Hessian of the further costs."""

    def gradient(self, y: Volume) -> Volume:
        gradient = self.mass.mv(y) - self.load
        return gradient if self.is_quadratic else gradient + self.cost_gradient(y)


class Tracking(AbstractTracking):
    """The tracking and the costs of a steady problem, or of one instant."""

    mass: Mass
    load: Volume
    unit: Real
    parts: tuple[_Uniform | _AtNodes, ...]
    costs: tuple[DiscreteLaw, ...]

    @property
    def is_quadratic(self):
        return not self.costs

    def size(self, space: AbstractSpace) -> Float[Real, ""]:
        """The largest weight in O. Costs count if their curvature is about constant."""
        if not self.costs:
            return self.mass.peak()
        one = space.from_legendre(space.one())
        peaks = jax.vmap(lambda k: self.curvature(k * one).peak())(jnp.arange(2.0))
        is_constant = peaks.max() < 2 * peaks.min()
        return jnp.maximum(self.mass.peak(), jnp.where(is_constant, peaks[0], 0))

    def over(self, unit: Real) -> "Tracking":
        return dataclasses.replace(
            self, mass=self.mass.over(unit), load=self.load / unit, unit=unit
        )

    def cost(self, y):
        values = [part.cost(y) for part in self.parts]
        values += [law.integral(y) for law in self.costs]
        return functools.reduce(jnp.add, values) / self.unit

    def cost_gradient(self, y):
        gradients = [law.gradient(y) for law in self.costs]
        return functools.reduce(jnp.add, gradients) / self.unit

    def curvature(self, y):
        terms = [law.curvature(y).scaled(1 / self.unit) for law in self.costs]
        return Mass.of_curvature(terms)


def _uniform(
    sampled: SampledTracking, state: StateEquation
) -> tuple[Mass, Volume, _Uniform]:
    space = state.space
    grid = sampled.target.grid
    values = sampled.target.values
    weight = jnp.ones(()) if sampled.weight is None else sampled.weight.values
    target = grid.project(values, space.axes)
    unresolved = jnp.zeros(())
    if not grid.is_lobatto:
        quadrature = GridQuadrature(space, grid)
        missed = values - quadrature.evaluate(target, in_legendre=True)
        unresolved = quadrature.integrate(missed**2)
    if state.lift is not None:
        target -= state.lift
    load = weight * space.from_legendre(target)
    return Mass.uniform(weight), load, _Uniform(space, weight, target, unresolved)


def _at_nodes(
    sampled: SampledTracking, state: StateEquation, box: Box
) -> tuple[Mass, Volume, _AtNodes]:
    """The mass, the load and the cost of tracking on any place, with any weight."""
    space = state.space
    grid = sampled.target.grid
    weight = grid.measure()
    level = jnp.ones(())
    if sampled.weight is not None:
        weight = sampled.weight.values
        peak = jax.lax.stop_gradient(sampled.weight.high[0])
        level = jnp.where(peak > 0, peak, 1)
    if grid.share is not None:
        level *= round_unit(jnp.asarray(grid.share))
    quadrature = quadrature_on(space, grid, box)
    term = in_mass = MassTerm(quadrature, grid.per_volume(weight))
    if sampled.region is not None:
        in_mass = MassTerm(
            GridQuadrature(space, sampled.region), sampled.region.measure()
        )
    target = sampled.target.values
    if state.lift is not None:
        target = target - quadrature.evaluate(state.lift, in_legendre=True)
    load = quadrature.test(term.weight * target)
    return Mass(None, (in_mass,), level), load, _AtNodes(term, target)


def assemble_tracking(
    sampled: Sequence[SampledTracking],
    costs: Sequence[SampledLaw],
    state: StateEquation,
    box: Box,
) -> Tracking:
    found = [
        _uniform(part, state) if part.is_uniform else _at_nodes(part, state, box)
        for part in sampled
    ]
    masses, loads, parts = zip(*found, strict=True)
    return Tracking(
        functools.reduce(Mass.plus, masses),
        functools.reduce(jnp.add, loads),
        jnp.ones(()),
        parts,
        tuple(DiscreteLaw.on(law, state.operator, box, state.lift) for law in costs),
    )
