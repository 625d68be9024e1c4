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
from .._runtime.types import Face, Real
from .._sampling.boundary import DirichletValues
from .._sampling.sampled import Sampled
from .nodes import fixed_counts, node_sums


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


def _nodal_values(part: DirichletValues, values: Real, sampled: Sampled) -> Volume:
    """A face's values at its Lobatto nodes, with length one along its normal."""
    grid = part.grid
    if values.ndim == 0:
        return values

    def joined(x: Real) -> Real:
        for i, (axis, rule) in enumerate(zip(sampled.axes, grid.rules, strict=True)):
            if i == part.surface.axis:
                continue
            has_pairs = sampled.is_periodic(i) or axis.pattern.elements > 1
            matrices = [_joined(axis, sampled.is_periodic(i))] if has_pairs else []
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


def blended(
    layout: Layout, ends: Sequence[list[int]], boundary: Volume, nodes: Sequence[Real]
) -> Volume:
    """The transfinite interpolant of what an array holds at these ends of each axis."""
    remainder = boundary
    for i, coordinates in enumerate(nodes):
        if ends[i]:
            remainder = _less_blend(layout, remainder, i, coordinates, ends[i])
    return boundary - remainder


def dirichlet_offset(sampled: Sampled, field: int) -> Real | None:
    """A typical Dirichlet value of a field, if no face's is known to be zero.

    Taken out before the lift is differentiated, it costs the gradient no digits.
    """
    fixed = sampled.fields[field].fixed
    given = sum(part.is_whole for part in fixed)
    if not fixed or given < sampled.kinds.count("dirichlet"):
        return None
    # A surface that holes cover has the range zero.
    middles = jnp.stack([part.values.midrange[0] for part in fixed])
    return jax.lax.stop_gradient(middles[jnp.argmax(middles != 0)])


def _face_lift(sampled: Sampled, given: dict[Face, Real]) -> Volume:
    """The smooth lift of the nodal values on whole faces.

    Setting the interior nodes to zero would serve too, but its steep sides would
    swamp the right-hand side against which the residual is measured.
    """
    layout = sampled.layout
    sizes = [axis.size for axis in sampled.axes]
    ends = [sampled.dirichlet_ends(axis) for axis in range(len(sizes))]
    total = count = layout.zeros(sizes)
    for axis, end in [(i, end) for i, own in enumerate(ends) for end in own]:
        vectors = [np.ones(n) for n in sizes]
        vectors[axis] = np.eye(1, sizes[axis], end * (sizes[axis] - 1))[0]
        on_face = layout.outer(vectors)
        count += on_face
        if (values := given.get((axis, end))) is not None:
            along_slabs = values.ndim > 0 and axis != 0
            total += on_face * (layout.pad(values) if along_slabs else values)
    grid = lobatto_grid(sampled.axes, layout)
    nodes = [rule.nodes for rule in grid.rules]
    lift = blended(layout, ends, total / jnp.maximum(count, 1), nodes)
    return grid.project(lift, sampled.axes)


def dirichlet_lift(
    sampled: Sampled, field: int, space: AbstractSpace, offset: Real | None
) -> Volume | None:
    """Legendre coefficients of a function that has a field's values, less `offset`.

    A node that a mask constrains takes the mean over its copies.
    """
    own = sampled.fields[field]

    def at_instant(values: list[Real]) -> Volume | None:
        values = values if offset is None else [x - offset for x in values]
        pairs = list(zip(own.fixed, values, strict=True))
        faces = {
            part.surface[:2]: _nodal_values(part, x, sampled)
            for part, x in pairs
            if part.is_whole
        }
        lift = _face_lift(sampled, faces) if faces else None
        if not own.masked:
            return lift
        count = fixed_counts(space, own.masked)
        masked = ((part.grid, part.holds * x) for part, x in pairs if not part.is_whole)
        total = sum(node_sums(space, *pair) for pair in masked)
        wanted = space.node_roots() * total / jnp.maximum(count, 1)
        if lift is None:
            return space.to_legendre(wanted)
        change = jnp.where(count > 0.5, wanted - space.from_legendre(lift), 0)
        return lift + space.to_legendre(change)

    return sampled.when.each(at_instant, [part.values.values for part in own.fixed])
