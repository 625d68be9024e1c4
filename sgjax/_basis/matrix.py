"""One-axis matrices: dense while they are small, and otherwise held as blocks."""

import functools
import inspect
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple, TypeAlias, TypeVar, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.types import Real, Record

T = TypeVar("T")
Method = TypeVar("Method", bound=Callable)

# Up to this many rows or columns a dense product is quicker than gathering blocks.
_LARGEST_DENSE = 400


def array_module(*values: object) -> Any:
    """NumPy for NumPy arrays, so that work on them costs no run time; else JAX's."""
    holds_jax = any(isinstance(x, jax.Array) for x in jax.tree.leaves(values))
    return jnp if holds_jax else np


def traced_once(method: Method) -> Method:
    """Jits a method that a solve calls many times, unless it can run in NumPy."""
    has_slope = "slope" in inspect.signature(method).parameters
    jitted = jax.jit(method, static_argnames=["slope"] if has_slope else None)

    @functools.wraps(method)
    def call(*args: object, **kwargs: object) -> object:
        return (method if array_module(args) is np else jitted)(*args, **kwargs)

    return cast(Method, call)


class Blocks(NamedTuple):
    """Dense blocks and where they go. A negative index marks padding."""

    values: Float[Real, "blocks r c"]
    rows: Int[Real, "blocks r"]
    columns: Int[Real, "blocks c"]

    def unpadded(self) -> "Blocks":
        """The same matrix, with the padding zeroed and given a valid index."""
        rows = self.rows >= 0
        columns = self.columns >= 0
        values = self.values * (rows[:, :, None] & columns[:, None, :])
        return Blocks(values, self.rows * rows, self.columns * columns)


class BlockMatrix(Record):
    """A sum of blocks, whose product costs work in step with their size."""

    parts: tuple[Blocks, ...]
    shape: tuple[int, int] = eqx.field(static=True)

    @property
    def T(self) -> "BlockMatrix":
        parts = tuple(Blocks(v.swapaxes(1, 2), c, r) for v, r, c in self.parts)
        return BlockMatrix(parts, (self.shape[1], self.shape[0]))

    def __matmul__(self, x: Float[Real, "c k"]) -> Float[Array, "r k"]:
        x = jnp.asarray(x)
        total = jnp.zeros((self.shape[0], x.shape[1]), x.dtype)
        for values, rows, columns in self.parts:
            values = jnp.asarray(values, x.dtype)
            total = total.at[rows].add(
                jnp.matmul(values, x[columns], precision="highest")
            )
        return total


Matrix: TypeAlias = Float[Real, "r c"] | BlockMatrix


def dense(matrix: Matrix) -> Float[Real, "r c"]:
    if not isinstance(matrix, BlockMatrix):
        return matrix
    terms = []
    for values, rows, columns in matrix.parts:
        where = rows[:, :, None], columns[:, None, :]
        if array_module(values, where) is np:
            terms.append(np.zeros(matrix.shape))
            np.add.at(terms[-1], where, values)
        else:
            terms.append(jnp.zeros(matrix.shape, values.dtype).at[where].add(values))
    return sum(terms[1:], terms[0])


def from_blocks(parts: Iterable[Blocks], shape: tuple[int, int]) -> Matrix:
    matrix = BlockMatrix(tuple(part.unpadded() for part in parts), shape)
    return dense(matrix) if min(shape) <= _LARGEST_DENSE else matrix


def selection(indices: Int[Real, " r"], width: int) -> Matrix:
    """The matrix whose row i picks entry `indices[i]`."""
    count = len(indices)
    blocks = Blocks(np.ones((count, 1, 1)), np.arange(count)[:, None], indices[:, None])
    return from_blocks([blocks], (count, width))


def scale_rows(factors: Float[Real, " r"], matrix: Matrix) -> Matrix:
    if not isinstance(matrix, BlockMatrix):
        return factors[:, None] * _like(matrix, factors)
    parts = (
        Blocks(take(factors, rows)[:, :, None] * _like(values, factors), rows, columns)
        for values, rows, columns in matrix.parts
    )
    return BlockMatrix(tuple(parts), matrix.shape)


def scale_columns(matrix: Matrix, factors: Float[Real, " c"]) -> Matrix:
    return scale_rows(factors, matrix.T).T


def scatter_columns(
    matrix: Matrix, columns: Int[np.ndarray, " c"], width: int
) -> Matrix:
    """A wider matrix, with this one's columns at those places."""
    if not isinstance(matrix, BlockMatrix):
        blocks = Blocks(matrix[None], np.arange(len(matrix))[None], columns[None])
        return from_blocks([blocks], (len(matrix), width))
    parts = tuple(Blocks(v, r, take(columns, c)) for v, r, c in matrix.parts)
    return BlockMatrix(parts, (matrix.shape[0], width))


def squared(matrix: Matrix) -> Matrix:
    """Entry by entry; no two blocks may share an entry."""
    if not isinstance(matrix, BlockMatrix):
        return matrix**2
    parts = tuple(Blocks(v**2, r, c) for v, r, c in matrix.parts)
    return BlockMatrix(parts, matrix.shape)


def row_sums(matrix: Matrix) -> Float[Real, " r"]:
    if not isinstance(matrix, BlockMatrix):
        return matrix.sum(axis=1)
    return (matrix @ np.ones((matrix.shape[1], 1)))[:, 0]


def as_dtype(tree: T, dtype: np.dtype) -> T:
    """Converts the floats of matrices, whose constant parts are float64."""
    convert = lambda x: x.astype(dtype) if eqx.is_inexact_array(x) else x
    return jax.tree.map(convert, tree)


def take(table: Real, indices: Int[Real, "..."]) -> Real:
    """`table[indices]`, whichever of them is traced."""
    return array_module(table, indices).asarray(table)[indices]


def _like(constant: Real, other: Real) -> Real:
    """Keeps a NumPy constant from widening float32 work to float64."""
    is_constant = isinstance(constant, np.ndarray) and isinstance(other, jax.Array)
    return constant.astype(other.dtype) if is_constant else constant
