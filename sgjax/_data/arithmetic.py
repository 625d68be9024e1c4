"""Sums and products of data, which keep the cuts and the clocks of their operands."""

import operator
from collections.abc import Callable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from .._runtime.types import Real, RealLike
from .datum import (
    AbstractCompoundDatum,
    AbstractDatum,
    Constant,
    Part,
    all_of,
    as_datum,
)
from .schedule import AbstractScheduled, require_one_clock, schedules_in
from .timed import is_timed

# One of `operator.add`, `sub`, `mul` and `truediv`.
Operation: TypeAlias = Callable[[Any, Any], Any]
_SUMS = operator.add, operator.sub


class AbstractOperand(eqx.Module):
    """Something that takes `+`, `-`, `*` and `/` point by point."""

    __array_ufunc__ = None  # NumPy's arrays then leave the arithmetic to this class.

    def _apply(self, operation: Operation, left: object, right: object) -> Any:
        operands = tuple(as_datum(x, "an operand") for x in (left, right))
        if any(x.on_faces() for x in operands if isinstance(x, AbstractDatum)):
            raise TypeError(
                "A control on faces combines only with numbers and with other parts of "
                "a solution; give it and the datum separately."
            )
        require_one_clock(schedules_in(operands))
        return Combined(operation, operands)

    def __add__(self, other: object) -> Any:
        return self._apply(operator.add, self, other)

    def __radd__(self, other: object) -> Any:
        return self._apply(operator.add, other, self)

    def __sub__(self, other: object) -> Any:
        return self._apply(operator.sub, self, other)

    def __rsub__(self, other: object) -> Any:
        return self._apply(operator.sub, other, self)

    def __mul__(self, other: object) -> Any:
        return self._apply(operator.mul, self, other)

    def __rmul__(self, other: object) -> Any:
        return self._apply(operator.mul, other, self)

    def __truediv__(self, other: object) -> Any:
        return self._apply(operator.truediv, self, other)

    def __rtruediv__(self, other: object) -> Any:
        return self._apply(operator.truediv, other, self)

    def __neg__(self) -> Any:
        return self * -1


class Combined(AbstractCompoundDatum, AbstractOperand):
    """The result of arithmetic on data. Call it as they are called."""

    operation: Operation = eqx.field(static=True)
    operands: tuple[Part, ...]

    def __call__(self, *arguments: RealLike) -> Real:
        """The values at times or at points; at `(t, x)` if the operands need both."""
        is_series = lambda x: isinstance(x, AbstractScheduled)
        is_leaf = lambda x: callable(x) and not isinstance(x, Combined)
        called = list(filter(callable, jax.tree.leaves(self, is_leaf)))
        if len(arguments) == 1 and len(set(map(is_series, called))) > 1:
            raise TypeError("This datum varies in time and space; call it with (t, x).")

        def value(operand: Any) -> Any:
            if not callable(operand):
                return operand
            if is_series(operand):
                return operand(arguments[0])
            takes_all = isinstance(operand, Combined) or is_timed(operand)
            return operand(*arguments) if takes_all else operand(arguments[-1])

        return self.operation(*map(value, self.operands))

    def at(self, t: RealLike) -> Any:
        """The steady datum that it is at one time."""
        take = lambda x: x.at(t) if is_timed(x) else x
        steady = jax.tree.map(take, self.operands, is_leaf=is_timed)
        return (
            self.operation(*steady)
            if all(map(eqx.is_array, steady))
            else (Combined(self.operation, steady))
        )

    def parts(self):
        return self.operands

    def knots(self, axis):
        # The pieces of a product have the degrees of both factors.
        is_scaled = any(isinstance(x, Constant) for x in self.operands)
        factor = 1 if is_scaled or self.operation in _SUMS else 2
        return [k._replace(degree=factor * k.degree) for k in super().knots(axis)]

    def value_shape(self):
        return max((x.value_shape() for x in self.operands), key=len)

    def _of(self, read: Callable[[Any], Real]) -> Real:
        rank = len(self.value_shape())
        widened = lambda x: (..., *[None] * (rank - len(x.value_shape())))
        return self.operation(
            *(jnp.asarray(read(x))[widened(x)] for x in self.operands)
        )

    def value_at(self, point):
        return self._of(lambda x: x.value_at(point))

    def values_on(self, axes, layout):
        return self._of(lambda x: x.values_on(axes, layout))

    def covers(self, axes):
        return all_of([x.covers(axes) for x in self.operands])

    def frozen(self, freeze):
        operands = tuple(map(freeze, self.operands))
        shapes = {x.value_shape() for x in operands}
        is_matrix_sum = self.operation in _SUMS and max(map(len, shapes)) > 1
        if len(shapes if is_matrix_sum else shapes - {(), (1,)}) > 1:
            raise ValueError(
                f"`{freeze.name}` combines data of the shapes {shapes}; give them one. "
                "A scalar can scale anything, and be added to a vector."
            )
        return Combined(self.operation, operands)
