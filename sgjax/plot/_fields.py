"""Pictures of functions on a box."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.box import Box
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import Datum
from .._data.timed import is_timed
from .._fields.face_control import FaceControl
from .._problem.boundary import FACES
from .._results.solution import AbstractSolution
from ._canvas import GRAPH, one_axes, require_known
from ._drawing import draw_bars, draw_curve, draw_image, panel_size
from ._section import cut

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def _draw_on_faces(
    ax: "Axes",
    control: FaceControl,
    title: str | None,
    colorbar: bool,
    points: int | None,
    **style: Any,
) -> None:
    """A bar for each end, a curve for each edge, or the first face's image."""
    box = control.box
    names = [FACES[2 * axis + end] for axis, end in control.faces]
    require_known(control, "control")
    planes = [{i: float((box.lower, box.upper)[end][i])} for i, end in control.faces]
    if box.dim == 1:
        draw_bars(
            ax,
            names,
            np.asarray(control([plane[0] for plane in planes])).ravel(),
            **style,
        )
    elif box.dim == 2:
        sections = [
            cut(box, plane, points, control.domain, [control]) for plane in planes
        ]
        for name, section in zip(names, sections, strict=True):
            draw_curve(
                ax,
                section,
                section.sample(control, "control"),
                **{"label": name} | style,
            )
        ends = np.concatenate([line.get_xdata() for line in ax.lines])
        labels = dict.fromkeys(section.labels[0] for section in sections)
        ax.set(xlim=(np.min(ends), np.max(ends)), xlabel=" or ".join(labels))
    else:
        section = cut(box, planes[0], points, control.domain, [control])
        draw_image(ax, section, section.sample(control, "control"), colorbar, **style)
        title = section.caption(title)
    if title:
        ax.set_title(title)


def field(
    datum: Datum,
    box: Box | None = None,
    *,
    at: Mapping[int, float] | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    colorbar: bool = True,
    points: int | None = None,
    **style: Any,
) -> "Axes":
    """Draws a scalar datum: as a curve along a line, or as an image over a plane.

    An image has its first free axis across and its second upwards. If the datum takes
    both signs, it is blue where negative, white at zero and red where positive.

    A control on `Faces` is drawn along them. In 3D that is the first, unless `at` picks
    another.

    Args:
        datum: A `Field`, a solution's control, `Gridded` data, or any other datum.
        box: What to show. A datum with a box of its own needs none, but may be given a
            smaller one to zoom in.
        at: Coordinates to hold fixed, by axis: `{0: 0.5}` cuts a 3D box along the
            plane x₀ = 0.5, and a 2D box along that line. By default a 3D box is cut
            halfway along x₂.
        ax: Where to draw; by default on a new figure.
        title: The title, to which the place of the cut is added.
        colorbar: Whether an image gets a colour bar.
        points: How many even samples each free axis gets. By default 256, and what
            the datum resolves between them is shown too: a curve gets more samples, and
            a pixel shows any peak that lies in it.
        **style: For Matplotlib's `plot` or `imshow`, such as `label`, `cmap` or `vmax`.

    Returns:
        The axes.
    """
    if isinstance(datum, AbstractSolution):
        raise TypeError(
            "`datum` is a whole solution; pass its `state`, or use `plot.solution`."
        )
    if is_timed(datum):
        raise TypeError(
            "`datum` varies in time; pass `datum.at(t)`, or use `plot.snapshots`."
        )
    if box is None:
        if not isinstance(datum, AbstractBoxedDatum):
            raise TypeError(
                "`datum` has no box of its own; say where to draw it, as in "
                "`plot.field(datum, box)`."
            )
        box = datum.box
    if isinstance(datum, FaceControl) and at is None:
        ax = one_axes(ax, GRAPH)
        _draw_on_faces(ax, datum, title, colorbar, points, **style)
        return ax
    domain = datum.domain if isinstance(datum, AbstractBoxedDatum) else None
    section = cut(box, at, points, domain, [datum])
    values = section.sample(datum, "datum")
    ax = one_axes(ax, panel_size(section))
    if section.is_line:
        draw_curve(ax, section, values, **style)
    else:
        draw_image(ax, section, values, colorbar, **style)
    if caption := section.caption(title):
        ax.set_title(caption)
    return ax
