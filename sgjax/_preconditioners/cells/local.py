"""The solves in all cells at once, each with its own constant coefficients."""

import functools
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.contraction import Layout, Volume
from ..._basis.matrix import Matrix, as_dtype, scatter_columns, selection
from ..._basis.space import NodalSpace
from ..._checks import epsilon
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._types import Number, Real
from .constants import Constants
from .modes import CellModes, cell_modes


def _robin_ratios(space: NodalSpace, constants: Constants, axis: int) -> Real | None:
    """For each end, the geometric mean of the Biot numbers of the cells on that face."""
    widths = space.axes[axis].cell_fractions()[np.array([0, -1])] * space.lengths[axis]
    ratios = [jnp.zeros_like(widths[0])] * 2
    for (normal, end), robin in constants.robin.items():
        if normal == axis:
            cooled = robin > 0
            biot = (
                robin * widths[end] ** 2 / jnp.where(cooled, constants.alpha[axis], 1)
            )
            mean = jnp.log1p(biot).sum() / jnp.maximum(cooled.sum(), 1)
            ratios[end] = jnp.expm1(mean)
    has_robin = any(normal == axis for normal, _ in constants.robin)
    return jax.lax.stop_gradient(jnp.stack(ratios)) if has_robin else None


class _Cells(NamedTuple):
    space: NodalSpace
    modes: list[CellModes]
    is_floating: bool

    def expand(self, constant: Volume) -> Volume:
        """From one number for each cell to one for each mode, or node."""
        if constant.ndim == 0:
            return constant
        pairs = zip(self.modes, self.space.axes, strict=True)
        members = [selection(m.cell, axis.pattern.cells) for m, axis in pairs]
        return self.space.layout.to_nodes(as_dtype(members, constant.dtype), constant)

    def copies(self) -> list[Matrix]:
        """From unknowns to the cells' nodes."""
        pairs = zip(self.modes, self.space.bases, strict=True)
        return [selection(m.unknown, basis.size) for m, basis in pairs]

    def eigenvalues(self, constants: Constants, shift: Number) -> Volume:
        """Those of each cell's operator, plus shift·α over its longest side squared."""
        spread = functools.partial(self.space.layout.spread, mode="edge")
        lengths, alpha = self.space.lengths, list(map(self.expand, constants.alpha))
        stiffness = spread(
            [m.stiffness / lengths[i] ** 2 for i, m in enumerate(self.modes)]
        )
        pairs = enumerate(zip(self.modes, self.space.axes, strict=True))
        sides = spread(
            [axis.cell_fractions()[m.cell] * lengths[i] for i, (m, axis) in pairs]
        )
        total = sum(
            map(jnp.multiply, alpha, stiffness), self.expand(constants.reaction)
        )
        for (axis, end), robin in constants.robin.items():
            total += (
                self.expand(robin) * spread([m.ends[end] for m in self.modes])[axis]
            )
        softest = [a / side**2 for a, side in zip(alpha, sides, strict=True)]
        least = shift * functools.reduce(jnp.minimum, softest)
        if not self.is_floating:
            return total + least
        for axis in range(self.space.dim):
            along = [
                a * s
                for i, (a, s) in enumerate(zip(alpha, stiffness, strict=True))
                if i != axis
            ]
            wavenumber = jnp.sqrt(sum(along, least) / alpha[axis])
            for end in (0, 1):
                at_end = spread([m.ends[end] for m in self.modes])[axis] / sides[axis]
                total += (
                    self.expand(self.borrowed(constants, axis, end))
                    * wavenumber
                    * at_end
                )
        return total + least

    def borrowed(self, constants: Constants, axis: int, end: int) -> Volume:
        """The α that a cell has to answer for, beyond its own, across one face.

        A thin cell takes more of a face's residual than its α earns, so its problem
        has to feel the neighbour too.
        """
        layout, widths = (
            self.space.layout,
            [a.cell_fractions() for a in self.space.axes],
        )
        count = len(widths[axis])
        beyond = np.clip(np.arange(count) + 2 * end - 1, 0, count - 1)
        alpha = constants.alpha[axis]
        other = alpha
        if alpha.ndim:
            other = layout.along(
                as_dtype(selection(beyond, count), alpha.dtype), alpha, axis
            )
        widths[axis] = widths[axis] / widths[axis][beyond]
        thinness = layout.spread(widths, "edge")[axis]
        excess = alpha * (alpha + other) / (alpha + thinness * other) - alpha
        return jnp.broadcast_to(
            jnp.maximum(excess, 0), layout.padded(list(map(len, widths)))
        )


