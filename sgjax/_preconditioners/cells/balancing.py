"""The coarse solve and the cells' solves, put together."""

from collections.abc import Sequence
from typing import ClassVar

import equinox as eqx
import jax
from jaxtyping import Float

from ..._basis.matrix import as_dtype
from ..._basis.space import NodalSpace
from ..._operators.streamlined import streamlined
from ..._operators.systems import AbstractSystem
from ..._runtime.checks import Faults, as_count, as_scalar, not_positive
from ..._runtime.types import Real, RealLike
from ..base import AbstractPreconditioner
from ..sg import SGPreconditioner
from ..stages import Stage, in_turn, there_and_back
from .coarse import CoarseSolve
from .coarse_space import affordable_degree, coarse_space
from .columns import ColumnSolve
from .constants import cell_constants, unevenness
from .joined import cell_count, joined
from .local import dirichlet_solve, neumann_solve
from .spectrum import Cells


class CellPreconditioner(AbstractPreconditioner):
    """For `Elements`: the paper's preconditioner in each cell, with its own constants.

    Balancing Neumann-Neumann joins the cells, so the iterations do not grow with the
    contrast between them. It is a fixed linear map. One polynomial is one cell, where
    this is `SGPreconditioner()`.

    Args:
        coarse_degree: The degree, in each cell, of the space that is solved for
            exactly. `None` is the highest that costs only a few iterations. More helps
            against convection, a steep α inside the cells, and bounds at small ρ.
        columns: Axes along which whole columns of cells are solved exactly. Name those
            on which several thin cells lie side by side, as in a stack of layers.
            `preconditioner=None` does so if the cuts are known.
        symmetric: Whether its stages run there and back, which keeps a symmetric
            system's inverse symmetric. Without, it costs two products in place of
            four, and takes few more iterations if no coefficient varies in a cell.
        shift: Scales what keeps a cell's Neumann problem regular.
        sharpness: Cells share a node in proportion to this power of their α.

    The last two are positive, and `tune_preconditioner` tunes them.
    """

    coarse_degree: int | None = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    symmetric: bool = eqx.field(static=True)
    shift: Float[Real, ""]
    sharpness: Float[Real, ""]
    is_to_scale: ClassVar[bool] = True

    def __init__(
        self,
        coarse_degree: int | None = None,
        *,
        columns: Sequence[int] = (),
        symmetric: bool = True,
        shift: RealLike = 1.0,
        sharpness: RealLike = 1.0,
    ):
        if coarse_degree is not None:
            coarse_degree = as_count(coarse_degree, "coarse_degree", 1)
        self.coarse_degree = coarse_degree
        self.columns = tuple(as_count(axis, "columns", 0) for axis in columns)
        self.symmetric = bool(symmetric)
        self.shift = as_scalar(shift, "shift")
        self.sharpness = as_scalar(sharpness, "sharpness")

    def prepare(self, system):
        space = system.operator.space
        if not isinstance(space, NodalSpace):
            return SGPreconditioner().prepare(system)
        degree = self.coarse_degree or affordable_degree(space, system.fields)
        coarse = coarse_space(space, degree)
        stages: list[Stage] = [CoarseSolve(system, coarse)]
        if coarse.shape != tuple(basis.size for basis in space.bases):
            stages += self._fine_stages(system)
        # The Dirichlet solves leave no residual inside the cells, so they can be last.
        one_way = [0, *range(len(stages) - 1, 0, -1)]
        order = there_and_back(len(stages)) if self.symmetric else one_way
        return in_turn(streamlined(system), stages, order)

    def _fine_stages(self, system: AbstractSystem) -> list[Stage]:
        """The solves inside the cells or columns, and then those with free ends."""
        constants = cell_constants(system)
        fixed, free = (
            Cells.of(system, constants, is_floating) for is_floating in (False, True)
        )
        interior = dirichlet_solve(fixed)
        axes = fixed.space.axes
        columns = [
            i
            for i in self.columns
            if interior
            and min(cell_count(axes[i]), axes[i].degree) > 1
            and not fixed.space.bases[i].periodic
        ]
        solves = [ColumnSolve(fixed, i) for i in columns] or filter(None, [interior])
        solves = [*solves, neumann_solve(free, self.shift, self.sharpness, columns)]
        uneven = unevenness(system, constants)
        scale = 1.0 if uneven is None else jax.lax.rsqrt(uneven)
        solves, scale = as_dtype((solves, scale), fixed.space.dtype)
        scaled = lambda fields: [scale * x for x in fields]
        return [
            lambda fields, solve=solve: scaled(solve(scaled(fields)))
            for solve in solves
        ]

    def check_settings(self, dim: int, faults: Faults) -> None:
        if max(self.columns, default=0) >= dim:
            raise ValueError(
                f"The preconditioner's `columns` is {self.columns}, but the axes of a "
                f"{dim}D box are {list(range(dim))}."
            )
        for name in ("shift", "sharpness"):
            faults.add(
                not_positive(getattr(self, name)),
                f"The preconditioner's `{name}` must be positive and finite; the "
                "default is 1.",
            )


class IntervalPreconditioner(CellPreconditioner):
    """`CellPreconditioner`, for coefficients that are constant between the cuts."""

    def __init__(self):
        super().__init__(symmetric=False)

    def prepare(self, system):
        return super().prepare(joined(system))
