"""Domains other than the box itself."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import equinox as eqx

from .._data.box import Box, checked_region
from .._data.charts import AbstractChart, Revolved, Spheres
from .._data.datum import as_function
from .._data.freezing import varies_in_time
from .._runtime.checks import Faults
from .boundary import AbstractBoundaryCondition, as_pairs

Hole: TypeAlias = tuple[Box, AbstractBoundaryCondition]


class AbstractGeometry(eqx.Module):
    """What the box's coordinates stand for."""


class AbstractRadial(AbstractGeometry):
    """A geometry whose first coordinate is a radius."""

    chart: eqx.AbstractClassVar[type[AbstractChart]]
    most_axes: eqx.AbstractClassVar[int]


class Axisymmetric(AbstractRadial):
    """A 1D or 2D box with x₀ = r ≥ 0, turned about r = 0. Integrals carry 2πr.

    A face at r = 0 needs no condition. A point source is a ring of that total strength.
    """

    chart: ClassVar[type[AbstractChart]] = Revolved
    most_axes: ClassVar[int] = 2


class Spherical(AbstractRadial):
    """A 1D box with x₀ = r ≥ 0, which stands for a ball or a shell.

    Integrals carry 4πr². A face at r = 0 needs no condition.
    """

    chart: ClassVar[type[AbstractChart]] = Spheres
    most_axes: ClassVar[int] = 1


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
        require_steady(function, "geometry")
        self.function = as_function(function)


def require_steady(function: Callable, name: str) -> None:
    """Refuses an `InTime`, whose first argument would be taken for something else."""
    if varies_in_time(function):
        raise TypeError(
            f"`{name}` cannot be `InTime`, nor vary in time. A domain cannot move; a "
            "rate that depends on y and t is a `source=OfState(...)`."
        )


def checked_geometry(geometry: object, dim: int) -> AbstractGeometry | None:
    if not isinstance(geometry, AbstractRadial | Mapped | None):
        raise TypeError(
            "`geometry` must be `Axisymmetric()`, `Spherical()` or `Mapped(function)`, "
            f"but is {geometry!r}."
        )
    if dim > (most := getattr(geometry, "most_axes", 3)):
        raise ValueError(
            f"`geometry` is `{type(geometry).__name__}`, so `box` must be "
            f"{'(r) or (r, z)' if most == 2 else '(r)'}."
        )
    return geometry


def checked_holes(holes: Sequence[Hole], domain: Box) -> tuple[Hole, ...]:
    pairs = as_pairs(holes, "holes")
    for box, _ in pairs:
        checked_region(box, domain, "holes", Faults())
    return pairs
