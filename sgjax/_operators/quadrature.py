"""Transforms between modes and the nodes of a grid."""

import abc
from collections.abc import Mapping, Sequence
from typing import Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.contraction import Volume
from .._basis.matrix import Matrix, as_dtype, dense, scale_rows, squared
from .._basis.rules import AbstractRule, Rule
from .._basis.space import AbstractSpace
from .._data.box import Box
from .._grids.grid import Grid, Points
from .._runtime.types import Real, Record

T = TypeVar("T")
Matrices = tuple[Matrix, ...]


def _swapped(matrices: Matrices, axis: int, matrix: Matrix) -> Matrices:
    return (*matrices[:axis], matrix, *matrices[axis + 1 :])


def _lobatto_cells(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The edges and widths of cells that give each Lobatto node its weight."""
    widths = 2 * legendre.lobatto(degree).weights
    return np.cumsum([-1, *widths]), widths


class AbstractCoupling(Record):
    """Weighted values of a function. `test` is `evaluate` transposed, times weights."""

    @property
    def is_thin(self) -> bool:
        """Whether there are far fewer values than unknowns, as on a face."""
        return False

    @abc.abstractmethod
    def evaluate(self, x: Volume, in_legendre: bool = False) -> Real:
        """Values of a polynomial given in modes, or in Legendre coefficients."""

    @abc.abstractmethod
    def test(self, values: Real) -> Volume:
        """The integral of the values against each mode."""

    @abc.abstractmethod
    def integrate(self, values: Real) -> Float[Real, ""]: ...

    def gradient(self, x: Volume, values: Real, in_legendre: bool) -> list[Real]:
        """The gradient at the nodes, given also the values there."""
        raise TypeError(f"`{type(self).__name__}` has values, but no slopes.")

    def test_with_flux(self, values: Real | None, flux: Mapping[int, Real]) -> Volume:
        """The integral of values·ψ + flux·∇ψ for each mode ψ; `flux` is by axis."""
        raise TypeError(f"`{type(self).__name__}` has values, but no slopes.")

    def load(self, values: Real) -> Volume:
        """Like `test`, but as exact as the space can make it for data."""
        return self.test(values)

    def constant(self, level: Real) -> Real:
        """The values of a constant function."""
        return level

    @property
    def timed(self) -> Real | None:
        """The array of its own that has time as its first axis, if any."""
        return None

    def with_timed(self, timed: Real | None) -> Self:
        return self


class AbstractQuadrature(AbstractCoupling):
    """Values at points."""

    space: eqx.AbstractVar[AbstractSpace]

    @property
    @abc.abstractmethod
    def rules(self) -> tuple[AbstractRule, ...]:
        """The nodes' coordinates on each axis."""

    @abc.abstractmethod
    def against(self, functions: Sequence[Matrix], values: Real) -> Volume:
        """The integral of the values against products of one function an axis.

        Args:
            functions: For each axis, the functions' values, one row for each node.
        """

    def slopes(self, axis: int, in_legendre: bool) -> Matrix:
        """Unknowns, or Legendre coefficients, to the derivative along one axis."""
        rule = self.rules[axis]
        space = self.space
        if in_legendre:
            return _stretched(
                space, axis, rule.vandermonde(space.axes[axis], slope=True)
            )
        return _stretched(space, axis, space.at(axis, rule, slope=True))

    @abc.abstractmethod
    def lump(self, values: Real) -> Volume:
        """Averages over the cell of each Lobatto node of one polynomial."""


class GridQuadrature(AbstractQuadrature):
    """A tensor grid, on which a transform is one matrix product an axis."""

    space: AbstractSpace
    grid: Grid
    modes: Matrices
    tests: Matrices
    _derivatives: tuple[tuple[Matrix, Matrix], ...] | None

    def __init__(
        self,
        space: AbstractSpace,
        grid: Grid,
        keep_slopes: bool = False,
        modes: Matrices | None = None,
    ):
        """`keep_slopes` builds now what every gradient would otherwise build.

        `modes` stand in for the values of the space's own functions.
        """
        self.space = space
        self.grid = grid
        self.modes = modes or tuple(space.at(*rule) for rule in enumerate(grid.rules))
        self.tests = tuple(map(_weighted, grid.rules, self.modes))
        self._derivatives = _derivatives(space, grid) if keep_slopes else None

    @property
    def rules(self):
        return self.grid.rules

    @property
    def is_thin(self):
        return self.grid.face is not None

    def against(self, functions, values):
        matrices = list(map(_weighted, self.rules, functions))
        return self.space.layout.contract(as_dtype(matrices, self.space.dtype), values)

    def diagonal(self, weight: Real, slope: int | None = None) -> Volume:
        """The integral of weight·ψ² for each ψ; or of its slope along an axis."""
        functions = [
            self.slopes(i, False) if i == slope else modes
            for i, modes in enumerate(self.modes)
        ]
        return self.against(list(map(squared, functions)), weight)

    def evaluate(self, x, in_legendre=False):
        return self.space.layout.to_nodes(self._matrices(in_legendre), x)

    def test(self, values):
        return self.space.layout.contract(self.tests, values)

    def integrate(self, values):
        layout = self.space.layout
        values = jnp.broadcast_to(values, layout.padded(self.grid.shape))
        return layout.at_point([rule.weights for rule in self.rules], values)

    def load(self, values):
        matrices = [self.space.loads(*rule) for rule in enumerate(self.rules)]
        return self.space.layout.contract(matrices, values)

    def gradient(self, x, values, in_legendre):
        layout = self.space.layout
        pairs = self._derivative_pairs()
        if self.grid.holds_lobatto:
            return [layout.along(d, values, i) for i, (d, _) in enumerate(pairs)]
        matrices = self._matrices(in_legendre)
        slopes = [
            self.slopes(i, True) if in_legendre else d for i, (d, _) in enumerate(pairs)
        ]
        return [
            layout.contract(_swapped(matrices, *slope), x)
            for slope in enumerate(slopes)
        ]

    def test_with_flux(self, values, flux):
        layout = self.space.layout
        pairs = self._derivative_pairs()
        flux = {i: jnp.broadcast_to(f, self.grid.stored_shape) for i, f in flux.items()}
        terms = [] if values is None else [values]
        if self.grid.holds_lobatto:
            terms += [layout.along(pairs[i][1], f, i) for i, f in flux.items()]
            return self.test(sum(terms[1:], terms[0]))
        terms = [self.test(term) for term in terms]
        for i, f in flux.items():
            terms.append(layout.contract(_swapped(self.tests, i, pairs[i][1]), f))
        return sum(terms[1:], terms[0])

    def lump(self, values):
        if self.grid.is_lobatto:
            return values
        matrices = []
        for i, (rule, degree) in enumerate(
            zip(self.rules, self.space.degree, strict=True)
        ):
            assert isinstance(rule, Rule)
            edges, widths = _lobatto_cells(degree)
            if (face := self.grid.face) and face[0] == i:
                matrices.append(
                    2 / widths[0] * np.eye(degree + 1, 1, -face[1] * degree)
                )
                continue
            ends = rule.start + 2 * jnp.cumsum(rule.weights)
            right = jnp.minimum(edges[1:, None], ends[None])
            left = jnp.maximum(edges[:-1, None], (ends - 2 * rule.weights)[None])
            matrices.append(jnp.maximum(right - left, 0) / widths[:, None])
        return self.space.layout.to_nodes(matrices, values)

    def _matrices(self, in_legendre: bool) -> Matrices:
        return _polynomials(self) if in_legendre else self.modes

    def _derivative_pairs(self) -> tuple[tuple[Matrix, Matrix], ...]:
        return self._derivatives or _derivatives(self.space, self.grid)


def _weighted(rule: AbstractRule, values: Matrix) -> Matrix:
    return scale_rows(rule.weights, values).T


def _polynomials(quadrature: AbstractQuadrature) -> Matrices:
    pairs = zip(quadrature.rules, quadrature.space.axes, strict=True)
    return tuple(rule.vandermonde(axis) for rule, axis in pairs)


def _stretched(space: AbstractSpace, axis: int, slopes: T) -> T:
    """From slopes in [−1, 1] to those in the box."""
    stretch = lambda x: 2 / space.lengths[axis] * x if eqx.is_inexact_array(x) else x
    return jax.tree.map(stretch, as_dtype(slopes, space.dtype))


def _derivatives(space: AbstractSpace, grid: Grid) -> tuple[tuple[Matrix, Matrix], ...]:
    """For each axis, the matrix that gives a slope and the one that tests a flux.

    They act on values at the nodes if those include Lobatto's, which is cheaper.
    """
    pairs = []
    for i, (rule, axis) in enumerate(zip(grid.rules, space.axes, strict=True)):
        if grid.holds_lobatto:
            slopes = rule.differentiation(axis)
            weights = rule.weights
            divisors = weights + (weights == 0)  # A sliver's node, whose row is zero.
            tests = scale_rows(1 / divisors, _weighted(rule, slopes))
        else:
            slopes = space.at(i, rule, slope=True)
            tests = _weighted(rule, slopes)
        pairs.append(_stretched(space, i, (slopes, tests)))
    return tuple(pairs)


class PointQuadrature(AbstractQuadrature):
    """Scattered points of unit weight, given in reference coordinates."""

    space: AbstractSpace
    points: Float[Real, "d n"]
    modes: tuple[Real, ...]
    _rules: tuple[AbstractRule, ...]

    def __init__(self, space: AbstractSpace, points: Float[Real, "d n"]):
        self.space = space
        self.points = points
        self._rules = tuple(
            a.rule_at(t) for a, t in zip(space.axes, points, strict=True)
        )
        self.modes = tuple(dense(space.at(*rule)) for rule in enumerate(self._rules))

    @property
    def rules(self):
        return self._rules

    def against(self, functions, values):
        values = jnp.broadcast_to(values, self.points.shape[1:])
        matrices = as_dtype(list(map(dense, functions)), self.space.dtype)
        return self.space.layout.from_points(matrices, values)

    def _rows(self, in_legendre: bool, slope: int | None = None) -> list[Real]:
        matrices = _polynomials(self) if in_legendre else self.modes
        if slope is not None:
            matrices = _swapped(matrices, slope, self.slopes(slope, in_legendre))
        return list(map(dense, matrices))

    def evaluate(self, x, in_legendre=False, slope: int | None = None):
        at_points = jax.vmap(self.space.layout.at_point, in_axes=(0, None))
        return at_points(self._rows(in_legendre, slope), x)

    def gradient(self, x, values, in_legendre):
        return [self.evaluate(x, in_legendre, i) for i in range(self.space.dim)]

    def test(self, values, slope: int | None = None):
        return self.against(self._rows(False, slope), values)

    def test_with_flux(self, values, flux):
        terms = [] if values is None else [self.test(values)]
        terms += [self.test(f, i) for i, f in flux.items()]
        return sum(terms[1:], terms[0])

    def integrate(self, values):
        return jnp.broadcast_to(values, self.points.shape[1:]).sum()

    def lump(self, values):
        matrices = []
        for t, degree in zip(self.points, self.space.degree, strict=True):
            edges, widths = _lobatto_cells(degree)
            cell = jnp.searchsorted(edges[1:-1], t)
            matrices.append(jax.nn.one_hot(cell, degree + 1) * (2 / widths[None]))
        return self.against(matrices, values)


def quadrature_on(
    space: AbstractSpace, grid: Grid | Points, box: Box, keep_slopes: bool = False
) -> AbstractQuadrature:
    """The quadrature on the nodes of any place."""
    if isinstance(grid, Points):
        return PointQuadrature(space, grid.in_reference(box))
    return GridQuadrature(space, grid, keep_slopes)
