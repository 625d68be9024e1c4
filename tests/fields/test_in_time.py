"""Means, extremes and arithmetic of trajectories and series, on exact polynomials."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, Field, Trajectory
from sgjax._basis.contraction import Layout
from sgjax._basis.time_axis import TimeAxis
from sgjax._fields.series import Interpolant

from ..helpers import approx

LINE = Box(0, 1)
X = Field.from_function(LINE, 2, lambda x: x[0])


def series(function, edges=(0, 1.5, 2)):
    time = TimeAxis(np.array(edges, float), 2)
    return Interpolant(time, jax.vmap(function)(time.nodes))


def trajectory(function, edges=(0, 1.5, 2), degree=2):
    fit = lambda t: Field.from_function(LINE, degree, lambda x: function(t, x[0]))
    values = series(lambda t: fit(t).coefficients, edges)
    template = Field.solved(LINE, fit(0.0).axes, values, Layout())
    return Trajectory(values.time, template)


def test_means_are_over_space_and_time():
    y = trajectory(lambda t, x: t**2 * x)
    assert y.mean() == approx(2 / 3) and y.mean(Box(0.5, 1)) == approx(1)
    assert y.integral(Box(0.5, 1)) == approx(1)
    np.testing.assert_allclose(
        series(lambda t: jnp.stack([t, t**2])).mean(), [1, 4 / 3]
    )


def test_extremes_come_with_their_time_and_place():
    y = trajectory(lambda t, x: 3 - (t - 1.2) ** 2 - (x - t / 4) ** 2)
    t, x = y.argmax()
    assert (y.max(), t, x[0]) == (approx(3), approx(1.2), approx(0.3))
    t, x = y.argmin()
    assert (y.min(), t, x[0]) == (approx(0.56), 0, 1)


@pytest.mark.slow
def test_the_initial_state_counts_although_the_first_element_jumps_from_it():
    y = trajectory(lambda t, x: t * x)
    values = y.template.coefficients
    values = Interpolant(values.time, values.values, 5 * X.coefficients)
    y = y.of(Field.solved(LINE, X.axes, values, Layout()))
    assert y.max() == approx(5) and y.argmax()[0] == 0


def test_numbers_leave_each_instant_a_field():
    y = 1 - np.float64(3) * trajectory(lambda t, x: t * x) / 2
    assert isinstance(y.at(1.0), Field) and y(2.0, 0.5) == approx(-0.5)
    assert pickle.loads(pickle.dumps(y)).mean() == approx(0.25)


def test_trajectories_on_different_elements_combine_exactly():
    y = trajectory(lambda t, x: jnp.where(t < 1.5, t * x, 0))
    z = trajectory(lambda t, x: jnp.where(t > 0.5, t * x, 0), (0, 0.5, 2), degree=1)
    assert (y - z).norm() == approx(((0.5**3 + 8 - 1.5**3) / 9) ** 0.5)
    product = (1.5**3 - 0.5**3) / 9
    assert (y * z).integral() == approx(product)
    assert jax.jit(lambda y, z: (y * z).integral())(y, z) == approx(product)
    with pytest.raises(ValueError, match="same `duration`"):
        y + trajectory(lambda t, x: x, (0, 1.5, 3))
    with pytest.raises(TypeError, match="write a function"):
        y + (lambda x: x[0])
    assert (y + sgjax.InTime(lambda t, x: t))(1.0, 0.5) == approx(1.5)


def test_series_combine_with_arrays_series_and_fields():
    pair, ramp = series(lambda t: jnp.stack([t, t**2])), series(lambda t: t, (0, 2))
    np.testing.assert_allclose((np.array([1, 2]) * pair / (1 + ramp))(1.0), [0.5, 1])
    np.testing.assert_allclose((pair * pair).integral(), [8 / 3, 32 / 5])
    assert (X * ramp)(1.5, 0.5) == approx(0.75)
    with pytest.raises(ValueError, match="single number"):
        pair * X


@pytest.mark.slow
def test_batches_and_gradients_pass_through_arithmetic():
    y = trajectory(lambda t, x: t * x)
    batch = jax.vmap(lambda a: a * y)(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose((batch - y + 1).mean(), [1, 1.5])
    assert jax.grad(lambda a: (a * y * y).integral())(1.0) == approx(8 / 9)


@pytest.mark.slow
def test_results_of_arithmetic_serve_as_data():
    y, ramp = trajectory(lambda t, x: t * x), series(lambda t: t)
    faces = {"left": sgjax.Neumann(2 * ramp + 1), "right": sgjax.Neumann()}
    rod = sgjax.Evolution(CDR(LINE, source=y * y + 1, boundary=faces), 2)
    run = sgjax.simulate(rod, 4, time=3, solver=sgjax.Direct())
    assert run.state.at(2.0).integral() == approx(8 / 9 + 2 + 6)
