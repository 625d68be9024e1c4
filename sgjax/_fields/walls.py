"""Reading a polynomial on elements of which some lie in holes.

The coefficients of those elements mean nothing. A point on a wall belongs to two
elements, or to 2ᵈ at a corner, and is read in the first of them that is in no hole.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout, Volume
from .._data.box import Box, to_physical
from .._data.datum import Axes
from .._data.domain import Domain
from .._grids.mesh import resolution
from .._runtime.types import Real


class _Sides(NamedTuple):
    """The two ways to read some coordinates of one axis, which are equal off edges."""

    axis: ElementAxis
    elements: Int[Real, "2 n"]
    points: Float[Real, "2 n"]  # In [−1, 1].
    middles: Float[Real, "2 n"]  # Those of the elements, in the box's coordinates.


def _sides(
    box: Box, axes: Sequence[AbstractAxis], domain: Domain, reference: Axes
) -> list[_Sides]:
    found = []
    for i, axis in enumerate(cast(Sequence[ElementAxis], axes)):
        # A point may miss a wall by twice the resolution, and the wall its cut by once.
        slack = 4 * resolution(box, i)
        elements, points = axis.both_sides(reference[i], slack, i in domain.periodic)
        edges = jnp.asarray(axis.element_edges())
        middles = to_physical(box, i, (edges[elements] + edges[elements + 1]) / 2)
        found.append(_Sides(axis, elements, points, middles))
    return found


def around_solid(
    box: Box, axes: Sequence[AbstractAxis], domain: Domain, reference: Sequence[Real]
) -> list[tuple[Real, Real]]:
    """What `axis.around` gives on each axis for one point, outside the holes."""
    sides = _sides(box, axes, domain, [t[None] for t in reference])
    in_hole = domain.in_hole(Layout().spread([x.middles[:, 0] for x in sides]))
    choice = jnp.unravel_index(in_hole.argmin(), in_hole.shape)
    return [
        x.axis.around_in(x.elements[k, 0], x.points[k, 0])
        for x, k in zip(sides, choice, strict=True)
    ]


def solid_values(
    box: Box,
    axes: Sequence[AbstractAxis],
    domain: Domain,
    reference: Axes,
    coefficients: Volume,
    layout: Layout,
) -> Volume:
    """The values on a tensor grid, which are zero inside the holes.

    The right side differs from node to node, so the grid is read once for each choice
    of sides that some node needs.
    """
    sides = _sides(box, axes, domain, reference)

    def is_solid(choice: Int[Real, " d"]) -> Bool[Array, "*volume"]:
        middles = [x.middles[choice[i]] for i, x in enumerate(sides)]
        return ~jnp.asarray(domain.in_hole(layout.spread(middles, "edge")))

    def read(choice: Int[Real, " d"], is_wanted: Array, others: Real) -> Array:
        rules = [
            x.axis.rule_in(x.elements[choice[i]], x.points[choice[i]])
            for i, x in enumerate(sides)
        ]
        matrices = [r.vandermonde(x.axis) for r, x in zip(rules, sides, strict=True)]
        return jnp.where(is_wanted, layout.to_nodes(matrices, coefficients), others)

    def fill(carry: tuple[Array, Array], choice: Array) -> tuple[tuple, None]:
        values, is_read = carry
        is_new = is_solid(choice) & ~is_read
        values = jax.lax.cond(
            is_new.any(), lambda: read(choice, is_new, values), lambda: values
        )
        return (values, is_read | is_new), None

    own, *others = np.array(list(itertools.product([0, 1], repeat=box.dim)))
    start = read(own, is_solid(own), np.zeros(())), is_solid(own)
    return jax.lax.scan(fill, start, jnp.stack(others))[0][0]
