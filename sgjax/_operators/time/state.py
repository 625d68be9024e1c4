"""The discrete evolution, L y + N(y) = f, in which y is the change from the start.

A residual is then measured against what moves the state, and a step that changes it
by one part in a million is as accurate as any other.
"""

import dataclasses
from typing import NamedTuple, cast

import jax
import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.instants import Instants
from ..._basis.space import NodalSpace
from ..._basis.time_axis import TimeAxis
from ..._runtime.checks import epsilon
from ..._runtime.types import Number, Real, Record
from ..._sampling.evolution import Horizon
from ..._sampling.pde import SampledPDE
from ..level import at_level, is_held, level_of
from ..lift import dirichlet_offset, pinned_unknowns
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature
from ..state_equation import Nonlinearity, StateEquation
from .capacity import capacity_diagonal, capacity_mass, content
from .couplings import term_in_time
from .operator import EvolutionOperator, SpaceTime


class Start(NamedTuple):
    """A state whose mass-weighted integrals are those of `modes`, plus `rest`."""

    modes: Volume
    rest: Volume


class Instant(NamedTuple):
    """The steady equation of a node, and the mass times its lift, less the level."""

    equation: StateEquation
    stored: Volume


class Course(NamedTuple):
    """All that an evolution's equations are made from."""

    instants: Instants[Instant]
    capacity: Mass
    start: Start
    initial: Volume | None  # The initial state in Legendre coefficients.


def _start(
    horizon: Horizon, first: Instant, capacity: Mass, level: Number, pde: SampledPDE
) -> tuple[Start, Volume | None]:
    equation, space = first.equation, first.equation.space
    if horizon.start is None:
        return Start(space.zeros(), space.zeros()), None
    grid, values = horizon.start.state.grid, horizon.start.state.values - level
    total = GridQuadrature(space, grid).test(horizon.start.capacity * values)
    initial = grid.project(values, space.axes) + level * space.one()
    # The modes need only be near the state: `rest` makes up the difference.
    if isinstance(space, NodalSpace):
        mass = capacity_diagonal(capacity, space)
        modes = (total - first.stored) / jnp.where(mass > 0, mass, jnp.inf)
        if pde.pins is not None:
            modes = jnp.where(pinned_unknowns(pde, space), 0, modes)
    else:
        lift = 0 if equation.lift is None else equation.lift
        modes = space.from_legendre(initial - lift)
    modes = jax.lax.stop_gradient(modes)
    return Start(modes, total - capacity.mv(modes)), initial


def assemble_course(
    equations: Instants[StateEquation],
    pde: SampledPDE,
    horizon: Horizon,
    aim: tuple[Real, Real] | None = None,
) -> Course:
    """`pde` gives only what does not vary in time, and `aim` is as for `centred`."""
    space, has_level = equations.tree.space, is_held(equations.tree.operator)
    if has_level:
        level = dirichlet_offset(pde)
        level = 0.0 if level is None else level
    elif horizon.start is None:
        level = level_of(equations.mean(horizon.time), aim)
    else:
        level = jax.lax.stop_gradient(horizon.start.state.midrange[0])
    capacity = capacity_mass(horizon.capacity, space)

    def instant(equation: StateEquation) -> Instant:
        if not has_level:
            return Instant(at_level(equation, jnp.asarray(level)), space.zeros())
        if equation.lift is None:
            return Instant(equation, space.zeros())
        lift = equation.lift - level * space.one()
        return Instant(equation, content(capacity, space, lift))

    instants = equations.derive(instant)
    first = instants.with_varying([x[0] for x in instants.varying()])
    return Course(instants, capacity, *_start(horizon, first, capacity, level, pde))


def _from_start(instant: Instant, modes: Volume) -> StateEquation:
    """The same equation, with these modes moved into its lift."""
    equation, term = instant.equation, instant.equation.nonlinearity
    if term is not None:
        term = dataclasses.replace(
            term, lift=term.lift + term.quadrature.evaluate(modes)
        )
    load = equation.load - equation.operator.mv(modes)
    return StateEquation(equation.operator, load, equation.to_legendre(modes), term)


class EvolutionEquation(Record):
    """It has the methods of a `StateEquation`.

    Attributes:
        drawn: What the lift and the start take from the load, at each node.
    """

    operator: EvolutionOperator
    steady: Instants[StateEquation]
    drawn: Volume

    def __init__(
        self, instants: Instants[Instant], capacity: Mass, start: Start, time: TimeAxis
    ):
        self.steady = instants.derive(lambda x: _from_start(x, start.modes))
        operators = self.steady.select(lambda equation: equation.operator)
        self.operator = EvolutionOperator(time, operators, capacity)
        stored = instants.select(lambda x: x.stored).stacked()
        self.drawn = jax.vmap(operators.tree.interior)(
            time.derivative(stored, start.rest)
        )

    @property
    def time(self) -> TimeAxis:
        return self.operator.time

    @property
    def space(self) -> SpaceTime:
        return self.operator.space

    @property
    def nonlinearity(self) -> Nonlinearity | None:
        return self.steady.tree.nonlinearity

    @property
    def load(self) -> Volume:
        return self.time.scaled(self.steady.map(lambda e: e.load) - self.drawn)

    def residual(self, y: Volume) -> Volume:
        values = self.time.values(y)
        steady = self.steady.map(StateEquation.residual, values)
        return self.time.scaled(steady + self.drawn + self.operator.storage(values))

    def rounding(self, y: Volume) -> Volume:
        """About the error of the residual's nonlinear term, which sees all of y."""

        def error(equation: StateEquation, y: Volume) -> Volume:
            if (term := equation.nonlinearity) is None:
                return jnp.zeros_like(y)
            values = term.quadrature.evaluate(y) + term.lift
            size = abs(term.at_values(values, 0)) + abs(
                term.at_values(values, 1) * values
            )
            return 2 * epsilon() * term.quadrature.test(size)

        return self.time.scaled(self.steady.map(error, self.time.values(y)))

    def jacobian(self, y: Volume) -> EvolutionOperator:
        if self.nonlinearity is None:
            return self.operator
        steady = self.steady.derive(StateEquation.jacobian, self.time.values(y))
        return dataclasses.replace(self.operator, steady=steady)

    def curvature(self, y: Volume, adjoint: Volume) -> MassTerm | None:
        if self.nonlinearity is None:
            return None
        values = map(self.time.values, (y, adjoint))
        terms = self.steady.derive(StateEquation.curvature, *values)
        return term_in_time(cast(Instants[MassTerm], terms), self.time)

    def to_legendre(self, y: Volume) -> Volume:
        return self.steady.map(StateEquation.to_legendre, self.time.values(y))

    def from_legendre(self, coefficients: Volume) -> Volume:
        return self.time.scaled(
            self.steady.map(StateEquation.from_legendre, coefficients)
        )
