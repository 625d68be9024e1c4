"""The picture of a posterior."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import jax
import numpy as np

from .._fields.field import Field
from .._inverse.posterior import Posterior
from .._runtime.checks import as_count
from ._canvas import GRAPH, new_axes, new_grid, require_known
from ._drawing import Values, colours, draw_curve, draw_image, panel_size
from ._section import Section, cut

if TYPE_CHECKING:
    from matplotlib.axes import Axes

# A 95% interval reaches this many deviations to either side.
_REACH = 1.96


def _draw_spectrum(ax: "Axes", posterior: Posterior) -> None:
    values = np.asarray(posterior.eigenvalues)
    values = values[values > 1e-4]  # The rest would only squeeze the picture.
    ax.semilogy(np.arange(1, len(values) + 1), values, ".")
    ax.axhline(1, color="0.3", ls=":")
    ax.set(xlabel="direction", title=f"eigenvalues: {(values > 1).sum()} above 1")
    ax.locator_params("x", integer=True, nbins=5)
    ax.grid(True, alpha=0.3)


def _draw_band(
    ax: "Axes", section: Section, mean: Values, deviation: Values, draws: list[Values]
) -> None:
    x = section.axes[section.free[0]]
    reach = _REACH * deviation
    ax.fill_between(x, mean - reach, mean + reach, alpha=0.2, label="95%")
    for k, draw in enumerate(draws):
        ax.plot(x, draw, color="0.5", lw=0.7, label=None if k else "samples")
    draw_curve(ax, section, mean, color="C0", lw=2, label="mean")
    ax.set_title(section.caption("posterior"))


def _of_numbers(posterior: Posterior, mean: Values) -> list["Axes"]:
    axes = new_axes(2)
    reach = _REACH * np.ravel(posterior.deviation())
    axes[0].errorbar(range(mean.size), mean.ravel(), reach, fmt="o", capsize=4)
    axes[0].set_xlim(-0.5, mean.size - 0.5)
    axes[0].set(xlabel="entry", title="mean and 95% interval")
    axes[0].locator_params("x", integer=True, min_n_ticks=1)
    _draw_spectrum(axes[1], posterior)
    return axes


def posterior(
    posterior: Posterior,
    *,
    samples: int = 3,
    at: Mapping[int, float] | None = None,
    points: int | None = None,
) -> list["Axes"]:
    """Draws a posterior's mean, deviation, a few samples and its eigenvalues.

    Along a line they share a panel, with a band for the 95% interval. Images of the
    mean and the samples share their colours. Plain numbers get error bars.

    Args:
        posterior: The result of `invert`. If the prior was a dict or a tuple, pick one
            member, as in `posterior["alpha"]`.
        samples: How many draws of a field to show. They are the same at every call.
        at: Where to cut the box, as for `plot.field`.
        points: As for `plot.field`, but 96 by default.

    Returns:
        The axes of a new figure, row by row.
    """
    if not isinstance(posterior, Posterior):
        raise TypeError(f"`posterior` must come from `invert`, but is {posterior!r}.")
    require_known(posterior, "posterior")
    field = posterior.mean
    if isinstance(field, jax.Array):
        return _of_numbers(posterior, np.asarray(field))
    if not isinstance(field, Field):
        raise TypeError(
            "`posterior` is of several parameters; draw one, as in "
            "`plot.posterior(posterior[key])`."
        )
    section = cut(field.box, at, points, data=[field], usual=96)
    mean = section.sample(field, "posterior")
    grid = np.stack(np.meshgrid(*section.axes, indexing="ij"), axis=-1)
    deviation = np.asarray(posterior.deviation(grid)).reshape(mean.shape)
    keys = map(jax.random.key, range(as_count(samples, "samples", 0)))
    draws = [section.sample(posterior.sample(key), "posterior") for key in keys]
    if section.is_line:
        axes = new_axes(2, GRAPH)
        _draw_band(axes[0], section, mean, deviation, draws)
        _draw_spectrum(axes[1], posterior)
        return axes

    axes = new_grid([3, len(draws)] if draws else [3], panel_size(section))
    shared = colours(np.stack([mean, *draws]), {})
    draw_image(axes[0], section, mean, True, **shared)
    draw_image(axes[1], section, deviation, True, cmap="magma", vmin=0)
    axes[0].set_title(section.caption("mean"))
    axes[1].set_title(section.caption("deviation"))
    _draw_spectrum(axes[2], posterior)
    for k, (ax, draw) in enumerate(zip(axes[3:], draws, strict=True)):
        draw_image(ax, section, draw, True, **shared)
        ax.set_title(section.caption(f"sample {k + 1}"))
    return axes
