"""Sets of spatial modes that the steady matrices hardly couple."""

import abc

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.contraction import Volume, matmul
from ..._operators.systems import ForwardSystem, ModeEntries
from ..._operators.weight import forward_weight
from ..._runtime.types import Real, Record
from ..cells.constants import cell_constants, cell_means, unevenness
from ..cells.local import LocalSolve, dirichlet_solve, neumann_solve
from ..cells.spectrum import Cells
from .dense_modes import MeanMatrices, Vectors, dense_modes
from .matrices import Subspace


class AbstractStage(Record):
    """Some spatial modes, their entries, and the transforms to and from them."""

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
        turned = matmul(x[corner].ravel(), matrix).reshape(self.block)
        return (
            turned if self.block == x.shape else jnp.asarray(x).at[corner].set(turned)
        )

    def to_modes(self, load):
        return self._rotated(self.vectors.test, load)

    def from_modes(self, modes):
        return self._rotated(self.vectors.trial, modes)


class Coarse(AbstractStage):
    """The true modes of a low degree in each cell."""

    entries: ModeEntries
    vectors: Vectors
    subspace: Subspace

    def to_modes(self, load):
        modes = matmul(self.subspace.restrict(load), self.vectors.test)
        return modes.reshape(self.subspace.shape)

    def from_modes(self, modes):
        return self.subspace.prolong(matmul(modes.ravel(), self.vectors.trial))


class InCells(AbstractStage):
    """The modes of each cell, with its own constants."""

    entries: ModeEntries
    local: LocalSolve
    scale: Volume

    def to_modes(self, load):
        return self.local.to_modes(self.scale * load)

    def from_modes(self, modes):
        return self.scale * self.local.from_modes(modes)


def _rotated(means: MeanMatrices, subspace: Subspace) -> Rotated:
    space = subspace.space
    block = subspace.shape
    vectors, entries = dense_modes(means, subspace)
    if block != space.shape:
        levels = tuple(mass.level for mass in means.masses)
        rest = ModeEntries(means.operator.diagonal(), means.capacity.level, 1.0, levels)
        corner = tuple(map(slice, block))
        put = lambda a, b: jnp.full(space.shape, a, b.dtype).at[corner].set(b)
        entries = jax.tree.map(put, rest, entries)
    return Rotated(entries, vectors, block)


def in_cells(means: MeanMatrices) -> list[AbstractStage]:
    """The modes inside each cell, and then those that reach its faces."""
    system = ForwardSystem(means.operator, forward_weight(means.operator))
    constants = cell_constants(system)
    one = jnp.ones(())
    fixed, free = (Cells.of(system, constants, floats) for floats in (False, True))
    uneven = unevenness(system, constants)
    scale = one if uneven is None else jax.lax.rsqrt(uneven)
    solves = [
        (fixed, dirichlet_solve(fixed)),
        (free, neumann_solve(free, one, one, ())),
    ]
    stages = []
    for cells, local in solves:
        if local is not None:
            capacity, *masses = (
                cells.expand(cell_means(m)) for m in (means.capacity, *means.masses)
            )
            entries = ModeEntries(1 / local.inverse[0][0], capacity, one, (*masses,))
            stages.append(InCells(entries, local, scale))
    return stages


def stages_for(
    means: MeanMatrices, size: int, degree: int | None
) -> list[AbstractStage]:
    """The first stage has true modes: up to `size`, or of that degree in each cell."""
    subspace = Subspace.within(means.operator.space, size, degree)
    if subspace.prolongations is None:
        return [_rotated(means, subspace)]
    vectors, entries = dense_modes(means, subspace)
    return [Coarse(entries, vectors, subspace), *in_cells(means)]
