"""The estimate of a solution's error: that of y and of u, over how much each varies."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._basis.matrix import array_module
from .._fields.face_control import FaceControl
from .._fields.field import Field
from .._fields.trajectory import Trajectory, steady_form
from .._runtime.checks import epsilon
from .._runtime.programs import small_program
from .._runtime.transforms import is_eager
from .._runtime.types import Real
from .controls import ControlSamples, has_kinks, sample_control
from .expansion import Expansion, expand, expand_amplitudes, norm
from .truncation import Truncation, pollution_weights, truncations

# Errors are a few times the solver's residual, or its last correction.
_RESIDUAL_GAIN = 3
# If y or u is this much smaller than the other, it is measured against the other.
_NEGLIGIBLE = 1e-4


class Part(NamedTuple):
    """A polynomial that decides y or u, in units of how much that varies."""

    expansion: Expansion
    pollution: list[Real]
    truncations: list[Truncation]


class Assessment(NamedTuple):
    """All that one solution shows of its error.

    Attributes:
        floor: What rounding and the solver's residual leave on any space.
        parts: The state, and then those of any control.
        kinks: For each axis of the state, each element's error from a control's kinks.
        sizes: The root mean squares against which the errors of y and any u count.
    """

    estimate: Float[Real, ""]
    floor: Float[Real, ""]
    parts: list[Part]
    kinks: list[Real]
    sizes: list[Real]


def _size(expansion: Expansion) -> Real:
    """The root mean square of its variation; if that is rounding, of its level."""
    variation = norm(expansion.coefficients)
    level = abs(expansion.mean)
    is_constant = variation <= 16 * epsilon() * level
    return array_module(expansion).where(is_constant, level, variation)


def is_polynomial(part: Any) -> bool:
    """Whether a state or a control is a `Field`, at each time."""
    return isinstance(steady_form(part), Field)


def _drives(solution: Any) -> list[Expansion]:
    """The polynomials of which the control is the projection."""
    if solution._amplitudes is not None:
        pull = getattr(solution._amplitudes, "pull", None)
        return [] if pull is None else [expand_amplitudes(pull)]
    control: Any = steady_form(solution.control)
    drives = getattr(control, "drives", None) or [getattr(control, "drive", control)]
    if isinstance(solution.control, Trajectory):
        drives = map(solution.control.of, drives)
    return list(map(expand, drives))


def _sizes(
    solution: Any,
    state: Expansion,
    drives: list[Expansion],
    control: ControlSamples | None,
) -> list[Real]:
    """How much y and u vary, though neither may vanish beside the other."""
    xp = array_module(state)
    y = _size(state)
    if control is None:
        u = _size(drives[0])
    else:
        level = control.distance(0)
        variation = control.distance(control.mean())
        # A control that is held at one bound, or is one amplitude, does not vary.
        u = xp.where(variation > _NEGLIGIBLE**0.5 * level, variation, level)
        u = xp.where(u == 0, sum(map(_size, drives)), u)
    typical = solution._typical_control
    on_faces = isinstance(steady_form(solution.control), FaceControl)
    if solution._amplitudes is None and not on_faces:
        least_u = _NEGLIGIBLE * y * typical
        return [xp.maximum(y, _NEGLIGIBLE * u / typical), xp.maximum(u, least_u)]
    # Such a control has units of its own, so it is negligible if the adjoint is.
    adjoint = _size(expand(solution.adjoint))
    shortfall = _NEGLIGIBLE * y * typical / xp.where(adjoint == 0, 1, adjoint)
    return [y, u * xp.maximum(shortfall, 1)]


def _part(solution: Any, expansion: Expansion) -> Part:
    field = steady_form(solution.state)
    pollution = []
    alpha = solution._mean_alpha
    # One polynomial has no means of α to show a jump, but its sampling has seen any.
    hides_jumps = alpha is None and not solution._is_smooth and field.box.dim == 1
    alpha = [np.ones(1)] if hides_jumps else alpha
    if alpha is not None and expansion.lines[0] is not None:
        patterns = [axis.pattern for axis in field.axes]
        lengths = field.box.lengths
        pollution = pollution_weights(expansion, alpha, patterns, lengths, hides_jumps)
    return Part(expansion, pollution, truncations(expansion, pollution))


def assess(solution: Any) -> Assessment:
    """Judges one solution, in NumPy if its leaves are NumPy's."""
    state = expand(solution.state)
    xp = array_module(state)
    field = steady_form(solution.state)
    sizes = [_size(state)]
    drives = []
    kinks: list[Real] = [np.zeros(len(line.degrees)) for _, line in state.axes]
    if hasattr(solution, "control"):
        drives = _drives(solution)
        control = None
        if not is_polynomial(solution.control):
            control = sample_control(solution, state)
        sizes = _sizes(solution, state, drives, control)
        if control is not None and has_kinks(solution):
            kinks = control.kink_errors(state, sizes[1])
    expansions = [state.over(sizes[0]), *(drive.over(sizes[1]) for drive in drives)]
    parts = [_part(solution, expansions[0])]
    # A trace has no energy of its own: beside a singular corner its slope's diverges.
    is_trace = drives and isinstance(steady_form(solution.control), FaceControl)
    parts += [
        Part(x, [], truncations(x, [])) if is_trace else _part(solution, x)
        for x in expansions[1:]
    ]
    errors = [[axis.errors for axis in part.truncations] for part in parts]
    errors = [norm(xp.concatenate(own)) for own in [*errors, kinks]]
    # Rounding acts once on the level, and through differentiation on the rest.
    level = 1 + abs(expansions[0].mean)
    rounding = epsilon() * (4 * level + max(field.degree) ** 2 / 8)
    left = xp.maximum(solution.stats.residual, solution._solver_error)
    floor = xp.maximum(rounding, _RESIDUAL_GAIN * left)
    return Assessment(xp.stack([*errors, floor]).max(), floor, parts, kinks, sizes)


def in_numpy(solution: Any) -> Any:
    """A known solution with NumPy's arrays as its leaves, and no fluxes."""
    return jax.tree.map(np.asarray, solution._without_fluxes())


@small_program
def _compiled_estimate(solution: Any) -> Float[Real, "..."]:
    if solution.success.ndim:
        return jax.vmap(_compiled_estimate)(solution)
    with jax.default_matmul_precision("highest"):
        return assess(jax.lax.stop_gradient(solution)).estimate


def estimate_error(solution: Any) -> Float[Real, "..."]:
    """The estimate of any solution: known or traced, one or a batch."""
    solution = solution._without_fluxes()
    is_split = steady_form(solution.state).own_layout().parts > 1
    if is_split or solution.success.ndim or not is_eager(jax.tree.leaves(solution)):
        return _compiled_estimate(solution)
    with np.errstate(all="ignore"):  # A failed solve holds NaN.
        estimate = assess(in_numpy(solution)).estimate
    return jax.device_put(np.asarray(estimate, solution.stats.residual.dtype))
