import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special
from hypothesis import given
from hypothesis import strategies as st

import sgjax

LINE = sgjax.Box(0, 1)
SQUARE = sgjax.Box([0, 0], [1, 1])


def matern(r, nu):
    if np.isinf(nu):
        return np.exp(-(r**2) / 2)
    s = np.maximum(np.sqrt(2 * nu) * r, 1e-12)
    return 2 ** (1 - nu) / scipy.special.gamma(nu) * s**nu * scipy.special.kv(nu, s)


@eqx.filter_jit
def covariance(prior, points):
    root = jax.jacrev(lambda noise: prior(noise)(points))(jnp.zeros(prior.shape))
    root = root.reshape(len(points), -1)
    return root @ root.T


def error_of(prior):
    """The largest error in the correlations of corners and of scattered points."""
    box = prior.mean.box
    corners = np.indices((2,) * box.dim).reshape(box.dim, -1).T
    inside = np.random.default_rng(0).uniform(size=(40, box.dim))
    points = box.lower + np.vstack([corners, inside]) * (box.upper - box.lower)
    scaled = points / prior.length
    r = np.linalg.norm(scaled[:, None] - scaled[None], axis=-1)
    found = covariance(prior, points) / prior.deviation**2
    return abs(found - matern(r, prior.nu)).max()


@pytest.mark.parametrize(
    ("box", "degree", "length", "nu", "error"),
    [
        (sgjax.Box(-2, 3), 48, 2, 0.5, 0.02),
        (sgjax.Box(0, 1), 16, 0.3, np.inf, 1e-3),
        (SQUARE, sgjax.Elements(2, count=12), 0.3, 2.5, 5e-3),
        (sgjax.Box([0, 0, 0], [1, 2, 1]), (10, 14, 10), 0.5, 1.5, 0.01),
    ],
)
def test_the_covariance_is_materns_up_to_the_corners(box, degree, length, nu, error):
    prior = sgjax.MaternPrior(box, degree, length=length, nu=nu, deviation=3)
    assert error_of(prior) < error


@given(st.floats(-0.6, 2), st.floats(-0.6, 2), st.floats(-3, 3))
def test_the_covariance_holds_for_any_lengths_and_units(first, second, size):
    length = np.array([2000 * 10**first, 50 * 10**second])
    box = sgjax.Box([5000, -50], [7000, 0])
    prior = sgjax.MaternPrior(box, 20, length=length, deviation=10**size)
    assert error_of(prior) < 5e-3


def test_draws_scatter_about_the_mean():
    prior = sgjax.MaternPrior(SQUARE, 8, length=0.5, deviation=2, mean=lambda x: x[0])
    point = np.array([1.0, 0.0])
    assert np.isclose(prior(np.zeros(prior.shape))(point), 1)
    keys = jax.random.split(jax.random.key(0), 2000)
    values = jax.jit(jax.vmap(lambda key: prior.sample(key)(point)))(keys)
    assert abs(values.mean() - 1) < 0.15 and abs(values.std() - 2) < 0.1


@pytest.mark.parametrize("nu", [1.5, np.inf])
def test_derivatives_in_length_and_deviation(nu):
    @jax.jit
    def value(p):
        prior = sgjax.MaternPrior(SQUARE, 8, length=p[:2], deviation=p[2], nu=nu)
        return prior.sample(jax.random.key(1))(np.array([0.2, 0.9]))

    p = np.array([0.5, 9.0, 2.0])
    differences = [(value(p + h) - value(p - h)) / 2e-6 for h in 1e-6 * np.eye(3)]
    np.testing.assert_allclose(jax.grad(value)(p), differences, rtol=1e-5)


@pytest.mark.parametrize(
    "degree", [8, sgjax.Elements(4, breaks=[np.linspace(0.01, 0.1, 10)], grading=1)]
)
def test_a_degree_that_cannot_follow_the_length_is_raised(degree):
    step = sgjax.Piecewise([(sgjax.Box(0, 0.1), lambda x: x[0] ** 2)], 1)
    prior = sgjax.MaternPrior(LINE, degree, length=0.1, mean=step)
    found = covariance(prior, np.array([0.5, 0.65]))[0, 1]
    assert np.isclose(found, matern(1.5, 1.5), rtol=0.02)
    x = np.array([0.001, 0.055, 0.5])
    given = sgjax.Field.from_function(LINE, degree, step)
    np.testing.assert_allclose(prior.mean(x), given(x), atol=1e-12)


def test_a_degree_that_cannot_be_raised_is_refused():
    draw = lambda length: sgjax.MaternPrior(LINE, 8, length=length).mean.coefficients
    with pytest.raises(RuntimeError, match="`degree` is too low"):
        eqx.filter_jit(draw)(jnp.array(0.05))
    with pytest.raises(ValueError, match="too large to be chosen"):
        draw(1e-5)


def test_leaves_open_at_the_degree_that_they_were_saved_with(tmp_path):
    prior = lambda length: sgjax.MaternPrior(
        LINE, sgjax.Elements(2, count=2), length=length
    )
    saved, like = prior(0.1), prior(1)
    assert saved.shape != like.shape
    eqx.tree_serialise_leaves(tmp_path / "prior.eqx", saved)
    assert eqx.tree_equal(sgjax.load(tmp_path / "prior.eqx", like), saved)


@pytest.mark.parametrize(
    ("name", "value"),
    [("length", 0), ("length", [1, 1, 1]), ("deviation", -1), ("nu", 0)],
)
def test_bad_arguments_are_named(name, value):
    with pytest.raises(ValueError, match=f"`{name}`"):
        sgjax.MaternPrior(SQUARE, 8, **{"length": 1, name: value})


def test_noise_of_another_shape_is_refused():
    with pytest.raises(ValueError, match=r"prior\.shape"):
        sgjax.NormalPrior([1, 2], 3)(np.zeros(3))
