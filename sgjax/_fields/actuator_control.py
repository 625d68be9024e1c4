"""A control that is a sum of a few shapes."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.axis import polynomials
from .._basis.contraction import Layout
from .._data.box import StoredBox, to_physical, unpin
from .._data.datum import AbstractDatum
from .._data.domain import Domain
from .._runtime.checks import numpy_if_known
from .._runtime.types import Face, Real
from .composite import AbstractPointwise
from .field import Field
from .series import combined
from .stored_axes import StoredAxis


class ActuatorControl(AbstractPointwise):
    """Σ aₖ shapeₖ, for `Actuators` of which some act in the volume.

    It evaluates as a `Field` does. Its values and integrals leave out any actuators on
    `Faces`, but as the `control` of `simulate` it applies those too.
    """

    _box: StoredBox
    # Those of the shapes in the volume; if faces act too, then those of all actuators.
    _amplitudes: Float[Real, " amplitudes"]
    _shapes: tuple[AbstractDatum, ...]
    _degree: tuple[int, ...] = eqx.field(static=True)  # That of the solve.
    _domain: Domain | None
    # Each face that is controlled, with a one for each actuator that acts on it.
    _faces: tuple[tuple[Face, tuple[int, ...]], ...] = eqx.field(
        static=True, default=()
    )
    _axes: tuple[StoredAxis, ...] = ()  # The elements of the solve, if it has any.

    @property
    def domain(self):
        return self._domain

    def __repr__(self) -> str:
        return f"ActuatorControl({self.box!r}, actuators={len(self._shapes)})"

    def parts(self):
        return self._shapes

    def _combine(self, read):
        amplitudes = self._amplitudes[: len(self._shapes)]
        values = jnp.stack([read(shape) for shape in self._shapes])
        return jnp.tensordot(amplitudes, values, 1, precision="highest")

    def on_faces(self):
        return [(face, self._sum_of(members)) for face, members in self._faces]

    def _sum_of(self, members: tuple[int, ...]) -> Field:
        """The sum of some amplitudes, as a field that is constant in space."""
        dim = self.box.dim
        row = np.concatenate([np.zeros(len(self._shapes)), members])
        coefficient = combined(row.reshape(*[1] * dim, -1), self._amplitudes)
        return Field.solved(self.box, polynomials((0,) * dim), coefficient, Layout())

    def gauss_counts(self):
        return [n + 1 for n in self._degree]

    def breaks(self, axis):
        if not self._axes:
            return super().breaks(axis)
        box, own = jax.tree.map(numpy_if_known, unpin((self._box, self._axes[axis])))
        edges = to_physical(box, axis, own.element_edges()[1:-1])  # pyright: ignore
        return [*super().breaks(axis), edges]

    def is_batch(self):
        return self._amplitudes.ndim > 1

    def own_layout(self):
        return Layout()
