"""A steady object at each node in time, which stores only once what does not vary.

So all that is written for steady problems serves evolutions too, under `vmap`.
"""

from collections.abc import Callable
from typing import Any, Generic, TypeVar

import equinox as eqx
import jax
import jax.core
import jax.custom_batching
import numpy as np
from jaxtyping import Array, PyTree

from .._runtime.types import Real, Record
from .time_axis import TimeAxis

T = TypeVar("T")
S = TypeVar("S")

_CACHED = 2**12


def _are_mapped(index: Real, leaves: list[object]) -> list[bool]:
    """Which leaves vary along the innermost `vmap`, as `index` does."""
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    found = {}
    probe = jax.custom_batching.custom_vmap(lambda index, _: index)

    @probe.def_vmap
    def _(size: int, are_batched: list[Any], index: Array, _: object):
        found.update(are_batched[1])
        return index, True

    probe(index, traced)
    return [found.get(k, False) for k in range(len(leaves))]


class Instants(Record, Generic[T]):
    """`tree`, in which each leaf that `varies` has the nodes as its first axis."""

    tree: T
    varies: tuple[bool, ...] = eqx.field(static=True)
    size: int = eqx.field(static=True)

    @classmethod
    def constant(cls, tree: S, size: int) -> "Instants[S]":
        return Instants(tree, (False,) * len(jax.tree.leaves(tree)), size)

    @property
    def flags(self) -> T:
        """`varies`, in the shape of `tree`."""
        return jax.tree.structure(self.tree).unflatten(self.varies)

    def varying(self) -> list[Real]:
        pairs = zip(jax.tree.leaves(self.tree), self.varies, strict=True)
        return [leaf for leaf, varies in pairs if varies]

    def with_varying(self, arrays: list[Real]) -> T:
        leaves, structure = jax.tree.flatten(self.tree)
        given = iter(arrays)
        pairs = zip(leaves, self.varies, strict=True)
        return structure.unflatten([next(given) if v else x for x, v in pairs])

    def select(self, part: Callable[[T], S]) -> "Instants[S]":
        """`part` may pick and rearrange leaves, but not compute."""
        varies = tuple(jax.tree.leaves(part(self.flags)))
        return Instants(part(self.tree), varies, self.size)

    def beside(self, other: "Instants[S]") -> "Instants[tuple[T, S]]":
        """The pairs of the two at each node."""
        return Instants((self.tree, other.tree), self.varies + other.varies, self.size)

    def mean(self, time: TimeAxis) -> T:
        return self.with_varying(list(map(time.mean, self.varying())))

    def map(self, function: Callable[..., S], *arrays: PyTree[Real]) -> S:
        """`function(tree, *arrays)` at each node, stacked."""
        at_node = lambda own, *others: function(self.with_varying(own), *others)
        return jax.vmap(at_node, axis_size=self.size)(self.varying(), *arrays)

    def map_in_turn(self, function: Callable[[T, Real], Real], x: Real) -> Real:
        """`map`, but one node at a time where only that fits in a processor's cache."""
        if x.size // self.size <= _CACHED:
            return self.map(function, x)
        at_node = lambda pair: function(self.with_varying(pair[0]), pair[1])
        return jax.lax.map(at_node, (self.varying(), x))

    def stacked(self) -> T:
        """The tree, with the nodes in time as the first axis of every leaf."""
        return self.map(lambda tree: tree)

    def derive(self, function: Callable[..., S], *arrays: Real) -> "Instants[S]":
        """`map`, but what does not vary stays as it is, and known if it was."""
        if not (arrays or any(self.varies)):
            return Instants.constant(function(self.tree), self.size)
        found = {}

        def at_node(index: Real, own: list[Real], *others: Real):
            leaves, structure = jax.tree.flatten(
                function(self.with_varying(own), *others)
            )
            varies = _are_mapped(index, leaves)
            parts = {}, {}, {}
            for k, (x, v) in enumerate(zip(leaves, varies, strict=True)):
                parts[0 if v else 1 if isinstance(x, jax.core.Tracer) else 2][k] = x
            found.update(structure=structure, varies=tuple(varies), known=parts[2])
            return parts[:2]

        mapped, traced = jax.vmap(at_node, out_axes=(0, None))(
            np.zeros(self.size), self.varying(), *arrays
        )
        leaves = mapped | traced | found["known"]
        tree = found["structure"].unflatten([leaves[k] for k in range(len(leaves))])
        return Instants(tree, found["varies"], self.size)
