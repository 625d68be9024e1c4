"""Splitting a function into a program and numbers, without ever going stale."""

import functools
import gc
import itertools
import sys
import types

import jax
import jax.experimental
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import sgjax
from sgjax._data.freezing import freeze
from sgjax._tracing.frozen import FrozenFunction

from ..helpers import CompileLog, approx
from .evaluating import at

LINE = sgjax.Box(0, 1)
LEVEL = 1.0
enable_x64 = (jax if hasattr(jax, "enable_x64") else jax.experimental).enable_x64
settings = types.ModuleType("settings")


def nested(k):
    """Each function, with its value at 0.75."""
    lax, table = jax.lax, np.array([k, 1.0])
    return [
        (lambda x: lax.cond(x[0] > 0.5, lambda: k * x[0], lambda: -k), 0.75 * k),
        (lambda x: lax.fori_loop(0, 2, lambda _, c: c * k, x[0]), 0.75 * k * k),
        (lambda x: lax.while_loop(lambda c: c < k, lambda c: c + k, x[0]), 0.75 + k),
        (lambda x: jnp.piecewise(x[0], [x[0] > 0.5], [lambda t: k * t, 0.0]), 0.75 * k),
        (lambda x: jax.checkpoint(lambda t: t + k)(x[0]), 0.75 + k),
        (lambda x: jax.jit(lambda t: (t * table).sum())(x[0]), 0.75 * (k + 1)),
        (lambda x: jnp.where(x[0] > 0.5, int(k), 0) + jax.nn.relu(-x[0]), int(k)),
        (lambda x: lax.scan(lambda c, t: (c + t, k * c), x[0], table)[1][0], 0.75 * k),
    ]


def together(k):
    functions, values = zip(*nested(k), strict=True)
    return lambda x: jnp.stack([f(x) for f in functions]), values


@given(st.floats(1, 9))
def test_new_numbers_in_nested_programs_compile_nothing(k):
    at(together(2.5)[0])
    function, expected = together(k)
    with CompileLog() as log:
        np.testing.assert_allclose(at(function), expected, rtol=1e-14)
    assert log.names == []


def test_nested_programs_keep_their_derivatives():
    def power(k, x):  # A tangent in the exponent would bring the log of a negative.
        step = lambda _, c: k * (-c) ** 2.0
        return jax.checkpoint(lambda t: jax.lax.fori_loop(0, 2, step, t))(x[0])

    slope = jax.grad(lambda k: at(functools.partial(power, k)))(2.0)
    assert slope == approx(3 * 2**2 * 0.75**4)


def test_a_callback_written_anew_compiles_nothing():
    source = lambda x: jax.pure_callback(
        lambda t: np.sqrt(t), x[0], x[0], vmap_method="expand_dims"
    )
    at(source)
    with CompileLog() as log:
        assert at(source) == approx(0.75**0.5)
    assert log.names == []


def test_a_function_is_never_stale(monkeypatch):
    number, values, array = 1.0, [1.0], jnp.ones(1)

    def helper(t):
        return t * LEVEL

    def holder():
        pass

    functions = [
        lambda x: LEVEL * x[0],
        lambda x: number * x[0],
        lambda x: values[0] * x[0],
        lambda x: array[0] * x[0],
        lambda x: helper(x[0]),
        lambda x: sum(LEVEL * t for t in x),
        lambda x: settings.level * x[0],
        lambda x: vars(settings)["level"] * x[0],
        lambda x: (settings if number else None).level * x[0],
        lambda x: holder.level * x[0],
        lambda x, held=values: held[0] * x[0],
    ]
    for number in [1.0, 3.0, 1.0]:
        monkeypatch.setattr(sys.modules[__name__], "LEVEL", number)
        values[0] = settings.level = holder.level = number
        array = jnp.full(1, number)
        assert [at(f) for f in functions] == [0.75 * number] * len(functions)


def test_a_function_is_traced_at_each_call_in_the_present_precision():
    counter = itertools.count(1.0)
    counting = lambda x: next(counter)
    assert [at(counting), at(counting)] == [1, 2]
    assert at(counting).dtype == np.float64
    with enable_x64(False):
        assert at(counting).dtype == np.float32


