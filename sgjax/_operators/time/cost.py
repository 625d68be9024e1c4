"""The tracking and the control of an evolution, from the steady ones at each node."""

from typing import Any

import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.instants import Instants
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Real
from ..._sampling.evolution import Horizon
from ..._sampling.pde import SampledPDE
from ..._sampling.problem import SampledProblem, SampledTracking
from ..cdr_operator import CDROperator
from ..controls.law import AbstractControlLaw, PointwiseControl, assemble_control_law
from ..controls.patch import ControlSpace, Patch
from ..mass import Mass, MassTerm
from ..tracking import AbstractTracking, Tracking, assemble_tracking, round_unit
from .couplings import AtEachNode, AtTheEnd, mass_in_time
from .holding import held
from .state import EvolutionEquation


class TrackingInTime(AbstractTracking):
    """The mean over time, plus any terminal term over the duration."""

    mass: Mass
    load: Volume
    unit: Real
    time: TimeAxis
    running: Instants[Tracking]
    terminal: Tracking | None

    @property
    def is_quadratic(self):
        return self.running.tree.is_quadratic

    def cost_gradient(self, y):
        return self.time.scaled(
            self.running.map(Tracking.cost_gradient, self.time.values(y))
        )

    def curvature(self, y):
        if self.is_quadratic:
            return Mass.of_curvature([])
        return mass_in_time(
            self.running.derive(Tracking.curvature, self.time.values(y)), self.time
        )

    def cost(self, y):
        values = self.time.values(y)
        cost = self.time.mean(self.running.map(lambda t, y: t.cost(y), values))
        if self.terminal is None:
            return cost
        last = self.time.at_ends(values)[-1]
        return cost + self.terminal.cost(last) / self.time.duration


def tracking_in_time(
    problem: Instants[SampledProblem],
    terminal: SampledTracking | None,
    state: EvolutionEquation,
) -> TrackingInTime:
    """The running and the terminal cost of the state, in one unit."""
    time = state.time
    pde = problem.tree.pde
    terms = problem.select(lambda p: (p.tracking, p.costs)).beside(state.steady)
    running = terms.derive(lambda x: assemble_tracking(x[0][0], x[0][1], x[1], pde.box))
    last = None if terminal is None else _at_the_end(terminal, state, pde)
    space = state.space.steady
    size = running.map(lambda t: t.size(space)).max()
    if last is not None:
        size = jnp.maximum(size, last.size(space) / time.duration)
    unit = round_unit(size)
    running = running.derive(lambda t: t.over(unit))
    last = last and last.over(unit)
    mass = mass_in_time(running.select(lambda t: t.mass), time)
    load = time.scaled(running.select(lambda t: t.load).stacked())
    if last is not None:
        coupling = AtTheEnd(time, last.mass)
        mass = mass.plus(
            Mass(None, (MassTerm(coupling, 1 / time.duration),), mass.level)
        )
        load += coupling.pulse(last.load / time.duration)
    return TrackingInTime(mass, load, unit, time, running, last)


def _at_the_end(
    terminal: SampledTracking, state: EvolutionEquation, pde: SampledPDE
) -> Tracking:
    last = [state.time.at_ends(x)[-1] for x in state.steady.varying()]
    return assemble_tracking([terminal], (), state.steady.with_varying(last), pde.box)


def _patch_in_time(patch: Instants[Patch], time: TimeAxis, root_rho: Real) -> Patch:
    coupling = AtEachNode(time, patch.select(lambda p: p.place.coupling))

    def spread(pick) -> Any:
        part = patch.select(pick)
        return None if part.tree is None else coupling.spread(part)

    steady = patch.tree
    place = ControlSpace(
        coupling,
        coupling.spread(patch.select(lambda p: p.place.support)),
        {k: spread(lambda p, k=k: p.place.weights[k]) for k in steady.place.weights},
        steady.place.strength,
        spread(lambda p: p.place.density),
    )
    limits = (
        spread(lambda p, n=n: getattr(p, n)) for n in ("lower", "upper", "nominal")
    )
    return Patch(place, steady.rho, root_rho, steady.sparsity, *limits)


def law_in_time(
    problem: Instants[SampledProblem], scale: CDROperator, horizon: Horizon
) -> AbstractControlLaw:
    """`scale` is a steady operator of the evolution's size."""
    time = horizon.time
    laws = problem.derive(lambda p: assemble_control_law(p, scale))
    steady = laws.tree
    if not isinstance(steady, PointwiseControl):
        return steady
    root_rho = jnp.min(steady.root_rho)  # It varies if an actuator's shape does.
    patches = (
        _patch_in_time(laws.select(lambda law, k=k: law.patches[k]), time, root_rho)
        for k in range(len(steady.patches))
    )
    if horizon.holds:
        patches = map(held, patches)
    return PointwiseControl(root_rho, tuple(patches), steady.is_uniform)
