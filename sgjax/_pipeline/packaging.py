"""From what a compiled program returns to what the user gets."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from .._fields.series import TimeSeries
from .._grids.sampler import Sampler, Samples
from .._operators.fluxes import optimal_fluxes, simulation_fluxes
from .._problem.control import ControlProblem
from .._problem.places import Actuators
from .._resolution.layers import layer_troubles
from .._resolution.troubles import warn_of
from .._results.controls import package_control, solved_field
from .._results.solution import Appraisal, Simulation, Solution, Stats
from .._runtime.status import conclude
from .._runtime.types import Real
from .._sampling.pde import SampledPDE, element_means_of_alpha
from .._sampling.problem import SampledProblem
from .compiled import Optimum, Outcome

T = TypeVar("T")
S = TypeVar("S", Solution, Simulation)


def package_solution(
    problem: ControlProblem,
    sampled: SampledProblem,
    outcome: Outcome,
    optimum: Optimum,
    sampler: Sampler,
    throw: bool,
) -> Solution:
    common, optimum = common_parts(outcome, optimum, sampler, throw)
    has_actuators = isinstance(problem.actuate, Actuators)
    solution = Solution(
        control=package_control(problem, sampled, optimum, sampler),
        _amplitudes=optimum.patches[0].values if has_actuators else None,
        adjoint=solved_field(optimum.adjoint, sampler),
        objective=optimum.objective,
        multipliers=optimum.multipliers,
        _is_smooth=sampled.is_smooth and not sampler.rough,
        _typical_control=optimum.typical_control,
        **common,
    )
    sampler.troubles.extend(
        layer_troubles(sampled.pde, None if sampled.is_thin else sampled.rho)
    )
    values = [patch.values for patch in optimum.patches]
    fields = common["state"].coefficients, optimum.drive, values
    return appraised(
        solution, lambda: optimal_fluxes(sampled, *fields), sampled.pde, sampler
    )


def package_simulation(
    pde: SampledPDE,
    control: Samples | None,
    outcome: Outcome,
    sampler: Sampler,
    throw: bool,
) -> Simulation:
    common, _ = common_parts(outcome, None, sampler, throw)
    is_smooth = pde.point_sources is None and not sampler.rough
    simulation = Simulation(**common, _is_smooth=is_smooth)
    sampler.troubles.extend(layer_troubles(pde, None))
    state = common["state"].coefficients
    return appraised(
        simulation, lambda: simulation_fluxes(pde, control, state), pde, sampler
    )


def appraised(
    solution: S,
    fluxes: Callable[[], Real | TimeSeries],
    pde: SampledPDE,
    sampler: Sampler,
) -> S:
    if sampler.mesh.elements is None:
        solution.remember_fluxes(fluxes)
    else:
        alpha = element_means_of_alpha(pde) if pde.is_cut else None
        appraisal = Appraisal(sampler.mesh.elements, fluxes(), alpha)
        solution = dataclasses.replace(solution, _appraisal=appraisal)
    warn_of(sampler.troubles, lambda: solution.error_estimate)
    return solution


def common_parts(
    outcome: Outcome, others: T, sampler: Sampler, throw: bool
) -> tuple[dict[str, Any], T]:
    """What every solution holds, and `others`, once it is clear how the solve ended."""
    report = outcome.report
    stats = Stats(report.iterations, report.residual, outcome.newton_steps)
    (state, others), (success, stats), result = conclude(
        (outcome.state, others),
        (outcome.success, stats),
        report.status,
        outcome.call,
        sampler.faults,
        throw,
    )
    state = solved_field(state, sampler)
    return {
        "state": state,
        "success": success,
        "result": result,
        "stats": stats,
    }, others
