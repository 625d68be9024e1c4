"""Where a control acts, or the state is observed, other than in boxes."""

from collections.abc import Sequence
from typing import TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Float

from .._data.box import Box, Region, as_points, is_region
from .._data.datum import Datum, StoredDatum, as_datum
from .._grids.place import Place, Surface
from .._runtime.checks import Faults, as_real
from .._runtime.types import Real, RealLike
from .boundary import face_index, require_touching
from .cdr import as_tuple_of


class Sensors(eqx.Module):
    """Tracking at points: ½ Σ (y(xᵢ) − targetᵢ)².

    The problem's `target` is then one value for each sensor, or a datum to be read
    at the sensors.

    Args:
        points: The positions, of shape `(n, d)`; in 1D, `(n,)` serves.
    """

    points: Float[Real, "n d"]

    def __init__(self, points: RealLike):
        self.points = as_real(points, "points")
        if self.points.size == 0:
            raise ValueError("`points` is empty; give at least one sensor.")

    def places(self, name: str, box: Box, faults: Faults) -> list[Place]:
        """The one place that all the sensors make up."""
        points = as_points(self.points, box.dim, "Sensors.points")
        return [Place(points=points.reshape(-1, box.dim))]


class Faces(eqx.Module):
    """Some faces of the box, as `observe` or `actuate`.

    As `observe`, the tracking term is ½∫(y − target)² over them. As `actuate`, u is
    added to the `value` of their conditions, whether Dirichlet, Neumann or Robin, and
    costs ρ/2 ∫u² over them.

    Args:
        *names: Any of `left`, `right`, `bottom`, `top`, `back` and `front`.
        within: A `Box`, or a list of them, to whose part of those faces it is confined.
    """

    names: tuple[str, ...] = eqx.field(static=True)
    within: tuple[Box, ...]

    def __init__(self, *names: str, within: Region | None = None):
        if len(names) == 1 and isinstance(names[0], list | tuple):
            names = tuple(names[0])
        if not names:
            raise ValueError('`Faces` is empty; name a face, as in `Faces("left")`.')
        for name in names:
            face_index(name, 3, "Faces")
        self.names = tuple(dict.fromkeys(names))
        self.within = () if within is None else as_tuple_of(Box, within, "within")
        if within is not None and not self.within:
            raise ValueError(
                "`within` is empty; give a box, or None for all the faces."
            )

    def places(self, name: str, box: Box, faults: Faults) -> list[Place]:
        """One place for each face."""
        faces = self.located(box.dim, name)
        require_touching(self.within, faces, box, "within", faults)
        return [Place(self.within, Surface(*face)) for face in faces]

    def located(self, dim: int, name: str) -> list[tuple[int, int]]:
        """The axis and the end of each."""
        return [divmod(face_index(face, dim, name), 2) for face in self.names]

    def __repr__(self) -> str:
        parts = list(map(repr, self.names))
        parts += [f"within={list(self.within)}"] if self.within else []
        return f"Faces({', '.join(parts)})"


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
        hold: In an `Evolution`, whether each amplitude is constant in each element of
            `time`, as a digital controller holds it. It then keeps the tightest of
            its `bounds` at that element's nodes and ends.
    """

    shapes: tuple[Shape, ...]
    hold: bool = eqx.field(static=True)

    def __init__(self, shapes: Sequence[Region | Faces | Datum], hold: bool = False):
        if not isinstance(hold, bool | np.bool_):
            raise TypeError(
                f"`hold` must be True or False, but is {hold!r}; the elements of "
                "`time` say for how long an amplitude is held."
            )
        self.hold = bool(hold)
        if isinstance(shapes, Box | Faces) or callable(shapes):
            shapes = [shapes]
        if not hasattr(shapes, "__iter__"):
            raise TypeError(f"`shapes` must be a list, but is {shapes!r}.")
        self.shapes = tuple(map(_as_shape, shapes))
        if not self.shapes:
            raise ValueError("`shapes` is empty; give at least one actuator.")
        on_faces = [shape for shape in self.shapes if isinstance(shape, Faces)]
        if len(on_faces) < len(self.shapes) and any(shape.within for shape in on_faces):
            raise ValueError(
                "`shapes` cannot mix parts of faces (`within`) with shapes in the "
                "volume; give those parts as thin boxes, or use whole faces."
            )
