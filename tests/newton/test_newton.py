import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize
from hypothesis import given, settings
from hypothesis import strategies as st

import sgjax
from sgjax import Box, ControlProblem, Integral

from .. import problems
from ..dense import Dense
from ..helpers import approx, finite_differences, relative_error

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}


@pytest.mark.parametrize(
    ("name", "degree", "within"),
    [
        ("cubic", 44, 1e-8),
        ("bounds", 64, 5e-4),
        ("sparse", 64, 2e-3),
        ("sparse", 44, 5e-3),
    ],
)
def test_reference_problems_down_to_small_rho(name, degree, within):
    make = getattr(problems, name)
    solution = sgjax.solve(make(), degree)
    assert solution.objective == approx(problems.OBJECTIVES[name], rel=within)
    assert 1 < solution.stats.newton_steps < solution.stats.iterations
    assert sgjax.solve(make(1e-6), degree).stats.newton_steps <= 30


def test_the_control_obeys_its_bounds_and_vanishes_exactly():
    solution = sgjax.solve(problems.sparse(), 44)
    x = np.linspace(0, 1, 201)
    u, p = solution.control.on_grid([x, x]), solution.adjoint.on_grid([x, x])
    assert u.min() == -30 and u.max() == 30
    assert ((u == 0) == (abs(p) <= 1e-3)).all() and 0.1 < (u == 0).mean() < 0.9
    assert solution.control([x[50], x[60]]) == approx(u[50, 60], rel=1e-10)
    assert solution.control.norm() == approx(np.sqrt(np.mean(u[1:, 1:] ** 2)), rel=2e-3)


def test_bounds_that_never_bind_change_nothing():
    free = ControlProblem(sgjax.CDR(LINE), jnp.exp, 1e-3)
    wide = ControlProblem(free.pde, jnp.exp, 1e-3, bounds=(-np.inf, 1e9))
    expected = sgjax.solve(free, 8)
    assert expected.stats.newton_steps == 0
    assert sgjax.solve(wide, 8).objective == approx(expected.objective, rel=1e-10)


def everything(t, **options):
    """Every feature at once, on a line."""
    pde = sgjax.CDR(
        LINE,
        alpha=lambda x: 0.2 + 0.1 * x[0],
        velocity=t[0],
        nonlinearity=lambda y, x: t[1] * (1 + x[0]) * y**3,
    )
    problem = ControlProblem(
        pde,
        lambda x: t[2] * jnp.sin(t[3] * x[0]),
        t[4],
        bounds=(lambda x: -t[5] - x[0], t[6]),
        sparsity=t[7],
        constraints=[
            Integral("state", weight=lambda x: x[0], lower=t[8], upper=t[8]),
            Integral("control", lower=-0.3, upper=t[9]),
        ],
    )
    return sgjax.solve(problem, 10, **options)


def optimise_densely(t):
    """SLSQP on the same discrete problem, in y and the two signed parts of u."""
    dense = Dense([0], [1], (10,))
    gauss, lobatto = dense.gauss, dense.lobatto
    x, w, values = (
        np.asarray(gauss.points[:, 0]),
        np.asarray(gauss.weights),
        gauss.values,
    )
    operator = dense.operator(
        lambda x: 0.2 + 0.1 * x[0], lambda x: 0.0, velocity=lambda x: t[:1] + 0 * x
    )
    operator = np.asarray(operator)
    target = np.asarray(dense.interpolant(lambda x: t[2] * jnp.sin(t[3] * x[0])))
    rate = np.asarray(t[1] * (1 + lobatto.points[:, 0]) * lobatto.weights)
    split = lambda z: (z[:9], z[9:20], z[20:])

    def cost(z):
        y, plus, minus = split(z)
        return w @ (
            (values @ y - target) ** 2 / 2
            + t[4] / 2 * (plus**2 + minus**2)
            + t[7] * (plus + minus)
        )

    def equalities(z):
        y, plus, minus = split(z)
        cubic = lobatto.values.T @ (rate * (lobatto.values @ y) ** 3)
        pde = operator @ y + cubic - values.T @ (w * (plus - minus))
        return np.append(pde, (w * x) @ values @ y - t[8])

    mean = lambda z: w @ (z[9:20] - z[20:])
    result = scipy.optimize.minimize(
        lambda z: 1e3 * cost(z),
        np.zeros(31),
        method="SLSQP",
        jac="3-point",
        bounds=[(None, None)] * 9 + [(0, t[6])] * 11 + [(0, t[5] + xi) for xi in x],
        constraints=[
            {"type": "eq", "fun": equalities},
            {"type": "ineq", "fun": lambda z: [mean(z) + 0.3, t[9] - mean(z)]},
        ],
        options={"ftol": 1e-12, "maxiter": 1000},
    )
    return cost(result.x), x, result.x[9:20] - result.x[20:]


