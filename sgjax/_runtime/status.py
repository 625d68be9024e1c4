"""How a solve ended, and what its caller can do about that."""

import enum
import zlib
from typing import Any, NamedTuple, cast

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from .checks import Faults, is_known, numpy_if_known
from .types import Real


class Status(enum.IntEnum):
    """The ways in which a solve can end. Compare one with `solution.result`."""

    successful = 0
    max_steps_reached = 1
    stagnated = 2
    not_finite = 3
    newton_max_steps_reached = 4
    newton_stalled = 5
    infeasible = 6
    invalid_input = 7
    blew_up = 8
    not_positive = 9
    ill_conditioned = 10


class Call(enum.IntFlag):
    """What is true of a call, and so decides which remedies apply to it.

    Saved results hold these numbers, so add new ones at the end.
    """

    any = 0
    has_rho = enum.auto()
    has_nonlinearity = enum.auto()
    has_constraints = enum.auto()
    has_bounds = enum.auto()
    has_actuate = enum.auto()
    in_float32 = enum.auto()
    has_rtol = enum.auto()
    has_max_steps = enum.auto()
    has_restart = enum.auto()
    has_own_preconditioner = enum.auto()
    could_use_fgmres = enum.auto()
    could_use_robust = enum.auto()
    has_state_bounds = enum.auto()
    has_laws = enum.auto()
    could_factorise = enum.auto()
    inverts = enum.auto()
    has_smooth_control = enum.auto()


class _Message(NamedTuple):
    """Why a solve failed, and each remedy with the calls to which it applies."""

    cause: str
    remedies: list[tuple[Call, str]]


_FLOAT64 = Call.in_float32, "use float64"
_RTOL = Call.has_rtol, "loosen `rtol`"
_FACTORISE = Call.could_factorise, "pass `preconditioner=DissectionPreconditioner()`"
_METHODS = [
    _FACTORISE,
    (Call.could_use_fgmres, "try `solver=FGMRES()`"),
    (Call.could_use_robust, "try `preconditioner=RobustPreconditioner()`"),
    (Call.has_own_preconditioner, "leave `preconditioner` as None"),
]
_STAGES = (
    Call.has_nonlinearity,
    "weaken `nonlinearity` or approach it in stages with `initial`, as a semilinear "
    "PDE may have no solution",
)
_LAWS = (
    Call.has_laws,
    "check that each `OfState` is finite, and that `alpha` and the slope of `storage` "
    "stay positive; or start from a nearer state with `initial`",
)
_INVERSION = (
    Call.inverts,
    "check that `forward` is smooth and solved accurately, and that `noise` is not "
    "smaller than its error; or loosen `tol`",
)
_SMALL_RHO = (
    Call.has_smooth_control,
    "raise `rho`, which is lost in rounding beside a far larger `rho_gradient` or "
    "`rho_rate`",
)
_RELAX = Call.has_constraints, "relax `constraints`, which may be infeasible"
_WIDEN = Call.has_state_bounds, "widen `state_bounds`, which may be infeasible"
_MESSAGES = {
    Status.successful: _Message("The solve converged.", []),
    Status.max_steps_reached: _Message(
        "The linear solver did not converge within its limit of iterations.",
        [(Call.has_max_steps, "raise `max_steps`"), _RTOL, *_METHODS],
    ),
    Status.stagnated: _Message(
        "The linear solver did not converge: its residual stagnated above the "
        "tolerance.",
        [
            _SMALL_RHO,
            (Call.any, "check that the PDE is not singular"),
            (Call.has_constraints, "check that `constraints` are independent"),
            _RTOL,
            (Call.has_restart, "raise `restart`"),
            _FLOAT64,
            *_METHODS,
        ],
    ),
    Status.not_finite: _Message(
        "The solve did not converge: it met a NaN or an infinity.",
        [
            (Call.has_nonlinearity, "check that `nonlinearity` is finite"),
            _LAWS,
            (Call.has_own_preconditioner, "check that `preconditioner` is finite"),
            (Call.any, "rescale extreme data"),
            _FLOAT64,
        ],
    ),
    Status.newton_max_steps_reached: _Message(
        "Newton's method did not converge within `max_newton_steps`.",
        [
            (Call.any, "raise it"),
            _INVERSION,
            _FLOAT64,
            (Call.has_rho, "pass the solution for a larger `rho` as `initial`"),
            _STAGES,
            _LAWS,
            _RELAX,
            _WIDEN,
        ],
    ),
    Status.newton_stalled: _Message(
        "Newton's method did not converge: no step reduces the residual.",
        [
            _INVERSION,
            _SMALL_RHO,
            _STAGES,
            _LAWS,
            _RELAX,
            _WIDEN,
            (Call.has_rho, "pass the solution for a larger `rho` as `initial`"),
            _FACTORISE,
            (Call.has_max_steps, "give the linear solver more `max_steps`"),
            _RTOL,
            _FLOAT64,
        ],
    ),
    Status.infeasible: _Message(
        "The solve did not converge: the constraints appear infeasible, as their "
        "multipliers grow without bound.",
        [
            (Call.has_constraints, "relax `constraints`"),
            (Call.has_state_bounds, "widen `state_bounds`"),
            (Call.has_bounds, "widen `bounds`"),
            (Call.has_actuate, "widen `actuate`"),
        ],
    ),
    Status.blew_up: _Message(
        "The solution grows faster than the elements in time can follow.",
        [
            (Call.any, "shorten `duration`"),
            (Call.any, "check the signs of `gamma` and any `nonlinearity`"),
        ],
    ),
    Status.not_positive: _Message(
        "`alpha`, or the slope of `storage`, is not positive at a state that the "
        "solution takes.",
        [
            (Call.any, "keep the law positive over the whole range of y"),
            (Call.any, "refine the space, if y overshoots that range"),
        ],
    ),
    Status.ill_conditioned: _Message(
        "Rounding leaves no correct digit, though the residual is small: the problem "
        "is too ill-conditioned for this precision.",
        [
            _FLOAT64,
            (Call.any, "lessen the contrast in `alpha`, or any barrier in the flow"),
            (Call.any, "check that the PDE is not nearly singular"),
        ],
    ),
    Status.invalid_input: _Message(
        "Nothing was solved: a traced argument has an invalid value.",
        [(Call.any, "call again outside `jit`, for an error that names it")],
    ),
}

