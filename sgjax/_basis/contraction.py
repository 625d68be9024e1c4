"""Tensor-product contraction, on one device or many.

Only this file knows how a volume array is stored. Across devices it is cut into
slabs along axis 0, which is padded to a multiple of the device count. Matrices are
padded with zeros to match, so the padding never reaches a result.
"""

import dataclasses
import functools
import math
import operator
from collections.abc import Sequence
from typing import cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import AbstractMesh, AxisType, Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from .._runtime.types import Devices, Real
from .matrix import BlockMatrix, Matrix, dense, row_sums

Volume = Float[Real, "*volume"]

# Products with a known volume of more entries take XLA seconds to fold.
_FOLDED = 20_000


def unfolded(table: np.ndarray) -> Array:
    """Keeps XLA from working out arithmetic on a large table as it compiles."""
    return jax.lax.optimization_barrier(table)


@overload
def matmul(a: Array, b: Real) -> Array: ...
@overload
def matmul(a: Real, b: Real) -> Real: ...
def matmul(a: Real, b: Real) -> Real:
    """A product in full precision. NumPy matrices are multiplied while tracing."""
    if isinstance(a, np.ndarray) and isinstance(b, np.ndarray):
        return a @ b
    return jnp.matmul(a, b, precision="highest")


def _along(matrix: Matrix, x: Volume, axis: int) -> Volume:
    shape = (*x.shape[:axis], matrix.shape[0], *x.shape[axis + 1 :])
    is_dense = not isinstance(matrix, BlockMatrix)
    if axis == 0:
        columns = x.reshape(x.shape[0], -1)
        product = matmul(matrix, columns) if is_dense else matrix @ columns
        return product.reshape(shape)
    if axis == x.ndim - 1 and is_dense:
        return matmul(x.reshape(-1, x.shape[-1]), matrix.T).reshape(shape)
    return jnp.moveaxis(_along(matrix, jnp.moveaxis(x, axis, 0), 0), 0, axis)


def _across_slabs(matrix: Real, slab: Volume, mesh: Mesh | AbstractMesh) -> Volume:
    """Trades the slab for whole columns, multiplies them, and trades back."""
    names = mesh.axis_names
    width = math.prod(slab.shape[1:])
    columns = jnp.pad(slab.reshape(-1, width), [(0, 0), (0, -width % mesh.size)])
    columns = jax.lax.all_to_all(columns, names, 1, 0, tiled=True)
    rows = jax.lax.all_to_all(matmul(matrix, columns), names, 0, 1, tiled=True)
    return rows[:, :width].reshape(-1, *slab.shape[1:])


