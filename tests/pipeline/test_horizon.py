"""`solve` on an `Evolution`."""

import pickle

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import Box, ControlProblem, Elements, Evolution, Faces, InTime, Piecewise
from sgjax._basis.time_axis import TimeAxis
from sgjax._operators.mode_solve import mode_solve

from .. import dense_time, evolutions
from ..helpers import approx, finite_differences, relative_error
from ..problems import SQUARE

LINE = Box(0, 1)
TWO = Elements(4, count=2)


@pytest.mark.slow
def test_drift_in_iterations_that_do_not_grow():
    counts = []
    for degree, time in (12, 8), (28, 40):
        solution = sgjax.solve(evolutions.drift(), degree, time=time)
        counts.append(int(solution.stats.iterations))
    assert abs(solution.objective - evolutions.DRIFT[0]) < 1e-10
    assert abs(solution.state(1.0, [0.5, 0.5]) - evolutions.DRIFT[1]) < 1e-8
    assert max(counts) <= min(30, counts[0] + 2)


def test_cycle_is_solved_at_once():
    solution = sgjax.solve(evolutions.cycle(), 16, time=24)
    assert solution.objective == approx(evolutions.CYCLE[0], rel=1e-10)
    assert abs(solution.state(1 / 8, [0.25, 0.5]) - evolutions.CYCLE[1]) < 1e-8
    assert solution.stats.iterations == 1
    assert solution.state(0.0, [0.3, 0.4]) == approx(
        solution.state(1.0, [0.3, 0.4]), rel=1e-12
    )


def test_cycle_in_float32():
    with jax.enable_x64(False):
        objective = sgjax.solve(evolutions.cycle(), 16, time=24).objective
    assert objective.dtype == np.float32
    assert objective == approx(evolutions.CYCLE[0], rel=1e-5)


@pytest.mark.parametrize("is_periodic", [False, True])
@hypothesis.given(seed=st.integers(0, 1000))
def test_a_modes_solve_in_time_leaves_no_residual(is_periodic, seed):
    random = np.random.default_rng(seed)
    time = TimeAxis(np.cumsum([0, *10 ** random.uniform(-2, 1, 3)]), 5, is_periodic)
    m, rate, o, c, terminal = 10 ** random.uniform(-2, 2, (5, 1))
    loads = random.normal(size=(2, time.size, 1))
    y, q = _mode_solve(time, m, np.array([[rate, -c], [o, rate]]), terminal, loads)[
        ..., 0
    ]
    derivative = jax.jacobian(time.derivative)(np.zeros(time.size))
    last, w = jax.grad(lambda x: time.at_ends(x)[-1])(y), time.weights
    state = m * (derivative @ y) + rate * y - c * q
    pulse = terminal * (last @ y) * last / time.duration
    adjoint = (m * (derivative.T @ (w * q)) + pulse) / w + rate * q + o * y
    assert relative_error([state, adjoint], loads[..., 0]) < 1e-7


@jax.jit
def _mode_solve(time, capacity, matrix, terminal, loads):
    return jnp.stack(mode_solve(time, capacity, matrix, terminal)(list(loads)))


@pytest.mark.parametrize("dim", [1, pytest.param(3, marks=pytest.mark.slow)])
def test_a_manufactured_semilinear_problem(dim):
    """2y′ − Δy + y³ = f + u, with the adjoint p = ρu = (1.5 − t) s / 10."""
    s, rho, k = lambda x: jnp.sin(jnp.pi * x).prod(), 0.05, dim * np.pi**2
    y, p = lambda t, x: jnp.exp(t) * s(x), lambda t, x: (1.5 - t) * s(x) / 10
    source = InTime(lambda t, x: (2 + k) * y(t, x) + y(t, x) ** 3 - p(t, x) / rho)
    target = InTime(lambda t, x: y(t, x) + s(x) / 5 + (k + 3 * y(t, x) ** 2) * p(t, x))
    box = Box([0] * dim, [1] * dim)
    pde = sgjax.CDR(box, source=source, nonlinearity=lambda y, x: y**3)
    terminal = 4, InTime(lambda t, x: y(t, x) + 2 * p(t, x) / 4)
    problem = ControlProblem(
        Evolution(pde, 1, s, capacity=2), target, rho, terminal=terminal
    )
    solution, x = sgjax.solve(problem, 16, time=10), np.array([0.3, 0.5, 0.6][:dim])
    assert solution.state(0.7, x) == approx(y(0.7, x), rel=1e-8)
    assert solution.control(0.2, x) == approx(p(0.2, x) / rho, rel=1e-7)


