"""Sets of spatial modes that the steady matrices hardly couple."""

import abc
import math

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.contraction import Layout, Volume, matmul
from ..._basis.matrix import Matrix, as_dtype
from ..._basis.space import AbstractSpace, NodalSpace
from ..._operators.systems import ForwardSystem
from ..._operators.time.systems import ModeEntries
from ..._operators.weight import forward_weight
from ..._runtime.types import Real, Record
from ..cells.coarse_space import coarse_space
from ..cells.constants import cell_constants, cell_means, unevenness
from ..cells.local import LocalSolve, dirichlet_solve, neumann_solve
from ..cells.spectrum import Cells
from .dense_modes import Medium, Vectors, dense_modes


class AbstractStage(Record):
    entries: eqx.AbstractVar[ModeEntries]

    @abc.abstractmethod
    def to_modes(self, load: Volume) -> Volume:
        """A load's integrals against the modes."""

    @abc.abstractmethod
    def from_modes(self, modes: Volume) -> Volume: ...


class Rotated(AbstractStage):
    """The space's own functions, with the true modes in place of the first few."""

    entries: ModeEntries
    vectors: Vectors
    block: tuple[int, ...] = eqx.field(static=True)

    def _rotated(self, matrix: Real, x: Volume) -> Volume:
        corner = tuple(map(slice, self.block))
        turned = matmul(matrix, x[corner].ravel()).reshape(self.block)
        return (
            turned if self.block == x.shape else jnp.asarray(x).at[corner].set(turned)
        )

    def to_modes(self, load):
        return self._rotated(self.vectors.test.T, load)

    def from_modes(self, modes):
        return self._rotated(self.vectors.trial, modes)


class Coarse(AbstractStage):
    """The true modes of a low degree in each cell."""

    entries: ModeEntries
    vectors: Vectors
    prolongations: list[Matrix]

    def to_modes(self, load):
        coarse = Layout().contract([p.T for p in self.prolongations], load)
        return matmul(self.vectors.test.T, coarse.ravel()).reshape(coarse.shape)

    def from_modes(self, modes):
        coarse = matmul(self.vectors.trial, modes.ravel()).reshape(modes.shape)
        return Layout().contract(self.prolongations, coarse)


class InCells(AbstractStage):
    """The modes of each cell, with its own constants."""

    entries: ModeEntries
    local: LocalSolve
    scale: Volume

    def to_modes(self, load):
        return self.local.to_modes(self.scale * load)

    def from_modes(self, modes):
        return self.scale * self.local.from_modes(modes)


def _smoothest_block(space: AbstractSpace, size: int) -> tuple[int, ...]:
    block = lambda side: tuple(min(n, side) for n in space.shape)
    sides = range(1, max(space.shape) + 1)
    return block(max(side for side in sides if math.prod(block(side)) <= size))


def _rotated(medium: Medium, size: int) -> Rotated:
    space = medium.operator.space
    block = _smoothest_block(space, size)
    widths = [(0, n - m) for n, m in zip(space.shape, block, strict=True)]
    vectors, entries = dense_modes(medium, lambda x: jnp.pad(x, widths), block)
    if block != space.shape:
        levels = tuple(mass.level for mass in medium.masses)
        rest = ModeEntries(
            medium.operator.diagonal(), medium.capacity.level, 1.0, levels
        )
        corner = tuple(map(slice, block))
        put = lambda a, b: jnp.full(space.shape, a, b.dtype).at[corner].set(b)
        entries = jax.tree.map(put, rest, entries)
    return Rotated(entries, vectors, block)


def _coarse(medium: Medium, space: NodalSpace, size: int, degree: int | None) -> Coarse:
    if degree is None:
        fits = lambda q: math.prod(coarse_space(space, q).shape) <= size
        degree = max(filter(fits, range(2, max(space.degree) + 1)), default=1)
    coarse = coarse_space(space, degree)
    prolongations = as_dtype([axis.prolongation() for axis in coarse.axes], space.dtype)
    prolong = lambda x: space.layout.contract(prolongations, x)
    vectors, entries = dense_modes(medium, prolong, coarse.shape)
    return Coarse(entries, vectors, prolongations)


def _in_cells(medium: Medium) -> list[AbstractStage]:
    system = ForwardSystem(medium.operator, forward_weight(medium.operator))
    constants, one = cell_constants(system), jnp.ones(())
    held, free = (Cells.of(system, constants, floats) for floats in (False, True))
    uneven = unevenness(system, constants)
    scale = one if uneven is None else jax.lax.rsqrt(uneven)
    solves = [(held, dirichlet_solve(held)), (free, neumann_solve(free, one, one, ()))]
    stages = []
    for cells, local in solves:
        if local is not None:
            capacity, *masses = (
                cells.expand(cell_means(m)) for m in (medium.capacity, *medium.masses)
            )
            entries = ModeEntries(1 / local.inverse[0][0], capacity, one, (*masses,))
            stages.append(InCells(entries, local, scale))
    return stages


def stages_for(medium: Medium, size: int, degree: int | None) -> list[AbstractStage]:
    """The first stage has true modes: up to `size`, or of that degree in each cell."""
    space = medium.operator.space
    if isinstance(space, NodalSpace) and (degree or math.prod(space.shape) > size):
        return [_coarse(medium, space, size, degree), *_in_cells(medium)]
    return [_rotated(medium, size)]
