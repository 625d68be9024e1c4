"""Pictures of what varies in time: snapshots, curves and animations."""

import math
from collections.abc import Iterator, Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.datum import Datum
from .._data.timed import at_time
from .._fields.actuator_control import ActuatorControl
from .._fields.detail import Pieces, detailed, pieces_of
from .._fields.face_control import FaceControl
from .._fields.series import TimeSeries
from .._fields.trajectory import Trajectory, as_times, steady_form
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import epsilon
from .._runtime.types import RealLike
from ._canvas import GRAPH, new_axes, new_grid, one_axes, require_known
from ._drawing import colours, draw_curve, draw_image, panel_size
from ._section import POINTS, Section, cut

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.axes import Axes

Subject = Trajectory | Solution | Simulation

_SNAPSHOTS = 4
_FRAMES = 50
# An instant gives way to one whose peak is higher by this share of the whole range.
_STANDS_OUT = 0.1
# The values that are read at once, and the samples of a curve in time.
_CHUNK = 2**22
_CURVE = 2**13


def _trajectory(subject: Subject) -> Trajectory:
    found = subject.state if isinstance(subject, AbstractSolution) else subject
    if not isinstance(found, Trajectory):
        raise TypeError(
            f"Only the result of an `Evolution` varies in time, but this is {found!r}; "
            "draw it with `plot.field` or `plot.solution`."
        )
    require_known(found, "trajectory")
    return found


def _section(
    trajectory: Trajectory,
    at: Mapping[int, float] | None,
    target: Datum | None = None,
    usual: int = POINTS,
) -> Section:
    """The part of the box to draw. A control on faces is shown on the first face."""
    box = trajectory.box
    form = steady_form(trajectory)
    if isinstance(form, FaceControl) and at is None and box.dim > 1:
        axis, end = form.faces[0]
        at = {axis: float((box.lower, box.upper)[end][axis])}
    data = [trajectory.at(0.0), at_time(target, np.zeros(()))]
    return cut(box, at, None, form.domain, data, usual)