# A result is one int32: a status and, above that, a `Call` or the key of a fault.
_STATUSES = 16
_DETAILS = 2**27
# No array can hold a message, so those of the checks traced so far are kept here.
_FAULTS: dict[int, str] = {}


def _message(status: Status, detail: int) -> str:
    if status == Status.invalid_input and detail in _FAULTS:
        return _FAULTS[detail]
    cause, remedies = _MESSAGES[status]
    advice = "; or ".join(text for needs, text in remedies if needs & detail == needs)
    return f"{cause} {advice[0].upper()}{advice[1:]}." if advice else cause


def _fault_code(message: str) -> int:
    """A code for the message: alike in every process, as cached programs hold it."""
    key = zlib.crc32(message.encode()) % _DETAILS
    _FAULTS[key] = message
    return Status.invalid_input + _STATUSES * key


class ConvergenceError(RuntimeError):
    """A solve failed. Under `jit`, JAX's own `RuntimeError` carries the message.

    Attributes:
        solution: If `refine` or `invert` gave up, the best that it found; else `None`.
    """

    solution: Any = None


class Result(eqx.Module):
    """A `Status` as an array, so that it passes through `jit` and `vmap`."""

    _packed: Int[Array, ""]

    def __init__(self, code: Int[Real, ""]):
        self._packed = cast(Array, code)

    @property
    def code(self) -> Int[Array, ""]:
        """The value of the `Status`."""
        return self._packed % _STATUSES

    @property
    def message(self) -> str:
        """What happened, and what to try; for a batch, each distinct message."""
        parts = (divmod(int(c), _STATUSES) for c in np.unique(self._packed))
        return "\n".join(_message(Status(status), detail) for detail, status in parts)

    def __eq__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return self.code == (other.code if isinstance(other, Result) else other)  # pyright: ignore[reportReturnType]

    def __ne__(self, other: object) -> Bool[Array, ""]:  # pyright: ignore[reportIncompatibleMethodOverride]
        return ~(self == other)

    def __repr__(self) -> str:
        if not (eqx.is_array(self._packed) and is_known(self._packed)):
            return "Result(...)"
        names = ", ".join(Status(code).name for code in np.unique(self.code))
        return f"Result({names}: {self.message})"


def failures(status: Real, call: Call, prefix: str = "") -> Faults:
    """The checks that raise unless `status` stands for success."""
    faults = Faults(ConvergenceError)
    if not is_known(status) or status != 0:
        # Only a march blows up.
        ends = [*list(Status)[1 : Status.blew_up], Status.ill_conditioned]
        for failure in ends + [Status.not_positive] * (Call.has_laws in call):
            faults.add(status == int(failure), prefix + _message(failure, call))
    return faults


def packed_result(status: Real, call: Call, faults: Faults) -> Result:
    """The result of a solve, given how it ended and the traced checks on its input."""
    packed = status
    status = numpy_if_known(status)
    if not is_known(status):
        packed = jnp.where(status == 0, 0, status + _STATUSES * int(call))
    elif status != 0:
        packed = jnp.asarray(status + _STATUSES * int(call), status.dtype)
    return Result(faults.first(_fault_code, otherwise=packed))
