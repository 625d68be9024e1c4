"""The one form in which every part of a problem reaches the solver.

A problem is a sum of terms. Each is a place, and a density there that is linear in a
test function p: rate·p + flux·∇p. `simulate` makes the sum stationary in p. A cost is a
rate whose test function is one, and `solve` makes the sum stationary in the state too.
"""

from collections.abc import Callable, Sequence
from typing import Any, ClassVar, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from .._data.box import Box, as_boxes, is_region
from .._data.datum import as_datum
from .._grids.detail import Use
from .._grids.place import Place
from .._grids.samples import Kind, Request
from .._runtime.checks import Faults, is_zero
from .._runtime.types import Real, Record

T = TypeVar("T")

# What a rate multiplies. A flux multiplies the slopes along the axes 0, 1 and 2.
VALUE = -1  # The test function.
STORED = -2  # Its rate of fall, so that the rate given is what stands under ∂/∂t.
TRACE = -3  # The multiplier of a Dirichlet face whose values a control moves.
COST = -4  # One, so that the rate given is a part of the objective.


class Slot(NamedTuple):
    """One thing that is read of a field or of its test function, at a point.

    Attributes:
        order: The axis of a slope, or one of `VALUE`, `STORED`, `TRACE` and `COST`.
    """

    field: int
    order: int = VALUE


class State(Record):
    """What a term or a law sees at one point. All of it is physical.

    Attributes:
        y: The state.
        grad: Its gradient, of shape `(d,)`.
        x: The point, of shape `(d,)`.
        t: The time; `None` in a steady problem.
    """

    y: Float[Real, ""]
    grad: Float[Real, " d"] | Sequence[Real]
    x: Float[Real, " d"] | None
    t: Float[Real, ""] | None
    _fields: dict[str, tuple[Real, Real]] | None = None

    def __getitem__(self, name: str) -> "State":
        """The same point, with the `y` and `grad` of the field that has this name."""
        fields = self._fields or {}
        if name not in fields:
            raise ValueError(
                f"`s[{name!r}]` names no field of this problem; read `s.y`, `s.grad`, "
                f"`s.x` or `s.t`{''.join(f', or `s[{n!r}]`' for n in fields)}."
            )
        return State(*fields[name], self.x, self.t, fields)


class AbstractTerm(eqx.Module):
    """A further term of a `CDR`. Subclass it, and write `rate`, `flux` or both.

    The weak form gains ∫ rate·v + flux·∇v, over `where`. In the volume the equation
    thus gains rate − ∇·flux, and on `Faces` the rate flows out.

    Every field that is not static is a datum. The two methods are called at one point,
    where `self` holds each datum's value. Their argument `s` is that of `OfState`.

    Attributes:
        where: A `Box`, a list of them, `Faces` or `Sensors`. Unless the subclass has
            this field, it is the whole domain.
    """

    def rate(self, s: State) -> Float[Real, ""]:
        """What is used up at one point, for each unit of volume or area."""
        return jnp.zeros(())

    def flux(self, s: State) -> Float[Real, " d"] | Sequence[Real]:
        """What is added at one point to F = α∇y + βy."""
        return jnp.zeros(len(s.grad))


def has_written(term: AbstractTerm, method: str) -> bool:
    """Whether a term's class has its own `rate` or `flux`, and not the zero one."""
    return getattr(type(term), method) is not getattr(AbstractTerm, method)


class Law(Record):
    """A user's function of the state, which stands in the place of a coefficient.

    Attributes:
        function: Takes a `State`, and then the values of `data` at that point.
        name: The argument that it came from.
        kind: What its value has to be.
        entry: Where the value goes in a vector or a matrix, if it is only one entry.
    """

    function: Callable
    name: str = eqx.field(static=True)
    kind: Kind = eqx.field(static=True)
    entry: tuple[int, ...] = eqx.field(static=True, default=())
    data: tuple[Any, ...] = ()


class Term(AbstractTerm, Record):
    """A term as the solver takes it: with one coefficient, in one field's equation.

    Each datum in it is first a `Request`, then `Samples`, and at one point its value.
    A vector or a matrix is then a flat tuple, so that autodiff sees which entries of
    the Jacobian are zero.

    Attributes:
        coefficient: A datum, or a `Law`. With a datum, the term is linear.
        field: The index of the field in whose equation it stands.
        tested_by: What its rate multiplies.
        support: A datum that is one where it holds; `None` is all of its place.
    """

    coefficient: Any
    field: int = eqx.field(static=True, default=0, kw_only=True)
    tested_by: int = eqx.field(static=True, default=VALUE, kw_only=True)
    support: Any = eqx.field(default=None, kw_only=True)

    reads_value: ClassVar[bool] = False
    reads_gradient: ClassVar[bool] = False

    @property
    def is_linear(self) -> bool:
        return not isinstance(self.coefficient, Law)


def is_request(node: object) -> bool:
    return isinstance(node, Request)


class Placed(NamedTuple):
    """Terms that share a place, and so one grid.

    Cutting, checks, warnings, `refine`'s survey and assembly all walk one list of
    these, so none of them can miss a datum.

    Attributes:
        terms: Each is a `Term`, or one of the conditions that are no integrals.
        use: Decides what is done for data that are finer than the space.
        gauss: Whether products of two modes must be integrated exactly.
    """

    place: Place
    terms: tuple[Any, ...]
    use: Use = "nodal"
    gauss: bool = False

    def requests(self) -> list[Request]:
        """Every datum of the terms."""
        return list(filter(is_request, jax.tree.leaves(self.terms, is_request)))

    def with_data(self, data: Sequence[Any]) -> tuple[Any, ...]:
        """The terms, with these in the places of their `requests`."""
        given = iter(data)
        put = lambda node: next(given) if is_request(node) else node
        return jax.tree.map(put, self.terms, is_leaf=is_request)

    def holding(self, kind: type[T]) -> list[T]:
        """The terms of one class."""
        return [term for term in self.terms if isinstance(term, kind)]

    def laws(self) -> list[Term]:
        """The terms that are not linear."""
        return [term for term in self.holding(Term) if not term.is_linear]


def request(name: str, datum: Any, kind: Kind = "scalar") -> Request | None:
    """The request for a datum that may be absent."""
    return None if datum is None else Request(name, datum, kind)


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
