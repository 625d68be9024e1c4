"""Transforms between modes and the nodes of a grid."""

import abc
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Volume, matmul
from .._basis.space import Space
from .._sampling.grid import Grid, Rule
from .._types import Real

Matrices = tuple[Real, ...]


def _swapped(matrices: Matrices, axis: int, matrix: Real) -> Matrices:
    return (*matrices[:axis], matrix, *matrices[axis + 1 :])


def _lobatto_cells(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and widths of cells that give each Lobatto node its weight."""
    widths = 2 * legendre.lobatto(degree).weights
    return np.cumsum([-1, *widths]), widths


class AbstractQuadrature(eqx.Module):
    """Weighted points. `test` is the transpose of `evaluate`, times the weights."""

    space: eqx.AbstractVar[Space]

    @abc.abstractmethod
    def evaluate(self, x: Volume, in_legendre: bool = False) -> Real:
        """Values of a polynomial given in modes, or in Legendre coefficients."""

    @abc.abstractmethod
    def test(self, values: Real) -> Volume:
        """The integral of the values against each mode."""

    @abc.abstractmethod
    def integrate(self, values: Real) -> Float[Real, ""]: ...

    @abc.abstractmethod
    def lump(self, values: Real) -> Volume:
        """Averages over the cell of each Lobatto node, for preconditioners."""


class GridQuadrature(AbstractQuadrature):
    """A tensor grid, on which a transform is one matrix product an axis."""

    space: Space
    grid: Grid
    polynomials: Matrices
    modes: Matrices
    tests: Matrices

    def __init__(self, space: Space, grid: Grid):
        self.space, self.grid = space, grid
        self.polynomials = tuple(map(Rule.vandermonde, grid.rules, space.degree))
        self.modes = tuple(
            matmul(matrix, basis.coefficients)
            for matrix, basis in zip(self.polynomials, space.bases, strict=True)
        )
        self.tests = tuple(
            (matrix * rule.weights[:, None]).T
            for matrix, rule in zip(self.modes, grid.rules, strict=True)
        )

    def evaluate(self, x, in_legendre=False):
        matrices = self.polynomials if in_legendre else self.modes
        return self.space.layout.to_nodes(matrices, x)

    def test(self, values):
        return self.space.layout.contract(self.tests, values)

    def integrate(self, values):
        layout = self.space.layout
        values = jnp.broadcast_to(values, layout.padded(self.grid.shape))
        return layout.at_point([rule.weights for rule in self.grid.rules], values)

    def load(self, values: Real) -> Volume:
        """Like `test`, but exact for the interpolant of values at Lobatto nodes."""
        matrices = [
            matmul(basis.coefficients.T, rule.projection(basis.degree))
            for basis, rule in zip(self.space.bases, self.grid.rules, strict=True)
        ]
        return self.space.layout.contract(matrices, values)

    def gradient(self, x: Volume, values: Real, in_legendre: bool) -> list[Real]:
        """The gradient at the nodes, given also the values there."""
        layout, axes = self.space.layout, range(self.space.dim)
        if self.grid.is_lobatto:
            return [layout.along(self._differentiation(i), values, i) for i in axes]
        matrices = self.polynomials if in_legendre else self.modes
        return [
            layout.contract(_swapped(matrices, i, self.slopes(i, in_legendre)), x)
            for i in axes
        ]

    def test_with_flux(self, values: Real | None, flux: Sequence[Real]) -> Volume:
        """The integral of values·ψ + flux·∇ψ for each mode ψ."""
        layout = self.space.layout
        terms = [] if values is None else [values]
        if self.grid.is_lobatto:
            terms += [
                layout.along(self._weak_differentiation(i), f, i)
                for i, f in enumerate(flux)
            ]
            return self.test(sum(terms[1:], terms[0]))
        terms = [self.test(term) for term in terms]
        for i, f in enumerate(flux):
            slopes = self.slopes(i, False) * self.grid.rules[i].weights[:, None]
            terms.append(layout.contract(_swapped(self.tests, i, slopes.T), f))
        return sum(terms[1:], terms[0])

    def lump(self, values):
        if self.grid.is_lobatto:
            return values
        matrices = []
        for rule, degree in zip(self.grid.rules, self.space.degree, strict=True):
            edges, widths = _lobatto_cells(degree)
            ends = rule.start + 2 * jnp.cumsum(rule.weights)
            right = jnp.minimum(edges[1:, None], ends[None])
            left = jnp.maximum(edges[:-1, None], (ends - 2 * rule.weights)[None])
            matrices.append(jnp.maximum(right - left, 0) / widths[:, None])
        return self.space.layout.to_nodes(matrices, values)

    def _stretch(self, axis: int) -> Real:
        return 2 / self.space.lengths[axis]

    def _differentiation(self, axis: int) -> Real:
        rule = legendre.lobatto(self.space.degree[axis])
        return self._stretch(axis) * rule.differentiation.astype(self._dtype)

    def _weak_differentiation(self, axis: int) -> Real:
        rule = legendre.lobatto(self.space.degree[axis])
        adjoint = rule.differentiation.T * rule.weights / rule.weights[:, None]
        return self._stretch(axis) * adjoint.astype(self._dtype)

    def slopes(self, axis: int, in_legendre: bool) -> Real:
        basis = self.space.bases[axis]
        matrix = legendre.derivative(basis.degree).astype(self._dtype)
        if not in_legendre:
            matrix = matmul(matrix, basis.coefficients)
        return self._stretch(axis) * matmul(self.polynomials[axis], matrix)

    @property
    def _dtype(self) -> np.dtype:
        return self.space.lengths.dtype


class PointQuadrature(AbstractQuadrature):
    """Scattered points of unit weight, given in reference coordinates."""

    space: Space
    points: Float[Real, "d n"]
    polynomials: Matrices
    modes: Matrices

    def __init__(self, space: Space, points: Float[Real, "d n"]):
        self.space, self.points = space, points
        self.polynomials = tuple(map(legendre.vandermonde, points, space.degree))
        self.modes = tuple(
            matmul(matrix, basis.coefficients)
            for matrix, basis in zip(self.polynomials, space.bases, strict=True)
        )

    def evaluate(self, x, in_legendre=False):
        rows = self.polynomials if in_legendre else self.modes
        return jax.vmap(self.space.layout.at_point, in_axes=(0, None))(rows, x)

    def test(self, values):
        return self.space.layout.from_points(self.modes, values)

    def integrate(self, values):
        return jnp.sum(values)

    def lump(self, values):
        matrices = []
        for t, degree in zip(self.points, self.space.degree, strict=True):
            edges, widths = _lobatto_cells(degree)
            cell = jnp.searchsorted(edges[1:-1], t)
            matrices.append(jax.nn.one_hot(cell, degree + 1) * (2 / widths[None]))
        values = jnp.broadcast_to(values, self.points.shape[1:])
        return self.space.layout.from_points(matrices, values)
