"""The derivative of a datum in the times at which it switches.

An edge in time carries the derivative of a switch that moves with it. Two switches may
share one edge, though, or lie on an edge that stays where it is. Should such a switch
slip, a sliver of time changes its value. That is an impulse, which is zero, but whose
derivative is not.
"""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis import legendre
from .._basis.contraction import matmul
from .._basis.time_axis import TimeAxis
from .._data.datum import AbstractDatum
from .._data.freezing import TimedFunction
from .._data.timed import AbstractTimed, is_timed
from .._runtime.checks import epsilon, is_known
from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction
from .._tracing.switches import switches, with_outcomes

T = TypeVar("T")

# So many switches of one function on one edge are told apart. Any others move as one.
_MOST_AT_ONCE = 8


def _impulse(function: FrozenFunction, edge: Real, margin: Real, x: Real) -> Real:
    """The integral over time of what the switches on one edge add by slipping."""
    still = jax.lax.stop_gradient(edge)
    before, after = (switches(function, still + d, x)[1] for d in (-margin, margin))
    gaps, rates = jax.jvp(
        lambda t: switches(function, t, x)[0], (edge,), (jnp.ones_like(edge),)
    )
    flips = (before != after) & (rates != 0)
    rates = jax.lax.stop_gradient(jnp.where(flips, rates, 1))
    slips = jnp.where(flips, (jax.lax.stop_gradient(gaps) - gaps) / rates, 0)

    # They are thrown one after another, so that each has its own share of the jump.
    count = min(len(gaps), _MOST_AT_ONCE)
    turn = jnp.minimum(jnp.cumsum(flips) - 1, count - 1)
    thrown = lambda k: with_outcomes(
        function, still, x, jnp.where(turn < k, after, before)
    )
    values = jax.vmap(thrown)(jnp.arange(count + 1))
    members = flips[None] & (turn[None] == jnp.arange(count)[:, None])
    slips = (members * slips[None]).sum(axis=1) / jnp.maximum(members.sum(axis=1), 1)
    return jnp.tensordot(slips, values[:-1] - values[1:], 1, precision="highest")


def _spread_impulses(
    function: FrozenFunction, time: TimeAxis, t: Real, x: Real
) -> Real:
    """At a node, those of its element's first edge, and of the very last edge."""
    edges, reference = jnp.asarray(time.edges), time.reference
    k = (
        jnp.searchsorted(jax.lax.stop_gradient(edges[1:-1]), t)
        if time.elements > 1
        else 0
    )
    width = edges[k + 1] - edges[k]
    polynomials = legendre.vandermonde(2 * (t - edges[k]) / width - 1, time.degree)
    deltas = matmul(reference.ends, polynomials) / width
    is_last = (k == time.elements - 1) & (not time.is_periodic)
    factors = deltas * jnp.array([True, is_last])
    margin = jax.lax.stop_gradient(8 * epsilon() * edges[-1])
    impulses = jax.vmap(lambda edge: _impulse(function, edge, margin, x))(
        edges[k + np.arange(2)]
    )
    return jnp.tensordot(factors, impulses, 1, precision="highest")


@eqx.filter_custom_jvp
def _slipped(given: tuple[FrozenFunction, TimeAxis, Real, Real]) -> Real:
    """`_spread_impulses`, which costs nothing until it is differentiated."""
    return jnp.zeros(given[0].shape)


@_slipped.def_jvp
def _slipped_jvp(primals, tangents):
    spread = lambda given: _spread_impulses(*given)
    _, tangent = eqx.filter_jvp(spread, primals, tangents)
    value = _slipped(*primals)
    return value, jnp.zeros_like(value) if tangent is None else tangent


class _SwitchingAt(AbstractDatum):
    timed: TimedFunction
    time: TimeAxis
    t: Real

    def value_at(self, point):
        function, chart = self.timed.function, self.timed.chart
        x = point if chart is None else chart.position(point)
        return function(self.t, x) + _slipped((function, self.time, self.t, x))

    def value_shape(self):
        return self.timed.value_shape()


class _Switching(AbstractTimed):
    timed: TimedFunction
    time: TimeAxis

    def at_instant(self, t):
        return _SwitchingAt(self.timed, self.time, t)


def with_switches(tree: T, time: TimeAxis) -> T:
    """`tree`, with each function of time differentiable in where it switches."""

    def mend(node: Any) -> Any:
        if not isinstance(node, TimedFunction) or is_known(node.function, time):
            return node
        function = node.function
        point = jnp.zeros(function.origin.shapes[-1])
        gaps, _ = jax.eval_shape(lambda: switches(function, jnp.zeros(()), point))
        return _Switching(node, time) if gaps.size else node

    return jax.tree.map(mend, tree, is_leaf=is_timed)
