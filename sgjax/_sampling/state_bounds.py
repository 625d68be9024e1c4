"""Bounds on the state, at the Lobatto nodes and in time at the Radau nodes."""

import dataclasses
from typing import cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Layout
from .._basis.instants import Instants
from .._grids.grid import Grid
from .._grids.place import Place, Surface
from .._grids.sampler import Sampler
from .._problem.boundary import FACES
from .._problem.library import Fixed, StateLimits
from .._problem.term import Placed
from .._runtime.checks import epsilon, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .actuation import check_order
from .statement import Statement
from .terms import sample_terms, values_of


class NodalLimits(Record):
    """Scalars, or values at every element's own nodes. An absent side is infinite."""

    lower: Real
    upper: Real
    field: int = eqx.field(static=True)


@small_program
def _escapes(values: Real, lower: Real, upper: Real, holds: Real):
    slack = 100 * epsilon() * (abs(values).max() + (values.ndim > 0))
    return jnp.any((holds > 0) & ((values < lower - slack) | (values > upper + slack)))


def _sides(grid: Grid, limits: StateLimits, when: Instants) -> list[Real]:
    """The two bounds, which are infinite where they are absent, and in the holes."""
    sides = []
    for side, absent in (limits.lower, -np.inf), (limits.upper, np.inf):
        values = values_of(side, grid, when)
        if values is not None and grid.holes:
            values = jnp.where(when.expand(grid.is_void()), absent, values)
        sides.append(np.array(absent) if values is None else values)
    return sides


def _sampled(placed: Placed, sampler: Sampler, when: Instants):
    return sample_terms(placed, sampler, when, when.axis and when.axis.radau_nodes)


def _require_feasible(
    limits: StateLimits,
    fixed: Fixed,
    surface: Surface,
    sampler: Sampler,
    when: Instants,
) -> None:
    """Refuses Dirichlet values outside the bounds."""
    placed = Placed(Place(surface=surface), (limits, fixed), "bound")
    grid, (limits, fixed) = _sampled(placed, sampler, when)
    holds = when.expand(grid.is_exposed())
    holds = holds if fixed.where is None else holds * fixed.where.values
    parts = (cast(Real, values_of(part, grid, when)) for part in fixed.values)
    total = sum(parts, np.zeros(()))
    face = f"the {FACES[2 * surface.axis + surface.end]} face"
    lower, upper = _sides(grid, limits, when)
    sampler.faults.add(
        numpy_if_known(_escapes(total, lower, upper, holds)),
        "`state_bounds` are infeasible: the Dirichlet values on "
        f"{face if surface.hole is None else 'a hole'} lie outside them. Widen them "
        "there, or change `boundary`.",
    )


def sample_state_bounds(
    statement: Statement, sampler: Sampler, when: Instants
) -> NodalLimits | None:
    if not (terms := statement.holding(StateLimits)):
        return None
    (placed,) = terms
    (stated,) = placed.terms
    grid, (limits,) = _sampled(placed, sampler, when)
    lower, upper = _sides(grid, limits, when)
    check_order(lower, upper, "state_bounds", "state", sampler.faults)
    faces = [k for k, kind in enumerate(statement.kinds) if kind == "dirichlet"]
    surfaces = {Surface(*divmod(k, 2)): Fixed(()) for k in faces}
    for placed in statement.holding(Fixed):
        if placed.place.surface and placed.terms[0].field == stated.field:
            surfaces[placed.place.surface] = placed.terms[0]
    whole = dataclasses.replace(sampler, layout=Layout(), seen=[])
    for surface, fixed in surfaces.items():
        _require_feasible(stated, fixed, surface, whole, when)
    return NodalLimits(lower, upper, stated.field)
