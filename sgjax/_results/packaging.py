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
from .._operators.fluxes import fluxes_of
from .._problem.control import ControlProblem
from .._problem.places import Actuators
from .._problem.term import Term
from .._runtime.checks import gated, numpy_if_known, one_or_nan, working_dtype
from .._runtime.programs import small_program
from .._runtime.transforms import not_transposable
from .._runtime.types import Real
from .._sampling.actuation import SampledActuation
from .._sampling.evolution import Sampled, element_means_of_alpha
from .._sampling.problem import SampledProblem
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
    ending = outcome.ending
    time = setting.time
    faults = setting.sampler.faults
    report = ending.report
    values = outcome.state, outcome.initial, outcome.optimum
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
    state, initial, optimum = not_transposable(values)

    if time is not None and initial is None:  # A cycle starts where it ends.
        initial = _last(time, state)
    control = (
        () if optimum is None else (optimum.drive, [p.values for p in optimum.patches])
    )
    fluxes = Fluxes(**fluxes_of(sampled, state, control, Fluxes._fields))
    parts = verdict | {
        "state": setting.field(state, initial),
        "_is_smooth": _is_smooth(setting.statement, sampled),
        "_elements": setting.sampler.mesh.elements,
        "_mean_alpha": element_means_of_alpha(sampled) if sampled.pde.is_cut else None,
        "_fluxes": fluxes,
        "_measured_error": np.array(NOT_MEASURED, working_dtype()),
    }
    if optimum is None:
        return Simulation(**parts)
    return Solution(**parts, **_optimal_parts(optimum, sampled.steady, setting))


@small_program
def _last(time: TimeAxis, values: Real) -> Real:
    return time.at_ends(values)[-1]


def _is_smooth(statement: Statement, sampled: Sampled) -> bool:
    """Whether it is free of jumps, regions, points, holes, faces and kinks."""

    def is_rough(term: Term) -> bool:
        place = term.place
        data = [request.datum for request in term.requests()]
        is_thin = place.surface is not None and term.role in ("tracking", "control")
        is_confined = (
            place.region or place.is_discrete or is_thin or term.role == "limit"
        )
        return bool(is_confined or any(map(jumps, data)) or knots(data, 0))

    actuation = sampled.problem and sampled.problem.actuation
    if sampled.pde.nodes is not None or (actuation and actuation.has_kinks):
        return False
    steady = statement if sampled.horizon is None else statement.at(np.zeros(()))
    return not any(map(is_rough, steady.terms))


def _amplitudes(
    patch: PatchResult, sampled: SampledProblem, setting: Setting
) -> Real | Amplitudes:
    """The amplitudes. In time they follow the adjoint, and always keep their bounds."""
    if patch.pull is None:
        return setting.series(patch.values)
    problem = cast(ControlProblem, setting.statement.problem)
    sampler = setting.sampler
    sparsity = cast(SampledActuation, sampled.actuation).sparsity
    nominal = None if sampled.has_smooth_control else problem.nominal
    limits = nominal, *(problem.bounds or (None, None))
    amplitudes = Amplitudes(
        setting.series(patch.pull),
        None if sparsity is None else sparsity / sampled.rho,
        tuple(stored(limit, sampler) for limit in limits),
        jnp.asarray(
            (numpy_if_known(sampler.box.lower) + numpy_if_known(sampler.box.upper)) / 2
        ),
    )
    return with_tables(amplitudes)


def _optimal_parts(
    optimum: Optimum, sampled: SampledProblem, setting: Setting
) -> dict[str, Any]:
    """What a `Solution` has beyond a `Simulation`."""
    problem = cast(ControlProblem, setting.statement.problem)
    patches = [
        patch._replace(drive=setting.series(patch.drive)) for patch in optimum.patches
    ]
    amplitudes = None
    if isinstance(problem.actuate, Actuators):
        amplitudes = _amplitudes(patches[0], sampled, setting)
        patches = [patches[0]._replace(values=amplitudes)]
    timed = optimum._replace(drive=setting.series(optimum.drive), patches=patches)
    return {
        "control": setting.history(
            with_tables(package_control(problem, sampled, timed, setting.sampler))
        ),
        "adjoint": setting.field(optimum.adjoint),
        "objective": optimum.objective,
        "multipliers": optimum.multipliers,
        "_amplitudes": amplitudes,
        "_typical_control": optimum.typical_control,
    }