def rod(**options):
    evolution = Evolution(sgjax.CDR(LINE, alpha=0.2), 1, lambda x: x[0] * (1 - x[0]))
    target = InTime(lambda t, x: (1 - 3 * t) * x[0] ** 2 * (1 - x[0]))
    return ControlProblem(evolution, target, 1e-3, terminal=(0.3, 0.1), **options)


@pytest.mark.parametrize(
    "place", [None, [(0.1, 0.4), (0.5, 0.9)]], ids=["volume", "heaters"]
)
@pytest.mark.slow
def test_bounds_agree_with_a_dense_optimiser(place):
    lower, upper = lambda t: -0.6 + 0 * t, lambda t: 0.3 + t
    target = lambda t, x: (1 - 3 * t) * x**2 * (1 - x)
    data = (
        lambda x: x * (1 - x),
        target,
        1e-3,
        (0.3, lambda x: 0.1),
        place,
        (lower, upper),
    )
    objective, t, control = dense_time.optimum(10, 4, 2, 0.2, *data)
    assert (control == -0.6).any() and np.isclose(control, upper(t)[:, None]).any()

    actuate = place and sgjax.Actuators([Box(*interval) for interval in place])
    problem = rod(actuate=actuate, bounds=(-0.6, InTime(lambda t, x: upper(t))))
    solution = sgjax.solve(problem, 10, time=TWO)
    assert solution.objective == approx(objective, rel=1e-9)
    fine, x = np.linspace(0, 1, 99), dense_time.gauss(11)[0]
    read = solution.amplitudes if place else lambda t: solution.control(t, x)
    assert relative_error(read(t), control) < 1e-7
    assert (read(fine) >= -0.6).all() and (
        read(fine) <= upper(fine)[:, None] + 1e-15
    ).all()
    again = sgjax.simulate(problem.pde, 10, time=TWO, control=solution.control)
    assert relative_error(again.state(fine, x), solution.state(fine, x)) < 1e-8


def _with_face(kind, value):
    face = sgjax.Robin(2, value) if kind == "robin" else sgjax.Dirichlet(value)
    return Evolution(sgjax.CDR(LINE, alpha=0.2, boundary={"left": face}), 1, 0.0)


@pytest.mark.parametrize(
    "kind", ["robin", pytest.param("held", marks=pytest.mark.slow)]
)
@pytest.mark.slow
def test_a_face_control_is_stationary_for_the_cost_that_simulate_gives(kind):
    points, target = np.array([0.3, 0.6]), lambda t, x: jnp.array([t, jnp.sin(3 * t)])
    sensors = sgjax.Sensors(points)
    problem = ControlProblem(
        _with_face(kind, 0), InTime(target), 0.1, observe=sensors, actuate=Faces("left")
    )
    solution = pickle.loads(pickle.dumps(sgjax.solve(problem, 10, time=8)))
    t, w = dense_time.gauss(9)

    def cost(change):
        u = lambda t, x: solution.control(t, 0.0) + jnp.polyval(change, t)
        state = sgjax.simulate(_with_face(kind, InTime(u)), 10, time=8).state
        misfit = state(t, points) - target(t, None).T
        return w @ ((misfit**2).sum(axis=1) + 0.1 * u(t, None) ** 2) / 2

    value, slope = jax.jit(jax.value_and_grad(cost))(jnp.zeros(3))
    assert value == approx(solution.objective, rel=1e-9) and abs(slope).max() < 1e-9
    assert solution.control.integral() == approx(
        w @ solution.control(t, 0.0), rel=1e-12
    )


def results(p):
    alpha, duration, height, capacity, beat, rho, weight, edge = p
    pde = sgjax.CDR(LINE, alpha=alpha, source=InTime(lambda t, x: jnp.sin(beat * t)))
    problem = ControlProblem(
        Evolution(
            pde, duration, lambda x: height * x[0] * (1 - x[0]), capacity=capacity
        ),
        InTime(lambda t, x: t * x[0]),
        rho,
        observe=Box(0.1, edge),
        bounds=(None, 1.0),
        terminal=(weight, 0.2),
    )
    solution = sgjax.solve(problem, 8, time=6)
    return jnp.array(
        [solution.objective, solution.state(0.5, 0.4), solution.control(0.1, 0.2)]
    )


