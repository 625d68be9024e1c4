"""The exact solve in each column of cells along one axis, for stacks of thin layers.

Across the column the functions are the cells' modes. Along it they are each cell's
interior modes and the linear hats between cells, which only the mass couples. The modes
are eliminated, and a tridiagonal system is left for the hats.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.axis import AbstractAxis
from ..._basis.blocks import Block, apply, product, times
from ..._basis.contraction import Layout, Volume
from ..._basis.matrix import Matrix, scale_columns, selection
from ..._basis.nodal import NodalBasis
from ..._basis.tridiagonal import TridiagonalFactors
from ..._runtime.checks import concrete_values, epsilon
from ..._runtime.types import Real
from .coarse_space import CoarseAxis
from .joined import cell_count
from .modes import cell_modes
from .spectrum import Cells

# Cells this much thinner than they are long are slender.
_SLENDER = 20


def stacked_axes(axes: tuple[AbstractAxis, ...], lengths: Real) -> list[int]:
    """The axes on which slender cells lie side by side, as far as that is known."""
    known = concrete_values((axes, lengths))
    if known is None or len(axes) == 1:
        return []
    sides = [axis.cell_fractions() * n for axis, n in zip(*known, strict=True)]
    stacked = []
    for i, own in enumerate(sides):
        is_slender = _SLENDER * own < max(x.max() for x in sides[:i] + sides[i + 1 :])
        if (is_slender[1:] & is_slender[:-1]).any():
            stacked.append(i)
    return stacked


def _stacked(block: Block, shape: tuple[int, ...]) -> Real:
    return jnp.array([[jnp.broadcast_to(x, shape) for x in row] for row in block])


class ColumnSolve(eqx.Module):
    """Solves in all columns along one axis, with zero values between columns.

    Attributes:
        overlaps: The masses between the modes and each cell's left hat, and its right.
        across: Each cell's matrix for a unit function that is flat along the axis.
    """

    layout: Layout = eqx.field(static=True)
    axis: int = eqx.field(static=True)
    kept: tuple[int, int] = eqx.field(static=True)  # The hats that no face holds.
    transforms: list[Matrix]
    hats: Matrix
    overlaps: list[Matrix]
    inverse: Block
    across: Real
    factors: TridiagonalFactors

    def __init__(self, cells: Cells, axis: int):
        space = cells.space
        basis = cells.space.bases[axis]
        self.layout = space.layout
        self.axis = axis
        count = cell_count(basis.axis)
        self.kept = int(basis.dirichlet[0]), count + 1 - basis.dirichlet[1]
        modes = cell_modes(NodalBasis(basis.axis, (True, True)), False, None)
        modes = modes._replace(unknown=basis.unknowns(modes.unknown + 1))
        inside = cells.with_modes(axis, modes)
        self.transforms = inside.transforms()
        self.inverse = inside.inverse(inside.eigenvalues())
        self.hats = CoarseAxis(basis, 1).prolongation().T

        members = selection(modes.cell, count).T
        roots = modes.masses**0.5
        shapes = jnp.stack(
            [(1 - modes.positions) * roots, modes.positions * roots], axis=1
        )
        left, right = Layout().along(modes.transform, shapes, 0).T
        self.overlaps = [scale_columns(members, g) for g in (left, right)]

        zeros = np.zeros(count)
        flat = modes._replace(
            cell=np.arange(count), stiffness=zeros, ends=np.zeros((2, count))
        )
        whole = cells.with_modes(axis, flat)
        shape = self.layout.padded([len(m.cell) for m in whole.modes])
        least = epsilon() ** 0.5 * functools.reduce(jnp.minimum, whole.slowest())
        self.across = self._by_cell(
            _stacked(whole.block(whole.eigenvalues() + least), shape), count
        )
        width = whole.sides()[axis] / space.lengths[axis]
        without_mass = lambda b: self._by_cell(
            _stacked(whole.block(b * width, 0.0), shape), count
        )
        stiffness = without_mass(whole.slowest()[axis])
        widths = jnp.expand_dims(basis.axis.cell_fractions(), range(1, stiffness.ndim))

        def entry(weights: Real, share: float, sign: int) -> Real:
            """One of a cell's entries between its hats, with its modes eliminated."""
            total = scale_columns(members, weights)
            sums = [
                [self.layout.along(total, x, axis) for x in row] for row in self.inverse
            ]
            products = jax.vmap(lambda z, s: product(z, product(s, z)))
            eliminated = products(self.across, self._by_cell(jnp.array(sums), count))
            return sign * stiffness + share * widths * self.across - eliminated

        ends = [entry(left**2, 1 / 3, 1), entry(right**2, 1 / 3, 1)]
        for (normal, end), robin in cells.constants.robin.items():
            if normal == axis:
                ends[end] += without_mass(whole.expand(robin))
        first, stop = self.kept
        diagonal = _padded(ends[0], 0, 1) + _padded(ends[1], 1, 0)
        beside = _padded(entry(left * right, 1 / 6, -1)[first : stop - 1], 1, 1)
        self.factors = TridiagonalFactors(
            beside[:-1].swapaxes(1, 2), diagonal[first:stop], beside[1:]
        )

    def _by_cell(self, x: Real, count: int) -> Real:
        """Moves the column's axis to the front of a stack of volumes."""
        return jnp.moveaxis(x, self.axis - len(self.transforms), 0)[:count]

    def _as_volumes(self, x: Real) -> list[Volume]:
        volumes = jnp.moveaxis(x, 0, self.axis - len(self.transforms))
        return [self.layout.split(self.layout.pad(v)) for v in volumes]

    def __call__(self, fields: list[Volume]) -> list[Volume]:
        layout = self.layout
        axis = self.axis
        first, stop = self.kept
        to_hats = [*self.transforms[:axis], self.hats, *self.transforms[axis + 1 :]]
        count = len(self.across)
        with_across = functools.partial(jax.vmap(apply), self.across)

        inside = times(
            self.inverse, [layout.contract(self.transforms, x) for x in fields]
        )
        left, right = (
            with_across(
                self._by_cell(
                    jnp.stack([layout.along(g, x, axis) for x in inside]), count
                )
            )
            for g in self.overlaps
        )
        rhs = self._by_cell(
            jnp.stack([layout.contract(to_hats, x) for x in fields]), stop - first
        )
        hats = self.factors.solve(
            rhs - (_padded(left, 0, 1) + _padded(right, 1, 0))[first:stop]
        )

        everywhere = _padded(hats, first, count + 1 - stop)
        left, right = (
            [layout.along(g.T, x, axis) for x in self._as_volumes(with_across(side))]
            for g, side in zip(
                self.overlaps, (everywhere[:-1], everywhere[1:]), strict=True
            )
        )
        pulled = times(self.inverse, list(map(jnp.add, left, right)))
        return [
            layout.contract([m.T for m in self.transforms], x - pull)
            + layout.contract([m.T for m in to_hats], hat)
            for x, pull, hat in zip(inside, pulled, self._as_volumes(hats), strict=True)
        ]


def _padded(x: Real, before: int, after: int) -> Real:
    return jnp.pad(x, [(before, after)] + [(0, 0)] * (x.ndim - 1))
