"""Derivatives in the times at which a source switches, however that is written."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sgjax

POWERS = jnp.array([1.0, 3.0])


def in_a_cond(t, x, ends):
    one = lambda k: lax.cond(t < ends[k], lambda: POWERS[k], lambda: 0.0)
    return lax.cond(x[0] > -1, lambda: one(0) + one(1), lambda: 7.0)


def in_a_loop(t, x, ends):
    add = lambda k, total: total + POWERS[k] * 2 * x[0] * (t < ends[k])
    return lax.fori_loop(0, 2, add, 0.0)


def in_a_while_loop(t, x, ends):
    def one(end):
        times = jnp.array([0.1, end, jnp.inf])
        return lax.while_loop(lambda k: t > times[k], lambda k: k + 1, 0) < 2

    return POWERS @ jax.vmap(one)(ends)


def by_search(t, x, ends):
    times = lambda end: jnp.array([-2.0, -1.0, end, 2.0, 3.0])
    left = jnp.searchsorted(times(ends[0]), t)
    right = jnp.digitize(t, times(ends[1]))
    return POWERS @ (jnp.array([left, right]) < 3)


def by_sign(t, x, ends):
    return POWERS @ (1 - jnp.sign(t - ends)) / 2


def by_rounding(t, x, ends):
    return 4 - jnp.floor(t / ends[0]) - 3 * (t / ends[1]).astype(int)


def heat_given(source, breaks):
    """What an insulated rod holds at the end, as a function of the source's numbers."""

    def heat(numbers):
        given = sgjax.InTime(lambda t, x: source(t, x, numbers))
        rod = sgjax.CDR(sgjax.Box(0, 1), source=given, boundary=sgjax.Neumann())
        time = sgjax.Elements(1, breaks=[breaks(numbers)])
        run = sgjax.simulate(
            sgjax.Evolution(rod, 1), 2, time=time, solver=sgjax.Direct()
        )
        return run.state.at(1.0).integral()

    return heat


def all_ways(t, x, ends):
    """In one problem, since compiling dominates."""
    ways = in_a_cond, in_a_loop, in_a_while_loop, by_search, by_sign, by_rounding
    return sum(way(t, x, own) for way, own in zip(ways, ends, strict=True))


@pytest.mark.parametrize("breaks", [lambda _: [0.6], lambda ends: ends[0, :1]])
@pytest.mark.slow
def test_switches_at_one_time_are_told_apart(breaks):
    slopes = jax.jit(jax.grad(heat_given(all_ways, breaks)))(jnp.full((6, 2), 0.6))
    np.testing.assert_allclose(slopes, np.tile(POWERS, (6, 1)), rtol=1e-8)


@pytest.mark.parametrize("edges_move", [False, True])
def test_a_duty_cycle(edges_move):
    """Three bursts of power 1 + t, which start at 0, the period and twice that."""
    source = lambda t, x, p: (1 + t) * (t % p[0] < p[1])
    edges = lambda p: jnp.array([p[1], p[0], p[0] + p[1], 2 * p[0], 2 * p[0] + p[1]])
    exact = lambda p: 3 * p[1] * (1 + p[0] + p[1] / 2)
    numbers = jnp.array([0.4, 0.1])
    fixed = np.asarray(edges(numbers))
    heat = heat_given(source, edges if edges_move else lambda _: fixed)
    slopes = jax.jit(jax.grad(heat))(numbers)
    np.testing.assert_allclose(slopes, jax.grad(exact)(numbers), rtol=1e-8)


@pytest.mark.parametrize("breaks", [lambda _: [0.6], lambda p: p[:1] ** 0.5])
@pytest.mark.slow
def test_the_hessian_in_a_switch(breaks):
    source = lambda t, x, p: jnp.where(t**2 < p[0], p[1] * t, 0)
    hessian = jax.jit(jax.hessian(heat_given(source, breaks)))(jnp.array([0.36, 2.0]))
    np.testing.assert_allclose(hessian, [[0, 0.5], [0.5, 0]], atol=1e-8)


def test_any_number_of_switches_may_share_a_time():
    powers = jnp.arange(100.0)
    heat = heat_given(lambda t, x, ends: powers @ (t < ends), lambda _: [0.6])
    slopes = jax.jit(jax.grad(heat))(jnp.full(100, 0.6))
    np.testing.assert_allclose(slopes, powers, atol=1e-7)


def test_a_switch_too_deep_in_a_while_loop_is_refused():
    def source(t, x, p):
        """It counts to `p[1]`, and on once more after the time `p[0]`."""
        goes_on = lambda k: (k < p[1]) | ((k == p[1]) & (t > p[0]))
        return p[1] + 1 - lax.while_loop(goes_on, lambda k: k + 1, 0)

    slopes = jax.jit(jax.grad(heat_given(source, lambda _: [0.6])))
    np.testing.assert_allclose(slopes(jnp.array([0.6, 60]))[0], 1, rtol=1e-8)
    with pytest.raises((RuntimeError, ValueError), match="more than 66 turns"):
        slopes(jnp.array([0.6, 100])).block_until_ready()
