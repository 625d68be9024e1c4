"""What every solver is."""

import abc
from collections.abc import Callable
from typing import ClassVar, NamedTuple, Protocol, Self

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from .._runtime.checks import Faults, as_scalar, epsilon, numpy_if_known, working_dtype
from .._runtime.types import Flag, Number, PlainModule, Real, RealLike, Vector
from .vectors import Scalar

# The least relative residual that can be relied on, in units of the last place.
_ROUNDING = 4


class Preconditioned(NamedTuple):
    """A system as a solver sees it, scaled so that `mv(precondition(r))` ≈ r."""

    mv: Callable[[Vector], Vector]
    precondition: Callable[[Vector], Vector]
    is_linear: bool


class LinearSystem(Protocol):
    """What a differentiable solve needs of a matrix."""

    @property
    def is_symmetric(self) -> bool: ...

    def mv(self, x: Vector) -> Vector: ...

    def transpose(self) -> Self: ...


class Weighting(Protocol):
    """The diagonal matrix that measures a residual."""

    @property
    def dtype(self) -> np.dtype: ...

    def __call__(self, x: Vector) -> Vector: ...

    def inverse(self) -> "Weighting": ...

    def for_unknowns(self) -> "Weighting": ...


class WeightedSystem(LinearSystem, Protocol):
    """A matrix that also says how its residual is measured."""

    @property
    def weight(self) -> Weighting: ...

    def residual_floor(self, x: Vector) -> Number:
        """The weighted residual that merely storing this solution leaves."""
        ...


class Tolerance(NamedTuple):
    """A solve aims for one residual; if rounding stops it, it accepts another.

    It accepts more, up to `limit`, if the solution is so large that its own rounding
    explains the residual. All three are relative to the right-hand side, of which only
    `share` is not due to an offset in the start.
    """

    aim: Number
    accept: Number
    limit: Number | None = None
    share: Number | None = None

    @classmethod
    def exactly(cls, rtol: Number) -> "Tolerance":
        return cls(rtol, rtol)

    def from_start(self, size: Scalar) -> "Tolerance":
        """Aims relative to `share`, or to the start's residual if that is larger.

        What is accepted stays the same, as rounding may stop the solve short of this.
        """
        if self.share is None:
            return self
        aim = self.aim * jnp.fmin(jnp.fmax(self.share, size), 1)
        # A change in the offset's last digit must still count.
        return self._replace(aim=jnp.maximum(aim, epsilon() / 8))

    def is_missed_by(self, size: Scalar, has_moved: Flag) -> Flag:
        """Whether to go on. Once the start is corrected, rounding is not chased."""
        if self.share is None:
            return size > self.aim
        return size > jnp.maximum(self.aim, has_moved * _ROUNDING * epsilon())


class AbstractSolver(PlainModule):
    """A method that reduces a residual. Subclass it and write `cycle`.

    The caller normalises the right-hand side, repeats cycles, computes the true
    residual after each, and decides whether the solve has converged.

    Attributes:
        is_flexible: Whether the preconditioner may be other than a linear map.
        patience: How many cycles in a row may fail to reduce the residual.
    """

    rtol: eqx.AbstractVar[Float[Real, ""] | None]
    max_steps: eqx.AbstractVar[int]
    is_flexible: ClassVar[bool] = False
    patience: ClassVar[int] = 1

    @abc.abstractmethod
    def cycle(
        self,
        system: Preconditioned,
        residual: Vector,
        target: Scalar,
        steps: Int[Array, ""],
    ) -> tuple[Vector, Int[Array, ""] | int]:
        """An approximate solution, and the number of iterations that it took.

        Args:
            system: Has the functions `mv` and `precondition`.
            residual: The right-hand side, of norm one.
            target: The norm of residual at which to stop early.
            steps: The iterations of earlier cycles.
        """

    def stored_vectors(self, unknowns: int) -> float:
        """About how many vectors a cycle touches, to refuse what cannot fit."""
        return 8

    def least_cycle_steps(self) -> int:
        """The iterations that must be left for another cycle to start."""
        return 1

    def cycles_in_float32(self, unknowns: int) -> bool:
        """Whether cycles run in float32."""
        return False

    def stopping_tolerance(self) -> Tolerance:
        """`rtol`, or the default of the working precision."""
        if self.rtol is not None:
            return Tolerance.exactly(self.rtol)
        if working_dtype().itemsize == 8:
            return Tolerance.exactly(1e-10)
        return Tolerance(1e-6, 1e-4, 1e-2)

    def check_settings(self, faults: Faults) -> None:
        """Records what is wrong with the settings."""
        if self.rtol is None:
            return
        rtol = numpy_if_known(as_scalar(self.rtol, "rtol"))
        floor = _ROUNDING * epsilon()
        faults.add(
            ~((rtol > 0) & (rtol < 1)), "`rtol` must lie between 0 and 1, or be None."
        )
        hint = "" if floor < 1e-10 else ", or set `jax_enable_x64` for float64"
        faults.add(
            rtol < floor,
            f"`rtol` is a tolerance below {floor:.1e}, which {working_dtype()} cannot "
            f"reach; loosen it, or leave it as None{hint}.",
        )


def as_rtol(rtol: RealLike | None) -> Real | None:
    return None if rtol is None else as_scalar(rtol, "rtol")