@dataclasses.dataclass(frozen=True)
class Layout:
    """Where volume arrays live: on one device, or in slabs over a mesh."""

    mesh: Mesh | None = None

    @classmethod
    def over(cls, devices: Devices) -> "Layout":
        """The layout for a user's `devices` argument."""
        if devices is None:
            return cls()
        flat = np.ravel(devices.devices if isinstance(devices, Mesh) else devices)
        valid = all(isinstance(device, jax.Device) for device in flat)
        if not valid or not 0 < len(flat) == len(set(flat)):
            raise ValueError(
                "`devices` must be a mesh or a list of distinct devices, such as "
                f"`jax.devices()`, but is {devices!r}."
            )
        context = jax.sharding.get_abstract_mesh()
        if not context.empty and context.size != len(flat):
            raise ValueError(
                f"`devices` holds {len(flat)} devices, but the mesh of `jax.set_mesh` "
                f"has {context.size}; pass that mesh, or solve outside it."
            )
        return cls(Mesh(flat, ("slabs",), axis_types=(AxisType.Auto,)))

    def _present_mesh(self) -> Mesh | AbstractMesh | None:
        """The mesh over which slabs are spread now; `None` if they stay together.

        Inside `jax.set_mesh`, JAX allows no other mesh. If its axes are explicit, only
        a compiled solve is split, since that makes them automatic.
        """
        context = jax.sharding.get_abstract_mesh()
        if self.mesh is None or context.empty:
            return self.mesh
        is_usable = context.are_all_axes_auto and context.size == self.parts
        return context if is_usable else None

    @property
    def parts(self) -> int:
        return 1 if self.mesh is None else self.mesh.size

    def padded(self, shape: Sequence[int]) -> tuple[int, ...]:
        """The shape in which a volume is stored."""
        return (shape[0] + -shape[0] % self.parts, *shape[1:])

    def pad(self, x: Real, mode: str = "constant") -> Real:
        """Pads axis 0 to its stored length."""
        extra = -x.shape[0] % self.parts
        widths = [(0, extra)] + [(0, 0)] * (x.ndim - 1)
        return jnp.pad(x, widths, mode) if extra else x

    def split(self, x: Real, axis: int = 0) -> Volume:
        """Places each slab on its device."""
        if (mesh := self._present_mesh()) is None:
            return x
        spec = PartitionSpec(*[None] * axis, mesh.axis_names)
        return jax.lax.with_sharding_constraint(x, NamedSharding(mesh, spec))

    def zeros(self, shape: Sequence[int]) -> Volume:
        return self.split(jnp.zeros(self.padded(shape)))

    def spread(self, vectors: Sequence[Real], mode: str = "constant") -> list[Volume]:
        """Shapes one vector for each axis so that it broadcasts against a volume."""
        stored = [self.split(self.pad(vectors[0], mode)), *vectors[1:]]
        axes = range(len(vectors))
        return [
            jnp.expand_dims(vector, [other for other in axes if other != axis])
            for axis, vector in enumerate(stored)
        ]

    def outer(self, vectors: Sequence[Real]) -> Volume:
        if math.prod(map(len, vectors)) > _FOLDED and isinstance(
            vectors[0], np.ndarray
        ):
            vectors = [unfolded(vectors[0]), *vectors[1:]]
        return functools.reduce(operator.mul, self.spread(vectors))

    def outer_sum(self, vectors: Sequence[Real]) -> Volume:
        return functools.reduce(operator.add, self.spread(vectors, "edge"))

    def along(self, matrix: Matrix, x: Volume, axis: int) -> Volume:
        """Applies a matrix to one axis."""
        if self.mesh is not None and axis == 0:
            matrix = self.pad(self.pad(dense(matrix)).T).T
        if (mesh := self._present_mesh()) is None:
            return _along(matrix, x, axis)
        if axis == 0:
            local = functools.partial(_across_slabs, mesh=mesh)
        else:
            local = functools.partial(_along, axis=axis)
        slabs = PartitionSpec(mesh.axis_names)
        return jax.shard_map(
            local, mesh=mesh, in_specs=(PartitionSpec(), slabs), out_specs=slabs
        )(cast(Real, matrix), x)

    def contract(self, matrices: Sequence[Matrix], x: Volume) -> Volume:
        """Applies one matrix to each axis; a scalar `x` stands for a constant array."""
        if x.ndim == 0:
            return x * self.outer([row_sums(matrix) for matrix in matrices])
        plain = [
            m for m in matrices if not (isinstance(m, BlockMatrix) or 1 in m.shape)
        ]
        if self.mesh is not None or len(plain) < len(matrices):
            growth = [matrix.shape[0] / matrix.shape[1] for matrix in matrices]
            for axis in np.argsort(growth).tolist():
                x = self.along(matrices[axis], x, axis)
            return x
        # Contracting the last axis into the first needs no transposition.
        for matrix in reversed(plain):
            x = matmul(matrix, x.reshape(-1, matrix.shape[1]).T)
        return x.reshape([matrix.shape[0] for matrix in matrices])

    def to_nodes(self, matrices: Sequence[Matrix], x: Volume) -> Volume:
        """`contract`, but the padding repeats the last node, as that of data does.

        A pointwise function then sees no value that is not on the grid.
        """
        first, *rest = matrices
        if self.parts > 1:
            first = self.pad(dense(first), "edge")
        return self.contract([first, *rest], x)

    def at_point(self, vectors: Sequence[Real], x: Volume) -> Float[Real, ""]:
        """Contracts every axis with a vector."""
        for vector in [*vectors[:0:-1], self.pad(vectors[0])]:
            x = matmul(x, vector)
        return x

    def from_points(self, matrices: Sequence[Real], values: Real) -> Volume:
        """The sum, over rows, of value times outer product: `at_point` transposed."""
        rest = values[:, None]
        for matrix in matrices[1:]:
            rest = (rest[:, :, None] * matrix[:, None, :]).reshape(len(values), -1)
        first = self.split(self.pad(matrices[0].T))
        return matmul(first, rest).reshape(-1, *[m.shape[1] for m in matrices[1:]])


def inner(a: Volume, b: Volume) -> Float[Array, ""]:
    return jnp.vdot(a, b, precision="highest")


def safe_norm(x: Volume) -> Float[Array, ""]:
    """The 2-norm, free of overflow and with a finite derivative at zero."""
    peak = jax.lax.stop_gradient(jnp.max(jnp.abs(x)))
    zero = peak == 0
    unit = x / jnp.where(zero, 1, peak)
    return peak * jnp.sqrt(jnp.where(zero, 1, inner(unit, unit)))


def safe_root(square: Real) -> Float[Array, ""]:
    """The square root, with a finite derivative at zero."""
    return jnp.where(square == 0, 0, jnp.sqrt(jnp.where(square == 0, 1, square)))


def with_scattered_signs(x: Real) -> Real:
    """`x` times signs with no pattern, as those of rounding errors have none."""
    index = jnp.arange(x.size, dtype=x.dtype).reshape(x.shape)
    return x * jnp.sign(jnp.sin(index**2))
