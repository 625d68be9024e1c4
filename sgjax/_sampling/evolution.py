"""A whole problem as checked arrays, with what an evolution adds to a steady one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import numpy as np

from .._basis.axis import ElementAxis
from .._basis.contraction import Volume
from .._basis.instants import Instants
from .._basis.matrix import scale_rows, selection
from .._basis.rules import ElementRule
from .._basis.time_axis import TimeAxis
from .._data.timed import at_time
from .._grids.sampler import Sampler
from .._grids.samples import Request, Samples
from .._problem.control import holds_amplitudes
from .._problem.term import Term
from .._runtime.checks import (
    Faults,
    concrete_values,
    numpy_if_known,
)
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .actuation import SampledPatch, held_to_the_ends, require_holdable
from .instants import sample_instants
from .laws import SampledLaw, least_slope
from .pde import SampledPDE
from .problem import SampledProblem, SampledTracking, sample_steady, sample_tracking
from .state_bounds import SampledStateBounds, sample_state_bounds
from .statement import Statement
from .switches import with_switches
from .terms import sample_term


class SampledStart(Record):
    """The initial state, and on its grid the capacity or else the laws of storage."""

    state: Samples
    capacity: Real | None
    stored: tuple[SampledLaw, ...]


class Horizon(Record):
    """The time axis, and the terms of its ends. A periodic one has no `start`.

    Attributes:
        state_bounds: At the Radau nodes.
        holds: Whether amplitudes are constant in each element.
    """

    time: TimeAxis
    start: SampledStart | None
    terminal: SampledTracking | None
    state_bounds: Instants[SampledStateBounds | None]
    holds: bool = eqx.field(static=True)


class Sampled(Record):
    """What a compiled solve takes. A steady problem is one instant, and no horizon."""

    instants: Instants[Any]
    horizon: Horizon | None

    @property
    def steady(self) -> Any:
        """The `SampledProblem` or `SampledPDE`, for what does not vary in time."""
        return self.instants.tree

    @property
    def pde(self) -> SampledPDE:
        return self.steady.pde

    @property
    def problem(self) -> SampledProblem | None:
        """The control problem; `None` for a PDE alone."""
        return None if self.steady is self.pde else self.steady

    @property
    def marches(self) -> bool:
        """Whether it is solved element by element in time, and not all at once."""
        horizon = self.horizon
        return self.problem is None and bool(horizon and horizon.start)

    def with_pde(self, **changes: Any) -> "Sampled":
        """A copy with other values for some steady attributes of the PDE."""
        changed = lambda x, given: x.with_pde(dataclasses.replace(x.pde, **given))
        steady = changed(self.steady, changes)
        if self.horizon is None:
            return Sampled(Instants.constant(steady, 1), None)
        flags = changed(self.instants.flags, jax.tree.map(lambda _: False, changes))
        instants = Instants(steady, tuple(jax.tree.leaves(flags)), self.instants.size)
        return Sampled(instants, self.horizon)

    def behind_checks(self, faults: Faults) -> "Sampled":
        """Makes the solve wait for the traced checks: everything depends on the box."""
        return (
            self.with_pde(box=faults.attach(self.pde.box)) if faults.pending else self
        )


def _require_rising(storage: SampledLaw, initial: Samples, sampler: Sampler) -> None:
    """Where H falls, a step could jump to another state that stores as much."""
    least, state, point = least_slope(storage, sampler.box, initial.values)
    where = ""
    if (known := concrete_values((state, point))) is not None:
        where = (
            f" y = {known[0]:.6g}, at x = ({', '.join(f'{x:.6g}' for x in known[1])})"
        )
    sampler.faults.add(
        numpy_if_known(least) < 0,
        f"The slope of `storage` has to be positive, but is negative for the `initial` "
        f"state{where}. Start inside the range in which the law holds.",
    )


def _sample_start(term: Term, sampler: Sampler) -> SampledStart:
    _, (state, capacity), laws, _ = sample_term(at_time(term, np.zeros(())), sampler)
    for law in laws:
        _require_rising(law, state, sampler)
    return SampledStart(state, capacity and capacity.weighted().values, laws)


def _amplitudes(problem: Any) -> SampledPatch:
    return problem.actuation.patches[0]


def sample(statement: Statement, sampler: Sampler, time: TimeAxis | None) -> Sampled:
    """Every term of a problem at its nodes, in space and in any time."""
    if time is None:
        return Sampled(Instants.constant(sample_steady(statement, sampler), 1), None)
    start = terminal = typical = None
    for term in statement.with_role("initial", "first"):
        start = _sample_start(term, sampler)
        typical = start.state.midrange[0, ...]
    for term in statement.with_role("tracking", "last"):
        terminal = sample_tracking(at_time(term, time.duration), sampler)
    running = [term for term in statement.terms if term.place.instant is None]
    running = with_switches(running, time)
    requests = [request for term in running for request in term.requests()]
    requests += [Request(law.name, law.t) for term in running for law in term.laws]

    statement = statement._replace(terms=running)
    holds = holds_amplitudes(statement.problem)

    def at_instant(t: Real, sampler: Sampler) -> SampledProblem | SampledPDE:
        steady = sample_steady(statement.at(t), sampler, typical)
        if not holds:
            return steady
        (term,) = statement.with_role("control")
        tighten = lambda patch: held_to_the_ends(patch, term, t, time, sampler)
        return eqx.tree_at(_amplitudes, steady, replace_fn=tighten)

    instants = sample_instants(requests, at_instant, sampler, time)
    if holds:
        require_holdable(instants.select(_amplitudes), time, sampler.faults)
    bounds: Instants[Any] = Instants.constant(None, time.size)
    if statement.with_role("limit"):
        limit = lambda t, sampler: sample_state_bounds(statement.at(t), sampler)
        bounds = sample_instants(requests, limit, sampler, time, time.radau_nodes)
    sampled = Sampled(instants, Horizon(time, start, terminal, bounds, holds))
    # What stands in for the slope of a `storage` has to be the same at all times.
    capacity = instants.select(lambda x: x.pde.capacity)
    if any(capacity.varies):
        return sampled.with_pde(capacity=capacity.mean(time))
    return sampled


@small_program
def element_means_of_alpha(sampled: Sampled) -> tuple[Volume, ...]:
    """For each axis, the diagonal entry of α averaged over each element."""
    pde = sampled.pde
    horizon = sampled.horizon
    if horizon is not None:
        alpha = sampled.instants.select(lambda x: x.pde.alpha).mean(horizon.time)
        pde = dataclasses.replace(pde, alpha=alpha)
    matrices = []
    for rule, axis in zip(pde.alpha.grid.rules, pde.axes, strict=True):
        assert isinstance(rule, ElementRule) and isinstance(axis, ElementAxis)
        members = selection(rule.elements(axis), axis.pattern.elements)
        matrices.append(
            scale_rows(1 / axis.fractions(), scale_rows(rule.weights, members).T)
        )
    components = pde.alpha.components
    diagonal = (
        components[k] for k in pde.diagonal_of_alpha(np.arange(len(components)))
    )
    means = tuple(pde.layout.contract(matrices, a) if a.ndim else a for a in diagonal)
    return jax.lax.stop_gradient(means)
