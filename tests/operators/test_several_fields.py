"""Coupled equations, through the private interface that takes any number of fields."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgjax import (
    CDR,
    Box,
    ControlProblem,
    Dirichlet,
    Elements,
    Evolution,
    Neumann,
    OfState,
    Robin,
)
from sgjax._basis.time_axis import TimeAxis
from sgjax._operators.fluxes import fluxes_of
from sgjax._pipeline.compiled import solve_at_once
from sgjax._pipeline.march import march
from sgjax._pipeline.options import Options, make_settings, sampler_for
from sgjax._results.controls import solved_field
from sgjax._runtime.checks import Faults
from sgjax._sampling.sample import sample
from sgjax._sampling.statement import Statement

from ..helpers import approx

LINE = Box(0, 1)


def outcome(equations, problem, degree, time=None, **roles):
    """The outcome, the samples, and what makes a field of coefficients."""
    faults, options = Faults(), Options(degree)
    statement = Statement.of_fields(equations, problem, None, faults, **roles)
    sampler = sampler_for(statement, options, time, faults)
    sampled = sample(statement, sampler, time)
    settings = make_settings(sampled, sampler, options)
    if sampled.marches:
        found = march(sampled, settings, True)
    else:
        found = solve_at_once(sampled, None, settings)
    return found, sampled, lambda coefficients: solved_field(coefficients, sampler)


def reactor(heat_of_reaction):
    """The optimum of a tube whose temperature is controlled for a concentration."""
    rate = lambda s: s["c"].y * jnp.exp(s["theta"].y / (1 + s["theta"].y / 20))

    def equation(inflow, gain, gamma):
        faces = {"left": Robin(1, inflow), "right": Neumann()}
        source = OfState(lambda s: gain * rate(s))
        return CDR(
            LINE, alpha=0.2, velocity=1, gamma=gamma, source=source, boundary=faces
        )

    equations = {"c": equation(1, -1, 0), "theta": equation(0, heat_of_reaction, 2)}
    problem = ControlProblem(equations["c"], lambda x: 0.7 * jnp.exp(-2.5 * x[0]), 1e-2)
    found, *_ = outcome(equations, problem, 20, observed=0, actuated=1)
    return found.optimum.objective


def test_a_reactor_has_the_known_optimum():
    assert reactor(0.5) == approx(0.027951346665, rel=1e-9)


@pytest.mark.slow
def test_the_slope_of_a_reactors_optimum():
    slope = jax.grad(reactor)(0.5)
    assert slope == approx((reactor(0.5001) - reactor(0.4999)) / 2e-4)


def test_fields_may_differ_in_their_faces():
    """−a″ = b with a(0) = a(1) = 0, and −b″ = 0 with b(0) = 1 and b′(1) = 1."""
    equations = {
        "a": CDR(LINE, source=OfState(lambda s: s["b"].y)),
        "b": CDR(LINE, boundary={"left": Dirichlet(1), "right": Neumann(1)}),
    }
    found, sampled, as_field = outcome(equations, equations["a"], Elements(3, count=2))
    x = np.linspace(0, 1, 7)
    exact = 2 * x / 3 - x**2 / 2 - x**3 / 6
    np.testing.assert_allclose(as_field(found.state["a"])(x), exact, atol=1e-10)
    np.testing.assert_allclose(
        fluxes_of(sampled, found.balance)[1][0], [-1, 1], rtol=1e-10
    )


@pytest.mark.slow
def test_the_brusselator_of_hairer_and_wanner():
    made = lambda s: s["u"].y ** 2 * s["v"].y

    def equation(gain, ends, initial):
        pde = CDR(LINE, alpha=1 / 50, source=OfState(gain), boundary=Dirichlet(ends))
        return Evolution(pde, 10, initial)

    wave = lambda x: 1 + jnp.sin(2 * np.pi * x[0])
    equations = {
        "u": equation(lambda s: 1 + made(s) - 4 * s.y, 1, wave),
        "v": equation(lambda s: 3 * s["u"].y - made(s), 3, 3),
    }
    time = TimeAxis(np.linspace(0, 10, 81), 4)
    found, _, as_field = outcome(equations, equations["u"], 48, time)
    last = [as_field(time.at_ends(found.state[name])[-1])(0.5) for name in "uv"]
    np.testing.assert_allclose(last, [0.429855026, 3.68813681], rtol=1e-6)
