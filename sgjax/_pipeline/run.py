"""The one pipeline: state, sample, find the root, and package it."""

from typing import Any, cast

from .._basis.elements import Elements
from .._basis.time_axis import TimeAxis
from .._grids.sampler import Sampler
from .._problem.control import Problem, evolution_of
from .._problem.evolution import Evolution
from .._resolution.judge import troubles_of
from .._resolution.troubles import warn_of
from .._results.failure import BLOW_UPS, result_of
from .._results.outcome import Outcome
from .._results.packaging import Setting, package
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import Faults, concrete_values
from .._runtime.status import ConvergenceError
from .._runtime.transforms import fresh_views
from .._sampling.anchors import checked_mean, has_no_level, require_no_loose_part
from .._sampling.sample import sample
from .._sampling.sampled import Sampled
from .._sampling.statement import Statement
from .compiled import solve_at_once
from .guesses import Initial, from_half_the_degree, given_guess
from .march import can_grow, march, marches
from .options import (
    Options,
    make_settings,
    rescuing_options,
    sampler_for,
    timing_for,
)

# What may have blown up is marched through on this many elements, to say when.
_LOCATING = 200


def run(
    problem: Problem, control: Any, initial: Initial, options: Options
) -> AbstractSolution:
    """Solves any problem; `control` is the known one of `simulate`."""
    if isinstance(initial, Simulation | Solution):
        initial = initial._without_fluxes()
    problem, control, initial, solver, preconditioner = fresh_views(
        (problem, control, initial, options.solver, options.preconditioner)
    )
    if initial is not None and marches(problem):
        raise ValueError(
            "`initial` is a solver's guess, which a march through time has no use for; "
            "give the state at t = 0 as `Evolution(pde, duration, initial)`."
        )
    faults = Faults(is_pure=options.pure)
    statement = Statement.of(problem, control, faults)
    timing = timing_for(statement, options, faults)
    time, elements_in_time, holds = timing or (None, None, None)
    throw = bool(options.throw) and not options.pure
    options = options._replace(
        solver=solver, preconditioner=preconditioner, throw=throw
    )

    sampler = sampler_for(statement, options, time, faults)
    sampled = _with_level(sample(statement, sampler, time, holds), options, sampler)
    troubles = troubles_of(statement, sampled, sampler)
    outcome = _find_outcome(statement, sampled, sampler, initial, options)
    if throw and time is not None:
        _explain_blow_up(problem, control, sampled, outcome, options)
    setting = Setting(statement, sampler, time, elements_in_time)
    solution = package(outcome, sampled, setting, throw)
    warn_of(troubles, lambda: solution.error_estimate)
    return solution


def _with_level(sampled: Sampled, options: Options, sampler: Sampler) -> Sampled:
    """Checks that something fixes the constant: a target, a start, or the PDE."""
    if sampled.goal is not None or sampled.marches:
        return sampled
    faults = sampler.faults
    require_no_loose_part(sampled, 0, sampler.holes, faults)
    if sampled.time is None:
        return sampled.with_means([checked_mean(sampled, 0, options.mean, faults)])
    faults.add(
        has_no_level(sampled, 0),
        "`initial` is `Periodic`, but with all of `boundary` Neumann or periodic "
        "and `gamma` zero, nothing fixes the level of y. Make a face Dirichlet or "
        "Robin, give a positive `gamma`, or give an initial state.",
    )
    return sampled


def _find_outcome(
    statement: Statement,
    sampled: Sampled,
    sampler: Sampler,
    initial: Initial,
    options: Options,
) -> Outcome:
    """Marches, or solves at once; a failure of the defaults is tried again exactly."""
    settings = make_settings(sampled, sampler, options)
    if sampled.marches:
        return march(sampled, settings, can_grow(sampled))
    guess = None
    if initial is not None:
        guess = given_guess(initial, sampled, sampler)
    elif options.solver is None:
        guess = from_half_the_degree(statement, sampled, sampler, settings)
    outcome = solve_at_once(sampled, guess, settings)
    status = concrete_values(outcome.ending.report.status)
    if status and (exact := rescuing_options(sampled, options, settings, int(status))):
        settings = make_settings(sampled, sampler, exact)
        outcome = solve_at_once(sampled, guess, settings)
    _require_balance(outcome, sampler.faults)
    return outcome


def _require_balance(outcome: Outcome, faults: Faults) -> None:
    """Refuses data that leave no steady state with the mean that is asked for."""
    for imbalance, matters in outcome.imbalances:
        known = concrete_values(imbalance)
        surplus = "a surplus" if known is None else f"{known:.6g}"
        faults.add(
            matters & outcome.ending.success,
            "With `mean`, the sources and the fluxes through the faces must balance, "
            f"but they leave {surplus}. Remove that imbalance from `source`; if they "
            "balance exactly, raise `degree`.",
        )


def _explain_blow_up(
    problem: Problem, control: Any, sampled: Sampled, outcome: Outcome, options: Options
) -> None:
    """After a failure in time, marches in short steps to say when, and then raises."""
    evolution = cast(Evolution, evolution_of(problem))
    status = concrete_values(outcome.ending.report.status)
    if status is None or status == 0 or evolution.is_periodic:
        return
    finer = Options(options.degree, Elements(3, count=_LOCATING))
    if sampled.goal is not None and can_grow(sampled):
        free = run(evolution, None, None, finer._replace(throw=False)).result
        if int(free.code) in BLOW_UPS:
            own = result_of(outcome.ending, Faults()).message
            raise ConvergenceError(f"{own} With no control: {free.message}")
    elements = cast(TimeAxis, sampled.time).elements
    if sampled.goal is None and status in BLOW_UPS and 4 * elements < _LOCATING:
        run(evolution, control, None, finer)
        raise ConvergenceError(
            "The solution changes faster than the elements of `time` can follow. It "
            f"stays finite with `time={finer.time}`; pass that, or call `refine`."
        )
