"""`simulate` on an `Evolution`, against closed forms."""

import pickle

import equinox as eqx
import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.special

import sgjax
from sgjax import Box, Dirichlet, Elements, Evolution, InTime, Neumann, Piecewise, Robin

from ..helpers import CompileLog, approx, finite_differences, relative_error
from ..problems import SQUARE
from .rod import LINE, STEPS, decay, sine


def test_degree_two_is_of_order_five_where_elements_end():
    def error(count):
        state = sgjax.simulate(decay(), 16, time=Elements(2, count=count)).state
        return abs(state(1.0, 0.5) - np.exp(-0.1 * np.pi**2))

    assert np.log2(error(4) / error(8)) == pytest.approx(5, abs=0.1)


@hypothesis.given(*[st.floats(-6, 6)] * 3)
def test_no_step_is_too_long_and_no_unit_matters(a, b, c):
    alpha, duration, capacity = 10.0**a, 10.0**b, 10.0**c
    result = sgjax.simulate(decay(alpha, duration, capacity), 16, time=STEPS)
    exact = np.exp(-(np.pi**2) * alpha * duration / capacity)
    assert abs(result.state(duration, 0.5) - exact) < 1e-8
    assert (np.diff(result.state.at(result.state.times).norm()) < 1e-12).all()


@pytest.mark.slow
def test_every_datum_may_vary_in_time():
    """y = cos(2t + x), with a manufactured source and faces."""
    exact = lambda t, x: jnp.cos(2 * t + x[0])
    slope = lambda t, x: -jnp.sin(2 * t + x[0])
    alpha, capacity = lambda t, x: 1 + t * x[0], lambda x: 2 + x[0]

    def source(t, x):
        y, dy = exact(t, x), slope(t, x)
        return 2 * capacity(x) * dy - t * dy + alpha(t, x) * y + t * dy + t * y + y**3

    film = InTime(lambda t, x: 1 + t)
    pde = sgjax.CDR(
        LINE,
        alpha=InTime(alpha),
        velocity=InTime(lambda t, x: t),
        gamma=InTime(lambda t, x: t),
        nonlinearity=lambda y, x: y**3,
        source=InTime(source),
        boundary={
            "left": Dirichlet(InTime(exact)),
            "right": Robin(
                film, InTime(lambda t, x: (1 + t) * (slope(t, x) + exact(t, x)))
            ),
        },
    )
    evolution = Evolution(pde, 1, InTime(exact).at(0.0), capacity=capacity)
    result = sgjax.simulate(evolution, 12, time=Elements(8, count=3))
    t, x = np.array([0, 0.4, 1]), np.linspace(0, 1, 5)
    assert relative_error(result.state(t, x), np.cos(2 * t[:, None] + x[None])) < 1e-9
    assert result.flux("left")(0.4) == approx(np.sin(0.8), rel=1e-7)
    assert result.error_estimate < 1e-8


@pytest.mark.slow
def test_heat_is_conserved_in_a_stirred_composite():
    block, heater = Box([0.2, 0.3], [0.6, 1]), Box([0.6, 0], [1, 0.3])
    pde = sgjax.CDR(
        SQUARE,
        alpha=Piecewise([(block, 1e3)], 0.1),
        beta=lambda x: jnp.array([x[1], -x[0]]),
        source=Piecewise([(heater, InTime(lambda t, x: 50 * t))]),
        boundary=dict.fromkeys(["left", "right", "top"], Neumann())
        | {"bottom": Dirichlet(300)},
    )
    initial, capacity = Piecewise([(block, 350)], 300), Piecewise([(block, 40)], 1)
    result = sgjax.simulate(
        Evolution(pde, 2, initial, capacity=capacity), Elements(4), time=STEPS
    )
    heat = lambda t: (
        result.state.at(t).integral() + 39 * result.state.at(t).integral(block)
    )
    assert heat(0.0) == approx(300 * 0.72 + 40 * 350 * 0.28, rel=1e-13)
    supplied = 100 * 0.12 + result.flux("bottom").integral()
    assert heat(2.0) - heat(0.0) == approx(supplied, rel=1e-8)


@pytest.mark.parametrize("face", [Dirichlet(300), Neumann()], ids=["held", "insulated"])
def test_a_rod_at_300_kelvin_keeps_its_small_rise_in_float32(face):
    """Copper, with a weak radiative loss; a step adds a few last digits."""
    with jax.enable_x64(False):
        loss = lambda y, x: 1e-9 * (y**4 - 300.0**4)
        pde = sgjax.CDR(
            Box(0, 0.1), alpha=400, source=9e4, boundary=face, nonlinearity=loss
        )
        rod = Evolution(pde, 10, 300, capacity=3.45e6)
        rise = (
            sgjax.simulate(rod, 12, time=Elements(2, count=2000)).state(10.0, 0.05)
            - 300
        )
    assert rise.dtype == np.float32
    k = np.arange(1, 99, 2) * np.pi
    series = 4 * np.sin(k / 2) / k**3 * (1 - np.exp(-(k**2) * 4e5 / 3.45e6))
    exact = 2.25 * series.sum() if isinstance(face, Dirichlet) else 9e5 / 3.45e6
    assert rise == approx(exact, rel=1e-3)


