"""What can be read off any part of a solution."""

import abc

import jax
from jaxtyping import Float

from .._basis.contraction import matmul, safe_root
from .._data.box import Region, StoredBox
from .._data.boxed import AbstractBoxedDatum, over_batch
from .._grids.integrals import region_integral
from .._runtime.types import Face, Real, RealLike


class _Gradient(AbstractBoxedDatum):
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


class AbstractField(AbstractBoxedDatum):
    """A scalar function on a box, with a gradient and integrals."""

    @abc.abstractmethod
    def norm(self) -> Float[Real, ""]: ...

    @abc.abstractmethod
    def _whole_integral(self) -> Float[Real, ""]: ...

    @abc.abstractmethod
    def _gauss_counts(self) -> list[int]:
        """The nodes that integrate each of its smooth pieces, for each axis."""

    def _over(self, region: Region | None) -> tuple[Real, Real]:
        if region is None and self.domain is None:
            return self._whole_integral(), self.box.volume
        return region_integral(
            self, self.box if region is None else region, self._gauss_counts()
        )

    def _integrated_norm(self, face: Face | None = None) -> Float[Real, ""]:
        counts = [2 * n for n in self._gauss_counts()]
        return safe_root(self._integrated(counts, power=2, face=face))

    def _integrated(
        self, counts: list[int], power: int = 1, face: Face | None = None
    ) -> Float[Real, ""]:
        return region_integral(self, self.box, counts, power, face)[0]

    def measure(self) -> Float[Real, ""]:
        """The volume, or the area, over which `mean` averages."""
        return self._over(None)[1]

    @over_batch
    def gradient(self, points: RealLike) -> Float[Real, "... d"]:
        """The gradient at points of shape `(..., d)`; on a cut, the upper side's."""
        return _Gradient(self._box, self)(points)

    @over_batch
    def integral(self, region: Region | None = None) -> Float[Real, ""]:
        """The integral over the box, or over a `Box` or the union of a list of them."""
        return self._over(region)[0]

    @over_batch
    def mean(self, region: Region | None = None) -> Float[Real, ""]:
        """`integral`, divided by the volume of the region."""
        integral, volume = self._over(region)
        return integral / volume
