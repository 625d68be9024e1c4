"""The exact solve on the smoothest modes."""

import math

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float, Int

from ..._basis.contraction import Volume
from ..._basis.space import Space
from ..._operators.systems import AbstractSystem, Vector
from .galerkin import Modes, galerkin_matrix

_MOST_MODES = 1024


def mode_counts(space: Space) -> list[int]:
    return [len(basis.eigenvalues) for basis in space.bases]


def default_size(space: Space) -> int:
    """As many modes as can be factorised in the time of about ten iterations."""
    counts = mode_counts(space)
    transform = math.prod(counts) * sum(counts)
    return min(max(round(3.2 * transform ** (1 / 3)), 64), _MOST_MODES)


def lowest_modes(space: Space, stiffness: Volume, size: int) -> Modes:
    """The modes of least stiffness, out of a block of about twice as many.

    They fill a ball, which in 3D reaches a third further than a cube of their number.
    """
    counts, side = mode_counts(space), 1
    while side < max(counts) and math.prod(min(n, side) for n in counts) < 1.9 * size:
        side += 1
    block = tuple(min(n, side) for n in counts)
    order = jnp.argsort(stiffness[tuple(map(slice, block))].ravel())
    return Modes(block, jnp.unravel_index(order[:size], block))


class CoarseSolve(eqx.Module):
    """The inverse of a system's Galerkin matrix on some modes; zero on the others."""

    block: tuple[int, ...] = eqx.field(static=True)
    indices: tuple[Int[Array, " n"], ...]
    scale: Float[Array, " m"]
    factors: Float[Array, "m m"]
    permutation: Int[Array, " m"]

    def __init__(self, system: AbstractSystem, modes: Modes):
        self.block, self.indices = modes
        matrix = galerkin_matrix(system, modes)
        weight = self._restrict(system.weight)
        self.scale = jnp.tile(weight, len(matrix) // len(weight))
        matrix *= jnp.outer(self.scale, self.scale)
        self.factors, _, self.permutation = jax.lax.linalg.lu(matrix)

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        x = self.scale * jnp.concatenate([self._restrict(field) for field in fields])
        x = x[self.permutation]
        for lower in (True, False):
            x = jax.lax.linalg.triangular_solve(
                self.factors, x, left_side=True, lower=lower, unit_diagonal=lower
            )
        parts = jnp.split(self.scale * x, len(fields))
        return structure.unflatten([self._extend(p, fields[0].shape) for p in parts])

    def covers(self, shape: tuple[int, ...]) -> Array:
        """Which entries of an array of modes are solved for."""
        return self._extend(jnp.ones(len(self.indices[0]), bool), shape)

    def _restrict(self, x: Volume) -> Float[Array, " n"]:
        # Slicing first keeps a sharded array from being gathered whole.
        return x[tuple(map(slice, self.block))][self.indices]

    def _extend(self, values: Array, shape: tuple[int, ...]) -> Volume:
        corner = jnp.zeros(self.block, values.dtype).at[self.indices].set(values)
        widths = [(0, n - m) for n, m in zip(shape, self.block, strict=True)]
        return jnp.pad(corner, widths)
