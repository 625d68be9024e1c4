"""A PDE as checked arrays: what the compiled core takes in place of the user's."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import TypeVar

import equinox as eqx
import numpy as np

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout
from .._data.box import Box
from .._grids.grid import Grid, fit_grid
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples
from .._grids.slips import WallSlip
from .._problem.equation_terms import FaceKind
from .._problem.term import Role, Term
from .._runtime.checks import Faults, is_known, numpy_if_known
from .._runtime.types import Real, Record
from .boundary import SampledFixed, SampledTrace, sample_fixed, sample_trace
from .bulk import bulk_of, capacity_of
from .laws import LawProbe, SampledLaw
from .pullback import Alpha
from .statement import Statement
from .terms import OnPlace, on_place, sample_term

T = TypeVar("T")


class SampledPDE(Record):
    """The terms of a PDE on the box, sorted by what assembly does with them.

    The first five attributes after `kinds` are those of `Bulk`.

    Attributes:
        reactions: The Robin coefficients of faces and walls.
        fixed: The Dirichlet values, but for whole faces on which they are zero.
        nodes: If there are holes, the Lobatto grid, which knows what they cover.
        wall_slips: By axis and by hole, where Dirichlet walls may leave their cuts.
        capacity: What multiplies ∂y/∂t, or stands in for the slope of `stored`.
        mean: That of the state, where nothing else fixes its level.
        unit: That of the grids' densities.
        is_revolved: Whether x₀ is a radius, which the ranges then leave out.
    """

    box: Box
    axes: tuple[AbstractAxis, ...]
    layout: Layout = eqx.field(static=True)
    kinds: tuple[FaceKind, ...] = eqx.field(static=True)
    alpha: Samples
    gamma: Samples
    beta: Samples | None
    velocity: Samples | None
    linear_alpha: Alpha | None
    loads: tuple[OnPlace, ...]
    reactions: tuple[OnPlace, ...]
    fixed: tuple[SampledFixed, ...]
    traces: tuple[SampledTrace, ...]
    laws: tuple[SampledLaw, ...]
    nodes: Grid | None
    wall_slips: dict[int, dict[int, WallSlip]]
    capacity: Samples | None
    stored: tuple[SampledLaw, ...]
    unit: Real | None
    is_revolved: bool = eqx.field(static=True)
    mean: Real | None = None

    @property
    def pde(self) -> "SampledPDE":
        """The PDE itself, under the name by which a `SampledProblem` has it."""
        return self

    def with_pde(self, pde: "SampledPDE") -> "SampledPDE":
        return pde

    @property
    def volume(self) -> Real:
        """What turns a mean over the box into a physical integral."""
        return self.box.volume if self.unit is None else self.unit * self.box.volume

    @property
    def is_cut(self) -> bool:
        return isinstance(self.axes[0], ElementAxis)

    @property
    def has_flow(self) -> bool:
        return self.beta is not None or self.velocity is not None

    @property
    def is_slanted(self) -> bool:
        """Whether α is a full matrix, which couples the axes."""
        return len(self.alpha.components) > self.box.dim

    @property
    def hides_coefficients(self) -> bool:
        """Whether the state decides a coefficient, so that no samples show it."""
        return bool(self.stored) or any(x.name != "nonlinearity" for x in self.laws)

    @property
    def has_even_faces(self) -> bool:
        """Whether the Robin coefficient of each surface is constant."""
        return all(term.samples.is_constant for term in self.robin_terms())

    @property
    def masked(self) -> list[SampledFixed]:
        """The Dirichlet values of walls and of parts of faces."""
        return [fixed for fixed in self.fixed if not fixed.is_whole]

    @property
    def has_dirichlet(self) -> bool:
        return "dirichlet" in self.kinds or bool(self.fixed)

    def dirichlet_ends(self, axis: int) -> list[int]:
        return [end for end in (0, 1) if self.kinds[2 * axis + end] == "dirichlet"]

    def is_periodic(self, axis: int) -> bool:
        return self.kinds[2 * axis] == "periodic"

    def robin_terms(self) -> list[OnPlace]:
        """The reactions on surfaces, with the controlled faces among them."""
        return [*self.reactions, *(trace.coefficient for trace in self.traces)]

    def diagonal_of_alpha(self, by_component: Real) -> Real:
        """Picks, from one number for each component of α, one for each axis."""
        dim = self.box.dim
        stride = {1: 0, dim: 1}.get(len(self.alpha.components), dim + 1)
        return by_component[np.arange(dim) * stride]


def typical_state(fixed: Sequence[SampledFixed]) -> Real:
    """A value near which laws are looked at, if no initial state gives one."""
    values = [numpy_if_known(part.values.midrange)[0, ...] for part in fixed]
    return numpy_if_known(sum(values, np.zeros(())) / max(len(values), 1))


def _look_at_the_rest(statement: Statement, sampler: Sampler, typical: Real) -> None:
    """Samples what only enters through the state or the grids, for its warnings."""
    # These samples are never integrated, so their grids need no density.
    domain = sampler.domain and dataclasses.replace(sampler.domain, chart=None)
    unchecked = dataclasses.replace(sampler, faults=Faults(is_pure=True), domain=domain)
    for term in statement.terms:
        probes = [LawProbe.of(law, typical, sampler) for law in term.laws]
        requests = [*filter(None, probes), *(term.data if term.role == "map" else ())]
        if requests and is_known(requests[0].datum) and not term.place.is_discrete:
            supports = [Request(law.name, law.support) for law in term.laws]
            unchecked.sample(requests + supports, term.place, gauss=term.gauss)


def sample_pde(
    statement: Statement, sampler: Sampler, typical: Real | None = None
) -> SampledPDE:
    """The PDE of a steady statement; `typical` is a value that its state takes."""

    def each(role: Role, sample: Callable[[Term, Sampler], T]) -> tuple[T, ...]:
        terms = statement.with_role(role)
        return tuple(sample(x, sampler) for x in terms if not sampler.hides(x.place))

    (volume,) = each("bulk", sample_term)
    fixed = each("fixed", sample_fixed)
    typical = typical_state(fixed) if typical is None else typical
    bulk = bulk_of(volume, sampler, typical)
    storage = next(iter(each("storage", sample_term)), None)
    _look_at_the_rest(statement, sampler, typical)
    box = sampler.box
    mesh = sampler.mesh
    layout = sampler.layout
    return SampledPDE(
        box=box,
        axes=mesh.axes,
        layout=layout,
        kinds=statement.kinds,
        **bulk._asdict(),
        loads=each("load", on_place),
        reactions=each("reaction", on_place),
        fixed=fixed,
        traces=each("trace", lambda term, _: sample_trace(term, bulk.alpha, sampler)),
        laws=sum((term.laws for term in each("law", sample_term)), volume.laws),
        nodes=fit_grid(box, mesh, layout, holes=sampler.holes_on())[0]
        if sampler.holes
        else None,
        wall_slips=sampler.wall_slips(),
        capacity=storage and capacity_of(storage, sampler, typical),
        stored=storage.laws if storage else (),
        unit=None if sampler.chart is None else numpy_if_known(sampler.unit),
        is_revolved=sampler.chart is not None and not sampler.chart.moves_points,
    )
