"""A solve inside other JAX programs. Solves in `scan` are in test_warm_starts too."""

import diffrax
import jax
import jax.numpy as jnp
import lineax
import numpy as np
import pytest

import sgjax

from ..helpers import approx

LINE = sgjax.Box(0, 1)
POINTS = np.linspace(0.2, 0.8, 3)


def test_a_gradient_through_a_scan():
    def decayed(gamma):
        def step(source):
            return sgjax.simulate(sgjax.CDR(LINE, gamma=gamma, source=source), 12)

        first = step(lambda x: jnp.sin(jnp.pi * x[0]))
        last, _ = jax.lax.scan(lambda s, _: (step(s.state), None), first, length=2)
        return last.state(0.5)

    assert jax.jit(jax.grad(decayed))(1.0) == approx(-3 * (1 + np.pi**2) ** -4)


def test_a_gradient_inside_shard_map():
    def middle(alpha, source):
        pde = sgjax.CDR(LINE, alpha=alpha, velocity=2.0, source=source)
        return sgjax.simulate(pde, 16).state(0.5)

    exact = lambda alpha, source: source * jnp.tanh(0.5 / alpha) / 4
    mesh, split = jax.sharding.Mesh(jax.devices()[:2], "a"), jax.P("a")

    def total(function):
        member = lambda alpha, source: function(alpha[0], source)[None]
        specs = {"in_specs": (split, jax.P()), "out_specs": split}
        sweep = jax.shard_map(member, mesh=mesh, **specs)
        loss = lambda *arguments: (sweep(*arguments) ** 2).sum()
        return jax.jit(jax.value_and_grad(loss, (0, 1)))(jnp.array([1.0, 2.0]), 3.0)

    for actual, expected in zip(
        *map(jax.tree.leaves, map(total, [middle, exact])), strict=True
    ):
        np.testing.assert_allclose(actual, expected, rtol=1e-8)


def response(weights):
    """y at three points, for −y″ = a quadratic with these coefficients."""
    pde = sgjax.CDR(LINE, source=lambda x: jnp.polyval(weights, x[0]))
    return sgjax.simulate(pde, 6).state(POINTS)


MATRIX = np.stack([(POINTS - POINTS**k) / (k * (k - 1)) for k in (4, 3, 2)], axis=1)


def test_as_an_operator_for_lineax():
    operator = lineax.FunctionLinearOperator(response, jnp.zeros(3))
    solver = lineax.GMRES(1e-10, 1e-10)
    weights = lineax.linear_solve(operator, jnp.asarray(POINTS), solver).value
    np.testing.assert_allclose(MATRIX @ weights, POINTS, rtol=1e-8)


def test_as_an_operator_for_jax_by_the_remedy_that_the_error_names():
    solve = lambda f: jax.scipy.sparse.linalg.gmres(f, POINTS, tol=1e-12)[0]
    with pytest.raises(TypeError, match=r"jax\.linearize"):
        solve(response)
    linear = jax.linearize(response, jnp.zeros(3))[1]
    np.testing.assert_allclose(MATRIX @ solve(linear), POINTS, rtol=1e-6)
    (row,) = jax.linear_transpose(linear, jnp.zeros(3))(jnp.ones(3))
    np.testing.assert_allclose(row, MATRIX.sum(axis=0), rtol=1e-10)


@pytest.mark.parametrize("order", [(False, True), (True, False)])
def test_one_problem_serves_both_precisions(order):
    pde = sgjax.CDR(LINE, source=sgjax.Gridded(LINE, [0.1, 0.7]))
    solver = sgjax.GMRES(1e-5)
    middle = jax.jit(lambda s: s * sgjax.simulate(pde, 4, solver=solver).state(0.5))
    for x64 in order:
        with jax.enable_x64(x64):
            assert float(middle(1.0)) == approx(0.05, rel=1e-13 if x64 else 1e-5)


@pytest.mark.slow
def test_valid_input_makes_no_nan_on_the_way():
    def middle(scale):
        pde = sgjax.CDR(LINE, alpha=scale, source=lambda x: 8 + 0 * x[0])
        return sgjax.simulate(pde, 2).state(0.5)

    with jax.disable_jit(), jax.debug_nans():
        assert jax.grad(middle)(1.0) == approx(-1)


@pytest.mark.slow
def test_a_solve_is_a_diffrax_vector_field():
    def rate(t, y, alpha):
        pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, source=y)
        return -8 * sgjax.simulate(pde, 4).state(0.5)  # That is −y/α.

    def end(alpha):
        term, solver = diffrax.ODETerm(rate), diffrax.Tsit5()
        return diffrax.diffeqsolve(term, solver, 0, 1, 0.1, 1.0, alpha).ys[0]

    found = jax.jit(jax.value_and_grad(end))(2.0)
    np.testing.assert_allclose(found, np.exp(-0.5) * np.array([1, 0.25]), rtol=1e-7)


def test_second_derivatives_through_a_scan_of_solves():
    """Each solve gives 1/8α of its source at the centre."""

    def twice(alpha):
        def step(source, _):
            pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, source=source)
            return sgjax.simulate(pde, 4).state(0.5), None

        return jax.lax.scan(step, jnp.ones(()), length=2)[0]

    for second in jax.hessian(twice), jax.grad(jax.grad(twice)):
        assert abs(jax.jit(second)(0.5) - 6 / 64 / 0.5**4) < 1e-12


def heated(k):
    """With this source, y = x(1 − x) for every k."""
    law = lambda y: k * jax.nn.softplus(y) + jnp.where(y > 1, y, jnp.zeros_like(y))
    source = lambda x: 2 * k + law(x[0] * (1 - x[0]))
    pde = sgjax.CDR(LINE, alpha=k, source=source, nonlinearity=lambda y, x: law(y))
    return k * sgjax.simulate(pde, 12, solver=sgjax.Direct()).state(0.5)


def test_a_nonlinearity_inside_shard_map():
    mesh = jax.sharding.Mesh(jax.devices()[:2], "a")
    member = lambda k: heated(k[0])[None]
    sweep = jax.shard_map(member, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    np.testing.assert_allclose(jax.jit(sweep)(jnp.array([1.0, 2.0])), [0.25, 0.5])


def test_a_sweep_on_explicit_axes():
    explicit = (jax.sharding.AxisType.Explicit,)
    with jax.set_mesh(jax.make_mesh((2,), ("a",), axis_types=explicit)):
        batch = jax.device_put(np.array([1.0, 2.0]), jax.P("a"))
        np.testing.assert_allclose(jax.jit(jax.vmap(heated))(batch), [0.25, 0.5])


def test_gmres_leaks_no_tracer():
    pde = sgjax.CDR(LINE, alpha=lambda x: 1 + x[0], source=lambda x: 1 + 4 * x[0])
    with jax.checking_leaks():
        assert sgjax.simulate(pde, 3, solver=sgjax.GMRES()).state(0.5) == approx(0.25)


def test_elements_inside_shard_map():
    def member(a):
        alpha = sgjax.Piecewise([(sgjax.Box(0, 0.5), a[0])], 1.0)
        pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, source=8.0)
        return sgjax.simulate(pde, sgjax.Elements(3), solver=sgjax.Direct()).state(0.5)[
            None
        ]

    mesh = jax.sharding.Mesh(jax.devices()[:2], "a")
    sweep = jax.shard_map(member, mesh=mesh, in_specs=jax.P("a"), out_specs=jax.P("a"))
    np.testing.assert_allclose(jax.jit(sweep)(jnp.array([1.0, 2.0])), [1, 2 / 3])
