"""A datum's values on the line or the plane that a picture shows."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import jax
import numpy as np
import scipy.ndimage
from jaxtyping import Float

from .._basis.contraction import Layout
from .._data.box import Box, require_box, within
from .._data.boxed import AbstractBoxedDatum
from .._data.datum import AbstractDatum, Axes, Datum, map_over_grid
from .._data.domain import Domain
from .._data.freezing import freeze
from .._fields.detail import Points, detailed, pieces_of
from .._runtime.checks import as_count, as_scalar, epsilon
from .._runtime.types import Real
from ._canvas import require_known

_NAMES = ("$x_0$", "$x_1$", "$x_2$")
POINTS = 256
# The samples of an image or of a curve, unless its data have more nodes.
_BUDGETS = {1: 2**13, 2: 2**19}
# A pixel shows a peak in it that stands out by this share of the range.
_STANDS_OUT = 0.02


class Section(NamedTuple):
    """The grid of a picture: one coordinate on each fixed axis, many on the others.

    Attributes:
        probes: Where data are read: at `axes`, and for an image all over its pixels.
    """

    box: Box
    axes: list[Float[np.ndarray, " _"]]
    probes: list[Points]
    free: list[int]
    domain: Domain | None = None

    @property
    def is_line(self) -> bool:
        return len(self.free) == 1

    @property
    def labels(self) -> list[str]:
        return ["$x$"] if self.box.dim == 1 else [_NAMES[axis] for axis in self.free]

    @property
    def limits(self) -> list[tuple[float, float]]:
        return [(float(self.box.lower[i]), float(self.box.upper[i])) for i in self.free]

    def positions(self) -> Float[np.ndarray, "*free k"] | None:
        """The free physical coordinates of the corners of the pixels, if it is mapped.

        Along a line they are those of the samples.
        """
        chart = self.domain and self.domain.chart
        if chart is None or not chart.moves_points:
            return None
        axes = list(self.axes)
        for i, (low, high) in (
            [] if self.is_line else zip(self.free, self.limits, strict=True)
        ):
            axes[i] = np.linspace(low, high, len(axes[i]) + 1)
        images = np.asarray(map_over_grid(chart.position, axes, Layout()))
        return images.reshape(*(len(axes[i]) for i in self.free), -1)[..., self.free]

    def caption(self, title: str | None) -> str:
        """The title, followed by where the box was cut."""
        fixed = [axis for axis in range(self.box.dim) if axis not in self.free]
        place = ", ".join(f"{_NAMES[i]} = {self.axes[i][0]:.4g}" for i in fixed)
        return " at ".join(filter(None, [title, place]))

    def sample(self, datum: Datum, name: str) -> Float[np.ndarray, "*free"]:
        """A datum's values on the section, with NaN in any holes."""
        require_known(datum, name)
        frozen = freeze(datum, name, self.box.dim, domain=self.domain)
        require_known(frozen, name)  # A function may have closed over a tracer.
        if frozen.value_shape() not in [(), (1,)]:
            raise ValueError(
                f"`{name}` has values of shape {frozen.value_shape()}, but a picture "
                "shows one number a point. Draw a component, such as "
                "`lambda x: datum(x)[0]`; wrap an array of samples in `Gridded`."
            )
        if not frozen.covers(self.probes):
            raise ValueError(
                f"`{name}` is not defined on all of {self.box!r}; draw it on a box "
                "inside its own."
            )
        is_boxed = isinstance(datum, AbstractBoxedDatum)
        values = (
            datum.on_grid(self.probes) if is_boxed else _on_grid(frozen, self.probes)
        )
        if self.domain is not None and not is_boxed:
            coordinates = Layout().spread(self.probes)
            values = self.domain.blanked(self.box, coordinates, values)
        return self.shown(np.asarray(values))

    def shown(self, values: Float[np.ndarray, "*probes"]) -> Float[np.ndarray, "*free"]:
        """The values at `axes`; but a pixel shows any peak or dip that lies in it."""
        values = values.reshape([len(self.probes[i]) for i in self.free])
        if values.shape == tuple(len(self.axes[i]) for i in self.free):
            return values
        centres = highest = lowest = values
        for k, (i, (low, high)) in enumerate(zip(self.free, self.limits, strict=True)):
            starts = np.linspace(low, high, len(self.axes[i]), endpoint=False)
            starts = np.searchsorted(self.probes[i], starts)
            centres = centres.take(np.searchsorted(self.probes[i], self.axes[i]), k)
            highest = np.fmax.reduceat(highest, starts, k)
            lowest = np.fmin.reduceat(lowest, starts, k)
        top, bottom = np.fmax.reduce(highest, None), np.fmin.reduce(lowest, None)
        least = _STANDS_OUT * (top - bottom) + 1000 * epsilon() * abs(top)
        # A slope or a jump stays within what the neighbouring pixels show.
        around = lambda x: scipy.ndimage.maximum_filter(np.fmax(x, -np.inf), 3)
        rise, fall = highest - around(centres), -lowest - around(-centres)
        extreme = np.where(rise > fall, highest, lowest)
        return np.where(
            (np.fmax(rise, fall) > least) & ~np.isnan(centres), extreme, centres
        )


