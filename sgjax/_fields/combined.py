"""The results of arithmetic that are no polynomials, computed where they are read."""

import dataclasses
import operator
from typing import Any

import equinox as eqx
import numpy as np

from .._data.arithmetic import Operation
from .._data.box import StoredBox
from .._data.domain import Domain
from .._runtime.types import Real
from .composite import AbstractPointwise
from .readable import AbstractField

SUMS = operator.add, operator.sub


def is_scaling(operation: Operation, left: object, right: object) -> bool:
    """Whether it multiplies a field by a number, or divides it by one."""
    has_left, has_right = (isinstance(x, AbstractField) for x in (left, right))
    if operation is operator.mul:
        return has_left != has_right
    return operation is operator.truediv and not has_right


class CombinedField(AbstractPointwise):
    """A sum, difference, product or quotient. It evaluates as a `Field` does."""

    _box: StoredBox
    _operation: Operation = eqx.field(static=True)
    _operands: tuple[AbstractField | Real, AbstractField | Real]
    _domain: Domain | None
    # Whether each operand's own integral is over the same place as the result's.
    _is_one_place: bool = eqx.field(static=True)

    @property
    def domain(self):
        return self._domain

    def __repr__(self) -> str:
        return f"CombinedField({self.box!r})"

    def parts(self) -> list[AbstractField]:
        return [x for x in self._operands if isinstance(x, AbstractField)]

    def _combine(self, read):
        return self._operation(
            *(read(x) if isinstance(x, AbstractField) else x for x in self._operands)
        )

    def gauss_counts(self):
        by_axis = zip(*(part.gauss_counts() for part in self.parts()), strict=True)
        if self._operation in SUMS or self._is_scaling:
            return [max(counts) for counts in by_axis]
        # Degrees add in a product. A quotient is no polynomial, and gets twice as many.
        factor = 1 if self._operation is operator.mul else 2
        return [factor * sum(counts) for counts in by_axis]

    def breaks(self, axis):
        return [x for part in self.parts() for x in part.breaks(axis)]

    @property
    def _is_scaling(self) -> bool:
        return is_scaling(self._operation, *self._operands)

    def _known_integral(self, face):
        # Integrals stay linear, although a control's is by the solver's quadrature.
        if not self._is_one_place:
            return None
        if self._is_scaling:
            return self._combine(lambda part: part.integral_over(face))  # pyright: ignore[reportAttributeAccessIssue]
        if self._operation not in SUMS:
            return None

        def integral(x: AbstractField | Real) -> Real:
            if isinstance(x, AbstractField):
                return x.integral_over(face)
            return x * self._by_quadrature(self.box, face)[1]

        return self._operation(*map(integral, self._operands))

    def norm_over(self, face):
        if self._is_one_place and self._is_scaling:
            return abs(self._combine(lambda part: part.norm_over(face)))  # pyright: ignore[reportAttributeAccessIssue]
        return super().norm_over(face)

    def on_faces(self):
        """Actuators on faces take part in the arithmetic too."""
        shares = [
            dict(x.on_faces()) if isinstance(x, AbstractField) else {}
            for x in self._operands
        ]

        def operand(k: int, face: tuple[int, int]) -> Any:
            whole = self._operands[k]
            # A term that acts in the volume adds nothing there, but a factor counts.
            is_absent = self._operation in SUMS and isinstance(whole, AbstractField)
            return shares[k].get(face, np.zeros(()) if is_absent else whole)

        def on_face(face: tuple[int, int]) -> "CombinedField":
            operands = operand(0, face), operand(1, face)
            return dataclasses.replace(self, _operands=operands, _is_one_place=False)

        return [(face, on_face(face)) for face in shares[0] | shares[1]]
