"""From readings to the posterior of a parameter."""

import contextlib
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import PyTree

from .._krylov.base import Tolerance
from .._runtime.checks import Faults, as_count, as_scalar, working_dtype
from .._runtime.progress import Progress
from .._runtime.status import Call, ConvergenceError, Status, packed_result
from .._runtime.transforms import is_transformed
from .._runtime.warn import warn
from .gauss_newton import SearchEnd, gauss_newton
from .low_rank import LowRank, low_rank
from .model import AbstractLinearisation, Model
from .posterior import InversionStats, Posterior
from .priors import AbstractPrior, JointPrior, checked_positive

# A misfit is reported if chance would give it more rarely than this, and if its mean
# square is also off by this factor.
_RARE = 1e-4
_FAR = 2


def invert(
    forward: Callable[[Any], PyTree],
    data: PyTree,
    *,
    noise: PyTree,
    prior: PyTree[AbstractPrior],
    initial: Posterior | None = None,
    tol: float | None = None,
    max_newton_steps: int = 100,
    max_rank: int = 1000,
    progress: bool | None = None,
    throw: bool = True,
) -> Posterior:
    """Finds the most probable parameter, and its error bars.

    The readings are taken to be `forward(parameter)` plus independent Gaussian noise.
    A warning says if the fit is far better or worse than `noise` implies. The search
    runs in Python and compiles `forward` itself, so call it outside `jit`, `vmap` and
    `grad`.

    Args:
        forward: Any differentiable JAX function from the parameter to the readings: an
            array, or a pytree of them. If it raises or gives NaN on a trial step, the
            step is shortened.
        data: The readings, shaped as `forward` returns them. NaN marks a missing one.
        noise: Their standard deviation: one number, or arrays that broadcast to them.
        prior: A `MaternPrior` for a field, a `NormalPrior` for numbers, or any pytree
            of these. The parameter is the same pytree, of fields and arrays.
        initial: An earlier posterior with priors of the same shapes, to start from. By
            default the search starts at the prior's mean.
        tol: The search ends once its next step is shorter than this many of the
            posterior's deviations. `None` aims for 1e-3, and accepts 0.1 if rounding
            in `forward` stops it; in float32 those are 0.1 and 0.5.
        max_newton_steps: The most Gauss-Newton steps.
        max_rank: The most eigenvalues that are kept. A warning says if that is too few,
            which leaves the error bars too wide.
        progress: Whether to write each step to standard error. `None` does so once the
            search has lasted five seconds.
        throw: Whether a search that does not converge raises a `ConvergenceError`,
            whose `solution` is where it stopped. If `False`, `success` says so.
    """
    if is_transformed():
        raise TypeError(
            "`invert` decides in Python how to go on, so it cannot run under `jit`, "
            "`vmap` or `grad`; call it outside them. It compiles `forward` itself."
        )
    is_single = working_dtype() == np.float32
    tolerance = Tolerance(0.1, 0.5) if is_single else Tolerance(1e-3, 0.1)
    if tol is not None:
        tolerance = Tolerance.exactly(checked_positive(as_scalar(tol, "tol"), "tol"))
    max_newton_steps = as_count(max_newton_steps, "max_newton_steps", 0)
    max_rank = as_count(max_rank, "max_rank", 1)
    model = Model(forward, JointPrior(prior), data, noise)
    with contextlib.closing(Progress("invert", progress)) as lines:
        start = _start(model, initial)
        search = gauss_newton(model, start, tolerance, max_newton_steps, lines.say)
        spectrum = low_rank(search.point, search.directions, max_rank, lines.say)
    call = Call.inverts | (Call.in_float32 if is_single else Call.any)
    posterior = _posterior(model, search, spectrum, call)
    if search.status != Status.successful and throw:
        error = ConvergenceError(
            f"{posterior.result.message} The misfit is {posterior.misfit:.3g} times "
            f"`noise`, and the next step up to {search.distance:.2g} deviations."
        )
        error.solution = posterior
        raise error
    if not spectrum.is_complete:
        warn(
            f"The data inform more than `max_rank` = {max_rank} directions, so the "
            f"error bars are too wide: eigenvalues that sum to about "
            f"{spectrum.neglected:.2g} are left out. Raise `max_rank`."
        )
    if search.status == Status.successful:
        _warn_of_misfit(search.point, spectrum)
    return posterior


