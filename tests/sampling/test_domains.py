"""Periodic axes, cylinders, mapped domains and holes."""

import pickle
from dataclasses import replace

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import sgjax
from sgjax import (
    CDR,
    Axisymmetric,
    Box,
    ControlProblem,
    Dirichlet,
    Elements,
    Mapped,
    Neumann,
    Periodic,
    Robin,
)

from .. import problems
from ..helpers import approx, finite_differences, relative_error
from ..problems import DOMAINS, SQUARE

COUNTING, DIRECT = {"solver": sgjax.FGMRES()}, {"solver": sgjax.Direct()}
SIDES = ["left", "right", "bottom", "top"]
ROUND = dict.fromkeys(["bottom", "top"], Periodic())
ANNULUS = Box([1, 0], [2, 2 * np.pi])


def polar(x):
    return x[0] * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])


POLAR = Mapped(polar)


@pytest.mark.parametrize(
    ("name", "point", "value"),
    [
        ("ring", [0.25, 0.5], 0.76639124),
        ("cylinder", [0, 1], 0.79362256),
        ("nozzle", [1, 0.6], 0.62053012),
    ],
)
@pytest.mark.slow
def test_known_answers(name, point, value):
    solution = sgjax.solve(getattr(problems, name)(), 32, **COUNTING)
    assert solution.objective == approx(DOMAINS[name], rel=1e-9)
    assert solution.state(point) == approx(value, rel=1e-8)
    assert solution.stats.iterations <= 30


@pytest.mark.slow
def test_an_ell():
    solution = sgjax.solve(problems.ell(), Elements(8, grading=3))
    assert solution.objective == approx(DOMAINS["ell"], rel=1e-5)
    inside, wall = solution.state([[0.5, -0.5], [0, -0.5]])
    assert np.isnan(inside) and abs(wall) < 1e-12
    assert solution.state.integral() == approx(3 * solution.state.mean())
    image = sgjax.plot.field(solution.state).images[0].get_array()
    assert np.ma.getmaskarray(image).mean() == 0.25
    pyplot.close()


def source_for(exact, alpha):
    flux = lambda x: alpha @ jax.grad(exact)(x)
    return lambda x: -jnp.trace(jax.jacfwd(flux)(x))


@pytest.mark.slow
def test_an_annulus_is_solved_read_and_drawn_at_physical_points():
    exact, alpha = (
        lambda x: jnp.exp(x[0] / 2) * jnp.cos(x[1] / 3),
        np.array([[2, 0.5], [0.5, 1]]),
    )
    outflow = lambda x: (alpha @ jax.grad(exact)(x)) @ x / 2 + 3 * exact(x)
    faces = ROUND | {"left": Dirichlet(exact), "right": Robin(3, outflow)}
    pde = CDR(
        ANNULUS,
        alpha=alpha,
        source=source_for(exact, alpha),
        boundary=faces,
        geometry=POLAR,
    )
    state = pickle.loads(pickle.dumps(sgjax.simulate(pde, (12, 48), **COUNTING).state))
    points = np.array([[1.5, 1e-3], [1.5, -1e-3], [-1.2, 0.7], [0, -2.0]])
    assert relative_error(state(points), jax.vmap(exact)(points)) < 1e-8
    assert (
        relative_error(state.gradient(points), jax.vmap(jax.grad(exact))(points)) < 1e-6
    )
    assert state.on_grid([[2], [np.pi]])[0, 0] == approx(exact(np.array([-2.0, 0])))
    assert (0 * state + 1).norm() == approx(np.sqrt(3 * np.pi), rel=1e-12)
    corners = sgjax.plot.field(state).collections[0].get_coordinates()
    assert np.ptp(corners) == approx(4)
    pyplot.close()
    with pytest.raises(ValueError, match="outside the mapped domain"):
        state([0.2, 0.3])


