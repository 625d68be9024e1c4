"""The convection-diffusion-reaction equation."""

from collections.abc import Callable, Mapping, Sequence
from typing import TypeVar

from .._data.box import Box, require_box
from .._data.datum import Datum, StoredDatum, as_datum, as_function
from .._runtime.checks import is_zero, numpy_if_known
from .._runtime.types import PlainModule
from .boundary import Boundary, Dirichlet, Neumann, by_face
from .geometry import (
    AbstractGeometry,
    AbstractRadial,
    Hole,
    checked_geometry,
    checked_holes,
    require_steady,
)
from .summary import summarise
from .term import AbstractTerm

T = TypeVar("T")

_HOMOGENEOUS = Dirichlet(0)


def _optional(datum: Datum | None, name: str) -> StoredDatum | None:
    return None if datum is None else as_datum(datum, name)


def as_tuple_of(kind: type[T], items: Sequence[T] | T, name: str) -> tuple[T, ...]:
    """A user's list of objects of one class, or a single one, checked."""
    found = tuple(items) if isinstance(items, Sequence) else (items,)
    if not all(isinstance(item, kind) for item in found):
        raise TypeError(f"`{name}` must be a list of `{kind.__name__}`s.")
    return found


def _with_axis(boundary: Boundary, dim: int) -> Boundary:
    """Nothing flows through r = 0."""
    if isinstance(boundary, Mapping):
        return {"left": Neumann(), **boundary}
    return by_face(boundary, dim) | {"left": Neumann()}


class CDR(PlainModule):
    """−∇·(α∇y + βy) + velocity·∇y + γy + nonlinearity(y, x) = source + u.

    Each datum is a constant, or a function of one point `x` of shape `(d,)`. The
    coefficients, the source and the data of Neumann and Robin faces may be `OfState`.

    Args:
        box: The domain.
        alpha: The diffusivity: a positive scalar, or a symmetric positive definite
            `(d, d)` matrix.
        beta: Convection inside the flux, of shape `(d,)`. Matter moves along −β.
        gamma: The reaction rate.
        source: The uncontrolled source: a datum, or `PointSources`.
        velocity: Convection as b·∇y, of shape `(d,)`. Matter moves along it.
        nonlinearity: A twice differentiable JAX function of the scalar `y` and `x`.
        boundary: One condition for all faces, or a dict keyed `left`, `right` (x₀),
            `bottom`, `top` (x₁), `back`, `front` (x₂). A face left out is
            `Dirichlet(0)`.
        holes: Pairs of a box that is cut out of the domain, and the condition on its
            faces. They may touch the domain's faces. Faces of two holes that lie in one
            plane have separate derivatives only if insulated; otherwise move them
            together, or set them apart.
        geometry: `Axisymmetric()`, `Spherical()` or `Mapped(function)`; by default the
            box itself.
        terms: Further terms of your own, each an `AbstractTerm`.
    """

    box: Box
    alpha: Datum
    beta: Datum | None
    gamma: Datum
    source: Datum
    velocity: Datum | None
    nonlinearity: Callable | None
    boundary: Boundary
    holes: tuple[Hole, ...]
    geometry: AbstractGeometry | None
    terms: tuple[AbstractTerm, ...]

    def __init__(
        self,
        box: Box,
        *,
        alpha: Datum = 1,
        beta: Datum | None = None,
        gamma: Datum = 0,
        source: Datum = 0,
        velocity: Datum | None = None,
        nonlinearity: Callable | None = None,
        boundary: Boundary = _HOMOGENEOUS,
        holes: Sequence[Hole] = (),
        geometry: AbstractGeometry | None = None,
        terms: Sequence[AbstractTerm] | AbstractTerm = (),
    ):
        require_box(box, "box")
        by_face(boundary, box.dim)
        if not (nonlinearity is None or callable(nonlinearity)):
            raise TypeError(
                f"`nonlinearity` must be a function of (y, x), not {nonlinearity!r}."
            )
        if nonlinearity is not None:
            require_steady(nonlinearity, "nonlinearity")
        self.terms = as_tuple_of(AbstractTerm, terms, "terms")
        self.box = box
        self.alpha = as_datum(alpha, "alpha")
        self.beta = _optional(beta, "beta")
        self.gamma = as_datum(gamma, "gamma")
        self.source = as_datum(source, "source")
        self.velocity = _optional(velocity, "velocity")
        self.nonlinearity = None if nonlinearity is None else as_function(nonlinearity)
        self.holes = checked_holes(holes, box)
        self.geometry = checked_geometry(geometry, box.dim)
        if isinstance(geometry, AbstractRadial) and is_zero(
            numpy_if_known(box.lower)[0, None]
        ):
            boundary = _with_axis(boundary, box.dim)
        self.boundary = dict(boundary) if isinstance(boundary, Mapping) else boundary

    def __repr__(self) -> str:
        return summarise(self)
