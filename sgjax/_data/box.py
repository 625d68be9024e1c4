"""Boxes, and points in them."""

import abc
from collections.abc import Sequence
from typing import Any, TypeAlias, TypeGuard, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Bool, Float

from .._runtime.checks import (
    Faults,
    as_real,
    epsilon,
    is_known,
    not_positive,
    numpy_if_known,
    working_dtype,
)
from .._runtime.transforms import fresh_views
from .._runtime.types import Number, PlainModule, Real, RealLike

T = TypeVar("T")


def _as_corner(corner: RealLike, name: str) -> Real:
    corner = as_real(corner, name)
    return corner[None] if corner.ndim == 0 else corner


class Box(PlainModule):
    """A box in 1, 2 or 3 dimensions: a domain, or a region inside one.

    Args:
        lower: The lowest corner; in 1D a plain number serves.
        upper: The highest corner.
    """

    lower: Float[Real, " d"]
    upper: Float[Real, " d"]

    def __init__(self, lower: RealLike, upper: RealLike):
        self.lower = _as_corner(lower, "lower")
        self.upper = _as_corner(upper, "upper")
        shapes = self.lower.shape, self.upper.shape
        if shapes[0] != shapes[1] or shapes[0] not in [(1,), (2,), (3,)]:
            raise ValueError(
                "A box's `lower` and `upper` need the same 1, 2 or 3 coordinates, "
                f"but have shapes {shapes[0]} and {shapes[1]}."
            )
        checked_box(self, "box", Faults())

    @property
    def dim(self) -> int:
        """The number of axes."""
        return self.lower.shape[-1]

    @property
    def lengths(self) -> Float[Real, " d"]:
        """The length of each side."""
        return self.upper - self.lower

    @property
    def volume(self) -> Float[Real, ""]:
        """The length, area or volume."""
        return self.lengths.prod()

    def __repr__(self) -> str:
        if is_known(self) and all(map(eqx.is_array, (self.lower, self.upper))):
            return f"Box({self.lower.tolist()}, {self.upper.tolist()})"
        return "Box(...)"


Region: TypeAlias = Box | Sequence[Box]


def is_region(value: object) -> TypeGuard[Region]:
    if isinstance(value, list | tuple):
        return not value or any(isinstance(item, Box) for item in value)
    return isinstance(value, Box)


def require_box(box: object, name: str) -> None:
    if not isinstance(box, Box):
        raise TypeError(f"`{name}` must be a `Box(lower, upper)`, but is {box!r}.")


def checked_box(box: Box, name: str, faults: Faults) -> None:
    faults.add(
        not_positive(numpy_if_known(box.upper) - numpy_if_known(box.lower)),
        f"`{name}` is an empty, reversed or infinite box; make `lower` and `upper` "
        "finite, with `lower` < `upper` on every axis.",
    )


def checked_region(region: Box, domain: Box, name: str, faults: Faults) -> None:
    if region.dim != domain.dim:
        raise ValueError(
            f"`{name}` has a box with {region.dim} axes, but the domain has "
            f"{domain.dim}; give it as many."
        )
    checked_box(region, name, faults)
    faults.add(
        ~(contains(domain, region.lower) & contains(domain, region.upper)),
        f"`{name}` has a region that reaches outside the domain's box; move or "
        "shrink it.",
    )


def as_boxes(region: Region, name: str, domain: Box, faults: Faults) -> tuple[Box, ...]:
    """A region as a tuple of checked boxes."""
    boxes = tuple(region) if isinstance(region, Sequence) else (region,)
    if not boxes:
        raise ValueError(
            f"`{name}` is empty; give a box, or None for the whole domain."
        )
    for box in boxes:
        require_box(box, name)
        checked_region(box, domain, name, faults)
    return boxes


def slack_of(box: Box, rounding: Number) -> Float[Real, " d"]:
    """How far coordinates with that relative error may miss a plane, on each axis."""
    return (
        4 * rounding * (abs(numpy_if_known(box.lower)) + abs(numpy_if_known(box.upper)))
    )


