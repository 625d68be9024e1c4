"""The derivative of a datum in the times at which it switches.

An edge in time carries the derivative of a switch that moves with it. Two switches may
share one edge, though, or lie on an edge that stays where it is. Should such a switch
slip, a sliver of time changes its value. That is an impulse, which is zero, but whose
derivative is not.
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import equinox.internal as eqxi
import jax
import jax.numpy as jnp
import numpy as np

from .._basis import legendre
from .._basis.contraction import matmul
from .._basis.time_axis import TimeAxis
from .._data.freezing import TimedFunction
from .._data.timed import is_timed
from .._problem.term import Placed
from .._runtime.checks import Faults, epsilon, is_known, working_dtype
from .._runtime.types import Real
from .._tracing.frozen import FrozenFunction
from .._tracing.switches import OfTime
from .laws import TracedLaw

# Rounding in a gap may put a switch this many margins from the edge that it is on.
_NEAR = 64
# A `while_loop` is followed for a turn for each element of time, and so many more.
_SPARE_TURNS = 64


def _margin(time: TimeAxis) -> Real:
    """The least step that is sure to leave an edge."""
    return jax.lax.stop_gradient(8 * epsilon() * time.edges[-1])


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


def _impulse(
    function: OfTime, edge: Real, margin: Real, weight: Callable[[Real], Real]
) -> Real:
    """What the slivers of the switches on an edge add to the integral with a weight."""
    sides = edge + margin * jnp.array([-1, 1])
    is_near, outcomes, slips = jax.vmap(lambda t: _beside(function, t, margin))(sides)
    flips = is_near.all(axis=0) & (outcomes[0] != outcomes[1])
    # They are thrown one after another, so that each has its own share of the jump.
    turn = jnp.cumsum(flips) - 1
    slips = jnp.zeros_like(slips[0]).at[turn].add(jnp.where(flips, slips[0], 0))
    nothing = jnp.zeros(function.function.shape, slips.dtype)

    def sliver(k: Real, slip: Real) -> Real:
        def thrown(count: Real) -> Real:
            forced = (jnp.where(turn < count, x[1], x[0]) for x in (is_near, outcomes))
            return function.with_outcomes(edge + slip / 2, *forced)

        before, after = jax.vmap(thrown)(k + jnp.arange(2))
        return weight(edge + slip / 2) * slip * (before - after)

    @jax.checkpoint
    def if_any_left(k: Real, slip: Real) -> Real:
        # Few switches share an edge, so most turns are skipped, for a whole batch.
        is_left = eqxi.unvmap_any(k <= turn[-1])
        return jax.lax.cond(is_left, sliver, lambda *_: nothing, k, slip)

    add = lambda total, own: (total + if_any_left(*own), None)
    return jax.lax.scan(add, nothing, (jnp.arange(len(slips)), slips))[0]


def _spread_impulses(function: OfTime, time: TimeAxis) -> Real:
    """At a node, those of its element's first edge, and of the very last edge."""
    t = function.arguments[function.place]
    index, ends = time.element_at(t)
    width = ends[1] - ends[0]

    def polynomials(t: Real) -> Real:
        return legendre.vandermonde(2 * (t - ends[0]) / width - 1, time.degree)

    delta = lambda when: matmul(polynomials(when), polynomials(t)) / width
    first, last = jax.vmap(lambda x: _impulse(function, x, _margin(time), delta))(ends)
    is_last = (index == time.elements - 1) & (not time.is_periodic)
    return first + is_last * last


def _behind_a_check(tangent: Real, function: OfTime, time: TimeAxis) -> Real:
    """Refuses a jump on an edge that may come from turns that were not followed."""
    if not function.function.program.mentions(["while"]):
        return tangent
    _, ends = time.element_at(function.arguments[function.place])
    sides = ends[:, None] + _margin(time) * jnp.array([[-1, 1]])
    values, is_unfollowed = jax.vmap(jax.vmap(function.followed))(sides)
    if is_unfollowed is None:
        return tangent
    jumps = abs(values[:, 1] - values[:, 0]) > epsilon() ** 0.5 * abs(values).max()
    faults = Faults()
    faults.add(
        (jumps.reshape(2, -1).any(axis=1) & is_unfollowed.any(axis=1)).any(),
        "A function of time jumps at the end of an element of `time`, where its "
        f"`while_loop` takes more than {function.most_turns} turns, so the derivative "
        "in when it jumps cannot be found; use `lax.scan`, `jnp.searchsorted` or `%`.",
    )
    return faults.attach(tangent)


@eqx.filter_custom_jvp
def _slipped(value: Real, given: tuple[OfTime, TimeAxis]) -> Real:
    """`value` plus `_spread_impulses`, which costs nothing until differentiated."""
    return value


@_slipped.def_jvp
def _slipped_jvp(primals, tangents):
    total = lambda value, given: value + _spread_impulses(*given)
    _, tangent = eqx.filter_jvp(total, primals, tangents)
    value = _slipped(*primals)
    if tangent is None:
        return value, jnp.zeros_like(value)
    of_function, of_time = tangents[1]
    # The slopes of a law in the state do not depend on when it switches.
    if jax.tree.leaves((of_function.function, of_time)):
        tangent = _behind_a_check(tangent, *primals[1])
    return value, tangent


class _Switching(eqx.Module):
    """A traced function of time, made differentiable in when it switches."""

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
        return _slipped(self.function(*arguments), (self.of_time(arguments), self.time))

    def of_time(self, arguments: Sequence[Real]) -> OfTime:
        turns = self.time.elements + _SPARE_TURNS
        return OfTime(self.function, arguments, self.place, self.moving, turns)


def _switching(function: FrozenFunction, time: TimeAxis, place: int) -> Any:
    if is_known(function, time) or not function.reads(place):
        return function
    arguments = [np.zeros(shape, working_dtype()) for shape in function.shapes]
    moving = not is_known(time), *function.traced_numbers()
    switching = _Switching(function, time, place, moving)
    found = jax.eval_shape(lambda: switching.of_time(arguments).switches(jnp.zeros(())))
    return switching if found.size else function


def with_switches(terms: list[Placed], time: TimeAxis) -> list[Placed]:
    """The terms, with each function of time differentiable in where it switches."""
    is_function = lambda node: is_timed(node) or isinstance(node, TracedLaw)

    def switching(node: Any) -> Any:
        if isinstance(node, TimedFunction):
            return TimedFunction(_switching(node.function, time, 0), node.chart)
        if not isinstance(node, TracedLaw):
            return node
        function = _switching(node.function, time, 0)
        data = jax.tree.map(switching, node.data, is_leaf=is_function)
        return dataclasses.replace(node, function=function, data=data)

    return jax.tree.map(switching, terms, is_leaf=is_function)
