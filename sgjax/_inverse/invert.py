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
from .gauss_newton import SearchEnd, attempt, gauss_newton
from .low_rank import LowRank, require_precision
from .matern import MaternPrior
from .model import AbstractLinearisation, Model, Vector
from .posterior import InversionStats, Posterior
from .priors import AbstractPrior, JointPrior, checked_positive
from .resolution import as_fine, carried, finer_prior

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
    max_rank: int | None = None,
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
            of these. The parameter is the same pytree, of fields and arrays. A field's
            degree is raised if the readings call for finer detail than it follows.
        initial: An earlier posterior, to start from. Its priors may differ in their
            degrees. By default the search starts at the prior's mean.
        tol: The search ends once its next step is shorter than this many of the
            posterior's deviations. `None` aims for 1e-3, and accepts 0.1 if rounding
            in `forward` stops it; in float32 those are 0.1 and 0.5.
        max_newton_steps: The most Gauss-Newton steps.
        max_rank: The most eigenvalues that may be kept; data that inform more
            directions are refused. By default only memory limits them.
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
    if max_rank is not None:
        max_rank = as_count(max_rank, "max_rank", 1)
    joint, z = _start(JointPrior(prior), initial)
    model = Model(forward, joint, data, noise)
    steps = iterations = 0
    with contextlib.closing(Progress("invert", progress)) as lines:
        while True:
            search = gauss_newton(
                model,
                _at_start(model, z),
                tolerance,
                max_newton_steps,
                max_rank,
                lines.say,
            )
            steps += search.steps
            iterations += search.iterations
            z = search.point.z
            if search.status != Status.newton_max_steps_reached:
                require_precision(search.hessian)
            if search.status != Status.successful:
                break
            if (finer := finer_prior(model.prior, search.hessian)) is not None:
                lines.say("the readings call for a higher degree of the prior")
                z = carried(model.prior, z, finer)
                model = _refined(forward, finer, data, noise)
            elif (nudged := _off_saddle(model, search)) is not None:
                z = nudged
            else:
                break
    search = search._replace(steps=steps, iterations=iterations)
    call = Call.inverts | (Call.in_float32 if is_single else Call.any)
    posterior = _posterior(model, search, call)
    if search.status != Status.successful and throw:
        error = ConvergenceError(
            f"{posterior.result.message} The misfit is {posterior.misfit:.3g} times "
            f"`noise`, and the next step {search.distance:.2g} deviations."
        )
        error.solution = posterior
        raise error
    if search.status == Status.successful:
        _warn_of_misfit(search.point, search.hessian)
    return posterior


def _start(prior: JointPrior, initial: Posterior | None) -> tuple[JointPrior, Vector]:
    """The prior to search with, and its noise at the start."""
    if initial is None:
        return prior, np.zeros(prior.size)
    if not (
        isinstance(initial, Posterior) and (finer := as_fine(prior, initial._prior))
    ):
        raise ValueError(
            "`initial` must be an earlier result of `invert`, for priors of the "
            "same shapes; to start at a guess, make that the prior's `mean`."
        )
    return finer, carried(initial._prior, np.asarray(initial._peak, np.float64), finer)


def _at_start(model: Model, z: Vector) -> AbstractLinearisation:
    point = model.at(z)
    if not np.isfinite(point.objective):
        raise ValueError(
            "`forward` is NaN or infinite where the search starts, at the prior's "
            "mean unless `initial` is given; choose a `mean` at which it works."
        )
    return point


def _refined(
    forward: Callable[[Any], PyTree], prior: JointPrior, data: PyTree, noise: PyTree
) -> Model:
    """The model for a prior whose degree has been raised."""
    try:
        return Model(forward, prior, data, noise)
    except (TypeError, ValueError) as error:
        degrees = [x.mean.degree for x in prior.members if isinstance(x, MaternPrior)]
        raise ValueError(
            "The readings call for finer detail than the `degree` of `prior` follows, "
            f"but `forward` fails at the degree {', '.join(map(str, degrees))}. Let it "
            "take a field of any degree, or state both for that one."
        ) from error


def _off_saddle(model: Model, search: SearchEnd) -> Vector | None:
    """A lower point nearby, if symmetry has held a poor fit at the prior's mean.

    A square or a product has no slope at zero, so Gauss-Newton steps never leave it.
    """
    point = search.point
    is_held = point.z == 0
    if not (is_held.any() and _is_too_large(2 * point.objective, len(point.residuals))):
        return None
    nudge = is_held * np.random.default_rng(0).normal(size=len(is_held))
    # Flipping every other sign serves a product whose first sign was wrong.
    signs = (-1) ** is_held.cumsum()
    for step in (size * way for size in (1e-1, 1e-4) for way in (nudge, signs * nudge)):
        trial = attempt(model, point.z + step)
        if trial is not None and trial.objective < point.objective:
            return trial.z
    return None


def _posterior(model: Model, search: SearchEnd, call: Call) -> Posterior:
    """Packages where the search ended, and the Hessian there, for the user."""
    point = search.point
    eigenvalues, vectors, _ = search.hessian
    # With the Hessian at hand the last step is free, and exact for a linear model.
    peak = point.z + search.step * (search.status == Status.successful)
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
    elif squares < least and freedom > 1:
        warn(
            f"{misfit}. `noise` is larger than the scatter of the data, so the error "
            "bars are wider than they need be."
        )
