"""Control on faces and through actuators, bounds on the state, and `nominal`."""

import pickle
from dataclasses import replace

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import sgjax
from sgjax import CDR, Actuators, Box, ControlProblem, Elements, Faces, Integral

from .. import dense, dense_control, problems
from ..helpers import approx, finite_differences, relative_error
from ..problems import CONTROLS, SQUARE

LINE = Box(0, 1)
COUNTING = {"solver": sgjax.FGMRES()}
SIDES = ["left", "right", "bottom", "top"]


def test_control_and_observation_on_a_neumann_face():
    solution = sgjax.solve(problems.inlet(), 32, **COUNTING)
    control = solution.control
    assert solution.objective == approx(CONTROLS["inlet"], rel=1e-7)
    assert control([0, 0.25]) == approx(0.04648588, abs=1e-7)
    assert solution.flux("left") == approx(control.integral(), rel=1e-9)
    assert solution.flux("right") == approx(-control.mean(), rel=1e-9)
    assert np.isnan(solution.to_xarray(3).control.values).tolist() == [
        [k > 0] * 3 for k in range(3)
    ]
    with pytest.raises(ValueError, match="none of the faces"):
        control([0.5, 0.5])
    with pytest.raises(ValueError, match="`source`"):
        sgjax.simulate(CDR(SQUARE, source=control), 4)


def test_control_on_a_dirichlet_face_is_the_trace():
    solution = sgjax.solve(problems.held_face(), 32, **COUNTING)
    assert solution.objective == approx(CONTROLS["held_face"], rel=1e-9)
    for field in solution.control, solution.state:
        assert field([0, 0.25]) == approx(1.37319252, rel=1e-8)
    assert abs(solution.adjoint([0, 0.25])) < 1e-12
    assert solution.flux("left") == approx(-solution.flux("right"), rel=1e-9)
    assert sgjax.solve(problems.held_face(1e-8), 32, **COUNTING).stats.iterations <= 4


@pytest.mark.slow
def test_bounded_control_on_two_walls_replays_and_is_drawn():
    problem = problems.jacket()
    solution = sgjax.solve(problem, 40)
    assert solution.objective == approx(CONTROLS["jacket"], rel=1e-5)
    walls = dict.fromkeys(["bottom", "top"], sgjax.Robin(2, solution.control))
    pde = replace(problem.pde, boundary=problem.pde.boundary | walls)
    replay = sgjax.simulate(pde, 40).state
    assert (replay - solution.state).norm() < 1e-8
    bottom, _ = sgjax.plot.solution(solution)[1].lines
    assert bottom.get_ydata()[-1] == approx(solution.control([2, 0]))
    pyplot.close()


def test_iterations_grow_neither_with_the_degree_nor_as_rho_falls():
    solutions = [
        sgjax.solve(problems.jacket(rho, None), n, **COUNTING)
        for n in (12, 24)
        for rho in (1e-8, 1e-2)
    ]
    assert solutions[-1].objective == approx(CONTROLS["free jacket"], rel=1e-8)
    assert max(solution.stats.iterations for solution in solutions) <= 22


def test_faces_too_large_to_form_their_hessian(monkeypatch):
    pde = CDR(Box([0, 0, 0], [1, 2, 1]), boundary={"top": sgjax.Neumann()})
    problem = ControlProblem(pde, problems.smooth, 1e-6, actuate=Faces("left", "top"))
    expected = sgjax.solve(problem, 5, solver=sgjax.Direct()).objective
    monkeypatch.setattr(sgjax._preconditioners.reduced.inverse, "LARGEST_BATCH", 0)
    solution = sgjax.solve(problem, 5, **COUNTING)
    assert solution.objective == approx(expected, rel=1e-8)
    assert solution.stats.iterations <= 20


@pytest.mark.slow
def test_heaters_on_elements():
    solution = pickle.loads(pickle.dumps(sgjax.solve(problems.heaters(), Elements(8))))
    amplitudes = np.array([37.737408, 45.790605, 56.473297])
    assert solution.objective == approx(CONTROLS["heaters"], rel=1e-7)
    assert relative_error(solution.amplitudes, amplitudes) < 1e-7
    assert solution.control([0.7, 0.3]) == solution.amplitudes[1]
    assert solution.control.norm() == approx(np.sqrt(0.06 * amplitudes @ amplitudes))
    assert sum(map(solution.flux, SIDES)) == approx(-0.06 * amplitudes.sum())
    bars = sgjax.plot.solution(solution)[1].patches
    assert [bar.get_height() for bar in bars] == solution.amplitudes.tolist()
    pyplot.close()


