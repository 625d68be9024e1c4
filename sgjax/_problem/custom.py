"""Terms that users write: of the equation, and of the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._data.datum import as_datum, as_function
from .._data.of_state import State
from .._data.timed import is_timed
from .._grids.samples import Request
from .._runtime.types import Real
from .law import FLUX, RATE, Law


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

    def flux(self, s: State) -> Float[Real, " d"]:
        """What is added at one point to F = α∇y + βy."""
        return jnp.zeros_like(s.x)


def laws_of(term: AbstractTerm) -> tuple[Law, ...]:
    """One law for each method that the term's class has written."""
    kind = type(term)
    names = [
        field.name
        for field in dataclasses.fields(term)
        if field.name != "where"
        and not field.metadata.get("static")
        and getattr(term, field.name) is not None
    ]
    data = tuple(Request(n, as_datum(getattr(term, n), n), "any") for n in names)

    def at_point(method: str, s: State, *values: Real) -> Real:
        local = object.__new__(kind)
        vars(local).update(vars(term), **dict(zip(names, values, strict=True)))
        return getattr(local, method)(s)

    laws = tuple(
        Law(f"{kind.__name__}.{method}", functools.partial(at_point, method), how, data)
        for method, how in [("rate", RATE), ("flux", FLUX)]
        if getattr(kind, method) is not getattr(AbstractTerm, method)
    )
    if not laws:
        raise TypeError(
            f"`terms` holds a `{kind.__name__}`, which has neither `rate` nor `flux`; "
            "write one of them."
        )
    return laws


class Cost(eqx.Module):
    """Adds ∫ function(s) to the objective; in an `Evolution`, over time too.

    Args:
        function: A twice differentiable, scalar JAX function of the `s` of `OfState`.
        where: A `Box`, a list of them, `Faces`, or `Sensors`, over which it is summed.
            By default, the whole domain.
    """

    function: Callable
    where: Any

    def __init__(self, function: Callable, where: Any = None):
        if not callable(function) or is_timed(function):
            raise TypeError(f"`Cost` takes a function of `s`, not {function!r}.")
        self.function = as_function(function)
        self.where = tuple(where) if isinstance(where, list) else where
