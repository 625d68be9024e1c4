"""Materials, faces and costs that depend on the state, against known answers."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize

import sgjax
from sgjax import (
    CDR,
    Box,
    ControlProblem,
    Dirichlet,
    Elements,
    Evolution,
    Faces,
    Neumann,
    OfState,
    Piecewise,
    Robin,
)

from ..helpers import approx, finite_differences
from ..problems import SQUARE

LINE = Box(0, 1)
SIGMA = 5.67e-8
sines = lambda x: jnp.prod(jnp.sin(jnp.pi * x))


def test_a_radiating_face_from_a_cold_start():
    """NAFEMS T2."""
    glow = Neumann(OfState(lambda s: 0.98 * SIGMA * (300.0**4 - s.y**4)))
    pde = CDR(
        Box(0, 0.1), alpha=55.6, boundary={"left": Dirichlet(1000), "right": glow}
    )
    result = sgjax.simulate(pde, 4)
    assert result.state(0.1) == approx(927.0076062462, rel=1e-10)
    assert result.flux("right") == approx(-556 * (1000 - 927.0076062462), rel=1e-8)


def test_a_level_of_millions_leaves_the_variation_its_digits():
    """−y″ = 1, and ½ leaves through each face, by a law that is steep at its level."""
    level = 7e6
    face = Neumann(OfState(lambda s: level / 4 * (1 - (s.y / level) ** 4) - 0.5))
    state = sgjax.simulate(CDR(LINE, source=1, boundary=face), 4).state
    assert state(0.5) - level == approx(1 / 8, rel=1e-7)


def test_a_ball_that_only_radiates_finds_its_level_in_kelvin():
    """Kirchhoff's transform of k = 12000 / T is a logarithm."""
    pde = CDR(
        Box(0, 0.05),
        geometry=sgjax.Spherical(),
        alpha=OfState(lambda s: 12000 / s.y),
        source=2e6,
        boundary=Neumann(OfState(lambda s: SIGMA * (300.0**4 - s.y**4))),
    )
    result = sgjax.simulate(pde, 12)
    skin = (300.0**4 + 2e6 * 0.05 / 3 / SIGMA) ** 0.25
    assert result.state(0.0) == approx(skin * np.exp(2e6 * 0.05**2 / 72000), rel=1e-9)
    assert result.flux("right") == approx(-2e6 * 4 / 3 * np.pi * 0.05**3, rel=1e-8)


@pytest.mark.slow
def test_newton_steps_stay_flat_in_the_degree():
    pde = CDR(SQUARE, alpha=OfState(lambda s: 1 + 2 * s.y**2), source=sines)
    coarse, fine = (sgjax.simulate(pde, n) for n in (14, 40))
    assert fine.state([0.5, 0.5]) == approx(0.05057435360529, rel=1e-9)
    assert fine.stats.newton_steps <= coarse.stats.newton_steps + 1 <= 6


@pytest.mark.parametrize(
    "degree", [32, pytest.param(Elements(12, count=3), marks=pytest.mark.slow)]
)
def test_control_of_a_conductor(degree):
    pde = CDR(SQUARE, alpha=OfState(lambda s: 1 + s.y**2))
    best = sgjax.solve(
        ControlProblem(pde, lambda x: jnp.exp(x[0]) * sines(x), 1e-3), degree
    )
    assert best.objective == approx(0.1336257026417, rel=1e-8)
    assert best.state([0.5, 0.5]) == approx(0.9060807, rel=2e-7)


def test_control_of_burgers_equation():
    pde = CDR(LINE, alpha=0.05, velocity=[OfState(lambda s: s.y)])
    problem = ControlProblem(pde, lambda x: jnp.sin(2 * jnp.pi * x[0]), 1e-2)
    best = sgjax.solve(problem, Elements(14, count=8))
    assert best.objective == approx(0.02158282359811, rel=1e-9)
    assert best.state(0.4) == approx(0.63651851771, rel=1e-8)


@pytest.mark.slow
def test_scherks_minimal_surface_and_an_unsymmetric_adjoint():
    scherk = lambda x: jnp.log(jnp.cos(x[1]) / jnp.cos(x[0]))

    def height(tilt):
        alpha = OfState(
            lambda s: (
                (1 + tilt * s.y + tilt * s.grad[0]) / jnp.sqrt(1 + s.grad @ s.grad)
            )
        )
        pde = CDR(SQUARE, alpha=alpha, boundary=Dirichlet(scherk))
        return sgjax.simulate(pde, Elements(10, count=2)).state([0.7, 0.4])

    both = jax.jit(jax.value_and_grad(height))
    value, slope = both(0.0)
    assert value == approx(scherk(np.array([0.7, 0.4])), rel=1e-8)
    assert slope == approx(
        finite_differences(lambda p: both(p[0])[0], np.zeros(1))[0], rel=1e-6
    )


