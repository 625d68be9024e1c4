"""Derivatives in corners, walls and switches that share a cut with another."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, Dirichlet, Elements, Neumann, OfState, Parts, Robin

from ..helpers import approx
from ..problems import SQUARE

GRADED = Elements(5, grading=2)
RISING = OfState(lambda s: 1 + s.y**2)


def two_holes(planes, wall, **data):
    """Two holes of unequal widths, with their lower and then their upper planes."""
    boxes = (
        Box([0.2, planes[0]], [0.35, planes[2]]),
        Box([0.55, planes[1]], [0.8, planes[3]]),
    )
    return CDR(SQUARE, source=1, holes=[(box, wall) for box in boxes], **data)


def read(solution):
    return solution.state([0.5, 0.15]) + solution.state([0.5, 0.85])


def simulated(wall, **data):
    return lambda x: read(sgjax.simulate(two_holes(x, wall, **data), GRADED))


def controlled(planes):
    problem = sgjax.ControlProblem(two_holes(planes, Dirichlet(1)), 2, 1e-2)
    return read(sgjax.solve(problem, GRADED))


@pytest.mark.slow
@pytest.mark.parametrize(
    "reading",
    [
        simulated(Robin(3, 1)),
        simulated(Dirichlet(lambda x: 1 + x[1]), beta=[0, 2]),
        simulated(Dirichlet(1), alpha=RISING),
        controlled,
    ],
    ids=["robin", "dirichlet", "law", "control"],
)
def test_walls_in_one_plane_have_the_derivatives_that_they_have_apart(reading):
    """Apart, each wall has a cut of its own. The mean of both orders is the middle."""
    planes, apart = np.array([0.3, 0.3, 0.6, 0.6]), 0.005 * np.array([1, -1, 1, -1])
    gradient = jax.jit(jax.grad(reading))
    right = (gradient(planes + apart) + gradient(planes - apart)) / 2
    np.testing.assert_allclose(gradient(planes), right, atol=0.04 * abs(right).max())


def heated(top, bottom):
    held = lambda box: Parts([(box, Dirichlet(1))], Neumann())
    faces = {"left": Neumann(), "top": held(top), "bottom": held(bottom)}
    return sgjax.simulate(CDR(SQUARE, boundary=faces), Elements(4)).state.integral()


def up_to(end):
    return Box([0, 0], [end, 1])


@pytest.mark.slow
def test_dirichlet_parts_that_end_together_move_only_as_one_box():
    together = lambda end: heated(*[up_to(end)] * 2)
    difference = (together(0.6 + 1e-5) - together(0.6 - 1e-5)) / 2e-5
    assert jax.grad(together)(0.6) == approx(difference, rel=1e-6)
    with pytest.raises(ValueError, match="give both the same `Box`"):
        jax.grad(lambda ends: heated(*map(up_to, ends)))(np.array([0.6, 0.6]))


@pytest.mark.slow
def test_under_jit_such_parts_are_refused_only_where_they_do_end_together():
    loss = lambda ends: heated(*map(up_to, ends))
    both = jax.jit(jax.value_and_grad(loss))
    assert (both(np.array([0.4, 0.6]))[1] > 0).all()
    with pytest.raises((RuntimeError, ValueError), match="give both the same `Box`"):
        jax.block_until_ready(both(np.array([0.6, 0.6])))


@pytest.mark.slow
def test_each_switch_of_a_law_has_its_own_derivative():
    """Two sinks that stop at once leave exp(−Σ rate·end)."""

    def left(ends):
        sinks = OfState(lambda s: 1.0 * (s.t < ends[0]) + 2.0 * (s.t < ends[1]))
        rod = sgjax.Evolution(CDR(Box(0, 1), gamma=sinks, boundary=Neumann()), 1, 1)
        time = Elements(6, breaks=[ends])
        return sgjax.simulate(rod, 2, time=time, solver=sgjax.Direct()).state(1.0, 0.5)

    slopes = jax.grad(left)(jnp.array([0.3, 0.3]))
    np.testing.assert_allclose(slopes, -np.exp(-0.9) * np.array([1, 2]), rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize("in_time", [False, True])
def test_a_smooth_controls_region_may_draw_back_from_a_face(in_time):
    def read(gap):
        if in_time:
            rod = CDR(Box(0, 1), gamma=1, boundary=Neumann(0))
            pde, region = sgjax.Evolution(rod, duration=1), Box(0.5, 1 - gap)
        else:
            pde = CDR(SQUARE, gamma=1, boundary=Neumann(0))
            region = Box([gap, 0.3], [0.5, 1 - 2 * gap])
        problem = sgjax.ControlProblem(
            pde, lambda x: 1 + x[0], 1e-2, actuate=region, nominal=9, rho_gradient=1e-3
        )
        solution = sgjax.solve(problem, Elements(7), **({"time": 4} if in_time else {}))
        inside = solution.control(0.5, 0.7) if in_time else solution.control([0.2, 0.6])
        return jnp.stack([solution.objective, inside])

    # A difference from one side, of second order, among gaps that are open.
    jitted, step = jax.jit(read), 1e-3
    slopes = jnp.array([-5, 8, -3]) @ jnp.stack([jitted(k * step) for k in (1, 2, 3)])
    found = jax.jit(jax.jacfwd(read))(0.0)
    np.testing.assert_allclose(found, slopes / (2 * step), rtol=2e-3)
