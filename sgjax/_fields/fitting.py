"""The coefficients that are nearest to a datum."""

import dataclasses

from .._basis.axis import AbstractAxis
from .._basis.contraction import Layout, Volume
from .._basis.elements import Degree
from .._data.box import Box, require_box, unpin
from .._data.datum import Datum, as_datum
from .._data.freezing import freeze
from .._grids.grid import lobatto_grid
from .._grids.mesh import Features
from .._grids.sampler import Sampler, make_sampler
from .._grids.samples import Request, Samples
from .._runtime.checks import Faults
from .._runtime.programs import small_program
from .field import Field


@small_program
def _project(samples: Samples, axes: tuple[AbstractAxis, ...]) -> Volume:
    return samples.grid.project(samples.values, axes)


def fit_field(
    box: Box, degree: Degree, datum: Datum, name: str = "fn", least_degree: int = 0
) -> Field:
    require_box(box, "box")
    datum = freeze(datum, name, box.dim)
    faults = Faults()
    features = Features([datum], is_fit=True)
    sampler = make_sampler(box, degree, features, Layout(), faults, 4, least_degree)
    mesh = sampler.mesh
    samples = sampler.load(name, datum, gauss=0 in mesh.degree)
    return Field.on_axes(box, mesh.axes, faults.attach(_project(samples, mesh.axes)))


@small_program
def _transfer(field: Field, axes: tuple[AbstractAxis, ...], layout: Layout) -> Volume:
    grid = lobatto_grid(axes, layout)
    return grid.project(field.at_reference([r.nodes for r in grid.rules], layout), axes)


def guess_coefficients(guess: Datum, sampler: Sampler) -> Volume:
    """A start for a solve. A field is stretched to the box, whatever its own."""
    axes = sampler.mesh.axes
    dim = sampler.box.dim
    if not isinstance(guess, Field):
        quiet = dataclasses.replace(sampler, seen=[])  # It is only a guess.
        _, (samples,) = quiet.sample([Request("initial", as_datum(guess, "initial"))])
        return _project(samples, axes)
    if guess.box.dim != dim:
        raise ValueError(
            f"`initial` solves a problem in {guess.box.dim}D, but this one is in "
            f"{dim}D; leave it as None."
        )
    if sampler.mesh.is_cut or guess.is_cut:
        return _transfer(unpin(guess), axes, sampler.layout)
    return guess.stored_in(sampler.layout)
