"""A solution's error, from its distance to a richer one."""

from typing import Any

import jax
import jax.numpy as jnp

from .._basis.contraction import safe_norm
from .._data.box import unpin
from .._data.timed import at_time
from .._fields.trajectory import Trajectory, steady_form
from .._grids.grid import Detail, fit_grid
from .._grids.mesh import Mesh
from .._resolution.estimate import assess
from .._results.solution import AbstractSolution
from .._runtime.types import Real


@jax.jit
def _distances(coarse: AbstractSolution, rich: AbstractSolution) -> list[Real]:
    """The root mean square differences of the state and any control."""
    state = steady_form(rich.state)
    box, layout = state.box, state.own_layout()
    # Gauss nodes, since a control may jump on the edges of the elements.
    mesh = Mesh(state.axes, may_slip=(False,) * box.dim)
    grid, _ = fit_grid(box, mesh, layout, [Detail(n + 1) for n in mesh.degree])
    weights = [rule.weights for rule in grid.rules]

    def distance(pair: Any) -> Real:
        a, b = (unpin(field).values_on(grid.axes(box), layout) for field in pair)
        if state.domain is not None:
            solid = state.domain.solid(box, grid.axes(box), layout)
            a, b = solid * a, solid * b
        peak = jnp.maximum(abs(a - b).max(), jnp.finfo(a.dtype).tiny)
        return peak * jnp.sqrt(layout.at_point(weights, ((a - b) / peak) ** 2))

    pairs = list(zip(coarse.compared(), rich.compared(), strict=True))
    if not isinstance(rich.state, Trajectory):
        return list(map(distance, pairs))
    time = rich.state.time_axis
    at_nodes = jax.lax.map(lambda t: list(map(distance, at_time(pairs, t))), time.nodes)
    return [safe_norm(time.scaled(x)) for x in at_nodes]


def error_by_comparison(coarse: AbstractSolution, rich: AbstractSolution) -> float:
    """The coarse solution's error, allowing for what the rich one has left."""
    before, after = assess(coarse), assess(rich)
    pairs = zip(_distances(coarse, rich), after.sizes, strict=True)
    change = max(
        float(distance / size) if distance else 0.0 for distance, size in pairs
    )
    left = float(after.estimate / before.estimate) if before.estimate else 0.0
    return change / (1 - min(left, 0.7))
