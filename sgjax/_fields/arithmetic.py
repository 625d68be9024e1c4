"""The operators that fields, controls, series and trajectories share."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx

# One of `operator.add`, `sub`, `mul` and `truediv`.
Operation: TypeAlias = Callable[[Any, Any], Any]


def _apply(operation: Operation, left: object, right: object) -> Any:
    # `algebra` builds every kind of result, so it imports all of the subclasses.
    from .algebra import apply

    return apply(operation, left, right)


class AbstractOperand(eqx.Module):
    """A part of a result, which takes `+`, `-`, `*` and `/` point by point."""

    __array_ufunc__ = None  # NumPy's arrays then leave the arithmetic to this class.

    def __add__(self, other: object) -> Any:
        return _apply(operator.add, self, other)

    def __radd__(self, other: object) -> Any:
        return _apply(operator.add, other, self)

    def __sub__(self, other: object) -> Any:
        return _apply(operator.sub, self, other)

    def __rsub__(self, other: object) -> Any:
        return _apply(operator.sub, other, self)

    def __mul__(self, other: object) -> Any:
        return _apply(operator.mul, self, other)

    def __rmul__(self, other: object) -> Any:
        return _apply(operator.mul, other, self)

    def __truediv__(self, other: object) -> Any:
        return _apply(operator.truediv, self, other)

    def __rtruediv__(self, other: object) -> Any:
        return _apply(operator.truediv, other, self)

    def __neg__(self) -> Any:
        return self * -1
