"""The two entry points: sample, run the compiled core, and package the result."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

from ._basis.contraction import Volume
from ._basis.elements import Degree
from ._checks import Faults, is_zero, settle
from ._compiled import Optimum, Outcome, simulate_core, solve_core
from ._fields.box import hold
from ._fields.datum import AbstractDatum, Datum, as_datum
from ._fields.field import Field
from ._fields.piecewise import Piecewise
from ._fields.projected import ProjectedControl
from ._krylov.base import AbstractSolver
from ._krylov.iterate import Report
from ._operators.fluxes import optimal_fluxes, simulation_fluxes
from ._operators.level import settle_mean
from ._options import (
    behind_checks,
    make_settings,
    require_type,
    sampler_for,
)
from ._preconditioners.base import AbstractPreconditioner
from ._problem.cdr import CDR
from ._problem.control import ControlProblem, as_boxes
from ._sampling.fitting import guess_coefficients
from ._sampling.freezing import freeze_to_store
from ._sampling.layers import layer_troubles
from ._sampling.mesh import peek
from ._sampling.pde import (
    SampledPDE,
    element_means_of_alpha,
    pde_features,
    sample_pde,
    with_level,
)
from ._sampling.problem import SampledProblem, problem_features, sample_problem
from ._sampling.resolution import warn_of
from ._sampling.sampler import Sampler, Samples
from ._solution import AbstractSolution, Appraisal, Simulation, Solution, Stats
from ._status import Result, failures
from ._types import Devices, Real, RealLike

T = TypeVar("T")
S = TypeVar("S", Solution, Simulation)


def solve(
    problem: ControlProblem,
    degree: Degree,
    *,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Solution | Simulation | Datum | None = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
) -> Solution:
    """Finds the optimal control.

    The result is differentiable, in any mode and to any order, in every array of the
    problem and every value that its functions close over.

    Args:
        problem: What to solve.
        degree: The polynomial degree N ≥ 2: an int, or one for each axis. Or `Elements`.
        solver: The linear solver. `None` is `GMRES`, or `FGMRES` if the
            preconditioner needs a flexible method.
        preconditioner: `None` picks one to suit the problem. With that, or with
            `SGPreconditioner()`, constant coefficients are solved directly.
        initial: Where to start: an earlier solution on any space, or any datum as a
            guess of the state.
        throw: Whether a solve that does not converge raises. If `False`, `success`
            says so, and derivatives are NaN. Bad input always raises.
        devices: A list of devices or a mesh, over which to split the solve.
        max_newton_steps: The most Newton steps, for a nonlinear problem.
    """
    require_type(problem, ControlProblem, "problem")
    faults = Faults()
    features = problem_features(problem)
    sampler = sampler_for(problem.pde.box, degree, features, 2, solver, devices, faults)
    sampled = sample_problem(problem, sampler)
    settings = make_settings(
        sampled, sampler, solver, preconditioner, throw, max_newton_steps
    )
    start = None if initial is None else (_guess(initial, sampler), None, None)
    if start is not None and isinstance(initial, Solution):
        matches = len(initial.multipliers) == len(problem.constraints)
        adjoint = guess_coefficients(initial.adjoint, sampler)
        start = start[0], adjoint, initial.multipliers if matches else None
    sampled = dataclasses.replace(sampled, pde=behind_checks(sampled.pde, faults))
    outcome, optimum = solve_core(sampled, start, settings)
    outcome, optimum = _checked((outcome, optimum), outcome.report, throw)
    solution = Solution(
        control=_control(problem, sampled, optimum, sampler),
        adjoint=_field(optimum.adjoint, sampler),
        objective=optimum.objective,
        multipliers=optimum.multipliers,
        _is_smooth=sampled.is_smooth and not sampler.rough,
        _typical_control=optimum.typical_control,
        **_common(outcome, sampler),
    )
    sampler.troubles.extend(layer_troubles(sampled.pde, sampled.rho))
    fields = outcome.state, optimum.adjoint, optimum.multipliers
    return _appraised(
        solution, lambda: optimal_fluxes(sampled, *fields), sampled.pde, sampler
    )


def simulate(
    pde: CDR,
    degree: Degree,
    *,
    control: Datum = 0,
    mean: RealLike | None = None,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Solution | Simulation | Datum | None = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
) -> Simulation:
    """Solves the PDE alone, as differentiably as `solve`, whose options it shares.

    Args:
        pde: The equation.
        degree: The polynomial degree N ≥ 2: an int, or one for each axis. Or `Elements`.
        control: The datum u that is added to the source.
        mean: The mean of y, for a PDE that fixes no level: all faces Neumann, and no
            reaction. Its sources and fluxes must then balance.
    """
    require_type(pde, CDR, "pde")
    faults = Faults()
    control = as_datum(control, "control")
    sampler = sampler_for(
        pde.box, degree, pde_features(pde, control), 1, solver, devices, faults
    )
    sampled = with_level(sample_pde(pde, sampler), mean, faults)
    absent = is_zero(control) and control.ndim == 0
    samples = None if absent else sampler.load("control", control)
    settings = make_settings(
        sampled, sampler, solver, preconditioner, throw, max_newton_steps
    )
    start = None if initial is None else _guess(initial, sampler)
    sampled = behind_checks(sampled, faults)
    outcome = simulate_core(sampled, samples, start, settings)
    outcome = _checked(outcome, outcome.report, throw)
    if mean is not None:
        outcome = _balanced(outcome, sampled, samples)
    is_smooth = sampled.point_sources is None and not sampler.rough
    simulation = Simulation(**_common(outcome, sampler), _is_smooth=is_smooth)
    sampler.troubles.extend(layer_troubles(sampled, None))
    fluxes = lambda: simulation_fluxes(sampled, samples, outcome.state)
    return _appraised(simulation, fluxes, sampled, sampler)


def _guess(initial: Solution | Simulation | Datum, sampler: Sampler) -> Volume:
    state = initial.state if isinstance(initial, AbstractSolution) else initial
    return guess_coefficients(state, sampler)


def _balanced(outcome: Outcome, pde: SampledPDE, control: Samples | None) -> Outcome:
    state, imbalance, matters = settle_mean(pde, control, outcome.state)
    known, faults = peek(imbalance), Faults()
    faults.add(
        matters & outcome.success,
        "With `mean`, the sources and the fluxes through the faces must balance, but "
        f"they leave {'a surplus' if known is None else f'{known:.6g}'}. Remove that "
        "imbalance from `source`; if they balance exactly, raise `degree`.",
    )
    return outcome._replace(state=faults.attach(state))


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


def _checked(results: T, report: Report, throw: bool) -> T:
    return failures(settle(report.status)).attach(results) if throw else results


def _field(coefficients: Volume, sampler: Sampler) -> Field:
    return Field.solved(sampler.box, sampler.mesh.axes, coefficients, sampler.layout)


def _common(outcome: Outcome, sampler: Sampler) -> dict[str, Any]:
    report = outcome.report
    return {
        "state": _field(outcome.state, sampler),
        "success": outcome.success,
        "result": Result(report.status),
        "stats": Stats(report.iterations, report.residual, outcome.newton_steps),
    }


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
