"""The coarse solve and the cells' solves, put together."""

from collections.abc import Callable, Sequence
from typing import ClassVar, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from ..._basis.contraction import Volume
from ..._basis.matrix import as_dtype
from ..._basis.space import NodalSpace
from ..._operators.systems import AbstractSystem
from ..._runtime.checks import Faults, as_count, as_scalar, not_positive
from ..._runtime.types import Real, RealLike, Vector
from ..base import AbstractPreconditioner, Inverse
from ..sg import SGPreconditioner
from .coarse import CoarseSolve
from .coarse_space import affordable_degree, coarse_space
from .columns import ColumnSolve
from .constants import cell_constants, unevenness
from .local import dirichlet_solve, neumann_solve
from .spectrum import Cells

Stage: TypeAlias = Callable[[list[Volume]], list[Volume]]


def in_turn(system: AbstractSystem, stages: list[Stage]) -> Inverse:
    """Runs the stages and then back again, each on the residual that is left."""
    schedule = np.array([*range(len(stages)), *range(len(stages) - 2, -1, -1)])

    def inverse(residual: Vector) -> Vector:
        rhs, structure = jax.tree.flatten(residual)

        def remainder(x: list[Volume]) -> list[Volume]:
            product = jax.tree.leaves(system.mv(structure.unflatten(x)))
            return list(map(jnp.subtract, rhs, product))

        def improve(x: PyTree[Volume], step: tuple[Real, Real]):
            is_first, stage = step
            left = jax.lax.cond(is_first, lambda _: rhs, remainder, x)
            return list(map(jnp.add, x, jax.lax.switch(stage, stages, left))), None

        # As a loop, the product and each stage are compiled once.
        steps = np.arange(len(schedule)) == 0, schedule
        return structure.unflatten(
            jax.lax.scan(improve, list(map(jnp.zeros_like, rhs)), steps)[0]
        )

    return inverse


class CellPreconditioner(AbstractPreconditioner):
    """For `Elements`: the paper's preconditioner in each cell, with its own constants.

    Balancing Neumann-Neumann joins the cells, so the iterations do not grow with the
    contrast between them. It is a fixed linear map, and costs about five products with
    the system. One polynomial is one cell, where this is `SGPreconditioner()`.

    Args:
        coarse_degree: The degree, in each cell, of the space that is solved for
            exactly. `None` is the highest that costs only a few iterations. More helps
            against convection, a steep α inside the cells, and bounds at small ρ.
        columns: Axes along which whole columns of cells are solved exactly. Name those
            on which several thin cells lie side by side, as in a stack of layers.
            `preconditioner=None` does so if the cuts are known.
        shift: Scales what keeps a cell's Neumann problem regular.
        sharpness: Cells share a node in proportion to this power of their α.

    The last two are positive, and `tune_preconditioner` tunes them.
    """

    coarse_degree: int | None = eqx.field(static=True)
    columns: tuple[int, ...] = eqx.field(static=True)
    shift: Float[Real, ""]
    sharpness: Float[Real, ""]
    is_to_scale: ClassVar[bool] = True

    def __init__(
        self,
        coarse_degree: int | None = None,
        *,
        columns: Sequence[int] = (),
        shift: RealLike = 1.0,
        sharpness: RealLike = 1.0,
    ):
        if coarse_degree is not None:
            coarse_degree = as_count(coarse_degree, "coarse_degree", 1)
        self.coarse_degree = coarse_degree
        self.columns = tuple(as_count(axis, "columns", 0) for axis in columns)
        self.shift = as_scalar(shift, "shift")
        self.sharpness = as_scalar(sharpness, "sharpness")

    def prepare(self, system):
        space = system.operator.space
        if not isinstance(space, NodalSpace):
            return SGPreconditioner().prepare(system)
        degree = self.coarse_degree or affordable_degree(space, system.fields)
        coarse = coarse_space(space, degree)
        coarse_solve = CoarseSolve(system, coarse)
        stages: list[Stage] = [lambda fields: coarse_solve(fields)]  # Hashable.
        if coarse.shape != tuple(basis.size for basis in space.bases):
            stages += self._fine_stages(system)
        return in_turn(system, stages)

    def _fine_stages(self, system: AbstractSystem) -> list[Stage]:
        constants = cell_constants(system)
        held, free = (
            Cells.of(system, constants, is_floating) for is_floating in (False, True)
        )
        interior = dirichlet_solve(held)
        patterns = [axis.pattern for axis in held.space.axes]
        columns = [
            i
            for i in self.columns
            if interior
            and min(patterns[i].cells, patterns[i].degree) > 1
            and not held.space.bases[i].periodic
        ]
        solves = [ColumnSolve(held, i) for i in columns] or filter(None, [interior])
        solves = [*solves, neumann_solve(free, self.shift, self.sharpness, columns)]
        uneven = unevenness(system, constants)
        scale = 1.0 if uneven is None else jax.lax.rsqrt(uneven)
        solves, scale = as_dtype((solves, scale), held.space.dtype)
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
