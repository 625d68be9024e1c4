"""A solution as an `xarray.Dataset`."""

from typing import Any

import numpy as np

from ._basis.contraction import Layout
from ._basis.elements import as_degree
from ._fields.datum import map_over_grid
from ._solution import AbstractSolution
from ._status import Status
from ._types import PerAxis, Real


def to_dataset(
    solution: AbstractSolution, numbers: dict[str, Real], points: PerAxis | None
) -> Any:
    try:
        import xarray
    except ImportError as error:
        raise ImportError("`to_xarray` needs xarray: pip install xarray") from error
    box = solution.state.box
    counts = [2 * axis.pattern.nodes - 1 for axis in solution.state.axes]
    counts = counts if points is None else as_degree(points, box.dim, name="points")
    axes = list(map(np.linspace, np.asarray(box.lower), np.asarray(box.upper), counts))
    dims = "xyz"[: box.dim]
    variables = {
        name: (tuple(dims), np.asarray(field.on_grid(axes)))
        for name, field in solution.variables().items()
    }
    if len(amplitudes := getattr(solution, "amplitudes", ())):
        variables["amplitudes"] = (("actuator",), np.asarray(amplitudes))
    scalars = {name: float(value) for name, value in numbers.items()}
    attrs = scalars | {
        "status": Status(int(solution.result.code)).name,
        "degree": list(solution.degree),
        "residual": float(solution.stats.residual),
        "error_estimate": float(solution.error_estimate),
    }
    coordinates: dict[str, Any] = dict(zip(dims, axes, strict=True))
    chart = solution.state.domain and solution.state.domain.chart
    if chart is not None and chart.moves_points:
        images = np.asarray(map_over_grid(chart.position, axes, Layout()))
        coordinates |= {
            f"physical_{x}": (tuple(dims), images[..., i]) for i, x in enumerate(dims)
        }
    return xarray.Dataset(variables, coordinates, attrs)
