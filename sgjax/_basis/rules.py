"""Quadrature rules on one axis, and their matrices.

Nodes lie in [−1, 1], and weights are fractions of that interval. Slopes are taken in
that coordinate.
"""

import abc
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np
from jaxtyping import Float, Int

from .._runtime.types import Real, Record
from . import legendre
from .contraction import matmul
from .matrix import (
    Blocks,
    Matrix,
    array_module,
    from_blocks,
    scale_columns,
    scale_rows,
    take,
)
from .pattern import Tables

if TYPE_CHECKING:
    from .axis import AbstractAxis, ElementAxis


class AbstractRule(Record):
    """Nodes and weights. If it `holds_lobatto`, the axis's Lobatto nodes come first."""

    nodes: eqx.AbstractVar[Float[Real, " nodes"]]
    weights: eqx.AbstractVar[Float[Real, " nodes"]]
    holds_lobatto: bool = eqx.field(static=True, default=False, kw_only=True)

    @property
    def is_lobatto(self) -> bool:
        """Whether it has no other nodes than those."""
        return self.holds_lobatto

    @abc.abstractmethod
    def vandermonde(self, axis: Any, slope: bool = False) -> Matrix:
        """Legendre coefficients to values, or to slopes, at the nodes."""

    @abc.abstractmethod
    def projection(self, axis: Any) -> Matrix:
        """Values to Legendre coefficients: interpolation, or else L² projection."""

    @abc.abstractmethod
    def differentiation(self, axis: Any) -> Matrix:
        """Values to slopes, if the rule `holds_lobatto`."""


class Rule(AbstractRule):
    """A rule for one polynomial."""

    nodes: Float[Real, " nodes"]
    weights: Float[Real, " nodes"]
    start: Float[Real, ""]  # Where the part that the rule covers begins.
    count: int = eqx.field(static=True, default=1)  # The nodes of each Gauss piece.

    def vandermonde(self, axis: "AbstractAxis", slope: bool = False) -> Real:
        if self.holds_lobatto:
            values = legendre.lobatto(axis.degree).vandermonde
        else:
            values = legendre.vandermonde(self.nodes, axis.degree)
        if not slope:
            return values
        return matmul(values, legendre.derivative(axis.degree).astype(values.dtype))

    def projection(self, axis: "AbstractAxis") -> Real:
        if self.holds_lobatto:
            return legendre.lobatto(axis.degree).interpolation
        return (self.vandermonde(axis) * self.weights[:, None]).T

    def differentiation(self, axis: "AbstractAxis") -> Real:
        return legendre.lobatto(axis.degree).differentiation


@legendre.cached
def lobatto_rule(degree: int) -> Rule:
    nodes, weights, *_ = legendre.lobatto(degree)
    return Rule(nodes, weights, np.array(-1.0), holds_lobatto=True)


class Pieces(NamedTuple):
    """Groups of nodes: each group's element, and the nodes in its own [−1, 1]."""

    element: Int[Real, " b"]
    local: Float[Real, "b r"]


class ElementPatch(NamedTuple):
    """The polynomials of some elements at some of a rule's nodes."""

    element: Int[Real, " b"]
    rows: Int[Real, "b r"]
    values: Float[Real, "b r n"]

    def blocks(self, columns: Int[np.ndarray, "e n"]) -> Blocks:
        return Blocks(self.values, self.rows, take(columns, self.element))

    def times(self, matrices: Float[Real, "e n k"]) -> "ElementPatch":
        """The patch of other functions, given as combinations of these."""
        matrices = take(matrices, self.element).astype(self.values.dtype)
        return self._replace(values=matmul(self.values, matrices))


class ElementRule(AbstractRule):
    """A rule for elements: their Lobatto nodes, if it holds them, and then `pieces`.

    Attributes:
        sides: For each node, the one that stands for the material of its element. That
            is itself, except in the slivers that coinciding corners would open.
    """

    nodes: Float[Real, " nodes"]
    weights: Float[Real, " nodes"]
    pieces: tuple[Pieces, ...]
    sides: Int[Real, " nodes"] | None = None

    @property
    def is_lobatto(self):
        return self.holds_lobatto and not self.pieces

    def elements(self, axis: "ElementAxis") -> Int[Real, " nodes"]:
        """The element of each node."""
        parts = [axis.tables.owner] if self.holds_lobatto else []
        parts += [element.repeat(local.shape[1]) for element, local in self.pieces]
        return array_module(parts).concatenate(parts)

    def groups(
        self, axis: "ElementAxis"
    ) -> list[tuple[Int[Real, " b"], Int[np.ndarray, "b r"]]]:
        """The nodes in groups that lie in one element: the elements, and the nodes."""
        groups = []
        start = 0
        if self.holds_lobatto:
            groups.append((np.arange(axis.pattern.elements), axis.tables.entries))
            start = axis.size
        for element, local in self.pieces:
            groups.append((element, start + np.arange(local.size).reshape(local.shape)))
            start += local.size
        return groups

    def patches(self, axis: "ElementAxis", slope: bool) -> list[ElementPatch]:
        """Each element's Legendre polynomials, as if it were all of [−1, 1]."""
        degree = axis.degree
        nodes = [axis.tables.nodes] if self.holds_lobatto else []
        nodes += [piece.local for piece in self.pieces]
        patches = [
            ElementPatch(*group, legendre.vandermonde_of(local, degree))
            for group, local in zip(self.groups(axis), nodes, strict=True)
        ]
        if not slope:
            return patches
        derivative = legendre.derivative(degree)
        return [
            p._replace(values=matmul(p.values, derivative.astype(p.values.dtype)))
            for p in patches
        ]

    def lagrange_patches(self, axis: "ElementAxis", slope: bool) -> list[ElementPatch]:
        """The `patches` of the polynomials that are one at one Lobatto node."""
        return [p.times(axis.tables.interpolation) for p in self.patches(axis, slope)]

    def matrix(
        self,
        axis: "ElementAxis",
        patches: list[ElementPatch],
        columns: Int[np.ndarray, "e n"],
        width: int,
        slopes: int,
    ) -> Matrix:
        """The patches put together, their `slopes` derivatives taken along the axis."""
        shape = len(self.nodes), width
        matrix = from_blocks([patch.blocks(columns) for patch in patches], shape)
        if not slopes:
            return matrix
        return scale_rows(
            take(axis.fractions() ** -int(slopes), self.elements(axis)), matrix
        )

    def vandermonde(self, axis: "ElementAxis", slope: bool = False) -> Matrix:
        patches = self.patches(axis, slope)
        tables = axis.tables
        matrix = self.matrix(axis, patches, tables.entries, axis.size, slope)
        return scale_columns(matrix, axis.fractions()[tables.owner] ** -0.5)

    def projection(self, axis: "ElementAxis") -> Matrix:
        matrix = scale_rows(self.weights, self.vandermonde(axis)).T
        if not self.holds_lobatto:
            return matrix
        return scale_rows(1 / overrating(axis.tables), matrix)

    def differentiation(self, axis: "ElementAxis") -> Matrix:
        patches = self.lagrange_patches(axis, slope=True)
        return self.matrix(axis, patches, axis.tables.entries, len(self.nodes), True)


def overrating(tables: Tables) -> Float[np.ndarray, " size"]:
    """The Lobatto rule's value for each polynomial's square, whose integral is one."""
    factors = np.ones(len(tables.owner))
    factors[np.cumsum(tables.degrees + 1) - 1] = 2 + 1 / tables.degrees
    return factors
