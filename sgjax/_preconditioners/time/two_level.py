"""True modes on a coarse space and local ones beyond, each exact in time."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.instants import duration_of
from ..._basis.matrix import as_dtype
from ..._operators.cdr_operator import CDROperator
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._runtime.types import Real
from ..base import AbstractPreconditioner
from ..filling import filled
from ..stages import Stage, in_turn, there_and_back
from .dense_modes import MeanMatrices, Vectors, typical_step
from .stages import AbstractStage, Coarse, Rotated, stages_for

_SHORT = 10


def _without_masses(operator: CDROperator) -> MeanMatrices:
    steady = operator.mean()
    assert operator.time is not None
    return MeanMatrices(steady.without_flow(), steady.capacity(), operator.time)


def mean_matrices(system: AbstractSystem) -> MeanMatrices:
    means = _without_masses(system.operator)
    if not isinstance(system, SaddleSystem):
        return means
    masses = system.state_mass.mean(), system.control_mass.mean()
    return means._replace(masses=masses, root_rho=system.root_rho)


def stage_solver(system: AbstractSystem, stage: AbstractStage) -> Stage:
    inverse = system.inverse_in_time(stage.entries)

    def solve(fields: list[Volume]) -> list[Volume]:
        loads = [jax.vmap(stage.to_modes)(x) for x in fields]
        modes = inverse(loads if isinstance(system, SaddleSystem) else loads[0])
        return [jax.vmap(stage.from_modes)(x) for x in jax.tree.leaves(modes)]

    return solve


class TwoLevelInTime(AbstractPreconditioner):
    """What `RobustPreconditioner` and `CellPreconditioner` stand for in an evolution.

    Attributes:
        stages: Those that all elements of a march share, if they are set up.
        reaction: The midrange γ for which they were.
        step: The length of element for which they allow for a flow.
    """

    coarse_modes: int = eqx.field(static=True)
    coarse_degree: int | None = eqx.field(static=True, default=None)
    stages: list[AbstractStage] | None = None
    reaction: Real | None = None
    step: Real | None = None
    is_to_scale: ClassVar[bool] = True

    def for_march(self, operator: CDROperator) -> "TwoLevelInTime":
        operator = filled(operator)
        means = _without_masses(operator)
        typical = operator.mean()
        step = None
        if typical.flow_forms():
            means = means._replace(flowing=typical.with_traits(0, controlled=None))
            step = typical_step(means.time)
        stages = stages_for(means, self.coarse_modes, self.coarse_degree)
        reaction = typical.midrange_gamma
        return dataclasses.replace(self, stages=stages, reaction=reaction, step=step)

    @property
    def is_nearly_exact(self):
        return self.stages is not None and len(self.stages) == 1

    def _with_flow(self, stage: AbstractStage, operator: CDROperator) -> AbstractStage:
        if self.step is None or not isinstance(stage, Rotated | Coarse):
            return stage
        # In a far shorter element the flow matters less than the wrong rate would.
        is_long = _SHORT * duration_of(operator.unknowns.when) > self.step
        test, trial = stage.vectors
        trial = jnp.where(is_long, trial, test.T)
        vectors = (
            Vectors(trial.T, test.T) if operator.is_transposed else Vectors(test, trial)
        )
        return dataclasses.replace(stage, vectors=vectors)

    def _stages(self, system: AbstractSystem) -> list[AbstractStage]:
        means = mean_matrices(system)
        if self.stages is not None and self.reaction is not None:
            shift = means.operator.midrange_gamma - self.reaction
            shifted = lambda e: e._replace(rate=e.rate + shift * e.norm)
            stages = (self._with_flow(s, system.operator) for s in self.stages)
            return [dataclasses.replace(s, entries=shifted(s.entries)) for s in stages]
        return stages_for(means, self.coarse_modes, self.coarse_degree)

    def prepare(self, system):
        stages = as_dtype(self._stages(system), system.weight.dtype)
        solvers = [stage_solver(system, stage) for stage in stages]
        return in_turn(system, solvers, there_and_back(len(solvers)))
