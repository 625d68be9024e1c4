"""The equations of `simulate` and of `solve` for an evolution."""

import jax
import jax.numpy as jnp

from ..._basis.instants import Instants
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Number, Real
from ..._sampling.evolution import Horizon
from ..._sampling.problem import SampledProblem
from ..cdr_operator import CDROperator
from ..controls.smooth import Scales, smoothed
from ..equations import ForwardEquations, OptimalityEquations
from ..state_equation import assemble_state_equation
from ..weight import Weight, saddle_weight
from .capacity import capacity_diagonal, with_storage
from .constraints import constraints_in_time
from .cost import law_in_time, tracking_in_time
from .operator import EvolutionOperator
from .state import EvolutionEquation, Ingredients, assemble_ingredients
from .systems import EvolutionSystem, HorizonSystem


def scale_of(ingredients: Ingredients, time: TimeAxis, span: Real) -> CDROperator:
    """A steady operator of the size that the evolution has over that span of time."""
    typical = ingredients.instants.select(lambda x: x.equation.operator).mean(time)
    return with_storage(typical, ingredients.capacity, 1 / span)


def _weight_in_time(
    steady: Weight, operator: EvolutionOperator, factor: Number
) -> Weight:
    """The steady weight at every node, with the rounding that ∂/∂t adds."""
    space = operator.space
    rates = operator.time.rates.reshape(-1, *[1] * space.steady.dim)
    capacity = capacity_diagonal(operator.capacity, space.steady)
    diagonal = factor * rates * jnp.broadcast_to(capacity, space.shape)
    if steady.diagonal is not None:
        diagonal += jnp.broadcast_to(steady.diagonal, space.shape)
    modes = jnp.broadcast_to(steady.modes, space.shape)
    return jax.lax.stop_gradient(Weight(modes, steady.emphasis, diagonal))


class EvolutionEquations(ForwardEquations):
    """The equations of one element in time, or of all elements at once."""

    state: EvolutionEquation

    def __init__(self, state: EvolutionEquation, steady: Weight):
        self.state = state
        self.weight = _weight_in_time(steady, state.operator, 1.0)

    def linearise(self, z, convexify=None):
        jacobian = self.state.jacobian(z.fields, convexify is not None)
        return EvolutionSystem(jacobian, self.weight)


class HorizonEquations(OptimalityEquations):
    """The optimality system over the whole horizon."""

    state: EvolutionEquation
    _initial: Real | None
    _scale: CDROperator

    def __init__(self, problem: Instants[SampledProblem], horizon: Horizon):
        time = horizon.time
        steady = problem.tree
        equations = problem.select(lambda p: p.pde).derive(assemble_state_equation)
        aim = steady.typical_target, jnp.sqrt(steady.rho)
        ingredients = assemble_ingredients(equations, steady.pde, horizon, aim)
        self.state = EvolutionEquation(*ingredients[:3], time)
        self._initial = ingredients.initial
        self._scale = scale_of(ingredients, time, time.duration)
        self.tracking = tracking_in_time(problem, horizon.terminal, self.state)
        problem = problem.derive(lambda p: p.with_cost_over(self.tracking.unit))
        steady = problem.tree
        self.law = law_in_time(problem, self.scale, horizon)
        scales = Scales(
            self.scale, self.tracking.mass.level, ingredients.capacity.level
        )
        nodes = TimeAxis(time.edges, 0, time.is_periodic) if horizon.holds else time
        self.law = smoothed(self.law, steady, scales, nodes)
        self.constraints = constraints_in_time(
            problem, horizon, self.state, self.tracking.mass, self.law, self.scale
        )
        self.root_rho = self.law.root_rho
        self.volume = steady.pde.volume * time.duration
        self.weight = _weight_in_time(
            saddle_weight(self.scale, self.root_rho), self.state.operator, self.root_rho
        )

    @property
    def initial(self):
        return self._initial

    @property
    def scale(self):
        return self._scale

    def linearise(self, z, convexify=None):
        return HorizonSystem(**vars(OptimalityEquations.linearise(self, z, convexify)))
