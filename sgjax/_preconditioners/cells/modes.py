"""The eigenfunctions of −∂² in each cell of one axis."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._basis import legendre
from ..._basis.contraction import matmul
from ..._basis.matrix import Blocks, Matrix, array_module, from_blocks
from ..._basis.nodal import NodalBasis, eigenvectors
from ..._basis.pattern import Tables
from ..._runtime.types import Real
from .joined import cell_count, cells_per_interval


class _Kind(NamedTuple):
    """What a cell's modes depend on, up to its width."""

    elements: tuple[int, int]  # The range of those of a typical cell.
    keeps: tuple[bool, bool]  # Whether its end nodes are unknowns.
    robin: tuple[bool, bool]


class _Modes(NamedTuple):
    """The eigenfunctions of −∂² in one kind of cell."""

    vectors: Float[Real, "nodes modes"]  # Orthogonal: scaled by the roots of `masses`.
    stiffness: Float[Real, " modes"]  # For a cell of length one.
    ends: Float[Real, "2 modes"]  # Squared values at the two ends.
    masses: Float[np.ndarray, " nodes"]
    positions: Float[np.ndarray, " nodes"]


def _modes_of(tables: Tables, kind: _Kind, ratios: Real | None) -> _Modes:
    """Finds the modes of one kind of cell, whose Robin ends have these ratios."""
    elements = range(*kind.elements)
    widths = tables.width[slice(*kind.elements)]
    offset = tables.joined[elements[0], 0]
    count = tables.degrees[elements].sum() + 1
    masses = np.zeros(count)
    positions = np.zeros(count)
    roots = []
    for element, width in zip(elements, widths / widths.sum(), strict=True):
        rule = legendre.lobatto(int(tables.degrees[element]))
        nodes = tables.joined[element, : len(rule.nodes)] - offset
        masses[nodes] += width * rule.weights
        positions[nodes] = positions[nodes[0]] + width * (rule.nodes + 1) / 2
        roots.append(np.zeros((len(nodes), count)))
        roots[-1][:, nodes] = (
            2 * np.sqrt(rule.weights / width)[:, None] * rule.differentiation
        )
    kept = slice(1 - kind.keeps[0], count - 1 + kind.keeps[1])
    slopes = (np.concatenate(roots) / np.sqrt(masses))[:, kept]
    ends = (np.eye(count)[[0, -1]] / np.sqrt(masses))[:, kept]
    if ratios is None or not any(kind.robin):
        vectors = eigenvectors(slopes) if slopes.size else np.zeros((0, 0))
    else:
        springs = jnp.sqrt(ratios * np.array(kind.robin))[:, None] * ends
        vectors = eigenvectors(jnp.concatenate([slopes, springs]).astype(ratios.dtype))
    stiffness = (matmul(slopes, vectors) ** 2).sum(axis=0)
    return _Modes(
        vectors, stiffness, matmul(ends, vectors) ** 2, masses[kept], positions[kept]
    )


class CellModes(NamedTuple):
    """The modes of all cells, one after another. A cell has as many as it has nodes.

    Attributes:
        cell: The cell of each mode, and of each node.
        unknown: The unknown of each node.
        transform: From values at the nodes to modes; it is orthogonal.
        stiffness: Each mode's eigenvalue, for an axis of length one.
        ends: The squares of each mode at its cell's two ends.
        masses: The weight that each node has from its own cell.
        positions: How far across its cell each node lies.
    """

    cell: Int[np.ndarray, " n"]
    unknown: Int[np.ndarray, " n"]
    transform: Matrix
    stiffness: Float[Real, " n"]
    ends: Float[Real, "2 n"]
    masses: Float[Real, " n"]
    positions: Float[Real, " n"]


def cell_modes(basis: NodalBasis, is_floating: bool, ratios: Real | None) -> CellModes:
    """The modes that vanish between cells or, if floating, are free there.

    Args:
        ratios: Those of ψ′·n + ratio·ψ = 0 at the axis's ends, in their cells' widths.
    """
    axis = basis.axis
    tables = basis.axis.tables
    cells = np.arange(cell_count(axis))
    first = np.searchsorted(tables.cell, cells)
    at_ends = np.stack([cells == 0, cells == cells[-1]], axis=1) & (not basis.periodic)
    keeps = np.where(at_ends, np.logical_not(basis.dirichlet), is_floating)
    position = cells % cells_per_interval(axis)
    layers = [position == 0, position == cells_per_interval(axis) - 1]
    signature = np.column_stack([*layers, keeps, at_ends & (ratios is not None)])
    _, typical, kinds = np.unique(
        signature, axis=0, return_index=True, return_inverse=True
    )
    stops = np.append(first[1:], len(tables.cell))
    found = [
        _modes_of(
            tables,
            _Kind(
                (int(first[c]), int(stops[c])),
                tuple(keeps[c].tolist()),
                tuple(at_ends[c]),
            ),
            ratios,
        )
        for c in typical
    ]

    sizes = np.array([len(modes.masses) for modes in found])
    xp = array_module(found)
    longest = sizes.max()
    kinds = kinds.ravel()
    cell = np.repeat(cells, sizes[kinds])
    starts = np.cumsum(sizes[kinds]) - sizes[kinds]
    order = np.arange(len(cell)) - starts[cell]
    entry = (np.cumsum(sizes) - sizes)[kinds[cell]] + order
    stiffness, ends, masses, positions = (
        xp.concatenate(parts, axis=-1)[..., entry]
        for parts in list(zip(*found, strict=True))[1:]
    )
    padded = [xp.pad(m.vectors.T, (0, longest - len(m.masses))) for m in found]
    index = np.arange(longest)[None]
    index = np.where(index < sizes[kinds][:, None], starts[:, None] + index, -1)
    blocks = Blocks(xp.stack(padded)[kinds], index, index)
    widths = axis.cell_fractions()[cell]
    return CellModes(
        cell=cell,
        unknown=basis.unknowns(
            (tables.joined[first, 0] + 1 - keeps[:, 0])[cell] + order
        ),
        transform=from_blocks([blocks], (len(cell), len(cell))),
        stiffness=stiffness / widths**2,
        ends=ends,
        masses=masses * widths,
        positions=positions,
    )
