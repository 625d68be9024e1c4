"""The eigenvalues of each cell's operator, for all cells at once."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.blocks import Block, inverted
from ..._basis.contraction import Volume
from ..._basis.matrix import Matrix, as_dtype, scatter_columns, selection
from ..._basis.space import NodalSpace
from ..._operators.systems import AbstractSystem
from ..._runtime.types import Number, Real
from .constants import Constants
from .joined import cell_count
from .modes import CellModes, cell_modes


def _robin_ratios(space: NodalSpace, constants: Constants, axis: int) -> Real | None:
    """For each end, the geometric mean of the Biot numbers of its cells."""
    widths = space.axes[axis].cell_fractions()[np.array([0, -1])] * space.lengths[axis]
    ratios = [jnp.zeros_like(widths[0])] * 2
    for (normal, end), robin in constants.robin.items():
        if normal == axis:
            biot = robin * widths[end] ** 2 / constants.alpha[axis]
            ratios[end] = jnp.expm1(
                jnp.log1p(biot).sum() / jnp.maximum((biot > 0).sum(), 1)
            )
    has_robin = any(normal == axis for normal, _ in constants.robin)
    return jax.lax.stop_gradient(jnp.stack(ratios)) if has_robin else None


class Cells(NamedTuple):
    """Cells with their constants, and some modes in them."""

    system: AbstractSystem
    constants: Constants
    modes: list[CellModes]

    @classmethod
    def of(
        cls, system: AbstractSystem, constants: Constants, is_floating: bool
    ) -> "Cells":
        cells = cls(system, constants, [])
        ratios = (
            _robin_ratios(cells.space, constants, i) for i in range(cells.space.dim)
        )
        pairs = zip(cells.space.bases, ratios, strict=True)
        return cells._replace(modes=[cell_modes(b, is_floating, r) for b, r in pairs])

    @property
    def space(self) -> NodalSpace:
        assert isinstance(self.system.operator.space, NodalSpace)
        return self.system.operator.space

    def with_modes(self, axis: int, modes: CellModes) -> "Cells":
        return self._replace(modes=[*self.modes[:axis], modes, *self.modes[axis + 1 :]])

    def expand(self, constant: Volume) -> Volume:
        """From one number for each cell to one for each mode, or node."""
        if constant.ndim == 0:
            return constant
        pairs = zip(self.modes, self.space.axes, strict=True)
        members = [selection(m.cell, cell_count(axis)) for m, axis in pairs]
        return self.space.layout.to_nodes(as_dtype(members, constant.dtype), constant)

    def spread(self, of_axis: Callable[[int, CellModes], Real]) -> list[Volume]:
        """One vector an axis, each shaped to broadcast against the modes."""
        return self.space.layout.spread(
            [of_axis(*x) for x in enumerate(self.modes)], "edge"
        )

    def sides(self) -> list[Volume]:
        axes = self.space.axes
        lengths = self.space.lengths
        return self.spread(lambda i, m: axes[i].cell_fractions()[m.cell] * lengths[i])

    def alpha(self) -> list[Volume]:
        return list(map(self.expand, self.constants.alpha))

    def diffusion(self) -> list[Volume]:
        """Each axis's share of the eigenvalues."""
        stiffness = self.spread(lambda i, m: m.stiffness / self.space.lengths[i] ** 2)
        return list(map(jnp.multiply, self.alpha(), stiffness))

    def eigenvalues(self) -> Volume:
        total = sum(self.diffusion(), self.expand(self.constants.reaction))
        for (axis, end), robin in self.constants.robin.items():
            total += (
                self.expand(robin) * self.spread(lambda _, m, e=end: m.ends[e])[axis]
            )
        return total

    def slowest(self) -> list[Volume]:
        """For each axis, α over the cell's side squared."""
        return [a / side**2 for a, side in zip(self.alpha(), self.sides(), strict=True)]

    def block(self, b: Volume, mass: Number = 1.0) -> Block:
        """The system's matrix for a function of this eigenvalue and this mass."""
        masses = [mass * self.expand(m) for m in self.constants.masses]
        return self.system.blocks(b, b, masses)

    def inverse(self, b: Volume) -> Block:
        return inverted(self.block(b))

    def transforms(self) -> list[Matrix]:
        """From unknowns to modes, where no two cells share a node."""
        pairs = zip(self.modes, self.space.bases, strict=True)
        return [scatter_columns(m.transform, m.unknown, b.size) for m, b in pairs]
