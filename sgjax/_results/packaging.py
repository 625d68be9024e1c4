"""From what a compiled program returns to what the user gets."""

from typing import Any, NamedTuple, cast

import jax.numpy as jnp
import numpy as np

from .._basis.contraction import Volume
from .._basis.elements import Elements
from .._basis.time_axis import TimeAxis
from .._data.datum import jumps, knots
from .._fields.series import Amplitudes, Interpolant
from .._fields.trajectory import Trajectory
from .._grids.sampler import Sampler
from .._operators.fluxes import Balance, fluxes_of
from .._problem.control import ControlProblem, equation_of
from .._problem.library import Control, StateLimits, Tracking
from .._problem.places import Actuators
from .._problem.term import Placed, Slot
from .._runtime.checks import gated, numpy_if_known, one_or_nan, working_dtype
from .._runtime.deferred import Deferred
from .._runtime.status import Status
from .._runtime.transforms import not_transposable
from .._runtime.types import Real
from .._sampling.actuation import Actuation
from .._sampling.sample import sample
from .._sampling.sampled import Goal, Sampled
from .._sampling.statement import Statement
from .controls import package_control, solved_field, stored
from .failure import result_of, unless_failed
from .fluxes import Fluxes
from .outcome import Optimum, Outcome, PatchResult
from .solution import NOT_MEASURED, AbstractSolution, Simulation, Solution, Stats
from .tables import with_tables


class Setting(NamedTuple):
    """What a solve was posed on. A steady problem has no `time`.

    Attributes:
        elements: Those that give the time axis again.
    """

    statement: Statement
    sampler: Sampler
    time: TimeAxis | None
    elements: Elements | None

    def series(self, values: Any, start: Real | None = None) -> Any:
        """Values at the nodes in time as a `TimeSeries`; steady ones as they are."""
        if self.time is None or values is None:
            return values
        return Interpolant(self.time, values, start)

    def history(self, template: Any) -> Any:
        """A field that holds such series as a `Trajectory`; a steady one as it is."""
        return (
            template
            if self.time is None
            else Trajectory(self.time, template, self.elements)
        )

    def field(self, coefficients: Volume, start: Real | None = None) -> Any:
        return self.history(
            solved_field(self.series(coefficients, start), self.sampler)
        )


def package(
    outcome: Outcome, sampled: Sampled, setting: Setting, throw: bool
) -> AbstractSolution:
    """The solution. A failure raises if `throw`, and makes a pure solve NaN."""
    time = setting.time
    faults = setting.sampler.faults
    # The checks on traced input stand between the solve and all that it returns. Before
    # the solve they would make its operator differ between the members of a batch.
    status = faults.first(
        lambda _: int(Status.invalid_input), outcome.ending.report.status
    )
    values = outcome.state, outcome.initial, outcome.balance.variation, outcome.optimum
    report, values = faults.attach(
        (outcome.ending.report._replace(status=status), values)
    )
    ending = outcome.ending._replace(report=report)
    if faults.pending:
        ending = ending._replace(success=report.status == 0)
    stats = Stats(report.iterations, report.residual, ending.newton_steps)
    verdict = {
        "success": ending.success,
        "result": result_of(ending, faults),
        "stats": stats,
    }
    if throw:
        values, verdict = unless_failed(
            (values, verdict), verdict["result"], ending, time
        )
    elif faults.is_pure:
        values = gated(one_or_nan(report.status == 0), values)
    state, initial, variation, optimum = not_transposable(values)
    if outcome.balance.levels[0] is None:  # One copy will do.
        variation = {Slot(0): state}
    balance = outcome.balance._replace(variation=variation)
    quiet = setting.sampler.quiet()
    parts = verdict | {
        "state": setting.field(state, initial),
        "_is_smooth": _is_smooth(setting.statement, sampled),
        "_elements": setting.sampler.mesh.elements,
        "_mean_alpha": outcome.mean_alpha,
        "_fluxes": Deferred(_fluxes, setting._replace(sampler=quiet), balance),
        "_solver_error": ending.error,
        "_measured_error": np.array(NOT_MEASURED, working_dtype()),
    }
    if optimum is None or sampled.goal is None:
        return Simulation._of(**parts)
    return Solution._of(**parts, **_optimal_parts(optimum, sampled.goal, setting))


def _fluxes(setting: Setting, balance: Balance) -> Fluxes:
    """It samples the PDE again, since the samples are far larger than a solution."""
    statement = setting.statement
    pde = statement._replace(problem=equation_of(statement.problem))
    sampled = sample(pde, setting.sampler.quiet(), setting.time).without_goal()
    (parts,) = fluxes_of(sampled, balance)
    return Fluxes(*parts)


def _is_smooth(statement: Statement, sampled: Sampled) -> bool:
    """Whether it is free of jumps, regions, points, holes, faces and kinks."""

    def is_rough(placed: Placed) -> bool:
        place = placed.place
        data = [request.datum for request in placed.requests()]
        is_thin = place.surface and (
            placed.holding(Tracking) or placed.holding(Control)
        )
        is_confined = place.region or place.is_discrete or placed.holding(StateLimits)
        return bool(is_thin or is_confined or any(map(jumps, data)) or knots(data, 0))

    if sampled.nodes is not None or (sampled.goal and sampled.goal.has_kinks):
        return False
    return not any(map(is_rough, statement.at_start()))


def _amplitudes(patch: PatchResult, goal: Goal, setting: Setting) -> Real | Amplitudes:
    """The amplitudes. In time they follow the adjoint, and always keep their bounds."""
    if patch.pull is None:
        return setting.series(patch.values)
    problem = cast(ControlProblem, setting.statement.problem)
    sampler = setting.sampler
    sparsity = cast(Actuation, goal.actuation).sparsity
    nominal = None if goal.has_smooth_control else problem.nominal
    limits = nominal, *(problem.bounds or (None, None))
    amplitudes = Amplitudes(
        setting.series(patch.pull),
        None if sparsity is None else sparsity / goal.rho,
        tuple(stored(limit, sampler) for limit in limits),
        jnp.asarray(
            (numpy_if_known(sampler.box.lower) + numpy_if_known(sampler.box.upper)) / 2
        ),
    )
    return with_tables(amplitudes)


def _optimal_parts(optimum: Optimum, goal: Goal, setting: Setting) -> dict[str, Any]:
    """What a `Solution` has beyond a `Simulation`."""
    problem = cast(ControlProblem, setting.statement.problem)
    patches = [
        patch._replace(drive=setting.series(patch.drive)) for patch in optimum.patches
    ]
    amplitudes = None
    if isinstance(problem.actuate, Actuators):
        amplitudes = _amplitudes(patches[0], goal, setting)
        patches = [patches[0]._replace(values=amplitudes)]
    timed = optimum._replace(drive=setting.series(optimum.drive), patches=patches)
    return {
        "control": setting.history(
            with_tables(package_control(problem, goal, timed, setting.sampler))
        ),
        "adjoint": setting.field(optimum.adjoint),
        "objective": optimum.objective,
        "multipliers": optimum.multipliers,
        "_amplitudes": amplitudes,
        "_typical_control": optimum.typical_control,
    }