def test_the_p_laplacian_starts_where_its_diffusivity_vanishes():
    """−(|y′| y′)′ = 1, so y′ = √(2 − x) if 1 flows in on the right."""
    alpha = OfState(lambda s: jnp.linalg.norm(s.grad))
    pde = CDR(LINE, alpha=alpha, source=1, boundary={"right": Neumann(1)})
    assert sgjax.simulate(pde, 14).state(1.0) == approx(2 / 3 * (2**1.5 - 1), rel=1e-9)


@pytest.mark.slow
def test_derivatives_in_a_law_and_in_a_corner_that_it_shares_with_a_source():
    """α is 1 + a·y up to one corner and then 3, and a source of 1 starts at another."""

    def inflow(p):
        alpha = Piecewise([(Box(0, p[1]), OfState(lambda s: 1 + p[0] * s.y))], 3.0)
        source = Piecewise([(Box(p[2], 1), 1.0)])
        pde = CDR(LINE, alpha=alpha, source=source, boundary={"left": Dirichlet(1)})
        return sgjax.simulate(pde, Elements(16)).flux("left")

    def exact(p):
        def gap(q):
            carried = lambda x: (
                q * x + max(x - p[2], 0) ** 2 / 2
            )  # The flux's integral.
            y = (carried(1) - carried(p[1])) / 3
            return 1 - y + p[0] * (1 - y**2) / 2 - carried(p[1])

        return scipy.optimize.brentq(gap, 0, 4, xtol=1e-14)

    p = np.array([0.8, 0.4, 0.4])
    value, slopes = jax.jit(jax.value_and_grad(inflow))(p)
    assert value == approx(exact(p), rel=1e-9)
    np.testing.assert_allclose(slopes, finite_differences(exact, p, 1e-6), rtol=1e-5)


@pytest.mark.slow
def test_melting_conserves_its_heat():
    enthalpy = lambda y: y + 5 * (1 + jnp.tanh(20 * y))
    pde = CDR(Box(0, 12), boundary={"left": Dirichlet(1), "right": Dirichlet(-1)})
    evolution = Evolution(pde, 1, -1, storage=OfState(lambda s: enthalpy(s.y)))
    space = Elements(6, breaks=[*np.linspace(0, 0.6, 41)[1:], 0.8, 1.2, 2, 3, 5, 8])
    time = Elements(3, breaks=np.linspace(0, 1, 60)[1:-1] ** 3)
    run = sgjax.simulate(evolution, space, time=time)
    assert run.state(1.0, 0.2) == approx(0.461624885, rel=1e-4)
    assert run.state(1.0, 0.5) == approx(-0.110607752, rel=1e-4)
    heat = run.flux("left").integral() + run.flux("right").integral()
    assert heat == approx(5.401702935, rel=1e-4)


@pytest.mark.parametrize("initial", [1, sgjax.Periodic()], ids=["march", "cycle"])
def test_a_storage_whose_typical_slope_varies_in_time(initial):
    """The state is 1 + x sin(2πt) / 2, and so is what the faces are held at."""
    exact = lambda t, x: 1 + x[0] * jnp.sin(2 * jnp.pi * t) / 2
    stored = lambda t, y: (2 + jnp.cos(2 * jnp.pi * t)) * y**2
    source = sgjax.InTime(jax.grad(lambda t, x: stored(t, exact(t, x))))
    pde = CDR(LINE, source=source, boundary=Dirichlet(sgjax.InTime(exact)))
    evolution = Evolution(pde, 1, initial, storage=OfState(lambda s: stored(s.t, s.y)))
    run = sgjax.simulate(evolution, Elements(3, count=2), time=Elements(8, count=4))
    assert run.state(0.25, 0.6) == approx(1.3, rel=1e-7)


@pytest.mark.slow
def test_a_linear_storage_law_and_cost_are_a_capacity_and_tracking():
    target = lambda x: 300 + 5 * x[0]

    def optimum(c, is_law):
        face = Neumann(OfState(lambda s: 586 - 2 * s.y)) if is_law else Robin(2, 586)
        pde = CDR(LINE, boundary={"left": Dirichlet(293), "right": face})
        stores = {"storage": OfState(lambda s: c * s.y)} if is_law else {"capacity": c}
        cost = sgjax.Cost(lambda s: (s.y - target(s.x)) ** 2 / 2)
        aims = {"observe": 0, "costs": cost} if is_law else {}
        problem = ControlProblem(Evolution(pde, 1, 293, **stores), target, 1e-2, **aims)
        return sgjax.solve(problem, 6, time=4, solver=sgjax.Direct()).objective

    with_laws, plain = (
        jax.value_and_grad(optimum)(3.0, is_law) for is_law in (True, False)
    )
    np.testing.assert_allclose(with_laws, plain, rtol=1e-8)


