"""Continuous polynomials of a low degree in each cell."""

import math
from typing import NamedTuple

from jaxtyping import Float

from ..._basis import legendre
from ..._basis.matrix import Blocks, Matrix, from_blocks, scale_rows, take
from ..._basis.nodal import NodalBasis
from ..._basis.rules import AbstractRule, ElementPatch
from ..._basis.space import NodalSpace
from ..._runtime.types import Real
from ..assembly import ByElement
from ..dissection.plan import Line, make_plan
from .joined import cell_count, cells_per_interval

# What any problem can afford: a few milliseconds once, and a fraction of one to apply.
_WORK = 8e8
_KEPT = 3e5
# What each unknown adds to that: the work of a few iterations, and less of one.
_WORK_EACH = 1e4
_KEPT_EACH = 20


class CoarseAxis(NamedTuple):
    """The continuous polynomials of one low degree in each cell of an axis."""

    basis: NodalBasis
    degree: int

    @property
    def line(self) -> Line:
        degrees = (self.degree,) * cell_count(self.basis.axis)
        return Line(degrees, self.basis.dirichlet, self.basis.periodic)

    def shapes(self) -> Float[Real, "e n q"]:
        """The cell's functions at each element's nodes, which define them."""
        tables = self.basis.axis.tables
        splits = cells_per_interval(self.basis.axis)
        along = tables.start[:, None] + tables.width[:, None] * (tables.nodes + 1) / 2
        local = 2 * (along * splits - tables.cell[:, None] % splits) - 1
        values = legendre.vandermonde_of(local, self.degree)
        shapes = values @ legendre.lobatto(self.degree).interpolation
        if self.basis.periodic and self.line.cells == 1:  # Its two ends are one node.
            shapes[..., 0] += shapes[..., -1]
        return shapes

    def prolongation(self) -> Matrix:
        basis = self.basis
        tables = self.basis.axis.tables
        rows = basis.unknowns(tables.joined)
        rows[1 - basis.periodic :, 0] = -1  # The element before sets that node.
        blocks = Blocks(self.shapes(), rows, self.line.unknowns()[tables.cell])
        matrix = from_blocks([blocks], (basis.size, self.line.size))
        return scale_rows(basis.masses() ** 0.5, matrix)

    def patches(self, rule: AbstractRule, matrix: Matrix) -> list[ElementPatch]:
        """The values of each cell's functions, given those of the elements'."""
        fine = ByElement(self.basis)
        roots = take(self.basis.masses() ** 0.5, fine.line.unknowns())
        combinations = roots[:, :, None] * self.shapes()
        return [
            patch.times(combinations)._replace(
                element=take(self.basis.axis.tables.cell, patch.element)
            )
            for patch in fine.patches(rule, matrix)
        ]


class CoarseSpace(NamedTuple):
    """The tensor product of one `CoarseAxis` for each axis."""

    axes: list[CoarseAxis]

    @property
    def lines(self) -> tuple[Line, ...]:
        return tuple(axis.line for axis in self.axes)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(line.size for line in self.lines)


def coarse_space(space: NodalSpace, degree: int) -> CoarseSpace:
    axes = [CoarseAxis(basis, min(degree, basis.degree)) for basis in space.bases]
    # A lone linear cell between two Dirichlet faces would have no function.
    return CoarseSpace([a if a.line.size else a._replace(degree=2) for a in axes])


def affordable_degree(space: NodalSpace, fields: int) -> int:
    """The degree of the richest coarse space that costs only a few iterations."""
    unknowns = fields * math.prod(space.shape)
    for degree in range(2, max(space.degree) + 1):
        plan = make_plan(coarse_space(space, degree).lines, fields)
        is_slow = plan.work > _WORK + _WORK_EACH * unknowns
        if is_slow or plan.kept > _KEPT + _KEPT_EACH * unknowns:
            return degree - 1
    return max(space.degree)
