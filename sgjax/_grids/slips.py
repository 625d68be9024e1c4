"""Corners that share a cut, where no sliver can stand for the move of one alone.

A cut follows only the first of its corners. For the others, a layer of zero width
carries the derivative of a material or a load, but not that of a Dirichlet value.
"""

import itertools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from .._basis.axis import ElementAxis
from .._data.box import Box, to_physical, to_reference
from .._runtime.checks import Faults, is_known
from .._runtime.programs import small_program
from .._runtime.types import Real
from .mesh import Features, Mesh, resolution


class WallSlip(NamedTuple):
    """How far a Dirichlet hole's lower and upper wall are ahead of their cuts.

    Attributes:
        distances: In [−1, 1]. They are zero, but their derivatives need not be.
        cuts: The index of each wall's cut.
    """

    distances: Real
    cuts: Real


@small_program
def wall_slip(hole: Box, box: Box, index: int, axis: ElementAxis) -> WallSlip:
    """How far a hole's two walls are ahead of their cuts along one axis."""
    walls = to_reference(box, index, jnp.stack([hole.lower[index], hole.upper[index]]))
    cuts = abs(walls[:, None] - axis.cuts[None]).argmin(axis=1)
    distances = walls - jnp.asarray(axis.cuts)[cuts]
    return WallSlip(distances - jax.lax.stop_gradient(distances), cuts)


@small_program
def _amid(holes: list[Box], box: Box, index: int, axis: ElementAxis) -> ElementAxis:
    slips = [wall_slip(hole, box, index, axis) for hole in holes]
    distances, cuts = map(jnp.concatenate, zip(*slips, strict=True))
    is_own = cuts[None] == np.arange(1, axis.pattern.intervals)[:, None]
    means = (is_own * distances[None]).sum(axis=1) / is_own.sum(axis=1).clip(1)
    return ElementAxis(axis.cuts + jnp.pad(means, 1), axis.pattern)


def following_walls(mesh: Mesh, box: Box, holes: list[Box]) -> Mesh:
    """The same mesh, in which a cut moves as the mean of these holes' walls on it.

    A slip misses what lies in a wall's singular corners. So that is shared out evenly,
    and not left to the first wall.
    """
    moved = {i: _amid(holes, box, i, x) for i, x in mesh.slipping_axes().items()}
    return mesh._replace(axes=tuple(moved.get(i, x) for i, x in enumerate(mesh.axes)))


@small_program
def _carried(hole: Box, box: Box, axes: dict[int, ElementAxis]) -> Box:
    corners = jnp.stack([hole.lower, hole.upper])
    for index, axis in axes.items():
        cuts = jnp.asarray(axis.cuts)[wall_slip(hole, box, index, axis).cuts]
        planes = to_physical(box, index, cuts)
        moves = planes - jax.lax.stop_gradient(planes)
        corners = corners.at[:, index].set(
            jax.lax.stop_gradient(corners[:, index]) + moves
        )
    return jax.tree.unflatten(jax.tree.structure(hole), list(corners))


def moving_with_cuts(hole: Box, box: Box, mesh: Mesh, but: int | None = None) -> Box:
    """The same hole, whose walls move as their cuts do, `but` along one axis."""
    axes = {i: x for i, x in mesh.slipping_axes().items() if i != but}
    return _carried(hole, box, axes) if axes else hole


def _shared_corners(features: Features, box: Box, axis: int) -> list[tuple[Real, Real]]:
    """Pairs of ends, of a rigid region and of another or a hole, one of them traced."""
    # Copies of one box still hold the same tracers.
    traced = lambda b: tuple(id(x) for x in (b.lower, b.upper) if not is_known(x))
    rigid = {traced(b) or id(b): b for b, n in features.rigid if n != axis}.values()
    holes = features.domain.holes if features.domain else ()
    pairs = [*itertools.combinations(rigid, 2), *itertools.product(rigid, holes)]
    ends = lambda region: to_reference(
        box, axis, jnp.stack([region.lower[axis], region.upper[axis]])
    )
    return [(ends(a), ends(b)) for a, b in pairs if not is_known(a, b)]


def refusing_slips(mesh: Mesh, box: Box, features: Features, is_pure: bool) -> Mesh:
    """The same mesh, whose derivative is an error if a rigid region cannot follow."""

    @jax.custom_jvp
    def nothing(pairs: Sequence[tuple[Real, Real]], tolerance: Real) -> Real:
        return jnp.zeros(())

    @nothing.defjvp
    def _(primals, tangents):
        faults = Faults(is_pure=is_pure)
        pairs, tolerance = primals
        for a, b in pairs:
            is_inside = abs(a) < 1 - tolerance
            faults.add(
                ((abs(a[:, None] - b[None]) <= tolerance) & is_inside[:, None]).any(),
                "A `Dirichlet` part of `boundary`, or a region of `actuate` under "
                "`rho_gradient` or `rho_rate`, ends in one plane with another or with "
                "a hole, so their derivatives cannot be told apart. If they move as "
                "one, give both the same `Box`; otherwise set them apart.",
            )
        return nothing(*primals), faults.attach(jnp.zeros(())) * sum(
            x.sum() for x in jax.tree.leaves(tangents[0])
        )

    axes = list(mesh.axes)
    for index, axis in mesh.slipping_axes().items():
        if pairs := _shared_corners(features, box, index):
            tolerance = jax.lax.stop_gradient(resolution(box, index))
            axes[index] = ElementAxis(
                axis.cuts + nothing(pairs, tolerance), axis.pattern
            )
    return mesh._replace(axes=tuple(axes))
