"""Dirichlet values as checked arrays: those that are fixed, and those controlled."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._basis.contraction import Layout
from .._grids.grid import Grid
from .._grids.place import Surface
from .._grids.sampler import Sampler
from .._grids.samples import Samples, ranges_over
from .._problem.term import Term
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .terms import OnPlace, sample_term

# A controlled face's equation is scaled to be this many times stiffer than its nodes.
_STIFFNESS = 30


class SampledFixed(Record):
    """Dirichlet values on one surface.

    Attributes:
        holds: One at the nodes where they hold, and zero at the others.
        is_whole: Whether the surface is a whole face, which the basis leaves out.
            Otherwise a mask constrains the nodes.
    """

    values: Samples
    holds: Real
    surface: Surface = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)


class SampledTrace(Record):
    """A controlled Dirichlet face. Its equation, y = value, is scaled by `gain`.

    That lets preconditioners take it for a Robin face with this `coefficient`.
    """

    coefficient: OnPlace
    value: Samples | None
    gain: Real


@small_program
def _holds(grid: Grid, where: Real | None) -> Real:
    """One at the nodes of a surface that no hole hides, and that `where` marks."""
    exposed = grid.is_exposed()
    return exposed if where is None else exposed * where


def sample_fixed(term: Term, sampler: Sampler) -> SampledFixed:
    is_whole = term.data[0].datum is None
    if is_whole:  # A face is small, and its values are spread through the volume.
        sampler = dataclasses.replace(sampler, layout=Layout())
    grid, (where, values, *added), _, surface = sample_term(term, sampler)
    assert surface is not None
    holds = np.ones(())
    if grid.holes or where is not None:
        holds = _holds(grid, where and where.values)
    if added or not (values.is_constant or (is_whole and not grid.holes)):
        total: Any = sum((more.values for more in added), values.values)
        values = Samples(grid, (total,), *ranges_over([total], holds))
    return SampledFixed(values, holds, surface, is_whole)


def sample_trace(term: Term, alpha: Samples, sampler: Sampler) -> SampledTrace:
    surface = term.place.surface
    assert surface is not None
    weight = sampler.mesh.axes[surface.axis].lobatto().weights[-surface.end]
    thickness = weight * sampler.box.lengths[surface.axis]
    gain = jax.lax.stop_gradient(_STIFFNESS * alpha.high.max() / thickness)
    grid, _ = sampler.sample([], term.place, gauss=True)
    coefficient = Samples(grid, (gain,), gain[None], gain[None]).weighted()
    # A value times a density is no polynomial, which Lobatto's rule would take it for.
    (value,) = sample_term(term._replace(gauss=sampler.chart is not None), sampler).data
    return SampledTrace(OnPlace(coefficient, surface), value and value.weighted(), gain)