def _start(model: Model, initial: Posterior | None) -> AbstractLinearisation:
    z = np.zeros(model.prior.size)
    if initial is not None:
        is_posterior = isinstance(initial, Posterior)
        if not (is_posterior and initial._prior.shapes == model.prior.shapes):
            raise ValueError(
                "`initial` must be an earlier result of `invert`, for priors of the "
                "same shapes; to start at a guess, make that the prior's `mean`."
            )
        z = np.asarray(initial._peak, np.float64)
    point = model.at(z)
    if not np.isfinite(point.objective):
        raise ValueError(
            "`forward` is NaN or infinite where the search starts, at the prior's "
            "mean unless `initial` is given; choose a `mean` at which it works."
        )
    return point


def _posterior(
    model: Model, search: SearchEnd, spectrum: LowRank, call: Call
) -> Posterior:
    """Packages where the search ended, and the Hessian there, for the user."""
    point = search.point
    eigenvalues, vectors, _ = spectrum
    peak = point.z
    if search.status == Status.successful and spectrum.is_complete:
        # With the Hessian at hand the last step is free, and exact for a linear model.
        shares = eigenvalues / (1 + eigenvalues)
        peak = peak - search.gradient + (shares * (vectors @ search.gradient)) @ vectors
    real = lambda x: jnp.asarray(x, working_dtype())
    return Posterior(
        eigenvalues=real(eigenvalues),
        objective=real(point.objective),
        misfit=real(np.sqrt(np.mean(point.residuals**2))),
        success=jnp.asarray(search.status == Status.successful),
        result=packed_result(jnp.int32(search.status), call, Faults()),
        stats=InversionStats(jnp.int32(search.steps), jnp.int32(search.iterations)),
        _prior=model.prior,
        _peak=real(peak),
        _vectors=real(vectors),
    )


def _is_too_large(squares: float, freedom: float) -> bool:
    """Whether a sum of squares is far above a χ² of that many degrees of freedom."""
    return squares > max(_FAR * freedom, scipy.special.chdtri(freedom, _RARE))


def _warn_of_misfit(point: AbstractLinearisation, spectrum: LowRank) -> None:
    """Warns if the misfit is far from what `noise` and the prior make likely."""
    count = len(point.residuals)
    squares = float(point.residuals @ point.residuals)
    # Each direction that the data inform fits away its share of one reading's noise.
    fitted = np.sum(spectrum.eigenvalues / (1 + spectrum.eigenvalues))
    freedom = max(count - float(fitted), 1)
    misfit = (
        f"The misfit is {(squares / count) ** 0.5:.3g} times `noise`, where about "
        f"{(freedom / count) ** 0.5:.2g} is expected"
    )
    least = min(freedom / _FAR, scipy.special.chdtri(freedom, 1 - _RARE))
    if _is_too_large(squares, freedom):
        warn(
            f"{misfit}, so the error bars are too narrow. `noise` may be too small, "
            "`forward` wrong or too coarse, `prior` too narrow, or this optimum only a "
            "local one."
        )
    elif _is_too_large(2 * point.objective, count):
        warn(
            "The data are fitted only by a parameter that `prior` makes very unlikely, "
            "so the error bars are too narrow. Check `noise`, and the prior's `mean`, "
            "`deviation` and `length`."
        )
    elif squares < least and freedom > 1 and spectrum.is_complete:
        warn(
            f"{misfit}. `noise` is larger than the scatter of the data, so the error "
            "bars are wider than they need be."
        )
