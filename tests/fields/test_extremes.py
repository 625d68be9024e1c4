import jax
import jax.numpy as jnp
import numpy as np
import pytest

from sgjax import Box, Elements, Field, Piecewise

from ..helpers import approx

LINE, SQUARE = Box(0, 1), Box([0, 0], [1, 1])


def test_the_highest_of_many_peaks_is_found_between_the_nodes():
    coefficients = np.random.default_rng(0).normal(size=(20, 41))
    fields = jax.vmap(lambda c: Field(Box(-1, 1), c))(coefficients)
    highest, lowest, places = fields.max(), fields.min(), fields.argmax()
    for k, row in enumerate(coefficients):
        series = np.polynomial.Legendre(row * np.sqrt(2 * np.arange(41) + 1))
        roots = series.deriv().roots()
        x = np.append(roots[(roots.imag == 0) & (abs(roots) < 1)].real, [-1, 1])
        assert highest[k] == approx(series(x).max(), rel=1e-12)
        assert lowest[k] == approx(series(x).min(), rel=1e-12)
        assert places[k, 0] == approx(x[series(x).argmax()], abs=1e-11)


@pytest.mark.parametrize("where", [0.53, 0.21, 0.77])
def test_one_of_eighty_peaks_is_a_little_higher(where):
    bump = lambda x: 1 + 0.02 * np.exp(-(((x - where) / 0.03) ** 2))
    wave = lambda x: np.sin(160 * np.pi * x) * bump(x)
    series = np.polynomial.Legendre.fit(
        x := (1 + np.cos(np.linspace(0, np.pi, 500))) / 2, wave(x), 330
    )
    field = Field(LINE, series.coef / np.sqrt(2 * np.arange(331) + 1))
    values = wave(np.linspace(where - 0.02, where + 0.02, 100_001))
    assert field.max() == approx(values.max(), rel=1e-5)
    assert field.min() == approx(values.min(), rel=1e-5)


def test_one_of_hundreds_of_peaks_in_a_plane_is_a_little_higher():
    wave = lambda x: jnp.sin(20 * jnp.pi * x) * (1 + 0.002 * x)
    field = Field.from_function(SQUARE, 60, lambda x: wave(x[0]) * wave(x[1]))
    values = wave(np.linspace(0.97, 0.98, 10_001))
    assert field.max() == approx(values.min() ** 2, rel=1e-7)


def ridge(a):
    """A narrow, slanted peak of height a², at (a, ½)."""

    def height(x):
        along, across = x[0] - a + x[1] - 0.5, x[0] - a - x[1] + 0.5
        return a**2 - along**2 - 500 * across**2

    return Field.from_function(SQUARE, Elements(2, count=3), height)


def test_a_slanted_peak_inside_and_on_a_face():
    assert ridge(0.3).max() == approx(0.09, rel=0, abs=1e-11)
    np.testing.assert_allclose(ridge(0.3).argmax(), [0.3, 0.5], atol=1e-12)
    np.testing.assert_allclose(ridge(1.1).argmax(), [1, 0.5 - 49.9 / 501], atol=1e-12)


@pytest.mark.slow
def test_the_value_and_its_place_are_differentiable_twice():
    def peak(a):
        field = Field.from_function(LINE, 3, lambda x: a * x[0] - x[0] ** 3)
        return jnp.append(field.max(), field.argmax())

    def exact(a):
        x = jnp.sqrt(a / 3)
        return jnp.stack([a * x - x**3, x])

    second = lambda f: jax.jit(jax.hessian(f))(0.8)
    np.testing.assert_allclose(second(peak), second(exact), rtol=1e-9)


@pytest.mark.slow
def test_a_region_moves_its_extreme_also_from_the_edge_of_an_element():
    field = Field.from_function(LINE, Elements(2, count=2), lambda x: x[0] ** 2)
    value, slope = jax.value_and_grad(lambda end: field.max(Box(0.1, end)))(0.5)
    assert (value, slope) == (approx(0.25, rel=1e-12), approx(1))


def test_both_sides_of_a_jump_count_in_float32():
    with jax.enable_x64(False):
        saw = Piecewise([(Box(0, 0.4), lambda x: 300 + x[0])], lambda x: 299 + x[0])
        field = Field.from_function(LINE, Elements(2), saw)
        assert field.max().dtype == np.float32
        assert field.max() == approx(300.4) and field.min() == approx(299.4)
        assert field(field.argmax()) == approx(300.4)
