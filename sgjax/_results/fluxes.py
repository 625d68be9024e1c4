"""A solution's fluxes, and that through a part of a face."""

from typing import NamedTuple, cast

import jax
from jaxtyping import Float

from .._basis.contraction import Volume
from .._data.box import Region
from .._fields.field import Field
from .._fields.series import Interpolant, TimeSeries
from .._grids.integrals import region_integral
from .._runtime.types import Face, Real


class Fluxes(NamedTuple):
    """What flows in. In an evolution, each array has the nodes in time first.

    A part that a stored file lacked is NaN.

    Attributes:
        densities: For each face, Legendre coefficients of the flux through a unit of
            the box's area, with length one along the normal.
    """

    faces: Float[Real, "*time faces"]
    holes: Float[Real, "*time holes"]
    densities: tuple[Volume, ...]


def flux_within(
    density: Volume | TimeSeries, state: Field, face: Face, region: Region
) -> Real | TimeSeries:
    """The integral of a face's density over what a region touches of that face."""
    if isinstance(density, Interpolant):
        each = jax.vmap(lambda x: flux_within(x, state, face, region))(density.values)
        return Interpolant(density.time, cast(Real, each))
    box = state.box
    axes = state.axes
    layout = state.own_layout()
    constant = axes[face[0]].constant()[:, None]
    field = Field.solved(
        box, axes, layout.along(constant, cast(Volume, density), face[0]), layout
    )
    breaks = [[found.positions for found in field.knots(i)] for i in range(box.dim)]
    return region_integral(field, region, field.gauss_counts(), breaks, face=face)[0]