@pytest.mark.slow
def test_a_rod_that_loses_heat_by_a_law():
    """Mittelmann's problem 5.2-2."""
    pde = CDR(
        LINE,
        boundary={"left": Neumann(), "right": Neumann(OfState(lambda s: -(s.y**2)))},
    )
    problem = ControlProblem(
        Evolution(pde, 1.58),
        0,
        1e-3,
        observe=0,
        actuate=Faces("right"),
        bounds=(-1, 1),
        terminal=(1, lambda x: (1 - x[0] ** 2) / 2),
    )
    best = sgjax.solve(
        problem, Elements(6, grading=2), time=Elements(4, count=40, grading=2)
    )
    assert best.objective == approx(5.12645e-4, rel=1e-4)


def test_a_cost_on_the_faces():
    """Tröltzsch's example 2.9.2."""
    square = lambda x: ((x - 0.5) ** 2).sum()
    control = lambda x: jnp.clip(12 * square(x) - 1 / 3, 0, 1)
    pde = CDR(SQUARE, gamma=1, source=lambda x: 1 - control(x), boundary=Neumann())
    edge = sgjax.Cost(lambda s: -12 * s.y, Faces("left", "right", "bottom", "top"))
    problem = ControlProblem(
        pde, lambda x: 12 * square(x) - 142 / 3, 1, bounds=(0, 1), costs=edge
    )
    with pytest.warns(sgjax.ResolutionWarning):
        best = sgjax.solve(problem, 32)
    points = np.random.default_rng(0).random((20, 2))
    np.testing.assert_allclose(best.state(points), 1, atol=1e-3)
    np.testing.assert_allclose(
        best.control(points), jax.vmap(control)(points), atol=1e-3
    )


@pytest.mark.slow
def test_a_network_is_a_law_with_two_derivatives():
    network = eqx.nn.MLP("scalar", "scalar", 4, 1, jnp.tanh, key=jax.random.key(0))

    def loss(p):
        pde = CDR(LINE, alpha=OfState(lambda s: jnp.exp(p[0] * network(p[1] * s.y))))
        slope = sgjax.Cost(lambda s: 1e-3 * s.grad[0] ** 4, sgjax.Sensors([0.2]))
        best = sgjax.solve(
            ControlProblem(pde, 1, 1e-2, costs=slope), Elements(6, count=2)
        )
        return best.state(0.3)

    p = np.array([1.0, 2.0])
    gradient = jax.jit(jax.grad(loss))
    np.testing.assert_allclose(
        gradient(p), finite_differences(jax.jit(loss), p), rtol=1e-6
    )
    np.testing.assert_allclose(
        jax.jit(jax.hessian(loss))(p), finite_differences(gradient, p), rtol=1e-5
    )


def test_a_law_that_stops_being_positive_says_where():
    pde = CDR(LINE, alpha=OfState(lambda s: 1 - s.y), source=8)
    with pytest.raises(
        sgjax.ConvergenceError,
        match=r"`alpha`.*positive.*y = (1|0\.99).*x = \(0\.[3-6]",
    ):
        sgjax.simulate(pde, 14)
    falling = Evolution(
        CDR(LINE, source=1), 1, 2, storage=OfState(lambda s: s.y - s.y**2 / 2)
    )
    with pytest.raises(ValueError, match=r"slope of `storage`.*`initial` state y = 2"):
        sgjax.simulate(falling, 4, time=2)


LAW = OfState(lambda s: s.y)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: Evolution(CDR(LINE), 1, capacity=LAW), "`storage=OfState"),
        (
            lambda: Evolution(CDR(LINE), 1, capacity=2, storage=LAW),
            "place of `capacity`",
        ),
        (lambda: Evolution(CDR(LINE), 1, storage=2), "`storage` must be `OfState`"),
        (
            lambda: sgjax.simulate(CDR(LINE, boundary=Dirichlet(LAW)), 4),
            "left.*cannot be `OfState`",
        ),
        (
            lambda: sgjax.solve(ControlProblem(CDR(LINE), LAW, 1), 4),
            "`target` cannot be `OfState`",
        ),
        (
            lambda: sgjax.simulate(CDR(SQUARE, velocity=LAW), 4),
            "`velocity` must be a vector",
        ),
        (
            lambda: sgjax.simulate(CDR(LINE, gamma=OfState(lambda s: 2 * s.t)), 4),
            "`s.t`.*steady",
        ),
        (lambda: CDR(SQUARE, geometry=sgjax.Spherical()), r"`box` must be \(r\)"),
        (
            lambda: CDR(LINE, nonlinearity=sgjax.InTime(lambda t, x: t)),
            "cannot be `InTime`",
        ),
    ],
)
def test_bad_laws_are_refused(call, message):
    with pytest.raises((TypeError, ValueError), match=message):
        call()


def test_a_plain_function_of_a_state_or_a_time_is_refused():
    with pytest.raises(TypeError, match=r"function of `T`.*OfState"):
        Neumann(lambda T: 300 - T)
    with pytest.raises(TypeError, match=r"function of `t`.*InTime"):
        CDR(LINE, source=lambda t: t)
