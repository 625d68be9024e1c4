"""What a box stands for: its chart, and the holes in it."""

import functools
import itertools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from .._basis.contraction import Layout
from .._runtime.checks import Faults, epsilon, is_known
from .._runtime.programs import small_program
from .._runtime.transforms import on_each_device
from .._runtime.types import Number, PlainModule, Real
from .box import Box, slack_of
from .charts import AbstractChart
from .datum import Axes, all_of


class Domain(PlainModule):
    """The geometry and the holes of a problem that is not on a plain box.

    Attributes:
        periodic: The periodic axes, across whose seam a hole has walls too.
        is_pure: Whether a point that is not found gives NaN, in place of a callback.
    """

    chart: AbstractChart | None
    holes: tuple[Box, ...]
    periodic: tuple[int, ...] = eqx.field(static=True, default=())
    is_pure: bool = eqx.field(static=True, default=False)

    def __post_init__(self):
        if not self.holes:  # They do not matter then.
            self.periodic = ()

    @property
    def moves_points(self) -> bool:
        """Whether physical points differ from the box's coordinates."""
        return self.chart is not None and self.chart.moves_points

    def located(
        self,
        box: Box,
        points: Float[Real, "... d"],
        name: str,
        faults: Faults,
        rounding: float = 0.0,
    ) -> Float[Real, "... d"]:
        """Physical points in the box's coordinates.

        Args:
            rounding: That of the points, if they were given in a lower precision.
        """
        if points.size == 0 or not (self.moves_points or rounding > epsilon()):
            return points
        arguments = self, box, points, max(rounding, epsilon())
        if is_known(arguments):  # Inside the caller's `jit` this spares a callback.
            with jax.ensure_compile_time_eval():
                x, is_lost = _locate(*arguments)
        else:
            x, is_lost = _locate(*arguments)
        faults.add(
            is_lost,
            f"`{name}` has a point outside the mapped domain (or NaN); give physical "
            "points inside it, not the box's coordinates.",
        )
        return x

    def snapped(self, box: Box, axis: int, x: Real, slack: Number) -> Real:
        """Coordinates, moved onto any wall or face that they miss by at most `slack`.

        Their derivatives stay as they are.
        """
        ends = [c[axis] for b in (box, *self.holes) for c in (b.lower, b.upper)]
        planes, fixed = jax.lax.stop_gradient((jnp.stack(ends), x))
        gaps = abs(fixed[..., None] - jnp.expand_dims(planes, range(x.ndim)))
        nearest = planes[gaps.argmin(axis=-1)]
        return jnp.where(gaps.min(axis=-1) <= slack, nearest + (x - fixed), x)

    def in_hole(self, coordinates: Axes) -> Bool[Real, "..."]:
        """Whether points, given axis by axis, lie in a hole or on its wall."""
        flags = [
            all_of(
                [
                    (h.lower[i] <= x) & (x <= h.upper[i])
                    for i, x in enumerate(coordinates)
                ]
            )
            for h in self.holes
        ]
        return functools.reduce(operator.or_, flags, jnp.array(False))

    def is_void(self, box: Box, coordinates: Axes) -> Bool[Real, "..."]:
        """Whether points, given axis by axis, have nothing but holes around them."""
        box, coordinates = jax.lax.stop_gradient((box, coordinates))
        slack = 2 * slack_of(box, epsilon())

        def either_side(axis: int, x: Real) -> list[Real]:
            first = box.lower[axis] + slack[axis]
            last = box.upper[axis] - slack[axis]
            # Beyond a periodic face lies the other end of the axis.
            before, after = (last, first) if axis in self.periodic else (first, last)
            return [
                jnp.where(x < first, before, jnp.minimum(x - slack[axis], last)),
                jnp.where(x > last, after, jnp.maximum(x + slack[axis], first)),
            ]

        sides = [either_side(axis, x) for axis, x in enumerate(coordinates)]
        return all_of([self.in_hole(corner) for corner in itertools.product(*sides)])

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


@small_program
@on_each_device
def _locate(
    domain: Domain, box: Box, points: Float[Real, "... d"], rounding: Real | float
) -> tuple[Float[Real, "... d"], Bool[Real, ""]]:
    """The coordinates of points, and whether any lies outside the mapped domain."""

    def locate(point: Real) -> tuple[Real, Real]:
        if domain.chart is None:
            x = point
            slack = slack_of(box, rounding)
            is_found = True
        else:
            x, slack, is_found = domain.chart.locate(box, point, rounding)
        # Rounding must not put a point of a wall inside the hole.
        x = [domain.snapped(box, i, x[i], slack[i]) for i in range(box.dim)]
        return jnp.stack(x), jnp.asarray(is_found)

    x, is_found = jax.lax.map(locate, points.reshape(-1, box.dim), batch_size=1024)
    return x.reshape(points.shape), ~is_found.all()