def within(box: Box, axis: int, x: Real, rounding: float = 0.0) -> Bool[Real, "..."]:
    """Whether coordinates lie on one side's interval, give or take rounding."""
    lower, upper = numpy_if_known(box.lower)[axis], numpy_if_known(box.upper)[axis]
    slack = slack_of(box, max(epsilon(), rounding))[axis]
    x = numpy_if_known(x)
    return (x >= lower - slack) & (x <= upper + slack)


def contains(box: Box, points: Real, rounding: float = 0.0) -> Bool[Real, ""]:
    points = numpy_if_known(points)
    inside = np.array(True)
    for axis in range(box.dim):
        inside &= within(box, axis, points[..., axis], rounding).all()
    return inside


def to_reference(box: Box, axis: int, x: Real) -> Real:
    return 2 * (x - box.lower[axis]) / box.lengths[axis] - 1


def to_physical(box: Box, axis: int, t: Real) -> Real:
    # This form lands on the corners exactly.
    return box.lower[axis] * ((1 - t) / 2) + box.upper[axis] * ((1 + t) / 2)


def as_points(points: RealLike, dim: int, name: str = "points") -> Float[Real, "... d"]:
    points = as_real(points, name)
    if dim == 1 and points.shape[-1:] != (1,):
        return points[..., None]
    if points.shape[-1:] != (dim,):
        raise ValueError(
            f"`{name}` must have shape (..., {dim}), one coordinate for each axis of "
            f"the box, but has shape {points.shape}."
        )
    return points


class AbstractStored(PlainModule):
    """Geometry as a field stores it, so that training the field does not move it."""

    @abc.abstractmethod
    def released(self) -> Any:
        """The same geometry as a plain box or axis."""


def held_still(tree: T, is_movable: Float[Real, ""]) -> T:
    """`tree`, with no gradient unless it is movable."""
    if is_known(tree, is_movable):
        return tree

    def blend(x: Real) -> Real:
        fixed = jax.lax.stop_gradient(x)
        return fixed + is_movable[..., None] * (x - fixed)

    return jax.tree.map(blend, tree)


class _NamesItsRemedy(type(eqx.Module)):
    """JAX prints the two classes when a loop's carry changes its structure."""

    def __repr__(cls) -> str:
        return (
            f"{cls.__name__} (to start a loop with a `Field`, pass `field.as_carry()`)"
        )


class PinnedBox(AbstractStored, metaclass=_NamesItsRemedy):
    """A box without leaves, so that an optimiser training a field cannot move it."""

    lower: tuple[float, ...] = eqx.field(static=True)
    upper: tuple[float, ...] = eqx.field(static=True)

    def released(self) -> Box:
        return Box(self.lower, self.upper)


class HeldBox(AbstractStored):
    """A solution's box: leaves, so that all solutions share one tree structure.

    Its gradient is zero unless `is_movable`, so gradient descent leaves it alone too.
    """

    box: Box
    is_movable: Float[Real, ""]

    def released(self) -> Box:
        return held_still(self.box, self.is_movable)


StoredBox = Box | PinnedBox | HeldBox


def pin(box: Box) -> StoredBox:
    """Pins a known box. A traced one stays a leaf, and so differentiable."""
    if not is_known(box):
        return box
    return PinnedBox(*(tuple(np.asarray(c).tolist()) for c in (box.lower, box.upper)))


def hold(box: Box) -> HeldBox:
    is_movable = np.array(not is_known(box), working_dtype())
    return HeldBox(jax.tree.map(lambda x: x.astype(working_dtype()), box), is_movable)


def unpin(tree: T) -> T:
    """Restores plain boxes, so that one compiled program serves every box."""

    is_stored = lambda node: isinstance(node, AbstractStored)
    restore = lambda node: node.released() if is_stored(node) else node
    return fresh_views(jax.tree.map(restore, tree, is_leaf=is_stored))
