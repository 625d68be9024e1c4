"""Rules in time: the instants at which a term is read, and their weights.

In an evolution every array has time as its first axis. That axis has length one if the
array does not vary, and a scalar that does not vary stays a scalar. A steady problem
has one instant and no such axis, so code that goes through these rules serves both.
"""

from collections.abc import Callable
from typing import Any, ClassVar, TypeVar

import jax
import jax.core
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int, PyTree

from .._runtime.types import Number, Real, Record
from .time_axis import TimeAxis, radau_rule, times_rows

T = TypeVar("T")

# Beyond this many numbers a node, one node at a time stays in the processor's cache.
_CACHED = 2**12


def _are_mapped(mapped: Real, leaves: list[object]) -> list[bool]:
    """Which leaves vary along the innermost `vmap`, as `mapped` does."""
    traced = {k: x for k, x in enumerate(leaves) if isinstance(x, jax.core.Tracer)}
    found = {}
    probe = jax.custom_batching.custom_vmap(lambda mapped, _: mapped)

    @probe.def_vmap
    def _(size: int, are_batched: list[Any], mapped: Array, _: object):
        found.update(are_batched[1])
        return mapped, True

    probe(mapped, traced)
    return [found.get(k, False) for k in range(len(leaves))]


def vmap_varying(
    function: Callable[[list[Real]], T], arrays: list[Real]
) -> tuple[T, PyTree[bool]]:
    """`jax.vmap`, except that a result which is the same for all gets no new axis.

    So a constant coefficient is still seen to be constant, and a known one is known.

    Returns:
        The results, and for each of their leaves whether it has the new axis.
    """
    if not arrays:
        results = function(arrays)
        return results, jax.tree.map(lambda _: False, results)
    found = {}

    def at_node(arrays: list[Real]):
        leaves, structure = jax.tree.flatten(function(arrays))
        varies = _are_mapped(arrays[0], leaves)
        mapped, traced, known = {}, {}, {}
        for k, (leaf, is_mapped) in enumerate(zip(leaves, varies, strict=True)):
            common = traced if isinstance(leaf, jax.core.Tracer) else known
            (mapped if is_mapped else common)[k] = leaf
        found.update(structure=structure, varies=varies, known=known)
        return mapped, traced

    mapped, traced = jax.vmap(at_node, out_axes=(0, None))(arrays)
    leaves = mapped | traced | found["known"]
    unflatten = found["structure"].unflatten
    return unflatten(map(leaves.get, range(len(leaves)))), unflatten(found["varies"])


def aligned(x: Real, rank: int) -> Real:
    """Appends axes, so that one number for each instant multiplies whole arrays."""
    return x.reshape(x.shape + (1,) * (rank - x.ndim)) if 0 < x.ndim < rank else x


def plus(a: Real | None, b: Real) -> Real:
    """The sum of two arrays in time, of which the first may be absent."""
    return b if a is None else aligned(a, b.ndim) + aligned(b, a.ndim)


def times(a: Real, b: Real) -> Real:
    """The product of two arrays in time."""
    return aligned(a, b.ndim) * aligned(b, a.ndim)


def varies(x: Real) -> bool:
    """Whether an array of an evolution differs between its instants."""
    return x.ndim > 0 and len(x) > 1


class Instants(Record):
    """The one instant of a steady problem. The rules of evolutions derive from it."""

    # Whether its instants are the nodes of the unknowns themselves.
    is_nodal: ClassVar[bool] = True

    @property
    def axis(self) -> TimeAxis | None:
        return None

    @property
    def shape(self) -> tuple[int, ...]:
        """The axes that time adds to an array of unknowns."""
        return ()

    def each(self, function: Callable[..., T], *trees: PyTree[Real]) -> T:
        """A function of steady arrays, applied at every instant."""
        return function(*trees)

    def in_turn(self, function: Callable[..., T], *trees: PyTree[Real]) -> T:
        """`each`, for a function that makes many passes over large arrays."""
        return function(*trees)

    def expand(self, steady: Real) -> Real:
        """A steady array, as one that is the same at every instant."""
        return steady

    def full(self, values: Real) -> Real:
        """The array with a row for every node, even if all rows are alike."""
        return values

    def values(self, unknowns: Real) -> Real:
        """The values at the nodes, from unknowns that are scaled to unit mass."""
        return unknowns

    def scaled(self, values: Real) -> Real:
        """The inverse of `values`."""
        return values

    def read(self, values: Real) -> Real:
        """From values at the nodes to those at this rule's own instants."""
        return values

    def spread(self, values: Real) -> Real:
        """The adjoint of `read`: the load at the nodes that has the same integrals."""
        return values

    def mean(self, values: Real) -> Real:
        """The integral over time, divided by the duration."""
        return values


