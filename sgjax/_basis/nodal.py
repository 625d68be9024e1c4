"""The unknowns of an axis of elements: values at the Lobatto nodes."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._runtime.memory import require_memory
from .._runtime.types import Real, Record
from .axis import ElementAxis
from .contraction import matmul
from .matrix import (
    Blocks,
    Matrix,
    array_module,
    dense,
    from_blocks,
    scale_columns,
    scale_rows,
    traced_once,
)
from .rules import ElementRule


def _inverse(xp: Any, matrix: Float[Real, "n n"]) -> Float[Real, "n n"]:
    """Scaled to a unit diagonal first, since graded rows differ by many decades."""
    scale = xp.diag(matrix) ** -0.5
    scales = scale[:, None] * scale[None]
    return xp.linalg.inv(matrix * scales) * scales


def eigenvectors(roots: Float[Real, "m n"]) -> Float[Real, "n n"]:
    """The eigenvectors of the stiffness `roots.T @ roots`, by rising eigenvalue.

    Grading spreads the eigenvalues so far that the small ones would drown in rounding.
    Inverting with a shift midway leaves both ends half of the lost digits.
    """
    xp = array_module(roots)
    stiffness = matmul(roots.T, roots)
    shift = xp.sqrt(1 + xp.diag(stiffness).max()) * xp.eye(
        len(stiffness), dtype=roots.dtype
    )
    return xp.linalg.eigh(_inverse(xp, stiffness + shift))[1][:, ::-1]


class NodalBasis(Record):
    """Continuous functions, each zero at all Lobatto nodes but one.

    They are scaled to be orthonormal under the Lobatto rule, so the mass is the
    identity, as in the modes of one polynomial.

    Attributes:
        robin: The ratios of ψ′·n + ratio·ψ = 0 at the ends, for `eigenpairs`.
    """

    axis: ElementAxis
    dirichlet: tuple[bool, bool] = eqx.field(static=True)
    robin: Float[Real, " 2"] | None = None
    periodic: bool = eqx.field(static=True, default=False)

    @property
    def degree(self) -> int:
        return self.axis.degree

    @property
    def size(self) -> int:
        return self.axis.pattern.nodes - sum(self.dirichlet) - self.periodic

    def unknowns(self, nodes: Int[np.ndarray, "..."]) -> Int[np.ndarray, "..."]:
        """The index of each node's unknown; −1 if it has none."""
        if self.periodic:
            return np.where(nodes >= 0, nodes % self.size, -1)
        index = nodes - self.dirichlet[0]
        return np.where((index >= 0) & (index < self.size), index, -1)

    @traced_once
    def masses(self) -> Float[Real, " size"]:
        """The weight of each unknown's node."""
        tables = self.axis.tables
        weights = self.axis.lobatto().weights
        joined = tables.joined[tables.is_entry]
        wanted = np.arange(self.size) + self.dirichlet[0]
        first, last = (
            np.searchsorted(joined, wanted, side) for side in ("left", "right")
        )
        masses = weights[first] + weights[last - 1] * (last - first > 1)
        if self.periodic:
            masses = masses + weights[-1] * (wanted == 0)
        return masses.astype(self.axis.cuts.dtype)

    @traced_once
    def at(self, rule: ElementRule, slope: bool = False) -> Matrix:
        """Unknowns to values, or to slopes, at a rule's nodes."""
        axis = self.axis
        columns = self.unknowns(self.axis.tables.joined)
        patches = rule.lagrange_patches(axis, slope)
        matrix = rule.matrix(axis, patches, columns, self.size, slope)
        return scale_columns(matrix, self.masses() ** -0.5)

    @traced_once
    def to_legendre(self) -> Matrix:
        tables = self.axis.tables
        blocks = Blocks(
            tables.interpolation, tables.entries, self.unknowns(tables.joined)
        )
        matrix = from_blocks([blocks], (self.axis.size, self.size))
        matrix = scale_rows(self.axis.fractions()[tables.owner] ** 0.5, matrix)
        return scale_columns(matrix, self.masses() ** -0.5)

    @traced_once
    def eigenpairs(self) -> tuple[Float[Real, " size"], Float[Real, "size size"]]:
        """The basis in which the stiffness is diagonal too. It has no derivative."""
        require_memory(
            8 * self.size**2,
            f"The eigenbasis of {self.size:,} unknowns on an axis",
            "use `CellPreconditioner`",
        )
        basis = jax.lax.stop_gradient(self)
        rule = basis.axis.lobatto()
        dtype = basis.axis.cuts.dtype
        roots = dense(scale_rows(rule.weights**0.5, basis.at(rule, slope=True)))
        if basis.robin is not None:
            ends = dense(basis.at(rule))[np.array([0, -1])]
            roots = jnp.concatenate([roots, jnp.sqrt(basis.robin / 2)[:, None] * ends])
        roots = roots.astype(dtype)
        vectors = eigenvectors(roots)
        return (matmul(roots, vectors) ** 2).sum(axis=0), vectors
