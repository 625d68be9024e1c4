import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import Dirichlet, Neumann, Robin

from .. import problems
from ..helpers import approx, relative_error

PAPERS = {"solver": sgjax.FGMRES(), "preconditioner": sgjax.SGPreconditioner()}


def test_faces_problem_and_flat_iteration_counts():
    solution = sgjax.solve(problems.faces(), 48, **PAPERS)
    assert solution.objective == approx(problems.OBJECTIVES["faces"], rel=1e-8)
    assert solution.state([1.3, 0.6]) == approx(0.45366443, rel=1e-7)
    assert solution.control([1.3, 0.6]) == approx(2.8149751, rel=1e-6)
    coarse = sgjax.solve(problems.faces(), 12, **PAPERS)
    assert solution.stats.iterations <= coarse.stats.iterations + 2


def test_layer():
    solution = sgjax.solve(problems.layer(), 48)
    assert solution.objective == approx(problems.OBJECTIVES["layer"], rel=1e-8)


@pytest.mark.slow
def test_every_kind_of_face_in_3d_converges_spectrally():
    box = sgjax.Box([0, -1, 0.5], [1, 1, 2])
    pde = sgjax.CDR(
        box,
        alpha=lambda x: (2 + x[0]) * jnp.eye(3) + 0.2 * jnp.outer(x, x),
        beta=lambda x: jnp.array([x[1], 1, -x[2]]),
        velocity=[0.5, -1, 2],
        gamma=lambda x: 3 + x[1],
        boundary={
            "right": Neumann(),
            "bottom": Robin(lambda x: 2 + x[0] * x[2]),
            "top": Robin(30),
            "back": Neumann(),
        },
    )
    state = lambda x: jnp.exp(x[0] - x[2] / 2) * jnp.cos(2 * x[1] + x[0])

    def control(x):
        distances = (x - box.lower) * (box.upper - x)
        return jnp.sin(1 + x[0] + x[1] * x[2]) * (10 * distances.prod()) ** 2

    example = sgjax.examples.manufactured(pde, state, control, 1e-2)
    coarse, fine = (
        max(example.errors(sgjax.solve(example.problem, degree, **PAPERS)))
        for degree in [(7, 9, 8), (14, 19, 16)]
    )
    assert fine < 1e-8 and fine < 1e-4 * coarse


@pytest.mark.parametrize("dim", [1, 2, 3])
def test_dirichlet_data_on_every_face_and_corner(dim):
    box = sgjax.Box([0.5, -1, 0][:dim], [2, 0, 3][:dim])
    alpha, rates = np.array([2.0, 1.0, 0.5][:dim]), np.array([1.0, -2.0, 0.7][:dim])
    exact = lambda x: jnp.exp(rates @ x)
    pde = sgjax.CDR(
        box, alpha=np.diag(alpha), gamma=alpha @ rates**2, boundary=Dirichlet(exact)
    )
    result = sgjax.simulate(pde, (14, 13, 15)[:dim])
    points = np.random.default_rng(0).uniform(box.lower, box.upper, (20, dim))
    points = np.concatenate([points, [box.lower, box.upper]])
    assert relative_error(result.state(points), jax.vmap(exact)(points)) < 1e-11
    assert result.stats.iterations == 0


@pytest.mark.parametrize("x64", [True, False])
def test_robin_modes_keep_the_preconditioner_exact(x64):
    # −y″ = 1 with y′(0) = 0 and y′(1) + c y(1) = 0.
    for c in [1e-1, 1.0, 1e3, 1e6]:
        with jax.enable_x64(x64):
            pde = sgjax.CDR(
                sgjax.Box(0, 1),
                source=1,
                boundary={"left": Neumann(), "right": Robin(c)},
            )
            result = sgjax.simulate(pde, 24, **PAPERS)
            assert result.state(0.0) == approx(0.5 + 1 / c, rel=1e-9 if x64 else 1e-4)
        assert not x64 or result.stats.iterations <= 2


def test_all_neumann_without_reaction_is_a_control_problem():
    # Mode by mode y = target / (1 + ρμ²), and the mean of u has to cancel the source.
    pde = sgjax.CDR(problems.SQUARE, source=2, boundary=Neumann())
    target = lambda x: 3 + jnp.cos(jnp.pi * x[0])
    solution = sgjax.solve(sgjax.ControlProblem(pde, target, 1e-2), 16)
    assert solution.state([0, 0.4]) == approx(3 + 1 / (1 + 1e-2 * np.pi**4), rel=1e-10)
    assert solution.control.integral() == approx(-2, rel=1e-10)


def test_velocity_carries_matter_along_it_and_beta_against_it():
    line, x = sgjax.Box(0, 1), np.linspace(0, 1, 9)
    exact = (x - np.expm1(10 * x) / np.expm1(10)) / 10
    for convection in [{"velocity": 10}, {"beta": -10}]:
        state = sgjax.simulate(sgjax.CDR(line, source=1, **convection), 24).state
        assert relative_error(state(x), exact) < 1e-9


def test_piecewise_flux_through_a_window_is_conserved():
    window = sgjax.Piecewise([(sgjax.Box([0, 0.23], [0.1, 0.6]), 5)])
    boundary = dict.fromkeys(["left", "right", "bottom", "top"], Neumann(window))
    state = sgjax.simulate(
        sgjax.CDR(problems.SQUARE, gamma=2, boundary=boundary), 8
    ).state
    assert 2 * state.integral() == approx(5 * 0.37, rel=1e-12)


def test_piecewise_dirichlet_data_are_differentiable_in_their_corners():
    def mean(edge):
        hot = Dirichlet(sgjax.Piecewise([(sgjax.Box([0, 0], [1, edge]), 1)]))
        boundary = {
            "left": hot,
            "right": Neumann(),
            "bottom": Neumann(),
            "top": Neumann(),
        }
        return sgjax.simulate(
            sgjax.CDR(problems.SQUARE, boundary=boundary), 8
        ).state.integral()

    np.testing.assert_allclose(jax.jvp(mean, (0.3,), (1.0,)), [0.3, 1], rtol=1e-10)


def test_manufactured_refuses_a_control_that_cannot_be_optimal():
    with pytest.raises(ValueError, match="left face"):
        sgjax.examples.manufactured(
            sgjax.CDR(problems.SQUARE), problems.bump, problems.smooth, 1
        )


def test_a_huge_robin_coefficient_acts_as_dirichlet():
    solve = lambda boundary: sgjax.simulate(
        sgjax.CDR(problems.SQUARE, source=1, boundary=boundary), 16
    )
    expected = solve(Dirichlet(300)).state([0.5, 0.5])
    for c in [1e10, 1e14]:
        assert solve(Robin(c, 300 * c)).state([0.5, 0.5]) == approx(expected, rel=1e-9)


def test_float32_solves_a_copper_plate_in_air():
    # It is nearly isothermal, so rounding its temperature leaves a large residual.
    with jax.enable_x64(False):
        plate = sgjax.CDR(
            sgjax.Box([0, 0], [0.1, 0.1]),
            alpha=400,
            source=1e4,
            boundary=Robin(10, 2930),
        )
        mean = sgjax.simulate(plate, 16).state.integral() / 0.01
    assert mean == approx(293 + 1e4 * 0.01 / (10 * 0.4), rel=1e-4)
