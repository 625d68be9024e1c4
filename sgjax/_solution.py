"""What `solve` and `simulate` return."""

import abc
from collections.abc import Mapping
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from ._basis.elements import as_degree
from ._checks import is_known
from ._fields.field import Field
from ._fields.projected import ProjectedControl
from ._fields.truncation import truncation_errors
from ._status import Result, Status
from ._types import PerAxis, Real

# A field this much smaller than its partner is measured against the partner.
_NEGLIGIBLE = 1e-4


def _show(value: Real, spec: str = "") -> str:
    if not (eqx.is_array(value) and is_known(value)):
        return "..."
    return format(value.item(), spec) if value.ndim == 0 else f"<batch {value.shape}>"


class Stats(eqx.Module):
    """The work that a solve took.

    Attributes:
        iterations: Krylov iterations, over all Newton steps. `GMRES` and `BiCGStab`
            give an upper bound; a direct solve gives 0.
        residual: The true relative residual, in the scaling of `discretize`.
        newton_steps: Newton steps; 0 for a linear problem.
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


class AbstractSolution(eqx.Module):
    """What `Solution` and `Simulation` share."""

    state: eqx.AbstractVar[Field]
    success: eqx.AbstractVar[Bool[Array, ""]]
    result: eqx.AbstractVar[Result]
    stats: eqx.AbstractVar[Stats]

    @abc.abstractmethod
    def axis_errors(self) -> Float[Real, " d"]:
        """The truncation error that is due to each axis."""

    @abc.abstractmethod
    def variables(self) -> Mapping[str, Field | ProjectedControl]:
        """The fields, by name."""

    def _scalars(self) -> dict[str, Real]:
        return {}

    @property
    def degree(self) -> tuple[int, ...]:
        """The degree along each axis."""
        return self.state.degree

    @property
    def error_estimate(self) -> Float[Real, ""]:
        """The order of magnitude of the relative L² error. Its derivative is zero.

        It comes from the decay of the last Legendre coefficients, and is never below
        the solver's residual. It cannot see data that fall between the nodes.
        """
        return jnp.maximum(
            jnp.linalg.norm(self.axis_errors(), axis=-1), self.stats.residual
        )

    def to_xarray(self, points: PerAxis | None = None) -> Any:
        """The fields on a uniform grid, as an `xarray.Dataset`; not under `jit`.

        It needs the extra `xarray`. The dimensions are `x`, `y` and `z`.

        Args:
            points: How many points each axis has, ends included: an int, or one for
                each axis. By default twice the degree, plus one.
        """
        try:
            import xarray
        except ImportError as error:
            raise ImportError("`to_xarray` needs xarray: pip install xarray") from error
        box = self.state.box
        counts = [2 * n + 1 for n in self.degree]
        counts = counts if points is None else as_degree(points, box.dim, name="points")
        axes = list(
            map(np.linspace, np.asarray(box.lower), np.asarray(box.upper), counts)
        )
        dims = "xyz"[: box.dim]
        variables = {
            name: (tuple(dims), np.asarray(field.on_grid(axes)))
            for name, field in self.variables().items()
        }
        scalars = {name: float(value) for name, value in self._scalars().items()}
        attrs = scalars | {
            "status": Status(int(self.result.code)).name,
            "degree": list(self.degree),
            "residual": float(self.stats.residual),
            "error_estimate": float(self.error_estimate),
        }
        return xarray.Dataset(variables, dict(zip(dims, axes, strict=True)), attrs)

    def __repr__(self) -> str:
        parts = [f"success={_show(self.success)}"]
        parts += [f"{name}={_show(x, '.8g')}" for name, x in self._scalars().items()]
        parts += [f"state={self.state!r}", f"stats={self.stats!r}"]
        return f"{type(self).__name__}({', '.join(parts)})"


class Simulation(AbstractSolution):
    """The solution of a PDE.

    Attributes:
        state: y.
        success: Whether the solve converged.
        result: How it ended; `result.message` says what to try after a failure.
        stats: The work that it took.
    """

    state: Field
    success: Bool[Array, ""]
    result: Result
    stats: Stats
    _is_smooth: bool = eqx.field(static=True)

    def axis_errors(self):
        return truncation_errors(self.state, self.state.norm(), self._is_smooth)

    def variables(self):
        return {"state": self.state}


class Solution(AbstractSolution):
    """The solution of a control problem.

    Attributes:
        state: The optimal state y.
        control: The optimal control u: a `Field`, or a `ProjectedControl` if it has
            bounds, sparsity, a region or an integral constraint.
        adjoint: The adjoint p, which is ρu for a free control.
        objective: The minimal value. Its gradient needs no further solve.
        multipliers: One for each `Integral`: positive at its upper limit, negative at
            its lower, and minus the objective's derivative in that limit.
        success: Whether the solve converged.
        result: How it ended; `result.message` says what to try after a failure.
        stats: The work that it took.
    """

    state: Field
    control: Field | ProjectedControl
    adjoint: Field
    objective: Float[Real, ""]
    multipliers: Float[Real, " constraints"]
    success: Bool[Array, ""]
    result: Result
    stats: Stats
    _is_smooth: bool = eqx.field(static=True)
    _typical_control: Float[Real, ""]  # That of a state of size one.

    def axis_errors(self):
        y, u = self.state.norm(), self.control.norm() / self._typical_control
        drive = self.control if isinstance(self.control, Field) else self.control.drive
        sizes = jnp.maximum(y, _NEGLIGIBLE * u), jnp.maximum(u, _NEGLIGIBLE * y)
        return jnp.maximum(
            truncation_errors(self.state, sizes[0], self._is_smooth),
            truncation_errors(drive, sizes[1] * self._typical_control, self._is_smooth),
        )

    def variables(self):
        return {"state": self.state, "control": self.control, "adjoint": self.adjoint}

    def _scalars(self):
        return {"objective": self.objective}
