"""A whole problem as checked arrays: what the compiled solve takes."""

import dataclasses
from collections.abc import Sequence
from typing import Any, TypeVar

import equinox as eqx
import jax
import numpy as np

from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout, Volume
from .._basis.instants import Instants
from .._basis.matrix import array_module, scale_rows, selection
from .._basis.rules import ElementRule
from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._grids.grid import Grid
from .._grids.samples import Samples
from .._grids.slips import WallSlip
from .._problem.equation_terms import FaceKind
from .._problem.library import Source, Tracking
from .._problem.term import COST, TRACE, VALUE, Term
from .._runtime.checks import numpy_if_known
from .._runtime.types import Real, Record
from .actuation import Actuation
from .boundary import DirichletValues
from .coefficients import Coefficients, along_axes, is_robin
from .density import Density, Frame
from .state_bounds import NodalLimits

T = TypeVar("T", bound=Term)


def of_field(densities: Sequence[Density], field: int) -> list[Density]:
    """The terms in the equation of one field."""
    return [density for density in densities if density.term.field == field]


def _middle(samples: Samples) -> Real:
    return numpy_if_known(samples.midrange)[0, ...]


def _ambient(terms: Sequence[Density]) -> list[Real]:
    """The state at which each linear exchange is at rest, as beyond a Robin face."""
    linear = [x for x in terms if x.term.is_linear and x.term.tested_by == VALUE]
    sources = {x.surface: x for x in linear if isinstance(x.term, Source)}
    ambient = []
    for exchange in filter(is_robin, linear):
        if (source := sources.get(exchange.surface)) is not None:
            rate = _middle(exchange.term.coefficient)
            ambient.append(_middle(source.term.coefficient) / (rate + (rate == 0)))
    return ambient


def typical_value(
    initial: Samples | None, fixed: Sequence[DirichletValues], terms: Sequence[Density]
) -> Real:
    """A value that a field with these terms takes, near which laws are looked at."""
    given = [initial] if initial else [part.values for part in fixed]
    values = list(map(_middle, given)) or _ambient(terms)
    return numpy_if_known(sum(values, np.zeros(())) / max(len(values), 1))


class SampledField(Record):
    """What one field has beside its terms.

    Attributes:
        fixed: Its Dirichlet values, but for whole faces on which they are zero.
        initial: Its values at t = 0, unless it is steady or periodic.
        mean: Its mean, where nothing else fixes its level.
    """

    coefficients: Coefficients
    fixed: tuple[DirichletValues, ...]
    initial: Samples | None
    mean: Real | None = None

    @property
    def masked(self) -> list[DirichletValues]:
        """The Dirichlet values that a mask holds: on walls, and on parts of faces."""
        return [part for part in self.fixed if not part.is_whole]


class Goal(Record):
    """What a control problem has beside its terms.

    Attributes:
        field: The one in whose equation the control acts.
        actuation: `None` if the control is free everywhere.
        limits: The lower and the upper one, for each integral constraint.
        region: For tracking in a region of one polynomial, the grid that its mass
            needs, which lacks the nodes that only the target does.
    """

    rho: Real
    field: int = eqx.field(static=True)
    actuation: Actuation | None
    limits: tuple[tuple[Real, Real], ...]
    state_bounds: NodalLimits | None
    region: Grid | None

    @property
    def has_thin_control(self) -> bool:
        return self.actuation is not None and self.actuation.is_thin

    @property
    def has_smooth_control(self) -> bool:
        return self.actuation is not None and self.actuation.is_smooth

    @property
    def has_kinks(self) -> bool:
        return self.actuation is not None and self.actuation.has_kinks


