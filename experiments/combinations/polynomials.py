"""Calculus in NumPy on a Chebyshev grid over the unit cube, whose first axis is time.

The manufactured data are worked out here, so they owe nothing to sgjax or to JAX's
derivatives, and they reach sgjax as polynomials that are quick to trace.
"""

from collections.abc import Sequence

import jax.numpy as jnp
import numpy as np
from numpy.polynomial import chebyshev, polynomial


def along(matrix: np.ndarray, values: np.ndarray, axis: int) -> np.ndarray:
    """Applies a matrix along one axis."""
    return np.moveaxis(np.tensordot(matrix, values, (1, axis)), 0, axis)


class Polynomial:
    """A sum of powers of 2ξ − 1. Its values may be vectors or matrices."""

    def __init__(self, coefficients: np.ndarray, axes: int):
        self.coefficients = coefficients
        self.counts = coefficients.shape[:axes]

    def on_grid(self, axes: Sequence[Sequence[float]]) -> np.ndarray:
        """Its values on a tensor grid, in NumPy."""
        values = self.coefficients
        for axis, (nodes, count) in enumerate(zip(axes, self.counts, strict=True)):
            powers = polynomial.polyvander(2 * np.asarray(nodes) - 1, count - 1)
            values = along(powers, values, axis)
        return values


def value_at(coefficients, point):
    """The value of a `Polynomial` at one point, in JAX."""
    value = coefficients
    for coordinate in point:
        powers = (2 * coordinate - 1) ** np.arange(len(value))
        value = jnp.tensordot(powers, value, 1)
    return value


class Grid:
    """Chebyshev points. None lies on a face, so one may divide by a radius."""

    def __init__(self, counts: Sequence[int]):
        self.shape = tuple(counts)
        self._nodes = [chebyshev.chebpts1(count) for count in counts]
        self.points = np.meshgrid(*[(z + 1) / 2 for z in self._nodes], indexing="ij")

    def derivative(self, values: np.ndarray, axis: int) -> np.ndarray:
        """The derivative of the interpolant along one axis."""
        nodes = self._nodes[axis]
        slopes = 2 * chebyshev.chebval(nodes, chebyshev.chebder(np.eye(len(nodes)))).T
        basis = chebyshev.chebvander(nodes, len(nodes) - 1)
        return along(slopes @ np.linalg.inv(basis), values, axis)

    def fit(self, values: np.ndarray) -> Polynomial:
        """The interpolant."""
        # The mean is set aside, lest its rounding reach the high powers.
        mean = values.mean(tuple(range(len(self.shape))))
        values = values - mean
        for axis, nodes in enumerate(self._nodes):
            powers = polynomial.polyvander(nodes, len(nodes) - 1)
            values = along(np.linalg.inv(powers), values, axis)
        values[(0,) * len(self.shape)] += mean
        return Polynomial(values, len(self.shape))
