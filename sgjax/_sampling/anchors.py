"""Whether anything fixes the level of a steady state, in each part of the domain."""

import itertools
from collections.abc import Callable, Sequence

import jax
import numpy as np

from .._basis.matrix import array_module
from .._data.box import Box
from .._data.datum import all_of
from .._grids.place import Surface
from .._grids.samples import Request, Samples, check_values
from .._problem.library import Diffusion
from .._problem.term import STORED
from .._runtime.checks import (
    Faults,
    as_scalar,
    concrete_values,
    is_known,
    numpy_if_known,
)
from .._runtime.types import Flag, Real, RealLike
from .coefficients import is_robin, weighted
from .density import Density
from .sampled import Sampled


def _vanishes(samples: Samples | None) -> Flag:
    if samples is None:
        return np.True_
    return (
        (numpy_if_known(samples.low) == 0) & (numpy_if_known(samples.high) == 0)
    ).all()


def _needs_surfaces(sampled: Sampled, field: int) -> Flag:
    """Whether only a face or a wall can fix a field's level."""
    laws = [x.term for x in sampled.laws if x.term.tested_by != STORED]
    if any(x.field == field and not isinstance(x, Diffusion) for x in laws):
        return np.False_
    own = sampled.fields[field].coefficients
    return all_of([_vanishes(own.gamma), _vanishes(own.beta) | _vanishes(own.velocity)])


def _robin(sampled: Sampled, field: int) -> list[Density]:
    return [x for x in sampled.equation_terms if is_robin(x) and x.term.field == field]


def has_no_level(sampled: Sampled, field: int) -> Flag:
    """Whether any constant can be added to a field of a steady solution."""
    if sampled.has_dirichlet(field):
        return np.False_
    robin = [_vanishes(weighted(x, sampled.when)) for x in _robin(sampled, field)]
    return all_of([_needs_surfaces(sampled, field), *robin])


def _owners(box: Box, holes: Sequence[Box]) -> tuple[Real, list[Real]]:
    """The hole that each block between the holes' planes is in, or −1; and centres.

    Planes that coincide leave a block of no width, which the holes beside it cover.
    """
    xp = array_module(box, holes)
    corners = xp.stack([c for b in (box, *holes) for c in (b.lower, b.upper)])
    planes = xp.sort(corners.clip(box.lower[None], box.upper[None]), axis=0).T
    centres = list(planes[:, :-1] / 2 + planes[:, 1:] / 2)
    points = xp.meshgrid(*centres, indexing="ij", sparse=True)
    owners = xp.full(list(map(len, centres)), -1)
    for k, hole in reversed(list(enumerate(holes))):
        spans = zip(hole.lower, points, hole.upper, strict=True)
        is_inside = all_of([(a <= x) & (x <= b) for a, x, b in spans])
        owners = xp.where(is_inside, k, owners)
    return owners, centres


def _flooded(spread: Callable[[Real], Real], start: Real) -> Real:
    """Spreads until nothing changes."""
    is_moving = lambda pair: (pair[0] != pair[1]).any()
    step = lambda pair: (pair[1], spread(pair[1]))
    pair = start, spread(start)
    if not is_known(pair):
        return jax.lax.while_loop(is_moving, step, pair)[1]
    while is_moving(pair):
        pair = step(pair)
    return pair[1]


def _loose_blocks(sampled: Sampled, field: int, owners: Real) -> Real:
    """The blocks that holes seal off from every surface that holds the level."""
    xp = array_module(owners)
    anchors = {
        x.surface for x in (*sampled.fields[field].fixed, *_robin(sampled, field))
    }
    fixed = (k for k, kind in enumerate(sampled.kinds) if kind == "dirichlet")
    anchors |= {Surface(*divmod(k, 2)) for k in fixed}
    is_solid = owners < 0
    is_held = xp.zeros(owners.shape, bool)
    sides = []
    for axis, end in itertools.product(range(owners.ndim), (0, 1)):
        on_face = np.indices(owners.shape)[axis] == end * (owners.shape[axis] - 1)
        on_face &= not sampled.is_periodic(axis)
        walls = [s.hole for s in anchors if s and s[:2] == (axis, 1 - end)]
        walls = np.array([k for k in walls if k is not None], int)
        at_wall = xp.isin(xp.roll(owners, 1 - 2 * end, axis), walls)
        is_held |= is_solid & xp.where(on_face, Surface(axis, end) in anchors, at_wall)
        sides.append((1 - 2 * end, axis, is_solid & ~on_face))
    # If nothing is held, one part may float: `mean` is for that.
    is_first = np.arange(owners.size).reshape(owners.shape) == is_solid.argmax()
    is_held |= is_first & ~is_held.any()

    def spread(is_reached: Real) -> Real:
        for shift, axis, is_open in sides:
            is_reached = is_reached | is_open & xp.roll(is_reached, shift, axis)
        return is_reached

    return is_solid & ~_flooded(spread, is_held)


def require_no_loose_part(
    sampled: Sampled, field: int, holes: Sequence[Box], faults: Faults
) -> None:
    """Refuses a part behind holes whose level is free."""
    if not holes:
        return
    shapes = sampled.box, holes
    known = concrete_values(shapes)
    box, holes = known or jax.lax.stop_gradient(shapes)
    owners, centres = _owners(box, holes)
    is_loose = _loose_blocks(sampled, field, owners)
    part = "a part of the domain"
    if known is not None:
        block = np.unravel_index(is_loose.argmax(), is_loose.shape)
        point = ", ".join(f"{x[k]:.6g}" for x, k in zip(centres, block, strict=True))
        part = f"the part around ({point})"
    faults.add(
        all_of([is_loose.any(), _needs_surfaces(sampled, field)]),
        f"`holes` seal off {part}, and nothing fixes the level of y there. Make one of "
        "its walls Dirichlet or Robin, give a positive `gamma`, or cover that part "
        "with a hole too.",
    )


def checked_mean(
    sampled: Sampled, field: int, mean: RealLike | None, faults: Faults
) -> Real | None:
    """Checks that one thing fixes the constant: the PDE itself, or else `mean`."""
    floats = numpy_if_known(has_no_level(sampled, field))
    if mean is None:
        faults.add(
            floats,
            "The PDE is singular: with all of `boundary` Neumann or periodic and "
            "`gamma` zero, nothing fixes the level of y. Pass `mean`, make a face "
            "Dirichlet or Robin, or give a positive `gamma`.",
        )
        return None
    mean = as_scalar(mean, "mean")
    check_values(Request("mean", None), mean, mean, faults)
    faults.add(
        ~floats,
        "`mean` is given, but the PDE fixes the level of y itself, by a Dirichlet or "
        "Robin face, `gamma` or `nonlinearity`; leave `mean` out.",
    )
    return mean
