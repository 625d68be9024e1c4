"""The kinds of axis, each mapped to [−1, 1].

A function on an axis is held as Legendre coefficients, element by element. They are
orthonormal in the mean over the whole axis.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from .._runtime.types import Real, Record
from . import legendre
from .matrix import array_module, take, traced_once
from .pattern import Pattern, Tables
from .rules import AbstractRule, ElementRule, Pieces, Rule, lobatto_rule


class AbstractAxis(Record):
    """One side of a box, mapped to [−1, 1], and the polynomials that lie on it."""

    @property
    @abc.abstractmethod
    def pattern(self) -> Pattern:
        """How many elements the axis has, with their degrees and proportions."""

    @abc.abstractmethod
    def element_edges(self) -> Float[Real, " e+1"]: ...

    @abc.abstractmethod
    def lobatto(self) -> AbstractRule:
        """The Lobatto rule of every element, with one node for each coefficient."""

    @abc.abstractmethod
    def rule_at(self, points: Float[Real, " n"]) -> AbstractRule:
        """A rule whose nodes are these points, each of weight one."""

    @abc.abstractmethod
    def around(self, point: Float[Real, ""]) -> tuple[Int[Real, " n"] | None, Real]:
        """The indices of the coefficients that matter at a point, and their factors.

        `None` stands for all the indices.
        """

    @abc.abstractmethod
    def constant(self) -> Float[Real, " size"]:
        """The coefficients of the function 1."""

    @property
    def degree(self) -> int:
        return self.pattern.degree

    @property
    def size(self) -> int:
        return self.pattern.size


class Polynomial(AbstractAxis):
    """One polynomial: the case of one element, for which nothing has to be located."""

    order: int = eqx.field(static=True)

    @property
    def pattern(self):
        return Pattern(1, self.order)

    def element_edges(self):
        return np.array([-1.0, 1.0])

    def lobatto(self):
        return lobatto_rule(self.order)

    def rule_at(self, points):
        return Rule(points, np.ones(len(points)), points[0])

    def around(self, point):
        return None, legendre.vandermonde(point, self.order)

    def constant(self):
        return np.eye(1, self.size)[0]


@functools.cache  # Building modules is a good part of a small solve's time.
def polynomials(degree: tuple[int, ...]) -> tuple[AbstractAxis, ...]:
    return tuple(map(Polynomial, degree))


class ElementAxis(AbstractAxis):
    """Elements in a fixed pattern between cuts, which may move."""

    cuts: Float[Real, " intervals+1"]  # Ascending, the ends included.
    _pattern: Pattern = eqx.field(static=True)

    @property
    def pattern(self):
        return self._pattern

    @property
    def tables(self) -> Tables:
        return self._pattern.tables

    def _per_interval(self, factors: np.ndarray, interval: np.ndarray) -> Real:
        """Multiples of the fraction of the axis that an interval takes."""
        fractions = (self.cuts[1:] - self.cuts[:-1]) / 2
        return fractions[interval] * factors.astype(self.cuts.dtype)

    @traced_once
    def fractions(self) -> Float[Real, " e"]:
        """How much of the axis each element takes."""
        return self._per_interval(self.tables.width, self.tables.interval)

    @traced_once
    def cell_fractions(self) -> Float[Real, " cells"]:
        cells = self.pattern.cells
        splits = self.pattern.splits
        return self._per_interval(
            np.full(cells, 1 / splits), np.arange(cells) // splits
        )

    @traced_once
    def element_edges(self):
        interval = self.tables.interval
        starts = self.cuts[interval] + self._per_interval(
            2 * self.tables.start, interval
        )
        return array_module(starts).concatenate([starts, self.cuts[-1:]])

    @traced_once
    def lobatto(self) -> ElementRule:
        tables = self.tables
        fractions = self.fractions()
        owner = tables.owner
        local = tables.nodes[tables.is_entry]
        nodes = self.element_edges()[owner] + fractions[owner] * (local + 1)
        weights = fractions[owner] * tables.weights[tables.is_entry]
        return ElementRule(nodes, weights, (), holds_lobatto=True)

    def place(self, element: Int[Real, " b"], points: Float[Real, "b r"]) -> Pieces:
        """Points in the coordinates of the elements in which they are to be read."""
        start = take(self.element_edges(), element)[:, None]
        return Pieces(
            element, (points - start) / take(self.fractions(), element)[:, None] - 1
        )

    def element_of(self, points: Float[Real, " n"]) -> Int[Real, " n"]:
        """The element of each point; on an edge, the upper one."""
        inner = self.element_edges()[1:-1]
        return array_module(inner, points).searchsorted(inner, points, side="right")

    def locate(self, points: Float[Real, " n"]) -> Pieces:
        return self.place(self.element_of(points), points[:, None])

    def both_sides(
        self, points: Float[Real, " n"], slack: Real, is_periodic: bool
    ) -> tuple[Int[Real, "2 n"], Float[Real, "2 n"]]:
        """Two ways to read each point, as an element and a coordinate in it.

        The first is its own element. The second is the one across the edge, if the
        point lies within `slack` of an edge, and otherwise its own again.
        """
        edges = jnp.asarray(self.element_edges())
        count = self.pattern.elements
        own = self.element_of(points)
        below, above = points - edges[own], edges[own + 1] - points
        turns, other = jnp.divmod(own + jnp.where(below < above, -1, 1), count)
        crosses = (jnp.minimum(below, above) <= slack) & ((turns == 0) | is_periodic)
        elements = jnp.stack([own, jnp.where(crosses, other, own)])
        # Across a periodic seam the point lies at the other end of [−1, 1].
        return elements, jnp.stack([points, points - 2 * turns * crosses])

    def rule_at(self, points):
        return self.rule_in(self.element_of(points), points)

    def rule_in(
        self, element: Int[Real, " n"], points: Float[Real, " n"]
    ) -> ElementRule:
        """`rule_at`, with each point read in a given element."""
        pieces = self.place(element, points[:, None])
        return ElementRule(points, np.ones(len(points)), (pieces,))

    def around(self, point):
        return self.around_in(self.element_of(point[None])[0], point)

    def around_in(
        self, element: Int[Real, ""], point: Float[Real, ""]
    ) -> tuple[Int[Real, " n"], Real]:
        """`around`, with the point read in a given element."""
        local = self.place(element[None], point[None, None]).local
        entries = take(self.tables.entries, element)
        values = legendre.vandermonde(local[0, 0], self.degree)
        scale = jax.lax.rsqrt(take(self.fractions(), element))
        return jnp.maximum(entries, 0), jnp.where(entries >= 0, scale * values, 0)

    def constant(self):
        is_first = np.diff(self.tables.owner, prepend=-1)
        return self.fractions()[self.tables.owner] ** 0.5 * is_first
