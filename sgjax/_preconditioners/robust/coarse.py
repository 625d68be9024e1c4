"""The exact solve on the smoothest modes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float, Int

from ..._basis.contraction import Volume, matmul
from ..._basis.space import ModalSpace as Space
from ..._operators.systems import AbstractSystem, Vector
from ..._types import Real
from .galerkin import Modes, galerkin_matrix
from .gauss_jordan import invert

_FEWEST_MODES, _MOST_MODES = 128, 1024


def mode_counts(space: Space) -> list[int]:
    return [len(basis.eigenvalues) for basis in space.bases]


def default_size(space: Space) -> int:
    """As many modes as can be inverted in the time of a few iterations."""
    counts = mode_counts(space)
    if space.dim == 1:  # There are so few that all but the longest lines are exact.
        return _MOST_MODES // 4
    transform = math.prod(counts) * sum(counts)
    size = 32 * int(transform ** (1 / 3) / 16)  # Whole panels of the elimination.
    # A batch of small problems would spend its time clearing larger matrices.
    fewest = _FEWEST_MODES if math.prod(counts) > 400 else _FEWEST_MODES // 2
    return min(max(size, fewest), _MOST_MODES)


def lowest_modes(space: Space, stiffness: Volume, size: int) -> Modes:
    """The modes of least stiffness, out of a block of about twice as many.

    They fill a ball, which in 3D reaches a third further than a cube of their number.
    """
    counts, side = mode_counts(space), 1
    while side < max(counts) and math.prod(min(n, side) for n in counts) < 1.9 * size:
        side += 1
    block = tuple(min(n, side) for n in counts)
    order = jnp.argsort(stiffness[tuple(map(slice, block))].ravel())
    # The stiffest go first: on its own, the smoothest may be singular.
    return Modes(block, jnp.unravel_index(order[:size][::-1], block))


class CoarseSolve(eqx.Module):
    """The inverse of a system's Galerkin matrix on some modes; zero on the others."""

    block: tuple[int, ...] = eqx.field(static=True)
    indices: tuple[Int[Real, " n"], ...]
    inverse: Float[Real, "m m"]

    def __init__(self, system: AbstractSystem, modes: Modes):
        self.block, self.indices = modes
        matrix = galerkin_matrix(system, modes)
        # With one mode to a pivot, each leading block is a Galerkin system too.
        self.inverse = invert(matrix, pivot=len(matrix) // len(self.indices[0]))

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        rhs = jnp.stack([self._restrict(field) for field in fields], axis=1)
        x = matmul(self.inverse, rhs.ravel()).reshape(rhs.shape)
        return structure.unflatten(self._extend(p, fields[0].shape) for p in x.T)

    def covers(self, shape: tuple[int, ...]) -> Real:
        """Which entries of an array of modes are solved for."""
        return self._extend(jnp.ones(len(self.indices[0]), bool), shape)

    def _restrict(self, x: Volume) -> Float[Real, " n"]:
        # Slicing first keeps a sharded array from being gathered whole.
        return x[tuple(map(slice, self.block))][self.indices]

    def _extend(self, values: Real, shape: tuple[int, ...]) -> Volume:
        corner = jnp.zeros(self.block, values.dtype).at[self.indices].set(values)
        widths = [(0, n - m) for n, m in zip(shape, self.block, strict=True)]
        return jnp.pad(corner, widths)
