"""How a solve ended."""

import enum

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Int

from ._checks import Faults, is_known
from ._types import Real


class Status(enum.IntEnum):
    """The ways in which a solve can end. Compare one with `solution.result`."""

    successful = 0
    max_steps_reached = 1
    stagnated = 2
    not_finite = 3
    newton_max_steps_reached = 4
    newton_stalled = 5
    infeasible = 6


_MESSAGES = {
    Status.successful: "The solve converged.",
    Status.max_steps_reached: (
        "The linear solver did not converge within `max_steps` iterations. Raise "
        "`max_steps`, loosen `rtol`, or try `FGMRES` with `RobustPreconditioner`."
    ),
    Status.stagnated: (
        "The linear solver did not converge: its residual stagnated above `rtol`. "
        "Check that the PDE is not singular; then loosen `rtol`, raise `restart`, use "
        "float64, or try `FGMRES` with `RobustPreconditioner`."
    ),
    Status.not_finite: (
        "The solve did not converge: it met a NaN or an infinity. Check that the "
        "preconditioner and `nonlinearity` are finite, and rescale extreme data."
    ),
    Status.newton_max_steps_reached: (
        "Newton's method did not converge within `max_newton_steps`. Raise it, use "
        "float64, or pass the solution of an easier problem, such as one of larger "
        "`rho`, as `initial`. A semilinear PDE may also have no solution, and "
        "`constraints` may be infeasible."
    ),
    Status.newton_stalled: (
        "Newton's method did not converge: no step reduces the residual. A semilinear "
        "PDE may have no solution: weaken `nonlinearity`, or approach it in stages "
        "with `initial`. Otherwise relax any `constraints`, give the linear solver "
        "more `max_steps`, or loosen `rtol`."
    ),
    Status.infeasible: (
        "The solve did not converge: the `constraints` appear infeasible, as their "
        "multipliers grow without bound. Relax them, or widen `bounds` or `actuate`."
    ),
}


class ConvergenceError(RuntimeError):
    """A solve failed. Under `jit`, JAX's own `RuntimeError` carries the message."""


class Result(eqx.Module):
    """A `Status` as an array, so that it passes through `jit` and `vmap`."""

    code: Int[Array, ""]

    @property
    def message(self) -> str:
        """What happened, and what to try; for a batch, each distinct message."""
        return "\n".join(_MESSAGES[Status(c)] for c in np.unique(self.code))

    def __eq__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code == (other.code if isinstance(other, Result) else other)  # pyright: ignore[reportReturnType]

    def __ne__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __repr__(self) -> str:
        if not (eqx.is_array(self.code) and is_known(self.code)):
            return "Result(...)"
        names = ", ".join(Status(code).name for code in np.unique(self.code))
        return f"Result({names}: {self.message})"


def failures(code: Real, prefix: str = "") -> Faults:
    """The checks that raise unless `code` stands for success."""
    faults = Faults(ConvergenceError)
    for status in list(Status)[1:]:
        faults.add(code == int(status), prefix + _MESSAGES[status])
    return faults