@jax.jit
def _on_grid(datum: AbstractDatum, axes: Axes) -> Real:
    return datum.values_on(axes, Layout())


def _fixed_coordinates(box: Box, at: Mapping[int, float] | None) -> dict[int, float]:
    """The axes that `at` fixes; by default the middle of a 3D box's last."""
    if at is None:
        return {2: float(box.lower[2] + box.upper[2]) / 2} if box.dim == 3 else {}
    if not isinstance(at, Mapping):
        raise TypeError(
            f"`at` must map axes to coordinates, as in {{0: 0.5}}, but is {at!r}."
        )
    fixed = {}
    for axis, x in at.items():
        if axis not in range(box.dim):
            raise ValueError(
                f"`at` names the axis {axis!r}, but the axes of a {box.dim}D box are "
                f"{list(range(box.dim))}."
            )
        fixed[axis] = float(as_scalar(x, "at"))
        if not within(box, axis, fixed[axis]):
            raise ValueError(f"`at` cuts axis {axis} at {x}, which is outside {box!r}.")
    if box.dim - len(fixed) not in (1, 2):
        raise ValueError(
            f"`at` fixes {len(fixed)} of {box.dim} axes; leave one free for a curve, "
            "or two for an image."
        )
    return fixed


def cut(
    box: Box,
    at: Mapping[int, float] | None,
    points: int | None,
    domain: Domain | None = None,
    data: Sequence[object] = (),
    usual: int = POINTS,
) -> Section:
    """The line or the plane through a box on which a picture is drawn.

    Args:
        points: How many even samples each free axis gets. `None` stands for `usual`,
            and then any finer detail of `data` is looked at too.
    """
    require_box(box, "box")
    require_known(box, "box")
    if box.lower.ndim > 1:
        raise ValueError(
            "What is to be drawn is a batch; pick one member with "
            "`jax.tree.map(lambda x: x[i], batch)`."
        )
    count = usual if points is None else as_count(points, "points", 2)
    fixed = _fixed_coordinates(box, at)
    free = [axis for axis in range(box.dim) if axis not in fixed]

    def coordinates(axis: int) -> Float[np.ndarray, " _"]:
        if axis in fixed:
            return np.array([fixed[axis]])
        ends = float(box.lower[axis]), float(box.upper[axis])
        if len(free) == 1:
            return np.linspace(*ends, count)
        # The centres of the pixels, so that the image fills the box exactly.
        return np.linspace(*ends, 2 * count + 1)[1::2]

    axes = [coordinates(axis) for axis in range(box.dim)]
    pieces = [
        pieces_of(data, box, axis) if points is None and axis in free else []
        for axis in range(box.dim)
    ]
    # The pixels at the rim reach beyond their centres.
    spans = [
        np.union1d(x, [box.lower[i], box.upper[i]]) if pieces[i] else x
        for i, x in enumerate(axes)
    ]
    probes = detailed(spans, pieces, _BUDGETS[len(free)])
    return Section(box, probes if len(free) == 1 else axes, probes, free, domain)
