"""Equations with several roots, of which only one means anything."""

import jax.numpy as jnp
import numpy as np
import pytest
import scipy.integrate
import scipy.optimize

import sgjax
from sgjax import CDR, Box, Dirichlet, Elements, Neumann, OfState, Robin, simulate

from ..helpers import approx

LINE = Box(0, 1)


@pytest.mark.parametrize(
    "kinetics",
    [
        lambda y, half: y / (half + y),
        pytest.param(lambda y, half: y * (half + y) ** -1, marks=pytest.mark.slow),
    ],
    ids=["quotient", "power"],
)
def test_uptake_stays_on_this_side_of_its_pole(kinetics):
    """With a dead core, the first integral of y″ = V y/(K + y) gives the flux."""
    faces = {"left": Neumann(), "right": Dirichlet(1)}
    for fastest, half in (10.0, 1e-2), (100.0, 1e-2), (10.0, 1e-3):
        uptake = lambda y, x, v=fastest, k=half: v * kinetics(y, k)
        pde = CDR(LINE, nonlinearity=uptake, boundary=faces)
        flux = np.sqrt(2 * fastest * (1 - half * np.log1p(1 / half)))
        found = simulate(pde, Elements(4, count=40)).flux("right")
        assert found == approx(flux, rel=1e-4)


def test_a_cooled_reactor_stays_cold():
    """Its hot states lie at 2% and at 130% above the coolant."""
    heat = lambda y: 3e18 * jnp.exp(-15000 / y) * (900 - y) / 500
    faces = {"left": Neumann(), "right": Robin(20, 20 * 390.0)}
    pde = CDR(
        Box(0, 0.05), alpha=0.2, source=OfState(lambda s: heat(s.y)), boundary=faces
    )

    def excess(centre):
        slopes = lambda x, z: [z[1], -3e18 * np.exp(-15000 / z[0]) * (900 - z[0]) / 100]
        shot = scipy.integrate.solve_ivp(slopes, (0, 0.05), [centre, 0], rtol=1e-10)
        y, slope = shot.y[:, -1]
        return 0.2 * slope + 20 * (y - 390)

    rise = scipy.optimize.brentq(excess, 390, 392) - 390
    assert simulate(pde, 8).state(0.0) - 390 == approx(rise, rel=1e-4)


def test_a_cost_with_two_wells_ends_in_one_and_not_on_the_hump():
    wells = sgjax.Cost(lambda s: (s.y**2 - 1) ** 2)
    problem = sgjax.ControlProblem(CDR(LINE, source=1), 0, 1e-4, observe=0, costs=wells)
    solution = sgjax.solve(problem, 24)
    # y = sin(πx) is feasible, and its cost is known.
    sine = 3 / 8 + 1e-4 / 2 * (np.pi**4 / 2 - 4 * np.pi + 1)
    assert solution.objective < sine
    assert solution.state(0.5) == approx(1, rel=5e-2)
