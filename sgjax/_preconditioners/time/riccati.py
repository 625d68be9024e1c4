"""Preconditioners for `solve` in time that keep the flow, regions and active set."""

import abc
import math
from typing import ClassVar

import equinox as eqx
import jax

from ..._basis.contraction import Volume
from ..._basis.matrix import as_dtype
from ..._operators.systems import SaddleSystem
from ..base import AbstractPreconditioner, Inverse
from ..sg import SGPreconditioner
from ..stages import Stage, in_turn, there_and_back
from .dense_march import dense_march
from .feedback import feedback
from .matrices import Subspace, steady_matrices
from .stages import in_cells
from .sweep import sweep
from .two_level import mean_matrices, stage_solver


def _fine_stages(system: SaddleSystem, subspace: Subspace) -> list[Stage]:
    """The stages for the functions beyond the subspace, where diffusion rules."""
    if subspace.prolongations is not None:
        stages = as_dtype(in_cells(mean_matrices(system)), system.weight.dtype)
        return [stage_solver(system, stage) for stage in stages]
    inverse = SGPreconditioner().prepare(system)
    beyond = jax.vmap(lambda x: x - subspace.prolong(subspace.restrict(x)))
    return [lambda fields: list(inverse(tuple(map(beyond, fields))))]


class AbstractRiccati(AbstractPreconditioner):
    """A solve with dense matrices on up to `modes` functions; `None` is all."""

    modes: int | None = eqx.field(static=True)
    is_to_scale: ClassVar[bool] = True
    takes_thin_masses: ClassVar[bool] = True

    @property
    def takes_masks(self):  # pyright: ignore[reportIncompatibleVariableOverride]
        return self.modes is None

    @property
    def is_nearly_exact(self):
        return True

    @abc.abstractmethod
    def _dense_inverse(self, system: SaddleSystem, subspace: Subspace) -> Inverse:
        """The inverse on the subspace, for fields of shape (nodes, its size)."""

    def prepare(self, system):
        assert isinstance(system, SaddleSystem)
        space = system.operator.space
        subspace = Subspace.within(space, self.modes or math.prod(space.shape))
        inverse = self._dense_inverse(system, subspace)

        def dense(fields: list[Volume]) -> list[Volume]:
            loads = tuple(map(jax.vmap(subspace.restrict), fields))
            return list(map(jax.vmap(subspace.prolong), inverse(loads)))

        stages = [dense] + ([] if subspace.is_whole else _fine_stages(system, subspace))
        return in_turn(system, stages, there_and_back(len(stages)))


class SweepInTime(AbstractRiccati):
    """A Riccati sweep over the elements, which is exact, or else over the nodes."""

    by_element: bool = eqx.field(static=True)

    @property
    def inverts_springs(self):
        return self.by_element and self.modes is None

    def _dense_inverse(self, system, subspace):
        return sweep(system, subspace, self.by_element)


class FeedbackInTime(AbstractRiccati):
    """Two exact marches under the optimal feedback of the mean matrices."""

    has_equal_steps: bool = eqx.field(static=True)

    def _dense_inverse(self, system, subspace):
        return feedback(system, subspace, self.has_equal_steps)


class MarchInTime(AbstractPreconditioner):
    """L⁻¹ by dense marches, for the reduced Hessian of faces and actuators.

    Attributes:
        is_tight: Whether L is steady, and the reduced Hessian small enough to form.
    """

    has_equal_steps: bool = eqx.field(static=True)
    is_tight: bool = eqx.field(static=True)
    is_to_scale: ClassVar[bool] = True
    takes_masks: ClassVar[bool] = True

    @property
    def is_nearly_exact(self):
        return True

    @property
    def inverts_springs(self):
        return self.is_tight

    def prepare(self, system):
        operator = system.operator
        space = operator.space
        matrices = steady_matrices(operator, Subspace(space, space.shape))
        assert operator.time is not None
        return dense_march(matrices, operator.time, self.has_equal_steps)
