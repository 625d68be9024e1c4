"""A control that lives on faces."""

from collections.abc import Sequence
from typing import cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Layout, safe_norm
from .._basis.matrix import array_module
from .._data.box import StoredBox, slack_of
from .._data.boxed import over_batch
from .._data.datum import Axes, knots
from .._runtime.checks import Faults, epsilon, numpy_if_known
from .._runtime.types import Face, Real, RealLike
from .composite import AbstractComposite
from .field import Field
from .projected import ProjectedControl
from .readable import AbstractField


class FaceControl(AbstractComposite):
    """A control on `Faces`. It takes points on them, and serves as a face's `value`.

    As the `control` of `simulate`, it is added to the values of its faces. Integrals
    and extremes are over those faces, and `gradient` is along them. On an edge between
    two, the first that was named counts. Arithmetic gives another `FaceControl`, in
    which a field of the volume counts with its values on the faces.
    """

    _box: StoredBox
    faces: tuple[Face, ...] = eqx.field(static=True)
    # One for each face. Those of a solution are constant along the face's normal.
    _parts: tuple[AbstractField, ...]
    _area: Float[Real, ""]

    @over_batch
    def on_grid(self, axes: Sequence[RealLike]) -> Float[Real, "..."]:
        """The values on a tensor grid, with NaN at the points off the faces."""
        values = super().on_grid(axes)
        axes = [
            jnp.asarray(x, float)
            for x in (axes if jnp.asarray(axes[0]).ndim else [axes])
        ]
        return jnp.where(self._is_on_faces(Layout().spread(axes)), values, jnp.nan)

    @property
    def domain(self):
        return self._parts[0].domain

    @property
    def drives(self) -> list[Field]:
        """For each face, the polynomial of which a solution's is the projection."""
        return [cast(ProjectedControl, part).drive for part in self._parts]

    @property
    def has_kinks(self) -> bool:
        """Whether a solution's control has bounds or sparsity."""
        return cast(ProjectedControl, self._parts[0]).has_kinks

    def __repr__(self) -> str:
        return f"FaceControl({self.box!r}, faces={len(self.faces)})"

    def parts(self):
        return self._parts

    def in_volume(self):
        return None

    def on_faces(self):
        return list(zip(self.faces, self._parts, strict=True))

    def _gaps(self, coordinates: Axes, rounding: float = 0.0) -> Real:
        """The distance from each face, in units of what rounding explains."""
        box, coordinates = jax.tree.map(numpy_if_known, (self.box, coordinates))
        slack = slack_of(box, max(epsilon(), rounding))
        gaps = [
            abs(coordinates[axis] - (box.lower, box.upper)[end][axis]) / slack[axis]
            for axis, end in self.faces
        ]
        xp = array_module(gaps, coordinates)
        gaps = xp.broadcast_arrays(*gaps, *coordinates)[: len(gaps)]
        return xp.maximum(xp.stack(gaps), 1)

    def _is_on_faces(self, coordinates: Axes, rounding: float = 0.0) -> Real:
        return self._gaps(coordinates, rounding).min(axis=0) <= 1

    def _admitted(self, x, rounding):
        faults = Faults(is_pure=self.domain is not None and self.domain.is_pure)
        coordinates = [numpy_if_known(x)[..., axis] for axis in range(self.box.dim)]
        faults.add(
            ~self._is_on_faces(coordinates, rounding).all(),
            "`points` has a point on none of the faces that are controlled; a control "
            "on `Faces` has values only there.",
        )
        return faults.attach(x)

    def integral_over(self, face):
        return jnp.stack([part.integral_over(f) for f, part in self.on_faces()]).sum()

    def norm_over(self, face):
        return safe_norm(jnp.stack([part.norm_over(f) for f, part in self.on_faces()]))

    def _integral_and_measure(self, region):
        if region is not None:
            raise ValueError(
                "`region` is given, but a control on `Faces` fills no volume; leave it "
                "out, for the integral over the faces."
            )
        return self.integral_over(None), self._area

    def gauss_counts(self):
        return self._parts[0].gauss_counts()

    def value_at(self, point):
        values = jnp.stack([part.value_at(point) for part in self._parts])
        return values[self._gaps(list(point)).argmin()]

    def values_on(self, axes, layout):
        gaps = self._gaps(layout.spread(axes, "edge"))
        # A grid on one face takes that face's values on its edges too.
        is_flat = np.array([len(axes[axis]) == 1 for axis, _ in self.faces])
        gaps -= jnp.expand_dims(is_flat / 2, range(1, gaps.ndim))
        values = jnp.stack([part.values_on(axes, layout) for part in self._parts])
        return jnp.take_along_axis(values, gaps.argmin(axis=0)[None], 0)[0]

    def covers(self, axes):
        return self._is_on_faces(Layout().spread(axes)).all() & super().covers(axes)

    def knots(self, axis):
        return knots(self._parts[:1], axis)  # All the parts have the same.
