"""The discrete evolution, L y + N(y) = f, in which y is the change from the start.

A residual is then measured against what moves the state, and a step that changes it
by one part in a million is as accurate as any other.
"""

import dataclasses
import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.instants import Instants
from ..._basis.time_axis import TimeAxis
from ..._data.box import Box
from ..._runtime.types import Number, Real, Record
from ..._sampling.evolution import Horizon, SampledStart
from ..._sampling.pde import SampledPDE
from ..laws import Weakest
from ..level import balanced_level
from ..lift import dirichlet_offset
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature
from ..state_equation import StateEquation
from .capacity import capacity_mass, content, initial_content
from .couplings import mass_in_time
from .operator import EvolutionOperator, SpaceTime


class Start(NamedTuple):
    """A state whose mass-weighted integrals are those of `modes`, plus `rest`."""

    modes: Volume
    rest: Volume


class Instant(NamedTuple):
    """The steady equation of a node, and the mass times its lift, less the level."""

    equation: StateEquation
    stored: Volume


class Ingredients(NamedTuple):
    """All that an evolution's equations are made from."""

    instants: Instants[Instant]
    capacity: Mass
    start: Start
    initial: Volume | None  # The initial state in Legendre coefficients.


def _start(
    start: SampledStart, first: Instant, capacity: Mass, level: Number, box: Box
) -> tuple[Start, Volume]:
    """The start, and the initial state in Legendre coefficients."""
    equation = first.equation
    space = first.equation.space
    grid = start.state.grid
    values = start.state.values - level
    change = grid.project(values, space.axes)
    lift = 0 if equation.lift is None else equation.lift - level * space.one()
    # The modes need only be near the state: `rest` makes up the difference.
    if grid.holes:
        quadrature = GridQuadrature(space, grid)
        exposed = grid.is_exposed()
        above = values - quadrature.evaluate(lift + 0 * change, in_legendre=True)
        weights = quadrature.test(exposed)
        modes = space.node_roots() * quadrature.test(exposed * above)
        modes /= jnp.where(weights > 0, weights, 1)
    else:
        modes = space.from_legendre(change - lift)
    modes = space.carried(*jax.lax.stop_gradient((modes, space)))
    rest = initial_content(start, space, box, level)
    if not equation.stored:
        rest -= capacity.mv(modes)
    return Start(modes, rest), change + level * space.one()


def assemble_ingredients(
    equations: Instants[StateEquation],
    pde: SampledPDE,
    horizon: Horizon,
    aim: tuple[Real, Real] | None = None,
) -> Ingredients:
    """`pde` gives only what does not vary in time, and `aim` is as for `centred`."""
    space = equations.tree.space
    has_dirichlet = equations.tree.operator.has_dirichlet
    if horizon.start is not None and not has_dirichlet:
        level = jax.lax.stop_gradient(horizon.start.state.midrange[0])
    elif not has_dirichlet:
        level = balanced_level(equations.mean(horizon.time), aim)
    elif (level := dirichlet_offset(pde)) is None:
        level = 0.0
    assert pde.capacity is not None
    capacity = capacity_mass(pde.capacity, space)

    def instant(equation: StateEquation) -> Instant:
        if not has_dirichlet:
            return Instant(equation.raised(jnp.asarray(level)), space.zeros())
        if equation.lift is None or equation.stored:
            return Instant(equation, space.zeros())
        lift = equation.lift - level * space.one()
        return Instant(equation, content(capacity, space, lift))

    instants = equations.derive(instant)
    if horizon.start is None:
        return Ingredients(
            instants, capacity, Start(space.zeros(), space.zeros()), None
        )
    first = instants.with_varying([x[0] for x in instants.varying()])
    return Ingredients(
        instants, capacity, *_start(horizon.start, first, capacity, level, pde.box)
    )


def stored_load(equation: StateEquation, y: Volume | None) -> Volume:
    """The load of a storage H that depends on the state."""
    return functools.reduce(jnp.add, [law.load(y) for law in equation.stored])


