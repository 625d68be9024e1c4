"""The Riccati solves of control in time."""

import jax
import numpy as np
import pytest

import sgjax
from sgjax import Box, Elements, InTime
from sgjax._basis.time_axis import TimeAxis
from sgjax._preconditioners.time.dense_march import dense_march
from sgjax._preconditioners.time.riccati import SweepInTime

from .. import evolutions
from ..helpers import relative_error

pytestmark = pytest.mark.filterwarnings("ignore::sgjax.ResolutionWarning")


def test_a_dense_march_of_high_degree_inverts_a_strong_flow_both_ways():
    random = np.random.default_rng(0)
    time = TimeAxis(np.array([0, 0.01, 1, 1.5]), 24)
    skew, load = random.normal(size=(3, 3)), random.normal(size=(time.size, 3))
    b, m = 100 * (skew - skew.T) + 0.01 * np.eye(3), np.diag([1, 2, 0.0])

    @jax.jit
    def round_trips(load):
        rate = lambda y: time.derivative(y @ m) + y @ b.T
        product = lambda x: time.scaled(rate(time.values(x)))
        march = dense_march((b[None], m[None]), time, False)
        (back,) = jax.linear_transpose(product, load)(march.transpose()(load))
        return product(march(load)), back

    for found in round_trips(load):
        assert relative_error(found, load) < 1e-9


@pytest.mark.slow
def test_the_sweep_is_exact_with_all_that_varies_in_time():
    faces = {"left": sgjax.Dirichlet(1), "right": sgjax.Robin(2)}
    flow = InTime(lambda t, x: (1 + t) * x)
    pde = sgjax.CDR(Box(0, 1), alpha=1e-3, velocity=flow, boundary=faces)
    problem = sgjax.ControlProblem(
        sgjax.Evolution(pde, 1, capacity=lambda x: 1 + x[0]),
        0.3,
        1e-6,
        observe=Box(0.6, 0.9),
        actuate=sgjax.Actuators([sgjax.Faces("left"), Box(0.2, 0.3)], hold=True),
        terminal=(1, 0.5),
    )
    time, exact = Elements(2, breaks=[0.1, 0.7]), SweepInTime(None, by_element=True)
    assert (
        sgjax.solve(problem, 8, time=time, preconditioner=exact).stats.iterations <= 2
    )


@pytest.mark.slow
@pytest.mark.parametrize("name", ["upstream", "landing"])
def test_hard_problems_take_few_iterations(name):
    problem = evolutions.hard_problems()[name]
    assert sgjax.solve(problem, 10, time=6).stats.iterations <= 40
