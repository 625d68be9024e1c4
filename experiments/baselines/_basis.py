"""The paper's Fourier-like basis on (−1, 1), and tensor products of it."""

import functools
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from numpy.polynomial import legendre
from numpy.typing import ArrayLike
from scipy import linalg, special

from ._cases import CHECK_POINTS, Case


@dataclass(frozen=True)
class Basis:
    """Functions ψₖ, zero at ±1, with ∫ψⱼ'ψₖ' = δⱼₖ and ∫ψⱼψₖ = eigenvalues[k]·δⱼₖ."""

    nodes: np.ndarray  # Legendre-Gauss-Lobatto.
    weights: np.ndarray
    eigenvalues: np.ndarray
    series: np.ndarray  # Column k holds the Legendre coefficients of ψₖ.
    values: np.ndarray  # ψₖ at node i.
    derivative: np.ndarray  # From values at the nodes to slopes at the nodes.

    def diagonals(self, dim: int) -> tuple[np.ndarray, np.ndarray]:
        """The mass and the stiffness matrix of the tensor basis, both diagonal."""
        mass = functools.reduce(np.multiply.outer, [self.eigenvalues] * dim)
        inverses = functools.reduce(np.add.outer, [1 / self.eigenvalues] * dim)
        return mass, mass * inverses

    def load(self, samples: ArrayLike, dim: int) -> np.ndarray:
        """∫fψ for every ψ of the tensor basis, given f at the nodes."""
        samples = np.broadcast_to(samples, self.nodes.shape * dim)
        return transform(self.values.T * self.weights, samples)


@functools.cache
def fourier_like_basis(degree: int) -> Basis:
    inner, _ = special.roots_jacobi(degree - 1, 1, 1)
    nodes = np.concatenate([[-1.0], inner, [1.0]])
    vandermonde = legendre.legvander(nodes, degree)
    last = vandermonde[:, -1]
    weights = 2 / (degree * (degree + 1) * last**2)

    shape = (degree + 1, degree - 1)
    shen = (np.eye(*shape) - np.eye(*shape, -2)) / np.sqrt(4 * np.arange(shape[1]) + 6)
    norms = 2 / (2 * np.arange(degree + 1) + 1)
    eigenvalues, rotation = linalg.eigh(shen.T * norms @ shen)
    series = shen @ rotation

    derivative = np.outer(last, 1 / last)
    derivative /= np.subtract.outer(nodes, nodes) + np.eye(degree + 1)
    derivative -= np.diag(derivative.sum(axis=1))  # A constant has no slope.
    return Basis(nodes, weights, eigenvalues, series, vandermonde @ series, derivative)


def along(matrix: np.ndarray, array: np.ndarray, axis: int) -> np.ndarray:
    """Apply `matrix` along one axis, as BLAS products that need no transposed copy."""
    before, size, after = array.shape[:axis], array.shape[axis], array.shape[axis + 1 :]
    if after:
        result = matrix @ array.reshape(*before, size, -1)
    else:
        result = array.reshape(-1, size) @ matrix.T
    return result.reshape(*before, len(matrix), *after)


def transform(matrix: np.ndarray, array: np.ndarray) -> np.ndarray:
    """Apply `matrix` along every axis: one large product each, rotating the axes."""
    dim = array.ndim
    for _ in range(dim):
        array = matrix @ array.reshape(-1, matrix.shape[1]).T
    return array.reshape((len(matrix),) * dim)


class SpectralSolution(NamedTuple):
    """The coefficients of y and u in a tensor basis."""

    basis: Basis
    state: np.ndarray
    control: np.ndarray
    iterations: int | None = None

    def error(self, case: Case) -> float:
        values = legendre.legval(CHECK_POINTS, self.basis.series).T
        return case.error(
            transform(values, self.state), transform(values, self.control)
        )
