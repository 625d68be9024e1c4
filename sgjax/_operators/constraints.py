"""Integral constraints, in units that make each comparable to the fields."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._basis.contraction import Volume, inner, safe_norm
from .._sampling.problem import SampledProblem
from .._types import Real
from .control_law import AbstractControlLaw, PointwiseControl
from .quadrature import GridQuadrature
from .state_equation import StateEquation


class Constraints(eqx.Module):
    """lower ≤ values ≤ upper.

    Values and limits are divided by `scales`, and multipliers multiplied by them,
    so that a unit multiplier moves a value by about one.
    """

    lower: Float[Real, " m"]
    upper: Float[Real, " m"]
    scales: Float[Real, " m"]
    state_loads: tuple[Volume | None, ...]
    state_offsets: Float[Real, " m"]

    def values(
        self, y: Volume, q: Volume, multipliers: Real, law: AbstractControlLaw
    ) -> Float[Real, " m"]:
        values = []
        for k, load in enumerate(self.state_loads):
            if load is not None:
                values.append(inner(load, y))
            else:
                assert isinstance(law, PointwiseControl)
                u = law.control(law.drive(q, multipliers / self.scales))
                values.append(law.quadrature.integrate(u * law.weights[k]))
        return (jnp.stack(values) + self.state_offsets) / self.scales

    def magnitudes(
        self, y: Volume, q: Volume, multipliers: Real, law: AbstractControlLaw
    ) -> Float[Real, " m"]:
        """How large `values` would be if nothing in the integrals cancelled."""
        sizes = []
        for k, load in enumerate(self.state_loads):
            if load is not None:
                sizes.append(safe_norm(load) * safe_norm(y))
            else:
                assert isinstance(law, PointwiseControl)
                u = law.control(law.drive(q, multipliers / self.scales))
                sizes.append(law.quadrature.integrate(abs(u * law.weights[k])))
        return (jnp.stack(sizes) + abs(self.state_offsets)) / self.scales

    def force(self, multipliers: Real) -> Volume | float:
        """The multipliers' share of the adjoint equation."""
        pairs = zip(multipliers / self.scales, self.state_loads, strict=True)
        return sum((factor * load for factor, load in pairs if load is not None), 0.0)

    def binding(self, values: Real, multipliers: Real) -> tuple[Bool[Real, " m"], Real]:
        """Which constraints hold with equality, and the limit that they meet."""
        pushed = values + multipliers
        at_upper, at_lower = pushed >= self.upper, pushed <= self.lower
        limit = jnp.where(at_upper, self.upper, jnp.where(at_lower, self.lower, 0))
        return at_upper | at_lower, limit

    def residual(self, values: Real, multipliers: Real) -> Float[Real, " m"]:
        """Zero exactly where feasibility and complementarity hold."""
        active, limit = self.binding(values, multipliers)
        return jnp.where(active, values - limit, -multipliers)


def assemble_constraints(
    problem: SampledProblem, state: StateEquation, law: AbstractControlLaw
) -> Constraints | None:
    if not problem.constraints:
        return None
    factors = 1 / (1 + problem.rho * state.operator.diagonal() ** 2)
    response = state.space.in_eigenbasis(lambda load: factors * load)
    loads, offsets, squares = [], [], []
    for k, constraint in enumerate(problem.constraints):
        samples, load, offset = constraint.state_weight, None, 0.0
        if samples is None:
            assert isinstance(law, PointwiseControl)
            weight = law.weights[k] * law.support
            squares.append(law.quadrature.integrate(weight**2) / problem.rho)
        else:
            quadrature = GridQuadrature(state.space, samples.grid)
            load = quadrature.load(samples.values)
            if state.lift is not None:
                lift = quadrature.evaluate(state.lift, in_legendre=True)
                offset = quadrature.integrate(samples.values * lift)
            squares.append(inner(load, response(load)))
        loads.append(load)
        offsets.append(offset)
    scales = jnp.sqrt(jax.lax.stop_gradient(jnp.stack(squares)))
    scales = jnp.where(scales > 0, scales, 1)

    def scaled(limits: list[Real]) -> Real:
        limit = jnp.stack(limits)
        finite = jnp.isfinite(limit)  # Dividing infinity would give a NaN gradient.
        mean = jnp.where(finite, limit, 0) / problem.pde.box.volume
        return jnp.where(finite, mean / scales, limit)

    return Constraints(
        lower=scaled([c.lower for c in problem.constraints]),
        upper=scaled([c.upper for c in problem.constraints]),
        scales=scales,
        state_loads=tuple(loads),
        state_offsets=jnp.array(offsets),
    )
