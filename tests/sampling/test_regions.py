import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sgjax
from sgjax import Box, ControlProblem, Piecewise

from .. import problems
from ..dense import Dense, basis_at
from ..helpers import approx, finite_differences, relative_error
from ..problems import SQUARE

DIRECT = {"solver": sgjax.Direct()}
PDE = sgjax.CDR(
    SQUARE, gamma=1, source=1, boundary={"left": sgjax.Dirichlet(problems.smooth)}
)


def test_step():
    solution = sgjax.solve(problems.step(), 64)
    assert solution.objective == approx(problems.OBJECTIVES["step"], rel=1e-5)


def test_regions():
    problem = problems.regions()
    solution = sgjax.solve(problem, 64)
    assert solution.objective == approx(problems.OBJECTIVES["regions"], rel=1e-4)
    assert solution.control([0.41, 0.5]) == 0 != solution.control([0.39, 0.5])
    replay = sgjax.simulate(problem.pde, 64, control=solution.control)
    assert relative_error(replay.state.coefficients, solution.state.coefficients) < 1e-8


def test_overlapping_boxes_count_once():
    def objective(boxes):
        problem = ControlProblem(PDE, 1, 1e-3, observe=boxes, actuate=boxes)
        return sgjax.solve(problem, 6, **DIRECT).objective

    halves = [Box([0.1, 0.2], [0.6, 0.7]), Box([0.4, 0.2], [0.9, 0.7])]
    assert objective(halves) == approx(
        objective(Box([0.1, 0.2], [0.9, 0.7])), rel=1e-12
    )


@jax.jit
def covered_area(corners):
    pieces = [(Box(lower, upper), 1) for lower, upper in corners]
    return sgjax.Field.from_function(SQUARE, 1, Piecewise(pieces)).integral()


SIDES = st.lists(st.integers(0, 8), min_size=2, max_size=2, unique=True).map(sorted)


@given(st.lists(st.tuples(SIDES, SIDES), min_size=3, max_size=3))
def test_a_union_has_the_area_of_its_pixels(boxes):
    pixels = np.zeros((8, 8))
    for rows, columns in boxes:
        pixels[slice(*rows), slice(*columns)] = 1
    corners = np.transpose(boxes, (0, 2, 1)) / 8
    assert covered_area(corners) == approx(pixels.mean(), rel=1e-13)


def test_corners_that_coincide_keep_their_own_derivatives():
    corners = np.array([[[0, 0.2], [0.3, 0.6]], [[0.5, 0.2], [0.6, 0.6]]])
    expected = [[[-0.4, -0.3], [0.4, 0.3]], [[-0.4, -0.1], [0.4, 0.1]]]
    np.testing.assert_allclose(jax.grad(covered_area)(corners), expected, atol=1e-13)


def test_gradients_in_the_corners_of_regions_and_pieces():
    def loss(t):
        insert = Box([t[0], 0.3], [0.8, t[1]])
        pde = sgjax.CDR(
            SQUARE,
            alpha=t[2],
            velocity=[1, 2],
            source=Piecewise([(insert, problems.smooth)]),
        )
        problem = ControlProblem(
            pde,
            Piecewise([(Box([0, 0], [t[3], 1]), 1)], 0.5),
            1e-3,
            observe=Box([t[4], 0.1], [0.9, 0.9]),
            actuate=[Box([0.1, 0.1], [t[5], 0.5]), Box([0.3, t[6]], [0.7, 0.9])],
        )
        solution = sgjax.solve(problem, 4, **DIRECT)
        return solution.objective + solution.control.integral() / 100

    t = np.array([0.25, 0.7, 3.0, 0.55, 0.2, 0.45, 0.4])
    expected = finite_differences(jax.jit(loss), t, 1e-4)
    np.testing.assert_allclose(jax.jit(jax.grad(loss))(t), expected, rtol=1e-7)


def test_a_jump_in_alpha_gives_the_harmonic_mean():
    alpha = Piecewise([(Box(0, 0.3), 4)], default=1)
    pde = sgjax.CDR(Box(0, 1), alpha=alpha, boundary={"right": sgjax.Dirichlet(1)})
    flux = 1 / (0.3 / 4 + 0.7)
    assert sgjax.simulate(pde, 4).state(0.8) == approx(1 - 0.2 * flux, rel=1e-9)


