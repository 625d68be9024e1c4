"""Pictures of functions on a box."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import Float

from .._fields.actuator_control import ActuatorControl
from .._fields.box import Box
from .._fields.boxed import AbstractBoxedDatum
from .._fields.datum import Datum
from .._fields.face_control import FaceControl
from .._problem.boundary import FACES
from .._solution import AbstractSolution, Simulation, Solution
from ._canvas import GRAPH, new_axes, one_axes, require_known
from ._section import Section, cut

if TYPE_CHECKING:
    from matplotlib.axes import Axes

Values = Float[np.ndarray, "*free"]

_POINTS = 256
# A box more slender than this is stretched, since it would be a sliver to scale.
_MOST_SLENDER = 5
# A smaller excursion past zero, relative to the peak, is a ripple and not a sign.
_RIPPLE = 0.02
_MOST_LABELS = 10


def _shape(section: Section) -> float | None:
    """An image's width over its height, if it is drawn to scale."""
    (left, right), (bottom, top) = section.limits
    if (corners := section.positions()) is not None:
        (left, bottom), (right, top) = (
            corners.min(axis=(0, 1)),
            corners.max(axis=(0, 1)),
        )
    ratio = (right - left) / (top - bottom)
    return ratio if 1 / _MOST_SLENDER <= ratio <= _MOST_SLENDER else None


def _panel_size(section: Section) -> tuple[float, float]:
    if section.is_line or (ratio := _shape(section)) is None:
        return GRAPH
    return 2.2 * ratio**0.5 + 1.6, 2.2 / ratio**0.5 + 0.8


def _colours(values: Values, style: dict[str, Any]) -> dict[str, Any]:
    """`style`, completed so that a field of both signs is white at zero."""
    finite = values[np.isfinite(values)]
    if "norm" in style or finite.size == 0:
        return style
    style = {key: value for key, value in style.items() if value is not None}
    low, high = style.get("vmin", finite.min()), style.get("vmax", finite.max())
    reach = max(-low, high)
    if "cmap" in style or min(-low, high) <= _RIPPLE * reach:
        return {"vmin": low, "vmax": high} | style
    style = {"vmin": -reach, "vmax": reach} | style
    return style | {"cmap": "RdBu_r"} if style["vmin"] == -style["vmax"] else style


def _draw_curve(ax: "Axes", section: Section, values: Values, **style: Any) -> None:
    x, positions = section.axes[section.free[0]], section.positions()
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


def _draw_image(
    ax: "Axes", section: Section, values: Values, colorbar: bool, **style: Any
) -> None:
    ratio = _shape(section)
    placement = {
        "origin": "lower",
        "extent": (*section.limits[0], *section.limits[1]),
        "aspect": "auto" if ratio is None else "equal",
        # Blending colours instead would make some that the colour bar lacks.
        "interpolation_stage": "data",
    }
    if (corners := section.positions()) is None:
        image = ax.imshow(values.T, **placement | _colours(values, style))
    else:
        x, y = np.moveaxis(corners, -1, 0)
        style = {"rasterized": True} | _colours(values, style)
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


