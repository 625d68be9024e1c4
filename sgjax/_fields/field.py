"""Polynomials on a box."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis import legendre
from .._basis.contraction import Layout, Volume, safe_norm
from .._basis.space import as_degree
from .._checks import Faults, as_real
from .._memory import require_memory
from .box import Box, HeldBox, StoredBox, checked_box, pin, require_box, to_reference
from .boxed import AbstractBoxedDatum, over_batch
from .datum import Datum, as_datum
from .sampler import Sampler, Samples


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

    def __init__(self, box: Box, coefficients: Any):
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
    def _solved(cls, box: HeldBox, coefficients: Volume, degree: int, layout: Layout):
        """A part of a solution, whose axis 0, of this degree, may be padded."""
        field = object.__new__(cls)
        padding = len(coefficients) - degree - 1
        vars(field).update(
            coefficients=coefficients, _box=box, _layout=layout, _padding=padding
        )
        return field

    @classmethod
    def from_function(cls, box: Box, degree: Any, fn: Datum) -> "Field":
        """The polynomial that interpolates a datum at the Lobatto nodes.

        `Gridded` and `Piecewise` data, and finer fields, are projected in L² instead.

        Args:
            box: Where the polynomial is defined.
            degree: Its degree, at least 0: an int, or one for each axis.
            fn: A constant, or a function of one point.
        """
        require_box(box, "box")
        degree = as_degree(degree, box.dim, minimum=0)
        sizes = np.array(degree, float) + 1
        floats = 4 * sizes.prod() + 6 * sizes.max() ** 2
        require_memory(floats, f"A field of degree {degree}", "lower `degree`")
        faults = Faults()
        checked_box(box, "box", faults)
        sampler = Sampler(box, degree, Layout(), faults)
        samples = sampler.load("fn", as_datum(fn, "fn"), gauss=0 in degree)
        return cls(box, faults.attach(_project(samples, degree)))

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree along each axis."""
        first, *rest = self.coefficients.shape[-self.box.dim :]
        return tuple(length - 1 for length in (first - self._padding, *rest))

    @over_batch
    def integral(self) -> Float[Array, ""]:
        """The integral over the box."""
        return self.box.volume * self._layout.at_point(
            [np.eye(1, n + 1)[0] for n in self.degree], self.coefficients
        )

    @over_batch
    def norm(self) -> Float[Array, ""]:
        """The L² norm over the box."""
        return jnp.sqrt(self.box.volume) * safe_norm(self.coefficients)

    def __repr__(self) -> str:
        if not eqx.is_array(self.coefficients):
            return "Field(...)"
        return f"Field({self.box!r}, degree={self.degree})"

    def _vandermondes(self, coordinates: Any) -> list[Array]:
        return [
            legendre.vandermonde(to_reference(self.box, axis, coordinates[axis]), n)
            for axis, n in enumerate(self.degree)
        ]

    def _at(self, point):
        return self._layout.at_point(self._vandermondes(point), self.coefficients)

    def _on_grid(self, axes, layout):
        return layout.to_nodes(self._vandermondes(axes), self._stored_in(layout))

    def _stored_in(self, layout: Layout) -> Volume:
        if layout == self._layout:
            return self.coefficients
        return layout.split(layout.pad(self.coefficients[: self.degree[0] + 1]))

    def _is_batch(self):
        return self.coefficients.ndim > self.box.dim

    def _own_layout(self):
        return self._layout

    def _value_shape(self):
        return ()

    def _node_counts(self, degree):
        finest = tuple(map(max, self.degree, degree))
        return None if finest == degree else tuple(n + 1 for n in finest)


@eqx.filter_jit
def _project(samples: Samples, degree: tuple[int, ...]) -> Volume:
    return samples.grid.project(samples.values, degree)
