"""Conditions on the faces of a box."""

import abc
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from .._data.box import Box, checked_region, within
from .._data.datum import Datum, all_of, as_datum
from .._data.piecewise import Piecewise
from .._runtime.checks import Faults, numpy_if_known
from .._runtime.types import Face, PlainModule
from .term import unless_zero

# Face 2i is the lower end of axis i, and face 2i + 1 its upper end.
FACES = ("left", "right", "bottom", "top", "back", "front")


class Condition(NamedTuple):
    """Any condition on a surface, as four data, of which `None` is zero throughout.

    Where `is_fixed` is one, y = fixed. Elsewhere F·n + coefficient·y = inflow.
    """

    inflow: Any = None
    coefficient: Any = None
    fixed: Any = None
    is_fixed: Any = None


class AbstractBoundaryCondition(PlainModule):
    """A condition on a face, or on the walls of a hole."""

    @abc.abstractmethod
    def condition(self) -> Condition:
        """Its data, in the form that all kinds share."""


class Dirichlet(AbstractBoundaryCondition):
    """y = value. Where two such faces disagree, their shared edge takes the mean."""

    value: Datum

    def __init__(self, value: Datum = 0):
        self.value = as_datum(value, "value")

    def condition(self):
        return Condition(fixed=self.value, is_fixed=np.ones(()))


class Neumann(AbstractBoundaryCondition):
    """F·n = value, with the flux F = α∇y + βy and the outward normal n."""

    value: Datum

    def __init__(self, value: Datum = 0):
        self.value = as_datum(value, "value")

    def condition(self):
        return Condition(self.value)


class Robin(AbstractBoundaryCondition):
    """F·n + coefficient·y = value, with F = α∇y + βy and the outward normal n."""

    coefficient: Datum
    value: Datum

    def __init__(self, coefficient: Datum, value: Datum = 0):
        self.coefficient = as_datum(coefficient, "coefficient")
        self.value = as_datum(value, "value")

    def condition(self):
        return Condition(self.value, self.coefficient)


class Periodic(AbstractBoundaryCondition):
    """y and its flux are the same on the two faces of an axis. Give it for both.

    As the `initial` of an `Evolution`, it asks for the cycle that repeats in time.
    """

    @property
    def value(self) -> Datum:
        return np.zeros(())

    def condition(self):
        return Condition()


class Parts(AbstractBoundaryCondition):
    """A condition that changes along a face, or along the walls of a hole.

    A `Dirichlet` or `Robin` part cuts the space at its box. Where a `Dirichlet` part
    ends the gradient is singular, which `Elements` with `grading` resolve.

    Args:
        parts: Pairs of a box inside the domain, and the condition on what it touches of
            the face. Where boxes overlap, the first in the list counts.
        elsewhere: The condition on the rest.
    """

    boxes: tuple[Box, ...]
    conditions: tuple[AbstractBoundaryCondition, ...]
    elsewhere: AbstractBoundaryCondition

    def __init__(
        self,
        parts: Sequence[tuple[Box, AbstractBoundaryCondition]],
        elsewhere: AbstractBoundaryCondition,
    ):
        pairs = as_pairs(parts, "parts")
        self.boxes = tuple(box for box, _ in pairs)
        self.conditions = tuple(condition for _, condition in pairs)
        if not _is_local(elsewhere):
            raise TypeError(
                "`elsewhere` must be a `Dirichlet`, `Neumann` or `Robin` condition, "
                f"but is {elsewhere!r}."
            )
        self.elsewhere = elsewhere

    def condition(self):
        def joined(*pieces: Any) -> Piecewise | None:
            data = [unless_zero(piece, "parts") for piece in pieces]
            if all(datum is None for datum in data):
                return None
            data = [0 if datum is None else datum for datum in data]
            return Piecewise(list(zip(self.boxes, data, strict=False)), data[-1])

        each = [part.condition() for part in (*self.conditions, self.elsewhere)]
        return Condition(*map(joined, *each))


def _is_local(condition: object) -> bool:
    """Whether it can hold on a part of a surface."""
    is_condition = isinstance(condition, AbstractBoundaryCondition)
    return is_condition and not isinstance(condition, Periodic)


def as_pairs(
    pairs: Any, name: str
) -> tuple[tuple[Box, AbstractBoundaryCondition], ...]:
    """A user's list of boxes with their conditions, checked."""
    for pair in pairs:
        is_pair = isinstance(pair, list | tuple) and len(pair) == 2
        if not (is_pair and isinstance(pair[0], Box) and _is_local(pair[1])):
            raise TypeError(
                f"`{name}` must be a list of pairs of a `Box` and a `Dirichlet`, "
                f"`Neumann` or `Robin` condition, but holds {pair!r}."
            )
    return tuple((box, condition) for box, condition in pairs)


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


def require_touching(
    boxes: Sequence[Box], faces: Sequence[Face], domain: Box, name: str, faults: Faults
) -> None:
    """Refuses a box that lies on none of the faces, and so would have no effect."""
    for box in boxes:
        checked_region(box, domain, name, faults)
        ends = numpy_if_known(domain.lower), numpy_if_known(domain.upper)
        misses = [~within(box, axis, ends[end][axis, ...]) for axis, end in faces]
        faults.add(
            all_of(misses),
            f"`{name}` has a box that does not touch its face; extend it to the face.",
        )
