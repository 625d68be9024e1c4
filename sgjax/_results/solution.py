"""What `solve` and `simulate` return."""

import abc
from collections.abc import Mapping
from typing import Any, Self, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from .._basis.contraction import Volume
from .._basis.elements import ElementDegree, Elements
from .._data.box import Region, as_boxes
from .._data.boxed import over_batch
from .._fields.actuator_control import ActuatorControl
from .._fields.face_control import FaceControl
from .._fields.field import Field
from .._fields.projected import ProjectedControl
from .._fields.series import Interpolant, TimeSeries
from .._fields.trajectory import Trajectory, steady_form
from .._problem.boundary import face_index, require_touching
from .._resolution.estimate import estimate_error
from .._runtime.checks import Faults, as_scalar, is_known, not_finite, numpy_if_known
from .._runtime.deferred import Deferred
from .._runtime.status import Result
from .._runtime.types import PerAxis, PlainModule, Real, RealLike
from .fluxes import Fluxes, flux_within

# Stands for the measured error of a solution that `refine` has not checked.
NOT_MEASURED = -1.0

Control: TypeAlias = Field | ProjectedControl | FaceControl | ActuatorControl


def _show(value: Real, spec: str = "") -> str:
    if not (eqx.is_array(value) and is_known(value)):
        return "..."
    return format(value.item(), spec) if value.ndim == 0 else f"<batch {value.shape}>"


class Stats(PlainModule):
    """The work that a solve took.

    Attributes:
        iterations: Krylov iterations, over all Newton steps. `GMRES` and `BiCGStab`
            give an upper bound; a direct solve gives 0.
        residual: The true relative residual, in the scaling of `discretize`.
        newton_steps: Newton steps; 0 for a linear problem. With `state_bounds` a step
            counts once for each set of contacts that it tries.
    """

    iterations: Int[Array, ""]
    residual: Float[Real, ""]
    newton_steps: Int[Array, ""]

    def __repr__(self) -> str:
        return (
            f"Stats(iterations={_show(self.iterations)}, "
            f"residual={_show(self.residual, '.1e')}, "
            f"newton_steps={_show(self.newton_steps)})"
        )


