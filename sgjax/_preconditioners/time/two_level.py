"""True modes on a coarse space and local ones beyond, each exact in time."""

import dataclasses
from typing import ClassVar

import equinox as eqx
import jax

from ..._basis.contraction import Volume
from ..._basis.matrix import as_dtype
from ..._operators.time.couplings import mean_mass
from ..._operators.time.operator import EvolutionOperator
from ..._operators.time.systems import EvolutionSystem, HorizonSystem
from ..._types import Real
from ..base import AbstractPreconditioner
from ..cells.balancing import Stage, in_turn
from .dense_modes import Medium
from .stages import AbstractStage, stages_for


def _medium(operator: EvolutionOperator) -> Medium:
    return Medium(operator.typical.without_flow(), operator.capacity, operator.time)


def _solver(system: EvolutionSystem | HorizonSystem, stage: AbstractStage) -> Stage:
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
    """

    coarse_modes: int = eqx.field(static=True)
    coarse_degree: int | None = eqx.field(static=True, default=None)
    stages: list[AbstractStage] | None = None
    reaction: Real | None = None
    is_to_scale: ClassVar[bool] = True

    def set_up(self, operator: EvolutionOperator) -> "TwoLevelInTime":
        medium = _medium(operator)
        stages = stages_for(medium, self.coarse_modes, self.coarse_degree)
        reaction = medium.operator.midrange_gamma
        return dataclasses.replace(self, stages=stages, reaction=reaction)

    def _stages(self, system: EvolutionSystem | HorizonSystem) -> list[AbstractStage]:
        medium = _medium(system.operator)
        if self.stages is not None and self.reaction is not None:
            shift = medium.operator.midrange_gamma - self.reaction
            shifted = lambda e: e._replace(rate=e.rate + shift * e.norm)
            return [
                dataclasses.replace(s, entries=shifted(s.entries)) for s in self.stages
            ]
        if isinstance(system, HorizonSystem):
            masses = mean_mass(system.state_mass), mean_mass(system.control_mass)
            medium = medium._replace(masses=masses, root_rho=system.root_rho)
        return stages_for(medium, self.coarse_modes, self.coarse_degree)

    def prepare(self, system):
        assert isinstance(system, EvolutionSystem | HorizonSystem)
        stages = as_dtype(self._stages(system), system.weight.dtype)
        solvers = [_solver(system, stage) for stage in stages]
        if len(solvers) > 1:
            return in_turn(system, solvers)
        return lambda r: jax.tree.structure(r).unflatten(solvers[0](jax.tree.leaves(r)))
