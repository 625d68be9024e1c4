"""Held amplitudes, integral constraints and bounds on the state, in an `Evolution`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import sgjax
from sgjax import Actuators, Box, ControlProblem, Elements, Evolution, Integral, InTime

from .. import dense_time, evolutions
from ..helpers import approx, finite_differences, relative_error

HEATERS = [(0.1, 0.4), (0.5, 0.9)]
TIME = Elements(2, count=4)


def target(t, x):
    return (1 + 3 * t) * x**2 * (1 - x)


def start(x):
    return x * (1 - x) / 2


def dense_rod(place):
    return dense_time.dense_problem(
        8, 2, 4, 0.2, start, target, 1e-3, (0.3, lambda x: 0.4), place
    )


def rod(place, hold=False, **options):
    return ControlProblem(
        Evolution(sgjax.CDR(Box(0, 1), alpha=0.2), 1, lambda x: start(x[0])),
        InTime(lambda t, x: target(t, x[0])),
        1e-3,
        terminal=(0.3, 0.4),
        actuate=place and Actuators([Box(*ends) for ends in place], hold=hold),
        **options,
    )


def cost(matrix, wanted, u):
    return ((matrix @ u - wanted) ** 2).sum() / 2


@pytest.mark.slow
def test_held_heaters_on_a_budget_agree_with_a_dense_optimiser():
    dense, lengths = dense_rod(HEATERS), np.diff(HEATERS).ravel()
    held = np.kron(np.kron(np.eye(4), np.ones((3, 1))), np.eye(2))
    t = np.repeat(dense.times, 2)
    price = np.kron(dense.weights * (2 - dense.times), lengths)
    wanted = dense.wanted.copy()
    wanted[-len(t) :] = dense.matrix[-len(t) :] @ t  # The nominal control.
    cap = 0.5 + 2 * np.repeat(np.arange(4) / 4, 2)  # At the start of each element.
    slack = lambda a: np.append(0.6 - price @ held @ a, cap - a)
    best = dense_time.least_squares_within(dense.matrix @ held, wanted, slack)
    assert (slack(best) < 1e-9).sum() > 1

    problem = rod(
        HEATERS,
        hold=True,
        bounds=(None, InTime(lambda t, x: 0.5 + 2 * t)),
        nominal=InTime(lambda t, x: t),
        constraints=Integral("control", weight=InTime(lambda t, x: 2 - t), upper=0.6),
    )
    solution = sgjax.solve(problem, 8, time=TIME)
    assert solution.objective == approx(
        cost(dense.matrix @ held, wanted, best), rel=1e-8
    )
    assert solution.multipliers[0] > 0
    for share in 0, 0.99:
        found = solution.amplitudes((np.arange(4) + share) / 4)
        assert relative_error(found.ravel(), best) < 1e-7


@pytest.mark.slow
def test_a_held_amplitude_keeps_logged_bounds_between_the_nodes():
    """The target is out of reach, so each heater gives what its cap allows."""
    ramps = sgjax.Recorded([1, 0, 1], [0, 0.5, 1])
    steps = sgjax.Recorded([0.5, 0.25, np.inf], [0, 0.5, 1], hold=True)
    problem = rod(HEATERS, hold=True, bounds=(None, [ramps, steps]), nominal=1e3)
    solution = sgjax.solve(problem, 8, time=Elements(2, count=4))
    found = solution.amplitudes(np.array([0.1, 0.4, 0.6, 0.9]))
    expected = [[0.5, 0.5], [0, 0.5], [0, 0.25], [0.5, 0.25]]
    np.testing.assert_allclose(found, expected, atol=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("place", [None, HEATERS], ids=["volume", "heaters"])
def test_a_rising_cap_and_a_mean_agree_with_a_dense_optimiser(place):
    dense, (x, w) = dense_rod(place), dense_time.gauss(9)
    radau = np.append(scipy.special.roots_jacobi(2, 1, 0)[0] + 1, 2) / 2
    t = (np.arange(4)[:, None] + radau[None]).ravel() / 4
    lobatto = (scipy.special.roots_jacobi(7, 1, 1)[0] + 1) / 2

    def slack(u):
        room = 0.2 + t[:, None] / 10 - dense.state(u, t, lobatto)
        return np.append(
            room, 0.15 - dense.weights @ dense.state(u, dense.times, x) @ w
        )

    best = dense_time.least_squares_within(dense.matrix, dense.wanted, slack)
    problem = rod(
        place,
        state_bounds=(None, InTime(lambda t, x: 0.2 + t / 10)),
        constraints=Integral("state", upper=0.15),
    )
    solution = sgjax.solve(problem, 8, time=TIME)
    assert solution.objective == approx(cost(*dense[:2], best), rel=1e-8)
    assert solution.state(1.0, lobatto).max() == approx(0.3, rel=1e-8)
    assert solution.state.integral() == approx(0.15, rel=1e-8)


@pytest.mark.slow
def test_the_capped_rod_and_the_gradient_in_its_cap():
    def reading(cap):
        time = Elements(3, count=48)
        solution = sgjax.solve(evolutions.capped_rod(cap[0]), 12, time=time)
        return jnp.array([solution.objective, solution.state(1.0, 0.5)])

    both = jax.jit(lambda cap: jax.jvp(reading, (cap,), (jnp.ones(1),)))
    value, slope = both(jnp.array([0.5]))
    assert value[0] == approx(evolutions.CAPPED_ROD, rel=1e-4)
    expected = finite_differences(lambda cap: both(cap)[0], jnp.array([0.5]), 1e-6)
    assert np.allclose(slope, expected.ravel(), 1e-3, 0)


def test_what_cannot_be_held_is_refused():
    moving = InTime(lambda t, x: 9 * t), InTime(lambda t, x: 9 * t + 1)
    with pytest.raises(ValueError, match="no held amplitude fits"):
        sgjax.solve(rod(HEATERS, hold=True, bounds=moving), 8, time=TIME)
    with pytest.raises(ValueError, match="part of the problem"):
        sgjax.refine(rod(HEATERS, hold=True), 1e-3)


@pytest.mark.slow
def test_a_shifted_plan_is_a_better_start():
    def plan(clock, state, initial=None):
        problem = ControlProblem(
            Evolution(sgjax.CDR(Box(0, 1), alpha=0.2), 2 - clock, state),
            InTime(lambda t, x: jnp.sin(7 * (clock + t))),
            1e-4,
            actuate=Actuators([Box(*ends) for ends in HEATERS], hold=True),
            bounds=(-9, 9),
        )
        time = Elements(2, count=round(8 * (2 - clock)))
        return sgjax.solve(problem, 8, time=time, initial=initial)

    first = plan(0, 0.0)
    # The rest of an optimal plan is optimal.
    rest = plan(0.25, first.state.at(0.25), first.shifted(0.25))
    assert rest.stats.newton_steps <= 1 < first.stats.newton_steps
    t = np.linspace(0.05, 1.7, 9)
    assert relative_error(rest.amplitudes(t), first.amplitudes(t + 0.25)) < 1e-7
