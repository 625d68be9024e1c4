"""The two entry points: sample, run the compiled core, and package the result."""

import dataclasses
from typing import Any, TypeVar

from ._basis.contraction import Volume
from ._checks import Faults, is_zero
from ._compiled import Optimum, Outcome, simulate_core, solve_core
from ._fields.box import hold
from ._fields.datum import AbstractDatum, Datum, as_datum
from ._fields.field import Field
from ._fields.piecewise import Piecewise
from ._fields.projected import ProjectedControl
from ._krylov.base import AbstractSolver
from ._options import (
    behind_checks,
    initial_coefficients,
    make_settings,
    require_type,
    sampler_for,
)
from ._preconditioners.base import AbstractPreconditioner
from ._problem.cdr import CDR
from ._problem.control import ControlProblem, as_boxes
from ._sampling.freezing import freeze
from ._sampling.pde import refuse_singular, sample_pde
from ._sampling.problem import SampledProblem, sample_problem
from ._sampling.sampler import Sampler
from ._solution import AbstractSolution, Simulation, Solution, Stats
from ._status import conclude
from ._transforms import fresh_views
from ._types import Devices, PerAxis

T = TypeVar("T")


def solve(
    problem: ControlProblem,
    degree: PerAxis,
    *,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Solution | None = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
    pure: bool = False,
) -> Solution:
    """Finds the optimal control.

    The result is differentiable, in any mode and to any order, in every array of the
    problem and every value that its functions close over.

    Args:
        problem: What to solve.
        degree: The polynomial degree N ≥ 2: an int, or one for each axis.
        solver: The linear solver. `None` is `GMRES`, or `FGMRES` if the
            preconditioner needs a flexible method.
        preconditioner: `None` picks one to suit the problem. With that, or with
            `SGPreconditioner()`, constant coefficients are solved directly.
        initial: An earlier solution, of any degree, to start from.
        throw: Whether a solve that does not converge raises. If `False`, `success`
            says so, and derivatives are NaN. Bad input always raises.
        devices: A list of devices or a mesh, over which to split the solve.
        max_newton_steps: The most Newton steps, for a nonlinear problem.
        pure: Whether to keep host callbacks out of the program, as JAX's persistent
            cache and `jax.export` need. A fault in traced values, or a failed solve,
            then gives NaN and a `result` that names it, whatever `throw` is.
    """
    require_type(problem, ControlProblem, "problem")
    problem, solver, preconditioner, initial = fresh_views(
        (problem, solver, preconditioner, initial)
    )
    faults, throw = Faults(is_pure=pure), throw and not pure
    sampler = sampler_for(problem.pde, degree, 2, solver, devices, faults)
    sampled = sample_problem(problem, sampler)
    settings = make_settings(
        sampled, sampler, solver, preconditioner, throw, max_newton_steps
    )
    start = None
    if initial is not None:
        require_type(initial, Solution, "initial")
        matches = len(initial.multipliers) == len(problem.constraints)
        start = (
            initial_coefficients(initial.state, sampler),
            initial_coefficients(initial.adjoint, sampler),
            initial.multipliers if matches else None,
        )
    sampled = dataclasses.replace(sampled, pde=behind_checks(sampled.pde, faults))
    outcome, optimum = solve_core(sampled, start, settings)
    common, optimum = _common(outcome, optimum, sampler, throw)
    return Solution(
        control=_control(problem, sampled, optimum, sampler),
        adjoint=_field(optimum.adjoint, sampler),
        objective=optimum.objective,
        multipliers=optimum.multipliers,
        _is_smooth=sampled.is_smooth and not sampler.boxes_met,
        _typical_control=optimum.typical_control,
        **common,
    )


def simulate(
    pde: CDR,
    degree: PerAxis,
    *,
    control: Datum = 0,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Simulation | Solution | None = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
    pure: bool = False,
) -> Simulation:
    """Solves the PDE alone, as differentiably as `solve`, whose options it shares.

    Args:
        pde: The equation.
        degree: The polynomial degree N ≥ 2: an int, or one for each axis.
        control: The datum u that is added to the source.
    """
    require_type(pde, CDR, "pde")
    pde, control, solver, preconditioner, initial = fresh_views(
        (pde, control, solver, preconditioner, initial)
    )
    faults, throw = Faults(is_pure=pure), throw and not pure
    sampler = sampler_for(pde, degree, 1, solver, devices, faults)
    sampled = sample_pde(pde, sampler)
    refuse_singular(sampled, faults)
    control = as_datum(control, "control")
    absent = is_zero(control) and control.ndim == 0
    samples = None if absent else sampler.load("control", control)
    settings = make_settings(
        sampled, sampler, solver, preconditioner, throw, max_newton_steps
    )
    start = None
    if initial is not None:
        require_type(initial, AbstractSolution, "initial")
        start = initial_coefficients(initial.state, sampler)
    outcome = simulate_core(behind_checks(sampled, faults), samples, start, settings)
    common, _ = _common(outcome, None, sampler, throw)
    return Simulation(**common, _is_smooth=not sampler.boxes_met)


def _field(coefficients: Volume, sampler: Sampler) -> Field:
    return Field.solved(
        hold(sampler.box), coefficients, sampler.degree[0], sampler.layout
    )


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
        return None if datum is None else freeze(datum, "control", box.dim)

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
                freeze(constraint.weight, "control", box.dim),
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