def _read(
    trajectory: Trajectory, grid: Sequence[np.ndarray], times: np.ndarray
) -> Iterator[np.ndarray]:
    """The values on a grid at each time, of which only so many are held at once."""
    size = min(max(_CHUNK // math.prod(map(len, grid)), 1), max(len(times), 1))
    for start in range(0, len(times), size):
        chunk = times[start : start + size]
        # With one shape, one program serves every chunk.
        values = trajectory.at(np.resize(chunk, size)).on_grid(grid)
        yield from np.asarray(values)[: len(chunk)]


def _frames(datum: Datum, section: Section, times: np.ndarray) -> np.ndarray:
    if isinstance(datum, Trajectory):
        return np.stack([section.shown(x) for x in _read(datum, section.probes, times)])
    return np.stack([section.sample(at_time(datum, t), "target") for t in times])


def _instants(
    trajectory: Trajectory, section: Section, times: int | RealLike | None, name: str
) -> np.ndarray:
    """A user's instants; or even ones, moved to any extreme that they would miss."""
    if times is not None:
        return as_times(trajectory, times, name)
    even = as_times(trajectory, _FRAMES if name == "frames" else _SNAPSHOTS, name)
    (fine,) = detailed([even], [[Pieces.in_time(trajectory.time_axis)]], 2 * POINTS)
    form = trajectory.at(0.0)
    ends = [np.unique(x[[0, -1]]) for x in section.probes]
    pieces = [pieces_of([form], section.box, i) for i in range(len(ends))]
    reach = np.array(
        [
            [np.fmax.reduce(x, None), -np.fmin.reduce(x, None)]
            for x in _read(trajectory, detailed(ends, pieces, 0), fine)
        ]
    )
    tops = reach.max(axis=0)
    least = _STANDS_OUT * tops.sum() + 1000 * epsilon() * abs(tops).max()
    is_missed = tops - reach[np.searchsorted(fine, even)].max(axis=0) > least
    inner = list(even[1:-1])
    peaks = np.unique(fine[reach.argmax(axis=0)[is_missed]])
    for t in peaks:
        inner.pop(int(np.argmin(abs(np.array(inner) - t))))
    return np.sort([even[0], *inner, *peaks, even[-1]])


def _label(t: float) -> str:
    return f"t = {t:.4g}"


def _draw_curves(
    ax: "Axes", section: Section, frames: np.ndarray, times: np.ndarray, **style: Any
) -> None:
    from matplotlib import colormaps

    shades = colormaps["viridis"](np.linspace(0, 0.9, len(times)))
    for values, t, shade in zip(frames, times, shades, strict=True):
        label = {} if style.get("ls") else {"label": _label(t)}
        draw_curve(ax, section, values, **{"color": shade} | label | style)


def _draw_row(
    row: Sequence["Axes"],
    section: Section,
    frames: np.ndarray,
    times: np.ndarray,
    title: str | None,
    style: dict[str, Any],
) -> None:
    style = colours(frames, style)
    for ax, values, t in zip(row, frames, times, strict=True):
        draw_image(ax, section, values, ax is row[-1], **style)
        ax.set_title(section.caption(", ".join(filter(None, [title, _label(t)]))))
        if ax is not row[0]:
            ax.set_ylabel("")


def _narrow(section: Section) -> tuple[float, float]:
    """The size of a panel that shares its colour bar with others."""
    width, height = panel_size(section)
    return width - 0.9, height - 0.2


def _checked_row(axes: Any, count: int) -> list["Axes"]:
    row = [one_axes(ax) for ax in np.ravel(axes)]
    if len(row) != count:
        raise ValueError(
            f"`axes` holds {len(row)} axes, but the picture has {count} panels."
        )
    return row


def snapshots(
    trajectory: Subject,
    times: int | RealLike | None = None,
    *,
    at: Mapping[int, float] | None = None,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
    title: str | None = None,
    **style: Any,
) -> list["Axes"]:
    """Draws a few instants: a row of images on one scale, or curves in one panel.

    Args:
        trajectory: A `Trajectory`; or an evolution's solution, for its state.
        times: The instants, or how many to space evenly from start to end. By default
            four, of which the inner ones move to any extreme that they would miss.
        at: Coordinates to hold fixed, as in `field`.
        axes: Where to draw, one for each panel; by default on a new figure.
        title: What is shown.
        **style: For Matplotlib's `plot` or `imshow`.

    Returns:
        The panels' axes.
    """
    trajectory = _trajectory(trajectory)
    section = _section(trajectory, at)
    times = _instants(trajectory, section, times, "times")
    frames = _frames(trajectory, section, times)
    count = 1 if section.is_line else len(times)
    size = GRAPH if section.is_line else _narrow(section)
    row = new_axes(count, size) if axes is None else _checked_row(axes, count)
    if section.is_line:
        _draw_curves(row[0], section, frames, times, **style)
        row[0].set_title(section.caption(title))
    else:
        _draw_row(row, section, frames, times, title, style)
    return row


def animation(
    trajectory: Subject,
    frames: int | RealLike | None = None,
    *,
    at: Mapping[int, float] | None = None,
    ax: "Axes | None" = None,
    title: str | None = None,
    interval: float = 80,
    **style: Any,
) -> "FuncAnimation":
    """Animates a trajectory on a fixed scale. Other arguments are as in `snapshots`.

    Show it in a notebook with `HTML(result.to_jshtml())`, or `save("name.gif")` it.

    Args:
        frames: As `times` there, but 50 by default.
        interval: The milliseconds between two frames.
    """
    trajectory = _trajectory(trajectory)
    section = _section(trajectory, at, usual=POINTS // 2)
    times = _instants(trajectory, section, frames, "frames")
    values = _frames(trajectory, section, times)
    ax = one_axes(ax, panel_size(section))
    if section.is_line:
        draw_curve(ax, section, values[0], **style)
        ax.update_datalim(
            [(ax.get_xlim()[0], f(values)) for f in (np.nanmin, np.nanmax)]
        )
        ax.autoscale_view(scalex=False)
        show = ax.lines[-1].set_ydata
    else:
        image = draw_image(ax, section, values[0], True, **colours(values, style))
        is_mesh = section.positions() is not None
        show = lambda frame: image.set_array(frame if is_mesh else frame.T)

    def update(k: int) -> list:
        show(values[k])
        ax.set_title(
            section.caption(", ".join(filter(None, [title, _label(times[k])])))
        )
        return []

    from matplotlib.animation import FuncAnimation

    update(0)
    # The axes may lie in a subfigure, whose `figure` is the whole one.
    figure: Any = ax.figure.figure
    return FuncAnimation(figure, update, len(times), interval=interval)


def _in_time(
    solution: Solution | Simulation, name: str
) -> tuple[Any, list[str]] | None:
    """A function of times, and its curves' labels, if a variable is a few numbers."""
    variable = _trajectory(solution.variables()[name])  # pyright: ignore[reportArgumentType]
    amplitudes = getattr(solution, "amplitudes", None)
    form = steady_form(variable)
    if isinstance(form, ActuatorControl | FaceControl) and isinstance(
        amplitudes, TimeSeries
    ):
        return amplitudes, [f"actuator {k}" for k in range(len(amplitudes(0.0)))]
    if isinstance(form, FaceControl) and form.box.dim == 1:
        ends = np.array(
            [(form.box.lower, form.box.upper)[end] for _, end in form.faces]
        )
        return lambda t: variable(t, ends), [
            ("left", "right")[e] for _, e in form.faces
        ]
    return None


def evolution(
    solution: Solution | Simulation,
    names: list[str],
    target: Datum | None,
    at: Mapping[int, float] | None,
    times: int | RealLike | None,
    axes: Any,
) -> list["Axes"]:
    """A row of snapshots for each variable; amplitudes are curves over time."""
    state = _trajectory(solution)
    section = _section(state, at, target)
    times = _instants(state, section, times, "times")
    data = {name: _trajectory(solution.variables()[name]) for name in names}  # pyright: ignore[reportArgumentType]
    curves = {name: _in_time(solution, name) for name in names}
    sections = {
        name: _section(x, None) if isinstance(steady_form(x), FaceControl) else section
        for name, x in data.items()
        if curves[name] is None
    }
    has_target_row = target is not None and not section.is_line
    counts = {"target": len(times)} if has_target_row else {}
    counts |= {n: 1 if curves[n] or sections[n].is_line else len(times) for n in names}
    if axes is not None:
        flat = _checked_row(axes, sum(counts.values()))
    elif section.is_line:
        flat = new_axes(len(counts))
    else:
        flat = new_grid(list(counts.values()), _narrow(section))
    panels = iter(flat)
    rows = {
        name: [next(panels) for _ in range(count)] for name, count in counts.items()
    }

    styles: dict[str, dict[str, Any]] = {}
    if target is not None:
        wanted = _frames(target, section, times)
        if section.is_line:
            _draw_curves(rows["state"][0], section, wanted, times, ls="--", lw=1)
        else:
            styles["state"] = colours(
                np.stack([wanted, _frames(state, section, times)]), {}
            )
            _draw_row(rows["target"], section, wanted, times, "target", styles["state"])
    for name, variable in data.items():
        if (curve := curves[name]) is None:
            where = at if sections[name] is section else None
            snapshots(
                variable,
                times,
                at=where,
                axes=rows[name],
                title=name,
                **styles.get(name, {}),
            )
            continue
        ax = rows[name][0]
        even = as_times(state, 2 * POINTS, "times")
        (fine,) = detailed([even], [[Pieces.in_time(state.time_axis)]], _CURVE)
        for values, label in zip(np.asarray(curve[0](fine)).T, curve[1], strict=True):
            ax.plot(fine, values, label=label)
        ax.set(xlabel="$t$", xlim=(0, fine[-1]), title=name)
        ax.legend()
    return flat
