"""Quadrature grids that fit the data: tensor products of one rule an axis.

Where data jump on the faces of boxes, each axis is cut at the boxes' corners and
every piece gets a Gauss rule of its own. Nodes and weights then move with the
corners, which makes integrals differentiable in them.
"""

import functools
import operator
from collections.abc import Sequence
from types import ModuleType

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from .._basis import legendre
from .._basis.contraction import Layout, Volume, matmul
from .._checks import is_known
from .._fields.box import Box, to_physical, to_reference, within
from .._types import Real
from .freezing import Masks


class Rule(eqx.Module):
    """Nodes in [−1, 1], with weights that are fractions of that interval."""

    nodes: Float[Real, " nodes"]
    weights: Float[Real, " nodes"]
    start: Float[Real, ""]  # Where the part that the rule covers begins.
    is_lobatto: bool = eqx.field(static=True, default=False)

    def vandermonde(self, degree: int) -> Float[Real, "nodes n"]:
        if self.is_lobatto:
            return legendre.lobatto(degree).vandermonde
        return legendre.vandermonde(self.nodes, degree)

    def projection(self, degree: int) -> Float[Real, "n nodes"]:
        """Values to Legendre coefficients: interpolation, or else L² projection."""
        if self.is_lobatto:
            return legendre.lobatto(degree).interpolation
        return (self.vandermonde(degree) * self.weights[:, None]).T

    def to_lobatto(self, degree: int) -> Float[Real, "n nodes"]:
        """Values to those of their projection at the Lobatto nodes."""
        return matmul(legendre.lobatto(degree).vandermonde, self.projection(degree))


class Grid(eqx.Module):
    """One rule an axis, and the boxes whose union is the region to integrate over."""

    rules: tuple[Rule, ...]
    layout: Layout = eqx.field(static=True)
    region: tuple[tuple[Bool[Array, " _"], ...], ...] = ()

    @property
    def is_lobatto(self) -> bool:
        return all(rule.is_lobatto for rule in self.rules)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(len(rule.nodes) for rule in self.rules)

    def axes(self, box: Box) -> list[Float[Real, " _"]]:
        return [to_physical(box, i, rule.nodes) for i, rule in enumerate(self.rules)]

    def indicator(self) -> Volume:
        """One inside the region and zero outside."""
        if not self.region:
            return jnp.ones(())
        boxes = [self.layout.outer(masks) for masks in self.region]
        return functools.reduce(operator.or_, boxes).astype(float)

    def project(self, values: Volume, degree: tuple[int, ...]) -> Volume:
        pairs = zip(self.rules, degree, strict=True)
        return self.layout.contract([r.projection(n) for r, n in pairs], values)


@legendre.cached
def lobatto_rule(degree: int) -> Rule:
    nodes, weights, *_ = legendre.lobatto(degree)
    return Rule(nodes, weights, np.array(-1.0), is_lobatto=True)


def _edges(
    box: Box, region: Sequence[Box], cuts: Sequence[Box], axis: int, xp: ModuleType
):
    """The boxes' lower ends, then their upper ends reversed, held to the region."""
    boxes = [*region, *cuts]
    ends = [b.lower[axis] for b in boxes] + [b.upper[axis] for b in reversed(boxes)]
    edges = to_reference(box, axis, xp.stack(ends))
    low, high = edges[: len(region)].min(), edges[-len(region) :].max()
    return xp.where(edges < low, low, xp.where(edges > high, high, edges))


@functools.partial(jax.jit, static_argnums=(3, 4, 5))
def _composite_rule(
    box: Box,
    region: Sequence[Box],
    cuts: Sequence[Box],
    axis: int,
    pieces: int,
    count: int,
) -> tuple[Rule, list[Bool[Array, " nodes"]]]:
    edges = _edges(box, region, cuts, axis, jnp)
    order = jnp.argsort(edges, stable=True)
    starts, widths = edges[order], jnp.diff(edges[order])
    kept = jnp.sort(jnp.argsort(-widths)[:pieces])
    nodes, weights = map(jnp.asarray, legendre.gauss(count))
    rule = Rule(
        (starts[kept, None] + jnp.outer(widths[kept], (nodes + 1) / 2)).ravel(),
        jnp.outer(widths[kept] / 2, weights).ravel(),
        starts[0],
    )
    # Membership goes by rank, not by position: a piece of zero width between two
    # equal corners weighs nothing, but its side decides the derivative.
    rank, piece = jnp.argsort(order), jnp.repeat(kept, count)
    boxes = range(len(region) + len(cuts))
    return rule, [(rank[k] <= piece) & (piece < rank[-1 - k]) for k in boxes]


def _piece_count(box: Box, region: Sequence[Box], cuts: Sequence[Box], axis: int):
    if not is_known(box, region, cuts):
        return 2 * (len(region) + len(cuts)) - 1
    box, region, cuts = jax.tree.map(np.asarray, (box, region, cuts))
    return len(np.unique(_edges(box, region, cuts, axis, np))) - 1


def fit_grid(
    box: Box,
    degree: tuple[int, ...],
    layout: Layout,
    *,
    counts: tuple[int, ...] | None = None,
    region: Sequence[Box] = (),
    cuts: Sequence[Box] = (),
    face: tuple[int, int] | None = None,
) -> tuple[Grid, Masks]:
    """The Lobatto grid, unless one of the options asks for another.

    Args:
        counts: Gauss nodes for each axis, or for each piece of it.
        region: Boxes whose union the grid has to cover, instead of all of `box`.
        cuts: Boxes on whose faces the integrand jumps.
        face: An axis and its end, 0 or 1, to which the grid is confined.
    """
    outer = list(region) or [box]
    rules, masks = [], []
    for axis, n in enumerate(degree):
        count = n + 1 if counts is None else counts[axis]
        inside = []
        if face is not None and face[0] == axis:
            end = np.array([2.0 * face[1] - 1])
            rule = Rule(end, np.ones(1), end[0])
            x = to_physical(box, axis, end)
            inside = [within(other, axis, x) for other in [*outer, *cuts]]
        elif region or cuts:
            pieces = _piece_count(box, outer, cuts, axis)
            rule, inside = _composite_rule(box, outer, list(cuts), axis, pieces, count)
        elif counts is not None:
            rule = Rule(*legendre.gauss(count), np.array(-1.0))
        else:
            rule = lobatto_rule(n)
        rules.append(rule)
        masks.append(inside)
    by_box = list(zip(*masks, strict=False))
    union = tuple(by_box[: len(region)]) if len(region) > 1 else ()
    by_identity = dict(zip(map(id, cuts), by_box[len(outer) :], strict=True))
    return Grid(tuple(rules), layout, union), by_identity
