"""Integral constraints over the whole horizon, and bounds on the state throughout it.

Bounds hold at the Radau nodes in time. Those include each element's end, where the
state is most accurate and the next element starts.
"""

import dataclasses
import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from ..._basis.contraction import Volume
from ..._basis.instants import Instants
from ..._basis.time_axis import TimeAxis, radau_rule, times_rows
from ..._runtime.checks import epsilon
from ..._sampling.evolution import Horizon
from ..._sampling.problem import SampledProblem
from ..cdr_operator import CDROperator
from ..constraints.base import AbstractConstraints
from ..constraints.integrals import (
    Integrals,
    scaled_integrals,
    state_integral,
    typical_response,
)
from ..constraints.state_bounds import (
    Nodes,
    StateBounds,
    compliances,
    lift_at_nodes,
    room_at_nodes,
    scaled_limits,
)
from ..controls.law import AbstractControlLaw
from ..mass import Mass, MassTerm
from ..quadrature import AbstractCoupling
from .couplings import mean_mass
from .state import EvolutionEquation


def _radau_matrix(time: TimeAxis) -> tuple[np.ndarray, np.ndarray]:
    """The orthogonal map from an element's unknowns, and the roots of the weights."""
    matrix = radau_rule(time.degree)[1] / time.reference.weights[None] ** 0.5
    roots = 1 / np.linalg.norm(matrix, axis=1)
    return roots[:, None] * matrix, roots


class NodesInTime(Nodes):
    """The steady nodes, at each Radau node in time."""

    time: TimeAxis

    @property
    def takes_springs(self):
        return True

    def shaped(self, vector):
        return vector.reshape(self.roots.shape)

    def _in_time(self, steady, x: Volume, is_transposed: bool) -> Volume:
        matrix, _ = _radau_matrix(self.time)
        x = jax.vmap(functools.partial(steady, self))(x)
        return self.time.within_elements(matrix.T if is_transposed else matrix, x)

    def values(self, y):
        return self._in_time(Nodes.values, y, False)

    def load(self, forces):
        return self._in_time(Nodes.load, forces, True)

    def state(self, values):
        return self._in_time(Nodes.state, values, True)

    def forces(self, load):
        return self._in_time(Nodes.forces, load, False)

    def springs(self, stiffness):
        return MassTerm(_Springs(self), stiffness)


class _Springs(AbstractCoupling):
    """The coupling through which stiff springs hold the bounded nodes."""

    nodes: NodesInTime

    def evaluate(self, x, in_legendre=False):
        return self.nodes.values(x)

    def test(self, values):
        return self.nodes.load(values)

    def integrate(self, values):
        return values.sum()


class StateBoundsInTime(StateBounds):
    """Bounds on an evolution's state, preconditioned by the modes in space."""

    def _modal_stiffness(self, system, damping):
        stiffness = 1 / (jnp.maximum(damping, epsilon() ** 0.5) * self.scale**2)
        mass = system.state_mass
        sprung = dataclasses.replace(mass, level=mass.level + stiffness)
        inverse = dataclasses.replace(system, state_mass=sprung).diagonal_inverse(
            system.operator.diagonal()
        )

        def force(stretch: Volume) -> Volume:
            moved, _ = inverse((stiffness * stretch, jnp.zeros_like(stretch)))
            return self.scale**2 * stiffness * (stretch - moved)

        return force


def _integrals(
    problem: Instants[SampledProblem],
    state: EvolutionEquation,
    law: AbstractControlLaw,
    scale: CDROperator,
) -> Integrals | None:
    """The integral constraints over space and time; `None` if there are none."""
    steady = problem.tree
    time = state.time
    if not steady.constraints:
        return None

    def at_node(pair: Any) -> list:
        weights, equation = pair
        return [weight and state_integral(weight, equation) for weight in weights]

    weights = problem.select(lambda p: [c.state_weight for c in p.constraints])
    found = weights.beside(state.steady).map(at_node)
    of_state = [x and (time.scaled(x[0]), time.mean(x[1])) for x in found]
    response = jax.vmap(typical_response(scale, law.root_rho))
    volume = steady.pde.volume * time.duration
    return scaled_integrals(steady, of_state, law, response, volume)


def constraints_in_time(
    problem: Instants[SampledProblem],
    horizon: Horizon,
    state: EvolutionEquation,
    observed: Mass,
    law: AbstractControlLaw,
    scale: CDROperator,
) -> AbstractConstraints | None:
    """`scale` is a steady operator of the evolution's size."""
    integrals = _integrals(problem, state, law, scale)
    if horizon.state_bounds.tree is None:
        return integrals
    time = horizon.time
    space = scale.space
    shares = (time.widths / time.duration)[:, None] ** 0.5 * _radau_matrix(time)[1][
        None
    ]
    roots = jnp.broadcast_to(space.node_roots(), state.space.shape)
    nodes = NodesInTime(
        space, space.to_nodal(), times_rows(shares.ravel(), roots), time
    )
    # Taken from its first value, a lift that is constant in time stays exactly so.
    lifts = state.steady.map(lift_at_nodes)
    lifts = lifts[:1] + time.within_elements(
        radau_rule(time.degree)[1], lifts - lifts[:1]
    )
    room = horizon.state_bounds.map(
        functools.partial(room_at_nodes, space=space), lifts
    )
    unit, compliance = compliances(scale, mean_mass(observed), law)
    lower, upper = scaled_limits(room, nodes.roots / unit, integrals)
    return StateBoundsInTime(lower, upper, nodes, unit, compliance, integrals)