@pytest.mark.slow
def test_a_twisted_duct_converges_spectrally():
    def twist(x):
        cos, sin = jnp.cos(x[2] / 2), jnp.sin(x[2] / 2)
        return jnp.array([cos * x[0] - sin * x[1], sin * x[0] + cos * x[1], x[2]])

    exact, box = (
        lambda x: jnp.sin(x[0] + x[1] * x[2]),
        Box([-0.5, -0.5, 0], [0.5, 0.5, 1]),
    )
    pde = CDR(
        box,
        source=source_for(exact, np.eye(3)),
        boundary=Dirichlet(exact),
        geometry=Mapped(twist),
    )
    point = np.array([0.1, 0.3, 0.6])
    options = COUNTING | {"preconditioner": sgjax.SGPreconditioner()}
    assert sgjax.simulate(pde, 11, **options).state(point) == approx(
        exact(point), rel=1e-8
    )


def test_a_triply_periodic_cell_takes_its_mean():
    exact = lambda x: jnp.sin(x[0] + 1) * jnp.cos(x[1] - x[2]) + 5
    pde = CDR(
        Box([0] * 3, [2 * np.pi] * 3),
        source=lambda x: 3 * (exact(x) - 5),
        boundary=Periodic(),
    )
    point, result = np.array([0.3, 1, 5]), sgjax.simulate(pde, 18, mean=5)
    assert result.state(point) == approx(exact(point), rel=1e-9)


def test_cells_close_over_a_periodic_axis():
    """Two materials in series round a ring, between a source and a sink."""
    alpha = sgjax.Piecewise([(Box([0.2, 0], [0.7, 1]), 1e3)], 1)
    source = sgjax.Piecewise([(Box([0.2, 0], [0.7, 1]), 1)], -1)
    pde = CDR(SQUARE, alpha=alpha, source=source, boundary=Periodic())
    options = COUNTING | {"preconditioner": sgjax.CellPreconditioner(1)}
    result = sgjax.simulate(pde, Elements(4, count=(1, 2)), mean=0, **options)
    assert result.state([0.2, 0.4]) - result.state([0.95, 0.1]) == approx(0.5**2 / 8)
    assert result.flux("right") == approx(0.05) == -result.flux("left")
    assert result.stats.iterations <= 20


@hypothesis.given(st.floats(1e-4, 1e2), st.floats(1.1, 3), st.floats(0.1, 400))
def test_an_insulated_pipe_at_any_scale(inner, ratio, alpha):
    """The resistances of a shell and of a film add."""
    outer, film = inner * ratio, 7 * alpha / inner
    faces = {"left": Dirichlet(350), "right": Robin(film, film * 290)}
    result = sgjax.simulate(
        CDR(Box(inner, outer), alpha=alpha, boundary=faces, geometry=Axisymmetric()), 20
    )
    resistance = (np.log(ratio) / alpha + 1 / (film * outer)) / (2 * np.pi)
    assert (
        result.flux("left")
        == approx(60 / resistance, rel=1e-8)
        == -result.flux("right")
    )


def test_control_of_a_cylinders_wall_under_a_ceiling():
    """y = u + (R² − r²)/4, whose peak on the axis decides u."""
    pde = CDR(Box(0, 2), source=1, geometry=Axisymmetric())
    problem = ControlProblem(
        pde, 10, 1e-3, actuate=sgjax.Faces("right"), state_bounds=(None, 4)
    )
    solution = sgjax.solve(problem, 4, **DIRECT)
    misfit = 4 * np.pi * (36 + 6 + 1 / 3)
    assert solution.control(2.0) == approx(3) == solution.control.mean()
    assert solution.objective == approx((misfit + 1e-3 * 4 * np.pi * 9) / 2)
    assert solution.flux("right") == approx(-4 * np.pi)


