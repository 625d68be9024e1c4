import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import sgjax

from .. import problems
from ..dense import Dense
from ..helpers import approx, finite_differences, relative_error

DEGREE = (6, 5)
THETA = np.array([0.3, 2.0, 1.0, -1.5, 0.7, 1.2, 0.05, -0.2, 1.4])
TIGHT = {"solver": sgjax.FGMRES(1e-13), "preconditioner": sgjax.SGPreconditioner()}


def data(theta):
    return {
        "alpha": lambda x: 1 + theta[0] * x[0] ** 2,
        "beta": lambda x: jnp.array([theta[1] + x[1], -x[0]]),
        "gamma": lambda x: theta[2] + x[1],
        "velocity": lambda x: theta[3] * x,
    }


def parts(theta):
    source = lambda x: theta[4] * x[0]
    target = lambda x: jnp.exp(x[0]) * jnp.cos(theta[5] * x[1])
    return jnp.array([theta[7], 0]), jnp.array([1, theta[8]]), source, target


def make(theta):
    lower, upper, source, target = parts(theta)
    pde = sgjax.CDR(sgjax.Box(lower, upper), source=source, **data(theta))
    return sgjax.ControlProblem(pde, target, theta[6])


def outputs(theta, **options):
    solution = sgjax.solve(make(theta), DEGREE, **(TIGHT | options))
    return jnp.array(
        [solution.objective, solution.state.integral(), solution.control.norm()]
    )


def dense_outputs(theta):
    lower, upper, source, target = parts(theta)
    dense = Dense(lower, upper, DEGREE)
    y, u, objective = dense.solve(
        dense.operator(**data(theta)), source, target, theta[6]
    )
    weights = dense.gauss.weights
    return jnp.array([objective, weights @ y, jnp.sqrt(weights @ u**2)])


@pytest.fixture(scope="module")
def jacobian():
    return jax.jit(jax.jacfwd(dense_outputs))(THETA)


@pytest.mark.parametrize(
    ("transform", "solver"),
    [
        (jax.jacfwd, sgjax.GMRES()),
        (jax.jacrev, sgjax.GMRES()),
        (jax.jacrev, sgjax.FGMRES(mixed_precision=True)),
        (jax.jacrev, sgjax.BiCGStab()),
        (jax.jacfwd, sgjax.Direct()),
    ],
    ids=lambda x: getattr(x, "__name__", type(x).__name__),
)
def test_jacobians_match_a_dense_solve(jacobian, transform, solver):
    actual = jax.jit(transform(lambda theta: outputs(theta, solver=solver)))(THETA)
    np.testing.assert_allclose(actual, jacobian, rtol=1e-7, atol=1e-10)


def test_finite_differences_agree(jacobian):
    expected = finite_differences(jax.jit(outputs), THETA, 1e-4)
    np.testing.assert_allclose(jacobian, expected, rtol=1e-7, atol=1e-9)


@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_hessians_match_a_dense_solve(outer):
    hessian = lambda f, outer: jax.jit(outer(jax.grad(lambda t: f(t).sum())))(THETA)
    assert (
        relative_error(hessian(outputs, outer), hessian(dense_outputs, jax.jacfwd))
        < 1e-9
    )


@pytest.mark.slow
def test_float32_gradient(jacobian):
    with jax.enable_x64(False):
        actual = jax.jit(jax.jacrev(lambda theta: outputs(theta, solver=None)))(THETA)
    assert actual.dtype == np.float32
    assert relative_error(actual, jacobian) < 1e-4


def test_vmap_of_grad_with_tiny_huge_and_zero_cotangents(jacobian):
    gradient = jax.grad(lambda theta, scale: scale * outputs(theta, solver=None)[1])
    scales = np.array([1e-20, 1, 1e20, 0])
    actual = jax.jit(jax.vmap(gradient, (None, 0)))(THETA, scales)
    np.testing.assert_allclose(actual, np.outer(scales, jacobian[1]), rtol=1e-7)


def count_solves(function):
    program = jax.jit(function).lower(THETA).compile().as_text()
    return program.count('custom_call_target="lapack_dtrsm')


def test_the_objectives_gradient_needs_no_second_solve():
    solve = lambda theta: sgjax.solve(make(theta), DEGREE, **TIGHT)
    assert count_solves(jax.value_and_grad(lambda t: solve(t).objective)) == 1
    assert count_solves(jax.value_and_grad(lambda t: solve(t).state.integral())) == 2


def test_memory_does_not_grow_with_the_iterations():
    def memory(steps):
        loss = lambda theta: outputs(theta, solver=sgjax.GMRES(max_steps=steps))[1]
        compiled = jax.jit(jax.grad(loss)).lower(THETA).compile()
        return compiled.memory_analysis().temp_size_in_bytes

    assert memory(10_000) == memory(16)


def amplitude_loss(amplitude, **options):
    pde = sgjax.CDR(problems.SQUARE, beta=[3, 1])
    problem = sgjax.ControlProblem(pde, lambda x: amplitude * problems.smooth(x), 1e-2)
    solution = sgjax.solve(problem, DEGREE, **(TIGHT | options))
    return solution.control(jnp.array([0.3, 0.6])), solution


