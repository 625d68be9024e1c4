"""Controls that are a pointwise function of a polynomial."""

from collections.abc import Sequence

import jax.numpy as jnp
from jaxtyping import Float

from .._data.box import StoredBox
from .._data.datum import AbstractDatum, node_counts
from .._runtime.types import Real
from .composite import AbstractPointwise
from .field import Field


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


class ProjectedControl(AbstractPointwise):
    """A control with bounds, sparsity, a region or an integral constraint.

    It evaluates as a `Field` does, but is no polynomial: it is the pointwise
    projection of one, so it obeys its bounds and vanishes where it should, exactly.
    Its integral and norm over the box are by the quadrature that the solver used.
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

    def _known_integral(self, face):
        return self._integral

    def norm_over(self, face):
        return super().norm_over(face) if self._norm is None else self._norm

    def gauss_counts(self):
        return [n + 1 for n in self._drive.degree]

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

    def _combine(self, read):
        drive = read(self._drive)
        for factor, weight in self._shifts:
            drive = drive - factor * read(weight)
        bounds = (None if b is None else read(b) for b in (self._lower, self._upper))
        control = project(drive, self._threshold, *bounds)
        if self._support is None:
            return control
        return jnp.where(read(self._support) > 0, control, 0)

    def parts(self) -> list[AbstractDatum]:
        weights = [weight for _, weight in self._shifts]
        limits = [self._lower, self._upper, self._support]
        return [self._drive, *weights, *(x for x in limits if x is not None)]

    def covers(self, axes):
        # The other parts were needed only in its region, or on its face.
        return self._drive.covers(axes)

    def node_counts(self, degree):
        # The solver's own Gauss rule, so that `simulate` reproduces its state.
        return node_counts([self._drive], degree) or tuple(n + 1 for n in degree)

    def element_node_counts(self, degree):
        return self._drive.element_node_counts(degree)
