"""True modes on a coarse space and local ones beyond, each exact in time."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.contraction import Volume
from ..._basis.matrix import as_dtype
from ..._operators.time.couplings import mean_mass
from ..._operators.time.operator import EvolutionOperator
from ..._operators.time.systems import EvolutionSystem, HorizonSystem
from ..._runtime.types import Real
from ..base import AbstractPreconditioner
from ..stages import Stage, in_turn, there_and_back
from .dense_modes import MeanMatrices, Vectors, typical_step
from .stages import AbstractStage, Coarse, Rotated, stages_for

_SHORT = 10


def _without_masses(operator: EvolutionOperator) -> MeanMatrices:
    return MeanMatrices(
        operator.typical.without_flow(), operator.capacity, operator.time
    )


def mean_matrices(system: EvolutionSystem | HorizonSystem) -> MeanMatrices:
    means = _without_masses(system.operator)
    if not isinstance(system, HorizonSystem):
        return means
    masses = mean_mass(system.state_mass), mean_mass(system.control_mass)
    return means._replace(masses=masses, root_rho=system.root_rho)


def stage_solver(
    system: EvolutionSystem | HorizonSystem, stage: AbstractStage
) -> Stage:
    inverse = system.exact_inverse(stage.entries)

    def solve(fields: list[Volume]) -> list[Volume]:
        loads = [jax.vmap(stage.to_modes)(x) for x in fields]
        modes = inverse(loads if isinstance(system, HorizonSystem) else loads[0])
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

    def for_march(self, operator: EvolutionOperator) -> "TwoLevelInTime":
        operator = operator.filled()
        means = _without_masses(operator)
        typical = operator.typical
        step = None
        if typical.has_flow:
            means = means._replace(flowing=dataclasses.replace(typical, held=None))
            step = typical_step(operator.time)
        stages = stages_for(means, self.coarse_modes, self.coarse_degree)
        reaction = typical.midrange_gamma
        return dataclasses.replace(self, stages=stages, reaction=reaction, step=step)

    @property
    def is_nearly_exact(self):
        return self.stages is not None and len(self.stages) == 1

    def _with_flow(
        self, stage: AbstractStage, operator: EvolutionOperator
    ) -> AbstractStage:
        if self.step is None or not isinstance(stage, Rotated | Coarse):
            return stage
        # In a far shorter element the flow matters less than the wrong rate would.
        is_long = _SHORT * operator.time.duration > self.step
        test, trial = stage.vectors
        trial = jnp.where(is_long, trial, test.T)
        vectors = (
            Vectors(trial.T, test.T) if operator.is_transposed else Vectors(test, trial)
        )
        return dataclasses.replace(stage, vectors=vectors)

    def _stages(self, system: EvolutionSystem | HorizonSystem) -> list[AbstractStage]:
        means = mean_matrices(system)
        if self.stages is not None and self.reaction is not None:
            shift = means.operator.midrange_gamma - self.reaction
            shifted = lambda e: e._replace(rate=e.rate + shift * e.norm)
            stages = (self._with_flow(s, system.operator) for s in self.stages)
            return [dataclasses.replace(s, entries=shifted(s.entries)) for s in stages]
        return stages_for(means, self.coarse_modes, self.coarse_degree)

    def prepare(self, system):
        assert isinstance(system, EvolutionSystem | HorizonSystem)
        stages = as_dtype(self._stages(system), system.weight.dtype)
        solvers = [stage_solver(system, stage) for stage in stages]
        return in_turn(system, solvers, there_and_back(len(solvers)))