@pytest.mark.slow
def test_gradients_agree_with_finite_differences():
    p = jnp.array([0.3, 1.1, 0.8, 1.5, 2.0, 0.05, 0.4, 0.7])
    expected = finite_differences(jax.jit(results), p, 1e-4)
    for found, row in zip(jax.jit(jax.jacrev(results))(p), expected, strict=True):
        assert relative_error(found, row) < 1e-6


@pytest.mark.slow
def test_hessians_agree_with_finite_differences():
    def reading(p):
        evolution = Evolution(sgjax.CDR(LINE, alpha=p[0]), p[1], 1.0)
        return sgjax.solve(ControlProblem(evolution, 0.5, 0.1), 8, time=TWO).state(
            0.3, 0.4
        )

    p = jnp.array([0.3, 1.1])
    expected = finite_differences(jax.jit(jax.grad(reading)), p)
    assert relative_error(jax.jit(jax.hessian(reading))(p), expected) < 1e-6


@pytest.mark.slow
def test_cells_and_a_dense_solve_agree_at_high_contrast():
    block = Box([0.3, 0.3], [1, 0.7])
    pde = sgjax.CDR(
        SQUARE, alpha=Piecewise([(block, 1e4)], 1), boundary=sgjax.Robin(1, 2)
    )
    problem = ControlProblem(
        Evolution(pde, 0.1, capacity=Piecewise([(block, 100)], 1)), 1, 1e-4
    )
    solve = lambda **options: sgjax.solve(problem, Elements(4), time=3, **options)
    exact, cells = (
        solve(solver=sgjax.Direct()),
        solve(preconditioner=sgjax.CellPreconditioner(1)),
    )
    assert cells.objective == approx(exact.objective, rel=1e-8)
    assert cells.stats.iterations < 40


@pytest.mark.slow
def test_an_earlier_solution_is_a_start():
    first = sgjax.solve(evolutions.drift(), 12, time=8)
    again = sgjax.solve(
        evolutions.drift(), first.elements, time=first.time, initial=first
    )
    assert again.stats.iterations <= 2
    guessed = sgjax.solve(
        evolutions.drift(), 12, time=8, initial=evolutions.drift().target
    )
    for other in again, guessed:
        assert other.objective == approx(first.objective, rel=1e-9)


@pytest.mark.slow
def test_refine_chooses_the_time_too():
    solution = sgjax.refine(evolutions.drift(), 1e-3)
    assert solution.error_estimate <= 1e-3
    assert solution.objective == approx(evolutions.DRIFT[0], rel=1e-5)


def test_pictures_show_the_right_instants(tmp_path):
    solution = sgjax.solve(evolutions.cycle(), 16, time=24)
    row = sgjax.plot.snapshots(solution, [0.0, 1 / 8], at={1: 0.5})
    x, y = row[0].lines[1].get_data()
    assert np.interp(0.25, x, y) == approx(evolutions.CYCLE[1], rel=1e-3)
    panels = sgjax.plot.solution(solution, target=evolutions.cycle().target, times=3)
    assert [ax.get_title() for ax in panels[3:7:3]] == [
        "state, t = 0",
        "control, t = 0",
    ]
    assert len({ax.images[0].get_clim() for ax in panels[:6]}) == 1

    ax = sgjax.plot.field(0.0, SQUARE, colorbar=False)
    sgjax.plot.animation(solution, [0.5, 1 / 8], ax=ax).save(
        tmp_path / "cycle.gif", "pillow"
    )
    shown = ax.images[-1].get_array()[63:65, 31:33].mean()
    assert shown == approx(evolutions.CYCLE[1], rel=1e-3)


@pytest.mark.slow
def test_gradients_of_a_problem_whose_nodes_in_time_are_taken_in_turn():
    def reading(p):
        pde = sgjax.CDR(SQUARE, alpha=InTime(lambda t, x: 1 + p[0] * t * x[0]))
        evolution = Evolution(pde, p[1], evolutions.dome)
        options = {"time": 3, "preconditioner": sgjax.SGPreconditioner()}
        best = sgjax.solve(ControlProblem(evolution, 1, 0.1), 70, **options)
        run = sgjax.simulate(evolution, 70, **options)
        return best.state(0.1, [0.4, 0.5]) + run.state(0.1, [0.4, 0.5])

    p = jnp.array([0.5, 0.2])
    expected = finite_differences(jax.jit(reading), p)
    assert relative_error(jax.jit(jax.grad(reading))(p), expected) < 1e-6
