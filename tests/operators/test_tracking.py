"""The unit of the cost does not change the optimum."""

import jax.numpy as jnp
import numpy as np
import pytest
from pytest import approx

import sgjax
from sgjax import CDR, Box, ControlProblem, Elements, Evolution

LINE = Box(0, 1)


def test_a_cost_in_any_unit_has_the_same_optimum():
    pde = CDR(LINE, alpha=lambda x: 1 + x[0])

    def optimum(unit):
        problem = ControlProblem(
            pde,
            1,
            1e-3 * unit,
            observe=lambda x: unit * (1 + x[0]),
            sparsity=1e-3 * unit,
            constraints=sgjax.Integral("state", upper=0.4),
        )
        found = sgjax.solve(problem, 16)
        scaled = [found.objective, found.adjoint(0.3), found.multipliers[0]]
        return [found.control(0.3), found.state(0.3), *(x / unit for x in scaled)]

    plain = optimum(1.0)
    assert min(map(abs, plain)) > 1e-3
    for unit in (1e-14, 1e14):
        np.testing.assert_allclose(optimum(unit), plain, rtol=1e-8)


@pytest.mark.parametrize("length", [1.0, 1e5, 1e-5])
def test_sensors_in_a_ball_of_any_size_leave_a_perfect_control_alone(length):
    """With the nominal source of 6, y = 1 − r²/L² is steady and meets the target."""
    exact = lambda x: 1 - (x[0] / length) ** 2
    pde = CDR(Box(0, length), alpha=length**2, geometry=sgjax.Spherical())
    problem = ControlProblem(
        Evolution(pde, 1, exact),
        exact,
        1e-2 / length**3,
        observe=sgjax.Sensors(length * jnp.array([0.2, 0.5])),
        actuate=Box(0, length),
        nominal=6,
    )
    solution = sgjax.solve(problem, Elements(4, count=2), time=Elements(2, count=2))
    assert solution.control(0.4, 0.3 * length) == approx(6, rel=1e-8)
