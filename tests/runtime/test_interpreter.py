"""Programs that run in NumPy, against the same programs compiled by XLA."""

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

import sgjax
from sgjax._runtime import interpreter, programs
from sgjax._runtime.numpy_rules import RULES


def elementwise(x, i):
    y = x[::-1]
    functions = [abs, jnp.cos, jnp.exp, jnp.log, jnp.sign, jnp.sin, jnp.sqrt, jnp.tanh]
    functions += [jnp.negative, jnp.square, jnp.isfinite, lax.rsqrt, lax.stop_gradient]
    pairs = [jnp.maximum, jnp.minimum, jnp.power, jnp.subtract, jnp.divide, lax.mul]
    flags = [x < y, x <= y, x > y, x >= y, x == y, x != y]
    logic = flags[0] & flags[4], flags[2] | flags[4], ~flags[1]
    integers = (
        lax.div(i, np.int32(2)),
        i.astype(jnp.uint32) - 3,
        i**2,
        x.astype(jnp.int32),
    )
    rounded = jnp.round(x), lax.round(x), x**-2, jax.grad(lambda x: (x * x).sum())(x)
    results = [f(x) for f in functions] + [f(x, y) for f in pairs]
    return results, flags, logic, integers, rounded


def reductions(x, i):
    reduced = [f(x, axis=1) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min)]
    reduced += [x[:0].max(axis=0, initial=1), i[:0].min(initial=3), (i > 0).max()]
    flags = (x > 0).any(axis=(0, 2)), (x > -2).all(axis=0)
    return reduced, flags, x.argmax(1), x.argmin(2), jnp.argsort(x, 1), jnp.sort(i)


def layouts(x, i):
    return (
        lax.pad(x, x.dtype.type(7), [(1, -1, 2), (-1, 2, 0), (0, 0, 1)]),
        lax.reshape(x, (12, 5), (1, 0, 2)),
        lax.optimization_barrier((x[1:, ::2, None, 3], jnp.arange(4))),
        jnp.concatenate([x, x[:0], jnp.stack(jnp.unstack(x, axis=1), 1)]).T,
        jnp.split(x, [1, 3], axis=2),
        lax.select_n(abs(i) % 3, i, i + 1, i + 2),
        lax.dynamic_slice(x, i[:3], (2, 1, 3)),
        lax.dynamic_update_slice(x, x[:2, :2, :2], i[:3]),
    )


def products(x, i):
    patterns = ["abc,abd->acd", "abc,dec->ebda", "abc,abc->b", "abc,dbe->bcdae"]
    matrices = jnp.nan_to_num(x[:, :, :4], posinf=1, neginf=1) + 9 * jnp.eye(4)[None]
    solves = [
        lax.linalg.triangular_solve(
            matrices, matrices, left_side=a, lower=b, transpose_a=c, unit_diagonal=a & c
        )
        for a, b, c in np.array(list(np.ndindex(2, 2, 2)), bool).tolist()
    ]
    x = matrices
    return [jnp.einsum(p, x, x) for p in patterns], solves, jnp.linalg.inv(x)


def indexing(x, i):
    own = jnp.unique(i, size=6, fill_value=99).clip(0) + jnp.arange(6)
    window = lambda row, k: lax.dynamic_slice(row, (k, k), (2, 3))
    return (
        [x.at[i].get(mode="clip"), x.at[:, i].get(mode="fill", fill_value=-7)],
        [x.at[i, :, i[::-1]].get(mode="fill"), x.ravel().at[i].get(mode="clip")],
        [x.at[:, i].add(1), x.at[i, :, i].add(x[0, :, 0][None], mode="clip")],
        [x.at[:, :, own].set(9), x.at[1:, 2].set(x[0, 0][None])],
        jax.vmap(window)(x, i[:3]),
        jax.vmap(lambda row, k: row.at[k].add(row[0]))(x, i[:3]),
    )


