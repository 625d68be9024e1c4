"""The derivative of a datum in the times at which it switches.

An edge in time carries the derivative of a switch that moves with it. Two switches may
share one edge, though, or lie on an edge that stays where it is. Should such a switch
slip, a sliver of time changes its value. That is an impulse, which is zero, but whose
derivative is not.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis import legendre
from .._basis.contraction import matmul
from .._basis.time_axis import TimeAxis
from .._data.freezing import TimedFunction
from .._data.timed import is_timed
from .._problem.law import Law
from .._problem.term import Term
from .._runtime.checks import epsilon, is_known, working_dtype
from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction
from .._tracing.switches import OfTime
from .laws import TIME_ARGUMENT

# So many switches of one function on one edge are told apart. Any others move as one.
_MOST_AT_ONCE = 8


def _impulse(function: OfTime, edge: Real, margin: Real) -> Real:
    """The integral over time of what the switches on one edge add by slipping."""
    still = jax.lax.stop_gradient(edge)
    before, after = (function.switches(still + d)[1] for d in (-margin, margin))
    gaps, rates = jax.jvp(
        lambda t: function.switches(t)[0], (edge,), (jnp.ones_like(edge),)
    )
    flips = (before != after) & (rates != 0)
    rates = jax.lax.stop_gradient(jnp.where(flips, rates, 1))
    slips = jnp.where(flips, (jax.lax.stop_gradient(gaps) - gaps) / rates, 0)

    # They are thrown one after another, so that each has its own share of the jump.
    count = min(len(gaps), _MOST_AT_ONCE)
    turn = jnp.minimum(jnp.cumsum(flips) - 1, count - 1)
    thrown = lambda k: function.with_outcomes(still, jnp.where(turn < k, after, before))
    values = jax.vmap(thrown)(jnp.arange(count + 1))
    members = flips[None] & (turn[None] == jnp.arange(count)[:, None])
    slips = (members * slips[None]).sum(axis=1) / jnp.maximum(members.sum(axis=1), 1)
    return jnp.tensordot(slips, values[:-1] - values[1:], 1, precision="highest")


def _spread_impulses(function: OfTime, time: TimeAxis) -> Real:
    """At a node, those of its element's first edge, and of the very last edge."""
    t = function.arguments[function.place]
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
    impulses = jax.vmap(lambda edge: _impulse(function, edge, margin))(
        edges[k + np.arange(2)]
    )
    return jnp.tensordot(factors, impulses, 1, precision="highest")


@eqx.filter_custom_jvp
def _slipped(given: tuple[OfTime, TimeAxis]) -> Real:
    """`_spread_impulses`, which costs nothing until it is differentiated."""
    return jnp.zeros(given[0].function.shape)


@_slipped.def_jvp
def _slipped_jvp(primals, tangents):
    spread = lambda given: _spread_impulses(*given)
    _, tangent = eqx.filter_jvp(spread, primals, tangents)
    value = _slipped(*primals)
    return value, jnp.zeros_like(value) if tangent is None else tangent


class _Switching(eqx.Module):
    """It stands in for a traced function whose argument at `place` is the time."""

    function: FrozenFunction
    time: TimeAxis
    place: int = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    def reads(self, argument: int) -> bool:
        return self.function.reads(argument)

    def __call__(self, *arguments: Real) -> Real:
        of_time = OfTime(self.function, arguments, self.place)
        return self.function(*arguments) + _slipped((of_time, self.time))


def _switching(function: FrozenFunction, time: TimeAxis, place: int) -> Any:
    if is_known(function, time) or not function.reads(place):
        return function
    arguments = [np.zeros(shape, working_dtype()) for shape in function.origin.shapes]
    switches = OfTime(function, arguments, place).switches
    gaps, _ = jax.eval_shape(lambda: switches(jnp.zeros(())))
    return _Switching(function, time, place) if gaps.size else function


def with_switches(terms: list[Term], time: TimeAxis) -> list[Term]:
    """The terms, with each function of time differentiable in where it switches."""

    def of_datum(node: Any) -> Any:
        if not isinstance(node, TimedFunction):
            return node
        return TimedFunction(_switching(node.function, time, 0), node.chart)

    def of_law(law: Law) -> Law:
        return law._replace(function=_switching(law.function, time, TIME_ARGUMENT))

    terms = jax.tree.map(of_datum, terms, is_leaf=is_timed)
    return [term._replace(laws=tuple(map(of_law, term.laws))) for term in terms]