LOWEST = np.array([-1, 0, 0.5, 3, 1e-3, 2, 2, 1e-4, -0.02, 0.0])
HIGHEST = np.array([1, 5, 2.0, 9, 1e-2, 4, 4, 1e-2, 0.02, 0.5])


@settings(max_examples=8)
@given(st.integers(0, 10**6))
@pytest.mark.slow
def test_random_problems_match_a_dense_optimiser(seed):
    t = np.random.default_rng(seed).uniform(LOWEST, HIGHEST)
    solution = everything(t)
    objective, x, u = optimise_densely(t)
    assert solution.objective == approx(objective, rel=1e-8)
    assert relative_error(solution.control(x), u) < 1e-4
    assert solution.stats.newton_steps <= 30


@pytest.mark.slow
def test_derivatives_of_everything_match_finite_differences():
    t = np.array([0.5, 2, 1.5, 6, 3e-3, 2.5, 3, 5e-3, 0.01, -0.2])

    def outputs(t):
        solution = everything(t, **DIRECT)
        extra = [solution.objective, solution.state(0.3), solution.control.norm()]
        return jnp.concatenate([jnp.array(extra), solution.multipliers])

    expected = finite_differences(jax.jit(outputs), t, 1e-6)
    assert (abs(expected[0]) > 1e-4).all()  # Each feature matters here.
    for transform in [jax.jacfwd, jax.jacrev]:
        actual = jax.jit(transform(outputs))(t)
        np.testing.assert_allclose(actual, expected, rtol=1e-5, atol=1e-7)
    multipliers = everything(t).multipliers
    np.testing.assert_allclose(actual[0, 8:], -multipliers, rtol=1e-8)


@pytest.mark.slow
def test_hessian_and_vmap_through_newton():
    def objective(t):
        pde = sgjax.CDR(LINE, nonlinearity=lambda y, x: t[0] * jnp.sinh(y))
        problem = ControlProblem(pde, 1, 1e-3, bounds=(None, t[1]))
        return sgjax.solve(problem, 8, **DIRECT).objective

    ts = np.array([[2.0, 9.0], [5.0, 14.0]])
    gradient = jax.jit(jax.grad(objective))
    expected = [finite_differences(gradient, t, 1e-4) for t in ts]
    np.testing.assert_allclose(
        jax.jit(jax.vmap(jax.hessian(objective)))(ts), expected, rtol=1e-6
    )


@pytest.mark.slow
def test_float32_and_a_warm_start():
    t = (LOWEST + HIGHEST) / 2
    solution = everything(t)
    with jax.enable_x64(False):
        assert everything(t).objective == approx(solution.objective, rel=1e-4)
    assert everything(t, initial=solution).stats.newton_steps == 0


@pytest.mark.slow
def test_constraints_with_faces_and_regions_in_3d():
    cube = Box([0, 0, 0], [1, 2, 1])
    boundary = {
        "left": sgjax.Dirichlet(1),
        "top": sgjax.Robin(2, 1),
        "back": sgjax.Neumann(0.5),
    }
    pde = sgjax.CDR(cube, nonlinearity=lambda y, x: jnp.exp(y), boundary=boundary)
    problem = ControlProblem(
        pde,
        2,
        1e-3,
        observe=Box([0.2, 0.5, 0], [1, 2, 0.7]),
        actuate=Box([0.1, 0.1, 0.1], [0.8, 1.5, 0.9]),
        bounds=(1, 20),
        constraints=[Integral("state", upper=0.7), Integral("control", upper=100)],
    )
    solution = sgjax.solve(problem, (5, 6, 4))
    assert solution.state.integral() == approx(0.7, rel=1e-8)
    assert solution.multipliers[0] > 0 == solution.multipliers[1]
    assert solution.control([0.9, 1, 0.5]) == 0
    replay = sgjax.simulate(pde, (5, 6, 4), control=solution.control, **DIRECT)
    assert relative_error(replay.state.coefficients, solution.state.coefficients) < 1e-8