def control_flow(x, i):
    step = lambda total, row: (total + row, total.T)
    halve = lambda n: lax.while_loop(lambda n: n > 1, lambda n: n // 2, n)
    return (
        [lax.scan(step, x[0], x, reverse=is_reversed) for is_reversed in (False, True)],
        lax.scan(step, x[0], x[:0]),
        [halve(50 + i[0]), jax.vmap(halve)(i), jax.nn.relu(x)],
        lax.switch(i[0], [jnp.sin, jnp.cos, lambda y: y + x], x),
        jax.random.normal(jax.random.key(i[0]), (2,), x.dtype),
    )


FUNCTIONS = [elementwise, reductions, layouts, products, indexing, control_flow]
SPECIAL = [0.0, 0.5, 1.0, 1.0, -1.5, 2.5, np.inf, -np.inf, np.nan, 3e9]


def arguments(seed, dtype):
    """Numbers with ties and special values among them, and indices that overrun."""
    rng = np.random.default_rng(seed)
    x = rng.normal(size=(3, 4, 5))
    x.flat[rng.choice(x.size, 10)] = rng.choice(SPECIAL[: 6 + seed % 5], 10)
    return x.astype(dtype), rng.integers(-7, 8, 6, np.int32)


@pytest.mark.parametrize("dtype", [np.float64, np.float32])
@pytest.mark.parametrize("function", FUNCTIONS)
def test_numpy_gives_what_xla_gives(function, dtype):
    jaxpr = jax.make_jaxpr(function)(*arguments(0, dtype))
    interpreted, compiled = interpreter.Interpreter(jaxpr, {}), jax.jit(function)
    tolerance = 300 * np.finfo(dtype).eps

    @hypothesis.given(st.integers(0, 10**6))
    def check(seed):
        x, i = arguments(seed, dtype)
        x = x.clip(-9, 9) if function is products else x
        pairs = zip(interpreted(x, i), jax.tree.leaves(compiled(x, i)), strict=True)
        for got, right in pairs:
            np.testing.assert_allclose(got, right, tolerance, tolerance, strict=True)

    check()


def test_those_functions_reach_every_rule():
    text = "".join(str(jax.make_jaxpr(f)(*arguments(0, float))) for f in FUNCTIONS)
    # Only solves have the first three, and only newer versions of JAX the last two.
    spared = [
        "sgjax_not_linear",
        "sgjax_with_tangent_rule",
        "unvmap_any",
        "stack",
        "unstack",
    ]
    assert [
        name for name in RULES if f"= {name}" not in text and name not in spared
    ] == []


@pytest.fixture
def compiled(monkeypatch):
    """The names of the primitives that interpreters compile from here on."""
    names, bind = [], interpreter.bind

    def recording(equation):
        run = bind(equation)
        return lambda x: (names.append(equation.primitive.name), run(x))[1]

    monkeypatch.setattr(interpreter, "bind", recording)
    return names


@pytest.mark.parametrize(("turns", "loops"), [(10, []), (10_000, ["scan", "while"])])
def test_only_a_long_loop_is_compiled(turns, loops, compiled):
    def count(x):
        x = lax.fori_loop(0, turns, lambda _, x: x + 1, x)
        inner = lambda x: lax.fori_loop(0, 2, lambda _, x: x + 1, x)
        return lax.while_loop(lambda x: x < 2 * turns, inner, x)

    run = interpreter.Interpreter(jax.make_jaxpr(count)(0.0), {})
    assert run(0.0) == [2 * turns]
    assert compiled == loops


def test_a_program_that_keeps_running_is_compiled_after_all():
    double, x = programs.small_program(lambda x: 2 * x), np.ones(3)
    with programs.running_once():
        first = double(x)
        program = next(reversed(programs._programs.values()))
        assert program._in_numpy is not None
        assert all(double(x)[0] == 2 for _ in range(7000))
    assert program._in_numpy is None and isinstance(first, jax.Array)


def test_refine_compiles_no_solve(caplog):
    layers = sgjax.Piecewise([(sgjax.Box(0, 0.37), 3.0)], 1.0)
    faces = {"left": sgjax.Dirichlet(1), "right": sgjax.Robin(2)}
    with jax.log_compiles():
        found = sgjax.refine(
            sgjax.CDR(sgjax.Box(0, 1), alpha=layers, boundary=faces), 1e-6
        )
    assert float(found.flux("left")) == pytest.approx(1 / (0.37 / 3 + 0.63 + 0.5))
    assert "tracing" in caplog.text and "jit(solve_at_once)" not in caplog.text
