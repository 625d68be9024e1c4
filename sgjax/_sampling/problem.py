"""A control problem as checked arrays."""

import dataclasses
from typing import cast

import jax

from .._grids.grid import Grid, Points
from .._grids.sampler import Sampler
from .._grids.samples import Samples
from .._problem.control import ControlProblem, checked_rho
from .._problem.integral import checked_limits
from .._problem.term import Term
from .._runtime.types import Real, Record
from .actuation import SampledActuation, sample_actuation
from .laws import SampledLaw
from .pde import SampledPDE, sample_pde
from .state_bounds import SampledStateBounds, sample_state_bounds
from .statement import Statement
from .terms import on_place, require_measure, sample_term


class SampledTracking(Record):
    """The target on one place that is observed.

    Attributes:
        weight: A weight that the user gave, times the place's measure.
        region: For a region, its grid without the nodes that only the target needs.
    """

    target: Samples
    weight: Samples | None
    region: Grid | None

    @property
    def is_on_face(self) -> bool:
        return self.target.grid.face is not None

    @property
    def is_at_points(self) -> bool:
        return isinstance(self.target.grid, Points)

    @property
    def is_uniform(self) -> bool:
        """Whether it has one weight on the whole of a plain box."""
        is_whole = self.region is None and not (self.is_on_face or self.is_at_points)
        return is_whole and (self.weight is None or self.weight.is_constant)


class SampledConstraint(Record):
    """The limits of one integral, and its weight if it is of the state."""

    lower: Real
    upper: Real
    state_weight: Samples | None


class SampledProblem(Record):
    """`actuation` is `None` where the control is free everywhere."""

    pde: SampledPDE
    rho: Real
    tracking: tuple[SampledTracking, ...]
    costs: tuple[SampledLaw, ...]
    actuation: SampledActuation | None
    constraints: tuple[SampledConstraint, ...]
    state_bounds: SampledStateBounds | None

    def with_pde(self, pde: SampledPDE) -> "SampledProblem":
        return dataclasses.replace(self, pde=pde)

    def with_cost_over(self, unit: Real) -> "SampledProblem":
        """A copy with the weights of the control's cost in another unit."""
        actuation = self.actuation
        if actuation is not None:
            names = "sparsity", "rho_gradient", "rho_rate"
            weights = {name: getattr(actuation, name) for name in names}
            weights = jax.tree.map(lambda weight: weight / unit, weights)
            actuation = dataclasses.replace(actuation, **weights)
        return dataclasses.replace(self, rho=self.rho / unit, actuation=actuation)

    @property
    def typical_target(self) -> Real:
        return self.tracking[0].target.midrange[0]

    @property
    def has_thin_control(self) -> bool:
        return self.actuation is not None and self.actuation.is_thin

    @property
    def has_smooth_control(self) -> bool:
        return self.actuation is not None and self.actuation.is_smooth

    @property
    def is_thin(self) -> bool:
        """Whether the control, or all the state's mass, is on faces or actuators."""
        is_curved = self.pde.laws or self.pde.stored or self.costs
        return self.has_thin_control or (self.tracking[0].is_on_face and not is_curved)


def sample_tracking(term: Term, sampler: Sampler) -> SampledTracking:
    target, weight = sample_term(term, sampler).data
    if weight is not None:
        sampler.faults.add(
            (weight.low < 0).any(),
            f"`{term.data[1].name}` is negative somewhere, so the problem has no "
            "minimum; give a weight of 0 or more.",
        )
    is_region = term.place.region and term.place.surface is None
    region = sampler.sample([], term.place)[0] if is_region else None
    return SampledTracking(target, weight and weight.weighted(), region)


def sample_problem(
    statement: Statement, sampler: Sampler, typical: Real | None = None
) -> SampledProblem:
    """A steady statement of a control problem; `typical` is as for `sample_pde`."""
    problem = cast(ControlProblem, statement.problem)
    faults = sampler.faults
    rho = checked_rho(problem.rho, faults)
    pde = sample_pde(statement, sampler, typical)
    tracking = tuple(
        sample_tracking(t, sampler) for t in statement.with_role("tracking")
    )
    if tracking[0].weight is None:
        require_measure([part.target.grid for part in tracking], "observe", faults)
    costs = [sample_term(term, sampler) for term in statement.with_role("cost")]
    require_measure([cost.grid for cost in costs], "where", faults)
    weights = {
        term.owner: on_place(term, sampler).samples
        for term in statement.with_role("integral")
    }
    return SampledProblem(
        pde=pde,
        rho=rho,
        tracking=tracking,
        costs=tuple(law for cost in costs for law in cost.laws),
        state_bounds=sample_state_bounds(statement, sampler),
        actuation=sample_actuation(statement, sampler),
        constraints=tuple(
            SampledConstraint(*checked_limits(constraint, faults), weights.get(k))
            for k, constraint in enumerate(problem.constraints)
        ),
    )


def sample_steady(
    statement: Statement, sampler: Sampler, typical: Real | None = None
) -> SampledProblem | SampledPDE:
    """A steady statement, of either kind."""
    sample = sample_problem if statement.is_control else sample_pde
    return sample(statement, sampler, typical)
