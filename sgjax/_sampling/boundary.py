"""Dirichlet values as checked arrays: those that are fixed, and those controlled."""

import dataclasses
import functools

import equinox as eqx
import jax
import numpy as np

from .._basis.contraction import Layout
from .._basis.instants import Instants, plus
from .._grids.grid import Grid
from .._grids.place import Surface
from .._grids.sampler import Sampler
from .._grids.samples import Samples
from .._problem.term import Placed
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .density import Density
from .terms import sample_terms, with_ranges

# A controlled face's equation is scaled to be this many times stiffer than its nodes.
_STIFFNESS = 30


class DirichletValues(Record):
    """The values of one field on one surface.

    Attributes:
        holds: One at the nodes where they hold, and zero at the others.
        is_whole: Whether the surface is a whole face, which the basis leaves out.
            Otherwise a mask constrains the nodes.
    """

    grid: Grid
    values: Samples
    holds: Real
    surface: Surface = eqx.field(static=True)
    is_whole: bool = eqx.field(static=True)


@small_program
def _holds(grid: Grid, where: Real | None) -> Real:
    """One at the nodes of a surface that no hole hides, and that `where` marks."""
    exposed = grid.is_exposed()
    return exposed if where is None else exposed * where


def sample_fixed(placed: Placed, sampler: Sampler, when: Instants) -> DirichletValues:
    is_whole = placed.terms[0].where is None
    if is_whole:  # A face is small, and its values are spread through the volume.
        sampler = dataclasses.replace(sampler, layout=Layout())
    grid, (fixed,) = sample_terms(placed, sampler, when)
    holds = np.ones(())
    if grid.holes or not is_whole:
        holds = _holds(grid, None if is_whole else when.mean(fixed.where.values))
    values, *added = fixed.values
    if added or not (values.is_constant or (is_whole and not grid.holes)):
        total = functools.reduce(plus, [part.values for part in fixed.values])
        values = with_ranges([total], holds, when)
    assert placed.place.surface is not None
    return DirichletValues(grid, values, holds, placed.place.surface, is_whole)


def with_gain(density: Density, alpha: Samples, sampler: Sampler) -> Density:
    """A term of a controlled face, scaled so that it looks like a stiff Robin face.

    That only changes the unit of its multiplier, but it suits every preconditioner.
    """
    assert density.surface is not None
    axis, end, _ = density.surface
    weight = sampler.mesh.axes[axis].lobatto().weights[-end]
    thickness = weight * sampler.box.lengths[axis]
    gain = jax.lax.stop_gradient(_STIFFNESS * alpha.high.max() / thickness)
    samples = jax.tree.map(lambda x: gain * x, density.term.coefficient)
    term = dataclasses.replace(density.term, coefficient=samples)
    return dataclasses.replace(density, term=term)