def test_pieces_need_only_be_defined_in_their_boxes_and_the_first_counts():
    right = Box(0.5, 1)
    pieces = [
        (Box(0.75, 1), 7),
        (right, sgjax.Field.from_function(right, 1, lambda x: x[0])),
    ]
    datum = Piecewise(pieces, default=-1)
    np.testing.assert_allclose(datum([0.2, 0.6, 0.8]), [-1, 0.6, 7])
    integral = sgjax.Field.from_function(Box(0, 1), 2, datum).integral()
    assert integral == approx(-0.5 + (0.75**2 - 0.25) / 2 + 1.75, rel=1e-13)


def test_an_observation_weight_rescales_rho():
    target = lambda x: x[0] * x[1]
    solve = lambda rho, **more: sgjax.solve(
        ControlProblem(PDE, target, rho, **more), 6, **DIRECT
    )
    expected = 4 * solve(1e-3).objective
    assert solve(4e-3, observe=4).objective == approx(expected, rel=1e-12)
    assert solve(4e-3, observe=lambda x: 4 + 0 * x[0]).objective == approx(
        expected, rel=1e-12
    )


def test_sensors_match_a_dense_solve_and_move_differentiably():
    points, readings = (
        np.array([[0.3, 0.4], [1.5, 0.2], [1.1, 0.8]]),
        np.array([1, -2, 0.5]),
    )
    pde = sgjax.CDR(Box([0, 0], [2, 1]), alpha=lambda x: 1 + x[0])

    def objective(flat):
        sensors = sgjax.Sensors(flat.reshape(-1, 2))
        return sgjax.solve(
            ControlProblem(pde, readings, 1e-3, observe=sensors), 7
        ).objective

    dense = Dense([0, 0], [2, 1], (7, 7))
    rows = np.einsum(
        "pi,pj->pij", basis_at(points[:, 0] - 1, 7), basis_at(2 * points[:, 1] - 1, 7)
    )
    operator = dense.operator(lambda x: 1 + x[0], lambda x: 0.0)
    response = rows.reshape(3, -1) @ np.linalg.solve(operator, dense.mass)
    u = np.linalg.solve(
        response.T @ response + 1e-3 * dense.mass, response.T @ readings
    )
    expected = (np.sum((response @ u - readings) ** 2) + 1e-3 * u @ dense.mass @ u) / 2
    flat = points.ravel()
    assert objective(flat) == approx(expected, rel=1e-9)
    np.testing.assert_allclose(
        jax.grad(objective)(flat), finite_differences(objective, flat), rtol=1e-6
    )


def test_sensors_read_a_target_function():
    points = jnp.array([0.2, 0.7])
    solve = lambda target: sgjax.solve(
        ControlProblem(
            sgjax.CDR(Box(0, 1)), target, 1e-3, observe=sgjax.Sensors(points)
        ),
        6,
        **DIRECT,
    )
    assert solve(jnp.cos).objective == approx(
        solve(jnp.cos(points)).objective, rel=1e-13
    )


@pytest.mark.slow
def test_corners_that_nearly_coincide_keep_the_digits_of_their_derivatives():
    """α is 2 up to one corner, and a source starts at another, 1e-8 further on."""

    def inflow(a, b):
        alpha, source = Piecewise([(Box(0, a), 2)], 1), Piecewise([(Box(b, 1), 1)])
        pde = sgjax.CDR(Box(0, 1), alpha=alpha, source=source)
        return sgjax.simulate(pde, sgjax.Elements(4)).flux("left")

    exact = lambda a, b: -((1 - b) ** 2) / (2 - a)
    found, right = (jax.grad(f, (0, 1))(0.4, 0.4 + 1e-8) for f in (inflow, exact))
    np.testing.assert_allclose(found, right, rtol=1e-6)


@pytest.mark.slow
def test_a_smooth_controls_region_may_start_where_a_material_ends():
    pde = sgjax.CDR(Box(0, 1), alpha=Piecewise([(Box(0, 0.4), 2)], 1))

    @jax.jit
    @jax.value_and_grad
    def both(start):
        problem = ControlProblem(pde, 1, 1e-3, rho_gradient=1e-4, actuate=Box(start, 1))
        return sgjax.solve(problem, sgjax.Elements(8)).objective

    slope = (both(0.4 + 1e-5)[0] - both(0.4 - 1e-5)[0]) / 2e-5
    assert both(0.4)[1] == approx(slope, rel=1e-3)
