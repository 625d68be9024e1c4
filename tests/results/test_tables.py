"""Bounds that were functions, as a control keeps them."""

import jax
import jax.numpy as jnp
import numpy as np

import sgjax
from sgjax import CDR, Box, ControlProblem, Elements, InTime, Piecewise

LINE = Box(0, 1)
X = np.linspace(0, 1, 1001)


def at_bound(pde, upper, space, **options):
    """A control that the target drives to its upper bound wherever that is finite."""
    time = options.pop("time", None)
    problem = ControlProblem(pde, 100, 1e-2, bounds=(None, upper), **options)
    return sgjax.solve(problem, space, time=time, solver=sgjax.Direct()).control


def rod():
    return CDR(LINE, gamma=1, boundary=sgjax.Neumann())


def test_a_smooth_bound_and_its_derivatives_hold_to_rounding():
    def values(k):
        control = at_bound(rod(), lambda x: jnp.sin(k * x[0]), 4)
        return control(X), control.gradient(X)[:, 0]

    (u, slopes), (changes, _) = jax.jit(lambda k: jax.jvp(values, (k,), (1.0,)))(40.0)
    np.testing.assert_allclose(u, np.sin(40 * X), atol=1e-13)
    np.testing.assert_allclose(slopes, 40 * np.cos(40 * X), atol=1e-9)
    np.testing.assert_allclose(changes, X * np.cos(40 * X), atol=1e-13)


def test_a_bound_that_jumps_or_lapses_neither_rings_nor_spreads():
    bound = lambda x: jnp.where(x[0] < 0.3, 1, jnp.where(x[0] < 0.9, 2, jnp.inf))
    u = at_bound(rod(), bound, 4)(X)
    assert (u[X < 0.299] == 1).all() and (u[(X > 0.301) & (X < 0.899)] == 2).all()
    assert np.isfinite(u).all() and (u[X > 0.901] > 2).all()


def test_a_piece_is_sampled_only_in_its_box():
    root = lambda x: jnp.sqrt(x[0] - 0.25)
    u = at_bound(rod(), Piecewise([(Box(0.3, 0.7), root)], 2), 4)(X[1::2])
    x = X[1::2]
    expected = np.where(abs(x - 0.5) < 0.2, np.sqrt(abs(x - 0.25)), 2)
    np.testing.assert_allclose(u, expected, atol=1e-14)


def test_a_bound_that_is_undefined_in_a_hole_holds_on_its_walls():
    hole = Box([0.25, 0.25], [0.75, 0.75])
    pde = CDR(
        Box([0, 0], [1, 1]),
        gamma=1,
        holes=[(hole, sgjax.Neumann())],
        boundary=sgjax.Neumann(),
    )
    bound = lambda x: jnp.log(((x - 0.5) ** 2).sum() - 0.03)
    control = at_bound(pde, bound, Elements(2))
    walls = [np.array([0.25, 0.75]), np.linspace(0, 1, 9)]
    expected = np.log(0.0625 + (walls[1] - 0.5) ** 2 - 0.03)
    np.testing.assert_allclose(control.on_grid(walls), [expected] * 2, rtol=1e-10)
    assert np.isclose(control([0.5, 0.25]), np.log(0.0325), rtol=1e-10)


def test_a_bound_in_time_holds_between_the_nodes():
    bound = InTime(lambda t, x: jnp.cos(9 * t) * (1 + x[0] ** 3))
    control = at_bound(
        sgjax.Evolution(rod(), 1, 0), bound, 2, time=1, terminal=(1, 100)
    )
    t = np.linspace(0, 1, 7)
    expected = np.outer(np.cos(9 * t), 1 + X**3)
    np.testing.assert_allclose(control(t, X), expected, atol=1e-13)
