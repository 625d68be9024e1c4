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
_MOST_AT_ONCE = 32
# Rounding in a gap may put a switch this many margins from the edge that it is on.
_NEAR = 64


def _beside(function: OfTime, t: Real, margin: Real) -> tuple[Real, Real, Real]:
    """For each switch: whether it is about to be thrown, its outcome, and its slip."""
    along = lambda f: lambda t: jax.jvp(f, (t,), (jnp.ones_like(t),))
    ((gaps, outcomes), (rates, _)), (_, (bends, _)) = along(along(function.switches))(t)
    # Others differ across the edge too, but only because these do.
    is_near = abs(gaps) < _NEAR * margin * abs(rates)
    # A switch that never comes has an infinite gap, which would give NaN derivatives.
    gaps, bends = (jnp.where(is_near, x, 0) for x in (gaps, bends))
    rates = jnp.where(is_near, rates, 1)
    slips = (jax.lax.stop_gradient(gaps) - gaps) / rates
    return is_near, outcomes, slips - slips**2 * bends / (2 * rates)


def _impulses(function: OfTime, edge: Real, margin: Real) -> tuple[Real, Real]:
    """For each switch on an edge: the middle of its sliver, and what that adds."""
    sides = edge + margin * jnp.array([-1, 1])
    is_near, outcomes, slips = jax.vmap(lambda t: _beside(function, t, margin))(sides)
    flips = is_near.all(axis=0) & (outcomes[0] != outcomes[1])

    # They are thrown one after another, so that each has its own share of the jump.
    turns = jnp.arange(min(len(flips), _MOST_AT_ONCE))
    turn = jnp.minimum(jnp.cumsum(flips) - 1, len(turns) - 1)
    members = flips[None] & (turn[None] == turns[:, None])
    slips = jnp.where(members, slips[:1], 0).sum(axis=1)
    slips /= jnp.maximum(members.sum(axis=1), 1)

    def impulse(k: Real, slip: Real) -> Real:
        def thrown(count: Real) -> Real:
            forced = (jnp.where(turn < count, x[1], x[0]) for x in (is_near, outcomes))
            return function.with_outcomes(edge + slip / 2, *forced)

        before, after = jax.vmap(thrown)(k + jnp.arange(2))
        return slip * (before - after)

    return edge + slips / 2, jax.vmap(impulse)(turns, slips)


def _spread_impulses(function: OfTime, time: TimeAxis) -> Real:
    """At a node, those of its element's first edge, and of the very last edge."""
    t = function.arguments[function.place]
    edges = jnp.asarray(time.edges)
    k = jnp.searchsorted(jax.lax.stop_gradient(edges[1:]), t)
    ends = edges[k + np.arange(2)]
    width = ends[1] - ends[0]
    margin = jax.lax.stop_gradient(8 * epsilon() * edges[-1])
    times, impulses = jax.vmap(lambda edge: _impulses(function, edge, margin))(ends)

    def polynomials(t: Real) -> Real:
        return legendre.vandermonde(2 * (t - ends[0]) / width - 1, time.degree)

    deltas = matmul(jax.vmap(jax.vmap(polynomials))(times), polynomials(t)) / width
    is_last = (k == time.elements - 1) & (not time.is_periodic)
    factors = deltas * jnp.array([True, is_last])[:, None]
    return jnp.tensordot(factors, impulses, 2, precision="highest")


@eqx.filter_custom_jvp
def _slipped(value: Real, given: tuple[OfTime, TimeAxis]) -> Real:
    """`value` plus `_spread_impulses`, which costs nothing until differentiated."""
    return value


@_slipped.def_jvp
def _slipped_jvp(primals, tangents):
    total = lambda value, given: value + _spread_impulses(*given)
    _, tangent = eqx.filter_jvp(total, primals, tangents)
    value = _slipped(*primals)
    return value, jnp.zeros_like(value) if tangent is None else tangent


class _Switching(eqx.Module):
    """It stands in for a traced function whose argument at `place` is the time."""

    function: FrozenFunction
    time: TimeAxis
    place: int = eqx.field(static=True)
    moving: tuple[bool, ...] = eqx.field(static=True)

    @property
    def shape(self) -> tuple[int, ...]:
        return self.function.shape

    def reads(self, argument: int) -> bool:
        return self.function.reads(argument)

    def __call__(self, *arguments: Real) -> Real:
        of_time = OfTime(self.function, arguments, self.place, self.moving)
        return _slipped(self.function(*arguments), (of_time, self.time))


def _switching(function: FrozenFunction, time: TimeAxis, place: int) -> Any:
    if is_known(function, time) or not function.reads(place):
        return function
    arguments = [np.zeros(shape, working_dtype()) for shape in function.origin.shapes]
    moving = not is_known(time), *function.traced_numbers()
    switches = OfTime(function, arguments, place, moving).switches
    found = jax.eval_shape(lambda: switches(jnp.zeros(())))
    return _Switching(function, time, place, moving) if found.size else function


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
