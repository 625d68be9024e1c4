"""What every preconditioner is."""

import abc
from collections.abc import Callable
from typing import ClassVar, Self

import equinox as eqx

from .._operators.cdr_operator import CDROperator
from .._operators.systems import AbstractSystem
from .._runtime.checks import Faults
from .._runtime.types import Vector

Inverse = Callable[[Vector], Vector]


class ExactInverse(eqx.Module):
    """A system's factors, which serve the transposed system too."""

    @abc.abstractmethod
    def __call__(self, residual: Vector) -> Vector: ...

    @abc.abstractmethod
    def transpose(self) -> "ExactInverse":
        """The inverse of the transposed system, with no further set-up."""


class AbstractPreconditioner(eqx.Module):
    """An approximate inverse of a system. Subclass it and write `prepare`.

    Its array leaves are the constants that `tune_preconditioner` tunes.

    Attributes:
        is_linear: Set this class variable to `False` unless the inverse is a fixed
            linear map. `FGMRES` is then the only iterative solver that takes it.
        is_to_scale: Set this class variable to `True` if no constant can make the
            inverse far too large or small. That spares rescaling it.
    """

    is_linear: ClassVar[bool] = True
    is_to_scale: ClassVar[bool] = False
    # Whether `prepare` gives an `ExactInverse`, so that a few iterations suffice.
    is_exact: ClassVar[bool] = False
    # Whether it is given all the fields together, and not each one's own system.
    takes_fields: ClassVar[bool] = False
    # Whether it is given the unknowns that holes and walls take out of the system.
    takes_masks: ClassVar[bool] = False
    # Whether it is given the whole system even if a mass is on faces or actuators.
    takes_thin_masses: ClassVar[bool] = False

    @abc.abstractmethod
    def prepare(self, system: AbstractSystem) -> Inverse:
        """Does the set-up, and returns the map from a residual to a correction.

        Args:
            system: A `SaddleSystem` from `solve`, or a `ForwardSystem` from
                `simulate`. With `Faces` or `Actuators`, `solve` too asks only for the
                `ForwardSystem`. It is in float32 if the solver uses mixed precision.
        """

    @property
    def is_nearly_exact(self) -> bool:
        """Whether a solve takes so few iterations that one application more matters."""
        return self.is_exact

    @property
    def inverts_springs(self) -> bool:
        """Whether its inverse stays exact with stiff springs on some of the nodes."""
        return self.is_exact

    @property
    def is_kept(self) -> bool:
        """Whether its set-up is kept for derivatives, and not made again by each."""
        return True

    def for_march(self, operator: CDROperator) -> "AbstractPreconditioner":
        """A copy with the set-up that all elements of a march share."""
        return self

    def with_defaults(self, system: AbstractSystem) -> Self:
        """A copy with a number for each constant left as `None`, to tune from."""
        return self

    def check_settings(self, dim: int, faults: Faults) -> None:
        """Records what is wrong with the constants."""
