"""Curves, images and bars, from sampled values."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, cast

import numpy as np
from jaxtyping import Float

from ._canvas import GRAPH
from ._section import Section

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = Float[np.ndarray, "*free"]

# A box more slender than this is stretched, since it would be a sliver to scale.
_MOST_SLENDER = 5
# A smaller excursion past zero, relative to the peak, is a ripple and not a sign.
_RIPPLE = 0.02
_MOST_LABELS = 10


def _shape(section: Section) -> float | None:
    """An image's width over its height, if it is drawn to scale."""
    (left, right), (bottom, top) = section.limits
    if (corners := section.positions()) is not None:
        left, bottom = corners.min(axis=(0, 1))
        right, top = corners.max(axis=(0, 1))
    ratio = (right - left) / (top - bottom)
    return ratio if 1 / _MOST_SLENDER <= ratio <= _MOST_SLENDER else None


def panel_size(section: Section) -> tuple[float, float]:
    if section.is_line or (ratio := _shape(section)) is None:
        return GRAPH
    return 2.2 * ratio**0.5 + 1.6, 2.2 / ratio**0.5 + 0.8


def _with_fixed_norm(values: Values, style: dict[str, Any]) -> dict[str, Any]:
    """Left to Matplotlib, a norm's open limits are those of the first image alone."""
    from matplotlib.cm import ScalarMappable

    norm = cast(Any, ScalarMappable(style["norm"]).norm)
    if isinstance(style["norm"], str):  # Only a named norm may come with limits.
        style = dict(style)
        norm.vmin = style.pop("vmin", None)
        norm.vmax = style.pop("vmax", None)
    norm.autoscale_None(values)
    return style | {"norm": norm}


def colours(values: Values, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, with a scale that is fixed to span `values`.

    Unless the style says otherwise, a field of both signs is white at zero.
    """
    finite = values[np.isfinite(values)]
    style = {key: value for key, value in style.items() if value is not None}
    if finite.size == 0:
        return style
    if "norm" in style:
        return _with_fixed_norm(finite, style)
    low, high = style.get("vmin", finite.min()), style.get("vmax", finite.max())
    reach = max(-low, high)
    if "cmap" in style or min(-low, high) <= _RIPPLE * reach:
        return {"vmin": low, "vmax": high} | style
    style = {"vmin": -reach, "vmax": reach} | style
    return style | {"cmap": "RdBu_r"} if style["vmin"] == -style["vmax"] else style


def draw_curve(ax: "Axes", section: Section, values: Values, **style: Any) -> None:
    x = section.axes[section.free[0]]
    positions = section.positions()
    # On a curved line no one physical coordinate need keep rising.
    if (
        positions is not None
        and abs(np.sign(np.diff(positions[:, 0])).sum()) == len(x) - 1
    ):
        x = positions[:, 0]
    ax.plot(x, values, **style)
    ax.set(xlabel=section.labels[0], xlim=(x.min(), x.max()))
    ax.locator_params("x", nbins=5)
    if "label" in style:
        ax.legend()


def draw_image(
    ax: "Axes", section: Section, values: Values, colorbar: bool, **style: Any
) -> Any:
    """Draws a section with two free axes, on its physical shape if it is mapped."""
    ratio = _shape(section)
    placement = {
        "origin": "lower",
        "extent": (*section.limits[0], *section.limits[1]),
        "aspect": "auto" if ratio is None else "equal",
        # Blending colours instead would make some that the colour bar lacks.
        "interpolation_stage": "data",
    }
    if (corners := section.positions()) is None:
        image = ax.imshow(values.T, **placement | colours(values, style))
    else:
        x, y = np.moveaxis(corners, -1, 0)
        style = {"rasterized": True} | colours(values, style)
        image = ax.pcolormesh(x, y, values, **style)
        ax.set_aspect(placement["aspect"])
    ax.set(xlabel=section.labels[0], ylabel=section.labels[1])
    ax.locator_params("x", nbins=2 if (ratio or 1) < 0.5 else 5)
    ax.locator_params("y", nbins=5)
    if colorbar:
        # An inset keeps the image's height, whatever its shape.
        width = 0.05 / (ratio or 1)
        bar = ax.inset_axes((1 + 0.8 * width, 0, width, 1))
        ax.figure.colorbar(image, cax=bar)
    return image


def draw_bars(ax: "Axes", labels: Sequence[str], heights: Values, **style: Any) -> None:
    ax.bar(range(len(heights)), heights, **style)
    step = -(-len(labels) // _MOST_LABELS)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.axhline(0, color="0.3", lw=0.8)