class Throughout(Instants):
    """Every node of a time axis."""

    time: TimeAxis

    @property
    def axis(self) -> TimeAxis:
        return self.time

    @property
    def shape(self):
        return (self.time.size,)

    def _split(self, function: Callable, trees: PyTree) -> tuple[Callable, list[Real]]:
        """The arrays that vary, and the function as one of their rows."""
        leaves, structure = jax.tree.flatten(trees)

        def at_node(rows: list[Real]):
            given = iter(rows)
            pick = lambda x: next(given) if varies(x) else x[0] if x.ndim else x
            return function(*structure.unflatten(list(map(pick, leaves))))

        return at_node, list(filter(varies, leaves))

    def each(self, function, *trees):
        results, flags = vmap_varying(*self._split(function, trees))
        return jax.tree.map(lambda x, own: x if own else self.expand(x), results, flags)

    def in_turn(self, function, *trees):
        at_node, arrays = self._split(function, trees)
        if max((x.size // len(x) for x in arrays), default=0) <= _CACHED:
            return self.each(function, *trees)
        return jax.lax.map(at_node, arrays)

    def expand(self, steady):
        return steady[None] if jnp.ndim(steady) else steady

    def full(self, values):
        return jnp.broadcast_to(values, (self.time.size, *values.shape[1:]))

    def values(self, unknowns):
        return self.time.values(unknowns)

    def scaled(self, values):
        return self.time.scaled(values)

    def _weights(self) -> Float[Real, " instants"]:
        return self.time.weights

    def mean(self, values):
        if varies(values):
            return times_rows(self._weights(), values).sum(axis=0)
        return values[0] if values.ndim else values


class AtTheEnd(Throughout):
    """The last instant. Its weight is one, and so one over the duration in a mean."""

    is_nodal: ClassVar[bool] = False

    def read(self, values):
        return self.time.at_ends(values)[-1:] if varies(values) else values

    def spread(self, values):
        time = self.time
        last = time.reference.ends[1] @ time.reference.projection
        last = np.pad(last, (time.size - len(last), 0))
        return times_rows(last / (time.weights * time.duration), self.full(values))

    def mean(self, values):
        return super().mean(values) / self.time.duration


class AtRadauNodes(Throughout):
    """The Radau nodes of each element, of which its end is one."""

    is_nodal: ClassVar[bool] = False

    def _local_weights(self) -> Float[np.ndarray, " n"]:
        to_radau = radau_rule(self.time.degree)[1]
        return np.linalg.solve(to_radau.T, self.time.reference.weights)

    def _weights(self):
        shares = self.time.widths / self.time.duration
        return (shares[:, None] * self._local_weights()[None]).ravel()

    def roots(self) -> Float[Real, " instants"]:
        """The roots of the nodes' weights."""
        return self._weights() ** 0.5

    def rotation(self) -> Float[np.ndarray, "n n"]:
        """`read` in an element, on scaled unknowns, for which it is orthogonal."""
        ratios = self._local_weights()[:, None] / self.time.reference.weights[None]
        return ratios**0.5 * radau_rule(self.time.degree)[1]

    def read(self, values):
        if not varies(values):
            return values
        # Taken from its first value, what is constant in time stays exactly so.
        to_radau = radau_rule(self.time.degree)[1]
        return values[:1] + self.time.within_elements(to_radau, values - values[:1])

    def spread(self, values):
        from_radau = np.linalg.inv(radau_rule(self.time.degree)[1])
        return self.time.within_elements(from_radau, self.full(values))


class Holds(Throughout):
    """Spans of whole elements, over each of which a value is held."""

    edges: Float[Real, " holds+1"]

    is_nodal: ClassVar[bool] = False

    def _weights(self):
        return jnp.diff(self.edges) / self.time.duration

    def _of_elements(self) -> Int[Real, " e"]:
        middles = self.time.edges[:-1] + self.time.widths / 2
        return jnp.searchsorted(*jax.lax.stop_gradient((self.edges[1:-1], middles)))

    def reduced(self, reduce: Callable[..., Real], by_element: Real) -> Real:
        """One of JAX's segment reductions, over the elements of each hold."""
        return reduce(by_element, self._of_elements(), len(self.edges) - 1)

    def read(self, values):
        if not varies(values):
            return values
        shares = self.time.widths / jnp.diff(self.edges)[self._of_elements()]
        means = times_rows(shares, self.time.element_means(values))
        return self.reduced(jax.ops.segment_sum, means)

    def spread(self, values):
        if not varies(values):
            return values
        return self.time.repeated(jnp.asarray(values)[self._of_elements()])


def instants_of(time: TimeAxis | None) -> Instants:
    """The rule that has every node of a problem."""
    return Instants() if time is None else Throughout(time)


def duration_of(when: Instants) -> Number:
    """What turns a mean over time into an integral."""
    return 1.0 if when.axis is None else when.axis.duration