def _draw_bars(
    ax: "Axes", labels: Sequence[str], heights: Values, **style: Any
) -> None:
    ax.bar(range(len(heights)), heights, **style)
    step = -(-len(labels) // _MOST_LABELS)
    ax.set_xticks(range(0, len(labels), step), labels[::step])
    ax.axhline(0, color="0.3", lw=0.8)


def _draw_on_faces(
    ax: "Axes",
    control: FaceControl,
    title: str | None,
    colorbar: bool,
    points: int,
    **style: Any,
) -> None:
    """A bar for each end, a curve for each edge, or the first face's image."""
    box, names = control.box, [FACES[2 * axis + end] for axis, end in control.faces]
    require_known(control, "control")
    planes = [{i: float((box.lower, box.upper)[end][i])} for i, end in control.faces]
    if box.dim == 1:
        _draw_bars(
            ax,
            names,
            np.asarray(control([plane[0] for plane in planes])).ravel(),
            **style,
        )
    elif box.dim == 2:
        sections = [cut(box, plane, points, control.domain) for plane in planes]
        for name, section in zip(names, sections, strict=True):
            _draw_curve(
                ax,
                section,
                section.sample(control, "control"),
                **{"label": name} | style,
            )
        ends = np.concatenate([line.get_xdata() for line in ax.lines])
        labels = dict.fromkeys(section.labels[0] for section in sections)
        ax.set(xlim=(np.min(ends), np.max(ends)), xlabel=" or ".join(labels))
    else:
        section = cut(box, planes[0], points, control.domain)
        _draw_image(ax, section, section.sample(control, "control"), colorbar, **style)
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
    points: int = _POINTS,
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
        points: How many samples each free axis gets.
        **style: For Matplotlib's `plot` or `imshow`, such as `label`, `cmap` or `vmax`.

    Returns:
        The axes.
    """
    if isinstance(datum, AbstractSolution):
        raise TypeError(
            "`datum` is a whole solution; pass its `state`, or use `plot.solution`."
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
    section = cut(box, at, points, domain)
    values = section.sample(datum, "datum")
    ax = one_axes(ax, _panel_size(section))
    if section.is_line:
        _draw_curve(ax, section, values, **style)
    else:
        _draw_image(ax, section, values, colorbar, **style)
    if caption := section.caption(title):
        ax.set_title(caption)
    return ax


def solution(
    solution: Solution | Simulation,
    *,
    target: Datum | None = None,
    adjoint: bool = False,
    at: Mapping[int, float] | None = None,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
) -> list["Axes"]:
    """Draws the state and the control side by side.

    A control on `Faces` is drawn along them, and `Actuators` as a bar each.

    Args:
        solution: From `solve`, or from `simulate`, which gives only a state.
        target: A datum to compare the state with. As an image it gets the first panel
            and the state's colour scale; as a curve it is dashed in the state's panel.
        adjoint: Whether the adjoint gets a panel too, the last.
        at: Coordinates to hold fixed, as in `field`.
        axes: Where to draw, one for each panel; by default on a new figure.

    Returns:
        The panels' axes.
    """
    if not isinstance(solution, AbstractSolution):
        raise TypeError(
            f"`solution` must come from `solve` or `simulate`, but is {solution!r}; "
            "draw a single field with `plot.field`."
        )
    require_known(solution, "solution")
    if np.ndim(solution.success):
        raise ValueError(
            "`solution` is a batch; pick one with "
            "`jax.tree.map(lambda x: x[i], solution)`."
        )
    data = dict(solution.variables())
    if not adjoint:
        data.pop("adjoint", None)
    elif "adjoint" not in data:
        raise ValueError("A simulation has no adjoint; leave `adjoint` out.")
    section = cut(solution.state.box, at, _POINTS, solution.state.domain)
    control = data.get("control")
    is_apart = isinstance(control, FaceControl | ActuatorControl)
    panels = {
        name: np.zeros(0)
        if is_apart and datum is control
        else section.sample(datum, name)
        for name, datum in data.items()
    }
    wanted = None if target is None else section.sample(target, "target")
    styles: dict[str, dict[str, Any]] = {}
    if wanted is not None and section.is_line:
        styles["state"] = {"label": "state"}
    elif wanted is not None:
        panels = {"target": wanted} | panels
        shared = _colours(np.stack([wanted, panels["state"]]), {})
        styles = {"target": shared, "state": shared}

    row = _row(axes, list(panels), section)
    for ax, (name, values) in zip(row, panels.items(), strict=True):
        if is_apart and name == "control":
            _draw_control(ax, solution)
            continue
        if section.is_line:
            _draw_curve(ax, section, values, **styles.get(name, {}))
        else:
            _draw_image(ax, section, values, True, **styles.get(name, {}))
        ax.set_title(section.caption(name))
    if wanted is not None and section.is_line:
        _draw_curve(row[0], section, wanted, label="target", color="0.3", ls="--")
    return row


def _draw_control(ax: "Axes", solution: Solution | Simulation) -> None:
    assert isinstance(solution, Solution)
    if count := len(solution.amplitudes):
        _draw_bars(ax, list(map(str, range(count))), np.asarray(solution.amplitudes))
        ax.set(xlabel="actuator", title="amplitudes")
    else:
        field(solution.control, ax=ax, title="control")


def _row(axes: Any, names: list[str], section: Section) -> list["Axes"]:
    if axes is None:
        return new_axes(len(names), _panel_size(section))
    row = [one_axes(ax) for ax in np.ravel(axes)]
    if len(row) != len(names):
        raise ValueError(
            f"`axes` holds {len(row)} axes, but the picture has {len(names)} panels: "
            f"{', '.join(names)}."
        )
    return row
