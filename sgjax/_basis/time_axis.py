"""The time axis: discontinuous Galerkin, held as values at each element's Gauss nodes.

Arrays have the nodes on their first axis, element by element.
"""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._runtime.checks import epsilon
from .._runtime.types import Number, Real, Record
from . import legendre


class Reference(NamedTuple):
    """An element of length one. `derivative` includes the jump from zero before it."""

    nodes: Float[np.ndarray, " n"]
    weights: Float[np.ndarray, " n"]
    vandermonde: Float[np.ndarray, "n n"]  # Coefficients to values.
    projection: Float[np.ndarray, "n n"]  # Values to coefficients.
    ends: Float[np.ndarray, "2 n"]  # Coefficients to the first value, and the last.
    derivative: Float[np.ndarray, "n n"]  # On coefficients.

    @property
    def nodal_derivative(self) -> Float[np.ndarray, "n n"]:
        return self.vandermonde @ self.derivative @ self.projection

    @property
    def scaled_derivative(self) -> Float[np.ndarray, "n n"]:
        """∂/∂t on the unknowns, which carry the root of their node's weight."""
        roots = self.weights**0.5
        return roots[:, None] * self.nodal_derivative / roots[None]


@legendre.cached
def reference_element(degree: int) -> Reference:
    nodes, weights = legendre.gauss(degree + 1)
    values = np.asarray(legendre.vandermonde_of(nodes, degree))
    ends = np.asarray(legendre.vandermonde_of(np.array([-1.0, 1.0]), degree))
    derivative = 2 * legendre.derivative(degree) + np.outer(ends[0], ends[0])
    return Reference(
        (nodes + 1) / 2, weights, values, values.T * weights, ends, derivative
    )


@legendre.cached
def radau_rule(degree: int) -> tuple[Float[np.ndarray, " n"], Float[np.ndarray, "n n"]]:
    """The Radau nodes in (0, 1], and the matrix from values at Gauss nodes to them."""
    difference = np.append(np.zeros(degree), [-1.0, 1.0])
    nodes = np.append(np.polynomial.legendre.legroots(difference)[:-1].real, 1.0)
    values = np.asarray(legendre.vandermonde_of(nodes, degree))
    return (nodes + 1) / 2, values @ reference_element(degree).projection


def times_rows(factors: Float[Real, " n"], x: Float[Real, "n ..."]) -> Real:
    return factors.astype(x.dtype).reshape(-1, *[1] * (x.ndim - 1)) * x


def _in_elements(matrix: Real, x: Float[Real, "e n ..."]) -> Real:
    return jnp.einsum("ij,ej...->ei...", matrix.astype(x.dtype), x, precision="highest")


def _combined(weights: Real, x: Float[Real, "e n ..."]) -> Float[Real, "e ..."]:
    """Each element's weighted mean, which is exact for an offset such as 273 K."""
    return x[:, -1] + _in_elements(weights[None], x - x[:, -1:])[:, 0]


