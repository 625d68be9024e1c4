"""Any term, at the nodes of its place."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp

from .._grids.grid import Grid
from .._grids.place import Surface
from .._grids.sampler import Sampler
from .._grids.samples import Samples
from .._problem.law import Law
from .._problem.term import Term
from .._runtime.checks import Faults, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Face, Real, Record
from .laws import SampledLaw


class SampledTerm(NamedTuple):
    """A term's nodes, and its data and laws there. An absent datum stays `None`."""

    grid: Any
    data: list[Any]
    laws: tuple[SampledLaw, ...]
    surface: Surface | None


class OnPlace(Record):
    """Samples that include the measure of their place, and its surface if it is one."""

    samples: Samples
    surface: Surface | None = eqx.field(static=True)

    @property
    def face(self) -> Face | None:
        """The face of the box on which it lies, if it is no wall."""
        if self.surface is None or self.surface.hole is not None:
            return None
        return self.surface.axis, self.surface.end


def sample_term(term: Term, sampler: Sampler) -> SampledTerm:
    """Fits a grid to a term's place and data, and samples the data and laws there."""
    place = term.place
    requests = term.requests()
    grid, found = sampler.sample(requests, place, gauss=term.gauss, use=term.use)
    samples = iter(found)
    data = [next(samples) for _ in term.data]

    def sampled(law: Law) -> SampledLaw:
        support = next(samples)
        return SampledLaw(
            function=law.function,
            grid=grid,
            data=tuple(next(samples) for _ in law.data),
            support=support and support.values,
            t=law.t,
            chart=sampler.chart,
            name=law.name,
            kind=law.kind,
            entry=law.entry,
            shapes=tuple(request.datum.value_shape() for request in law.data),
            dim=sampler.box.dim,
            surface=place.surface,
            is_bulk=term.role == "bulk",
        )

    return SampledTerm(grid, data, tuple(map(sampled, term.laws)), place.surface)


def on_place(term: Term, sampler: Sampler) -> OnPlace:
    """The one datum of a term, ready to be integrated."""
    (samples,) = sample_term(term, sampler).data
    return OnPlace(samples.weighted(), term.place.surface)


def require_measure(grids: Sequence[Any], name: str, faults: Faults) -> None:
    """Refuses places that have nothing in them, on which every integral is zero."""
    if grids and all(getattr(grid, "density", None) is not None for grid in grids):
        faults.add(
            numpy_if_known(is_empty(grids)),
            f"`{name}` has no area or volume: it lies in `holes`, or on the axis "
            "r = 0. Move it into the domain; to read y on the axis, use `Sensors`.",
        )


@small_program
def is_empty(grids: Sequence[Grid]) -> Real:
    """Whether no node of any of the grids has a measure."""
    return ~jnp.array([(grid.measure() > 0).any() for grid in grids]).any()