def test_a_rod_in_kelvin_between_a_heater_and_a_wall():
    """y = wall + power·(length − x)/α, so two readings decide both amplitudes."""
    length, alpha, rho = 0.02, 15.0, 1e-9
    faces = {"left": sgjax.Neumann(), "right": sgjax.Dirichlet(290)}
    problem = ControlProblem(
        CDR(Box(0, length), alpha=alpha, boundary=faces),
        [350, 300],
        rho,
        observe=sgjax.Sensors([0, length]),
        actuate=Actuators([Faces("left"), Faces("right")]),
        nominal=[3e4, 0],
    )
    solution = sgjax.solve(problem, 3)
    matrix = np.array([[length / alpha, 1], [0, 1]])
    normal = matrix.T @ matrix + rho * np.eye(2)
    expected = np.linalg.solve(normal, matrix.T @ [60, 10] + [rho * 3e4, 0])
    np.testing.assert_allclose(solution.amplitudes, expected, rtol=1e-6)
    assert solution.control(length) == approx(expected[1])
    assert solution.flux("left") == approx(expected[0]) == -solution.flux("right")


def test_observing_a_face_and_a_nominal_control_in_the_volume():
    """−y″ = u with y′(1) = 0 gives y(1) = ∫xu, so u − nominal is a multiple of x."""
    pde, rho = CDR(LINE, boundary={"right": sgjax.Neumann()}), 1e-3
    problem = ControlProblem(
        pde, 2, rho, observe=Faces("right"), nominal=lambda x: x[0] ** 2
    )
    solution, slope = sgjax.solve(problem, 8), 1.75 / (rho + 1 / 3)
    assert solution.control(0.6) == approx(0.36 + 0.6 * slope)
    assert solution.objective == approx(rho * slope * 1.75 / 2)


def test_sparsity_and_a_budget_apply_to_the_amplitudes():
    shapes = Actuators(
        [lambda x: jnp.sin(jnp.pi * x), lambda x: jnp.sin(2 * jnp.pi * x)]
    )
    target = lambda x: jnp.sin(jnp.pi * x) + 0.1 * jnp.sin(2 * jnp.pi * x)
    budget = Integral("control", upper=2)
    problem = ControlProblem(
        CDR(LINE), target, 1e-6, actuate=shapes, sparsity=2e-3, constraints=budget
    )
    np.testing.assert_allclose(
        sgjax.solve(problem, 16).amplitudes, [np.pi, 0], rtol=1e-8
    )


@pytest.mark.parametrize(
    ("name", "problem", "degree"),
    [
        ("ceiling, 1D", problems.ceiling(1), 64),
        ("ceiling, 2D", problems.ceiling(2), 48),
        ("mittelmann", problems.mittelmann(), 24),
    ],
)
@pytest.mark.slow
def test_ceilings(name, problem, degree):
    solution = sgjax.solve(problem, degree)
    nodes = [(dense.lobatto(degree)[0] + 1) / 2] * problem.pde.box.dim
    assert solution.objective == approx(CONTROLS[name], rel=2e-4)
    assert solution.state.on_grid(nodes).max() == approx(
        problem.state_bounds[1], rel=1e-9
    )
    assert solution.stats.newton_steps <= 30


def test_a_ceiling_that_the_bounds_rule_out_is_reported():
    with pytest.raises(
        sgjax.ConvergenceError, match=r"infeasible.*`state_bounds`.*`bounds`"
    ):
        sgjax.solve(replace(problems.mittelmann(), state_bounds=(None, 0.05)), 24)


@pytest.mark.parametrize("kind", ["volume", "Robin", "Dirichlet", "actuators"])
@hypothesis.given(seed=st.integers(0, 10**6))
@pytest.mark.slow
def test_random_problems_match_a_dense_optimiser(kind, seed):
    rng = np.random.default_rng(seed)
    alpha, gamma, left, target = rng.uniform(0.3, 2, 4)
    rho, nominal, ceiling = (
        10 ** rng.uniform(-5, -1),
        rng.normal(),
        rng.uniform(0.1, 1.5),
    )
    bounds = -(10 ** rng.uniform(-1, 1)), 10 ** rng.uniform(0, 2)
    places = {
        "volume": ("volume", None),
        "actuators": (problems.HEATERS, Actuators(problems.HEATERS)),
    }
    place, actuate = places.get(kind, ("face", Faces("left")))
    left = None if kind == "Dirichlet" else left
    face = sgjax.Dirichlet() if left is None else sgjax.Robin(left)
    pde = CDR(SQUARE, alpha=alpha, gamma=gamma, boundary={"left": face})
    limits = {"nominal": nominal, "bounds": bounds, "state_bounds": (None, ceiling)}
    problem = ControlProblem(pde, target, rho, actuate=actuate, **limits)
    solution = sgjax.solve(
        problem,
        dense_control.DEGREE,
        preconditioner=sgjax.SGPreconditioner(),
        **COUNTING,
    )
    expected = dense_control.optimum(
        place, left, alpha, gamma, target, rho, nominal, bounds, ceiling
    )
    assert solution.objective == approx(expected, rel=1e-7)


