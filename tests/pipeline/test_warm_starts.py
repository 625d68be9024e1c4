"""A large offset never makes a stale start look like the answer."""

import jax
import jax.numpy as jnp
import pytest

import sgjax

from ..helpers import approx

ROD = sgjax.Box(0, 0.1)
CAPACITY, STEP, STEPS = 3.8e6, 0.05, 400


def heat(old, flux, nonlinearity=None, **options):
    """One implicit Euler step of a rod that is heated at one end."""
    rate = CAPACITY / STEP
    pde = sgjax.CDR(
        ROD,
        alpha=lambda x: 45 + 100 * x[0],
        gamma=rate,
        source=lambda x: rate * old(x),
        nonlinearity=nonlinearity,
        boundary={"left": sgjax.Neumann(flux), "right": sgjax.Neumann(0)},
    )
    return sgjax.simulate(pde, 16, preconditioner=sgjax.SGPreconditioner(), **options)


@pytest.mark.parametrize(
    ("nonlinearity", "x64", "flux", "within"),
    [
        (None, False, 1e3, 0.2),  # A step adds four units in the last place.
        (lambda y, x: 0 * y, False, 1e3, 0.2),
        (None, True, 1e-2, 1e-3),
    ],
    ids=["float32", "Newton", "float64"],
)
def test_a_scan_in_kelvin_keeps_the_heat_that_enters(nonlinearity, x64, flux, within):
    def step(last, _):
        return heat(last.state, flux, nonlinearity, initial=last), None

    @jax.jit
    def rise(level):
        first = heat(lambda x: level, flux, nonlinearity)
        last = jax.lax.scan(step, first, length=STEPS)[0]
        return (last.state.integral() - first.state.integral()) / 0.1

    with jax.enable_x64(x64):
        actual = float(rise(jnp.array(300.0)))
    assert actual == approx(flux * STEPS * STEP / CAPACITY / 0.1, rel=within)


def test_a_good_start_with_an_offset_still_saves_iterations():
    old, solver = lambda x: 300 + jnp.cos(30 * x[0]), sgjax.FGMRES()
    cold = heat(old, 1e3, solver=solver)
    warm = heat(old, 1.001e3, solver=solver, initial=cold)
    assert 0 < warm.stats.iterations < cold.stats.iterations


@pytest.mark.slow
def test_a_large_solve_starts_from_half_the_degree(monkeypatch):
    example = sgjax.examples.case_i(2)
    monkeypatch.setattr(sgjax._pipeline.guesses, "_LARGE", 0)
    solution = sgjax.solve(example.problem, 40)
    result = sgjax.simulate(example.problem.pde, 40, control=example.control)
    assert solution.stats.iterations == result.stats.iterations == 0
    assert max(example.errors(solution)) < 1e-8
    assert (result.state - solution.state).norm() < 1e-8
