"""A control that is a sum of a few shapes."""

import dataclasses
from typing import Any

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
from .._data.freezing import Function, TimedFunction
from .._runtime.checks import numpy_if_known
from .._runtime.types import Face, Real
from .._runtime.warn import warn
from .composite import AbstractPointwise
from .field import Field
from .series import combined
from .stored_axes import StoredAxis, pin_axes
from .trajectory import Trajectory, steady_form


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class _WithFaces:
    """The amplitudes of the shapes in the volume, followed by those of all actuators.

    Files of leaves in format 2 hold only the first part. Equinox rebuilds a tree before
    it compares shapes, so the rest can be filled in here.
    """

    values: Any
    shapes: int
    actuators: int

    def tree_flatten(self) -> tuple[tuple[Any], tuple[int, int]]:
        return (self.values,), (self.shapes, self.actuators)

    @classmethod
    def tree_unflatten(cls, counts: tuple[int, int], leaves: Any) -> "_WithFaces":
        (values,) = leaves
        shapes, actuators = counts
        if isinstance(values, jax.Array) and values.shape == (shapes,):
            warn(
                "This `ActuatorControl` was stored without the amplitudes on its "
                "faces, so it acts in the volume alone. Load the whole solution, which "
                "has them."
            )
            values = jnp.pad(values, (0, actuators))
        return cls(values, shapes, actuators)


def _bare(amplitudes: Any) -> Any:
    return amplitudes.values if isinstance(amplitudes, _WithFaces) else amplitudes


class ActuatorControl(AbstractPointwise):
    """Σ aₖ shapeₖ, for `Actuators` of which some act in the volume.

    It evaluates as a `Field` does. Its values and integrals leave out any actuators on
    `Faces`, but as the `control` of `simulate` it applies those too.
    """

    _box: StoredBox
    _amplitudes: Float[Real, " shapes"] | _WithFaces
    _shapes: tuple[AbstractDatum, ...]
    _degree: tuple[int, ...] = eqx.field(static=True)  # That of the solve.
    _domain: Domain | None
    # Each face that is controlled, with a one for each actuator that acts on it.
    _faces: tuple[tuple[Face, tuple[int, ...]], ...] = eqx.field(
        static=True, default=()
    )
    # The elements of the solve, if a shape is a function that needs them.
    _axes: tuple[StoredAxis, ...] = ()

    def __setstate__(self, state: dict[str, object]) -> None:
        # Older pickles lack these.
        vars(self).update({"_faces": (), "_axes": ()} | state)

    @property
    def domain(self):
        return self._domain

    def __repr__(self) -> str:
        return f"ActuatorControl({self.box!r}, actuators={len(self._shapes)})"

    def parts(self):
        return self._shapes

    def _combine(self, read):
        amplitudes = _bare(self._amplitudes)[: len(self._shapes)]
        values = jnp.stack([read(shape) for shape in self._shapes])
        return jnp.tensordot(amplitudes, values, 1, precision="highest")

    def on_faces(self):
        return [(face, self._sum_of(members)) for face, members in self._faces]

    def _sum_of(self, members: tuple[int, ...]) -> Field:
        """The sum of some amplitudes, as a field that is constant in space."""
        dim = self.box.dim
        row = np.concatenate([np.zeros(len(self._shapes)), members])
        coefficient = combined(row.reshape(*[1] * dim, -1), _bare(self._amplitudes))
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
        return _bare(self._amplitudes).ndim > 1

    def own_layout(self):
        return Layout()


def _holds_function(shapes: tuple[AbstractDatum, ...]) -> bool:
    def is_function(node: object) -> bool:
        return isinstance(node, Function | TimedFunction)

    return any(map(is_function, jax.tree.leaves(shapes, is_leaf=is_function)))


def completed(control: Any, state: Field | Trajectory, amplitudes: Any) -> Any:
    """The control that a solution stores, as `solution.control` hands it out.

    Files of leaves have no room in an `ActuatorControl` for two things that it needs:
    the elements, and in a steady solution the amplitudes on faces. The solution holds
    both elsewhere.
    """
    own = steady_form(control)
    if not isinstance(own, ActuatorControl):
        return control
    changes: dict[str, Any] = {}
    if own._faces:
        values = _bare(own._amplitudes)
        # A series has them all, and a tree of masks or of shapes has no arrays.
        if eqx.is_array(values) and eqx.is_array(amplitudes):
            values = jnp.concatenate([values[..., : len(own._shapes)], amplitudes], -1)
        actuators = len(own._faces[0][1])
        changes["_amplitudes"] = _WithFaces(values, len(own._shapes), actuators)
    field = steady_form(state)
    leaves = jax.tree.leaves(field._axes)
    if leaves and all(map(eqx.is_array, leaves)) and _holds_function(own._shapes):
        changes["_axes"] = field._axes if state.is_batch() else pin_axes(field.axes)
    return _changed(control, changes)


def as_stored(control: Any) -> Any:
    """A control without what `completed` adds."""
    own = steady_form(control)
    if not isinstance(own, ActuatorControl):
        return control
    values = _bare(own._amplitudes)
    if own._faces and eqx.is_array(values):
        values = values[..., : len(own._shapes)]
    return _changed(control, {"_axes": (), "_amplitudes": values})


def _changed(control: ActuatorControl | Trajectory, changes: dict[str, Any]) -> Any:
    if not changes:
        return control
    changed = dataclasses.replace(steady_form(control), **changes)
    return control.of(changed) if isinstance(control, Trajectory) else changed