def test_an_attribute_of_a_partial_is_read_again():
    law = functools.partial(jnp.multiply, 2.0)
    for law.k in [1.0, 3.0]:
        assert at(lambda x: law(law.k * x[0])) == 1.5 * law.k


@pytest.mark.parametrize("x64", [False, True])
def test_an_array_changed_in_place_is_read_again(x64):
    state = types.SimpleNamespace(data={"table": np.ones(2)}, level=np.array(1.0))
    source = lambda x: (x[0] * state.data["table"]).sum() * state.level
    with enable_x64(x64):
        for value in [1, 3, 5]:
            state.data["table"][:] = state.level[...] = value
            assert at(source) == 1.5 * value**2


@pytest.mark.parametrize(
    "source",
    [
        lambda x: x[2],
        jax.jit(lambda x: x[-3]),
        lambda x: jax.jit(lambda x: (x - 0.5)[2])(x),
        lambda x: jax.lax.cond(x[0] > 0, lambda: x[2], lambda: x[1]),
        lambda x: jax.lax.fori_loop(0, 2, lambda _, c: c + x[2], 0.0),
    ],
)
def test_a_coordinate_that_the_box_lacks_is_refused(source):
    with pytest.raises(ValueError, match=r"reads x\[(2|-3)\].* 2 axes"):
        freeze(source, "source", 2)


def test_solvers_and_integrals_serve_as_data():
    optimistix = pytest.importorskip("optimistix")

    def root(x):
        solver = optimistix.Newton(1e-10, 1e-10)
        cubic = lambda y, a: y**3 + y - a
        return optimistix.root_find(cubic, solver, jnp.ones(()), x[0]).value

    assert at(root, 10.0) == approx(2)
    exp1 = lambda x: jax.scipy.special.exp1(x[0])
    assert at(exp1) == approx(scipy.special.exp1(0.75))


@pytest.mark.slow
def test_tracing_keeps_no_program_alive():
    def count_after(numbers):
        for k in numbers:
            freeze(nested(k)[5][0], "source", 1)
        gc.collect()
        return sum(type(x).__name__ == "Program" for x in gc.get_objects())

    before = count_after([1.5])
    assert count_after(np.linspace(2, 3, 20).tolist()) <= before + 4


def test_functions_and_their_derivatives_inside_shard_map():
    """The point, a number or both differ between the devices."""

    def values(own, common, is_frozen):
        def law(x):
            mixed = jnp.logaddexp(common, own * x[0]) + jax.nn.relu(common - x[0])
            step = lambda _, c: c * common + x[0]
            looped = jax.lax.fori_loop(0, 2, step, own)
            return mixed + jax.lax.cond(x[0] > 1, lambda: looped, lambda: 2 * own)

        frozen = FrozenFunction(law, "source", (1,)) if is_frozen else law
        return frozen(own[None]) + frozen(common[None])

    def total(is_split, own, common):
        mesh = jax.sharding.Mesh(jax.devices()[:2], "a")
        member = lambda own, common: values(own[0], common, True)[None]
        specs = {"in_specs": (jax.P("a"), jax.P()), "out_specs": jax.P("a")}
        sweep = jax.shard_map(member, mesh=mesh, **specs)
        plain = jax.vmap(lambda own: values(own, common, False))
        return ((sweep(own, common) if is_split else plain(own)) ** 2).sum()

    both = jax.jit(jax.value_and_grad(total, (1, 2)), static_argnums=0)
    expected, actual = (both(k, jnp.array([0.5, 2.0]), 1.5) for k in (0, 1))
    for a, b in zip(*map(jax.tree.leaves, [actual, expected]), strict=True):
        np.testing.assert_allclose(a, b, rtol=1e-12)


def test_a_batched_loop_stops_each_member_in_its_own_time():
    double = lambda a: jax.lax.while_loop(lambda v: v[0] < 1, lambda v: 2 * v, a)
    starts = np.array([[0.1, 1], [0.9, 1], [2, 1]])
    datum = freeze(lambda x: jax.vmap(double)(x[0] * starts)[:, 1], "source", 1)
    np.testing.assert_array_equal(datum.value_at(jnp.ones(1)), [16, 2, 1])
