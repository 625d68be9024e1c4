"""Polynomials on a box, whole or on elements."""

from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp

from .._basis.axis import AbstractAxis, polynomials
from .._basis.contraction import Layout, Volume, safe_norm
from .._basis.elements import Degree
from .._data.box import (
    Box,
    StoredBox,
    hold,
    pin,
    require_box,
    to_physical,
    to_reference,
    unpin,
)
from .._data.datum import Axes, Datum, Knots
from .._data.domain import Domain
from .._runtime.checks import as_real, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real, RealLike
from .readable import AbstractField
from .stored_axes import StoredAxis, hold_axes, pin_axes
from .walls import around_solid, solid_values


@small_program
def _integral(
    box: Box, axes: Sequence[AbstractAxis], layout: Layout, coefficients: Volume
) -> Real:
    ones = [axis.constant() for axis in axes]
    return box.volume * layout.at_point(ones, coefficients)


class Field(AbstractField):
    """A polynomial on a box, or on each element: a datum, and a parameter to learn.

    The coefficients belong to Legendre polynomials that are orthonormal in the mean
    over the box. A gradient in them is therefore the L² gradient, and a step size
    that suits one degree suits all. An optimiser does not move the box.

    Fields on one space can be added and subtracted, and numbers can be added to them,
    or multiply and divide them. The result has the geometry and the holes of either.

    A field on elements comes from a solve or from `from_function`. Its coefficients
    run element by element along each axis, and nothing ties those of two elements.

    Args:
        box: Where the polynomial is defined.
        coefficients: Entry `[i, j]` multiplies √(2i+1) Lᵢ(x₀) · √(2j+1) Lⱼ(x₁), with
            each side of the box mapped to [−1, 1].
    """

    coefficients: Volume
    _box: StoredBox
    _layout: Layout = eqx.field(static=True)
    _padding: int = eqx.field(static=True)
    _axes: tuple[StoredAxis, ...]  # Empty for one polynomial.
    _domain: Domain | None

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
        self._axes = ()
        self._domain = None

    def _with(self, **fields: object) -> "Field":
        field = object.__new__(Field)
        vars(field).update(vars(self), **fields)
        return field

    @classmethod
    def on_axes(cls, box: Box, axes: Sequence[AbstractAxis], coefficients: Volume):
        """A field to be learnt, whose geometry has no leaves if it is known."""
        return cls(box, coefficients)._with(_axes=pin_axes(axes))

    @classmethod
    def solved(
        cls,
        box: Box,
        axes: Sequence[AbstractAxis],
        coefficients: Volume,
        layout: Layout,
        domain: Domain | None = None,
    ) -> "Field":
        """A part of a solution, whose axis 0 may be padded."""
        return object.__new__(cls)._with(
            coefficients=coefficients,
            _box=hold(box),
            _layout=layout,
            _padding=-axes[0].size % layout.parts,
            _axes=hold_axes(axes),
            _domain=domain,
        )

    @classmethod
    def from_function(cls, box: Box, degree: Degree, fn: Datum) -> "Field":
        """The polynomial that interpolates a datum at the Lobatto nodes.

        `Gridded` and `Piecewise` data, and finer fields, are projected in L² instead.

        Args:
            box: Where the polynomial is defined.
            degree: Its degree, at least 0: an int, or one for each axis. `Elements`
                are cut where the datum jumps.
            fn: A constant, or a function of one point.
        """
        from .fitting import fit_field

        return fit_field(box, degree, fn)

    @property
    def domain(self):
        return self._domain

    def on_box(self) -> "Field":
        """The same polynomial, with no geometry and no holes."""
        return self._with(_domain=None)

    def replaced(self, coefficients: Volume, domain: Domain | None) -> "Field":
        """Another field on the same space."""
        return self._with(coefficients=coefficients, _domain=domain)

    @property
    def is_cut(self) -> bool:
        """Whether it lives on elements."""
        return bool(self._axes)

    @property
    def axes(self) -> tuple[AbstractAxis, ...]:
        """How each side of the box is divided."""
        if self.is_cut:
            return unpin(self._axes)  # pyright: ignore[reportReturnType]
        first, *rest = self.coefficients.shape[-self.box.dim :]
        return polynomials(
            tuple(length - 1 for length in (first - self._padding, *rest))
        )

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree along each axis."""
        return tuple(axis.degree for axis in self.axes)

    def gauss_counts(self):
        return [n // 2 + 1 for n in self.degree]

    def _known_integral(self, face):
        if self.domain is not None or face is not None:
            return None
        return _integral(self.box, self.axes, self._layout, self.coefficients)

    def norm_over(self, face):
        if self.domain is not None or face is not None:
            return super().norm_over(face)
        return jnp.sqrt(self.box.volume) * safe_norm(self.coefficients)

    def as_carry(self) -> "Field":
        """This field with the tree structure of a solution's, to start a `lax.scan`."""
        return Field.solved(
            self.box, self.axes, self.coefficients, self._layout, self._domain
        )

    def constant(self) -> Volume:
        """The coefficients of the function 1."""
        return self._layout.outer([axis.constant() for axis in self.axes])

    def __repr__(self) -> str:
        if not eqx.is_array(self.coefficients):
            return "Field(...)"
        counts = tuple(axis.pattern.elements for axis in self.axes)
        elements = f", elements={counts}" if self.is_cut else ""
        return f"Field({self.box!r}, degree={self.degree}{elements})"

    def value_at(self, point):
        box = self.box
        x = jnp.asarray(self.coefficients)
        reference = [to_reference(box, i, point[i]) for i in range(box.dim)]
        if self.domain is not None and self.domain.holes:
            around = around_solid(box, self.axes, self.domain, reference)
        else:
            around = [a.around(t) for a, t in zip(self.axes, reference, strict=True)]
        indices, vectors = zip(*around, strict=True)
        if self.is_cut:
            return Layout().at_point(vectors, x[jnp.ix_(*indices)])
        return self._layout.at_point(vectors, x)

    def values_on(self, axes, layout):
        box = self.box
        reference = [to_reference(box, i, x) for i, x in enumerate(axes)]
        if self.domain is not None and self.domain.holes:
            x = self.stored_in(layout)
            return solid_values(box, self.axes, self.domain, reference, x, layout)
        return self.at_reference(reference, layout)

    def at_reference(self, coordinates: Axes, layout: Layout) -> Volume:
        """The values on a tensor grid, with each side of the box mapped to [−1, 1].

        It takes no account of holes.
        """
        pairs = zip(self.axes, coordinates, strict=True)
        matrices = [axis.rule_at(t).vandermonde(axis) for axis, t in pairs]
        return layout.to_nodes(matrices, self.stored_in(layout))

    def stored_in(self, layout: Layout) -> Volume:
        """The coefficients, padded and split for those devices."""
        if layout == self._layout:
            return self.coefficients
        return layout.split(layout.pad(self.coefficients[: self.axes[0].size]))

    def is_batch(self):
        return self.coefficients.ndim > self.box.dim

    def own_layout(self):
        return self._layout

    def knots(self, axis):
        if not self.is_cut:
            return []
        box, own = jax.tree.map(numpy_if_known, (self.box, self.axes[axis]))
        edges = to_physical(box, axis, own.element_edges()[1:-1])
        return [Knots(edges, is_jump=True, degree=own.degree)]

    def element_node_counts(self, degree):
        return self.node_counts(degree)

    def node_counts(self, degree):
        finest = tuple(map(max, self.degree, degree))
        return None if finest == degree else tuple(n + 1 for n in finest)
