"""A solution as an `xarray.Dataset`."""

import math
from typing import Any

import numpy as np
from jaxtyping import Bool

from .._basis.contraction import Layout
from .._basis.elements import as_degree
from .._data.datum import map_over_grid
from .._data.timed import is_timed
from .._fields.detail import Pieces, Points, detailed, pieces_of
from .._fields.trajectory import Trajectory, as_times, steady_form
from .._runtime.checks import epsilon
from .._runtime.status import Status
from .._runtime.types import PerAxis, Real, RealLike
from .solution import AbstractSolution

_LEAST_GAPS = 40
# A gap gets more points if a line across it misses this share of a variable's range.
_MISSED = 0.03
# The values of each variable that are looked at for that, unless it has more nodes.
_BUDGET = 2**22


def _needed(
    coarse: Points, fine: Points, variables: list[np.ndarray], axis: int
) -> Bool[np.ndarray, " fine"]:
    """Which fine points are coarse ones, or lie in a gap that hides something."""
    ends = np.searchsorted(fine, coarse)
    gap = (np.searchsorted(coarse, fine, "right") - 1).clip(max=len(coarse) - 2)
    shares = ((fine - coarse[gap]) / np.diff(coarse)[gap])[:, None]
    hides = np.zeros(len(coarse) - 1, bool)
    for values in variables:
        lines = np.moveaxis(values, axis, 0).reshape(len(fine), -1)
        known = lines[np.isfinite(lines)]
        if not known.size:
            continue
        below, above = lines[ends[gap]], lines[ends[gap + 1]]
        tolerance = _MISSED * np.ptp(known) + 1000 * epsilon() * abs(known).max()
        is_missed = abs(lines - below - shares * (above - below)) > tolerance
        # A whole hole may lie in a gap, or a wall between two holes.
        is_void = np.isnan(lines)
        is_missed |= (is_void != np.isnan(below)) & (is_void != np.isnan(above))
        hides[gap[is_missed.any(axis=1)]] = True
    return hides[gap] | np.isin(fine, coarse)


def _grid(
    solution: AbstractSolution, points: PerAxis | None, times: int | RealLike | None
) -> tuple[list[Points], list[list[Pieces]]]:
    """The coordinates in any time and in space, and the pieces that may add to each."""
    state = steady_form(solution.state)
    box = state.box
    counts = [2 * axis.pattern.nodes - 1 for axis in state.axes]
    counts = counts if points is None else as_degree(points, box.dim, name="points")
    ends = (np.asarray(x, float) for x in (box.lower, box.upper))
    axes = list(map(np.linspace, *ends, counts))
    variables: list[Any] = list(solution.variables().values()) if points is None else []
    fields = [x.at(0.0) if is_timed(x) else x for x in variables]
    pieces = [pieces_of(fields, box, i) for i in range(box.dim)]
    if not isinstance(solution.state, Trajectory):
        if times is not None:
            raise ValueError(
                "`times` is given, but the solution is steady; leave it out."
            )
        return axes, pieces
    if times is not None:
        return [as_times(solution.state, times, "times"), *axes], [[], *pieces]
    time = solution.state.time_axis
    instants = time.split_edges(math.ceil(_LEAST_GAPS / time.elements))
    return [instants, *axes], [[Pieces.in_time(time)], *pieces]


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
    dims = "xyz"[: state.box.dim]
    leading = ("t",) if isinstance(solution.state, Trajectory) else ()
    coarse, pieces = _grid(solution, points, times)
    fine = detailed(coarse, pieces, _BUDGET)

    def at(part: Any, grid: list[Points]) -> Any:
        return part.at(grid[0]) if is_timed(part) else part

    sampled = {
        name: np.asarray(at(field, fine).on_grid(fine[len(leading) :]))
        for name, field in solution.variables().items()
    }
    kept = [
        _needed(coarse[i], x, list(sampled.values()), i)
        if pieces[i]
        else np.ones(len(x), bool)
        for i, x in enumerate(fine)
    ]
    grid = [x[is_kept] for x, is_kept in zip(fine, kept, strict=True)]
    axes = grid[len(leading) :]
    coordinates: dict[str, Any] = dict(zip([*leading, *dims], grid, strict=True))
    variables = {
        name: ((*leading, *dims), values[np.ix_(*kept)])
        for name, values in sampled.items()
    }
    if len(amplitudes := at(getattr(solution, "amplitudes", ()), grid)):
        variables["amplitudes"] = ((*leading, "actuator"), np.asarray(amplitudes))
    scalars = {name: float(value) for name, value in numbers.items()}
    attrs = scalars | {
        "status": Status(int(solution.result.code)).name,
        "degree": list(solution.degree),
        "residual": float(solution.stats.residual),
        "error_estimate": float(solution.error_estimate),
    }
    chart = state.domain and state.domain.chart
    if chart is not None and chart.moves_points:
        images = np.asarray(map_over_grid(chart.position, axes, Layout()))
        coordinates |= {
            f"physical_{x}": (tuple(dims), images[..., i]) for i, x in enumerate(dims)
        }
    return xarray.Dataset(variables, coordinates, attrs)
