"""What can be read off any part of a solution."""

import abc

import jax
from jaxtyping import Float

from .._types import Real, RealLike
from .box import Region, StoredBox
from .boxed import AbstractBoxedDatum, over_batch


class _Gradient(AbstractBoxedDatum):
    _box: StoredBox
    field: AbstractBoxedDatum

    def value_at(self, point):
        return jax.grad(self.field.value_at)(point)

    def value_shape(self):
        return (self.box.dim,)


class AbstractField(AbstractBoxedDatum):
    """A scalar function on a box, with a gradient and integrals."""

    @abc.abstractmethod
    def _whole_integral(self) -> Float[Real, ""]: ...

    @abc.abstractmethod
    def _gauss_counts(self) -> list[int]:
        """The nodes that integrate each of its smooth pieces, for each axis."""

    def _over(self, region: Region | None) -> tuple[Real, Real]:
        from .._sampling.integrals import region_integral

        if region is None:
            return self._whole_integral(), self.box.volume
        return region_integral(self, region, self._gauss_counts())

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
