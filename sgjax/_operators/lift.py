"""A smooth function that takes the Dirichlet values."""

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import AbstractAxis
from .._basis.contraction import Layout, Volume
from .._basis.matrix import Blocks, Matrix, array_module, from_blocks, selection
from .._basis.space import AbstractSpace, NodalSpace
from .._grids.grid import lobatto_grid
from .._runtime.types import Number, Real
from .._sampling.faces import SampledFace
from .._sampling.pde import SampledPDE
from .quadrature import GridQuadrature


def _joined(axis: AbstractAxis, is_periodic: bool) -> Matrix:
    """Replaces the two values at each node between elements by their mean."""
    tables = axis.pattern.tables
    last = tables.entries.max(axis=1)[: None if is_periodic else -1]
    pairs, entries = (
        np.stack([last, (last + 1) % axis.size], axis=1),
        np.arange(axis.size)[:, None],
    )
    exchange = np.broadcast_to([[-0.5, 0.5], [0.5, -0.5]], (len(pairs), 2, 2))
    parts = (
        Blocks(np.ones((axis.size, 1, 1)), entries, entries),
        Blocks(exchange, pairs, pairs),
    )
    return from_blocks(parts, (axis.size, axis.size))


def _nodal_values(face: SampledFace, pde: SampledPDE, offset: Number) -> Volume:
    """A face's values at its Lobatto nodes, with length one along its normal."""
    assert face.value is not None
    values, rules = face.value.values - offset, face.value.grid.rules
    for i, (axis, rule) in enumerate(zip(pde.axes, rules, strict=True)):
        if values.ndim == 0 or i == face.axis:
            continue
        is_periodic = pde.faces[2 * i].is_periodic
        has_pairs = is_periodic or axis.pattern.elements > 1
        matrices = [_joined(axis, is_periodic)] if has_pairs else []
        if not rule.is_lobatto:
            matrices[:0] = rule.projection(axis), axis.lobatto().vandermonde(axis)
        for matrix in matrices:
            values = Layout().along(matrix, values, i)
    return values


def _less_blend(
    layout: Layout, x: Volume, i: int, nodes: Real, ends: list[int]
) -> Volume:
    """Subtracts, along one axis, the line through the values at the Dirichlet ends."""
    lines = [(1 - nodes) / 2, (1 + nodes) / 2] if len(ends) == 2 else [1 + 0 * nodes]
    picks = np.equal.outer(np.array(ends) * (len(nodes) - 1), np.arange(len(nodes)))
    at_ends = layout.along(picks.astype(x.dtype), x, i)
    return x - layout.along(array_module(nodes).stack(lines, axis=1), at_ends, i)


def dirichlet_offset(pde: SampledPDE) -> Real | None:
    """A typical Dirichlet value, if none is known to be zero.

    Taken out before the lift is differentiated, it costs the gradient no digits.
    """
    values = [face.value for face in pde.faces if face.is_dirichlet]
    values += [] if pde.pins is None else [pde.pins.values]
    if not values or values[0] is None or any(value is None for value in values):
        return None
    return jax.lax.stop_gradient(values[0].midrange[0])


def dirichlet_lift(pde: SampledPDE, offset: Number) -> Volume | None:
    """Legendre coefficients of the transfinite interpolant of the data less `offset`.

    Setting the interior nodes to zero would serve too, but its steep sides would
    swamp the right-hand side against which the residual is measured.
    """
    faces = [face for face in pde.faces if face.is_dirichlet]
    if all(face.value is None for face in faces):
        return None
    layout, sizes = pde.layout, [axis.size for axis in pde.axes]
    total = count = layout.zeros(sizes)
    for face in faces:
        vectors = [np.ones(n) for n in sizes]
        vectors[face.axis] = np.eye(
            1, sizes[face.axis], face.end * (sizes[face.axis] - 1)
        )[0]
        on_face = layout.outer(vectors)
        count += on_face
        if face.value is not None:
            values = _nodal_values(face, pde, offset)
            along_slabs = values.ndim > 0 and face.axis != 0
            total += on_face * (layout.pad(values) if along_slabs else values)
    return extend(pde, total / jnp.maximum(count, 1))


def _over_copies(pde: SampledPDE, space: AbstractSpace, values: Real) -> Volume:
    """For each unknown, the sum over its node's copies in the Dirichlet holes."""
    assert pde.pins is not None and isinstance(space, NodalSpace)
    sums = []
    for basis, rule in zip(space.bases, pde.pins.values.grid.rules, strict=True):
        tables = basis.axis.tables
        unknowns = basis.unknowns(tables.joined[tables.is_entry])
        slivers = np.full(len(rule.nodes) - len(unknowns), -1)
        sums.append(selection(np.concatenate([unknowns, slivers]), basis.size).T)
    return space.layout.contract(sums, pde.pins.at_nodes * values)


def pinned_unknowns(pde: SampledPDE, space: AbstractSpace) -> Volume:
    return _over_copies(pde, space, jnp.ones(())) > 0.5


def pinned_lift(
    pde: SampledPDE, space: AbstractSpace, lift: Volume | None, offset: Number
) -> Volume:
    """The lift, with the holes' values, less `offset`, at the nodes that they hold."""
    assert pde.pins is not None
    pins, quadrature = pde.pins, GridQuadrature(space, pde.pins.values.grid)
    change = pins.values.values - offset
    if lift is not None:
        change -= quadrature.evaluate(lift, in_legendre=True)
    # A node's copies in the holes' elements are averaged, and set the others too.
    count, total = (_over_copies(pde, space, x) for x in (jnp.ones(()), change))
    mean = jnp.where(count > 0.5, total / jnp.maximum(count, 0.5), 0)
    change = space.to_legendre(space.node_roots() * mean)
    return change if lift is None else lift + change


def extend(pde: SampledPDE, boundary: Volume) -> Volume:
    """The interpolant of those values at the Lobatto nodes on Dirichlet faces."""
    grid, remainder = lobatto_grid(pde.axes, pde.layout), boundary
    for i, rule in enumerate(grid.rules):
        if ends := pde.dirichlet_ends(i):
            remainder = _less_blend(pde.layout, remainder, i, rule.nodes, ends)
    return grid.project(boundary - remainder, pde.axes)
