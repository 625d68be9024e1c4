"""An int `degree` or `time` is cut at the jumps that it must follow, and no others."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import (
    CDR,
    Box,
    ControlProblem,
    Dirichlet,
    Evolution,
    Gridded,
    Neumann,
    Parts,
    Piecewise,
    Recorded,
    Robin,
    simulate,
    solve,
)

from ..helpers import approx
from ..problems import SQUARE

pytestmark = pytest.mark.filterwarnings("error::sgjax.ResolutionWarning")

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}
RAISED = {"right": Dirichlet(1)}
SIDES = {"bottom": Neumann(), "top": Neumann()}


def insulated(start=0.5):
    alpha = Piecewise([(Box(start, 0.501), 1e-4)], 1.0)
    return CDR(LINE, alpha=alpha, boundary=RAISED)


def test_a_thin_insulator_is_a_resistance_in_series():
    solution = simulate(insulated(), 32)
    assert solution.flux("right") == approx(1 / 10.999, rel=1e-9)
    assert solution.degree == (16,)
    again = simulate(insulated(), solution.elements)
    np.testing.assert_array_equal(again.state.coefficients, solution.state.coefficients)


@pytest.mark.slow
def test_a_traced_corner_gets_the_same_space_and_its_derivative():
    def flux(start):
        solution = simulate(insulated(start), 32, **DIRECT)
        assert solution.degree == (16,)
        return solution.flux("right")

    value, slope = jax.jit(jax.value_and_grad(flux))(0.5)
    assert value == approx(1 / 10.999, rel=1e-9)
    assert slope == approx(9999 / 10.999**2, rel=1e-7)


def test_a_traced_box_that_two_data_share_counts_once():
    def degree(start):
        box = Box(start, 0.7)
        pde = CDR(LINE, alpha=Piecewise([(box, 2)], 1), source=Piecewise([(box, 1)]))
        return np.zeros(simulate(pde, 32, **DIRECT).degree)

    assert jax.eval_shape(degree, 0.3).shape == (16,)


def test_more_pixels_than_the_degree_give_the_harmonic_mean():
    alpha = Gridded(LINE, np.tile([1.0, 100.0], 50), cells=True)
    solution = simulate(CDR(LINE, alpha=alpha, boundary=RAISED), 16)
    assert solution.flux("right") == approx(2 / 1.01, rel=1e-9)
    assert solution.degree == (2,)


def test_the_error_falls_exponentially_as_the_int_rises():
    """y″ = γy, where γ is 400 beyond ½, and zero before."""
    gamma = Piecewise([(Box(0.5, 1), 400)])
    pde = CDR(LINE, gamma=gamma, boundary=RAISED)
    exact = 1 / (np.cosh(10) + np.sinh(10) / 10)
    errors = [abs(simulate(pde, n, **DIRECT).state(0.5) / exact - 1) for n in (8, 16)]
    assert errors[0] < 0.1 and errors[1] < 1e-8


def test_only_the_axes_that_jump_share_their_degree():
    alpha = Gridded(SQUARE, np.arange(1.0, 9)[:, None], cells=True)
    solution = simulate(CDR(SQUARE, alpha=alpha, boundary=SIDES | RAISED), (8, 5))
    assert solution.degree == (3, 5)
    assert solution.flux("right") == approx(8 / (1 / np.arange(1, 9)).sum(), rel=1e-9)


def test_loads_and_regions_leave_one_polynomial():
    piece = Piecewise([(Box(0.2, 0.4), 1)])
    pde = CDR(LINE, source=piece)
    problem = ControlProblem(pde, piece, 1e-2, observe=Box(0, 0.7), actuate=Box(0.5, 1))
    assert solve(problem, 6, **DIRECT).state.coefficients.shape == (7,)
    assert sgjax.Field.from_function(LINE, 6, piece).coefficients.shape == (7,)


def test_a_bound_on_the_state_holds_between_the_nodes_of_one_polynomial():
    cap = Piecewise([(Box(0.42, 0.48), 0.2)], np.inf)
    solution = solve(ControlProblem(CDR(LINE), 1, 1e-4, state_bounds=(None, cap)), 16)
    assert solution.state(np.linspace(0.42, 0.48, 61)).max() == approx(0.2, rel=1e-6)


@pytest.mark.slow
def test_a_hole_moves_with_its_traced_corner():
    """A wall at a, held at one, faces another at zero."""

    def flux(a):
        pde = CDR(LINE, holes=[(Box(a, 0.8), Dirichlet(1))])
        return simulate(pde, 3, **DIRECT).flux("left")

    assert flux(0.4) == approx(-1 / 0.4, rel=1e-9)
    value, slope = jax.jit(jax.value_and_grad(flux))(0.4)
    np.testing.assert_allclose([value, slope], [-1 / 0.4, 1 / 0.4**2], rtol=1e-8)


@pytest.mark.slow
def test_a_dirichlet_part_ends_at_its_corner():
    """Motz's singularity, y = √r cos(θ/2), is zero up to a and level beyond it.

    Moving that end by δ changes y by −δ ∂y/∂x₀, if the other faces' values move too.
    """

    def exact(x, a):
        return jnp.sqrt(x[0] - a + 1j * (x[1] + 1e-300)).real

    def state(a):
        part = Parts([(Box([0, 0], [a, 1]), Dirichlet(0))], Neumann())
        held = Dirichlet(lambda x: exact(x, a))
        faces = dict.fromkeys(["left", "right", "top"], held)
        return simulate(CDR(SQUARE, boundary=faces | {"bottom": part}), 16).state(point)

    point = np.array([0.7, 0.5])
    expected = jax.value_and_grad(exact, 1)(point, 0.4)
    found = jax.jit(jax.value_and_grad(state))(0.4)
    np.testing.assert_allclose(found, expected, rtol=2e-3)


def test_a_robin_coefficient_that_jumps_is_followed():
    film = Robin(Piecewise([(Box([0, 0], [0.3, 1]), 5)], 1))
    solution = simulate(CDR(SQUARE, source=1, boundary={"top": film}), 3, **DIRECT)
    assert solution.elements.intervals == (2, 1)


def test_a_smooth_control_gets_the_elements_of_its_region():
    problem = ControlProblem(CDR(LINE), 1, 1e-3, rho_gradient=1e-4, actuate=Box(0, 0.5))
    found, expected = (solve(problem, n).objective for n in (4, sgjax.Elements(4)))
    assert found == expected


def tank(source):
    """An insulated rod, whose state is the integral of the source over time."""
    return Evolution(CDR(LINE, source=source, boundary=Neumann()), 1.0)


@pytest.mark.parametrize("hold", [True, False])
def test_an_int_time_follows_a_recorded_pulse(hold):
    pulse = Recorded([0, 100.0, 0, 0], [0, 0.4, 0.41, 1], hold=hold)
    solution = simulate(tank(pulse), 2, time=8)
    assert solution.state(1.0, 0.5) == approx(1 if hold else 20.5, rel=1e-9)
    again = simulate(tank(1.0), 2, time=solution.time)
    np.testing.assert_allclose(again.state.times, [0, 0.4, 0.41, 1])


def test_a_long_series_shares_the_degree_and_a_line_leaves_it():
    times = np.linspace(0, 1, 41)
    solution = simulate(tank(Recorded(times**2, times)), 2, time=8)
    assert solution.time.degree == 2
    assert solution.state(1.0, 0.5) == approx(np.trapezoid(times**2, times), rel=1e-9)
    assert simulate(tank(Recorded([0, 1.0], [0, 1])), 2, time=8).time == 8


def test_an_int_time_moves_with_a_traced_time_of_a_series():
    def total(end):
        pulse = Recorded([0, 100.0, 0, 0], jnp.array([0, 0.4, end, 1]), hold=True)
        return simulate(tank(pulse), 2, time=2).state(1.0, 0.5)

    found = jax.jit(jax.value_and_grad(total))(0.41)
    np.testing.assert_allclose(found, [1, 100], rtol=1e-8)


@pytest.mark.parametrize("time", [3, sgjax.Elements(2, count=2)], ids=["int", "two"])
def test_a_series_is_followed_but_shortens_no_hold(time):
    """A pulse lifts the tank to one at t = 0.25. Each unit of u adds its time."""
    pulse = Recorded([0, 100.0, 0, 0], [0, 0.24, 0.25, 1], hold=True)
    heater = sgjax.Actuators([LINE], hold=True)
    problem = ControlProblem(
        tank(pulse), 0, 1, observe=0, actuate=heater, terminal=(1, 3)
    )
    solution = solve(problem, 2, time=time, **DIRECT)
    # ½ (1 + u − 3)² + ½ u² is least at u = 1, however the holds are divided.
    np.testing.assert_allclose(solution.amplitudes(np.array([0.1, 0.245, 0.9])), 1)
    tracking = ControlProblem(tank(pulse), 1, 1e-3, actuate=heater)
    plan = solve(tracking, 2, time=solution.time, **DIRECT).amplitudes
    early, later = plan(np.array([0.1, 0.4]))
    np.testing.assert_allclose(early, later, rtol=1e-12)


def test_the_robust_preconditioner_and_the_studies_take_a_jump():
    problem = ControlProblem(insulated(), 1, 1e-2)
    expected = solve(problem, 4, **DIRECT)
    robust = sgjax.RobustPreconditioner()
    found = solve(problem, 4, preconditioner=robust)
    assert found.objective == approx(expected.objective, rel=1e-9)
    system = sgjax.discretize(problem, 4)
    product = system.mv(system.to_vector(expected))
    np.testing.assert_allclose(product, system.rhs, atol=1e-9 * abs(system.rhs).max())
    assert sgjax.residual_history(problem, 4, preconditioner=robust, steps=2)[2] < 1e-6


def test_refine_says_when_the_jumps_alone_pass_its_limit():
    with pytest.raises(ValueError, match="`max_unknowns` is 4, but following"):
        sgjax.refine(insulated(), 1e-3, max_unknowns=4)
