"""Domains other than the box itself."""

from collections.abc import Callable, Sequence
from typing import TypeAlias

import equinox as eqx

from .._data.box import Box, checked_region
from .._data.datum import as_function
from .._runtime.checks import Faults
from .boundary import AbstractBoundaryCondition, Periodic

Hole: TypeAlias = tuple[Box, AbstractBoundaryCondition]


class AbstractGeometry(eqx.Module):
    """What the box's coordinates stand for."""


class Axisymmetric(AbstractGeometry):
    """A 1D or 2D box with x₀ = r ≥ 0, turned about r = 0. Integrals carry 2πr.

    A face at r = 0 needs no condition. A point source is a ring of that total strength.
    """


class Mapped(AbstractGeometry):
    """The domain is the image of the box under a smooth, one-to-one function.

    Functions, vectors, normals, integrals, sensors and `field(points)` are physical.
    Boxes, `Gridded` data, fields given as data, face names, `breaks` and `on_grid` stay
    in the box's coordinates. The solve is differentiable in what the map closes over.

    Args:
        function: From a point of the box to a physical point, both of shape `(d,)`.
            Over a periodic axis it must close, or shift the face as a whole.
    """

    function: Callable

    def __init__(self, function: Callable):
        if not callable(function):
            raise TypeError(
                f"`Mapped` takes a function of one point, not {function!r}."
            )
        self.function = as_function(function)


def checked_geometry(geometry: object, dim: int) -> AbstractGeometry | None:
    if not isinstance(geometry, Axisymmetric | Mapped | None):
        raise TypeError(
            "`geometry` must be `Axisymmetric()` or `Mapped(function)`, but is "
            f"{geometry!r}."
        )
    if isinstance(geometry, Axisymmetric) and dim == 3:
        raise ValueError(
            "`geometry` is `Axisymmetric`, so `box` must be (r) or (r, z)."
        )
    return geometry


def checked_holes(holes: Sequence[Hole], domain: Box) -> tuple[Hole, ...]:
    for hole in holes:
        is_pair = isinstance(hole, list | tuple) and len(hole) == 2
        kinds = Box, AbstractBoundaryCondition
        if not (is_pair and all(map(isinstance, hole, kinds))) or isinstance(
            hole[1], Periodic
        ):
            raise TypeError(
                "`holes` must be a list of pairs of a `Box` and a `Dirichlet`, "
                f"`Neumann` or `Robin` condition, but holds {hole!r}."
            )
        checked_region(hole[0], domain, "holes", Faults())
    return tuple((box, condition) for box, condition in holes)
