"""Optimal controls, read, combined and given back."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import (
    CDR,
    Actuators,
    Box,
    ControlProblem,
    Direct,
    Elements,
    Evolution,
    Faces,
    Neumann,
    Robin,
)

from ..helpers import approx

ROD = Box(0, 1)
STEPS = Elements(2, count=2)


def test_a_narrow_actuator_is_integrated_element_by_element():
    shape = lambda x: jnp.exp(-(((x[0] - 0.43) / 0.003) ** 2))
    problem = ControlProblem(CDR(ROD), 1, 1e-6, actuate=Actuators([shape]))
    space = Elements(6, breaks=np.linspace(0.41, 0.45, 15))
    best = sgjax.solve(problem, space, solver=Direct())
    power = best.amplitudes[0] * 0.003 * np.pi**0.5
    assert best.control.integral() == approx(power)
    assert jax.jit(lambda s: s.control.integral())(best) == approx(power)
    assert best.control.max() == approx(best.amplitudes[0])


@pytest.mark.parametrize("time", [None, pytest.param(STEPS, marks=pytest.mark.slow)])
def test_mixed_actuators_say_what_they_add_to_the_faces(time):
    def rod(value=0.0):
        pde = CDR(ROD, boundary={"left": Neumann(value)})
        return pde if time is None else Evolution(pde, 1.0)

    heaters = Actuators([Faces("left"), Box(0.6, 0.8)])
    problem = ControlProblem(rod(), 1, 1e-3, actuate=heaters)
    best = sgjax.solve(problem, Elements(4), time=time, solver=Direct())
    control = 3 * best.control - best.control
    ((face, value),) = control.on_faces()
    # As a source, and not as the control, it acts in the volume alone.
    steady = CDR(ROD, source=control.in_volume(), boundary={"left": Neumann(value)})
    pde = steady if time is None else Evolution(steady, 1.0)
    again = sgjax.simulate(pde, best.elements, time=time, solver=Direct())
    assert face == (0, 0)
    assert (again.state - 2 * best.state).norm() < 1e-10


@pytest.mark.slow
def test_a_face_control_is_given_back_in_kelvin():
    def plate(value):
        faces = {"left": Robin(1, value), "right": sgjax.Dirichlet(293)}
        return Evolution(CDR(ROD, boundary=faces), 1.0, 293)

    problem = ControlProblem(plate(293), 300, 1e-2, actuate=Faces("left"))
    best = sgjax.solve(problem, 6, time=STEPS, solver=Direct())
    again = sgjax.simulate(plate(293 + best.control), 6, time=STEPS, solver=Direct())
    assert again.state(1.0, 0.0) == approx(best.state(1.0, 0.0), rel=1e-10)
    assert best.control.in_volume() is None
    samples = best.control(np.linspace(0, 1, 1001), 0.0)
    assert best.control.max() == approx(samples.max(), rel=1e-5)


@functools.cache
def bounded():
    target = lambda x: jnp.sin(2 * np.pi * x[0])
    problem = ControlProblem(CDR(ROD), target, 1e-3, bounds=(-5, 9))
    return sgjax.solve(problem, 12, solver=Direct())


def test_arithmetic_on_a_bounded_control_keeps_its_integral_linear():
    u, y = bounded().control, bounded().state
    x = np.linspace(0, 1, 7)
    np.testing.assert_allclose((1 - u * y / (u + 6))(x), 1 - u(x) * y(x) / (u(x) + 6))
    assert (2 * u - y + 1).integral() == approx(
        2 * u.integral() - y.integral() + 1, rel=1e-13
    )
    assert (-u / 2).norm() == approx(u.norm() / 2, rel=1e-13)
    assert (u.min(), u.max()) == (-5, 9)


@pytest.mark.slow
def test_a_control_on_faces_combines_and_peaks_there():
    square = Box([0, 0], [1, 1])
    pde = CDR(square, gamma=1, boundary=Neumann())
    target = lambda x: x[0] + jnp.sin(3 * x[1])
    problem = ControlProblem(pde, target, 1e-2, actuate=Faces("left", "right"))
    best = sgjax.solve(problem, 4, solver=Direct())
    u, y = best.control, best.state
    nodes, weights = np.polynomial.legendre.leggauss(6)
    grid = [np.array([0.0, 1.0]), (nodes + 1) / 2]
    power = (u.on_grid(grid) * y.on_grid(grid)) @ weights / 2
    assert (y * u).integral() == approx(power.sum(), rel=1e-12)
    assert (293 + u).mean() == approx(293 + u.mean(), rel=1e-13)
    with pytest.raises(ValueError, match="none of the faces"):
        (293 + u)([0.5, 0.5])
    samples = u.on_grid([grid[0], np.linspace(0, 1, 2001)])
    assert u.max() == approx(samples.max()) and u.argmax()[0] == 1


def test_a_control_on_a_part_of_a_held_face_replays_across_unequal_elements():
    pde = sgjax.CDR(sgjax.Box([0, 0], [1, 1]))
    patch = sgjax.Faces("top", within=sgjax.Box([0, 0], [0.2, 1]))
    problem = sgjax.ControlProblem(pde, 1, 1e-3, actuate=patch)
    solution = sgjax.solve(problem, sgjax.Elements(4))
    again = sgjax.simulate(pde, solution.elements, control=solution.control)
    assert (again.state - solution.state).norm() < 1e-10 < solution.state.norm()
