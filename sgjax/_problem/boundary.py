"""Conditions on the faces of a box."""

from collections.abc import Mapping

import equinox as eqx
import numpy as np

from .._data.datum import Datum, as_datum

# Face 2i is the lower end of axis i, and face 2i + 1 its upper end.
FACES = ("left", "right", "bottom", "top", "back", "front")


class AbstractBoundaryCondition(eqx.Module):
    """A condition on a face, whose right-hand side is `value`."""

    value: eqx.AbstractVar[Datum]


class Dirichlet(AbstractBoundaryCondition):
    """y = value. Where two such faces disagree, their shared edge takes the mean."""

    value: Datum

    def __init__(self, value: Datum = 0):
        self.value = as_datum(value, "value")


class Neumann(AbstractBoundaryCondition):
    """F·n = value, with the flux F = α∇y + βy and the outward normal n."""

    value: Datum

    def __init__(self, value: Datum = 0):
        self.value = as_datum(value, "value")


class Robin(AbstractBoundaryCondition):
    """F·n + coefficient·y = value, with F = α∇y + βy and the outward normal n."""

    coefficient: Datum
    value: Datum

    def __init__(self, coefficient: Datum, value: Datum = 0):
        self.coefficient = as_datum(coefficient, "coefficient")
        self.value = as_datum(value, "value")


class Periodic(AbstractBoundaryCondition):
    """y and its flux are the same on the two faces of an axis. Give it for both.

    As the `initial` of an `Evolution`, it asks for the cycle that repeats in time.
    """

    @property
    def value(self) -> Datum:  # pyright: ignore[reportIncompatibleMethodOverride]
        return np.zeros(())


Boundary = AbstractBoundaryCondition | Mapping[str, AbstractBoundaryCondition]


def face_index(face: object, dim: int, name: str) -> int:
    names = FACES[: 2 * dim]
    if face not in names:
        raise ValueError(
            f"`{name}` names the unknown face {face!r}; the faces of a {dim}D box are "
            f"{', '.join(names)}."
        )
    return names.index(face)


def by_face(boundary: Boundary, dim: int) -> dict[str, AbstractBoundaryCondition]:
    """The condition on every face, in the order of `FACES`."""
    names = FACES[: 2 * dim]
    given = (
        boundary if isinstance(boundary, Mapping) else dict.fromkeys(names, boundary)
    )
    for name, condition in given.items():
        face_index(name, dim, "boundary")
        if not isinstance(condition, AbstractBoundaryCondition):
            raise TypeError(
                f"`boundary` holds {condition!r}; wrap it in `Dirichlet`, `Neumann` "
                "or `Robin`."
            )
    conditions = {name: given[name] if name in given else Dirichlet() for name in names}
    for pair in zip(names[::2], names[1::2], strict=True):
        if sum(isinstance(conditions[name], Periodic) for name in pair) == 1:
            raise ValueError(
                f"`boundary` is `Periodic` on only one of {pair[0]} and {pair[1]}; "
                "give it for both faces of the axis."
            )
    return conditions


def periodic_axes(boundary: Boundary, dim: int) -> tuple[int, ...]:
    lower = list(by_face(boundary, dim).values())[::2]
    return tuple(i for i, face in enumerate(lower) if isinstance(face, Periodic))