@pytest.mark.slow
def test_a_shape_derivative():
    def loss(t):
        bend = lambda x: jnp.array([x[0] * t[0], x[1] * (1 + t[1] * x[0] ** 2)])
        pde = CDR(
            SQUARE,
            source=lambda x: x[0],
            boundary={"top": Robin(2)},
            geometry=Mapped(bend),
        )
        solution = sgjax.solve(ControlProblem(pde, problems.smooth, 1e-2), 6, **DIRECT)
        return solution.objective + solution.state([0.5, 0.6]) + solution.flux("top")

    both, t = jax.jit(jax.value_and_grad(loss)), np.array([1.2, 0.3])
    np.testing.assert_allclose(
        both(t)[1], finite_differences(lambda t: both(t)[0], t), rtol=1e-7
    )


@pytest.mark.slow
def test_each_condition_on_a_hole_and_the_derivative_in_its_corners():
    """Three rods between four holes, each with a linear state."""

    def readings(t):
        holes = [
            (Box(0, t[0]), Dirichlet(t[3])),
            (Box(0.3, t[1]), Robin(2, 700)),
            (Box(0.6, 0.7), Dirichlet(lambda x: 400 * x[0])),
            (Box(t[2], 1), Neumann(50)),
        ]
        state = sgjax.simulate(CDR(Box(0, 1), holes=holes), Elements(2)).state
        return state(jnp.array([0.3, 0.5, 0.8]))

    def exact(t):
        at_robin = lambda held, length: (700 + held / length) / (2 + 1 / length)
        length = 0.6 - t[1]
        middle = 240 + (at_robin(240, length) - 240) * 0.1 / length
        return jnp.array([at_robin(t[3], 0.3 - t[0]), middle, 285])

    t, weights = np.array([0.1, 0.4, 0.9, 300]), np.array([1.0, 2, 3])
    both = lambda f: jax.jit(jax.value_and_grad(lambda t: weights @ f(t)))(t)
    for found, expected in zip(both(readings), both(exact), strict=True):
        np.testing.assert_allclose(found, expected, rtol=1e-7, atol=1e-7)


@pytest.mark.slow
def test_a_heated_hole_balances_and_its_corner_has_a_derivative():
    def outputs(t):
        holes = [
            (Box([0.3, 0], [t[0], 0.5]), Neumann(1)),
            (Box([0.2, 0.4], [0.4, 0.7]), Neumann()),
        ]
        result = sgjax.simulate(
            CDR(SQUARE, holes=holes, boundary={"bottom": Neumann()}),
            Elements(3),
            **DIRECT,
        )
        return result.state.mean(), sum(map(result.flux, SIDES))

    both, t = jax.jit(jax.value_and_grad(outputs, has_aux=True)), np.array([0.6])
    (_, outflow), gradient = both(t)
    assert outflow == approx(-(0.4 + 0.2 + 0.5), rel=1e-9)
    np.testing.assert_allclose(
        gradient, finite_differences(lambda t: both(t)[0][0], t), rtol=1e-6
    )


def test_a_hole_in_a_cylinder_in_float32():
    with jax.enable_x64(False):
        holes = [(Box([0, 0], [0.01, 0.1]), Dirichlet(350))]
        faces = dict.fromkeys(["bottom", "top"], Neumann()) | {"right": Dirichlet(300)}
        pde = CDR(
            Box([0, 0], [0.03, 0.1]),
            alpha=15,
            holes=holes,
            boundary=faces,
            geometry=Axisymmetric(),
        )
        result = sgjax.simulate(pde, Elements((8, 2)))
        assert result.flux("right") == approx(
            -2 * np.pi * 15 * 0.1 * 50 / np.log(3), rel=1e-4
        )


PLAIN = CDR(SQUARE)
HOLE = [(Box([0.2, 0.2], [0.4, 0.4]), Dirichlet())]


