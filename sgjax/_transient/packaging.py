"""From what an evolution's program returns to what the user gets."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._fields.readable import AbstractField
from .._fields.series import Amplitudes, Interpolant
from .._fields.trajectory import Trajectory
from .._operators.fluxes import optimal_fluxes, simulation_fluxes
from .._operators.time.capacity import Storage
from .._pipeline.compiled import Optimum
from .._pipeline.packaging import appraised, common_parts
from .._problem.control import ControlProblem
from .._problem.places import Actuators
from .._resolution.layers import layer_troubles
from .._results.controls import package_control, solved_field, stored
from .._results.failure import TimedResult, unless_failed
from .._results.solution import Simulation, Solution
from .._runtime.checks import settle
from .._runtime.types import Real
from .._sampling.evolution import Horizon
from .._sampling.pde import SampledPDE
from .._sampling.problem import SampledProblem
from .march import Forward, March
from .options import Setup

T = TypeVar("T")


def _trajectory(template: AbstractField, setup: Setup) -> Trajectory:
    return Trajectory(setup.time, template, setup.elements)


def _of_series(series: Interpolant, setup: Setup) -> Trajectory:
    return _trajectory(solved_field(series, setup.sampler), setup)


def _common(
    found: March, others: T, setup: Setup
) -> tuple[dict[str, Any], Interpolant, T]:
    """What every solution holds, the state's coefficients, and `others`."""
    time, throw, when = setup.time, setup.options.throw, found.when
    parts, (initial, others) = common_parts(
        found.outcome, (found.initial, others), setup.sampler, throw and when is None
    )
    state = parts.pop("state").coefficients
    if when is not None:
        parts["result"] = result = TimedResult(parts["result"], when)
        if throw:
            parts, state, initial = unless_failed((parts, state, initial), result, time)
    series = Interpolant(
        time, state, _last(time, state) if initial is None else initial
    )
    return parts | {"state": _of_series(series, setup)}, series, others


@jax.jit
def _last(time: TimeAxis, values: Real) -> Real:
    return time.at_ends(values)[-1]


@jax.jit
def _simulation_fluxes(sampled: Forward, horizon: Horizon, state: Interpolant) -> Real:
    def at_node(pair: tuple, y: Volume, rate: Volume) -> Real:
        return simulation_fluxes(*pair, y, Storage(horizon.capacity, rate))

    return sampled.map(at_node, state.values, state.rates())


@jax.jit
def _optimal_fluxes(
    sampled: Instants[SampledProblem],
    horizon: Horizon,
    state: Interpolant,
    *control: Any,
) -> Real:
    def at_node(problem: SampledProblem, y: Volume, rate: Volume, *own: Any) -> Real:
        return optimal_fluxes(problem, y, *own, Storage(horizon.capacity, rate))

    return sampled.map(at_node, state.values, state.rates(), *control)


def _finished(
    solution: Any, fluxes: Callable[[], Real], pde: Instants[SampledPDE], setup: Setup
) -> Any:
    time, alpha = setup.time, pde.select(lambda p: p.alpha)
    typical = dataclasses.replace(pde.tree, alpha=alpha.mean(time))
    return appraised(
        solution, lambda: Interpolant(time, fluxes()), typical, setup.sampler
    )


def package_simulation(
    sampled: Forward, horizon: Horizon, found: March, setup: Setup
) -> Simulation:
    common, state, _ = _common(found, None, setup)
    pde, sampler = sampled.select(lambda pair: pair[0]), setup.sampler
    is_smooth = pde.tree.point_sources is None and not sampler.rough
    sampler.troubles.extend(layer_troubles(pde.tree, None))
    fluxes = lambda: _simulation_fluxes(sampled, horizon, state)
    return _finished(Simulation(**common, _is_smooth=is_smooth), fluxes, pde, setup)


def _amplitudes(
    problem: ControlProblem, sampled: SampledProblem, pull: Interpolant, setup: Setup
) -> Amplitudes:
    assert sampled.actuation is not None
    sparsity, box = sampled.actuation.sparsity, setup.sampler.box
    limits = problem.nominal, *(problem.bounds or (None, None))
    return Amplitudes(
        pull,
        None if sparsity is None else sparsity / sampled.rho,
        tuple(stored(limit, setup.sampler) for limit in limits),
        jnp.asarray(settle(box.lower) + settle(box.upper)) / 2,
    )


def package_solution(
    problem: ControlProblem,
    sampled: Instants[SampledProblem],
    horizon: Horizon,
    results: tuple[March, Optimum, list[Real]],
    setup: Setup,
) -> Solution:
    common, state, (optimum, pulls) = _common(results[0], results[1:], setup)
    steady, sampler, amplitudes = sampled.tree, setup.sampler, None
    series = lambda x: None if x is None else Interpolant(setup.time, x)
    patches = [patch._replace(drive=series(patch.drive)) for patch in optimum.patches]
    if isinstance(problem.actuate, Actuators):
        amplitudes = _amplitudes(
            problem, steady, Interpolant(setup.time, pulls[0]), setup
        )
        patches = [patches[0]._replace(values=amplitudes)]
    timed = optimum._replace(drive=series(optimum.drive), patches=patches)
    solution = Solution(
        control=_trajectory(package_control(problem, steady, timed, sampler), setup),
        _amplitudes=amplitudes,
        adjoint=_of_series(Interpolant(setup.time, optimum.adjoint), setup),
        objective=optimum.objective,
        multipliers=optimum.multipliers,
        _is_smooth=steady.is_smooth and not sampler.rough,
        _typical_control=optimum.typical_control,
        **common,
    )
    sampler.troubles.extend(
        layer_troubles(steady.pde, None if steady.is_thin else steady.rho)
    )
    control = optimum.drive, [patch.values for patch in optimum.patches]
    fluxes = lambda: _optimal_fluxes(sampled, horizon, state, *control)
    return _finished(solution, fluxes, sampled.select(lambda p: p.pde), setup)
