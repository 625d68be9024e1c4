"""The steady matrices of an evolution on a subspace, as dense arrays.

They come from products with unit vectors, so every kind of term is in them.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Layout, Volume
from ..._basis.matrix import Matrix, as_dtype
from ..._basis.space import AbstractSpace, NodalSpace
from ..._basis.time_axis import TimeAxis, times_rows
from ..._operators.cdr_operator import CDROperator
from ..._operators.mass import Mass
from ..._runtime.types import Real, Record
from ..cells.coarse_space import coarse_space

Square: TypeAlias = Float[Real, "n n"]

# About how many numbers a batch of columns has.
_BATCH = 2**18


class Subspace(Record):
    """The first few functions of each axis, or else those that `prolongations` give."""

    space: AbstractSpace
    shape: tuple[int, ...] = eqx.field(static=True)
    prolongations: list[Matrix] | None = None

    @classmethod
    def within(
        cls, space: AbstractSpace, size: int, degree: int | None = None
    ) -> "Subspace":
        """The smoothest functions: up to `size`, or of that degree in each cell."""
        if isinstance(space, NodalSpace) and (degree or math.prod(space.shape) > size):
            fits = lambda q: math.prod(coarse_space(space, q).shape) <= size
            degrees = filter(fits, range(2, max(space.degree) + 1))
            coarse = coarse_space(space, degree or max(degrees, default=1))
            matrices = [axis.prolongation() for axis in coarse.axes]
            return cls(space, coarse.shape, as_dtype(matrices, space.dtype))
        block = lambda side: tuple(min(n, side) for n in space.shape)
        sides = range(1, max(space.shape) + 1)
        return cls(space, block(max(n for n in sides if math.prod(block(n)) <= size)))

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def is_whole(self) -> bool:
        return self.prolongations is None and self.shape == self.space.shape

    def prolong(self, x: Float[Real, " n"]) -> Volume:
        x = x.reshape(self.shape)
        if self.prolongations is not None:
            return Layout().contract(self.prolongations, x)
        pairs = zip(self.space.shape, self.shape, strict=True)
        return jnp.pad(x, [(0, whole - own) for whole, own in pairs])

    def restrict(self, load: Volume) -> Float[Real, " n"]:
        """The transpose of `prolong`."""
        if self.prolongations is None:
            return load[tuple(map(slice, self.shape))].ravel()
        return Layout().contract([p.T for p in self.prolongations], load).ravel()

    def columns(self, product: Callable, count: int, copies: int = 1) -> Real:
        """The products with this many unit vectors, on the last axis.

        Args:
            copies: On how many arrays of the whole space one product works.
        """
        dtype = self.space.dtype
        column = lambda k: product(jax.nn.one_hot(k, count, dtype=dtype))
        # Equal batches compile once; indices past the end give columns to discard.
        most = max(_BATCH // (copies * math.prod(self.space.shape)), 1)
        batches = -(-count // most)
        indices = jnp.arange(count + -count % batches).reshape(batches, -1)
        found = jax.lax.map(jax.vmap(column), indices).astype(dtype)
        return jnp.moveaxis(found.reshape(-1, *found.shape[2:])[:count], 0, -1)

    def matrices(self, *products: Callable[[Volume], Volume]) -> Float[Real, "k n n"]:
        """The Galerkin matrices of steady maps."""

        def column(unit: Real) -> Real:
            x = self.prolong(unit)
            return jnp.stack([self.restrict(product(x)) for product in products])

        return self.columns(column, self.size)


def steady_matrices(
    operator: CDROperator, subspace: Subspace
) -> tuple[Float[Real, "#nodes n n"], ...]:
    """B, and the capacity's mass M, at each node in time or once for all."""

    def at_node(steady: CDROperator) -> tuple[Square, Square]:
        stored = lambda y: steady.interior(steady.capacity().mv(y))
        return subspace.matrices(steady.mv)[0], subspace.matrices(stored)[0]

    return operator.at_each_node(at_node)


def element_blocks(
    mass: Mass, time: TimeAxis, subspace: Subspace
) -> Float[Real, "e m m"]:
    """A mass within each element of time, of which none couples two."""

    def product(unit: Real) -> Real:
        x = jax.vmap(subspace.prolong)(unit.reshape(time.degree + 1, -1))
        loads = mass.mv(jnp.tile(x, (time.elements, *[1] * (x.ndim - 1))))
        return jax.vmap(subspace.restrict)(loads).reshape(time.elements, -1)

    return subspace.columns(product, (time.degree + 1) * subspace.size, time.size)


def nodal_blocks(
    mass: Mass, time: TimeAxis, subspace: Subspace
) -> Float[Real, "nodes n n"]:
    """A mass at each node in time, as it acts on what is constant in time.

    A terminal term counts at the last node.
    """
    running = tuple(part for part in mass.parts if part is not mass.terminal)
    rest = dataclasses.replace(mass, parts=running)

    def product(unit: Real) -> Real:
        y = subspace.prolong(unit)
        loads = time.values(
            rest.mv(time.scaled(jnp.broadcast_to(y, (time.size, *y.shape))))
        )
        if mass.terminal is not None:
            last = jax.nn.one_hot(time.size - 1, time.size) / time.weights
            loads += times_rows(last / time.duration, mass.at_the_end().mv(y)[None])
        return jax.vmap(subspace.restrict)(loads)

    return subspace.columns(product, subspace.size, time.size)
