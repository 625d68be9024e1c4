"""`RobustPreconditioner`, and the choice behind `preconditioner=None`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax._basis.contraction import Layout
from sgjax._preconditioners.choice import default_preconditioner
from sgjax._preconditioners.measures import measure
from sgjax._runtime.checks import Faults
from sgjax._sampling.sample import sample
from sgjax._sampling.statement import Statement

from .. import problems
from ..helpers import approx, relative_error

Robust = sgjax.RobustPreconditioner


def contrast(ratio, rho=1e-2):
    alpha = lambda x: ratio ** (jnp.prod(jnp.sin(2 * x + 0.3)) / 2)
    pde = sgjax.CDR(problems.CENTRED, alpha=alpha, gamma=1)
    return sgjax.ControlProblem(pde, problems.smooth, rho)


def inclusion(ratio):
    alpha = lambda x: jnp.where(x @ x < 0.3, ratio, 1)
    return sgjax.ControlProblem(sgjax.CDR(problems.CENTRED, alpha=alpha), 1, 1e-2)


def every_term():
    """A matrix α, both kinds of convection, every kind of face, sensors, a region."""
    pde = sgjax.CDR(
        sgjax.Box([0, 0, 0], [2, 1, 1]),
        alpha=lambda x: jnp.diag(1 + x) + 0.2,
        beta=lambda x: x[::-1],
        velocity=[1, -2, 3],
        gamma=lambda x: x[0] - 1,
        boundary={"right": sgjax.Neumann(), "top": sgjax.Robin(lambda x: 1 + x[0])},
    )
    sensors = sgjax.Sensors([[0.3, 0.4, 0.5], [1.5, 0.9, 0.2]])
    heater = sgjax.Box([0.5, 0.2, 0], [1, 0.7, 0.6])
    return sgjax.ControlProblem(pde, 1, 1e-4, observe=sensors, actuate=heater)


def layered_rod():
    alpha = sgjax.Piecewise([(sgjax.Box(0.2, 0.5), 100)], default=1)
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, boundary=sgjax.Neumann())
    return sgjax.ControlProblem(pde, lambda x: x[0], 1e-4, observe=lambda x: x[0] ** 2)


@pytest.mark.parametrize(
    ("problem", "degree"), [(every_term, (5, 4, 3)), (layered_rod, 12)]
)
def test_is_the_exact_inverse_when_every_mode_is_coarse(problem, degree):
    system = sgjax.discretize(problem(), degree)
    x = np.random.default_rng(0).normal(size=system.rhs.shape)
    round_trip = jax.jit(lambda s, x: s.inverse(Robust())(s.mv(x)))
    assert relative_error(round_trip(system, x), x) < 1e-9


@pytest.mark.parametrize(
    ("problem", "limit"),
    [
        (contrast(100), 40),
        (contrast(100, 1e-6), 56),
        (contrast(1e4), 600),
        (problems.convective(), 64),
        (problems.regions(1e-8), 32),
    ],
    ids=["contrast", "contrast, small rho", "high contrast", "convection", "regions"],
)
def test_hard_problems_converge_by_default(problem, limit):
    solution = sgjax.solve(problem, 28)
    assert solution.stats.iterations <= limit
    system = sgjax.discretize(problem, 28)
    residual = system.rhs - system.mv(system.to_vector(solution))
    assert np.linalg.norm(residual) < 1e-9 * np.linalg.norm(system.rhs)


def test_newton_steps_converge_with_few_free_controls():
    solution = sgjax.solve(problems.bounds(1e-8), 28)
    assert solution.stats.iterations <= 24 * solution.stats.newton_steps
    # Less ρ can only lower the cost, and by no more than the control's share of it.
    assert 0 < problems.OBJECTIVES["bounds"] - solution.objective < 1e-4 * 20**2 / 2


def test_traced_choice_and_derivative_of_simulate():
    """y = (x − (1 − e^(−βx)) / (1 − e^(−β))) / −β solves −(y′ + βy)′ = 1."""
    exact = lambda b: (0.25 - jnp.expm1(-0.25 * b) / jnp.expm1(-b)) / -b

    def state(beta):
        pde = sgjax.CDR(sgjax.Box(0, 1), beta=beta, source=1)
        simulation = sgjax.simulate(pde, 80)
        return simulation.state(0.25), simulation.stats.iterations

    solve = jax.jit(jax.value_and_grad(state, has_aux=True))
    for beta in [1.0, 200.0]:
        (value, iterations), slope = solve(beta)
        assert iterations <= 24
        assert value == approx(exact(beta))
        assert slope == approx(jax.grad(exact)(beta))


@pytest.mark.slow
def test_slabs_in_float32_agree_with_one_device_in_float64():
    problem = contrast(100)
    expected = sgjax.solve(problem, 28).objective
    with jax.enable_x64(False):
        solution = sgjax.solve(problem, 28, devices=jax.devices()[:4])
    assert solution.objective.dtype == jnp.float32
    assert solution.stats.iterations <= 32
    assert solution.objective == approx(expected, rel=1e-4)


@pytest.mark.slow
def test_tuning_mends_a_poor_start():
    start = Robust(16, shift=30)
    tuning = sgjax.tune_preconditioner(
        contrast(10), 10, preconditioner=start, steps=15, progress=False
    )
    assert tuning.iterations < tuning.initial_iterations
    assert tuning.preconditioner.shift < 30
    assert tuning.preconditioner.coarse_modes == 16


def choice(problem, devices=None):
    layout = Layout.over(devices)
    statement = Statement.of(problem, None, Faults())
    sampler = statement.sampler(6, layout, Faults())
    return default_preconditioner(measure(sample(statement, sampler, None)))


def test_a_batch_makes_one_choice():
    is_hard = jax.vmap(lambda rho: choice(problems.bounds(rho)).is_hard, out_axes=None)
    assert not is_hard(jnp.array([1e-2, 1e-3]))
    assert is_hard(jnp.array([1e-2, 1e-8]))


def test_a_split_solve_ignores_traced_measures():
    def check(rho):
        chosen = choice(problems.bounds(rho), jax.devices()[:2])
        assert isinstance(chosen, sgjax.SGPreconditioner)

    jax.eval_shape(check, 1e-8)


@pytest.mark.parametrize(
    "problem",
    [
        sgjax.examples.case_i(2, rho=1e-8).problem,
        sgjax.examples.case_c2().problem,
        problems.mother(),
        problems.layer(),
        problems.bounds(),
        contrast(4),
        inclusion(10),
    ],
)
def test_easy_problems_keep_the_papers_preconditioner(problem):
    assert isinstance(choice(problem), sgjax.SGPreconditioner)


@pytest.mark.parametrize(
    "change",
    [
        {"observe": sgjax.Sensors([[0.3, 0.4]])},
        {"observe": lambda x: x[0]},
        {"sparsity": 1e-3},
        {"pde": inclusion(1e3).pde},
        {"pde": sgjax.CDR(problems.SQUARE, gamma=lambda x: 1e7 * x[0])},
        {"pde": sgjax.CDR(problems.SQUARE, gamma=lambda x: -1e5 * x[0])},
    ],
)
def test_other_hard_problems_get_the_robust_one(change):
    arguments = {"pde": sgjax.CDR(problems.SQUARE), "target": 1, "rho": 1e-8}
    assert isinstance(choice(sgjax.ControlProblem(**(arguments | change))), Robust)


@pytest.mark.parametrize("name", ["shift", "reach", "blur"])
def test_refuses_constants_that_are_not_positive(name):
    with pytest.raises(ValueError, match=f"`{name}` must be positive"):
        sgjax.solve(contrast(100), 28, preconditioner=Robust(**{name: 0}))


def test_refuses_an_empty_coarse_space():
    with pytest.raises(ValueError, match="`coarse_modes` is 0"):
        Robust(0)


def test_newton_passes_through_a_singular_step():
    pde = sgjax.CDR(problems.SQUARE, boundary=sgjax.Neumann())
    target = lambda x: jnp.sin(6 * x[0]) + 0.2
    problem = sgjax.ControlProblem(pde, target, 1e-6, bounds=(-5, 5))
    # No heat leaves, so none may enter.
    assert abs(sgjax.solve(problem, 24).control.integral()) < 1e-6
