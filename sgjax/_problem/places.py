"""Where a control acts, or the state is observed, other than in boxes."""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx

from .._data.box import Box, Region, is_region
from .._data.datum import Datum, StoredDatum, as_datum
from .boundary import face_index


class Faces(eqx.Module):
    """Some faces of the box, as `observe` or `actuate`.

    As `observe`, the tracking term is ½∫(y − target)² over them. As `actuate`, u is
    added to the `value` of their conditions, whether Dirichlet, Neumann or Robin, and
    costs ρ/2 ∫u² over them.

    Args:
        *names: Any of `left`, `right`, `bottom`, `top`, `back` and `front`.
    """

    names: tuple[str, ...] = eqx.field(static=True)

    def __init__(self, *names: str):
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        if not names:
            raise ValueError('`Faces` is empty; name a face, as in `Faces("left")`.')
        for name in names:
            face_index(name, 3, "Faces")
        self.names = tuple(dict.fromkeys(names))

    def located(self, dim: int, name: str) -> list[tuple[int, int]]:
        """The axis and the end of each."""
        return [divmod(face_index(face, dim, name), 2) for face in self.names]

    def __repr__(self) -> str:
        return f"Faces({', '.join(map(repr, self.names))})"


Shape: TypeAlias = Region | Faces | StoredDatum


def _as_shape(shape: Region | Faces | Datum) -> Shape:
    if isinstance(shape, Box | Faces):
        return shape
    return tuple(shape) if is_region(shape) else as_datum(shape, "shapes")  # pyright: ignore[reportArgumentType]


class Actuators(eqx.Module):
    """A few fixed shapes, as `actuate`: u = Σ aₖ shapeₖ, at the cost ρ/2 Σ aₖ².

    `bounds`, `sparsity` and `nominal` then apply to the amplitudes aₖ, which the
    solution holds as `amplitudes`.

    Args:
        shapes: Each is a `Box` or a list of them (one inside, zero outside), a datum,
            or `Faces` (the amplitude is added to their `value`).
    """

    shapes: tuple[Shape, ...]

    def __init__(self, shapes: Sequence[Region | Faces | Datum]):
        if isinstance(shapes, Box | Faces) or callable(shapes):
            shapes = [shapes]
        if not hasattr(shapes, "__iter__"):
            raise TypeError(f"`shapes` must be a list, but is {shapes!r}.")
        self.shapes = tuple(map(_as_shape, shapes))
        if not self.shapes:
            raise ValueError("`shapes` is empty; give at least one actuator.")


def places_of(where: object) -> tuple[Shape, ...]:
    """The regions, faces and data that make up an `actuate` or an `observe`."""
    if isinstance(where, Actuators):
        return where.shapes
    return () if where is None else (where,)  # pyright: ignore[reportReturnType]
