"""L = capacity·∂/∂t + B, on arrays with one row for each node in time."""

import dataclasses
import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.contraction import Volume
from ..._basis.instants import Instants
from ..._basis.space import AbstractSpace, NodalSpace, VolumeMap
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Number, Real, Record
from ..cdr_operator import CDROperator, without_masks
from ..mass import Mass, MassTerm
from .couplings import AtEachNode


class SpaceTime(NamedTuple):
    """What solvers ask of a space."""

    steady: AbstractSpace
    time: TimeAxis

    @property
    def shape(self) -> tuple[int, ...]:
        return (self.time.size, *self.steady.shape)

    @property
    def dtype(self) -> np.dtype:
        return self.steady.dtype

    @property
    def bases(self) -> tuple:
        return self.steady.bases

    def zeros(self) -> Volume:
        return jnp.zeros(self.shape)

    def masked(self, x: Volume) -> Volume:
        return jax.vmap(self.steady.masked)(x)

    def carried(self, x: Volume, other: "SpaceTime") -> Volume:
        return jax.vmap(lambda y: self.steady.carried(y, other.steady))(x)

    def in_eigenbasis(self, function: VolumeMap) -> VolumeMap:
        space = self.steady
        if not isinstance(space, NodalSpace):
            return function
        vectors = [basis.eigenpairs()[1] for basis in space.bases]

        def through(matrices: list[Real], x: Volume) -> Volume:
            contract = functools.partial(space.layout.contract, matrices)
            return jax.tree.map(jax.vmap(contract), x)

        return lambda x: through(vectors, function(through([v.T for v in vectors], x)))


class EvolutionOperator(Record):
    """L = capacity·∂/∂t + B, from zero or periodic. Its transpose runs backwards.

    Attributes:
        capacities: If the capacity depends on the state, its weights at each node in
            time. `capacity` then has their mean, which only preconditioners use.
    """

    time: TimeAxis
    steady: Instants[CDROperator]
    capacity: Mass
    is_transposed: bool = eqx.field(static=True, default=False)
    capacities: Real | None = None

    @property
    def space(self) -> SpaceTime:
        return SpaceTime(self.steady.tree.space, self.time)

    @property
    def typical(self) -> CDROperator:
        """B, with its coefficients averaged over time."""
        return self.steady.mean(self.time)

    @property
    def quadrature(self) -> AtEachNode:
        return AtEachNode(self.time, self.steady.select(lambda b: b.quadrature))

    @property
    def has_masks(self) -> bool:
        return self.steady.tree.has_masks

    @property
    def floats(self) -> bool:
        return self.time.is_periodic and self.steady.tree.floats

    def diagonal(
        self, alpha: Number | None = None, gamma: Number | None = None
    ) -> Volume:
        return self.typical.diagonal(alpha, gamma)

    def transpose(self) -> "EvolutionOperator":
        steady = self.steady.select(CDROperator.transpose)
        return dataclasses.replace(
            self, steady=steady, is_transposed=not self.is_transposed
        )

    def filled(self) -> "EvolutionOperator":
        """Nearly the same operator, with materials and springs in place of masks."""
        if not self.has_masks:
            return self
        steady = self.steady.derive(CDROperator.filled)
        return dataclasses.replace(
            self, steady=steady, capacity=without_masks(self.capacity)
        )

    def stored_at_node(self, y: Volume, weights: Real | None = None) -> Volume:
        """The capacity's mass times a steady state, given a row of any `capacities`."""
        if weights is None:
            return self.capacity.mv(y)
        return MassTerm(self.capacity.terms[0].quadrature, weights).mv(y)

    def _stored(self, values: Volume) -> Volume:
        """The capacity's mass times the values at each node."""
        return jax.vmap(self.stored_at_node)(values, self.capacities)

    def backward_rates(self, values: Volume) -> Volume:
        """The transpose of ∂/∂t, on test functions of the PDE."""
        rates = self.time.reversed().derivative(values[::-1])[::-1]
        return jax.vmap(self.steady.tree.interior)(rates)

    def storage(self, values: Volume) -> Volume:
        """The first term, from values at the nodes to values there."""
        if self.is_transposed:
            return self._stored(self.backward_rates(values))
        rates = self.time.derivative(self._stored(values))
        return jax.vmap(self.steady.tree.interior)(rates)

    def mv(self, x: Volume) -> Volume:
        values = self.time.values(x)
        steady = self.steady.map_in_turn(CDROperator.mv, values)
        return self.time.scaled(steady + self.storage(values))
