"""What a box stands for: its chart, and the holes in it."""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._basis.contraction import Layout
from .._runtime.checks import Faults, epsilon
from .._runtime.types import Real
from .box import Box
from .charts import AbstractChart
from .datum import Axes


@jax.jit
def _locate(chart: AbstractChart, box: Box, points: Real) -> tuple[Real, Real]:
    flat = points.reshape(-1, box.dim)
    x, is_found = jax.lax.map(lambda p: chart.locate(box, p), flat, batch_size=1024)
    return x.reshape(points.shape), jnp.all(is_found)


class Domain(eqx.Module):
    chart: AbstractChart | None
    holes: tuple[Box, ...]
    # The periodic axes, across whose seam a hole has walls too.
    periodic: tuple[int, ...] = eqx.field(static=True, default=())

    def __post_init__(self):
        if not self.holes:  # They do not matter then, and older pickles lack them.
            self.periodic = ()

    def __setstate__(self, state: dict[str, object]) -> None:
        vars(self).update({"periodic": ()} | state)

    def located(
        self, box: Box, points: Float[Real, "... d"], name: str, faults: Faults
    ) -> Float[Real, "... d"]:
        """Physical points in the box's coordinates."""
        if self.chart is None or not self.chart.moves_points or points.size == 0:
            return points
        x, is_found = _locate(self.chart, box, points)
        faults.add(
            ~is_found,
            f"`{name}` has a point outside the mapped domain (or NaN); give physical "
            "points inside it, not the box's coordinates.",
        )
        return x

    def is_void(self, box: Box, coordinates: Axes) -> Bool[Real, "..."]:
        """Whether points, given axis by axis, have nothing but holes around them."""
        box, holes, coordinates = jax.lax.stop_gradient((box, self.holes, coordinates))
        slack = 8 * epsilon() * (abs(box.lower) + abs(box.upper))
        flags = []
        for corner in range(2**box.dim):
            nudged = [
                jnp.clip(
                    x + (2 * (corner >> i & 1) - 1) * slack[i],
                    box.lower[i] + slack[i],
                    box.upper[i] - slack[i],
                )
                for i, x in enumerate(coordinates)
            ]
            inside = (
                functools.reduce(
                    operator.and_,
                    [
                        (h.lower[i] <= x) & (x <= h.upper[i])
                        for i, x in enumerate(nudged)
                    ],
                )
                for h in holes
            )
            flags.append(functools.reduce(operator.or_, inside, jnp.array(False)))
        return functools.reduce(operator.and_, flags)

    def blanked(self, box: Box, coordinates: Axes, values: Real) -> Real:
        """The values, with NaN inside the holes."""
        if not self.holes:
            return values
        is_void = self.is_void(box, coordinates)
        is_void = jnp.expand_dims(is_void, range(is_void.ndim, values.ndim))
        return jnp.where(is_void, jnp.nan, values)

    def solid(self, box: Box, axes: Axes, layout: Layout) -> Real:
        """One at the nodes of a grid that are in no hole, and zero at the others."""
        return (~self.is_void(box, layout.spread(axes, "edge"))).astype(float)