def _inverse(
    system: AbstractSystem, cells: _Cells, constants: Constants, shift: Number
):
    """The inverse of each mode's number, or of its 2×2 block."""
    b = cells.eigenvalues(constants, shift)
    if not isinstance(system, SaddleSystem):
        return [[1 / b]]
    b = system.root_rho * b
    o, c = (cells.expand(mass) / b for mass in constants.masses)
    coupling = 1 / (b * (1 + o * c))
    return [[c * coupling, coupling], [coupling, -o * coupling]]


def _shares(cells: _Cells, constants: Constants, sharpness: Real) -> Volume:
    """Each cell's part in a node that it shares, in the scaling of its own modes."""
    layout, copies = cells.space.layout, cells.copies()
    pairs = zip(cells.modes, cells.space.bases, strict=True)
    fractions = [m.masses / basis.masses()[m.unknown] for m, basis in pairs]
    alpha = sum(constants.alpha[1:], constants.alpha[0])
    fraction = functools.reduce(jnp.multiply, layout.spread(fractions, "edge"))
    claims = cells.expand(alpha / alpha.max()) ** sharpness / fraction
    totals = layout.to_nodes(copies, layout.contract([m.T for m in copies], claims))
    return claims / totals * jax.lax.rsqrt(fraction)


class LocalSolve(eqx.Module):
    """Solves in every cell: with zero values between cells, or with free ones.

    Free ends share nodes, whose residuals are split and whose corrections are averaged.
    `scale`, on both sides, follows an α that varies inside the cells.
    """

    layout: Layout = eqx.field(static=True)
    copies: list[Matrix]
    shares: Volume | None
    transforms: list[Matrix]
    inverse: list[list[Volume]]
    scale: Volume | None

    def __call__(self, fields: list[Volume]) -> list[Volume]:
        def through(matrices: list[Matrix], fields: list[Volume]) -> list[Volume]:
            return (
                [self.layout.contract(matrices, x) for x in fields]
                if matrices
                else fields
            )

        def times(factor: Volume | None, fields: list[Volume]) -> list[Volume]:
            return fields if factor is None else [factor * x for x in fields]

        nodal = times(self.shares, through(self.copies, times(self.scale, fields)))
        modes = through(self.transforms, nodal)
        products = [list(map(jnp.multiply, row, modes)) for row in self.inverse]
        modes = [sum(row[1:], row[0]) for row in products]
        nodal = times(self.shares, through([m.T for m in self.transforms], modes))
        return times(self.scale, through([m.T for m in self.copies], nodal))


def _cells(system: AbstractSystem, constants: Constants, is_floating: bool) -> _Cells:
    space = system.operator.space
    assert isinstance(space, NodalSpace)
    ratios = [_robin_ratios(space, constants, axis) for axis in range(space.dim)]
    pairs = zip(space.bases, ratios, strict=True)
    return _Cells(
        space, [cell_modes(basis, is_floating, r) for basis, r in pairs], is_floating
    )


def dirichlet_solve(
    system: AbstractSystem, constants: Constants, scale: Volume | None
) -> LocalSolve | None:
    """`None` if no node lies inside a cell."""
    cells = _cells(system, constants, is_floating=False)
    if not all(len(modes.cell) for modes in cells.modes):
        return None
    pairs = zip(cells.modes, cells.space.bases, strict=True)
    transforms = [scatter_columns(m.transform, m.unknown, b.size) for m, b in pairs]
    # The shift matters only to a lone cell that no face holds.
    inverse = _inverse(system, cells, constants, epsilon() ** 0.5)
    return LocalSolve(cells.space.layout, [], None, transforms, inverse, scale)


def neumann_solve(
    system: AbstractSystem,
    constants: Constants,
    scale: Volume | None,
    shift: Real,
    sharpness: Real,
) -> LocalSolve:
    cells = _cells(system, constants, is_floating=True)
    return LocalSolve(
        cells.space.layout,
        cells.copies(),
        _shares(cells, constants, sharpness),
        [modes.transform for modes in cells.modes],
        _inverse(system, cells, constants, 3 * shift),
        scale,
    )
