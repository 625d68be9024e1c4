"""The exact solve on the smoothest modes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._basis.contraction import Volume, matmul
from ..._basis.space import ModalSpace
from ..._operators.couplings import Modes as InModes
from ..._operators.forms import Operator, at_points
from ..._operators.systems import AbstractSystem
from ..._runtime.types import Real, Vector
from ..assembly import FirstModes, interleaved, pair_integrals
from ..dissection.gauss_jordan import invert

_FEWEST_MODES = 128
_MOST_MODES = 1024


class Modes(NamedTuple):
    """Some of the modes in a corner block of the array of all modes."""

    block: tuple[int, ...]
    indices: tuple[Int[Real, " n"], ...]  # One array for each axis.


def flat_index(indices: Sequence[Real], shape: Sequence[int]) -> Real:
    """Positions in a flattened array, at which it takes one kernel to gather."""
    terms = [index * math.prod(shape[k + 1 :]) for k, index in enumerate(indices)]
    return sum(terms[1:], terms[0])


def take(array: Real, positions: Real) -> Real:
    return jnp.ravel(array).at[positions].get(mode="promise_in_bounds")


def mode_counts(space: ModalSpace) -> list[int]:
    return [len(basis.eigenvalues) for basis in space.bases]


def default_size(space: ModalSpace) -> int:
    """As many modes as can be inverted in the time of a few iterations."""
    counts = mode_counts(space)
    if space.dim == 1:  # There are so few that all but the longest lines are exact.
        return _MOST_MODES // 4
    transform = math.prod(counts) * sum(counts)
    size = 32 * int(transform ** (1 / 3) / 16)  # Whole panels of the elimination.
    # A batch of small problems would spend its time clearing larger matrices.
    fewest = _FEWEST_MODES if math.prod(counts) > 400 else _FEWEST_MODES // 2
    return min(max(size, fewest), _MOST_MODES)


def lowest_modes(space: ModalSpace, stiffness: Volume, size: int) -> Modes:
    """The modes of least stiffness, out of a block of about twice as many.

    They fill a ball, which in 3D reaches a third further than a cube of their number.
    """
    counts = mode_counts(space)
    side = 1
    while side < max(counts) and math.prod(min(n, side) for n in counts) < 1.9 * size:
        side += 1
    block = tuple(min(n, side) for n in counts)
    corner = stiffness[tuple(map(slice, block))].ravel()
    # Sorted along with it, unsigned indices need neither dividing nor wrapping round.
    indices = np.indices(block, np.uint32).reshape(len(block), -1)
    _, *indices = jax.lax.sort([jnp.asarray(x) for x in (corner, *indices)])
    # The stiffest go first: on its own, the smoothest may be singular.
    return Modes(block, tuple(index[:size][::-1] for index in indices))


def _galerkin_matrix(system: AbstractSystem, modes: Modes) -> Float[Real, "1 m m"]:
    """The system's rows and columns for these modes, the fields interleaved.

    They use the system's own quadratures: at small ρ, a region's mass that was only
    nearly right would leave a residual far larger than the one it removed.
    """
    axes = list(map(FirstModes, modes.block))
    pairs = [
        index[:, None] * count + index[None]
        for index, count in zip(modes.indices, modes.block, strict=True)
    ]
    entries = flat_index(pairs, [count**2 for count in modes.block])
    zero = np.zeros((), system.weight.dtype)

    def matrix(operator: Operator) -> Real:
        forms = operator.forms()
        in_modes = (x for x in forms if isinstance(x.quadrature, InModes))
        diagonal = sum(
            (x.quadrature.diagonal(x.weight, x.test_slope) for x in in_modes), zero
        )
        corner = jnp.broadcast_to(diagonal, operator.space.shape)[
            tuple(map(slice, modes.block))
        ]
        total = jnp.diag(take(corner, flat_index(modes.indices, modes.block)))
        if forms := at_points(forms):
            total += take(pair_integrals(axes, forms), entries)
        return total[None]

    b = matrix(system.operator)
    masses = list(map(matrix, system.masses))
    return interleaved(system.blocks(b, b.swapaxes(1, 2), masses))


class LowModeSolve(eqx.Module):
    """The inverse of a system's Galerkin matrix on some modes; zero on the others."""

    positions: Int[Real, " n"]  # Those of the modes, in their flattened block.
    slots: Int[Real, "*block"]  # One more than each mode's number, or zero.
    inverse: Float[Real, "m m"]

    def __init__(self, system: AbstractSystem, modes: Modes):
        self.positions = flat_index(modes.indices, modes.block)
        count = len(self.positions)
        slots = jnp.zeros(math.prod(modes.block), np.uint32)
        numbers = np.arange(1, count + 1, dtype=np.uint32)
        self.slots = slots.at[self.positions].set(numbers).reshape(modes.block)
        # With one mode to a pivot, each leading block is a Galerkin system too.
        self.inverse = invert(_galerkin_matrix(system, modes), system.fields)[0]

    def __call__(self, residual: Vector) -> Vector:
        fields, structure = jax.tree.flatten(residual)
        # Slicing first keeps a sharded array from being gathered whole.
        corners = [field[tuple(map(slice, self.slots.shape))] for field in fields]
        rhs = jnp.stack([take(corner, self.positions) for corner in corners], axis=1)
        x = matmul(self.inverse, rhs.ravel()).reshape(rhs.shape)
        return structure.unflatten(
            self._padded(take(jnp.pad(part, (1, 0)), self.slots), fields[0].shape)
            for part in x.T
        )

    def covers(self, shape: tuple[int, ...]) -> Real:
        """Which entries of an array of modes are solved for."""
        return self._padded(self.slots > 0, shape)

    def _padded(self, corner: Real, shape: tuple[int, ...]) -> Volume:
        widths = [(0, n - m) for n, m in zip(shape, corner.shape, strict=True)]
        return jnp.pad(corner, widths)
