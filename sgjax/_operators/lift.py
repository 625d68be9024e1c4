"""A function that takes the Dirichlet values."""

from collections.abc import Sequence

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import AbstractAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import Blocks, Matrix, array_module, from_blocks
from .._basis.space import AbstractSpace
from .._grids.grid import lobatto_grid
from .._runtime.types import Number, Real
from .._sampling.boundary import SampledFixed
from .._sampling.pde import SampledPDE
from .nodes import fixed_counts, node_sums, unmasked_space


def _joined(axis: AbstractAxis, is_periodic: bool) -> Matrix:
    """Replaces the two values at each node between elements by their mean.

    It is weighted as the nodes are, which keeps the integral of values that jump, and
    is how a controlled face takes them.
    """
    tables = axis.pattern.tables
    last = tables.entries.max(axis=1)[: None if is_periodic else -1]
    pairs = np.stack([last, (last + 1) % axis.size], axis=1)
    entries = np.arange(axis.size)[:, None]
    weights = axis.lobatto().weights[pairs]
    shares = weights / weights.sum(axis=1, keepdims=True)
    exchange = shares[:, None] - np.eye(2)[None]
    parts = (
        Blocks(np.ones((axis.size, 1, 1)), entries, entries),
        Blocks(exchange, pairs, pairs),
    )
    return from_blocks(parts, (axis.size, axis.size))


def _nodal_values(part: SampledFixed, pde: SampledPDE, offset: Number) -> Volume:
    """A face's values at its Lobatto nodes, with length one along its normal."""
    values = part.values.values - offset
    grid = part.values.grid
    if values.ndim == 0:
        return values

    def joined(x: Real) -> Real:
        for i, (axis, rule) in enumerate(zip(pde.axes, grid.rules, strict=True)):
            if i == part.surface.axis:
                continue
            has_pairs = pde.is_periodic(i) or axis.pattern.elements > 1
            matrices = [_joined(axis, pde.is_periodic(i))] if has_pairs else []
            if not rule.is_lobatto:
                matrices[:0] = rule.projection(axis), axis.lobatto().vandermonde(axis)
            for matrix in matrices:
                x = Layout().along(matrix, x, i)
        return x

    if not grid.holes:
        return joined(values)
    # Where a hole begins, only the side that it does not cover has a say.
    share = joined(part.holds)
    counts = share > 0.1
    return jnp.where(
        counts,
        joined(part.holds * values) / jnp.where(counts, share, 1),
        joined(values),
    )


def _less_blend(
    layout: Layout, x: Volume, i: int, nodes: Real, ends: list[int]
) -> Volume:
    """Subtracts, along one axis, the line through the values at the Dirichlet ends."""
    lines = [(1 - nodes) / 2, (1 + nodes) / 2] if len(ends) == 2 else [1 + 0 * nodes]
    picks = np.equal.outer(np.array(ends) * (len(nodes) - 1), np.arange(len(nodes)))
    at_ends = layout.along(picks.astype(x.dtype), x, i)
    return x - layout.along(array_module(nodes).stack(lines, axis=1), at_ends, i)


def blended(pde: SampledPDE, boundary: Volume, nodes: Sequence[Real]) -> Volume:
    """The transfinite interpolant of what an array holds on the Dirichlet faces."""
    remainder = boundary
    for i, coordinates in enumerate(nodes):
        if ends := pde.dirichlet_ends(i):
            remainder = _less_blend(pde.layout, remainder, i, coordinates, ends)
    return boundary - remainder


def dirichlet_offset(pde: SampledPDE) -> Real | None:
    """A typical Dirichlet value, if no face's is known to be zero.

    Taken out before the lift is differentiated, it costs the gradient no digits.
    """
    given = sum(part.is_whole for part in pde.fixed)
    if not pde.fixed or given < pde.kinds.count("dirichlet"):
        return None
    # A surface that holes cover has the range zero.
    middles = jnp.stack([part.values.midrange[0] for part in pde.fixed])
    return jax.lax.stop_gradient(middles[jnp.argmax(middles != 0)])


def _face_lift(pde: SampledPDE, offset: Number) -> Volume | None:
    """The smooth lift of the values on whole faces.

    Setting the interior nodes to zero would serve too, but its steep sides would
    swamp the right-hand side against which the residual is measured.
    """
    given = {part.surface[:2]: part for part in pde.fixed if part.is_whole}
    if not given:
        return None
    layout = pde.layout
    sizes = [axis.size for axis in pde.axes]
    total = count = layout.zeros(sizes)
    for axis in range(pde.box.dim):
        for end in pde.dirichlet_ends(axis):
            vectors = [np.ones(n) for n in sizes]
            vectors[axis] = np.eye(1, sizes[axis], end * (sizes[axis] - 1))[0]
            on_face = layout.outer(vectors)
            count += on_face
            if (axis, end) in given:
                values = _nodal_values(given[axis, end], pde, offset)
                along_slabs = values.ndim > 0 and axis != 0
                total += on_face * (layout.pad(values) if along_slabs else values)
    grid = lobatto_grid(pde.axes, layout)
    nodes = [rule.nodes for rule in grid.rules]
    return grid.project(blended(pde, total / jnp.maximum(count, 1), nodes), pde.axes)


def dirichlet_lift(
    pde: SampledPDE, space: AbstractSpace, offset: Number
) -> Volume | None:
    """Legendre coefficients of a function that takes the values, less `offset`.

    A node that a mask constrains takes the mean over its copies.
    """
    lift = _face_lift(pde, offset)
    if not pde.masked:
        return lift
    space = unmasked_space(space)
    count = fixed_counts(pde, space)
    total = sum(
        node_sums(space, part.values.grid, part.holds * (part.values.values - offset))
        for part in pde.masked
    )
    wanted = space.node_roots() * total / jnp.maximum(count, 1)
    if lift is None:
        return space.to_legendre(wanted)
    change = jnp.where(count > 0.5, wanted - space.from_legendre(lift), 0)
    return lift + space.to_legendre(change)
