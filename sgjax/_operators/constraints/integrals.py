"""Integral constraints."""

import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import inner, safe_norm
from ..._problem.library import Moment
from ..._runtime.checks import epsilon
from ..._runtime.types import Real, Vector
from ..._sampling.sampled import Goal
from ..assembly import Assembly
from ..cdr_operator import CDROperator
from ..controls.law import ControlLaw
from ..objective import on_state
from ..state_equation import StateEquation
from .base import AbstractConstraints


def _weighted_mean(law: ControlLaw, k: int, values: list[Real], kind=lambda x: x):
    """The mean of the values on all patches, times the weight of constraint k."""
    places = (patch.place for patch in law.patches)
    pairs = zip(places, values, strict=True)
    return sum(p.integrate(kind(u * p.weights[k])) for p, u in pairs)


def _total(function, *vectors: Vector) -> Float[Real, ""]:
    """The sum over the fields of a function of their arrays."""
    return sum(jax.tree.leaves(jax.tree.map(function, *vectors)), jnp.zeros(()))


class Integrals(AbstractConstraints):
    """Values and limits are divided by `scales`, and multipliers multiplied by them."""

    lower: Float[Real, " m"]
    upper: Float[Real, " m"]
    scales: Float[Real, " m"]
    state_loads: tuple[Vector | None, ...]
    state_offsets: Float[Real, " m"]

    def values(self, y, q, multipliers, law):
        u = law.values(q, self.of_integrals(multipliers))
        values = [
            _weighted_mean(law, k, u) if load is None else _total(inner, load, y)
            for k, load in enumerate(self.state_loads)
        ]
        return (jnp.array(values) + self.state_offsets) / self.scales

    def allowances(self, y, q, multipliers, law, rtol):
        # Half the digits of what the values would be if nothing in them cancelled.
        u = law.values(q, self.of_integrals(multipliers))
        sizes = [
            _weighted_mean(law, k, u, abs)
            if load is None
            else _total(lambda a, b: safe_norm(a) * safe_norm(b), load, y)
            for k, load in enumerate(self.state_loads)
        ]
        slack = jnp.maximum(10 * rtol, epsilon() ** 0.5)
        return slack * (jnp.array(sizes) + abs(self.state_offsets)) / self.scales

    def of_integrals(self, multipliers):
        return multipliers / self.scales

    def from_integrals(self, multipliers):
        return multipliers * self.scales

    def with_force(self, residual, multipliers):
        for factor, load in zip(
            multipliers / self.scales, self.state_loads, strict=True
        ):
            if load is not None:
                residual = jax.tree.map(
                    lambda r, x, f=factor: r + f * x, residual, load
                )
        return residual


def assemble_integrals(
    assembly: Assembly,
    goal: Goal,
    state: StateEquation,
    law: ControlLaw,
    scale: CDROperator,
    volume: Real,
) -> Integrals | None:
    """The integral constraints; `None` if there are none.

    Args:
        scale: A steady operator of the size that the PDE has.
        volume: The measure that turns a mean into the integral.
    """
    if not goal.limits:
        return None
    unknowns = assembly.unknowns
    terms = assembly.sampled.terms
    moments = {x.term.constraint: x for x in terms if isinstance(x.term, Moment)}
    loads = []
    offsets = []
    squares = []
    for k in range(len(goal.limits)):
        if k not in moments:
            own = [p.place.weights[k] * p.place.support for p in law.patches]
            squares.append(_weighted_mean(law, k, own) / goal.rho)
            loads.append(None)
            offsets.append(0.0)
            continue
        moment = on_state(assembly.integrand(moments[k]), state)
        load = unknowns.vector(moment.gradient({}))
        # How the state answers a force, if coefficients are constant and u is free.
        rates = scale.of_field(moments[k].term.field).diagonal()
        factors = unknowns.when.expand(1 / (1 + (law.root_rho * rates) ** 2))
        respond = lambda x, factors=factors: jax.tree.map(lambda y: factors * y, x)
        squares.append(_total(inner, load, unknowns.in_eigenbasis(respond)(load)))
        loads.append(load)
        offsets.append(moment.integral({}))
    scales = jnp.sqrt(jax.lax.stop_gradient(jnp.array(squares)))
    scales = jnp.where(scales > 0, scales, 1)

    def scaled(limits: tuple[Real, ...]) -> Real:
        limit = jnp.stack(limits)
        finite = jnp.isfinite(limit)  # Dividing infinity would give a NaN gradient.
        mean = jnp.where(finite, limit, 0) / volume
        return jnp.where(finite, mean / scales, limit)

    lower, upper = map(scaled, zip(*goal.limits, strict=True))
    return Integrals(lower, upper, scales, tuple(loads), jnp.array(offsets))
