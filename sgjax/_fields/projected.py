"""Controls that are a pointwise function of a polynomial."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._data.box import StoredBox, unpin
from .._data.boxed import over_batch
from .._data.datum import AbstractDatum, knots, node_counts
from .._runtime.types import Face, Real
from .field import Field
from .readable import AbstractField


def project(
    drive: Real, threshold: Real | None, lower: Real | None, upper: Real | None
) -> Real:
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


class ProjectedControl(AbstractField):
    """A control with bounds, sparsity, a region or an integral constraint.

    It evaluates as a `Field` does, but is no polynomial: it is the pointwise
    projection of one, so it obeys its bounds and vanishes where it should, exactly.
    Its integral over the box is by the quadrature that the solver used.
    """

    _box: StoredBox
    _drive: Field
    _shifts: Sequence[tuple[Float[Real, ""], AbstractDatum]]
    _threshold: Real | None
    _lower: AbstractDatum | None
    _upper: AbstractDatum | None
    _support: AbstractDatum | None
    # An instant of an evolution lies between the solver's nodes, and has neither.
    _integral: Float[Real, ""] | None
    _norm: Float[Real, ""] | None

    @property
    def domain(self):
        return self._drive.domain

    def _whole_integral(self):
        return self.integral_over(None)

    def integral_over(self, face: Face | None) -> Float[Real, ""]:
        """That over its place: the box, or the face that it was solved for."""
        if self._integral is None:
            return self._integrated(self._gauss_counts(), face=face)
        return self._integral

    @over_batch
    def norm_over(self, face: Face | None) -> Float[Real, ""]:
        return self._integrated_norm(face) if self._norm is None else self._norm

    def _over(self, region):
        integral, volume = AbstractField._over(self, region)
        return self._whole_integral() if region is None else integral, volume

    def _gauss_counts(self):
        return [n + 1 for n in self._drive.degree]

    def norm(self) -> Float[Real, ""]:
        """The L² norm over the box, by the quadrature that the solver used."""
        return self.norm_over(None)

    @property
    def drive(self) -> Field:
        """The adjoint over ρ: what the control would be if it were free."""
        return self._drive

    @property
    def has_kinks(self) -> bool:
        """Whether it has bounds or sparsity."""
        return any(x is not None for x in (self._threshold, self._lower, self._upper))

    def __repr__(self) -> str:
        return f"ProjectedControl({self.box!r})"

    def _combine(self, sample) -> Real:
        drive = sample(self._drive)

        def scalar(datum: AbstractDatum) -> Array:
            return sample(datum).reshape(drive.shape)

        for factor, weight in self._shifts:
            drive = drive - factor * scalar(weight)
        bounds = (None if b is None else scalar(b) for b in (self._lower, self._upper))
        control = project(drive, self._threshold, *bounds)
        if self._support is None:
            return control
        return jnp.where(scalar(self._support) > 0, control, 0)

    def value_at(self, point):
        return self._combine(lambda datum: datum.value_at(point))

    def values_on(self, axes, layout):
        return self._combine(lambda datum: datum.values_on(axes, layout))

    def parts(self) -> list[AbstractDatum]:
        optional = [self._lower, self._upper, self._support]
        return [w for _, w in self._shifts] + [d for d in optional if d is not None]

    def jumps(self):
        return [box for part in self.parts() for box in part.jumps()]

    def knots(self, axis):
        return knots([self._drive, *self.parts()], axis)

    def node_counts(self, degree):
        # The solver's own Gauss rule, so that `simulate` reproduces its state.
        return node_counts([self._drive], degree) or tuple(n + 1 for n in degree)

    def element_node_counts(self, degree):
        return self._drive.element_node_counts(degree)

    def frozen(self, freeze):
        def is_part(node):
            return node is not self and isinstance(node, AbstractDatum)

        def freeze_part(node):
            return node.frozen(freeze) if is_part(node) else node

        return unpin(jax.tree.map(freeze_part, self, is_leaf=is_part))

    def is_batch(self):
        return self._drive.is_batch()

    def own_layout(self):
        return self._drive.own_layout()

    def value_shape(self):
        return ()