class EvolutionEquation(Record):
    """The discrete evolution: a `StateEquation` with a row for each node in time.

    Attributes:
        operator: L, with typical numbers for whatever depends on the state.
        stored: What is stored at each node where all unknowns are zero.
        before: What was stored before the first node, in the same terms.
    """

    operator: EvolutionOperator
    steady: Instants[StateEquation]
    stored: Volume
    before: Volume

    def __init__(
        self, instants: Instants[Instant], capacity: Mass, start: Start, time: TimeAxis
    ):
        self.steady = instants.derive(lambda x: x.equation.moved(start.modes))
        operators = self.steady.select(lambda equation: equation.operator)
        self.operator = EvolutionOperator(time, operators, capacity)
        self.stored = instants.select(lambda x: x.stored).stacked()
        if self.steady.tree.stored:
            self.stored = self.steady.map(lambda equation: stored_load(equation, None))
        self.before = start.rest

    @property
    def time(self) -> TimeAxis:
        return self.operator.time

    @property
    def space(self) -> SpaceTime:
        return self.operator.space

    @property
    def is_linear(self) -> bool:
        return self.steady.tree.is_linear

    def _rate_of(self, stored: Volume) -> Volume:
        rates = self.time.derivative(stored, self.before)
        return jax.vmap(self.steady.tree.operator.interior)(rates)

    @property
    def load(self) -> Volume:
        loads = self.steady.map(lambda equation: equation.load)
        return self.time.scaled(loads - self._rate_of(self.stored))

    def carried(self, values: Volume) -> Volume:
        """What is stored at each node, less any part that is linear in the unknowns."""
        return (
            self.steady.map(stored_load, values)
            if self.steady.tree.stored
            else self.stored
        )

    def residual(self, y: Volume) -> Volume:
        values = self.time.values(y)
        residual = self.steady.map(StateEquation.residual, values)
        residual += self._rate_of(self.carried(values))
        if not self.steady.tree.stored:
            residual += self.operator.storage(values)
        return self.time.scaled(residual)

    def rounding(self, y: Volume) -> Volume:
        """About the error of the residual's laws, which see all of y."""
        time = self.time

        def error(equation: StateEquation, y: Volume, rate: Real) -> Volume:
            stored = (rate * law.rounding(y) for law in equation.stored)
            return sum(stored, equation.rounding(y))

        return time.scaled(self.steady.map(error, time.values(y), time.rates))

    def jacobian(self, y: Volume, is_guarded: bool = False) -> EvolutionOperator:
        """The derivative of `residual`; `is_guarded` is as for a steady equation."""
        operator = self.operator
        values = self.time.values(y)
        if self.steady.tree.laws:
            steady = self.steady.derive(lambda e, y: e.jacobian(y, is_guarded), values)
            operator = dataclasses.replace(operator, steady=steady)
        if not self.steady.tree.stored:
            return operator

        def slope(equation: StateEquation, y: Volume) -> Real:
            return functools.reduce(
                jnp.add, [x.derivative(y).entry(None, None) for x in equation.stored]
            )

        slopes = self.steady.map(slope, values)
        mean = self.time.mean(slopes)
        term = MassTerm(operator.capacity.terms[0].quadrature, mean)
        level = jax.lax.stop_gradient(mean.min() + mean.max()) / 2
        return dataclasses.replace(
            operator, capacity=Mass(None, (term,), level), capacities=slopes
        )

    def curvature(self, y: Volume, adjoint: Volume) -> Mass:
        if self.is_linear:
            return Mass.of_curvature([])

        def at_node(
            equation: StateEquation, y: Volume, q: Volume, rate: Volume
        ) -> Mass:
            stored = Mass.of_curvature(
                [law.curvature(y, rate) for law in equation.stored]
            )
            return equation.curvature(y, q).plus(stored)

        y, q = self.time.values(y), self.time.values(adjoint)
        masses = self.steady.derive(at_node, y, q, self.operator.backward_rates(q))
        return mass_in_time(masses, self.time)

    def weakest(self, y: Volume) -> tuple[Weakest, Real] | None:
        if (
            found := self.steady.map(StateEquation.weakest, self.time.values(y))
        ) is None:
            return None
        each, margins = found
        return each.least(margins), margins.min()

    def to_legendre(self, y: Volume) -> Volume:
        return self.steady.map(StateEquation.to_legendre, self.time.values(y))

    def from_legendre(self, coefficients: Volume) -> Volume:
        return self.time.scaled(
            self.steady.map(StateEquation.from_legendre, coefficients)
        )

    def adjoint_to_legendre(self, q: Volume) -> Volume:
        return jax.vmap(self.steady.tree.adjoint_to_legendre)(self.time.values(q))

    def adjoint_from_legendre(self, coefficients: Volume) -> Volume:
        return self.time.scaled(
            jax.vmap(self.steady.tree.adjoint_from_legendre)(coefficients)
        )
