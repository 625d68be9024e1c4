"""Whether anything fixes the level of a steady state, in each part of the domain."""

import itertools
from collections.abc import Sequence

import numpy as np
import scipy.sparse.csgraph

from .._data.box import Box
from .._data.datum import all_of
from .._grids.place import Surface
from .._grids.samples import Request, Samples, check_values
from .._problem.library import Diffusion
from .._problem.term import STORED
from .._runtime.checks import Faults, as_scalar, concrete_values, numpy_if_known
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


def _owners(box: Box, holes: Sequence[Box]) -> tuple[np.ndarray, list[np.ndarray]]:
    """The hole that each block between the holes' planes is in, or −1; and centres."""
    corners = np.array([c for b in (box, *holes) for c in (b.lower, b.upper)])
    planes = map(np.unique, corners.clip(box.lower, box.upper).T)
    centres = [x[:-1] / 2 + x[1:] / 2 for x in planes]
    owners = np.full(list(map(len, centres)), -1)
    for k, hole in reversed(list(enumerate(holes))):
        spans = zip(hole.lower, centres, hole.upper, strict=True)
        owners[np.ix_(*((a < x) & (x < b) for a, x, b in spans))] = k
    return owners, centres


def _loose_point(
    sampled: Sampled, field: int, box: Box, holes: Sequence[Box]
) -> list[float] | None:
    """A point in a part that holes seal off, and that no surface holds."""
    owners, centres = _owners(box, holes)
    anchors = {
        x.surface for x in (*sampled.fields[field].fixed, *_robin(sampled, field))
    }
    fixed = (k for k, kind in enumerate(sampled.kinds) if kind == "dirichlet")
    anchors |= {Surface(*divmod(k, 2)) for k in fixed}

    numbers = np.arange(owners.size).reshape(owners.shape)
    is_solid = owners < 0
    links = []
    is_anchored = np.zeros(owners.shape, bool)
    for axis, end in itertools.product(range(box.dim), (0, 1)):
        beyond, others = (np.roll(x, 1 - 2 * end, axis) for x in (owners, numbers))
        on_face = np.indices(owners.shape)[axis] == end * (owners.shape[axis] - 1)
        on_face &= not sampled.is_periodic(axis)
        walls = [s.hole for s in anchors if s and s[:2] == (axis, 1 - end)]
        at_wall = np.isin(beyond, [k for k in walls if k is not None])
        is_anchored |= np.where(on_face, Surface(axis, end) in anchors, at_wall)
        is_linked = is_solid & (beyond < 0) & ~on_face
        links.append([numbers[is_linked], others[is_linked]])
    first, second = np.concatenate(links, axis=1)
    graph = scipy.sparse.coo_array((1 + first, (first, second)), (owners.size,) * 2)
    parts = scipy.sparse.csgraph.connected_components(graph)[1].reshape(owners.shape)

    is_loose = is_solid & ~np.isin(parts, parts[is_anchored & is_solid])
    if len(np.unique(parts[is_solid])) < 2 or not is_loose.any():
        return None
    block = np.argwhere(is_loose)[0]
    return [float(x[k]) for x, k in zip(centres, block, strict=True)]


def require_no_loose_part(
    sampled: Sampled, field: int, holes: Sequence[Box], faults: Faults
) -> None:
    """Refuses a part behind holes whose level is free, if the holes are known."""
    if not holes or (known := concrete_values((sampled.box, holes))) is None:
        return
    if (point := _loose_point(sampled, field, *known)) is not None:
        faults.add(
            _needs_surfaces(sampled, field),
            f"`holes` seal off the part around ({', '.join(f'{x:.6g}' for x in point)})"
            ", and nothing fixes the level of y there. Make one of its walls Dirichlet "
            "or Robin, give a positive `gamma`, or cover that part with a hole too.",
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
