"""Sample an evolution, run its program, and package the result."""

import jax
import numpy as np

from .._basis.contraction import Volume
from .._basis.elements import Elements
from .._data.datum import Datum, as_datum
from .._fields.fitting import guess_coefficients
from .._fields.trajectory import Trajectory
from .._grids.mesh import peek
from .._grids.sampler import Sampler, Samples
from .._problem.cdr import CDR
from .._problem.control import ControlProblem
from .._problem.evolution import Evolution
from .._resolution.time_resolution import inspect_in_time
from .._results.failure import BLOW_UPS
from .._results.solution import AbstractSolution, Simulation, Solution
from .._runtime.checks import is_known
from .._runtime.status import ConvergenceError
from .._sampling.evolution import sample_horizon, sample_terminal
from .._sampling.instants import sample_instants
from .._sampling.pde import SampledPDE, has_no_level, sample_control, sample_pde
from .._sampling.problem import sample_problem
from .at_once import cycle, optimise
from .march import march
from .options import Options, Setup
from .packaging import package_simulation, package_solution

Guess = Solution | Simulation | Datum | None

# What may have blown up is marched through on this many elements, to say when.
_LOCATING = 200


def _locating(options: Options) -> Options:
    time = Elements(3, count=_LOCATING)
    return Options(options.degree, time, None, None, False, 100, False)


def _guess(guess: Datum, setup: Setup) -> Volume:
    """A trajectory is stretched to the duration, whatever its own."""
    time, sampler = setup.time, setup.sampler
    if isinstance(guess, Trajectory):
        nodes = time.nodes * (guess.time_axis.duration / time.duration)
        return jax.vmap(lambda t: guess_coefficients(guess.at_instant(t), sampler))(
            nodes
        )
    fit = lambda given, own: guess_coefficients(given["initial"], own)
    given = {"initial": as_datum(guess, "initial")}
    return sample_instants(given, fit, sampler, time).stacked()


def _state_guess(initial: Guess, setup: Setup) -> Volume | None:
    state = initial.state if isinstance(initial, AbstractSolution) else initial
    return None if state is None else _guess(state, setup)


def solve_in_time(
    problem: ControlProblem, initial: Guess, options: Options
) -> Solution:
    assert isinstance(problem.pde, Evolution)
    setup = Setup.of(problem, None, options)
    sampler, time = setup.sampler, setup.time
    horizon = sample_horizon(problem.pde, time, sampler)
    sampled = sample_instants(problem, sample_problem, sampler, time)
    terminal = sample_terminal(problem, time, sampler)
    inspect_in_time(problem, sample_problem, sampler, time)
    settings, guess = setup.settings(sampled.tree, horizon), None
    if (state := _state_guess(initial, setup)) is not None:
        has_adjoint = isinstance(initial, Solution)
        guess = state, _guess(initial.adjoint, setup) if has_adjoint else None
    results = optimise(sampled, setup.behind_checks(horizon), terminal, guess, settings)
    try:
        return package_solution(problem, sampled, horizon, results, setup)
    except ConvergenceError as error:
        if problem.pde.is_periodic or not _can_grow(sampled.tree.pde):
            raise
        free = simulate_in_time(problem.pde, np.zeros(()), None, _locating(options))
        if int(free.result.code) not in BLOW_UPS:
            raise
        message = f"{error} With no control: {free.result.message}"
        raise ConvergenceError(message) from None


def _sample(
    given: dict[str, CDR | Datum], sampler: Sampler
) -> tuple[SampledPDE, Samples | None]:
    pde, control = given["pde"], given["control"]
    assert isinstance(pde, CDR) and not isinstance(control, CDR)
    return sample_pde(pde, sampler), sample_control(control, sampler)


def _can_grow(pde: SampledPDE) -> bool:
    terms = [pde.gamma, *(face.coefficient for face in (*pde.faces, *pde.walls))]
    lows = [term.low for term in terms if term is not None]
    is_damped = is_known(lows) and all((low >= 0).all() for low in lows)
    return pde.nonlinearity is not None or not is_damped


def simulate_in_time(
    evolution: Evolution, control: Datum, initial: Guess, options: Options
) -> Simulation:
    if initial is not None and not evolution.is_periodic:
        raise ValueError(
            "`initial` is a solver's guess, which a march through time has no use for; "
            "give the state at t = 0 as `Evolution(pde, duration, initial)`."
        )
    setup = Setup.of(evolution, control, options)
    sampler, time = setup.sampler, setup.time
    given = {"pde": evolution.pde, "control": control}
    horizon = sample_horizon(evolution, time, sampler)
    sampled = sample_instants(given, _sample, sampler, time)
    inspect_in_time(given, _sample, sampler, time)
    pde = sampled.tree[0]
    settings = setup.settings(pde, horizon)
    if evolution.is_periodic:
        sampler.faults.add(
            has_no_level(pde),
            "`initial` is `Periodic`, but with all of `boundary` Neumann or periodic "
            "and `gamma` zero, nothing fixes the level of y. Make a face Dirichlet or "
            "Robin, give a positive `gamma`, or give an initial state.",
        )
        guess = _state_guess(initial, setup)
        found = cycle(sampled, setup.behind_checks(horizon), guess, settings)
        return package_simulation(sampled, horizon, found, setup)
    found = march(sampled, setup.behind_checks(horizon), settings, _can_grow(pde))
    is_vague = setup.options.throw and 4 * time.elements < _LOCATING
    if is_vague and peek(found.outcome.report.status) in BLOW_UPS:
        finer = _locating(options)
        simulate_in_time(evolution, control, None, finer._replace(throw=True))
        raise ConvergenceError(
            "The solution changes faster than the elements of `time` can follow. It "
            f"stays finite with `time={finer.time}`; pass that, or call `refine`."
        )
    return package_simulation(sampled, horizon, found, setup)
