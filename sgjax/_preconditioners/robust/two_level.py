"""The exact solve on smooth modes and the local one on the rest, put together."""

import math
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.space import ModalSpace
from ..._operators.systems import AbstractSystem
from ..._runtime.checks import Faults, as_count, as_scalar, not_positive
from ..._runtime.memory import require_memory
from ..._runtime.types import Real, RealLike, Vector
from ..base import AbstractPreconditioner
from ..cells.balancing import CellPreconditioner
from ..stages import in_turn
from .bands import BandedInverse, UniformInverse
from .coarse import LowModeSolve, default_size, lowest_modes, mode_counts
from .medium import medium_of


class Levels(eqx.Module):
    """What the set-up leaves. `fine` is `None` if every mode is coarse."""

    coarse: LowModeSolve
    fine: BandedInverse | UniformInverse | None

    def apply(self, system: AbstractSystem, residual: Vector) -> Vector:
        if self.fine is None:
            return self.coarse(residual)
        if isinstance(self.fine, BandedInverse):
            return in_turn(system, [self.fine, self.coarse], [0, 1])(residual)
        # Beside a diagonal fine level, a product costs more than it saves.
        return jax.tree.map(jnp.add, self.fine(residual), self.coarse(residual))


class RobustPreconditioner(AbstractPreconditioner):
    """For high contrast, strong convection, and regions or bounds at small ρ.

    It first inverts the system with its coefficients frozen at each node, which is
    right for short waves, and then solves exactly for the smoothest modes. It is a
    fixed linear map, so every solver takes it. An iteration costs up to three of
    `SGPreconditioner`'s, and memory is O(N^d) beside one dense matrix. On a space
    that is cut into elements, this is `CellPreconditioner(shift=shift)`.

    Args:
        coarse_modes: How many modes of each field to solve for exactly. `None` grows
            with the degree, up to 1024. More help most against convection and at
            small ρ; the set-up grows with their cube.
        shift: Damps the local inverse on the modes next to the coarse ones.
        reach: Moves the upper of the two wavenumbers at which the local inverse is
            exact.
        blur: Widens the average that the local inverse takes of a steep α.

    The last three are positive factors, which `tune_preconditioner` tunes.
    """

    coarse_modes: int | None = eqx.field(static=True)
    shift: Float[Real, ""]
    reach: Float[Real, ""]
    blur: Float[Real, ""]
    is_to_scale: ClassVar[bool] = True

    def __init__(
        self,
        coarse_modes: int | None = None,
        *,
        shift: RealLike = 1.0,
        reach: RealLike = 1.0,
        blur: RealLike = 1.0,
    ):
        if coarse_modes is not None:
            coarse_modes = as_count(coarse_modes, "coarse_modes", 1)
        self.coarse_modes = coarse_modes
        self.shift = as_scalar(shift, "shift")
        self.reach = as_scalar(reach, "reach")
        self.blur = as_scalar(blur, "blur")

    def prepare(self, system):
        if not isinstance(system.operator.space, ModalSpace):
            return CellPreconditioner(shift=self.shift).prepare(system)
        levels = self.set_up(system)
        return lambda residual: levels.apply(system, residual)

    def set_up(self, system: AbstractSystem) -> Levels:
        """Inverts the coarse matrix, and the frozen coefficients at each node."""
        space = system.operator.space
        assert isinstance(space, ModalSpace)
        shift, reach, blur = (
            jnp.asarray(x, system.weight.dtype)
            for x in (self.shift, self.reach, self.blur)
        )
        total = math.prod(mode_counts(space))
        size = min(self.coarse_modes or default_size(space), total)
        require_memory(16 * size**2, "The coarse matrix", "lower `coarse_modes`")

        medium = medium_of(system, blur)
        stiffness = space.stiffness(medium.reference)
        coarse = LowModeSolve(system, lowest_modes(space, stiffness, size))
        if size == total:
            return Levels(coarse, None)
        # The least stiffness left to the fine level. Its shift keeps that level local.
        covered = coarse.covers(space.shape)
        cut = jnp.where(covered, jnp.inf, stiffness).min()
        stiffness += shift * cut / 2
        if medium.is_uniform:
            inverse = jax.tree.map(
                lambda x: jnp.where(covered, 0, x), medium.inverse(stiffness)
            )
            return Levels(coarse, UniformInverse(inverse))
        fine = BandedInverse(system, medium, stiffness, 1.5 * cut, 1.5 * reach)
        return Levels(coarse, fine)

    def check_settings(self, dim: int, faults: Faults) -> None:
        for name in ("shift", "reach", "blur"):
            faults.add(
                not_positive(getattr(self, name)),
                f"The preconditioner's `{name}` must be positive and finite; the "
                "default is 1.",
            )
