"""Pictures and datasets show what the elements resolve, however narrow that is."""

import jax.numpy as jnp
import numpy as np
import pytest
from matplotlib import pyplot

import sgjax
from sgjax import Box, Elements, plot

from ..helpers import approx

LINE, SQUARE = Box(0, 1), Box([0, 0], [1, 1])


@pytest.fixture(autouse=True)
def close_figures():
    yield
    pyplot.close("all")


def test_a_narrow_peak_on_a_cut():
    """Green's function is exp(−|x − 0.43|/1e-4)."""
    source = sgjax.PointSources([0.43], [2e-4])
    pde = sgjax.CDR(LINE, alpha=1e-8, gamma=1, source=source)
    found = sgjax.simulate(pde, Elements(14, grading=6), solver=sgjax.Direct())
    exact = lambda x: np.exp(-abs(x - 0.43) / 1e-4)
    x = 0.43 + np.linspace(-1e-3, 1e-3, 201)
    table = found.to_xarray()
    assert abs(np.interp(x, table.x, table.state) - exact(x)).max() < 0.01
    for ax in plot.field(found.state), *plot.solution(found):
        assert abs(np.interp(x, *ax.lines[0].get_data()) - exact(x)).max() < 0.01
    np.testing.assert_array_equal(found.to_xarray(5).x, np.linspace(0, 1, 5))


def test_a_pixel_shows_a_peak_that_is_smaller_than_itself():
    def spots(x):
        spot = lambda at: jnp.exp(-jnp.sum((x - at) ** 2) / 1e-8)
        return 0.1 * x[0] + spot(0.25) - spot(0.75)

    breaks = np.add.outer([0.25, 0.75], [-4e-4, 0, 4e-4]).ravel()
    field = sgjax.Field.from_function(SQUARE, Elements(10, breaks=[breaks] * 2), spots)
    values = np.array(plot.field(field).images[0].get_array())
    assert values[64, 64] == approx(1.025, rel=1e-3)
    assert values[192, 192] == approx(-0.925, rel=1e-3)
    np.testing.assert_allclose(values[100], 0.1 * (np.arange(256) + 0.5) / 256, 1e-3)


def test_a_thin_layer_of_a_datum_is_drawn():
    foil = sgjax.Piecewise([(Box(0.5, 0.5001), 400)], 1)
    assert plot.field(foil, LINE).lines[0].get_ydata().max() == 400


@pytest.mark.slow
def test_a_short_pulse_in_time():
    """The rod follows a parabola in time, which rises to 1 and falls within 0.001."""
    is_on = lambda t: (t > 0.4) & (t < 0.401)
    source = sgjax.InTime(lambda t, x: is_on(t) * 8e6 * (0.4005 - t))
    pde = sgjax.CDR(LINE, source=source, boundary=sgjax.Neumann())
    time = Elements(3, count=14, breaks=[0.4, 0.401])
    run = sgjax.simulate(sgjax.Evolution(pde, 1), 2, time=time, solver=sgjax.Direct())
    assert run.state.max() == approx(1, rel=1e-6)
    assert float(run.to_xarray().state.max()) == approx(1, rel=0.01)
    (ax,) = plot.solution(run)
    heights = [line.get_ydata().max() for line in ax.lines]
    np.testing.assert_allclose(heights, [0, 1, 0, 0], atol=0.01)
    ax = pyplot.subplots()[1]
    movie = plot.animation(run, ax=ax)
    assert ax.get_ylim()[1] > 1
    pyplot.gcf().canvas.draw()  # An animation warns if it is never shown.
    del movie


def test_a_dataset_stays_even_if_that_hides_nothing():
    table = sgjax.simulate(sgjax.CDR(Box(1, 3), source=2), 4).to_xarray()
    np.testing.assert_allclose(table.x, np.linspace(1, 3, 9))
