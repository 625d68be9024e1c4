"""A control that lives on faces."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.contraction import Layout, safe_norm
from .._data.box import StoredBox, as_points, unpin
from .._data.boxed import over_batch, rounding_of
from .._data.datum import Axes, knots, node_counts
from .._runtime.checks import Faults, epsilon
from .._runtime.types import Face, Real, RealLike
from .field import Field
from .projected import ProjectedControl
from .readable import AbstractField


class FaceControl(AbstractField):
    """A control on `Faces`. It takes points on them, and serves as a face's `value`.

    `integral`, `mean` and `norm` are over those faces, and `gradient` is along them.
    On an edge between two, the first that was named counts.
    """

    _box: StoredBox
    faces: tuple[Face, ...] = eqx.field(static=True)
    _parts: tuple[ProjectedControl, ...]  # Each is constant along its face's normal.
    _area: Float[Real, ""]

    @over_batch
    def __call__(self, points: RealLike) -> Float[Real, "..."]:
        """The values at points on the faces, of shape `(..., d)`."""
        faults, x, rounding = (
            Faults(),
            as_points(points, self.box.dim),
            rounding_of(points),
        )
        if self.domain is not None:
            x, rounding = (
                self.domain.located(self.box, x, "points", faults),
                epsilon() ** 0.75,
            )
        gaps = self._gaps(list(jnp.moveaxis(x, -1, 0)), rounding)
        faults.add(
            (gaps.min(axis=0) > 1).any(),
            "`points` has a point on none of the faces that are controlled; a control "
            "on `Faces` has values only there.",
        )
        return faults.attach(AbstractField.__call__(self, points))

    @over_batch
    def on_grid(self, axes: Sequence[RealLike]) -> Float[Real, "..."]:
        """The values on a tensor grid, with NaN at the points off the faces."""
        values = AbstractField.on_grid(self, axes)
        axes = [
            jnp.asarray(x, float)
            for x in (axes if jnp.asarray(axes[0]).ndim else [axes])
        ]
        return jnp.where(self._is_on_faces(axes), values, jnp.nan)

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over the faces."""
        norms = map(ProjectedControl.norm_over, self._parts, self.faces)
        return safe_norm(jnp.stack(list(norms)))

    @property
    def domain(self):
        return self._parts[0].domain

    @property
    def drives(self) -> list[Field]:
        """For each face, the polynomial of which the control is the projection."""
        return [part.drive for part in self._parts]

    @property
    def has_kinks(self) -> bool:
        """Whether it has bounds or sparsity."""
        return self._parts[0].has_kinks

    def in_volume(self):
        return None

    def on_faces(self):
        return list(zip(self.faces, self._parts, strict=True))

    def __repr__(self) -> str:
        return f"FaceControl({self.box!r}, faces={len(self.faces)})"

    def _gaps(self, coordinates: Sequence[Real], rounding: float = 0.0) -> Real:
        """The distance from each face, in units of what rounding explains."""
        box, gaps = jax.lax.stop_gradient(self.box), []
        for axis, end in self.faces:
            ends = box.lower[axis], box.upper[axis]
            slack = 4 * max(epsilon(), rounding) * (abs(ends[0]) + abs(ends[1]))
            gaps.append(jnp.maximum(abs(coordinates[axis] - ends[end]) / slack, 1))
        return jnp.stack(jnp.broadcast_arrays(*gaps, *coordinates)[: len(gaps)])

    def _is_on_faces(self, axes: Axes) -> Real:
        return self._gaps(Layout().spread(axes)).min(axis=0) <= 1

    def _whole_integral(self):
        integrals = map(ProjectedControl.integral_over, self._parts, self.faces)
        return jnp.stack(list(integrals)).sum()

    def _over(self, region):
        if region is not None:
            raise ValueError(
                "`region` is given, but a control on `Faces` fills no volume; leave it "
                "out, for the integral over the faces."
            )
        return self._whole_integral(), self._area

    def _gauss_counts(self):
        return [n + 1 for n in self.drives[0].degree]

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
        return self._is_on_faces(axes).all() & AbstractField.covers(self, axes)

    def jumps(self):
        return [box for part in self._parts for box in part.jumps()]

    def knots(self, axis):
        return knots(self._parts[:1], axis)

    def node_counts(self, degree):
        return node_counts(self._parts[:1], degree)

    def element_node_counts(self, degree):
        return self._parts[0].element_node_counts(degree)

    def frozen(self, freeze):
        parts = tuple(part.frozen(freeze) for part in self._parts)
        return FaceControl(unpin(self._box), self.faces, parts, self._area)

    def is_batch(self):
        return self._parts[0].is_batch()

    def own_layout(self):
        return self._parts[0].own_layout()

    def value_shape(self):
        return ()
