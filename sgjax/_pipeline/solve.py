"""The two entry points: sample, run the compiled core, and package the result."""

import dataclasses
from typing import cast

from .._basis.contraction import Volume
from .._basis.elements import Degree
from .._data.datum import Datum, as_datum
from .._fields.fitting import guess_coefficients
from .._grids.mesh import peek
from .._grids.sampler import Sampler, Samples
from .._krylov.base import AbstractSolver
from .._krylov.vectors import stop_gradient
from .._operators.level import settle_mean
from .._preconditioners.base import AbstractPreconditioner
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._results.controls import solved_field
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import Faults
from .._runtime.transforms import fresh_views
from .._runtime.types import Devices, Real, RealLike
from .._sampling.evolution import Time, evolution_of
from .._sampling.pde import (
    SampledPDE,
    pde_features,
    sample_control,
    sample_pde,
    with_level,
)
from .._sampling.problem import SampledProblem, problem_features, sample_problem
from .._transient.entry import simulate_in_time, solve_in_time
from .._transient.options import Options
from .coarse_start import coarser
from .compiled import Outcome, Settings, simulate_core, solve_core
from .options import behind_checks, make_settings, require_type, sampler_for
from .packaging import package_simulation, package_solution


def solve(
    problem: ControlProblem,
    degree: Degree,
    *,
    time: Time | None = None,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Solution | Simulation | Datum | None = None,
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
        degree: The degree N ≥ 2 of one polynomial, as an int or one for each axis; or
            `Elements`.
        time: For an `Evolution`, the degree in time, at least 1; or `Elements`. All
            times are solved for at once.
        solver: The linear solver. `None` is `GMRES`, or `FGMRES` if the
            preconditioner needs a flexible method, and for an `Evolution`.
        preconditioner: `None` picks one to suit the problem. With that, or with
            `SGPreconditioner()`, constant coefficients are solved directly.
        initial: Where to start: an earlier solution on any space, or any datum as a
            guess of the state.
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
    if _evolves(problem, time, devices=devices):
        options = Options(
            degree, time, solver, preconditioner, throw, max_newton_steps, pure
        )
        return solve_in_time(problem, initial, options)
    faults, throw = Faults(is_pure=pure), throw and not pure
    features = problem_features(problem, faults)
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
    if start is None and solver is None:
        start = _from_half_the_degree(problem, sampled, sampler, settings)
    sampled = dataclasses.replace(sampled, pde=behind_checks(sampled.pde, faults))
    outcome, optimum = solve_core(sampled, start, settings)
    return package_solution(problem, sampled, outcome, optimum, sampler, throw)


def simulate(
    pde: CDR | Evolution,
    degree: Degree,
    *,
    time: Time | None = None,
    control: Datum = 0,
    mean: RealLike | None = None,
    solver: AbstractSolver | None = None,
    preconditioner: AbstractPreconditioner | None = None,
    initial: Solution | Simulation | Datum | None = None,
    throw: bool = True,
    devices: Devices = None,
    max_newton_steps: int = 100,
    pure: bool = False,
) -> Simulation:
    """Solves the PDE alone, as differentiably as `solve`, whose options it shares.

    Args:
        pde: The equation: steady, or an `Evolution`.
        degree: The degree N ≥ 2 of one polynomial, as an int or one for each axis; or
            `Elements`.
        time: For an `Evolution`, the degree in time or `Elements`, which are solved
            one after another. If one fails, `result` says when, and the state is NaN
            from there on.
        control: The datum u that is added to the source.
        mean: The mean of y, for a PDE that fixes no level: all faces Neumann, and no
            reaction. Its sources and fluxes must then balance.
    """
    if not isinstance(pde, Evolution):
        require_type(pde, CDR, "pde")
    pde, control, solver, preconditioner, initial = fresh_views(
        (pde, as_datum(control, "control"), solver, preconditioner, initial)
    )
    if _evolves(pde, time, devices=devices, mean=mean):
        options = Options(
            degree, time, solver, preconditioner, throw, max_newton_steps, pure
        )
        return simulate_in_time(cast(Evolution, pde), control, initial, options)
    assert isinstance(pde, CDR)
    faults, throw = Faults(is_pure=pure), throw and not pure
    features = pde_features(pde, faults, control)
    sampler = sampler_for(pde.box, degree, features, 1, solver, devices, faults)
    sampled = with_level(sample_pde(pde, sampler), mean, faults)
    samples = sample_control(control, sampler)
    settings = make_settings(
        sampled, sampler, solver, preconditioner, throw, max_newton_steps
    )
    start = None if initial is None else _guess(initial, sampler)
    if (
        start is None
        and solver is None
        and (half := coarser(sampled, sampler, settings))
    ):
        rough = with_level(sample_pde(pde, half[0]), mean, half[0].faults)
        load = sample_control(control, half[0])
        state = simulate_core(*stop_gradient((rough, load)), None, half[1]).state
        start = _guess(solved_field(state, half[0]), sampler)
    sampled = behind_checks(sampled, faults)
    outcome = simulate_core(sampled, samples, start, settings)
    if mean is not None:
        outcome = _balanced(outcome, sampled, samples, faults)
    return package_simulation(sampled, samples, outcome, sampler, throw)


def _evolves(problem: object, time: Time | None, **steady_options: object) -> bool:
    """Whether it is an evolution, once it is clear that the options fit."""
    if evolution_of(problem) is None:
        if time is not None:
            raise ValueError(
                "`time` is given, but the PDE is steady; wrap it in "
                "`Evolution(pde, duration)`, or leave `time` out."
            )
        return False
    for name, value in steady_options.items():
        if value is not None:
            raise ValueError(
                f"`{name}` cannot be combined with an `Evolution`; leave it as None."
            )
    return True


def _guess(initial: Solution | Simulation | Datum, sampler: Sampler) -> Volume:
    state = initial.state if isinstance(initial, AbstractSolution) else initial
    return guess_coefficients(state, sampler)


def _from_half_the_degree(
    problem: ControlProblem,
    sampled: SampledProblem,
    sampler: Sampler,
    settings: Settings,
) -> tuple[Volume, Volume, Real | None] | None:
    half = coarser(sampled.pde, sampler, settings)
    # The multipliers of bounds on the state always start cold.
    if half is None or sampled.state_bounds is not None:
        return None
    outcome, optimum = solve_core(
        stop_gradient(sample_problem(problem, half[0])), None, half[1]
    )
    state, adjoint = (
        _guess(solved_field(x, half[0]), sampler)
        for x in (outcome.state, optimum.adjoint)
    )
    return state, adjoint, optimum.multipliers


def _balanced(
    outcome: Outcome, pde: SampledPDE, control: Samples | None, faults: Faults
) -> Outcome:
    state, imbalance, matters = settle_mean(pde, control, outcome.state)
    known = peek(imbalance)
    faults.add(
        matters & outcome.success,
        "With `mean`, the sources and the fluxes through the faces must balance, but "
        f"they leave {'a surplus' if known is None else f'{known:.6g}'}. Remove that "
        "imbalance from `source`; if they balance exactly, raise `degree`.",
    )
    success = outcome.success & ~matters
    return outcome._replace(state=faults.attach(state), success=success)
