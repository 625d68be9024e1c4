"""Reading a solution: fluxes, gradients, integrals and arithmetic; points and means."""

import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sgjax
from sgjax import CDR, Box, Dirichlet, Elements, Field, Neumann, PointSources

from ..helpers import approx, relative_error
from ..problems import SQUARE

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}
FACES = ["left", "right", "bottom", "top", "back", "front"]
each_space = pytest.mark.parametrize("space", [12, Elements(8, count=2)], ids=str)


def harmonic(x):
    return jnp.exp(x[0]) * jnp.sin(x[1] + 0.3)


@each_space
def test_fluxes_and_their_derivatives_match_a_closed_form(space):
    def fluxes(alpha):
        pde = CDR(SQUARE, alpha=alpha, boundary=Dirichlet(harmonic))
        result = sgjax.simulate(pde, space, **DIRECT)
        return jnp.array([result.flux(face) for face in FACES[:4]])

    across = np.cos(0.3) - np.cos(1.3)
    expected = np.array(
        [-across, np.e * across, (1 - np.e) * np.cos(0.3), (np.e - 1) * np.cos(1.3)]
    )
    values, slopes = jax.jit(lambda a: jax.jvp(fluxes, (a,), (1.0,)))(2.0)
    assert relative_error(values, 2 * expected) < 1e-9
    assert relative_error(slopes, expected) < 1e-9


@pytest.mark.parametrize("space", [4, Elements(3)], ids=str)
@pytest.mark.slow
def test_fluxes_balance_the_sources_on_a_coarse_space(space):
    cube = Box([0, 0, 0], [1, 2, 0.5])
    faces = {
        "right": sgjax.Robin(2, 1),
        "top": Neumann(lambda x: x[0]),
        "back": Dirichlet(lambda x: x[0] * x[1]),
    }
    source = PointSources([[0.3, 0.5, 0.2]], 2, background=3)
    pde = CDR(
        cube,
        alpha=lambda x: 1 + x[1],
        beta=[1, 0, 2],
        gamma=1,
        source=source,
        boundary=faces,
    )
    problem = sgjax.ControlProblem(pde, 1, 1e-2, actuate=Box([0.3, 0, 0], [1, 2, 0.5]))
    solution = sgjax.solve(problem, space, **DIRECT)
    absorbed = solution.state.integral() - solution.control.integral() - 5
    assert sum(map(solution.flux, FACES)) == approx(absorbed, rel=1e-11)


@pytest.mark.slow
def test_every_flux_leaves_jit_and_vmap():
    def plate(k):
        pde = CDR(SQUARE, boundary=Dirichlet(lambda x: k * x[0] * x[1]))
        return sgjax.simulate(pde, 2, **DIRECT)

    batch = jax.jit(jax.vmap(plate))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(batch.flux("top"), [0.5, 1])
    np.testing.assert_allclose(batch.flux("top", Box([0, 0], [0.5, 1])), [0.125, 0.25])

    def pierced(k):
        hole = Box(0.5, 1), Dirichlet(k)
        pde = CDR(LINE, holes=[hole])
        march = sgjax.Evolution(pde, 1, lambda x: 2 * k * x[0])
        return sgjax.simulate(march, Elements(2), time=1, **DIRECT)

    batch = jax.jit(jax.vmap(pierced))(jnp.array([1.0, 2.0]))
    np.testing.assert_allclose(batch.flux(hole=0)(0.3), [2, 4])
    np.testing.assert_allclose(batch.flux("left", Box(0, 0.1))(0.3), [-2, -4])


def test_the_fluxes_of_one_polynomial_survive_pickle_and_tree_map():
    result = sgjax.simulate(CDR(LINE, source=lambda x: 2 + 0 * x[0]), 6)
    assert pickle.loads(pickle.dumps(result)).flux("left") == approx(-1)
    assert jax.tree.map(lambda x: x, result).flux("left") == approx(-1)
    with pytest.raises(ValueError, match="unknown face 'top'"):
        result.flux("top")


def test_the_slope_under_a_lid():
    pde = CDR(SQUARE, boundary={"top": Dirichlet(-1)})
    state = sgjax.simulate(pde, Elements(10, grading=3), solver=sgjax.FGMRES()).state
    assert state.gradient([0.5, 1])[1] == approx(-2.015, rel=5e-4)


def green(x, at):
    """That of the unit square, as a sine series in x₀; x lies above the source."""
    k = np.pi * np.arange(1, 60)
    profile = jnp.sinh(k * at[1]) * jnp.sinh(k * (1 - x[1])) / (k * jnp.sinh(k))
    return 2 * jnp.sum(jnp.sin(k * x[0]) * jnp.sin(k * at[0]) * profile)


