"""A solution's fluxes, which are found only when they are asked for."""

from collections.abc import Callable
from typing import Any, cast

import jax

from .._basis.contraction import Volume
from .._data.box import Region
from .._fields.field import Field
from .._fields.series import Interpolant, TimeSeries
from .._grids.integrals import region_integral
from .._operators.fluxes import Fluxes
from .._runtime.checks import is_known
from .._runtime.types import Face, Real

PARTS = Fluxes._fields


class KeptFluxes:
    """Gives the parts of `Fluxes` by name, each an array or a `TimeSeries`.

    It holds the traced statement and not its samples, which are far larger than the
    solution. A pickle holds the parts themselves.
    """

    def __init__(
        self,
        parts: dict[str, Any],
        find: Callable[[tuple[str, ...]], dict[str, Any]] | None = None,
    ):
        self._parts = parts
        self._find = find

    def get(self, name: str) -> Any:
        """One part of the fluxes; `None` if it is from a pickle that lacks it."""
        if name in self._parts or self._find is None:
            return self._parts.get(name)
        found = self._find((name,))[name]
        if is_known(found):  # A tracer must not outlive its transformation.
            self._parts[name] = found
        return found

    def __reduce__(self) -> tuple[Any, ...]:
        return KeptFluxes, (self._parts if self._find is None else self._find(PARTS),)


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