@pytest.mark.parametrize(
    ("options", "degree", "message"),
    [
        ({"boundary": {"left": Periodic()}}, 4, "only one of left and right"),
        ({"geometry": Mapped(lambda x: jnp.sin(3 * x))}, 4, "map that folds"),
        (
            {"geometry": POLAR, "boundary": ROUND, "box": Box([1, 0], [2, 6])},
            4,
            "does not close",
        ),
        ({"geometry": Axisymmetric(), "box": problems.CENTRED}, 4, "negative radius"),
        ({"holes": [(SQUARE, Neumann())]}, Elements(2), "no domain is left"),
        (
            {"holes": HOLE, "source": sgjax.PointSources([[0.3, 0.3]], 1)},
            Elements(2),
            "inside one of the `holes`",
        ),
    ],
)
def test_bad_input_is_refused(options, degree, message):
    with pytest.raises(ValueError, match=message):
        sgjax.simulate(replace(PLAIN, **options), degree)


def test_the_mean_of_a_cylinder_carries_the_radius():
    """y = constant − r², whose mean is that constant less a half."""
    pde = CDR(Box(0, 1), geometry=Axisymmetric(), source=4, boundary=Neumann(-2))
    assert sgjax.simulate(pde, 6, mean=2).state(0.0) == approx(2.5, rel=1e-9)


@pytest.mark.parametrize(
    ("right", "wall", "is_loose"),
    [
        (sgjax.Neumann(), sgjax.Neumann(), True),
        (sgjax.Robin(1), sgjax.Neumann(), False),
        (sgjax.Neumann(), sgjax.Dirichlet(), False),
    ],
)
def test_a_part_that_holes_seal_off_needs_a_level_of_its_own(right, wall, is_loose):
    holes = [(Box(0.4, 0.6), wall)]
    faces = {"left": sgjax.Dirichlet(1), "right": right}
    pde = sgjax.CDR(Box(0, 1), holes=holes, boundary=faces)
    if is_loose:
        with pytest.raises(
            ValueError, match=r"`holes` seal off the part around \(0.8\)"
        ):
            sgjax.simulate(pde, sgjax.Elements(2))
    else:
        assert abs(sgjax.simulate(pde, sgjax.Elements(2)).state(0.8)) < 1e-12


def test_traced_holes_are_refused_once_they_meet_and_seal_off_a_part():
    @jax.jit
    def result(reach):
        boxes = Box([0.4, 0], [0.6, 0.5]), Box([0.4, 1 - reach], [0.6, 1])
        faces = dict.fromkeys(["right", "bottom", "top"], sgjax.Neumann())
        holes = [(box, sgjax.Neumann()) for box in boxes]
        pde = CDR(Box([0, 0], [1, 1]), holes=holes, boundary=faces)
        return sgjax.simulate(pde, sgjax.Elements(1), pure=True).result

    assert result(0.4) == sgjax.Status.successful
    for reach in 0.5, 0.7:
        assert "`holes` seal off a part" in result(reach).message


@pytest.mark.slow
def test_a_kink_of_a_map_may_lie_on_the_periodic_seam():
    """Potential flow round a disc, on a ring whose outer edge is a square."""
    exact = lambda x: x[0] * (1 + 0.16 / (x @ x))

    def ring(x):
        direction = jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])
        return direction * (0.4 + x[0] * (1 / abs(direction).max() - 0.4))

    corners = np.pi / 4 + np.pi / 2 * np.arange(5)
    faces = dict.fromkeys(["bottom", "top"], sgjax.Periodic())
    faces |= {"left": sgjax.Neumann(), "right": sgjax.Dirichlet(exact)}
    box = Box([0, corners[0]], [1, corners[4]])
    pde = CDR(box, geometry=sgjax.Mapped(ring), boundary=faces)
    state = sgjax.simulate(pde, sgjax.Elements(10, breaks=[[], corners[1:4]])).state
    point = np.array([0.35, 0.3])
    assert state(point) == approx(exact(point), rel=1e-5)