def test_a_layered_wall_in_a_daily_cycle():
    """Against the product of the layers' transfer matrices."""
    day, wool, omega = 86400.0, Box(0.2, 0.3), 2 * np.pi / 86400
    outside = InTime(lambda t, x: 25 * (278 + 10 * jnp.cos(omega * t)))
    faces = {"left": Dirichlet(293), "right": Robin(25, outside)}
    pde = sgjax.CDR(Box(0, 0.3), alpha=Piecewise([(wool, 0.04)], 1.7), boundary=faces)
    wall = Evolution(pde, day, sgjax.Periodic(), capacity=Piecewise([(wool, 3e4)], 2e6))
    loss = sgjax.simulate(wall, Elements(10), time=18).flux("left")

    state = np.array([0, 1 + 0j])  # y and α y′ at the inner face.
    for width, k, c in (0.2, 1.7, 2e6), (0.1, 0.04, 3e4):
        m = np.sqrt(1j * omega * c / k)
        cosh, sinh = np.cosh(m * width), np.sinh(m * width)
        state = np.array([[cosh, sinh / (k * m)], [k * m * sinh, cosh]]) @ state
    t, swing = np.linspace(0, day, 7), 250 / (state[1] + 25 * state[0])
    exact = 15 / (0.2 / 1.7 + 2.5 + 1 / 25) - (swing * np.exp(1j * omega * t)).real
    assert relative_error(loss(t), exact) < 1e-8


def test_long_steps_in_a_fast_flow_take_few_iterations():
    """Péclet's number is 1,000; what decays on its way along the pipe is steady."""

    def outlet(rate):
        faces = {"left": Dirichlet(1), "right": Neumann()}
        pipe = sgjax.CDR(LINE, alpha=1e-3, velocity=1.0, gamma=rate, boundary=faces)
        result = sgjax.simulate(Evolution(pipe, 100), Elements(8, count=10), time=STEPS)
        return result.state(100.0, 0.5), result.stats.iterations

    (value, iterations), slope = jax.jit(jax.value_and_grad(outlet, has_aux=True))(1.0)
    root = np.sqrt(1 + 4e-3)
    assert value == approx(np.exp(0.5 * (1 - root) / 2e-3), rel=1e-5)
    assert slope == approx(-0.5 * value / root, rel=1e-4)
    assert iterations < 30 * STEPS.count


def test_a_cylinder_cools_by_its_bessel_mode():
    root = scipy.special.jn_zeros(0, 1)[0]
    orders = np.arange(15)
    terms = (-(root**2) / 4) ** orders / scipy.special.factorial(orders) ** 2
    bessel = lambda x: jnp.polyval(terms[::-1], x[0] ** 2)
    rod = Evolution(sgjax.CDR(LINE, geometry=sgjax.Axisymmetric()), 0.2, bessel)
    state = sgjax.simulate(rod, 16, time=STEPS).state
    assert state(0.2, 0.0) == approx(np.exp(-0.2 * root**2), rel=1e-9)


@pytest.mark.parametrize("face", [Dirichlet(0), Neumann()], ids=["held", "insulated"])
def test_a_hole_shortens_a_rod(face):
    k = np.pi if isinstance(face, Dirichlet) else np.pi / 2
    pde = sgjax.CDR(Box(0, 1.5), holes=[(Box(1, 1.5), face)])
    rod = Evolution(pde, 0.2, lambda x: jnp.sin(k * x[0]))
    state = sgjax.simulate(rod, Elements(12), time=STEPS).state
    assert state(0.2, 0.5) == approx(np.exp(-0.2 * k**2) * np.sin(k / 2), rel=1e-8)


def test_a_well_that_is_switched_off_leaves_what_it_gave():
    well = sgjax.PointSources([0.3], InTime(lambda t, x: jnp.where(t < 0.37, 2.0, 0)))
    evolution = Evolution(sgjax.CDR(LINE, source=well, boundary=Neumann()), 1)
    state = sgjax.simulate(
        evolution, Elements(6), time=Elements(4, breaks=[0.37])
    ).state
    assert state.at(1.0).integral() == approx(0.74, rel=1e-12)


@pytest.mark.slow
def test_a_pulse_between_the_nodes_warns_and_refine_finds_it():
    pulse = InTime(lambda t, x: jnp.exp(-(((t - 0.41) / 2e-3) ** 2)))
    evolution = Evolution(sgjax.CDR(LINE, source=pulse, boundary=Neumann(), gamma=1), 1)
    with pytest.warns(sgjax.ResolutionWarning, match="nodes in time miss.*`source`"):
        sgjax.simulate(evolution, 8, time=8)
    exact = 2e-3 * np.sqrt(np.pi) * np.exp(-0.59 + 1e-6)
    assert sgjax.refine(evolution, 1e-3).state(1.0, 0.5) == approx(exact, rel=1e-4)


