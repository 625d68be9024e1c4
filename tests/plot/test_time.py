import jax.numpy as jnp
import pytest
from matplotlib import colors, pyplot

import sgjax

from ..helpers import approx


@pytest.fixture(scope="module")
def decay():
    """The state starts between 1 and 3, and levels out to 2 exp(−t)."""
    pde = sgjax.CDR(sgjax.Box([0, 0], [1, 1]), gamma=1, boundary=sgjax.Neumann())
    evolution = sgjax.Evolution(pde, 1, lambda x: 2 + jnp.cos(jnp.pi * x[0]))
    yield sgjax.simulate(evolution, 6, time=8, solver=sgjax.Direct())
    pyplot.close("all")


@pytest.mark.parametrize("norm", [lambda: "log", colors.LogNorm, lambda: None])
def test_every_instant_is_on_one_scale_whatever_the_norm(decay, norm):
    row = sgjax.plot.snapshots(decay, 3, norm=norm())
    ((low, high),) = {ax.images[0].get_clim() for ax in row}
    assert low == approx(2 / jnp.e, rel=0.02) and high == approx(3, rel=0.02)


def test_an_animation_in_a_subfigure_keeps_the_limits_that_are_given(decay):
    ax = pyplot.figure().subfigures(1, 2)[0].subfigures(2, 1)[0].add_subplot()
    movie = sgjax.plot.animation(decay, 3, ax=ax, norm="log", vmax=5)
    assert "<script" in movie.to_jshtml()
    assert ax.images[0].get_clim() == (approx(2 / jnp.e, rel=0.02), 5)
