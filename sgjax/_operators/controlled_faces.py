"""Dirichlet faces whose values a control moves.

They stay open in the space. The PDE is tested only with the functions that vanish on
them. What a test function has on such a face is the multiplier μ of one more term,
∫ (y − value − u) μ, which sets the state's trace.
"""

from collections.abc import Sequence

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Layout, Volume, matmul
from .._basis.matrix import Matrix, dense
from .._basis.space import AbstractSpace
from .._grids.grid import Grid
from .._runtime.types import Real, Record


class ControlledFaces(Record):
    """How to keep functions off those faces.

    Attributes:
        traces: For each axis with such a face, orthonormal rows that span the values
            of its functions there.
    """

    traces: dict[int, Float[Real, "ends n"]]
    layout: Layout = eqx.field(static=True)

    @classmethod
    def of(
        cls, grids: Sequence[Grid], space: AbstractSpace
    ) -> "ControlledFaces | None":
        """From the grids of those faces; `None` if there are none."""
        traces = {}
        for grid in grids:
            assert grid.face is not None
            axis = grid.face[0]
            row = dense(space.at(axis, grid.rules[axis]))
            earlier = traces.get(axis, row[:0])
            row = row - matmul(matmul(row, earlier.T), earlier)
            traces[axis] = jnp.concatenate([earlier, row / jnp.linalg.norm(row)])
        return cls(traces, space.layout) if grids else None

    def off(self, x: Volume) -> Volume:
        """The nearest function that vanishes on these faces."""
        for axis, rows in self.traces.items():
            x -= self.layout.along(rows.T, self.layout.along(rows, x, axis), axis)
        return x

    def of_interior(self, axis: int, matrix: Matrix) -> Matrix:
        """A matrix on one axis's unknowns, applied to that function."""
        if axis not in self.traces:
            return matrix
        rows = self.traces[axis]
        matrix = dense(matrix)
        return matrix - matmul(matmul(matrix, rows.T), rows)
