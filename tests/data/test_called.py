"""Data that a function calls keep their cuts, their clock and their derivatives."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sgjax
from sgjax import (
    CDR,
    Box,
    Dirichlet,
    Elements,
    Field,
    Gridded,
    InTime,
    OfState,
    Piecewise,
    Recorded,
    simulate,
)
from sgjax._data.freezing import freeze, freeze_to_solve
from sgjax._data.schedule import schedules_in

from ..helpers import approx
from .test_recorded import LINE, tank

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

PULSE = Recorded([0, 100.0, 0, 0], [-1, 0.4, 0.41, 9], hold=True)
LOGS = Gridded(LINE, np.log([1, 1e-3, 1, 1]), cells=True)
RESISTANCE = 0.75 + 250


def total(source):
    return simulate(tank(source), 2, time=Elements(2)).state(2.5, 0.3)


def flux(alpha):
    pde = CDR(LINE, alpha=alpha, boundary={"right": Dirichlet(1)})
    return simulate(pde, Elements(2)).flux("right")


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        (InTime(lambda t, x: PULSE(t)), 1),
        (InTime(lambda t, x: PULSE(2 * t - 0.7)), 0.5),
        (InTime(lambda t, x: PULSE(2.5 - t)), 1),
        (InTime(lambda t, x: PULSE(t % 2)), 2),
        (OfState(lambda s: PULSE(s.t) + 0 * s.y), 1),
        (InTime(lambda t, x: Piecewise([(Box(0.4, 0.41), 100)])(t)), 1),
        (3 * PULSE - 1, 0.5),
        (np.float64(2) * PULSE * Piecewise([(LINE, InTime(lambda t, x: t))]), 0.81),
    ],
)
def test_a_series_cuts_time_wherever_it_is_read(source, expected):
    assert total(source) == approx(expected, rel=1e-9)


def test_a_series_is_found_in_a_function_that_is_compiled_already():
    read = jax.jit(lambda t: jax.vmap(PULSE)(t + jnp.arange(2)).sum())
    assert read(0.405) == 100
    frozen = freeze_to_solve(InTime(lambda t, x: read(t)), "source", LINE, None, True)
    cuts = np.concatenate([x.cuts(1.0) for x in schedules_in(frozen)])
    np.testing.assert_allclose(cuts, [0.4, 0.41, -0.6, -0.59])


@pytest.mark.slow
def test_refine_keeps_a_minute_of_a_year():
    log = Recorded([0, 1.0, 0, 0], [0, 1e7, 1e7 + 60, 3.15e7], hold=True)
    pde = CDR(
        LINE, alpha=1e-7, source=InTime(lambda t, x: log(t)), boundary=sgjax.Neumann()
    )
    year = sgjax.refine(sgjax.Evolution(pde, 3.15e7), 1e-3, progress=False)
    assert year.state(3.15e7, 0.5) == approx(60, rel=1e-6)


def test_series_keep_their_clock():
    hours = pd.Series(1.0, pd.date_range("2025-01-01", periods=9, freq="h"))
    early, late = Recorded(hours, unit="h"), Recorded(hours[1:], unit="h")
    with pytest.raises(ValueError, match="start="):
        total(InTime(lambda t, x: early(t) + late(t)))
    with pytest.raises(ValueError, match="start="):
        early + late
    unitless = Recorded(hours)
    for source in InTime(lambda t, x: unitless(t)), 2 * unitless:
        with pytest.raises(ValueError, match="unit="):
            total(source)


@pytest.mark.slow
def test_derivatives_in_the_times_of_a_series_and_in_a_delay():
    def heat(p):
        pulse = Recorded([0, 100.0, 0, 0], jnp.array([-1, 0.4, p[0], 9]), hold=True)
        return total(InTime(lambda t, x: t * pulse(t - p[1])))

    # That is 50((p₀ + p₁)² − (0.4 + p₁)²).
    value, slopes = jax.jit(jax.value_and_grad(heat))(jnp.array([0.5, 0.2]))
    np.testing.assert_allclose([value, *slopes], [6.5, 70, 10], rtol=1e-9)


def test_a_traced_curve_through_a_series_is_refused():
    with pytest.raises(TypeError, match="write the series out"):
        jax.jit(lambda day: total(InTime(lambda t, x: PULSE(t % day))))(2.0)


@pytest.mark.parametrize(
    "alpha",
    [
        lambda x: jnp.exp(LOGS(x)),
        lambda x: jnp.exp(LOGS(1 - x[0])),
        OfState(lambda s: jnp.exp(LOGS(s.x)) + 0 * s.y),
        1 / (2 * Gridded(LINE, [1, 500.5, 1, 1], cells=True) - 1),
    ],
)
def test_pixels_cut_the_space(alpha):
    assert flux(alpha) == approx(1 / RESISTANCE, rel=1e-8)


def test_rough_pixels_between_the_nodes_are_refused_and_smooth_ones_are_not():
    rough = Gridded(LINE, np.tile([1.0, 100.0], 50))
    for alpha in rough, lambda x: 2 * rough(x):
        with pytest.raises(ValueError, match="100 pixels along an axis with 17 nodes"):
            simulate(CDR(LINE, alpha=alpha), 16)
    smooth = Gridded(LINE, np.exp(np.linspace(0, 5, 100)))
    with pytest.warns(sgjax.ResolutionWarning):
        run = simulate(CDR(LINE, alpha=smooth, boundary={"right": Dirichlet(1)}), 16)
    assert run.flux("right") == approx(5 / (1 - np.exp(-5)), rel=1e-3)


def test_the_derivative_in_a_corner():
    def through(a):
        layer = Piecewise([(Box(0, a), 1.0)])
        return flux(lambda x: 1 + 9 * layer(x))

    # The resistance is a/10 + 1 − a.
    value, slope = jax.jit(jax.value_and_grad(through))(0.4)
    np.testing.assert_allclose([value, slope], [1 / 0.64, 0.9 / 0.64**2], rtol=1e-8)


def test_a_profile_cuts_only_the_axis_along_which_it_is_read():
    def cuts(function):
        frozen = freeze(function, "alpha", 2)
        return [[k.positions.tolist() for k in frozen.knots(i)] for i in range(2)]

    assert cuts(lambda x: LOGS(x[1] / 4)) == [[], [[1, 2, 3]]]
    assert cuts(lambda x: jax.grad(lambda z: LOGS(z) * z)(x[0] / 4)) == [
        [[1, 2, 3]],
        [],
    ]
    assert cuts(lambda x: LOGS(x.sum() / 2) + LOGS(x[0] ** 2)) == [[], []]


def test_arithmetic_is_evaluated_as_its_operands_are():
    ramp, slope = Recorded([0, 2.0], [0, 1]), Gridded(LINE, [1.0, 3.0])
    assert (1 - ramp / 4)([0.5, 1.0]).tolist() == [0.75, 0.5]
    assert (Field(LINE, np.ones(1)) * 0 + slope)(0.5) == 2
    assert (ramp * slope)(0.25, 0.5) == (ramp * slope).at(0.25)(0.5) == 1
    with pytest.raises(TypeError, match=r"\(t, x\)"):
        (ramp * slope)(0.5)
    with pytest.raises(TypeError, match="inside its function"):
        flux(slope * OfState(lambda s: s.y))
    with pytest.raises(ValueError, match="shapes"):
        freeze(Piecewise([], np.eye(2)) + 1, "alpha", 2)


def test_a_pure_solve_with_a_learned_field_can_be_exported():
    def middle(coefficients, end):
        alpha = lambda x: jnp.exp(Field(Box(0, end), coefficients)(x))
        return simulate(CDR(LINE, alpha=alpha, source=1), 4, pure=True).state(0.5)

    exported = jax.export.export(jax.jit(middle))(jnp.zeros(4), 1.0)
    assert exported.call(jnp.zeros(4), 1.0) == approx(0.125)
    assert np.isnan(exported.call(jnp.zeros(4), 0.7))


def test_functions_may_ignore_their_arguments_or_hold_a_key():
    key = jax.random.key(0)
    assert total(InTime(lambda t, x: 0.6)) == approx(1.5)
    assert total(lambda x: jax.random.uniform(key)) == approx(
        2.5 * jax.random.uniform(key)
    )


def test_a_function_that_is_meant_for_other_arguments_is_refused():
    with pytest.raises(TypeError, match="OfState"):
        CDR(LINE, alpha=lambda T: 54 - 0.033 * T)
    with pytest.raises(TypeError, match="time first"):
        InTime(lambda x, t: t)
    for indices in np.array([0, 2]), jnp.array([-3, 0]), ([0, 2],):
        with pytest.raises(ValueError, match="has 2 axes"):
            freeze(lambda x, k=indices: x[k].sum(), "source", 2)


def test_a_map_that_winds_twice_is_refused():
    ring = sgjax.Mapped(
        lambda x: (1 + x[0]) * jnp.array([jnp.cos(x[1]), jnp.sin(x[1])])
    )
    faces = dict.fromkeys(["bottom", "top"], sgjax.Periodic())
    with pytest.raises(ValueError, match="one turn"):
        simulate(CDR(Box([0, 0], [1, 4 * np.pi]), geometry=ring, boundary=faces), 4)
