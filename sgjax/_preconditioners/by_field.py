"""Giving a preconditioner only what it takes: one field at a time, and no masks."""

import dataclasses
from typing import Any

import jax

from .._operators.cdr_operator import CDROperator
from .._operators.forms import Operator
from .._operators.systems import AbstractSystem
from .._runtime.types import Vector
from .base import AbstractPreconditioner, ExactInverse, Inverse
from .filling import filled


def _by_field(inverses: list[Inverse], residual: Vector) -> Vector:
    """Applies one inverse to each field, or to each pair of a field and its adjoint."""
    arrays, structure = jax.tree.flatten(residual)
    count = len(inverses)
    for k, inverse in enumerate(inverses):
        first, *adjoint = arrays[k::count]
        own = (first, *adjoint) if adjoint else first
        arrays[k::count] = jax.tree.leaves(inverse(own))
    return structure.unflatten(arrays)


class _Factors(ExactInverse):
    """The factors of each field's own system."""

    inverses: list[Any]

    def __call__(self, residual):
        return _by_field(self.inverses, residual)

    def transpose(self):
        return _Factors([inverse.transpose() for inverse in self.inverses])


def _without_masks(matrix: Operator) -> Operator:
    if isinstance(matrix, CDROperator):
        return filled(matrix)
    return dataclasses.replace(matrix, unknowns=matrix.unknowns.unmasked())


def _of_one_field(
    preconditioner: AbstractPreconditioner, system: AbstractSystem
) -> Inverse:
    if preconditioner.takes_masks:
        return preconditioner.prepare(system)
    inverse = preconditioner.prepare(system.with_matrices(_without_masks))
    (free,) = system.operator.unknowns.free
    if free is None:
        return inverse
    masked = lambda x: jax.tree.map(system.operator.unknowns.masked, x)
    return lambda residual: masked(inverse(masked(residual)))


def prepared(preconditioner: AbstractPreconditioner, system: AbstractSystem) -> Inverse:
    """`prepare`, on all of a system or on each field's own part of it."""
    if preconditioner.takes_fields:
        return preconditioner.prepare(system)
    fields = range(system.operator.unknowns.count)
    inverses = [_of_one_field(preconditioner, system.of_field(k)) for k in fields]
    if all(isinstance(inverse, ExactInverse) for inverse in inverses):
        return _Factors(inverses)
    return lambda residual: _by_field(inverses, residual)
