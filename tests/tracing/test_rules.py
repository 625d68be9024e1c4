"""Functions with derivative rules of their own."""

import equinox as eqx
import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest

from ..helpers import CompileLog, approx
from .evaluating import at


def test_the_rules_of_jax_and_jitted_rules_compile_once():
    special = jax.scipy.special
    own = jax.jit(with_derivative(jnp.cos, jax.custom_jvp))

    def source(seed):
        network = eqx.nn.MLP(1, "scalar", 3, 1, key=jax.random.key(seed))
        parts = [jax.nn.relu6, jax.nn.softplus, special.logit, special.log_ndtr, own]
        parts += [jnp.sinc, jnp.i0, special.logsumexp, lambda t: special.fresnel(t)[0]]
        return lambda x: network(x) + sum(part(x[0]) for part in parts)

    at(source(0))
    function = source(1)
    with CompileLog() as log:
        value = at(function)
    assert log.names == []
    assert value == approx(jax.jit(function)(np.array([0.75])), rel=1e-12)


def test_no_rule_is_traced_for_a_value():
    calls = []
    function = with_derivative(calls.append, jax.custom_jvp)
    assert at(lambda x: function(x[0])) == 0.75 and not calls


def test_a_custom_function_inside_another_is_read_again():
    inner = jax.custom_jvp(lambda t: k * t)
    inner.defjvps(lambda dt, *_: k * dt)
    outer = jax.custom_vjp(lambda t: inner(t))
    outer.defvjp(lambda t: (outer(t), None), lambda _, ct: (ct,))
    for k in [1.0, 3.0]:
        assert at(lambda x: outer(x[0])) == 0.75 * k


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_derivative_uses_the_rule_of_its_own_function(kind):
    slopes = [1.0, 1.0]
    first = with_derivative(lambda _: slopes[0], kind)
    second = with_derivative(lambda _: slopes[1], kind)
    value = lambda p, function: at(lambda x: function(p * x[0]))
    value(jnp.array(2.0), first)
    slopes[0] = 5.0
    assert jax.grad(value)(jnp.array(2.0), second) == 0.75


def test_a_rule_given_to_a_function_of_jax_is_the_users():
    rounded = jax.custom_jvp(jnp.floor)
    rounded.defjvps(lambda dt, *_: k * dt)
    for k in [1.0, 3.0]:
        assert jax.grad(lambda p: at(lambda x: rounded(p * x[0])))(2.0) == 0.75 * k


def with_derivative(rule, kind):
    """The identity, but for its derivative."""
    function = kind(lambda t: t)
    if kind is jax.custom_jvp:
        function.defjvp(lambda t, dt: (function(*t), rule(*t) * dt[0]))
    else:
        function.defvjp(lambda t: (function(t), t), lambda t, ct: (rule(t) * ct,))
    return function


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_rules_that_differ_only_at_third_order_are_told_apart(kind):
    def third(k):
        function = lambda t: k
        for _ in range(3):
            function = with_derivative(function, kind)
        value = lambda p: at(lambda x: function(p + 0 * x[0]))
        return jax.grad(jax.grad(jax.grad(value)))(1.0)

    assert [third(2.0), third(3.0)] == [2, 3]


@pytest.mark.parametrize("kind", [jax.custom_jvp, jax.custom_vjp])
def test_a_rule_may_close_over_a_jitted_argument(kind):
    def value(p, k):
        function = with_derivative(lambda t: k * t, kind)
        return at(lambda x: function(p * x[0]))

    both = lambda p, k: (jax.grad(value)(p, k), jax.grad(jax.grad(value))(p, k))
    k = np.array([2.0, 3.0])
    first, second = jax.jit(jax.vmap(both, (None, 0)))(2.0, k)
    np.testing.assert_allclose([first, second], np.outer([2, 1], k) * 0.75**2)
    assert jax.grad(jax.jit(value))(2.0, 3.0) == approx(6 * 0.75**2)


def test_a_custom_function_is_differentiable_in_what_it_closes_over():
    def value(k):
        scaled = jax.custom_jvp(lambda t: k * t)
        scaled.defjvps(lambda dt, *_: k * dt)
        return at(lambda x: scaled(k * x[0]))

    assert jax.grad(jax.jit(value))(2.0) == approx(2 * 2 * 0.75)
