"""Pointwise functions of the state, and how each kind enters the weak form."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

from .._basis.contraction import matmul
from .._data.of_state import split_by_state
from .._grids.samples import Kind, Request
from .._runtime.types import Real


@dataclasses.dataclass(frozen=True)
class LawKind:
    """What is made of a function's value c, given the state y and its gradient.

    Attributes:
        apply: From (c, y, gradient) to what multiplies the test function.
        shape: What c has to be.
        is_flux: Whether the result multiplies the test function's gradient instead.
        uses_y: Whether `apply` reads y.
        uses_gradient: Whether it reads the gradient.
    """

    apply: Callable[[Real, Real, Real], Real]
    shape: Kind = "scalar"
    is_flux: bool = False
    uses_y: bool = False
    uses_gradient: bool = False


def _diffusive_flux(alpha: Real, y: Real, gradient: Real) -> Real:
    return matmul(alpha, gradient) if alpha.ndim == 2 else alpha.reshape(()) * gradient


RATE = LawKind(lambda c, y, gradient: c)
FLUX = LawKind(lambda c, y, gradient: c, "vector", is_flux=True)
SOURCE = LawKind(lambda c, y, gradient: -c)
REACTION = LawKind(lambda c, y, gradient: c * y, uses_y=True)
DRIFT = LawKind(lambda c, y, gradient: c * y, "vector", is_flux=True, uses_y=True)
FLOW = LawKind(
    lambda c, y, gradient: (c * gradient).sum(), "vector", uses_gradient=True
)
DIFFUSION = LawKind(
    _diffusive_flux, "scalar or matrix", is_flux=True, uses_gradient=True
)
# It enters as a rate does, but under ∂/∂t, and its slope in y has to be positive.
STORAGE = LawKind(lambda c, y, gradient: c)


class Law(NamedTuple):
    """A function of the state at one point, as a problem states it.

    Attributes:
        name: The argument that it came from.
        function: Takes a `State`, and then the values of `data` at that point.
        support: A datum that is one where the law holds; `None` is everywhere.
        entry: Where the value goes in a vector or a matrix, if it is only one entry.
        t: The time, once the law has been traced and is known to read it.
    """

    name: str
    function: Any
    kind: LawKind
    data: tuple[Request, ...] = ()
    support: Any = None
    entry: tuple[int, ...] = ()
    t: Any = None


def split_laws(request: Request, kind: LawKind) -> tuple[Request, tuple[Law, ...]]:
    """What of a datum is free of the state, and a law for each other part."""
    rest, found = split_by_state(request.datum)
    laws = tuple(
        Law(request.name, function, kind, support=support, entry=entry)
        for function, support, entry in found
    )
    return request._replace(datum=rest), laws