class TimeAxis(Record):
    """Elements of one degree, between `edges`."""

    edges: Float[Real, " e+1"]
    degree: int = eqx.field(static=True)
    is_periodic: bool = eqx.field(static=True, default=False)

    @property
    def rates(self) -> Float[Real, " nodes"]:
        """How much ∂/∂t magnifies rounding errors at each node."""
        rows = np.linalg.norm(self.reference.nodal_derivative, axis=1)
        return (rows[None] / self.widths[:, None]).ravel()

    @property
    def reference(self) -> Reference:
        return reference_element(self.degree)

    @property
    def elements(self) -> int:
        return self.edges.shape[-1] - 1

    @property
    def size(self) -> int:
        return self.elements * (self.degree + 1)

    @property
    def duration(self) -> Float[Real, ""]:
        return self.edges[..., -1] - self.edges[..., 0]

    @property
    def widths(self) -> Float[Real, " e"]:
        return self.edges[1:] - self.edges[:-1]

    @property
    def nodes(self) -> Float[Real, " size"]:
        local = self.reference.nodes.astype(self.edges.dtype)
        return (self.edges[:-1, None] + self.widths[:, None] * local[None]).ravel()

    @property
    def weights(self) -> Float[Real, " size"]:
        """They sum to one."""
        local = self.reference.weights.astype(self.edges.dtype)
        return (self.widths[:, None] / self.duration * local[None]).ravel()

    @property
    def radau_nodes(self) -> Float[Real, " size"]:
        """The last of each element lies just before its end, and so before a jump."""
        local = radau_rule(self.degree)[0].astype(self.edges.dtype)
        nodes = self.edges[:-1, None] + self.widths[:, None] * local[None]
        return nodes.ravel() * (1 - 16 * epsilon())

    def reversed(self) -> "TimeAxis":
        return TimeAxis(-self.edges[::-1], self.degree, self.is_periodic)

    def split_edges(self, parts: int) -> np.ndarray:
        """The known edges, with each element cut into equal parts."""
        places = np.arange(self.elements * parts + 1) / parts
        return np.interp(places, np.arange(self.elements + 1), self.edges)

    def element_at(self, t: Real) -> tuple[Real, Float[Real, " 2"]]:
        """The index of the element that holds a time, and its two edges."""
        edges = jnp.asarray(self.edges)
        index = jnp.searchsorted(jax.lax.stop_gradient(edges[1:]), t)
        return index, edges[index + np.arange(2)]

    def by_element(self, values: Real) -> Float[Real, "e n ..."]:
        return values.reshape(self.elements, self.degree + 1, *values.shape[1:])

    def scaled(self, values: Real) -> Real:
        """The unknowns, whose mass is the identity."""
        return times_rows(self.weights**0.5, values)

    def values(self, unknowns: Real) -> Real:
        return times_rows(self.weights**-0.5, unknowns)

    def mean(self, values: Real) -> Real:
        return times_rows(self.weights, values).sum(axis=0)

    def element_means(self, values: Real) -> Float[Real, "e ..."]:
        return _combined(self.reference.weights, self.by_element(values))

    def repeated(self, values: Float[Real, "e ..."]) -> Real:
        """Copies one value for each element to each of that element's nodes."""
        return jnp.repeat(values, self.degree + 1, axis=0)

    def within_elements(self, matrix: Float[Real, "n n"], values: Real) -> Real:
        """Multiplies the values of every element by one and the same matrix."""
        return _in_elements(matrix, self.by_element(values)).reshape(values.shape)

    def series(self, values: Real) -> Float[Real, "e n ..."]:
        """Legendre coefficients, orthonormal in the mean over all the elements."""
        series = _in_elements(self.reference.projection, self.by_element(values))
        return times_rows((self.widths / self.duration) ** 0.5, series)

    def at_ends(self, values: Real) -> Float[Real, "e ..."]:
        """Each element's last value."""
        weights = self.reference.ends[1] @ self.reference.projection
        return _combined(weights, self.by_element(values))

    def derivative(self, values: Real, start: Number = 0.0) -> Real:
        """∂/∂t, jumps included. Unless periodic, `start` is the value before."""
        ends = self.at_ends(values)
        first = ends[-1] if self.is_periodic else jnp.zeros_like(ends[0]) + start
        before = jnp.concatenate([first[None], ends[:-1]])
        change = self.by_element(values) - before[:, None]
        slopes = _in_elements(self.reference.nodal_derivative, change)
        return times_rows(1 / self.widths, slopes).reshape(values.shape)

    def interpolate(self, values: Real, t: Real, is_after: bool) -> Real:
        """The value at a time; on an edge, that of the element before or after it."""
        edges = jnp.asarray(self.edges)
        slack = (1 if is_after else -1) * 2 * epsilon() * edges[-1]
        element = jnp.searchsorted(edges[1:-1], t + slack) if self.elements > 1 else 0
        local = (t - edges[element]) / (edges[element + 1] - edges[element])
        polynomials = legendre.vandermonde(2 * local - 1, self.degree)
        weights = jnp.matmul(
            polynomials, self.reference.projection, precision="highest"
        )
        own = jax.lax.dynamic_slice_in_dim(self.by_element(values), element, 1)
        return _combined(weights, own)[0]
