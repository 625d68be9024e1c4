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
from .._runtime.checks import settle
from .._runtime.types import Face, Real
from .composite import AbstractPointwise
from .field import Field
from .series import combined
from .stored_axes import StoredAxis, pin_axes
from .trajectory import Trajectory, steady_form


class ActuatorControl(AbstractPointwise):
    """Σ aₖ shapeₖ, for `Actuators` of which some act in the volume.

    It evaluates as a `Field` does. Its values and integrals leave out any actuators on
    `Faces`, but as the `control` of `simulate` it applies those too.
    """

    _box: StoredBox
    # Those of the shapes. If it has faces, those of all the actuators follow.
    _amplitudes: Float[Real, " amplitudes"]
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
        box, own = jax.tree.map(settle, unpin((self._box, self._axes[axis])))
        edges = to_physical(box, axis, own.element_edges()[1:-1])  # pyright: ignore
        return [*super().breaks(axis), edges]

    def is_batch(self):
        return self._amplitudes.ndim > 1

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
    # A tree of masks or of shapes has no arrays, and nothing to complete.
    if own._faces and eqx.is_array(own._amplitudes) and eqx.is_array(amplitudes):
        inside = own._amplitudes[..., : len(own._shapes)]
        changes["_amplitudes"] = jnp.concatenate([inside, amplitudes], axis=-1)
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
    changes: dict[str, Any] = {"_axes": ()}
    if own._faces and eqx.is_array(own._amplitudes):
        changes["_amplitudes"] = own._amplitudes[..., : len(own._shapes)]
    return _changed(control, changes)


def _changed(control: ActuatorControl | Trajectory, changes: dict[str, Any]) -> Any:
    if not changes:
        return control
    changed = dataclasses.replace(steady_form(control), **changes)
    return control.of(changed) if isinstance(control, Trajectory) else changed
