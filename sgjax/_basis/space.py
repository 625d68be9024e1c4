"""The spaces in which a solution is sought: tensor products of one basis an axis."""

import abc
from collections.abc import Callable
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from .._runtime.types import Real, Record
from . import legendre
from .axis import AbstractAxis, ElementAxis, polynomials
from .contraction import Layout, Volume, matmul
from .fourier_like import FourierLikeBasis
from .matrix import Matrix, dense, scale_rows
from .nodal import NodalBasis
from .rules import ElementRule, Rule, overrating

VolumeMap: TypeAlias = Callable[[PyTree[Volume]], PyTree[Volume]]


class AbstractSpace(Record):
    """Functions on a box, held as arrays of unknowns whose mass is the identity."""

    bases: eqx.AbstractVar[tuple[FourierLikeBasis, ...] | tuple[NodalBasis, ...]]
    lengths: eqx.AbstractVar[Float[Real, " d"]]
    layout: eqx.AbstractVar[Layout]

    @property
    @abc.abstractmethod
    def axes(self) -> tuple[AbstractAxis, ...]: ...

    @abc.abstractmethod
    def at(self, axis: int, rule: Any, slope: bool = False) -> Matrix:
        """Unknowns to values, or to slopes, at the nodes of a rule on that axis."""

    @abc.abstractmethod
    def loads(self, axis: int, rule: Any) -> Matrix:
        """Values at those nodes to their integrals against the basis."""

    @abc.abstractmethod
    def to_legendre(self, x: Volume) -> Volume: ...

    @abc.abstractmethod
    def from_legendre(self, coefficients: Volume) -> Volume:
        """The nearest function of the space."""

    @abc.abstractmethod
    def series_weights(self) -> Volume | float:
        """The mean square of each Legendre polynomial, as the mass measures it."""

    @abc.abstractmethod
    def eigenvalues(self) -> list[Float[Real, " _"]]:
        """The eigenvalues of −∂² on each axis, in its [−1, 1]."""

    @abc.abstractmethod
    def eigenvectors(self) -> list[Real] | None:
        """Each axis's eigenfunctions as columns; `None` if they are the basis."""

    @abc.abstractmethod
    def of_eigenfunctions(self, axis: int, matrix: Matrix) -> Real:
        """A matrix on one axis's unknowns, as one on its eigenfunctions."""

    @abc.abstractmethod
    def node_weights(self) -> list[Real]:
        """The weights of each axis's distinct Lobatto nodes that no face fixes."""

    @abc.abstractmethod
    def to_nodal(self) -> list[Real] | None:
        """Each axis's matrix from unknowns to nodal values times root weights.

        `None` if the unknowns are just that.
        """

    @abc.abstractmethod
    def at_nodes(self, load: Volume) -> Volume:
        """A load against each node's Lagrange function. No face may be fixed."""

    @property
    def dim(self) -> int:
        return len(self.bases)

    @property
    def degree(self) -> tuple[int, ...]:
        return tuple(basis.degree for basis in self.bases)

    @property
    def shape(self) -> tuple[int, ...]:
        """The stored shape of an array of unknowns."""
        return self.layout.padded([basis.size for basis in self.bases])

    @property
    def dtype(self) -> np.dtype:
        return self.lengths.dtype

    def zeros(self) -> Volume:
        return self.layout.zeros(self.shape)

    def node_roots(self) -> Volume:
        """The root of each free node's weight."""
        return self.layout.outer([jnp.sqrt(w) for w in self.node_weights()])

    def carried(self, x: Volume, other: Self) -> Volume:
        """The unknowns with the nodal values that x has on the cuts of `other`."""
        return x

    def one(self) -> Volume:
        """The Legendre coefficients of the function 1."""
        return self.layout.outer([axis.constant() for axis in self.axes])

    def stiffness(self, alpha: Float[Real, " d"] | float) -> Volume:
        """The eigenvalues of −Σ αᵢ ∂ᵢ²."""
        scales = alpha * (2 / self.lengths) ** 2
        return self.layout.outer_sum(
            [scales[axis] * values for axis, values in enumerate(self.eigenvalues())]
        )


