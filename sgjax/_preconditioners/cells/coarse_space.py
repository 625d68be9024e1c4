"""Continuous polynomials of a low degree in each cell, and how they are numbered."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from ..._basis import legendre
from ..._basis.matrix import Blocks, Matrix, from_blocks, scale_rows
from ..._basis.nodal import NodalBasis
from ..._basis.rules import AbstractRule, ElementRule
from ..._basis.space import NodalSpace
from ..._runtime.types import Real

# Blocks are whole panels of the elimination.
_PANEL = 64
# What any problem can afford: a few milliseconds once, and a fraction of one to apply.
_FLOPS, _FLOATS = 3e8, 3e5


class CoarseAxis(NamedTuple):
    basis: NodalBasis
    degree: int

    @property
    def size(self) -> int:
        ends = sum(self.basis.dirichlet) + self.basis.periodic
        return self.basis.axis.pattern.cells * self.degree + 1 - ends

    @property
    def reach(self) -> int:
        """How far apart two unknowns of one cell can be."""
        return self.degree * (1 + self.basis.periodic)

    def unknowns(self) -> Int[np.ndarray, "cells q"]:
        """Those of each cell; −1 for a Dirichlet end."""
        cells = np.arange(self.basis.axis.pattern.cells)[:, None]
        index = (
            cells * self.degree + np.arange(self.degree + 1) - self.basis.dirichlet[0]
        )
        if self.basis.periodic:  # Numbered both ways round, so that the band closes.
            index %= self.size
            return np.minimum(2 * index, 2 * (self.size - index) - 1)
        return np.where(index < self.size, index, -1)

    def shapes(self) -> Float[Real, "e n q"]:
        """The cell's functions at each element's nodes, which define them."""
        tables, splits = self.basis.axis.tables, self.basis.axis.pattern.splits
        along = tables.start[:, None] + tables.width[:, None] * (tables.nodes + 1) / 2
        local = 2 * (along * splits - tables.cell[:, None] % splits) - 1
        values = legendre.vandermonde_of(local, self.degree)
        return values @ legendre.lobatto(self.degree).interpolation

    def prolongation(self) -> Matrix:
        basis, tables = self.basis, self.basis.axis.tables
        rows = basis.unknowns(tables.joined)
        rows[1 - basis.periodic :, 0] = -1  # The element before sets that node.
        blocks = Blocks(self.shapes(), rows, self.unknowns()[tables.cell])
        return scale_rows(
            basis.masses() ** 0.5, from_blocks([blocks], (basis.size, self.size))
        )

    def products(self, rule: AbstractRule, slopes: tuple[bool, bool]) -> Matrix:
        """At a rule's nodes, each product of two functions of one cell."""
        assert isinstance(rule, ElementRule)
        axis, pairs = self.basis.axis, (self.degree + 1) ** 2
        test, trial = (
            [patch.times(self.shapes()) for patch in rule.lagrange_patches(axis, slope)]
            for slope in slopes
        )
        patches = [
            a._replace(
                values=(a.values[..., None] * b.values[..., None, :]).reshape(
                    *a.rows.shape, -1
                )
            )
            for a, b in zip(test, trial, strict=True)
        ]
        columns = axis.tables.cell[:, None] * pairs + np.arange(pairs)
        return rule.matrix(
            axis, patches, columns, axis.pattern.cells * pairs, sum(slopes)
        )


class CoarseSpace(NamedTuple):
    """Numbered with the longest axis slowest, which keeps the band narrow."""

    axes: list[CoarseAxis]
    fields: int

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(axis.size for axis in self.axes)

    @property
    def order(self) -> tuple[int, ...]:
        cells = [axis.size / axis.reach for axis in self.axes]
        return tuple(sorted(range(len(cells)), key=lambda i: -cells[i]))

    @property
    def strides(self) -> list[int]:
        order, shape = self.order, self.shape
        after = lambda i: order[order.index(i) + 1 :]
        return [math.prod(shape[j] for j in after(i)) for i in range(len(shape))]

    @property
    def blocks(self) -> tuple[int, int]:
        """How many block rows the matrix has, and the nodes of each."""
        nodes, panel = math.prod(self.shape), _PANEL // self.fields
        band = sum(a.reach * s for a, s in zip(self.axes, self.strides, strict=True))
        length = panel * math.ceil(band / panel)
        return (
            (1, nodes) if nodes <= 2 * length else (math.ceil(nodes / length), length)
        )

    @property
    def floats(self) -> float:
        """How many numbers the factors hold."""
        count, length = self.blocks
        return (1 if count == 1 else 3) * count * float(self.fields * length) ** 2

    @property
    def flops(self) -> float:
        return 2 * self.floats * self.fields * self.blocks[1]


def coarse_space(space: NodalSpace, fields: int, degree: int | None) -> CoarseSpace:
    """That of a degree; by default the richest that costs only a few iterations."""

    def of_degree(degree: int) -> CoarseSpace:
        return CoarseSpace(
            [CoarseAxis(b, min(degree, b.degree)) for b in space.bases], fields
        )

    if degree is None:
        unknowns = fields * math.prod(space.shape)
        is_cheap = lambda c: (
            c.flops <= _FLOPS + 1e4 * unknowns and c.floats <= _FLOATS + 20 * unknowns
        )
        degree = max(
            (q for q in range(2, max(space.degree) + 1) if is_cheap(of_degree(q))),
            default=1,
        )
    coarse = of_degree(degree)
    # A lone linear cell between two Dirichlet faces would have no function.
    return CoarseSpace(
        [a if a.size else a._replace(degree=2) for a in coarse.axes], fields
    )