@pytest.mark.parametrize(
    ("space", "rtol"), [(80, 3e-2), (Elements(10, grading=1), 1e-6)], ids=str
)
@pytest.mark.slow
def test_a_point_source_gives_the_greens_function(space, rtol):
    probe, at = jnp.array([0.7, 0.8]), jnp.array([0.35, 0.3])

    def value(at):
        pde = CDR(SQUARE, source=PointSources(at[None], 1))
        state = sgjax.simulate(pde, space, solver=sgjax.FGMRES()).state
        return state.mean(Box(probe - 0.05, probe + 0.05))

    found = jax.jit(jax.value_and_grad(value))(at)
    # The mean of a harmonic function over a small square is its value, to fourth order.
    nodes, weights = np.polynomial.legendre.leggauss(4)
    points = probe[None, None] + 0.05 * np.stack(np.meshgrid(nodes, nodes), axis=-1)
    exact = lambda at: (
        weights @ jax.vmap(jax.vmap(lambda x: green(x, at)))(points) @ weights / 4
    )
    expected = jax.jit(jax.value_and_grad(exact))(at)
    assert found[0] == approx(expected[0], rel=rtol)
    assert relative_error(found[1], expected[1]) < rtol


@each_space
def test_a_mean_fixes_the_level(space):
    def end(p):
        pde = CDR(
            LINE, alpha=p[0], source=lambda x: jnp.cos(np.pi * x[0]), boundary=Neumann()
        )
        return sgjax.simulate(pde, space, mean=p[1]).state(0.0)

    value, gradient = jax.jit(jax.value_and_grad(end))(jnp.array([2.0, 300.0]))
    assert value - 300 == approx(1 / (2 * np.pi**2), rel=1e-8)
    np.testing.assert_allclose(gradient, [-1 / (4 * np.pi**2), 1], rtol=1e-8)


def test_a_mean_scales_the_equilibrium_of_a_drift():
    state = sgjax.simulate(
        CDR(LINE, beta=1, boundary=Neumann()), 12, mean=2, **DIRECT
    ).state
    assert state(0.0) == approx(2 / (1 - np.exp(-1)), rel=1e-9)


@pytest.mark.parametrize(
    ("pde", "mean", "message"),
    [
        (
            CDR(LINE, beta=1, source=0.25, boundary=Neumann()),
            0,
            "must balance, but they leave 0.25",
        ),
        (CDR(LINE), 0, "leave `mean` out"),
        (CDR(LINE, boundary=Neumann()), None, "Pass `mean`"),
        (CDR(LINE, source=PointSources([2.0], 1)), None, "point outside"),
        (CDR(LINE, source=PointSources([0.2], [1, 2])), None, "`strengths` must be"),
        (CDR(LINE, gamma=PointSources([0.2], 1)), None, "`gamma` holds `PointSources`"),
    ],
)
def test_bad_levels_and_sources_are_refused(pde, mean, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sgjax.simulate(pde, 12, mean=mean, **DIRECT)


def cubic(x):
    return x[0] ** 2 * x[1]


def integral_of_cubic(lower, upper):
    return (upper[0] ** 3 - lower[0] ** 3) * (upper[1] ** 2 - lower[1] ** 2) / 6


@jax.jit
def over_a_box(field, corners):
    return jax.value_and_grad(lambda c: field.integral(Box(c[:2], c[:2] + c[2:])))(
        corners
    )


@pytest.mark.parametrize("space", [3, Elements(3, count=3)], ids=str)
@given(st.lists(st.floats(0.01, 0.5), min_size=4, max_size=4))
def test_integrals_over_a_box_are_exact(space, corners):
    corners, field = jnp.array(corners), Field.from_function(SQUARE, space, cubic)
    expected = jax.value_and_grad(lambda c: integral_of_cubic(c[:2], c[:2] + c[2:]))(
        corners
    )
    for actual, wanted in zip(over_a_box(field, corners), expected, strict=True):
        np.testing.assert_allclose(actual, wanted, atol=1e-13)


@pytest.mark.parametrize("space", [3, Elements(3, count=3)], ids=str)
def test_unions_gradients_and_arithmetic(space):
    field, x = Field.from_function(SQUARE, space, cubic), np.array([[0.2, 0.7], [1, 1]])
    overlapping = [Box([0, 0], [0.6, 0.5]), Box([0.4, 0], [1, 0.5])]
    assert field.mean(overlapping) == approx(
        2 * integral_of_cubic([0, 0], [1, 0.5]), rel=1e-12
    )
    np.testing.assert_allclose(field.gradient(x), [[0.28, 0.04], [2, 1]])
    combined = 1 - (np.float64(3) * field - field / 2 + jnp.array(4.0))
    np.testing.assert_allclose(combined(x), -3 - 2.5 * field(x))
    batch = jax.vmap(lambda a: a * field)(jnp.array([1.0, 2.0])) + 1
    np.testing.assert_allclose(batch.mean(), [1 + 1 / 6, 1 + 2 / 6])
    for other in (
        Field.from_function(SQUARE, 2, 1),
        Field.from_function(Box([0, 0], [2, 1]), space, 1),
    ):
        with pytest.raises(ValueError, match="only on one box"):
            field + other
    with pytest.raises(TypeError, match="would not be a `Field`"):
        field * field


def test_a_field_is_a_carry():
    step = lambda y, _: (sgjax.simulate(CDR(LINE, gamma=1, source=y), 12).state, None)
    start = Field.from_function(LINE, 12, lambda x: jnp.sin(jnp.pi * x[0]))
    with pytest.raises(TypeError, match="as_carry"):
        jax.lax.scan(step, start, length=2)
    end, _ = jax.lax.scan(step, start.as_carry(), length=2)
    assert end(0.5) == approx((1 + np.pi**2) ** -2, rel=1e-9)
