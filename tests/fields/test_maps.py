"""Finding physical points in a mapped domain."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, Elements, Field, Mapped
from sgjax._basis.contraction import Layout
from sgjax._data.charts import Deformed, Revolved, Spheres
from sgjax._data.domain import Domain
from sgjax._data.freezing import freeze_to_store

from ..helpers import approx

LINE, SQUARE = Box(0, 1), Box([0, 0], [1, 1])


def first_coordinate(box, chart, holes=(), degree=1):
    field = Field.from_function(box, degree, lambda x: x[0])
    domain = Domain(chart, tuple(holes))
    return Field.solved(box, field.axes, field.coefficients, Layout(), domain)


def mapped(function, dim=2):
    return Deformed(freeze_to_store(function, "geometry", dim), ())


@pytest.mark.parametrize("turns", [8, pytest.param(60, marks=pytest.mark.slow)])
def test_every_point_of_a_coil_is_found_and_none_between_its_turns(turns):
    def coil(x):
        radius = 0.01 + 0.004 * x[0] / (2 * np.pi) + 0.002 * x[1]
        return radius * jnp.array([jnp.cos(x[0]), jnp.sin(x[0])])

    box = Box([0, 0], [2 * np.pi * turns, 1])
    field = first_coordinate(box, mapped(coil))
    x = np.stack([np.linspace(0, box.upper[0], 300), np.arange(300) % 3 / 2], axis=1)
    np.testing.assert_allclose(field(jax.vmap(coil)(x)), x[:, 0], atol=1e-11)
    with pytest.raises(ValueError, match="outside the mapped domain"):
        field(jax.vmap(coil)(x.clip(0.5, 20) + np.array([[0, 1]])))


def test_a_distant_site_in_float32_has_its_edges_and_nothing_beyond():
    with jax.enable_x64(False):
        origin = np.array([5e5, 5.6e6], np.float32)
        site = lambda x: origin + jnp.array([200 * x[0], 100 * x[1] * (1 + x[0] / 2)])
        field = first_coordinate(SQUARE, mapped(site))
        x = np.stack([np.linspace(0, 1, 14), np.arange(14) % 2], axis=1)
        np.testing.assert_allclose(field(jax.vmap(site)(x)), x[:, 0], atol=1e-3)
        for outside in [-1, 50], [100, -3]:
            with pytest.raises(ValueError, match="outside the mapped domain"):
                field(origin + np.array(outside, np.float32))


def test_the_image_of_a_wall_is_not_inside_the_hole():
    stretch = lambda x: 1e3 + x + x**2 / 3
    walls = np.array([[0.3], [0.7]])
    space = Elements(1, breaks=walls.ravel())
    field = first_coordinate(LINE, mapped(stretch, 1), [Box(0.3, 0.7)], space)
    np.testing.assert_allclose(field(stretch(walls)), walls.ravel(), atol=1e-12)


@pytest.mark.slow
def test_an_extreme_lies_at_a_physical_point():
    field = first_coordinate(LINE, mapped(lambda x: 1 + 2 * x, 1))
    assert field.argmax()[0] == approx(3)


def test_spheres_weigh_by_their_area():
    field = first_coordinate(Box(0, 2), Spheres())
    assert field.measure() == approx(32 * np.pi / 3) and field.mean() == approx(1.5)


def test_a_difference_keeps_the_geometry_of_either_field():
    y, one = first_coordinate(LINE, Revolved()), Field(LINE, [1.0, 0.0])
    for difference in one - y, y - one:
        assert difference.norm() == approx((np.pi / 6) ** 0.5)
    with pytest.raises(ValueError, match="`geometry` and `holes`"):
        y - first_coordinate(LINE, Spheres())


@pytest.mark.parametrize(
    "is_traced", [False, pytest.param(True, marks=pytest.mark.slow)]
)
def test_a_pure_solve_on_a_mapped_domain_exports(is_traced):
    def middle(s):
        length = 2 * s if is_traced else 2
        pde = CDR(LINE, source=s, geometry=Mapped(lambda x: length * x))
        return sgjax.simulate(pde, 2, solver=sgjax.Direct(), pure=True).state(0.5)

    assert jax.export.export(jax.jit(middle))(1.0).call(1.0) == approx(0.375)
