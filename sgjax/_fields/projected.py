"""Controls that are a pointwise function of a polynomial."""

from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._checks import Real
from .box import StoredBox, unpin
from .boxed import AbstractBoxedDatum
from .datum import AbstractDatum, node_counts
from .field import Field


def project(
    drive: Array, threshold: Real | None, lower: Real | None, upper: Real | None
) -> Array:
    """Shrinks towards zero by `threshold`, then clips to the bounds.

    Unlike `jnp.clip`, whose slope at a kink is ½, this always has slope 0 or 1.
    """
    if threshold is not None:
        shrunk = drive - jnp.sign(drive) * threshold
        drive = jnp.where(jnp.abs(drive) < threshold, 0, shrunk)
    if lower is not None:
        drive = jnp.where(drive < lower, lower, drive)
    if upper is not None:
        drive = jnp.where(drive > upper, upper, drive)
    return drive


class ProjectedControl(AbstractBoxedDatum):
    """A control with bounds, sparsity, a region or an integral constraint.

    It evaluates as a `Field` does, but is no polynomial: it is the pointwise
    projection of one, so it obeys its bounds and vanishes where it should, exactly.
    """

    _box: StoredBox
    _drive: Field
    _shifts: Sequence[tuple[Float[Array, ""], AbstractDatum]]
    _threshold: Real | None
    _lower: AbstractDatum | None
    _upper: AbstractDatum | None
    _support: AbstractDatum | None
    _integral: Float[Array, ""]
    _norm: Float[Array, ""]

    def integral(self) -> Float[Array, ""]:
        """The integral over the box, by the quadrature that the solver used."""
        return self._integral

    def norm(self) -> Float[Array, ""]:
        """The L² norm over the box, by the quadrature that the solver used."""
        return self._norm

    def __repr__(self) -> str:
        return f"ProjectedControl({self.box!r})"

    def _combine(self, sample) -> Array:
        drive = sample(self._drive)

        def scalar(datum: AbstractDatum | None) -> Any:
            return None if datum is None else sample(datum).reshape(drive.shape)

        for factor, weight in self._shifts:
            drive = drive - factor * scalar(weight)
        control = project(
            drive, self._threshold, scalar(self._lower), scalar(self._upper)
        )
        if self._support is None:
            return control
        return jnp.where(scalar(self._support) > 0, control, 0)

    def _at(self, point):
        return self._combine(lambda datum: datum._at(point))

    def _on_grid(self, axes, layout):
        return self._combine(lambda datum: datum._on_grid(axes, layout))

    def _parts(self) -> list[AbstractDatum]:
        optional = [self._lower, self._upper, self._support]
        return [w for _, w in self._shifts] + [d for d in optional if d is not None]

    def _jumps(self):
        return [box for part in self._parts() for box in part._jumps()]

    def _node_counts(self, degree):
        # The solver's own Gauss rule, so that `simulate` reproduces its state.
        return node_counts([self._drive], degree) or tuple(n + 1 for n in degree)

    def _frozen(self, name, dim, masks):
        def is_part(node):
            return node is not self and isinstance(node, AbstractDatum)

        def freeze_part(node):
            return node._frozen(name, dim, masks) if is_part(node) else node

        return unpin(jax.tree.map(freeze_part, self, is_leaf=is_part))

    def _is_batch(self):
        return self._drive._is_batch()

    def _own_layout(self):
        return self._drive._layout

    def _value_shape(self):
        return ()