@pytest.mark.parametrize("time", [4, Elements(2, count=10)], ids=["one", "several"])
def test_the_estimate_sees_the_error_in_time(time):
    result = sgjax.simulate(decay(0.5), 16, time=time)
    t, x = (np.linspace(0, 1, 401)[1::2],) * 2
    exact = np.exp(-0.5 * np.pi**2 * t)[:, None] * np.sin(np.pi * x)[None]
    error = np.sqrt(np.mean((result.state(t, x) - exact) ** 2)) / exact.std()
    assert 0.3 < result.error_estimate / error < 30


def reading(p):
    alpha, duration, height, capacity, beat = p
    pde = sgjax.CDR(
        LINE,
        alpha=alpha,
        nonlinearity=lambda y, x: y**3,
        boundary={"left": Dirichlet(InTime(lambda t, x: jnp.sin(beat * t)))},
    )
    evolution = Evolution(pde, duration, lambda x: height * sine(x), capacity=capacity)
    state = sgjax.simulate(evolution, 8, time=Elements(2, count=4)).state
    return state(duration, 0.4) + state(0.3, 0.7) + state(0.0, 0.5)


def test_gradients_agree_with_finite_differences():
    p = jnp.array([0.3, 1.1, 0.8, 1.5, 2.0])
    expected = finite_differences(jax.jit(reading), p)
    assert relative_error(jax.jit(jax.grad(reading))(p), expected) < 1e-6


@pytest.mark.slow
def test_a_block_of_another_material_moves_with_its_corners():
    def run(corners):
        block = lambda inside: Piecewise([(Box(*corners), inside)], 1.0)
        pde = sgjax.CDR(LINE, alpha=block(5), boundary={"left": Robin(2, 1)})
        evolution = Evolution(pde, 0.3, block(2), capacity=block(7))
        return sgjax.simulate(evolution, Elements(8), time=6).state(0.3, 0.2)

    corners = jnp.array([0.3, 0.7])
    expected = finite_differences(jax.jit(run), corners)
    assert relative_error(jax.jit(jax.grad(run))(corners), expected) < 1e-6


@pytest.mark.slow
def test_second_derivatives_and_batches_have_closed_forms():
    def last(duration):
        return sgjax.simulate(decay(duration=duration), 16, time=STEPS).state(
            duration, 0.5
        )

    durations, rate = np.array([0.5, 2.0]), 0.1 * np.pi**2
    found = jax.jit(jax.vmap(jax.hessian(last)))(durations)
    assert relative_error(found, rate**2 * np.exp(-rate * durations)) < 1e-8


def test_a_batch_of_results_answers_member_by_member_and_is_stored(tmp_path):
    alphas = np.array([0.1, 0.2])
    batch = jax.vmap(lambda a: sgjax.simulate(decay(a), 16, time=STEPS))(alphas)
    eqx.tree_serialise_leaves(tmp_path / "batch", batch)
    blank = jax.tree.map(jnp.zeros_like, batch)
    for loaded in (
        pickle.loads(pickle.dumps(batch)),
        eqx.tree_deserialise_leaves(tmp_path / "batch", blank),
    ):
        assert (
            relative_error(loaded.state(0.5, 0.5), np.exp(-alphas * np.pi**2 / 2))
            < 1e-9
        )
    assert (batch.error_estimate < 1e-5).all()


def test_new_numbers_compile_nothing():
    def run(speed):
        pde = sgjax.CDR(LINE, source=InTime(lambda t, x: jnp.sin(speed * t)))
        return sgjax.simulate(Evolution(pde, speed), 16, time=STEPS).state(0.5, 0.5)

    first = run(1.0)
    with CompileLog() as log:
        second = run(2.0)
    assert second > first and not log.names


def test_xarray_gains_the_time():
    data = sgjax.simulate(decay(), 16, time=STEPS).to_xarray(points=5)
    assert data.state.dims == ("t", "x")
    exact = np.exp(-0.1 * np.pi**2 * data.t) * np.sin(np.pi * data.x)
    assert abs(data.state - exact).max() < 1e-8


@pytest.mark.filterwarnings("ignore::sgjax.ResolutionWarning")  # It starts with a kink.
def test_a_mound_spreads_on_a_dry_base():
    """Barenblatt's solution of yₜ = (y yₓ)ₓ, whose height falls as (1 + t)^−⅓."""
    alpha = sgjax.OfState(lambda s: jnp.maximum(s.y, 0))
    pde = sgjax.CDR(sgjax.Box(0, 8), alpha=alpha, boundary=sgjax.Neumann())
    mound = sgjax.Evolution(pde, 7, lambda x: jnp.maximum(0, 1 - x[0] ** 2 / 6))
    space, time = sgjax.Elements(3, count=40), sgjax.Elements(1, count=40)
    height = sgjax.simulate(mound, space, time=time).state(7.0, 0.0)
    assert height == approx(0.5, rel=1e-3)
