"""From what a compiled program returns to what the user gets."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ._basis.contraction import Volume
from ._checks import Faults
from ._compiled import Optimum, Outcome
from ._fields.box import hold
from ._fields.datum import AbstractDatum, Datum
from ._fields.field import Field
from ._fields.piecewise import Piecewise
from ._fields.projected import ProjectedControl
from ._operators.fluxes import optimal_fluxes, simulation_fluxes
from ._problem.control import ControlProblem, as_boxes
from ._sampling.freezing import freeze_to_store
from ._sampling.layers import layer_troubles
from ._sampling.pde import SampledPDE, element_means_of_alpha
from ._sampling.problem import SampledProblem
from ._sampling.resolution import warn_of
from ._sampling.sampler import Sampler, Samples
from ._solution import Appraisal, Simulation, Solution, Stats
from ._status import conclude
from ._types import Real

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
    common, optimum = _common(outcome, optimum, sampler, throw)
    solution = Solution(
        control=_control(problem, sampled, optimum, sampler),
        adjoint=_field(optimum.adjoint, sampler),
        objective=optimum.objective,
        multipliers=optimum.multipliers,
        _is_smooth=sampled.is_smooth and not sampler.rough,
        _typical_control=optimum.typical_control,
        **common,
    )
    sampler.troubles.extend(layer_troubles(sampled.pde, sampled.rho))
    fields = solution.state.coefficients, optimum.adjoint, optimum.multipliers
    return _appraised(
        solution, lambda: optimal_fluxes(sampled, *fields), sampled.pde, sampler
    )


def package_simulation(
    pde: SampledPDE,
    control: Samples | None,
    outcome: Outcome,
    sampler: Sampler,
    throw: bool,
) -> Simulation:
    common, _ = _common(outcome, None, sampler, throw)
    is_smooth = pde.point_sources is None and not sampler.rough
    simulation = Simulation(**common, _is_smooth=is_smooth)
    sampler.troubles.extend(layer_troubles(pde, None))
    state = simulation.state.coefficients
    return _appraised(
        simulation, lambda: simulation_fluxes(pde, control, state), pde, sampler
    )


def _appraised(
    solution: S, fluxes: Callable[[], Real], pde: SampledPDE, sampler: Sampler
) -> S:
    if sampler.mesh.elements is None:
        solution.remember_fluxes(fluxes)
    else:
        alpha = element_means_of_alpha(pde) if pde.is_cut else None
        appraisal = Appraisal(sampler.mesh.elements, fluxes(), alpha)
        solution = dataclasses.replace(solution, _appraisal=appraisal)
    warn_of(sampler.troubles, lambda: solution.error_estimate)
    return solution


def _field(coefficients: Volume, sampler: Sampler) -> Field:
    return Field.solved(sampler.box, sampler.mesh.axes, coefficients, sampler.layout)


def _common(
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
    state = _field(state, sampler)
    return {
        "state": state,
        "success": success,
        "result": result,
        "stats": stats,
    }, others


def _control(
    problem: ControlProblem, sampled: SampledProblem, optimum: Optimum, sampler: Sampler
) -> Field | ProjectedControl:
    drive, box = _field(optimum.drive, sampler), sampler.box
    if sampled.actuation is None:
        return drive

    def frozen(datum: Datum | None) -> AbstractDatum | None:
        return None if datum is None else freeze_to_store(datum, "control", box.dim)

    support = None
    if problem.actuate is not None:
        boxes = as_boxes(problem.actuate, "actuate", box, Faults())
        support = Piecewise([(region, 1) for region in boxes])
    lower, upper = problem.bounds or (None, None)
    sparsity = sampled.actuation.sparsity
    integral, norm = optimum.control_moments
    return ProjectedControl(
        _box=hold(box),
        _drive=drive,
        _shifts=[
            (
                optimum.multipliers[k] / sampled.rho,
                freeze_to_store(constraint.weight, "control", box.dim),
            )
            for k, constraint in enumerate(problem.constraints)
            if constraint.of == "control"
        ],
        _threshold=None if sparsity is None else sparsity / sampled.rho,
        _lower=frozen(lower),
        _upper=frozen(upper),
        _support=frozen(support),
        _integral=integral,
        _norm=norm,
    )
