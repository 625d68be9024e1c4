"""Data that depend on the state."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import numpy as np

from .arithmetic import Combined
from .datum import AbstractCompoundDatum, AbstractDatum, Components, as_function
from .piecewise import Piecewise
from .timed import is_timed


class OfState(AbstractDatum):
    """A datum that depends on the state, such as a conductivity k(T).

    It may be `alpha`, `beta`, `velocity`, `gamma`, `source`, the data of a Neumann or
    Robin face or wall, or `storage`; or a piece of a `Piecewise` or an entry of a list
    there. What it does not read costs nothing. Solves are twice differentiable in what
    it closes over, so it may be a network.

    Args:
        function: A JAX function of one argument `s`, which has the state `s.y`, its
            gradient `s.grad`, the point `s.x` and, in an `Evolution`, the time `s.t`.
    """

    function: Callable

    def __init__(self, function: Callable):
        if not callable(function) or is_timed(function):
            raise TypeError(f"`OfState` takes a function of `s`, not {function!r}.")
        self.function = as_function(function)

    def frozen(self, freeze):
        raise TypeError(
            f"`{freeze.name}` cannot be `OfState`. Only `alpha`, `beta`, `velocity`, "
            "`gamma`, `source`, `storage` and the data of Neumann and Robin conditions "
            "can; state a cost that depends on y as a `Cost`."
        )

    def value_at(self, point):
        raise TypeError("`OfState` has no value without a state.")

    def value_shape(self):
        return ()


class Dependence(NamedTuple):
    """One `OfState` inside a datum.

    Attributes:
        support: A datum that is one where it holds, else zero; `None` is everywhere.
        entry: Its index in a vector or a matrix, if it is only one entry.
    """

    function: Callable
    support: Any = None
    entry: tuple[int, ...] = ()


def depends_on_state(datum: object) -> bool:
    if isinstance(datum, AbstractCompoundDatum):
        return any(map(depends_on_state, datum.parts()))
    return isinstance(datum, OfState)


def split_by_state(datum: Any) -> tuple[Any, list[Dependence]]:
    """The datum with zero for each `OfState` in it (`None` if it is one), and those."""
    if not depends_on_state(datum):
        return datum, []
    if isinstance(datum, OfState):
        return None, [Dependence(datum.function)]
    if isinstance(datum, Combined):
        raise TypeError(
            "`OfState` takes no arithmetic; call the other data inside its function, "
            "as in `OfState(lambda s: outside(s.t) * s.y)`."
        )
    splits = list(map(split_by_state, datum.parts()))
    rest = [np.zeros(()) if part is None else part for part, _ in splits]
    found = [(k, each) for k, (_, inner) in enumerate(splits) for each in inner]
    if isinstance(datum, Components):
        entries = [each._replace(entry=(k, *each.entry)) for k, each in found]
        return Components(tuple(rest)), entries

    def with_parts(parts: Sequence[Any]) -> Piecewise:
        return Piecewise(list(zip(datum.boxes, parts, strict=False)), parts[-1])

    def confined(piece: int, each: Dependence) -> Dependence:
        parts = [0.0] * len(splits)
        parts[piece] = 1.0 if each.support is None else each.support
        return each._replace(support=with_parts(parts))

    return with_parts(rest), [confined(*pair) for pair in found]
