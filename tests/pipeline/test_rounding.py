"""Offsets and contrasts, under which a small residual hides a wrong answer."""

import jax
import numpy as np
import pytest

import sgjax
from sgjax import (
    CDR,
    Box,
    Dirichlet,
    Elements,
    Evolution,
    Neumann,
    Piecewise,
    Robin,
    simulate,
)

from ..helpers import approx

LINE = Box(0, 1)


@pytest.fixture
def float32():
    with jax.enable_x64(False):
        yield


def layered(conductivity, start, end, left, right):
    """A rod of α = 0.02 with one layer, and the flux through the two in series."""
    alpha = Piecewise([(Box(start, end), conductivity)], 0.02)
    faces = {"left": Dirichlet(left), "right": Dirichlet(right)}
    resistance = (end - start) / conductivity + (1 - end + start) / 0.02
    return CDR(LINE, alpha=alpha, boundary=faces), (right - left) / resistance


@pytest.mark.parametrize("start", [0, 0.99])
def test_the_flux_through_copper_on_foam(float32, start):
    pde, flux = layered(400, start, start + 0.01, 293, 283)
    result = simulate(pde, Elements(4))
    assert result.flux("right") == approx(flux, rel=1e-3)
    assert result.flux("left") == approx(-flux, rel=1e-3)


def test_the_flux_of_a_millikelvin_on_300_kelvin(float32):
    warmer = float(np.float32(300.001))
    pde, flux = layered(0.5, 0, 0.2, 300, warmer)
    assert simulate(pde, Elements(4)).flux("right") == approx(flux, rel=1e-3)


def test_half_the_source_leaves_by_each_stiff_robin_face(float32):
    for h in 1e3, 1e6:
        pde = CDR(LINE, source=1, boundary=Robin(h, h * 293))
        assert simulate(pde, 4).flux("left") == approx(-0.5, rel=1e-3)


def test_a_floating_conductor_is_within_its_estimate_or_fails(float32):
    """By symmetry it is halfway between the faces."""
    successes = []
    for contrast in 10.0 ** np.arange(1, 9):
        pde, _ = layered(0.02 * contrast, 0.35, 0.65, 0, 1)
        result = simulate(pde, Elements(6), throw=False)
        successes.append(bool(result.success))
        if result.success:
            assert abs(result.state(0.5) - 0.5) <= result.error_estimate < 0.3
    assert all(successes[:3]) and not successes[-1]


def test_an_evolution_at_rest_has_no_error_on_thin_elements():
    rest = Evolution(CDR(LINE, boundary=Robin(8, 8 * 293.0)), 1.0, 293)
    assert (
        simulate(rest, Elements(4, count=3, grading=7), time=1).error_estimate < 1e-12
    )


@pytest.mark.slow
def test_a_storage_warms_in_steps_as_small_as_its_rounding(float32):
    pde = CDR(
        Box(0, 0.005), alpha=0.2, boundary={"left": Neumann(5), "right": Neumann()}
    )
    slab = Evolution(pde, 1200, 300, storage=sgjax.OfState(lambda s: 2e6 * s.y))
    last = simulate(slab, 8, time=Elements(2, count=2000)).state.at(1200)
    assert last.mean() - 300 == approx(5 * 1200 / 2e6 / 0.005, rel=2e-2)
