"""Problems with no solution, and starts from which plain Newton steps fail."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import sgjax
from sgjax import Box, ControlProblem, Integral

from ..dense import Dense
from ..helpers import approx

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}


def test_infeasible_constraints_are_named():
    def solve(state, control):
        constraints = [
            Integral("state", lower=state),
            Integral("control", lower=control),
            Integral("control", upper=0.9),
        ]
        problem = ControlProblem(
            sgjax.CDR(LINE), 0, 1e-3, bounds=(-1, 1), constraints=constraints
        )
        return sgjax.solve(problem, 12)

    # With |u| ≤ 1 the state's integral is at most 1/12.
    assert solve(0.08, 0.5).state.integral() == approx(0.08, rel=1e-8)
    for state, control in [(0.09, 0.0), (0.0, 1.1), (0.0, 0.95), (50.0, 0.0)]:
        with pytest.raises(sgjax.ConvergenceError, match="infeasible"):
            solve(state, control)


def test_bratu_is_solved_up_to_its_fold_and_refused_past_it():
    bratu = lambda rate: sgjax.CDR(LINE, nonlinearity=lambda y, x: -rate * jnp.exp(y))
    for rate in [1.0, 3.5]:
        theta = scipy.optimize.brentq(
            lambda t, rate=rate: t - np.sqrt(2 * rate) * np.cosh(t / 4), 0, 4.79
        )
        middle = sgjax.simulate(bratu(rate), 24).state(0.5)
        assert middle == approx(2 * np.log(np.cosh(theta / 4)), rel=1e-8)
    for rate in [3.52, 5.0, 20.0]:
        with pytest.raises(sgjax.ConvergenceError, match="no solution"):
            sgjax.simulate(bratu(rate), 24)


def test_cold_starts_that_full_steps_would_lose():
    # The first Jacobian is singular; the first full step would overflow.
    for nonlinearity, source, expected in [
        (lambda y, x: y**3, 8, 2),
        (lambda y, x: jnp.exp(y), 1e4, np.log(1e4)),
    ]:
        pde = sgjax.CDR(
            LINE, nonlinearity=nonlinearity, source=source, boundary=sgjax.Neumann()
        )
        assert sgjax.simulate(pde, 6).state(0.3) == approx(expected, rel=1e-9)


def test_too_few_newton_steps_say_so():
    problem = ControlProblem(sgjax.CDR(LINE), jnp.exp, 1e-5, bounds=(-5, 20))
    solution = sgjax.solve(problem, 8, max_newton_steps=1, throw=False)
    assert solution.result == sgjax.Status.newton_max_steps_reached


def test_a_huge_first_residual_does_not_loosen_the_tolerance():
    # Poisson-Boltzmann: far from the walls, y hardly depends on the wall's value.
    pde = sgjax.CDR(
        LINE, nonlinearity=lambda y, x: jnp.sinh(y), boundary=sgjax.Dirichlet(30)
    )

    def half_width(middle):
        slope = lambda t: (
            2 * t / np.sqrt(2 * (np.cosh(middle + t**2) - np.cosh(middle)))
        )
        return scipy.integrate.quad(slope, 0, np.sqrt(30 - middle))[0]

    expected = scipy.optimize.brentq(lambda m: half_width(m) - 0.5, 1, 10)
    assert sgjax.simulate(pde, 128).state(0.5) == approx(expected, rel=1e-3)


def test_a_nonlinearity_without_a_second_derivative_at_zero():
    pde = sgjax.CDR(LINE, nonlinearity=lambda y, x: jnp.maximum(y, 0) ** 1.5)
    assert (
        sgjax.solve(ControlProblem(pde, 1, 1e-3), 16, **DIRECT).stats.newton_steps < 10
    )


def test_constraints_that_the_first_linearisation_cannot_meet():
    pde = sgjax.CDR(LINE, nonlinearity=lambda y, x: 100 * y**3)
    for control, bounds in [(-997, (-1000, -970)), (150, (-np.inf, np.inf))]:
        mean = sgjax.simulate(pde, 24, control=control, **DIRECT).state.integral()
        constraint = Integral("state", lower=mean, upper=mean)
        problem = ControlProblem(pde, 0, 1e-2, bounds=bounds, constraints=[constraint])
        solution = sgjax.solve(problem, 24, **DIRECT)
        assert solution.state.integral() == approx(mean, rel=1e-8)
        assert solution.stats.newton_steps <= 30


def test_float32_meets_a_budget_that_is_small_beside_the_target():
    for amplitude, rho, bounds, budget in [
        (100.0, 1e-4, (0, 10), 5),
        (0.0, 1e-3, (-1, 0), -0.5),
    ]:
        with jax.enable_x64(False):
            problem = ControlProblem(
                sgjax.CDR(LINE),
                lambda x, a=amplitude: a * jnp.sin(2 * jnp.pi * x),
                rho,
                bounds=bounds,
                sparsity=0.1,
                constraints=[Integral("control", lower=budget, upper=budget)],
            )
            integral = sgjax.solve(problem, 24, **DIRECT).control.integral()
        assert integral == approx(budget, rel=2e-3)


def test_an_insulated_box_whose_control_starts_at_a_bound():
    for rho, source, lower in [(1e-4, -0.5, 0), (1e-2, -3.0, 1), (1e-7, -3.9, 1)]:
        pde = sgjax.CDR(LINE, source=source, boundary=sgjax.Neumann())
        target = lambda x: 1 + jnp.cos(jnp.pi * x)
        problem = ControlProblem(pde, target, rho, bounds=(lower, 4))
        assert sgjax.solve(problem, 24).control.integral() == approx(-source, rel=1e-8)


def test_a_problem_that_is_not_convex_reaches_a_minimum():
    # Ignition: the PDE alone would run away at the temperatures that are wanted.
    pde = sgjax.CDR(LINE, nonlinearity=lambda y, x: -jnp.exp(y))
    solution = sgjax.solve(ControlProblem(pde, 4, 1e-2), 12, **DIRECT)
    dense = Dense([0], [1], (12,))
    stiffness, rule = dense.operator(lambda x: 1.0, lambda x: 0.0), dense.lobatto

    @jax.jit
    @jax.value_and_grad
    def cost(y):
        load = stiffness @ y - rule.values.T @ (rule.weights * jnp.exp(rule.values @ y))
        misfit = dense.gauss.weights @ (dense.gauss.values @ y - 4) ** 2
        return (misfit + 1e-2 * load @ jnp.linalg.solve(dense.mass, load)) / 2

    best = scipy.optimize.minimize(cost, np.zeros(11), jac=True)
    assert solution.objective == approx(best.fun, rel=1e-8)


def test_a_warm_start_where_zero_is_a_root():
    # −y″ = k(y − y³) has a second solution only for k > π².
    pde = lambda k, source: sgjax.CDR(
        LINE, nonlinearity=lambda y, x: k * (y**3 - y), source=source
    )
    start = sgjax.simulate(pde(5.0, 6.0), 16, **DIRECT)
    solve = lambda k: sgjax.simulate(pde(k, 0.0), 16, initial=start, **DIRECT).state(
        0.5
    )
    assert abs(solve(5.0)) < 1e-9
    assert 0.7 < solve(20.0) < 1
