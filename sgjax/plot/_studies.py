"""Pictures of how a preconditioner performs."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import ArrayLike, Inexact

from ._canvas import one_axes, require_known

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Series = ArrayLike | Mapping[str, ArrayLike]


def _labelled(
    series: Series, name: str, kinds: str, source: str
) -> list[tuple[dict[str, Any], Inexact[np.ndarray, " _"]]]:
    """Each array of `series`, after the style that puts it in the legend."""
    require_known(series, name)
    given = series.items() if isinstance(series, Mapping) else [(None, series)]
    arrays = [(label, np.asarray(values)) for label, values in given]
    if not arrays or any(x.ndim != 1 or x.dtype.kind not in kinds for _, x in arrays):
        raise ValueError(
            f"`{name}` must be a one-dimensional array, as from `sgjax.{source}`, or a "
            "dict from labels to such arrays."
        )
    return [({} if label is None else {"label": str(label)}, x) for label, x in arrays]


def _finish(ax: "Axes", xlabel: str, ylabel: str, title: str | None) -> "Axes":
    ax.set(xlabel=xlabel, ylabel=ylabel)
    ax.grid(True, alpha=0.3)
    if title is not None:
        ax.set_title(title)
    if ax.get_legend_handles_labels()[0]:
        ax.legend()
    return ax


def residuals(
    history: Series, *, ax: "Axes | None" = None, title: str | None = None, **style: Any
) -> "Axes":
    """Draws residuals against the iteration, on a logarithmic scale.

    Args:
        history: The result of `residual_history`, or a dict from labels to several.
        ax: Where to draw; by default on a new figure.
        title: The title.
        **style: For Matplotlib's `plot`.

    Returns:
        The axes.
    """
    curves = _labelled(history, "history", "iuf", "residual_history")
    ax = one_axes(ax)
    for label, values in curves:
        ax.semilogy(np.arange(len(values)), values, **label | style)
    ax.locator_params("x", integer=True)
    return _finish(ax, "iteration", "relative residual", title)


def spectrum(
    eigenvalues: Series,
    *,
    ax: "Axes | None" = None,
    title: str | None = None,
    **style: Any,
) -> "Axes":
    """Draws eigenvalues in the complex plane, with a cross at 1.

    A perfect preconditioner would put them all on the cross.

    Args:
        eigenvalues: The result of `sgjax.spectrum`, or a dict from labels to several.
        ax: Where to draw; by default on a new figure.
        title: The title.
        **style: For Matplotlib's `scatter`.

    Returns:
        The axes.
    """
    clouds = _labelled(eigenvalues, "eigenvalues", "iufc", "spectrum")
    ax = one_axes(ax)
    dots: dict[str, Any] = {"s": 10, "alpha": 0.7}
    for label, values in clouds:
        ax.scatter(np.real(values), np.imag(values), **dots | label | style)
    ax.plot(1, 0, "k+", markersize=9)
    # Equal scales, or the rounding error of a real spectrum would fill the picture.
    ax.set_aspect("equal", adjustable="box" if _is_shared(ax) else "datalim")
    return _finish(ax, "Re λ", "Im λ", title)


def _is_shared(ax: "Axes") -> bool:
    """Matplotlib cannot widen the limits of axes that share both with others."""
    groups = ax.get_shared_x_axes(), ax.get_shared_y_axes()
    return all(len(group.get_siblings(ax)) > 1 for group in groups)
