"""The objective's first term, ½‖y − target‖², as ½ yᵀO y − loadᵀy + constant."""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._basis.space import AbstractSpace
from .._runtime.types import Real
from .._sampling.pde import SampledPDE, SampledPoints
from .._sampling.problem import SampledFaceTracking, SampledTracking
from .mass import Mass, MassTerm
from .quadrature import AbstractCoupling, GridQuadrature, PointQuadrature
from .state_equation import StateEquation


class AbstractTracking(eqx.Module):
    mass: eqx.AbstractVar[Mass]
    load: eqx.AbstractVar[Volume]

    @abc.abstractmethod
    def cost(self, y: Volume) -> Float[Real, ""]:
        """The term itself, summed from squares so that nothing cancels."""


class UniformTracking(AbstractTracking):
    """Tracking everywhere alike, with a target in Legendre coefficients."""

    mass: Mass
    load: Volume
    space: AbstractSpace
    weight: Float[Real, ""]
    target: Volume
    unresolved: Float[Real, ""]  # The mean square of what the polynomial misses.

    def cost(self, y):
        misfit = self.space.to_legendre(y) - self.target
        return self.weight / 2 * (self.space.mean_square(misfit) + self.unresolved)


class WeightedTracking(AbstractTracking):
    """Tracking at the nodes of a quadrature."""

    mass: Mass
    load: Volume
    quadrature: AbstractCoupling
    weight: Real
    target: Real

    def cost(self, y):
        misfit = self.quadrature.evaluate(y) - self.target
        return self.quadrature.integrate(self.weight * misfit**2) / 2


class SummedTracking(AbstractTracking):
    """Tracking on several faces."""

    mass: Mass
    load: Volume
    parts: tuple[WeightedTracking, ...]

    def cost(self, y):
        return functools.reduce(jnp.add, [part.cost(y) for part in self.parts])


def _on_faces(sampled: SampledFaceTracking, state: StateEquation) -> SummedTracking:
    space, terms, parts = state.space, [], []
    for target in sampled.targets:
        assert target.grid.face is not None
        weight = target.grid.measure() / space.lengths[target.grid.face[0]]
        terms.append(MassTerm(GridQuadrature(space, target.grid), weight))
        mass = Mass(None, (terms[-1],), jnp.ones(()))
        parts.append(_weighted(state, terms[-1], target.values, mass))
    load = functools.reduce(jnp.add, [part.load for part in parts])
    return SummedTracking(Mass(None, tuple(terms), jnp.ones(())), load, tuple(parts))


def _uniform(sampled: SampledTracking, state: StateEquation) -> UniformTracking:
    space, grid, values = state.space, sampled.target.grid, sampled.target.values
    weight = jnp.ones(()) if sampled.weight is None else sampled.weight.values
    target, unresolved = grid.project(values, space.axes), jnp.zeros(())
    if not grid.is_lobatto:
        quadrature = GridQuadrature(space, grid)
        missed = values - quadrature.evaluate(target, in_legendre=True)
        unresolved = quadrature.integrate(missed**2)
    if state.lift is not None:
        target -= state.lift
    load = weight * space.from_legendre(target)
    return UniformTracking(
        Mass.uniform(weight), load, space, weight, target, unresolved
    )


def _weighted(
    state: StateEquation, term: MassTerm, target: Real, mass: Mass
) -> WeightedTracking:
    quadrature, weight = term
    if state.lift is not None:
        target = target - quadrature.evaluate(state.lift, in_legendre=True)
    load = quadrature.test(weight * target)
    return WeightedTracking(mass, load, quadrature, weight, target)


def assemble_tracking(
    sampled: SampledTracking | SampledPoints | SampledFaceTracking,
    state: StateEquation,
    pde: SampledPDE,
) -> AbstractTracking:
    space, one = state.space, jnp.ones(())
    if isinstance(sampled, SampledFaceTracking):
        return _on_faces(sampled, state)
    if isinstance(sampled, SampledPoints):
        term = MassTerm(
            PointQuadrature(space, sampled.in_reference(pde.box)), 1 / pde.volume
        )
        target = jnp.broadcast_to(sampled.values, sampled.points.shape[:1])
        return _weighted(state, term, target, Mass(None, (term,), one))

    grid, target = sampled.target.grid, sampled.target.values
    if sampled.region is not None:
        term = MassTerm(GridQuadrature(space, grid), grid.measure())
        coarse = MassTerm(
            GridQuadrature(space, sampled.region), sampled.region.measure()
        )
        return _weighted(state, term, target, Mass(None, (coarse,), one))
    if sampled.weight is None or sampled.weight.is_constant:
        return _uniform(sampled, state)
    term = MassTerm(GridQuadrature(space, grid), sampled.weight.values)
    peak = jax.lax.stop_gradient(sampled.weight.high[0])
    return _weighted(
        state, term, target, Mass(None, (term,), jnp.where(peak > 0, peak, 1))
    )
