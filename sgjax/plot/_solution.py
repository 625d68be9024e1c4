"""Pictures of whole solutions."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._data.datum import Datum
from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.trajectory import Trajectory
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.types import RealLike
from ._canvas import new_axes, one_axes, require_known
from ._drawing import colours, draw_bars, draw_curve, draw_image, panel_size
from ._fields import field
from ._section import Section, cut
from ._time import evolution

if TYPE_CHECKING:
    from matplotlib.axes import Axes


def solution(
    solution: Solution | Simulation,
    *,
    target: Datum | None = None,
    adjoint: bool = False,
    at: Mapping[int, float] | None = None,
    axes: "Sequence[Axes] | np.ndarray | None" = None,
    times: int | RealLike | None = None,
) -> list["Axes"]:
    """Draws the state and the control side by side.

    A control on `Faces` is drawn along them, and `Actuators` as a bar each. For an
    `Evolution` each gets its `snapshots`, and amplitudes are curves over time.

    Args:
        solution: From `solve`, or from `simulate`, which gives only a state.
        target: A datum to compare the state with. As an image it gets the first panel
            and the state's colour scale; as a curve it is dashed in the state's panel.
        adjoint: Whether the adjoint gets a panel too, the last.
        at: Coordinates to hold fixed, as in `field`.
        axes: Where to draw, one for each panel; by default on a new figure.
        times: For an `Evolution`, as in `snapshots`.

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
    if isinstance(solution.state, Trajectory):
        return evolution(solution, list(data), target, at, times, axes)
    state = solution.state
    section = cut(state.box, at, None, state.domain, [*data.values(), target])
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
        shared = colours(np.stack([wanted, panels["state"]]), {})
        styles = {"target": shared, "state": shared}

    row = _row(axes, list(panels), section)
    for ax, (name, values) in zip(row, panels.items(), strict=True):
        if is_apart and name == "control":
            _draw_control(ax, solution)
            continue
        if section.is_line:
            draw_curve(ax, section, values, **styles.get(name, {}))
        else:
            draw_image(ax, section, values, True, **styles.get(name, {}))
        ax.set_title(section.caption(name))
    if wanted is not None and section.is_line:
        draw_curve(row[0], section, wanted, label="target", color="0.3", ls="--")
    return row


def _draw_control(ax: "Axes", solution: Solution | Simulation) -> None:
    assert isinstance(solution, Solution)
    if len(amplitudes := np.asarray(solution.amplitudes)):
        draw_bars(ax, list(map(str, range(len(amplitudes)))), amplitudes)
        ax.set(xlabel="actuator", title="amplitudes")
    else:
        field(solution.control, ax=ax, title="control")


def _row(axes: Any, names: list[str], section: Section) -> list["Axes"]:
    if axes is None:
        return new_axes(len(names), panel_size(section))
    row = [one_axes(ax) for ax in np.ravel(axes)]
    if len(row) != len(names):
        raise ValueError(
            f"`axes` holds {len(row)} axes, but the picture has {len(names)} panels: "
            f"{', '.join(names)}."
        )
    return row