@pytest.mark.slow
def test_derivatives_in_corners_a_face_a_ceiling_and_a_nominal():
    def outputs(t):
        corner, ceiling, nominal, value, limit = t
        pde = CDR(LINE, velocity=2, boundary={"left": sgjax.Dirichlet(value)})
        shapes = Actuators([Box(0.3, corner), Faces("left"), lambda x: x[0]])
        limits = {
            "state_bounds": (None, ceiling),
            "constraints": Integral("state", upper=limit),
        }
        problem = ControlProblem(
            pde, 1, 1e-4, actuate=shapes, nominal=nominal, **limits
        )
        solution = sgjax.solve(problem, Elements(4), solver=sgjax.Direct())
        others = [solution.objective, solution.flux("left"), solution.multipliers[0]]
        return jnp.concatenate([solution.amplitudes, jnp.stack(others)])

    t, weights = np.array([0.6, 0.8, 0.5, 0.1, 0.67]), np.arange(1.0, 7)
    both = jax.jit(
        jax.value_and_grad(
            lambda t: (lambda x: (weights @ x, x))(outputs(t)), has_aux=True
        )
    )
    (_, found), gradient = both(t)
    assert found[-1] > 0
    expected = finite_differences(lambda t: both(t)[0][0], t, 1e-4)
    np.testing.assert_allclose(gradient, expected, rtol=1e-5, atol=1e-6)


@pytest.mark.slow
def test_a_ceiling_under_control_on_a_face_in_float32():
    problem = replace(problems.held_face(1e-3), state_bounds=(None, 1.0))
    expected = sgjax.solve(problem, 10, **COUNTING).objective
    with jax.enable_x64(False):
        assert sgjax.solve(problem, 10).objective == approx(expected, rel=1e-4)


def test_a_tiny_robin_coefficient():
    pde = CDR(SQUARE, source=1, boundary=sgjax.Robin(1e-6))
    assert sgjax.simulate(pde, 12).state.mean() == approx(2.5e5 + 1 / 24, rel=1e-10)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        (lambda: {"actuate": Faces("north")}, "unknown face 'north'"),
        (lambda: {"observe": Faces("front")}, "`observe` names the unknown face"),
        (lambda: {"actuate": Actuators([])}, "`shapes` is empty"),
        (
            lambda: {"actuate": Actuators(problems.HEATERS), "bounds": ([0, 0], 1)},
            "each of the 3 actuators",
        ),
        (
            lambda: {"state_bounds": (1, lambda x: x[0])},
            "`state_bounds` has its lower bound above",
        ),
        (lambda: {"state_bounds": (None, -1)}, "Dirichlet values on the left face"),
    ],
)
def test_bad_input_is_refused(options, message):
    solve = lambda: sgjax.solve(ControlProblem(CDR(SQUARE), 1, 1e-2, **options()), 4)
    with pytest.raises(ValueError, match=message):
        solve()


def test_heaters_make_up_the_losses_of_an_insulated_plate():
    pde, heaters = (
        CDR(SQUARE, source=-1, boundary=sgjax.Neumann()),
        Actuators(problems.HEATERS),
    )
    problem = ControlProblem(
        pde, problems.smooth, 1e-4, actuate=heaters, bounds=(0, None)
    )
    assert sgjax.solve(problem, 8).control.integral() == approx(1)


@pytest.mark.slow
def test_second_derivatives_in_a_batch_of_ceilings():
    norm = lambda height: sgjax.solve(problems.ceiling(1, height), 16).control.norm()
    both = jax.vmap(jax.value_and_grad(jax.grad(norm)))
    slopes, curvatures = jax.jit(both)(np.array([0.4999, 0.5, 0.5001]))
    assert curvatures[1] == approx((slopes[2] - slopes[0]) / 2e-4)
