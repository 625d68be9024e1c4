"""The terms of the objective that depend on the state.

Tracking, ½‖y − target‖², is ½ yᵀO y − loadᵀy + constant, and costs are laws. All are
measured in a unit that makes O about one, as the norm of the residual assumes.
"""

import dataclasses

import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._runtime.types import Real, Record, Vector
from .._sampling.density import Density
from .assembly import Assembly
from .couplings import Series
from .forms import Forms, Quadrature, merged
from .integrand import Integrand
from .mass import Mass, peak_weight
from .quadrature import GridQuadrature
from .state_equation import StateEquation
from .unknowns import FieldSpace, summed


def round_unit(size: Real) -> Float[Real, ""]:
    """A power of two near `size`, which is one from 1/8 to 8, and for zero."""
    size = jax.lax.stop_gradient(size)
    return 64.0 ** jnp.round(jnp.log2(jnp.where(size > 0, size, 1)) / 6)


def _over(forms: Forms, unit: Real) -> Forms:
    return forms.with_weights(jax.tree.map(lambda x: x / unit, forms.weights))


class Objective(Record):
    """The cost of the state, over `unit`.

    Attributes:
        mass: O, the Hessian of the tracking.
        load: Minus its gradient where all unknowns are zero.
        unresolved: The cost of what the space misses of a target.
    """

    mass: Mass
    load: Vector
    unit: Real
    tracking: tuple[Integrand, ...]
    costs: tuple[Integrand, ...]
    unresolved: Real

    @property
    def unknowns(self) -> FieldSpace:
        return self.mass.unknowns

    def value(self, y: Vector) -> Float[Real, ""]:
        """The cost, summed from squares so that nothing cancels."""
        values = self.unknowns.values(y)
        parts = (term.integral(values) for term in self.tracking + self.costs)
        return sum(parts, self.unresolved) / self.unit

    def gradient(self, y: Vector) -> Vector:
        gradient = jax.tree.map(jnp.subtract, self.mass.mv(y), self.load)
        if not self.costs:
            return gradient
        values = self.unknowns.values(y)
        more = self.unknowns.vector(summed(x.gradient(values) for x in self.costs))
        return jax.tree.map(lambda a, b: a + b / self.unit, gradient, more)

    def curvature(self, y: Vector) -> list[Forms]:
        """The Hessian of the costs."""
        values = self.unknowns.values(y)
        return [_over(x.curvature(values, {}), self.unit) for x in self.costs]


def _projected(assembly: Assembly, density: Density) -> tuple[Integrand, Real]:
    """Tracking that is alike everywhere, on Legendre coefficients.

    Returns:
        The term for the target's polynomial, and the cost of what that misses.
    """
    space = assembly.space
    grid = density.grid
    term = density.term
    when = assembly.when(density)
    series = when.each(lambda x: grid.project(x, space.axes), term.target.values)
    target = dataclasses.replace(term.target, components=(series,))
    projected = dataclasses.replace(
        density, term=dataclasses.replace(term, target=target)
    )
    unresolved = jnp.zeros(())
    if not grid.is_lobatto:
        at_nodes = assembly.integrand(density)
        unresolved = at_nodes.moved({at_nodes.inputs[0]: series}, True).integral({})
    return assembly.integrand(projected, Series(space)), unresolved


def _hessian(assembly: Assembly, tracking: Integrand) -> Forms:
    forms = assembly.in_modes(tracking.curvature({}, {}))
    goal = assembly.sampled.goal
    if goal is None or goal.region is None or tracking.density.instant:
        return forms
    when = forms.quadrature.when
    quadrature = Quadrature(GridQuadrature(assembly.space, goal.region), when)
    measure = when.expand(goal.region.measure())
    return Forms(quadrature, dict.fromkeys(forms.weights, measure))


def _size_of_costs(costs: list[Integrand], unknowns: FieldSpace) -> Float[Real, ""]:
    """Their curvature, if that is about the same at two states; otherwise zero."""

    def peak(level: Real) -> Real:
        raised = (cost.raised([level] * unknowns.count) for cost in costs)
        return peak_weight(
            [x.curvature({}, {}) for x in raised], unknowns.space.lengths
        )

    peaks = jax.vmap(peak)(jnp.arange(2.0))
    return jnp.where(peaks.max() < 2 * peaks.min(), peaks[0], 0)


def on_state(integrand: Integrand, equation: StateEquation) -> Integrand:
    """A term of the objective, with the lift and the levels of the state."""
    return integrand.moved(equation.lift, in_legendre=True).raised(equation.levels)


def assemble_objective(assembly: Assembly, equation: StateEquation) -> Objective:
    sampled = assembly.sampled
    unknowns = assembly.unknowns
    tracking = []
    unresolved = jnp.zeros(())
    for density in sampled.tracking:
        if assembly.is_constant(density):
            integrand, missed = _projected(assembly, density)
            unresolved += missed
        else:
            integrand = assembly.integrand(density)
        tracking.append(on_state(integrand, equation))
    costs = [on_state(assembly.integrand(x), equation) for x in sampled.costs]
    parts = [_hessian(assembly, term) for term in tracking]
    size = peak_weight(parts, assembly.space.lengths)
    if costs:
        size = jnp.maximum(size, _size_of_costs(costs, unknowns))
    unit = round_unit(size)
    # A surface's or a sensor's weight holds its share of the volume, which is rounded.
    share = sampled.tracking[0].grid.share
    peak = jax.lax.stop_gradient(peak_weight(parts[:1], assembly.space.lengths))
    peak = peak if share is None else peak / share * round_unit(share)
    level = jax.lax.stop_gradient(jnp.where(peak > 0, peak / unit, 1))
    mass = Mass(unknowns, merged(_over(part, unit) for part in parts), level)
    gradient = unknowns.vector(summed(term.gradient({}) for term in tracking))
    load = jax.tree.map(lambda x: -x / unit, gradient)
    return Objective(mass, load, unit, tuple(tracking), tuple(costs), unresolved)
