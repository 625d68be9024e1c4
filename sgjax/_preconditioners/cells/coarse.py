"""The exact Galerkin solve on the coarse space."""

import functools
import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from ..._basis.contraction import Layout, Volume, matmul
from ..._basis.matrix import Matrix
from ..._basis.tridiagonal import Algebra, Factors
from ..._grids.grid import lobatto_grid
from ..._operators.forms import Form, mass_forms, operator_forms
from ..._operators.quadrature import GridQuadrature
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._runtime.types import Real
from ..robust.gauss_jordan import invert
from .coarse_space import CoarseSpace

# A pivot is one node, with all its fields.
_DENSE_BLOCKS = {
    n: Algebra(functools.partial(invert, pivot=n), matmul, matmul) for n in (1, 2)
}


def _cell_matrices(coarse: CoarseSpace, forms: Sequence[Form]) -> Volume:
    """Every cell's matrix. Each axis runs over its cells and pairs of functions."""
    shape = [axis.unknowns().size * (axis.degree + 1) for axis in coarse.axes]
    total = jnp.zeros(shape, coarse.axes[0].basis.axis.cuts.dtype)
    for quadrature, weight, *slopes in forms:
        products = [
            axis.products(rule, (i == slopes[0], i == slopes[1]))
            for i, (axis, rule) in enumerate(
                zip(coarse.axes, quadrature.rules, strict=True)
            )
        ]
        stretch = math.prod(
            2 / quadrature.space.lengths[i] for i in slopes if i is not None
        )
        total += stretch * quadrature.against(products, weight)[: shape[0]]
    return total


def _assembled(coarse: CoarseSpace, cells: Volume) -> Float[Array, "k 3 m m"]:
    """Adds the cells' matrices into block rows, each of three blocks or of one."""
    count, length = coarse.blocks
    indices = []
    for repeat in (lambda x, n: x.repeat(n, axis=1), lambda x, n: np.tile(x, n)):
        vectors = []
        for axis, stride in zip(coarse.axes, coarse.strides, strict=True):
            index = repeat(axis.unknowns(), axis.degree + 1).ravel()
            vectors.append(
                np.where(index < 0, -count * length, index * stride).astype(np.int32)
            )
        indices.append(Layout().outer_sum(jax.lax.optimization_barrier(vectors)))
    row, column = indices
    block = jnp.where((row < 0) | (column < 0), count, row // length)
    side = column // length - block + (count > 1)
    blank = jnp.zeros((count, 3 if count > 1 else 1, length, length), cells.dtype)
    return blank.at[block, side, row % length, column % length].add(cells, mode="drop")


def _transposed(rows: Float[Real, "k 3 m m"]) -> Float[Real, "k 3 m m"]:
    if len(rows) > 1:  # The blocks that roll round the ends are zero.
        parts = [jnp.roll(rows[:, 2], 1, 0), rows[:, 1], jnp.roll(rows[:, 0], -1, 0)]
        rows = jnp.stack(parts, axis=1)
    return rows.swapaxes(2, 3)


def _galerkin_matrix(
    system: AbstractSystem, coarse: CoarseSpace
) -> Float[Array, "k 3 m m"]:
    """The system on the coarse space, by its own quadratures, fields interleaved."""
    operator = system.operator
    space = operator.space
    lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))

    def matrix(forms: Sequence[Form], constant: Real | None) -> Array:
        identity = [] if constant is None else [Form(lobatto, constant)]
        return _assembled(coarse, _cell_matrices(coarse, [*forms, *identity]))

    rows = matrix(operator_forms(operator), operator.constant_gamma)
    if isinstance(system, SaddleSystem):
        b, masses = system.root_rho * rows, (system.state_mass, system.control_mass)
        o, c = (matrix(mass_forms(m.terms), m.constant) for m in masses)
        pairs = [jnp.stack(pair, axis=-1) for pair in ((o, _transposed(b)), (b, -c))]
        rows = jnp.stack(pairs, axis=3).reshape(*b.shape[:2], 2 * b.shape[2], -1)
    count, sides, size, _ = rows.shape
    is_padding = (
        np.arange(size) >= coarse.fields * math.prod(coarse.shape) - (count - 1) * size
    )
    return rows.at[-1, sides // 2].add(jnp.diag(jnp.asarray(is_padding, rows.dtype)))


class CoarseSolve(eqx.Module):
    layout: Layout = eqx.field(static=True)
    order: tuple[int, ...] = eqx.field(static=True)
    prolongations: list[Matrix]
    factors: Factors

    def __init__(self, system: AbstractSystem, coarse: CoarseSpace):
        self.layout, self.order = system.operator.space.layout, coarse.order
        self.prolongations = [axis.prolongation() for axis in coarse.axes]
        rows = _galerkin_matrix(system, coarse)
        blocks = rows[:, 0], rows[:, rows.shape[1] // 2], rows[:, -1]
        self.factors = Factors(_DENSE_BLOCKS[coarse.fields], *blocks)

    def __call__(self, fields: list[Volume]) -> list[Volume]:
        layout, restrictions = self.layout, [p.T for p in self.prolongations]
        restricted = [
            layout.contract(restrictions, x)[: restrictions[0].shape[0]] for x in fields
        ]
        rhs = jnp.stack([x.transpose(self.order) for x in restricted], axis=-1)
        count, size, _ = self.factors.inverses.shape
        padded = jnp.pad(rhs.ravel(), (0, count * size - rhs.size)).reshape(count, size)
        x = self.factors.solve(padded).ravel()[: rhs.size].reshape(rhs.shape)
        parts = (
            x[..., k].transpose(np.argsort(self.order).tolist())
            for k in range(len(fields))
        )
        return [
            layout.contract(self.prolongations, layout.split(layout.pad(p)))
            for p in parts
        ]
