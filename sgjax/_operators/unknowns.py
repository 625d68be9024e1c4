"""The unknowns of all fields, over space and time."""

import dataclasses
import functools
from collections.abc import Callable, Iterable
from typing import Any, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.instants import Instants, plus
from .._basis.space import AbstractSpace
from .._problem.term import Slot
from .._runtime.types import Record, Vector

# Steady unknowns or loads at each node in time, by slot. One that is absent is zero.
BySlot: TypeAlias = dict[Slot, Volume]


def summed(parts: Iterable[dict]) -> dict:
    """The sum of dicts of arrays in time, key by key."""
    total = {}
    for part in parts:
        for key, array in part.items():
            total[key] = plus(total.get(key), array)
    return total


class FieldSpace(Record):
    """The space of a state: one copy of a steady space for each field and node in time.

    A *vector* of it is a pytree with one array for each field, which for a single
    equation is the bare array. Its entries are scaled so that the mass is the identity.

    Attributes:
        free: For each field, one at the nodes that are solved for; `None` is all. It
            is zero where a Dirichlet value holds, and inside holes.
    """

    space: AbstractSpace
    when: Instants
    free: tuple[Volume | None, ...]
    structure: Any = eqx.field(static=True)

    @property
    def count(self) -> int:
        """How many fields there are."""
        return len(self.free)

    @property
    def shape(self) -> tuple[int, ...]:
        """That of one field's array."""
        return *self.when.shape, *self.space.shape

    @property
    def has_masks(self) -> bool:
        return any(free is not None for free in self.free)

    def of_field(self, field: int) -> "FieldSpace":
        return FieldSpace(self.space, self.when, (self.free[field],), _ONE_ARRAY)

    def unmasked(self) -> "FieldSpace":
        return dataclasses.replace(self, free=(None,) * self.count)

    def by_field(self, function: Callable[..., Volume], *vectors: Vector) -> Vector:
        """The vector of `function(field, *that field's arrays)`."""
        arrays = map(jax.tree.leaves, vectors)
        return self.structure.unflatten(map(function, range(self.count), *arrays))

    def zeros(self) -> Vector:
        zeros = self.when.full(self.when.expand(self.space.zeros()))
        return self.by_field(lambda _: zeros)

    def only(self, field: int, array: Volume) -> Vector:
        """The vector in which all other fields are zero."""
        return self.by_field(lambda k: array if k == field else jnp.zeros_like(array))

    def masked(self, x: Vector) -> Vector:
        """The vector, with zero at the nodes that are not solved for."""

        def mask(field: int, array: Volume) -> Volume:
            free = self.free[field]
            return array if free is None else self.when.expand(free) * array

        return self.by_field(mask, x)

    def values(self, x: Vector) -> BySlot:
        """The steady unknowns of each field, at every node in time."""
        arrays = jax.tree.leaves(self.masked(x))
        return {Slot(k): self.when.values(array) for k, array in enumerate(arrays)}

    def vector(self, loads: BySlot) -> Vector:
        """The transpose of `values`, with the weights of the nodes in time."""
        when = self.when

        def scaled(field: int) -> Volume:
            if Slot(field) in loads:
                return when.scaled(when.full(loads[Slot(field)]))
            return when.full(when.expand(self.space.zeros().astype(self.space.dtype)))

        return self.masked(self.by_field(scaled))

    def carried(self, x: Vector, other: "FieldSpace") -> Vector:
        """The vector with the nodal values that `x` has on the cuts of `other`."""
        carry = functools.partial(self.space.carried, other=other.space)
        return jax.tree.map(lambda array: self.when.each(carry, array), x)

    def in_eigenbasis(
        self, function: Callable[[Vector], Vector]
    ) -> Callable[[Vector], Vector]:
        """A map on unknowns, from one on the coefficients of the eigenfunctions."""
        if (vectors := self.space.eigenvectors()) is None:
            return function

        def through(matrices: list, x: Vector) -> Vector:
            contract = functools.partial(self.space.layout.contract, matrices)
            return jax.tree.map(lambda array: self.when.each(contract, array), x)

        return lambda x: through(vectors, function(through([v.T for v in vectors], x)))


_ONE_ARRAY = jax.tree.structure(0)
