import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from experiments import known_answers

from .. import problems
from ..helpers import approx


@pytest.mark.parametrize("degree", [4, 7, 10, 15])
def test_the_estimate_is_within_a_factor_of_100(degree):
    example = sgjax.examples.case_i(2)
    solution = sgjax.solve(example.problem, degree, solver=sgjax.Direct())
    assert 0.03 < solution.error_estimate / max(example.errors(solution)) < 30


def test_the_estimate_is_not_small_on_an_unresolved_layer():
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=1e-3, velocity=1, source=1)
    assert sgjax.simulate(pde, 16, solver=sgjax.Direct()).error_estimate > 0.03


def test_the_estimate_of_a_batch_is_that_of_each_member():
    solve = lambda rho: sgjax.solve(problems.mother(rho), 7)
    batch = jax.vmap(solve)(jnp.array([1e-2, 1e-6]))
    assert batch.error_estimate[1] == approx(solve(1e-6).error_estimate)


def ripples():
    exact = lambda x: jnp.sin(4 * jnp.pi * x[0]) * x[1] * (1 - x[1])
    return sgjax.examples.manufactured(sgjax.CDR(problems.SQUARE), exact, exact, 1e-3)


@pytest.mark.slow
def test_refine_raises_only_the_axis_that_needs_it():
    example = ripples()
    solution = sgjax.refine(example.problem, 1e-6, degree=(12, 8))
    assert solution.degree[0] > 12 and solution.degree[1] == 8
    assert solution.error_estimate <= 1e-6 and max(example.errors(solution)) < 1e-5


@pytest.mark.slow
def test_refine_stops_at_a_stated_size():
    with pytest.raises(sgjax.ConvergenceError, match=r"degree \(18, \d+\).*max_degree"):
        sgjax.refine(ripples().problem, 1e-9, degree=(12, 8), max_degree=18)


def test_refine_takes_a_pde_and_a_tolerance_below_the_solvers_default():
    pde = sgjax.CDR(sgjax.Box(0, 1), source=lambda x: jnp.exp(x[0]))
    state = sgjax.refine(pde, 1e-12).state
    assert state(0.5) == approx((1 + np.e) / 2 - np.exp(0.5), rel=1e-11)


@pytest.mark.slow
def test_the_estimate_is_not_small_at_jumps_and_kinks():
    line, x = sgjax.Box(0, 1), np.linspace(0, 1, 400)
    layered = sgjax.CDR(
        line, alpha=sgjax.Piecewise([(sgjax.Box(0, 0.4), 1)], 100), source=1
    )
    bounded = sgjax.ControlProblem(
        sgjax.CDR(line), lambda x: jnp.sin(2 * jnp.pi * x), 1e-7, bounds=(-20, 10)
    )
    for run, problem, name in [
        (sgjax.simulate, layered, "state"),
        (sgjax.solve, bounded, "control"),
    ]:
        coarse, fine = (run(problem, n, solver=sgjax.Direct()) for n in (48, 300))
        values, expected = (getattr(s, name)(x) for s in (coarse, fine))
        error = np.linalg.norm(values - expected) / np.linalg.norm(expected)
        assert 0.1 < coarse.error_estimate / error < 10


def test_a_function_that_leaves_only_rounding_on_a_face_needs_no_cuts():
    """The state is 1 − x₁, whose zero on the top face is a sum that cancels."""
    noise = lambda x: (x[0] * 3.3 + x[1]) - x[0] * 3.3 - 1
    faces = dict.fromkeys(
        ["left", "right", "bottom"], sgjax.Dirichlet(lambda x: 1 - x[1])
    )
    pde = sgjax.CDR(
        sgjax.Box([0, 0], [1, 1]), boundary=faces | {"top": sgjax.Dirichlet(noise)}
    )
    solution = sgjax.refine(pde, 1e-6, max_unknowns=20_000)
    assert solution.state([0.3, 0.6]) == pytest.approx(0.4)


@pytest.mark.slow
def test_a_kink_that_no_datum_shows_gets_elements_of_its_own():
    """The control has one wherever it meets its bound."""
    case = known_answers.capped(np.random.default_rng(0))
    solution = sgjax.refine(case.problem, 1e-6)
    assert case.error(solution) < 3e-6
    assert solution.elements.breaks is not None


@pytest.mark.slow
def test_a_search_in_float32_leaves_the_next_in_float64():
    def wall():
        layers = [(sgjax.Box(1000, 1000.2), 0.8), (sgjax.Box(1000.2, 1000.3), 0.04)]
        faces = {"left": sgjax.Dirichlet(263), "right": sgjax.Dirichlet(293)}
        alpha = sgjax.Piecewise(layers, 0.5)
        return sgjax.CDR(sgjax.Box(1000, 1000.32), alpha=alpha, boundary=faces)

    with jax.enable_x64(False):
        sgjax.refine(wall(), 1e-3)
    assert sgjax.refine(wall(), 1e-8).flux("right") == approx(30 / 2.79, rel=1e-8)


def _applied(x):
    return (1 + 0 * x).at[0].apply(jnp.exp)[0]


def _counted(x):
    masks = x[0] > -jnp.arange(1, 4), np.ones((3, 2), bool)
    return jnp.einsum("i,ij,j->", *masks, np.ones(2))


def _selected(x):
    return jnp.select([x[0] < k / 96 for k in range(1, 97)], [1.0] * 96, 1.0)


@pytest.mark.parametrize(
    ("source", "value"), [(_applied, np.e), (_counted, 6), (_selected, 1)]
)
def test_refine_gives_a_function_the_value_that_jax_does(source, value):
    """A constant source s gives y(½) = s/8."""
    solution = sgjax.refine(sgjax.CDR(sgjax.Box(0, 1), source=source), 1e-4)
    assert solution.state(0.5) == approx(value / 8, rel=1e-8)
