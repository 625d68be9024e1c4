"""A control that is a sum of a few shapes."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._data.box import StoredBox, unpin
from .._data.boxed import over_batch
from .._data.datum import AbstractDatum, all_of, knots, node_counts
from .._data.domain import Domain
from .._runtime.types import Real
from .readable import AbstractField


class ActuatorControl(AbstractField):
    """Σ aₖ shapeₖ, over those `Actuators` that act in the volume.

    It evaluates as a `Field` does, and serves as the `control` of `simulate`.
    """

    _box: StoredBox
    _amplitudes: Float[Real, " actuators"]
    _shapes: tuple[AbstractDatum, ...]
    _degree: tuple[int, ...] = eqx.field(static=True)  # That of the solve.
    _domain: Domain | None

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over the domain."""
        return self._integrated_norm()

    @property
    def domain(self):
        return self._domain

    def __repr__(self) -> str:
        return f"ActuatorControl({self.box!r}, actuators={len(self._shapes)})"

    def _whole_integral(self):
        return self._over(self.box)[0]

    def _gauss_counts(self):
        return [n + 1 for n in self._degree]

    def _sum(self, values: list[Real]) -> Real:
        return jnp.tensordot(
            self._amplitudes, jnp.stack(values), 1, precision="highest"
        )

    def value_at(self, point):
        return self._sum([s.value_at(point).reshape(()) for s in self._shapes])

    def values_on(self, axes, layout):
        shape = layout.padded(list(map(len, axes)))
        return self._sum(
            [s.values_on(axes, layout).reshape(shape) for s in self._shapes]
        )

    def covers(self, axes):
        own = AbstractField.covers(self, axes)
        return all_of([own, *(shape.covers(axes) for shape in self._shapes)])

    def jumps(self):
        return [box for shape in self._shapes for box in shape.jumps()]

    def knots(self, axis):
        return knots(self._shapes, axis)

    def node_counts(self, degree):
        return node_counts(self._shapes, degree)

    def element_node_counts(self, degree):
        return node_counts(self._shapes, degree, on_elements=True)

    def frozen(self, freeze):
        shapes = tuple(shape.frozen(freeze) for shape in self._shapes)
        return unpin(
            ActuatorControl(
                self._box, self._amplitudes, shapes, self._degree, self._domain
            )
        )

    def is_batch(self):
        return self._amplitudes.ndim > 1

    def value_shape(self):
        return ()
