"""Dirichlet faces whose values a control moves.

They stay open in the space. The PDE is tested only with the functions that vanish on
them, and the other equations say that the state's trace is the given value.
"""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Layout, Volume, matmul
from .._basis.matrix import Matrix, dense
from .._basis.space import AbstractSpace
from .._runtime.types import Face, Real
from .._sampling.pde import SampledPDE


class HeldFaces(eqx.Module):
    """Which faces are held, and how to keep functions off them.

    Attributes:
        traces: For each axis with such a face, orthonormal rows that span the values
            of its functions there.
        is_transposed: Whether the operator's trial functions vanish instead.
    """

    faces: tuple[Face, ...] = eqx.field(static=True)
    traces: dict[int, Float[Real, "ends n"]]
    layout: Layout = eqx.field(static=True)
    is_transposed: bool = eqx.field(static=True, default=False)

    def interior(self, x: Volume) -> Volume:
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


def held_faces(pde: SampledPDE, space: AbstractSpace) -> HeldFaces | None:
    faces = []
    traces = {}
    for trace in pde.traces:
        grid = trace.coefficient.samples.grid
        axis = grid.face[0]
        row = dense(space.at(axis, grid.rules[axis]))
        earlier = traces.get(axis, row[:0])
        row = row - matmul(matmul(row, earlier.T), earlier)
        traces[axis] = jnp.concatenate([earlier, row / jnp.linalg.norm(row)])
        faces.append(grid.face)
    return HeldFaces(tuple(faces), traces, space.layout) if faces else None