class ModalSpace(AbstractSpace):
    """One polynomial, in modes that diagonalise the stiffness."""

    bases: tuple[FourierLikeBasis, ...]
    lengths: Float[Real, " d"]
    layout: Layout = eqx.field(static=True)

    @property
    def axes(self):
        return polynomials(self.degree)

    def at(self, axis: int, rule: Rule, slope: bool = False) -> Real:
        values = rule.vandermonde(self.axes[axis], slope)
        return matmul(values, self.bases[axis].coefficients)

    def loads(self, axis: int, rule: Rule) -> Real:
        if not rule.is_lobatto:  # Rounded as a Robin term is, which it may cancel.
            return rule.weights[None] * self.at(axis, rule).T
        # Exact for the interpolant of values at the Lobatto nodes.
        return matmul(self.bases[axis].coefficients.T, rule.projection(self.axes[axis]))

    def to_legendre(self, x):
        return self.layout.contract([b.coefficients for b in self.bases], x)

    def from_legendre(self, coefficients):
        matrices = [  # The polynomial may be of any degree.
            matmul(basis.coefficients.T, np.eye(basis.degree + 1, length))
            for basis, length in zip(self.bases, coefficients.shape, strict=True)
        ]
        return self.layout.contract(matrices, coefficients)

    def series_weights(self):
        return 1.0

    def eigenvalues(self):
        return [basis.eigenvalues for basis in self.bases]

    def eigenvectors(self):
        return None

    def of_eigenfunctions(self, axis, matrix):
        return dense(matrix)

    def node_weights(self) -> list[Real]:
        return list(map(_free_weights, self.bases))

    def to_nodal(self) -> list[Real]:
        return [
            _free_weights(basis)[:, None] ** 0.5
            * self.at(i, axis.lobatto())[_free(basis)]  # pyright: ignore[reportArgumentType]
            for i, (basis, axis) in enumerate(zip(self.bases, self.axes, strict=True))
        ]

    def at_nodes(self, load):
        matrices = [
            matmul(legendre.lobatto(basis.degree).interpolation.T, basis.coefficients)
            for basis in self.bases
        ]
        return self.layout.contract(matrices, load)


def _free(basis: FourierLikeBasis) -> slice:
    return slice(int(basis.dirichlet[0]), basis.dirichlet[0] + basis.size)


def _free_weights(basis: FourierLikeBasis) -> np.ndarray:
    weights = basis.weights[_free(basis)].copy()
    weights[0] *= 1 + basis.periodic
    return weights


class NodalSpace(AbstractSpace):
    """Continuous piecewise polynomials, with the mass of the Lobatto rule."""

    bases: tuple[NodalBasis, ...]
    lengths: Float[Real, " d"]
    layout: Layout = eqx.field(static=True)

    @property
    def axes(self) -> tuple[ElementAxis, ...]:
        return tuple(basis.axis for basis in self.bases)

    def at(self, axis: int, rule: ElementRule, slope: bool = False) -> Matrix:
        return self.bases[axis].at(rule, slope)

    def loads(self, axis: int, rule: ElementRule) -> Matrix:
        return scale_rows(rule.weights, self.at(axis, rule)).T

    def to_legendre(self, x):
        return self.layout.contract([b.to_legendre() for b in self.bases], x)

    def from_legendre(self, coefficients):
        matrices = [
            scale_rows(overrating(basis.axis.tables), basis.to_legendre()).T
            for basis in self.bases
        ]
        return self.layout.contract(matrices, coefficients)

    def series_weights(self):
        return self.layout.outer([overrating(axis.tables) for axis in self.axes])

    def eigenvalues(self):
        return [basis.eigenpairs()[0] for basis in self.bases]

    def of_eigenfunctions(self, axis, matrix):
        return matmul(dense(matrix), self.bases[axis].eigenpairs()[1])

    def node_weights(self):
        return [basis.masses() for basis in self.bases]

    def carried(self, x, other):
        pairs = zip(self.node_weights(), other.node_weights(), strict=True)
        return x * self.layout.outer([jnp.sqrt(own / old) for own, old in pairs])

    def to_nodal(self):
        return None

    def at_nodes(self, load):
        return self.node_roots() * load

    def eigenvectors(self):
        return [basis.eigenpairs()[1] for basis in self.bases]
