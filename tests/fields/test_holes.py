"""Readings on and round holes, whose own elements hold meaningless numbers."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, Dirichlet, Elements, Field, Neumann, Piecewise
from sgjax._basis.contraction import Layout
from sgjax._data.domain import Domain
from sgjax._data.freezing import freeze

from ..helpers import approx

LINE = Box(0, 1)


def bowl(x):
    return ((x - 0.5) ** 2).sum()


def holed(holes, periodic=(), function=bowl):
    """A quadratic on the unit box, with 1e6 in the holes."""
    dim = holes[0].dim
    box = Box([0] * dim, [1] * dim)
    filled = Piecewise([(hole, 1e6) for hole in holes], function)
    field = Field.from_function(box, Elements(2), filled)
    domain = Domain(None, tuple(holes), periodic)
    return Field.solved(box, field.axes, field.coefficients, Layout(), domain)


@pytest.mark.parametrize("dim", [1, 2, pytest.param(3, marks=pytest.mark.slow)])
def test_walls_and_corners_are_read_from_outside(dim):
    # In 2D the two holes form an L, at whose inner corner one element in four is solid.
    holes = [Box([0.3] * dim, [0.6] * dim)]
    holes.append(Box([0.6] + [0.3] * (dim - 1), [0.7] + [0.4] * (dim - 1)))
    field = holed(holes)
    axis = np.array([0.1, 0.3, 0.35, 0.4, 0.6, 0.7])
    points = np.array(list(itertools.product(axis, repeat=dim)))

    def is_inside(x):
        flags = [((h.lower < x) & (x < h.upper)).all() for h in holes]
        return any(flags)

    nudges = 1e-3 * np.array(list(itertools.product([-1, 1], repeat=dim)))
    is_void = np.array([all(map(is_inside, x + nudges)) for x in points])
    values = np.where(is_void, np.nan, ((points - 0.5) ** 2).sum(axis=1))
    slopes = np.where(is_void[:, None], np.nan, 2 * points - 1)
    np.testing.assert_allclose(field(points), values, atol=1e-8)
    np.testing.assert_allclose(field.gradient(points), slopes, atol=1e-7)
    np.testing.assert_allclose(field.on_grid([axis] * dim).ravel(), values, atol=1e-8)


def test_float32_points_on_a_wall_are_not_inside_the_hole():
    field = holed([Box(0.4, 0.7)])
    walls = np.array([0.4, 0.7], np.float32)  # Both round into the hole.
    for values in field(walls), field.on_grid([walls]):
        np.testing.assert_allclose(values, [0.01, 0.04], atol=1e-8)


def test_a_wall_on_a_periodic_seam_is_read_across_it():
    hole, ends = [Box(0, 0.2)], np.array([0.0, 0.1, 0.2, 1.0])
    field = holed(hole, periodic=(0,), function=lambda x: x[0] ** 2)
    for values in field(ends), field.on_grid([ends]):
        np.testing.assert_allclose(values, [1, np.nan, 0.04, 1], atol=1e-8)
    assert field.gradient(0.0)[0] == approx(2)
    assert np.isnan(holed(hole)(0.0))


@pytest.mark.slow
def test_the_gradient_on_both_walls_of_a_solution():
    pde = CDR(LINE, boundary=Dirichlet(300), holes=[(Box(0.4, 0.6), Dirichlet(350))])
    state = sgjax.simulate(pde, Elements(2), solver=sgjax.Direct()).state
    np.testing.assert_allclose(state.gradient([0.4, 0.6]).ravel(), [125, -125])


@pytest.mark.slow
def test_integrals_and_extremes_leave_the_holes_out():
    field = holed([Box(0.4, 0.7)])
    assert field.integral() == approx((0.5**3 * 2 - 0.1**3 - 0.2**3) / 3)
    assert (field.min(), field.argmin()[0]) == (approx(0.01), approx(0.4))
    assert field.max() == approx(0.25)
    assert np.isnan(field.max(Box(0.5, 0.6)))


@pytest.mark.slow
def test_as_a_datum_it_is_nan_in_its_holes_and_its_gradient_is_not():
    field = holed([Box(0.4, 0.7)])
    x = [jnp.array([0.2, 0.4, 0.5])]

    def sampled(scale):
        nested = Piecewise([(Box(0.1, 0.9), scale * field)])
        return freeze(nested, "source", 1).values_on(x, Layout())

    np.testing.assert_allclose(sampled(1.0), [0.09, 0.01, np.nan], atol=1e-8)
    assert jax.grad(lambda scale: jnp.nansum(sampled(scale)))(1.0) == approx(0.1)
    with pytest.raises(ValueError, match="`source`"):
        sgjax.simulate(CDR(LINE, source=field), Elements(2, breaks=[0.4, 0.7]))


def test_it_serves_a_problem_that_has_the_same_holes():
    hole = Box(0.4, 0.7)
    pde = CDR(LINE, source=holed([hole]), holes=[(hole, Neumann())])
    run = sgjax.simulate(pde, Elements(4), solver=sgjax.Direct())
    assert run.flux("left") == approx(-(0.5**3 - 0.1**3) / 3)
