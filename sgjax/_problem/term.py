"""The one form in which every part of a problem reaches the solver."""

from collections.abc import Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

from .._data.box import Box, as_boxes, is_region
from .._data.datum import as_datum
from .._grids.detail import Use
from .._grids.place import Place
from .._grids.samples import Request
from .._runtime.checks import Faults, is_zero
from .law import Law

# What assembly does with a term's data.
Role: TypeAlias = Literal[
    "bulk",  # α, γ, β and the velocity, which share a grid with the laws of the volume.
    "load",  # Added to the right-hand side.
    "reaction",  # Multiplies y, on a surface.
    "fixed",  # Dirichlet values, and where they hold.
    "trace",  # The Dirichlet values of a face that is controlled.
    "law",  # No data of its own, but laws.
    "storage",  # What stands under ∂/∂t.
    "initial",  # The state at t = 0, and the capacity.
    "tracking",  # A target and its weight.
    "cost",  # Laws that are added to the objective.
    "control",  # Its two bounds, its nominal value, and the constraints' weights.
    "shape",  # That of an actuator, and the constraints' weights.
    "uncontrolled",  # Nonzero where no control may act.
    "limit",  # The two bounds on the state.
    "integral",  # The weight of a constraint on the state.
    "map",  # A geometry's Jacobian, which is only looked at.
]


class Term(NamedTuple):
    """A place, the data on it, and any functions of the state.

    Cutting, checking, warnings, `refine`'s survey and assembly all walk one list of
    these, so none of them can miss a datum.

    Attributes:
        data: They are sampled on one grid. A datum that is `None` is absent.
        use: Decides what is done for data that are finer than the space.
        gauss: Whether products of two modes must be integrated exactly.
        owner: The actuator, or the constraint, to which it belongs.
    """

    role: Role
    place: Place
    data: tuple[Request, ...] = ()
    laws: tuple[Law, ...] = ()
    use: Use = "nodal"
    gauss: bool = False
    owner: int | None = None

    def requests(self) -> list[Request]:
        """The term's own data, and then the support and the data of each law."""
        found = list(self.data)
        for law in self.laws:
            found += [Request(law.name, law.support), *law.data]
        return found


def unless_zero(
    datum: Any, name: str, shapes: Sequence[tuple[int, ...]] = ((),)
) -> Any:
    """The datum, or `None` if it is a known zero of one of these shapes."""
    datum = None if datum is None else as_datum(datum, name)
    return None if is_zero(datum) and datum.shape in shapes else datum


def places_in(where: Any, name: str, box: Box, faults: Faults) -> list[Place]:
    """The places that a user means by a region, `Faces`, `Sensors` or `None`."""
    if where is None:
        return [Place()]
    if is_region(where):
        return [Place(as_boxes(where, name, box, faults))]
    if not hasattr(where, "places"):
        raise TypeError(
            f"`{name}` must be a `Box`, a list of them, `Faces` or `Sensors`, but is "
            f"{where!r}."
        )
    return where.places(name, box, faults)