def test_eager_gradients_at_zero_data_and_from_the_answer():
    slope, solution = amplitude_loss(1.0)
    gradient = jax.grad(amplitude_loss, has_aux=True)
    for amplitude, iterations_saved in [(0.0, True), (1.0, True), (1e-20, False)]:
        actual, result = gradient(amplitude, initial=solution)
        assert actual == approx(slope, rel=1e-9)
        assert (result.stats.iterations == 0) == iterations_saved


def test_second_derivatives_in_a_datum_of_one_equation_only():
    value = amplitude_loss(1.0)[0]
    square = lambda amplitude: amplitude_loss(amplitude)[0] ** 2
    assert jax.grad(jax.grad(square))(0.5) == approx(2 * value**2, rel=1e-9)


@pytest.mark.parametrize("transform", [jax.jacfwd, jax.jacrev])
def test_a_failed_derivative_solve_is_never_silent(transform):
    # Zero data converge at once, so only the derivative's solve is starved.
    loss = lambda a, throw: amplitude_loss(
        a, solver=sgjax.FGMRES(max_steps=2), throw=throw
    )[0]
    with pytest.raises(RuntimeError, match="derivative of the solution failed"):
        eqx.filter_jit(transform(loss))(jnp.array(0.0), True)
    assert np.isnan(transform(loss)(0.0, False))


def test_a_nan_tangent_or_cotangent_passes_through():
    loss = lambda amplitude: amplitude_loss(amplitude)[0]
    assert np.isnan(jax.jvp(loss, (1.0,), (np.nan,))[1])
    assert np.isnan(jax.grad(lambda amplitude: np.nan * loss(amplitude))(1.0))


def test_derivatives_of_a_failed_solve_are_nan():
    starved = lambda theta: outputs(
        theta, solver=sgjax.FGMRES(max_steps=2), throw=False
    )
    assert np.isnan(jax.jit(jax.grad(lambda theta: starved(theta)[0]))(THETA)).all()


def test_the_solution_does_not_depend_on_the_preconditioner():
    loss = lambda alpha: amplitude_loss(
        1.0, preconditioner=sgjax.SGPreconditioner(alpha)
    )[0]
    assert jax.grad(loss)(1.3) == 0


def test_fields_networks_boundary_values_corners_and_points():
    mlp = eqx.nn.MLP(2, "scalar", 3, 1, activation=jnp.tanh, key=jax.random.key(0))
    gamma = sgjax.Field.from_function(
        sgjax.Box([-1, -1], [2, 2]), 1, lambda x: 2 + x[0]
    )
    arrays, rest = eqx.partition((mlp, gamma), eqx.is_inexact_array)
    flat, unflatten = jax.flatten_util.ravel_pytree(
        (arrays, jnp.array([1.1, 0.4, 0.6, 2.0]))
    )

    def loss(flat):
        arrays, (corner, point, value, robin) = unflatten(flat)
        mlp, gamma = eqx.combine(arrays, rest)
        pde = sgjax.CDR(
            sgjax.Box([0, 0], [corner, 1]),
            alpha=lambda x: jnp.exp(mlp(x)),
            gamma=gamma,
            velocity=[3, value],
            source=mlp,
            boundary={
                "left": sgjax.Dirichlet(lambda x: value * x[1] * (1 - x[1])),
                "right": sgjax.Robin(robin, value),
            },
        )
        return sgjax.simulate(pde, DEGREE, **TIGHT).state(jnp.array([point, 0.5]))

    expected = finite_differences(jax.jit(loss), flat)
    np.testing.assert_allclose(
        jax.jit(jax.grad(loss))(flat), expected, rtol=1e-7, atol=1e-10
    )


def test_a_whole_problem_passes_through_jit_and_grad():
    problem = problems.mother(1e-2)
    gradient = jax.jit(jax.grad(lambda p: sgjax.solve(p, 16).objective))(problem)
    assert gradient.rho == approx(1 / (8 * (1 + 4e-2 * np.pi**4) ** 2), rel=1e-9)


def test_descent_on_a_field_does_not_slow_with_its_degree():
    def steps_needed(degree):
        pde = sgjax.CDR(sgjax.Box(0, 1), alpha=0.1, gamma=1)
        target = lambda x: jnp.sin(jnp.pi * x[0]) + x[0]
        optimum = sgjax.solve(sgjax.ControlProblem(pde, target, 0.1), degree).control
        wanted = sgjax.Field.from_function(pde.box, degree, target)

        def loss(u):
            y = sgjax.simulate(pde, degree, control=u).state
            misfit = y.coefficients - wanted.coefficients
            return (misfit @ misfit + 0.1 * u.norm() ** 2) / 2

        descend = jax.jit(
            lambda u: optax.apply_updates(
                u, jax.tree.map(lambda g: -2 * g, jax.grad(loss)(u))
            )
        )
        u, steps = sgjax.Field.from_function(pde.box, degree, 0), 0
        while abs(u.coefficients - optimum.coefficients).max() > 1e-6 and steps < 200:
            u, steps = descend(u), steps + 1
        assert u.box.upper == 1
        return steps

    assert steps_needed(64) <= steps_needed(12) < 100
