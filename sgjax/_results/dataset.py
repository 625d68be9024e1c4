"""A solution as an `xarray.Dataset`."""

import math
from typing import Any

import numpy as np

from .._basis.contraction import Layout
from .._basis.elements import as_degree
from .._data.datum import map_over_grid
from .._data.timed import is_timed
from .._fields.trajectory import Trajectory, as_times, steady_form
from .._runtime.status import Status
from .._runtime.types import PerAxis, Real, RealLike
from .solution import AbstractSolution

_LEAST_GAPS = 40


def _times(state: Trajectory, times: int | RealLike | None) -> np.ndarray:
    if times is not None:
        return as_times(state, times, "times")
    time = state.time_axis
    return time.split_edges(math.ceil(_LEAST_GAPS / time.elements))


def to_dataset(
    solution: AbstractSolution,
    numbers: dict[str, Real],
    points: PerAxis | None,
    times: int | RealLike | None,
) -> Any:
    """What `to_xarray` returns, with `numbers` among its attributes."""
    try:
        import xarray
    except ImportError as error:
        raise ImportError("`to_xarray` needs xarray: pip install xarray") from error
    state = steady_form(solution.state)
    coordinates = {}

    def at(part: Any) -> Any:
        return part.at(coordinates["t"]) if is_timed(part) else part

    if isinstance(solution.state, Trajectory):
        coordinates["t"] = _times(solution.state, times)
    elif times is not None:
        raise ValueError("`times` is given, but the solution is steady; leave it out.")
    box = state.box
    leading = tuple(coordinates)
    counts = [2 * axis.pattern.nodes - 1 for axis in state.axes]
    counts = counts if points is None else as_degree(points, box.dim, name="points")
    axes = list(map(np.linspace, np.asarray(box.lower), np.asarray(box.upper), counts))
    dims = "xyz"[: box.dim]
    variables = {
        name: ((*leading, *dims), np.asarray(at(field).on_grid(axes)))
        for name, field in solution.variables().items()
    }
    if len(amplitudes := at(getattr(solution, "amplitudes", ()))):
        variables["amplitudes"] = ((*leading, "actuator"), np.asarray(amplitudes))
    scalars = {name: float(value) for name, value in numbers.items()}
    attrs = scalars | {
        "status": Status(int(solution.result.code)).name,
        "degree": list(solution.degree),
        "residual": float(solution.stats.residual),
        "error_estimate": float(solution.error_estimate),
    }
    coordinates |= dict(zip(dims, axes, strict=True))
    chart = state.domain and state.domain.chart
    if chart is not None and chart.moves_points:
        images = np.asarray(map_over_grid(chart.position, axes, Layout()))
        coordinates |= {
            f"physical_{x}": (tuple(dims), images[..., i]) for i, x in enumerate(dims)
        }
    return xarray.Dataset(variables, coordinates, attrs)