class AbstractSolution(PlainModule):
    """What `Solution` and `Simulation` share. All that they know is in their leaves.

    Attributes:
        _elements: Those of the solve; `None` if it was given a plain degree.
        _mean_alpha: Each axis's mean diffusivity in each element, if there are several.
        _fluxes: They take as long to compile as the solve, and are seldom wanted.
        _solver_error: What the solver and rounding have left, relative to the unknowns.
        _measured_error: What `refine` measured, or `NOT_MEASURED`.
    """

    state: eqx.AbstractVar[Field | Trajectory]
    success: eqx.AbstractVar[Bool[Array, ""]]
    result: eqx.AbstractVar[Result]
    stats: eqx.AbstractVar[Stats]
    _is_smooth: eqx.AbstractVar[bool]
    _elements: eqx.AbstractVar[Elements | None]
    _mean_alpha: eqx.AbstractVar[tuple[Volume, ...] | None]
    _fluxes: eqx.AbstractVar[Deferred[Fluxes]]
    _solver_error: eqx.AbstractVar[Float[Real, ""]]
    _measured_error: eqx.AbstractVar[Float[Real, ""]]

    @classmethod
    def _of(cls, **fields: Any) -> Self:
        """The constructor, without Equinox's checks, which would compute the fluxes."""
        solution = object.__new__(cls)
        vars(solution).update(fields)
        return solution

    def _without_fluxes(self) -> Self:
        return self._of(**vars(self) | {"_fluxes": None})

    @abc.abstractmethod
    def variables(self) -> Mapping[str, Control | Trajectory]:
        """The fields, by name."""

    def _scalars(self) -> dict[str, Real]:
        return {}

    def is_batch(self) -> bool:
        """Whether its arrays have the leading axes that `vmap` adds."""
        return self.success.ndim > 0

    def with_measured_error(self, error: Float[Real, ""]) -> Self:
        """A copy whose `error_estimate` is the error that `refine` measured."""
        return self._of(**vars(self) | {"_measured_error": error})

    def _flux_from(self, values: Real) -> Any:
        """Some of `_fluxes`, as a series if they vary in time."""
        is_solved = is_known(values, self.success) and np.all(self.success)
        if is_solved and np.isnan(np.asarray(values)).all():
            raise ValueError(
                "This solution comes from a file of an earlier release, which did not "
                "store this flux. Solve the problem again to get it."
            )
        if isinstance(self.state, Trajectory):
            return Interpolant(self.state.time_axis, values)
        return values

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree along each axis. As an argument it stands for `elements`."""
        plain = steady_form(self.state).degree
        if self._elements is None:
            return plain
        degree = ElementDegree(plain)
        degree.elements = self._elements
        return degree

    @property
    def elements(self) -> Elements | tuple[int, ...]:
        """What to pass as `degree` for the same space, under `jit` too."""
        return self.degree if self._elements is None else self._elements

    @property
    def time(self) -> Elements | int | None:
        """What to pass as `time` for the same elements; `None` if it is steady."""
        return self.state.time if isinstance(self.state, Trajectory) else None

    def flux(
        self,
        face: str | None = None,
        within: Region | None = None,
        *,
        hole: int | None = None,
    ) -> Float[Real, ""] | TimeSeries:
        """∫ F·n over a face or hole, with F = α∇y + βy and n outward: what flows *in*.

        It comes from the weak residual, so the faces and holes balance the sources to
        rounding. For an `Evolution` it is a `TimeSeries`.

        Args:
            face: `left`, `right`, `bottom`, `top`, `back` or `front`.
            within: A `Box`, or a list of them, to confine it to a part of the face.
            hole: In place of `face`, an index into the PDE's `holes`.
        """
        state = steady_form(self.state)
        if (face is None) == (hole is None) or (
            hole is not None and within is not None
        ):
            raise TypeError(
                "`flux` takes either a `face`, perhaps with `within`, or a `hole`."
            )
        if hole is not None:
            count = len(state.domain.holes) if state.domain else 0
            if not isinstance(hole, int | np.integer) or not -count <= hole < count:
                raise ValueError(
                    f"`hole` is {hole!r}, but the PDE has {count} `holes`; give an "
                    "index into that list."
                )
            return self._flux_from(self._fluxes.value.holes[..., hole])
        index = face_index(face, state.box.dim, "face")
        if within is None:
            return self._flux_from(self._fluxes.value.faces[..., index])
        self._flux_from(
            self._fluxes.value.densities[index]
        )  # A batch would hide its check.
        return self._flux_within(index, within)

    @over_batch
    def _flux_within(self, index: int, within: Region) -> Float[Real, ""] | TimeSeries:
        state = steady_form(self.state)
        faults = Faults()
        face = divmod(index, 2)
        boxes = as_boxes(within, "within", state.box, faults)
        require_touching(boxes, [face], state.box, "within", faults)
        density = self._flux_from(self._fluxes.value.densities[index])
        return faults.attach(flux_within(density, state, face, boxes))

    @property
    def error_estimate(self) -> Float[Real, ""]:
        """About the L² error of y and u, over how much each varies about its mean.

        It comes from the decay of the last Legendre coefficients, in space and time,
        and is never below the solver's residual. It cannot see data between the nodes,
        and is void after a `ResolutionWarning`. Its derivative is zero.

        The solution that `refine` returns gives the error that it measured instead.
        """
        measured = self._measured_error
        if is_known(measured):
            is_measured = np.asarray(measured) >= 0
            if is_measured.all() or not is_measured.any():
                return measured if is_measured.all() else estimate_error(self)
        return jnp.where(
            measured >= 0, jax.lax.stop_gradient(measured), estimate_error(self)
        )

    def to_xarray(
        self, points: PerAxis | None = None, times: int | RealLike | None = None
    ) -> Any:
        """The fields on a grid, as an `xarray.Dataset`; not under `jit`.

        It needs the extra `xarray`. The dimensions are `x`, `y` and `z`, after `t` for
        an `Evolution`. A `Mapped` domain adds the coordinates `physical_x` and so on.

        Args:
            points: How many points each axis has, ends included: an int, or one for
                each axis. By default two for each gap between nodes, plus one, and
                more where an even grid would hide what the elements resolve.
            times: For an `Evolution`, how many equally spaced times, or an array of
                them. By default the ends of the elements, with at least 40 gaps, and
                likewise more where needed.
        """
        from .dataset import to_dataset

        return to_dataset(self, self._scalars(), points, times)

    def __repr__(self) -> str:
        parts = [f"success={_show(self.success)}"]
        parts += [f"{name}={_show(x, '.8g')}" for name, x in self._scalars().items()]
        parts += [f"state={self.state!r}", f"stats={self.stats!r}"]
        return f"{type(self).__name__}({', '.join(parts)})"


class Simulation(AbstractSolution):
    """The solution of a PDE.

    Attributes:
        state: y: a `Field`, or for an `Evolution` a `Trajectory`.
        success: Whether the solve converged.
        result: How it ended; `result.message` says what to try after a failure.
        stats: The work that it took.
    """

    state: Field | Trajectory
    success: Bool[Array, ""]
    result: Result
    stats: Stats
    _is_smooth: bool = eqx.field(static=True)
    _elements: Elements | None
    _mean_alpha: tuple[Volume, ...] | None
    _fluxes: Deferred[Fluxes]
    _solver_error: Float[Real, ""]
    _measured_error: Float[Real, ""]

    def variables(self):
        return {"state": self.state}


class Shifted(eqx.Module):
    """What `Solution.shifted` gives: a start for a later plan."""

    state: Trajectory
    adjoint: Trajectory
    multipliers: Float[Real, " constraints"]
    delay: Float[Real, ""]


class Solution(AbstractSolution):
    """The solution of a control problem.

    For an `Evolution`, each field is a `Trajectory` of what is described here.

    Attributes:
        state: The optimal state y.
        control: The optimal control u: a `Field` if it is free everywhere, a
            `FaceControl` or an `ActuatorControl` for those, or a `ProjectedControl`.
        adjoint: The adjoint p, which is ρu for a free control.
        objective: The minimal value. Its gradient needs no further solve.
        multipliers: One for each `Integral`: positive at its upper limit, negative at
            its lower, and minus the objective's derivative in that limit.
        success: Whether the solve converged.
        result: How it ended; `result.message` says what to try after a failure.
        stats: The work that it took.
    """

    state: Field | Trajectory
    control: Control | Trajectory
    adjoint: Field | Trajectory
    objective: Float[Real, ""]
    multipliers: Float[Real, " constraints"]
    success: Bool[Array, ""]
    result: Result
    stats: Stats
    _is_smooth: bool = eqx.field(static=True)
    _typical_control: Float[Real, ""]  # That of a state of size one, or its adjoint.
    _elements: Elements | None
    _mean_alpha: tuple[Volume, ...] | None
    _fluxes: Deferred[Fluxes]
    _solver_error: Float[Real, ""]
    _measured_error: Float[Real, ""]
    _amplitudes: Float[Real, " actuators"] | TimeSeries | None

    @property
    def amplitudes(self) -> Float[Real, " actuators"] | TimeSeries:
        """One for each of the `Actuators`; empty for any other control.

        For an `Evolution` they are a `TimeSeries`: call it with a time.
        """
        if self._amplitudes is None:
            return jnp.zeros((*self.objective.shape, 0))
        return self._amplitudes

    def shifted(self, delay: RealLike) -> Shifted:
        """The `initial` for a plan that starts `delay` later, in predictive control.

        Where the new horizon runs past this one, the last values hold. It can be the
        carry of a `scan`.
        """
        if not (
            isinstance(self.state, Trajectory) and isinstance(self.adjoint, Trajectory)
        ):
            raise TypeError(
                "`shifted` needs the solution of an `Evolution`; pass a steady one as "
                "`initial` as it is."
            )
        delay = as_scalar(delay, "delay")
        faults = Faults()
        faults.add(
            not_finite(delay) | (numpy_if_known(delay) < 0),
            "`delay` is negative, NaN or infinite; give the time from the start of "
            "this plan to that of the next.",
        )
        return Shifted(self.state, self.adjoint, self.multipliers, faults.attach(delay))

    def variables(self):
        return {"state": self.state, "control": self.control, "adjoint": self.adjoint}

    def _scalars(self):
        return {"objective": self.objective}