class Sampled(Record):
    """Any problem on a given mesh: steady or in time, simulated or controlled.

    Attributes:
        structure: The pytree in which a state holds one array for each field.
        terms: All that are integrals. The first lies on the grid of the coefficients.
        stand_ins: Linear terms of about the size of the diffusivities and the storages
            that depend on the state, for norms and preconditioners.
        nodes: If there are holes, the Lobatto grid, which knows what they cover.
        wall_slips: By axis and by hole, where Dirichlet walls may leave their cuts.
        unit: That of the grids' densities.
        goal: `None` for a PDE alone.
    """

    frame: Frame
    axes: tuple[AbstractAxis, ...]
    layout: Layout = eqx.field(static=True)
    kinds: tuple[FaceKind, ...] = eqx.field(static=True)
    structure: Any = eqx.field(static=True)
    terms: tuple[Density, ...]
    stand_ins: tuple[Density, ...]
    fields: tuple[SampledField, ...]
    nodes: Grid | None
    wall_slips: dict[int, dict[int, WallSlip]]
    unit: Real | None
    goal: Goal | None

    @property
    def box(self) -> Box:
        return self.frame.box

    @property
    def when(self) -> Instants:
        return self.frame.when

    @property
    def time(self) -> TimeAxis | None:
        return self.frame.when.axis

    @property
    def bulk(self) -> Grid:
        """The grid of the operator's coefficients."""
        return self.terms[0].grid

    @property
    def volume(self) -> Real:
        """What turns a mean over the box into a physical integral."""
        return self.box.volume if self.unit is None else self.unit * self.box.volume

    @property
    def is_cut(self) -> bool:
        return isinstance(self.axes[0], ElementAxis)

    @property
    def marches(self) -> bool:
        """Whether it is solved element by element in time, and not all at once."""
        return self.goal is None and self.fields[0].initial is not None

    @property
    def equation_terms(self) -> list[Density]:
        """The terms of the PDE, which are all but the costs and the start."""
        return [x for x in self.terms if x.term.tested_by != COST and not x.instant]

    @property
    def laws(self) -> list[Density]:
        """The terms of the PDE that are not linear."""
        return [x for x in self.equation_terms if not x.term.is_linear]

    @property
    def traces(self) -> list[Density]:
        """For each Dirichlet face that is controlled, the term with its trace."""
        terms = self.equation_terms
        return [x for x in terms if x.term.tested_by == TRACE and x.term.reads_value]

    @property
    def tracking(self) -> list[Density]:
        """The terms that track a target; any terminal one is the last."""
        return [x for x in self.terms if isinstance(x.term, Tracking)]

    @property
    def costs(self) -> list[Density]:
        """The terms of the objective that are not quadratic."""
        return [
            x for x in self.terms if x.term.tested_by == COST and not x.term.is_linear
        ]

    @property
    def is_thin(self) -> bool:
        """Whether the control, or all the state's mass, is on faces or actuators."""
        if self.goal is None:
            return False
        is_on_faces = self.tracking[0].surface and not (self.laws or self.costs)
        return self.goal.has_thin_control or bool(is_on_faces)

    def node_shape(self) -> tuple[int, ...]:
        """That of the nodes in time and space, by which a program's cost is judged."""
        return *self.when.shape, *self.bulk.shape

    def without_goal(self) -> "Sampled":
        """The PDE alone."""
        terms = tuple(x for x in self.terms if x.term.tested_by != COST)
        return dataclasses.replace(self, terms=terms, goal=None)

    def typical(self) -> Real:
        """The `typical_value` of each field."""
        values = [
            typical_value(x.initial, x.fixed, of_field(self.terms, k))
            for k, x in enumerate(self.fields)
        ]
        return array_module(values).stack(values)

    def dirichlet_ends(self, axis: int) -> list[int]:
        return [end for end in (0, 1) if self.kinds[2 * axis + end] == "dirichlet"]

    def is_periodic(self, axis: int) -> bool:
        return self.kinds[2 * axis] == "periodic"

    def has_dirichlet(self, field: int) -> bool:
        """Whether a Dirichlet face, part or wall gives a field its level."""
        return "dirichlet" in self.kinds or bool(self.fields[field].fixed)

    def mean_alpha(self, field: int) -> tuple[Volume, ...] | None:
        """For each axis, α's diagonal entry averaged over each element and all time."""
        if not self.is_cut:
            return None
        matrices = []
        for rule, axis in zip(self.bulk.rules, self.axes, strict=True):
            assert isinstance(rule, ElementRule) and isinstance(axis, ElementAxis)
            members = selection(rule.elements(axis), axis.pattern.elements)
            sums = scale_rows(rule.weights, members).T
            matrices.append(scale_rows(1 / axis.fractions(), sums))
        entries = self.fields[field].coefficients.alpha.components
        indices = along_axes(np.arange(len(entries)), len(self.axes))
        mean = lambda x: self.bulk.layout.contract(matrices, x) if x.ndim else x
        means = {k: mean(self.when.mean(entries[k])) for k in set(indices)}
        return jax.lax.stop_gradient(tuple(means[k] for k in indices))

    def with_means(self, means: Sequence[Real | None]) -> "Sampled":
        pairs = zip(self.fields, means, strict=True)
        fields = tuple(dataclasses.replace(x, mean=mean) for x, mean in pairs)
        return dataclasses.replace(self, fields=fields)
