"""What keeps the modes in space from serving a control problem in time."""

import math
from typing import NamedTuple, cast

import jax
import numpy as np

from ..._basis.time_axis import TimeAxis
from ..._grids.grid import Grid
from ..._runtime.checks import concrete_values
from ..._sampling.evolution import Horizon, Sampled
from ..._sampling.problem import SampledProblem
from ..automatic import uneven_mass
from ..reduced.inverse import LARGEST_BATCH

# Up to this ratio of the flow, or of the uneven masses, to the rest of the smoothest
# mode's operator, the modes take fewer than about 60 iterations.
_FLOW = 2.5
_MASS = 8.0


class Hardness(NamedTuple):
    """For each cause, on how many functions it outweighs diffusion.

    That is zero if the modes can cope with it, and `None` if traced values decide.
    """

    flow: float | None
    masses: float | None


def has_equal_steps(time: TimeAxis) -> bool:
    edges = concrete_values(time.edges)
    return edges is not None and np.allclose(
        np.diff(edges), edges[1] - edges[0], 1e-3, 0
    )


def has_steady_operator(sampled: Sampled) -> bool:
    pde = sampled.instants.flags.pde
    parts = pde.alpha, pde.gamma, pde.beta, pde.velocity, pde.reactions
    return not (pde.laws or pde.stored or any(jax.tree.leaves(parts)))


def has_steady_masses(sampled: Sampled) -> bool:
    """Whether O and C are the same at all times, and in every Newton step."""
    problem = cast(SampledProblem, sampled.problem)
    if problem.costs or problem.pde.laws or problem.pde.stored:
        return False
    if problem.actuation is not None and problem.actuation.has_kinks:
        return False
    weights = [part.weight for part in sampled.instants.flags.tracking]
    return not (cast(Horizon, sampled.horizon).holds or any(jax.tree.leaves(weights)))


def has_few_controls(problem: SampledProblem, horizon: Horizon) -> bool:
    """Whether the reduced Hessian of a control on faces or actuators is formed."""
    if problem.actuation is None or not problem.has_thin_control:
        return False
    places = [patch.place for patch in problem.actuation.patches]
    values = sum(math.prod(x.shape) if isinstance(x, Grid) else len(x) for x in places)
    time = horizon.time
    size = time.size * math.prod(axis.pattern.nodes for axis in problem.pde.axes)
    return (
        values * (time.elements if horizon.holds else time.size) * size <= LARGEST_BATCH
    )


def hardness(problem: SampledProblem, time: TimeAxis) -> Hardness:
    """Measures the flow, and the uneven masses, against diffusion."""
    pde = problem.pde
    uneven = None if problem.is_thin else uneven_mass(problem)
    assert pde.capacity is not None
    known = concrete_values(
        (pde.box, pde.diagonal_of_alpha(pde.alpha.low), pde.gamma.low[0])
    )
    if known is None:
        return Hardness(None if pde.has_flow else 0, None if uneven is not None else 0)
    box, alpha, gamma = known
    lengths = box.upper - box.lower
    storage = concrete_values((pde.capacity.low[0], time.edges))
    rate = 0 if storage is None else storage[0] / storage[1][-1]
    smoothest = (alpha * (np.pi / lengths) ** 2).sum() + max(gamma, 0)

    def functions_below(rate: float) -> float:
        """How many have a rate of diffusion below this along each axis."""
        return float(np.prod(2 + np.sqrt(rate / alpha) * lengths / np.pi))

    rho = concrete_values(problem.rho)
    weight = concrete_values(0.0 if uneven is None else uneven)
    masses = 0 if uneven is None else None
    if rho is not None and weight is not None:
        mass = float(np.sqrt(weight / rho))
        masses = functions_below(2 * mass) if mass > _MASS * (smoothest + rate) else 0
    ranges = concrete_values(
        [(x.low, x.high) for x in (pde.beta, pde.velocity) if x is not None]
    )
    if ranges is None:
        return Hardness(None, masses)
    speeds = sum(np.maximum(-low, high) for low, high in ranges)
    convection = float((speeds**2 / alpha).sum()) / 4
    if uneven is None and not problem.is_thin and rho is not None:
        smoothest += float(rho) ** -0.5  # A control everywhere tames the flow.
    is_strong = convection > _FLOW**2 * smoothest
    return Hardness(functions_below(4 * convection) if is_strong else 0, masses)
