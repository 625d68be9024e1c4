"""Bounds on the state, at the Lobatto nodes."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout
from .._grids.grid import Grid
from .._grids.place import Place, Surface
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples
from .._problem.boundary import FACES
from .._problem.term import Term
from .._runtime.checks import epsilon, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .actuation import check_order
from .statement import Statement
from .terms import sample_term


class SampledStateBounds(Record):
    """Scalars, or values at every element's own nodes. An absent side is infinite."""

    lower: Real
    upper: Real


@small_program
def _escapes(values: Real, lower: Real, upper: Real, holds: Real):
    slack = 100 * epsilon() * (abs(values).max() + (values.ndim > 0))
    return jnp.any((holds > 0) & ((values < lower - slack) | (values > upper + slack)))


def _sides(grid: Grid, samples: Sequence[Samples | None]) -> list[Real]:
    """The two bounds, which are infinite where they are absent, and in the holes."""
    sides = []
    for side, absent in zip(samples, (-np.inf, np.inf), strict=True):
        values = np.array(absent) if side is None else side.values
        if side is not None and grid.holes:
            values = jnp.where(grid.is_void(), absent, values)
        sides.append(values)
    return sides


def _require_feasible(
    limit: Term, surface: Surface, fixed: Sequence[Request], sampler: Sampler
) -> None:
    """Refuses Dirichlet values outside the bounds; `fixed` are a term's data."""
    requests = [*limit.data, *fixed]
    grid, found = sampler.sample(requests, Place(surface=surface), use="bound")
    where, *values = found[2:] or [None]
    holds = grid.is_exposed() * (1 if where is None else where.values)
    total = sum((part.values for part in values), np.zeros(()))
    face = f"the {FACES[2 * surface.axis + surface.end]} face"
    lower, upper = _sides(grid, found[:2])
    sampler.faults.add(
        numpy_if_known(_escapes(total, lower, upper, holds)),
        "`state_bounds` are infeasible: the Dirichlet values on "
        f"{face if surface.hole is None else 'a hole'} lie outside them. Widen them "
        "there, or change `boundary`.",
    )


def sample_state_bounds(
    statement: Statement, sampler: Sampler
) -> SampledStateBounds | None:
    if not (terms := statement.with_role("limit")):
        return None
    (limit,) = terms
    lower, upper = _sides(*sample_term(limit, sampler)[:2])
    check_order(lower, upper, "state_bounds", "state", sampler.faults)
    faces = [k for k, kind in enumerate(statement.kinds) if kind == "dirichlet"]
    fixed: dict[Any, Sequence[Request]] = {Surface(*divmod(k, 2)): () for k in faces}
    fixed |= {term.place.surface: term.data for term in statement.with_role("fixed")}
    whole = dataclasses.replace(sampler, layout=Layout(), seen=[])
    for surface, data in fixed.items():
        _require_feasible(limit, surface, data, whole)
    return SampledStateBounds(lower, upper)
