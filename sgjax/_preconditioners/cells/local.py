"""The solves in all cells at once, each with its own constant coefficients."""

import functools
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.blocks import Block, times
from ..._basis.contraction import Layout, Volume
from ..._basis.matrix import Matrix, selection
from ..._runtime.checks import epsilon
from ..._runtime.types import Real
from .spectrum import Cells


class LocalSolve(eqx.Module):
    """Solves in every cell: with zero values between cells, or with free ones.

    Free ends share nodes, whose residuals are split and whose corrections are averaged.
    """

    layout: Layout = eqx.field(static=True)
    copies: list[Matrix]
    shares: Volume | None
    transforms: list[Matrix]
    inverse: Block

    def _through(self, matrices: list[Matrix], x: Volume) -> Volume:
        return self.layout.contract(matrices, x) if matrices else x

    def _shared(self, x: Volume) -> Volume:
        return x if self.shares is None else self.shares * x

    def to_modes(self, load: Volume) -> Volume:
        copies = self._shared(self._through(self.copies, load))
        return self._through(self.transforms, copies)

    def from_modes(self, modes: Volume) -> Volume:
        copies = self._shared(self._through([m.T for m in self.transforms], modes))
        return self._through([m.T for m in self.copies], copies)

    def __call__(self, fields: list[Volume]) -> list[Volume]:
        modes = times(self.inverse, list(map(self.to_modes, fields)))
        return list(map(self.from_modes, modes))


def dirichlet_solve(cells: Cells) -> LocalSolve | None:
    """The solve with zero values between the cells; `None` if no node is inside."""
    if not all(len(modes.cell) for modes in cells.modes):
        return None
    # This matters only to a lone cell that no face holds.
    least = epsilon() ** 0.5 * functools.reduce(jnp.minimum, cells.slowest())
    inverse = cells.inverse(cells.eigenvalues() + least)
    return LocalSolve(cells.space.layout, [], None, cells.transforms(), inverse)


def _shares(cells: Cells, copies: list[Matrix], sharpness: Real) -> Volume:
    """Each cell's part in a node, by its α over its width, in its modes' scaling."""
    layout = cells.space.layout
    bases = cells.space.bases
    alpha = sum(cells.alpha())
    fractions = cells.spread(lambda i, m: m.masses / bases[i].masses()[m.unknown])
    fraction = functools.reduce(jnp.multiply, fractions)
    claims = (alpha / jnp.max(alpha)) ** sharpness / fraction
    totals = layout.to_nodes(copies, layout.contract([m.T for m in copies], claims))
    return claims / totals * jax.lax.rsqrt(fraction)


def _borrowed(cells: Cells, axis: int, end: int) -> Volume:
    """The α that a cell has to answer for, beyond its own, across one face.

    A thin cell takes more of a face's residual than its α earns, so its problem has to
    feel the neighbour too.
    """
    layout = cells.space.layout
    widths = [a.cell_fractions() for a in cells.space.axes]
    count = len(widths[axis])
    alpha = cells.constants.alpha[axis]
    beyond = np.clip(np.arange(count) + 2 * end - 1, 0, count - 1)
    other = layout.along(selection(beyond, count), alpha, axis) if alpha.ndim else alpha
    widths[axis] = widths[axis] / widths[axis][beyond]
    thinness = layout.spread(widths, "edge")[axis]
    excess = alpha * (alpha + other) / (alpha + thinness * other) - alpha
    shape = layout.padded(list(map(len, widths)))
    return cells.expand(jnp.broadcast_to(jnp.maximum(excess, 0), shape))


def neumann_solve(
    cells: Cells, shift: Real, sharpness: Real, columns: Sequence[int]
) -> LocalSolve:
    """A shift keeps floating cells regular.

    It is by the longest side, but by those along `columns` if they are shorter: the
    columns' solves have what is smooth across thin cells.
    """
    slowest = cells.slowest()
    diffusion = cells.diffusion()
    sides = cells.sides()
    least = functools.reduce(jnp.minimum, slowest)
    least = (
        3 * shift * functools.reduce(jnp.maximum, [slowest[i] for i in columns], least)
    )
    total = cells.eigenvalues() + least
    for axis, alpha in enumerate(cells.alpha()):
        along = sum((d for i, d in enumerate(diffusion) if i != axis), least)
        for end in (0, 1):
            at_end = cells.spread(lambda _, m, e=end: m.ends[e])[axis] / sides[axis]
            total += _borrowed(cells, axis, end) * jnp.sqrt(along / alpha) * at_end
    pairs = zip(cells.modes, cells.space.bases, strict=True)
    copies = [selection(modes.unknown, basis.size) for modes, basis in pairs]
    shares = _shares(cells, copies, sharpness)
    transforms = [m.transform for m in cells.modes]
    return LocalSolve(
        cells.space.layout, copies, shares, transforms, cells.inverse(total)
    )
