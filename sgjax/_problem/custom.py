"""Terms that users write: of the equation, and of the objective."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx

from .._data.datum import as_datum, as_function
from .._data.timed import is_timed
from .._grids.samples import Request
from .._runtime.types import Real
from .library import Flux, Rate
from .term import AbstractTerm, Law, State, Term, has_written


def as_laws(term: AbstractTerm, field: int) -> list[Term]:
    """A user's term, with each of its methods as a law.

    A method may read variables that change between calls. As a law it is traced anew
    each time, and is compiled again only if its form has changed.
    """
    kind = type(term)
    names = [
        each.name
        for each in dataclasses.fields(term)
        if each.name != "where"
        and not each.metadata.get("static")
        and getattr(term, each.name) is not None
    ]
    data = tuple(Request(n, as_datum(getattr(term, n), n), "any") for n in names)

    def at_point(method: str, s: State, *values: Real) -> Real:
        local = object.__new__(kind)
        vars(local).update(vars(term), **dict(zip(names, values, strict=True)))
        return getattr(local, method)(s)

    def law(method: str, shape: Any) -> Law:
        function = functools.partial(at_point, method)
        return Law(function, f"{kind.__name__}.{method}", shape, data=data)

    terms = [
        form(law(method, shape), field=field)
        for method, form, shape in [("rate", Rate, "scalar"), ("flux", Flux, "vector")]
        if has_written(term, method)
    ]
    if not terms:
        raise TypeError(
            f"`terms` holds a `{kind.__name__}`, which has neither `rate` nor `flux`; "
            "write one of them."
        )
    return terms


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
