"""What can be read off any part of a solution."""

import abc
import copy
import dataclasses
from typing import Any

import jax
from jaxtyping import Float

from .._basis.contraction import matmul, safe_root
from .._data.box import Region, StoredBox, unpin
from .._data.boxed import AbstractBoxedDatum, over_batch
from .._data.charts import Deformed
from .._data.tabulated import Tabulated
from .._data.tabulated_map import with_tabulated_map
from .._grids.integrals import region_integral
from .._runtime.types import Face, Real, RealLike
from .arithmetic import AbstractResultOperand
from .extremes import HIGHEST, LOWEST, extreme


class _Gradient(AbstractBoxedDatum):
    """A field's physical gradient, as a function that checks its points."""

    _box: StoredBox
    field: AbstractBoxedDatum

    def value_at(self, point):
        gradient = jax.grad(self.field.value_at)(point)
        chart = self.domain and self.domain.chart
        slopes = None if chart is None else chart.slopes(point)
        return gradient if slopes is None else matmul(gradient, slopes)

    @property
    def domain(self):
        return self.field.domain

    def value_shape(self):
        return (self.box.dim,)


class AbstractField(AbstractBoxedDatum, AbstractResultOperand):
    """A scalar function on a box, with a gradient, integrals and extremes."""

    @over_batch
    def gradient(self, points: RealLike) -> Float[Real, "... d"]:
        """The gradient at points of shape `(..., d)`.

        On a cut it is that of the upper side, unless a hole lies there.
        """
        return _Gradient(self._box, self)(points)

    @over_batch
    def integral(self, region: Region | None = None) -> Float[Real, ""]:
        """The integral over the box, or over a `Box` or the union of a list of them."""
        return self._integral_and_measure(region)[0]

    @over_batch
    def mean(self, region: Region | None = None) -> Float[Real, ""]:
        """`integral`, divided by the volume of the region."""
        integral, volume = self._integral_and_measure(region)
        return integral / volume

    def measure(self) -> Float[Real, ""]:
        """The volume, or the area, over which `mean` averages."""
        return self._integral_and_measure(None)[1]

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over the domain."""
        return self.norm_over(None)

    @over_batch
    def max(self, region: Region | None = None) -> Float[Real, ""]:
        """The highest value, between the nodes too, and never from inside a hole.

        It is differentiable. One kind of peak is found only roughly, with the
        derivative of one side: the kink where a control leaves a bound that varies.

        Args:
            region: A `Box`, or a list of them, to search in place of the whole domain.
                The result is NaN if all of it lies in holes.
        """
        return extreme(self, region, HIGHEST).value

    @over_batch
    def min(self, region: Region | None = None) -> Float[Real, ""]:
        """The lowest value; see `max`."""
        return extreme(self, region, LOWEST).value

    @over_batch
    def argmax(self, region: Region | None = None) -> Float[Real, " d"]:
        """A physical point at which it takes its `max`. That is differentiable too."""
        return extreme(self, region, HIGHEST).point

    @over_batch
    def argmin(self, region: Region | None = None) -> Float[Real, " d"]:
        """A physical point at which it takes its `min`."""
        return extreme(self, region, LOWEST).point

    def __getstate__(self) -> dict[str, Any]:
        """What a pickle holds: of a `Mapped` domain, samples in place of code."""
        state = vars(self)
        domain: Any = state.get("_domain")
        chart = domain and domain.chart
        if not isinstance(chart, Deformed) or isinstance(chart.function, Tabulated):
            return state
        cuts = [axis.cuts for axis in unpin(state.get("_axes", ()))]
        chart = with_tabulated_map(chart, self.box, cuts)
        return state | {"_domain": dataclasses.replace(domain, chart=chart)}

    # A copy keeps the map itself.
    def __copy__(self) -> "AbstractField":
        return jax.tree.map(lambda leaf: leaf, self)

    def __deepcopy__(self, memo: dict[int, Any]) -> "AbstractField":
        return jax.tree.map(lambda leaf: copy.deepcopy(leaf, memo), self)

    def value_shape(self):
        return ()

    @abc.abstractmethod
    def gauss_counts(self) -> list[int]:
        """How many Gauss nodes integrate each of its smooth pieces, for each axis."""

    def breaks(self, axis: int) -> list[Real]:
        """The coordinates at which its smooth pieces meet, beside its `jumps`."""
        return [found.positions for found in self.knots(axis)]

    def integral_over(self, face: Face | None) -> Float[Real, ""]:
        """The integral over the domain, or over the face on which it acts."""
        known = self._known_integral(face)
        return self._by_quadrature(self.box, face)[0] if known is None else known

    def norm_over(self, face: Face | None) -> Float[Real, ""]:
        """The L² norm over the domain, or over the face on which it acts."""
        return safe_root(self._by_quadrature(self.box, face, power=2)[0])

    def _known_integral(self, face: Face | None) -> Float[Real, ""] | None:
        """What `integral_over` gives, if that needs no quadrature of its own."""
        return None

    def _by_quadrature(
        self, region: Region, face: Face | None = None, power: int = 1
    ) -> tuple[Real, Real]:
        counts = [power * n for n in self.gauss_counts()]
        breaks = [self.breaks(axis) for axis in range(len(counts))]
        return region_integral(self, region, counts, breaks, power, face)

    def _integral_and_measure(self, region: Region | None) -> tuple[Real, Real]:
        if region is not None:
            return self._by_quadrature(region)
        if self.domain is None:
            return self.integral_over(None), self.box.volume
        integral, volume = self._by_quadrature(self.box)
        known = self._known_integral(None)
        return integral if known is None else known, volume
