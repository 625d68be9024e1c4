"""Polynomials on a box."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Layout, Volume, safe_norm
from .._checks import as_real
from .._types import PerAxis, Real, RealLike
from .box import Box, HeldBox, StoredBox, pin, require_box, to_reference
from .boxed import AbstractBoxedDatum, over_batch
from .datum import Axes, Datum


class Field(AbstractBoxedDatum):
    """A polynomial on a box. It serves as a datum, and as a parameter to learn.

    The coefficients belong to Legendre polynomials that are orthonormal in the mean
    over the box. A gradient in them is therefore the L² gradient, and a step size
    that suits one degree suits all. An optimiser does not move the box.

    Args:
        box: Where the polynomial is defined.
        coefficients: Entry `[i, j]` multiplies √(2i+1) Lᵢ(x₀) · √(2j+1) Lⱼ(x₁), with
            each side of the box mapped to [−1, 1].
    """

    coefficients: Volume
    _box: StoredBox
    _layout: Layout = eqx.field(static=True)
    _padding: int = eqx.field(static=True)

    def __init__(self, box: Box, coefficients: RealLike):
        require_box(box, "box")
        self.coefficients = jnp.asarray(as_real(coefficients, "coefficients"))
        if self.coefficients.ndim != box.dim or self.coefficients.size == 0:
            raise ValueError(
                f"`coefficients` needs {box.dim} non-empty axes, as the box has, but "
                f"its shape is {self.coefficients.shape}."
            )
        self._box = pin(box)
        self._layout = Layout()
        self._padding = 0

    @classmethod
    def solved(cls, box: HeldBox, coefficients: Volume, degree: int, layout: Layout):
        """A part of a solution, whose axis 0, of this degree, may be padded."""
        field = object.__new__(cls)
        padding = len(coefficients) - degree - 1
        vars(field).update(
            coefficients=coefficients, _box=box, _layout=layout, _padding=padding
        )
        return field

    @classmethod
    def from_function(cls, box: Box, degree: PerAxis, fn: Datum) -> "Field":
        """The polynomial that interpolates a datum at the Lobatto nodes.

        `Gridded` and `Piecewise` data, and finer fields, are projected in L² instead.

        Args:
            box: Where the polynomial is defined.
            degree: Its degree, at least 0: an int, or one for each axis.
            fn: A constant, or a function of one point.
        """
        from .._sampling.fitting import fit_field

        return fit_field(box, degree, fn)

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree along each axis."""
        first, *rest = self.coefficients.shape[-self.box.dim :]
        return tuple(length - 1 for length in (first - self._padding, *rest))

    @over_batch
    def integral(self) -> Float[Real, ""]:
        """The integral over the box."""
        return self.box.volume * self._layout.at_point(
            [np.eye(1, n + 1)[0] for n in self.degree], self.coefficients
        )

    @over_batch
    def norm(self) -> Float[Real, ""]:
        """The L² norm over the box."""
        return jnp.sqrt(self.box.volume) * safe_norm(self.coefficients)

    def __repr__(self) -> str:
        if not eqx.is_array(self.coefficients):
            return "Field(...)"
        return f"Field({self.box!r}, degree={self.degree})"

    def _vandermondes(self, coordinates: Axes | Real) -> list[Real]:
        return [
            legendre.vandermonde(to_reference(self.box, axis, coordinates[axis]), n)
            for axis, n in enumerate(self.degree)
        ]

    def value_at(self, point):
        return self._layout.at_point(self._vandermondes(point), self.coefficients)

    def values_on(self, axes, layout):
        return layout.to_nodes(self._vandermondes(axes), self.stored_in(layout))

    def stored_in(self, layout: Layout) -> Volume:
        """The coefficients, padded and split for those devices."""
        if layout == self._layout:
            return self.coefficients
        return layout.split(layout.pad(self.coefficients[: self.degree[0] + 1]))

    def is_batch(self):
        return self.coefficients.ndim > self.box.dim

    def own_layout(self):
        return self._layout

    def value_shape(self):
        return ()

    def node_counts(self, degree):
        finest = tuple(map(max, self.degree, degree))
        return None if finest == degree else tuple(n + 1 for n in finest)
