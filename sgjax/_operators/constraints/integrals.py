"""Integral constraints."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume, inner, safe_norm
from ..._basis.space import VolumeMap
from ..._grids.samples import Samples
from ..._runtime.checks import epsilon
from ..._runtime.types import Real
from ..._sampling.problem import SampledProblem
from ..cdr_operator import CDROperator
from ..controls.law import AbstractControlLaw
from ..quadrature import GridQuadrature
from ..state_equation import StateEquation
from .base import AbstractConstraints


def _weighted_mean(
    law: AbstractControlLaw, k: int, values: list[Real], kind=lambda x: x
):
    """The mean of the values on all patches, times the weight of constraint k."""
    places = (patch.place for patch in law.patches)
    pairs = zip(places, values, strict=True)
    return sum(p.integrate(kind(u * p.weights[k])) for p, u in pairs)


class Integrals(AbstractConstraints):
    """Values and limits are divided by `scales`, and multipliers multiplied by them."""

    lower: Float[Real, " m"]
    upper: Float[Real, " m"]
    scales: Float[Real, " m"]
    state_loads: tuple[Volume | None, ...]
    state_offsets: Float[Real, " m"]

    def values(self, y, q, multipliers, law):
        u = law.values(q, self.of_integrals(multipliers))
        values = [
            _weighted_mean(law, k, u) if load is None else inner(load, y)
            for k, load in enumerate(self.state_loads)
        ]
        return (jnp.array(values) + self.state_offsets) / self.scales

    def allowances(self, y, q, multipliers, law, rtol):
        # Half the digits of what the values would be if nothing in them cancelled.
        u = law.values(q, self.of_integrals(multipliers))
        sizes = [
            _weighted_mean(law, k, u, abs)
            if load is None
            else safe_norm(load) * safe_norm(y)
            for k, load in enumerate(self.state_loads)
        ]
        slack = jnp.maximum(10 * rtol, epsilon() ** 0.5)
        return slack * (jnp.array(sizes) + abs(self.state_offsets)) / self.scales

    def of_integrals(self, multipliers):
        return multipliers / self.scales

    def from_integrals(self, multipliers):
        return multipliers * self.scales

    def force(self, multipliers):
        pairs = zip(multipliers / self.scales, self.state_loads, strict=True)
        return sum((factor * load for factor, load in pairs if load is not None), 0.0)


def state_integral(samples: Samples, state: StateEquation) -> tuple[Volume, Real]:
    """The mean of a weight times the state: its load, and its value at zero."""
    quadrature = GridQuadrature(state.space, samples.grid)
    offset = jnp.zeros(())
    if state.lift is not None:
        lift = quadrature.evaluate(state.lift, in_legendre=True)
        offset = quadrature.integrate(samples.values * lift)
    return quadrature.load(samples.values), offset


def scaled_integrals(
    problem: SampledProblem,
    of_state: Sequence[tuple[Volume, Real] | None],
    law: AbstractControlLaw,
    response: VolumeMap,
    volume: Real,
) -> Integrals:
    """The constraints, given the `state_integral` of each that is on the state.

    Args:
        response: About how far a load in the adjoint's equation moves the state.
        volume: The measure that turns a mean into the integral.
    """
    squares = []
    for k, integral in enumerate(of_state):
        if integral is None:
            own = [p.place.weights[k] * p.place.support for p in law.patches]
            squares.append(_weighted_mean(law, k, own) / problem.rho)
        else:
            squares.append(inner(integral[0], response(integral[0])))
    scales = jnp.sqrt(jax.lax.stop_gradient(jnp.array(squares)))
    scales = jnp.where(scales > 0, scales, 1)

    def scaled(limits: list[Real]) -> Real:
        limit = jnp.stack(limits)
        finite = jnp.isfinite(limit)  # Dividing infinity would give a NaN gradient.
        mean = jnp.where(finite, limit, 0) / volume
        return jnp.where(finite, mean / scales, limit)

    return Integrals(
        lower=scaled([c.lower for c in problem.constraints]),
        upper=scaled([c.upper for c in problem.constraints]),
        scales=scales,
        state_loads=tuple(x and x[0] for x in of_state),
        state_offsets=jnp.array([x[1] if x else 0.0 for x in of_state]),
    )


def typical_response(operator: CDROperator, root_rho: Real) -> VolumeMap:
    """How the state answers a force, if coefficients are constant and u is free."""
    factors = 1 / (1 + (root_rho * operator.diagonal()) ** 2)
    return operator.space.in_eigenbasis(lambda load: factors * load)


def assemble_integrals(
    problem: SampledProblem, state: StateEquation, law: AbstractControlLaw
) -> Integrals | None:
    if not problem.constraints:
        return None
    weights = [constraint.state_weight for constraint in problem.constraints]
    of_state = [weight and state_integral(weight, state) for weight in weights]
    response = typical_response(state.operator, law.root_rho)
    return scaled_integrals(problem, of_state, law, response, problem.pde.volume)
