"""Measuring a control that is no polynomial, from its values at the solver's nodes."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.matrix import array_module
from .._data.box import to_physical, unpin
from .._data.timed import at_time
from .._fields.face_control import FaceControl
from .._fields.trajectory import Trajectory, steady_form
from .._runtime.checks import epsilon, working_dtype
from .._runtime.programs import small_program
from .._runtime.types import Real
from .expansion import ElementLine, Expansion, norm, outer

# How far from an element's end a control is read, as a share of its half.
_INSIDE = 1e-3


def _rule(degree: int, has_ends: bool) -> tuple[np.ndarray, np.ndarray]:
    return legendre.lobatto(degree)[:2] if has_ends else legendre.gauss(degree + 1)


def _nodes(line: ElementLine, has_ends: bool) -> tuple[Real, Real]:
    """Nodes and weights. An element's ends are moved in, since a control may jump."""
    rules = (_rule(int(degree), has_ends) for degree in line.degrees)
    return line.composite([((1 - has_ends * _INSIDE) * x, w) for x, w in rules])


@legendre.cached
def _last_polynomials(
    degree: int, highest: int, has_ends: bool
) -> Float[np.ndarray, "q n"]:
    """From values at the nodes, times the weights' roots, to the last quarter.

    It is scaled to give their root mean square, and padded for the highest degree.
    """
    nodes, weights = _rule(degree, has_ends)
    count = degree // 4 + 1
    values = np.asarray(legendre.vandermonde_of(nodes, degree))[:, -count:].T
    padding = [(0, highest // 4 + 1 - count), (0, highest - degree)]
    return np.pad(values * np.sqrt(weights / count), padding)


def _kink_errors(
    values: Real, weights: Real, axis: int, line: ElementLine, has_ends: bool
) -> Real:
    """For each element of an axis, the squared error that a control's kinks cause.

    The solver's quadrature takes no notice of them, which shifts the whole solution by
    the coefficient of twice the degree: a fraction of the last. Where the control
    switches between two nodes, the place of that is also uncertain, unless a face near
    it pins it. The two fractions are from `experiments/accuracy.py`.
    """
    xp = array_module(values, line)
    highest = int(line.degrees.max())
    others = tuple(k for k in range(values.ndim) if k != axis)
    weights = xp.broadcast_to(weights, values.shape)

    # Along the other axes errors average out. A ramp keeps those of odd controls.
    ramps = [2 * (np.arange(n) + 0.5) / n for n in values.shape]
    ramp = outer([*ramps[:axis], np.ones(1), *ramps[axis + 1 :]])
    own_weights = weights.sum(axis=others)
    profile = (values * weights * ramp).sum(axis=others)
    profile = profile / xp.sqrt(xp.where(own_weights > 0, own_weights, 1))
    last = np.stack(
        [_last_polynomials(int(n), highest, has_ends) for n in line.degrees]
    )
    coefficients = (last * line.by_element(profile)[:, None]).sum(axis=2)
    aliasing = line.fractions * (coefficients**2).sum(axis=1) / 6**2

    steps = xp.diff(values, axis=axis)
    abruptness = steps / xp.maximum(xp.ptp(values), epsilon())
    later = (*[slice(None)] * axis, slice(1, None))
    squares = ((steps * abruptness**2) ** 2 * weights[later]).sum(axis=others)
    freedom = (1 - _nodes(line, has_ends)[0][1:] ** 2) ** 2 * (np.diff(line.owner) == 0)
    squares = xp.concatenate([np.zeros(1), squares * freedom**2])
    return xp.maximum(aliasing, line.by_element(squares).sum(axis=1) / 3**2)


class ControlSamples(NamedTuple):
    """A control's values on each of its places, and weights that sum to one in all.

    The arrays have the state's axes, of which a face's normal has one entry. Amplitudes
    have a first axis that counts them, and then only any time.

    Attributes:
        has_ends: For each axis of the state, whether the nodes are Lobatto's, as they
            are on elements in space. Gauss's would miss a kink next to an edge.
    """

    values: list[Real]
    weights: list[Real]
    is_of_actuators: bool
    has_ends: list[bool]

    def mean(self) -> Float[Real, ""]:
        pairs = zip(self.values, self.weights, strict=True)
        return array_module(self).stack([(x * w).sum() for x, w in pairs]).sum()

    def distance(self, other: "ControlSamples | Real | float") -> Float[Real, ""]:
        """The root mean square of the difference from another, or from a number."""
        others = getattr(other, "values", [other] * len(self.values))
        triples = zip(self.values, others, self.weights, strict=True)
        norms = [norm((x - y) * w**0.5) for x, y, w in triples]
        return norm(array_module(self).stack(norms))

    def kink_errors(self, like: Expansion, size: Real) -> list[Real]:
        """For each axis of the state and each element, the relative error of kinks."""
        size = array_module(self).where(size == 0, 1, size)
        found = []
        for i, line in like.axes:
            squares = np.zeros(len(line.degrees))
            axis = i - len(like.lines)  # Counted from the end, where any time is.
            for x, weights in zip(self.values, self.weights, strict=True):
                extends = x.ndim + axis >= self.is_of_actuators and x.shape[axis] > 1
                if extends:
                    place = x.ndim + axis
                    squares = squares + _kink_errors(
                        x / size, weights, place, line, self.has_ends[i]
                    )
            found.append(squares**0.5)
        return found


def has_kinks(solution: Any) -> bool:
    """Whether the control has bounds or sparsity, and so kinks in space or time."""
    if (series := solution._amplitudes) is None:
        return getattr(steady_form(solution.control), "has_kinks", False)
    _, *bounds = getattr(series, "limits", [None])
    return any(x is not None for x in (*bounds, getattr(series, "threshold", None)))


@small_program
def _on_grids(control: Any, grids: list[list[Real]], times: Real | None) -> list[Real]:
    """A control's values on each grid, with any time last; amplitudes need no grid."""

    def read(instant: Any) -> list[Real]:
        if not grids:
            return [instant]
        field = unpin(instant)
        layout = instant.own_layout()
        return [field.values_on(grid, layout)[: len(grid[0])] for grid in grids]

    if times is None:
        return read(control)
    return jax.vmap(lambda t: read(at_time(control, t)), out_axes=-1)(times)


def sample_control(solution: Any, like: Expansion) -> ControlSamples:
    """The control at the nodes of a state; of `Actuators`, their amplitudes."""
    xp = array_module(like)
    control = solution.control
    box = steady_form(solution.state).box
    is_cut = any(len(line.degrees) > 1 for _, line in like.axes[: box.dim])
    has_ends = [is_cut and i < box.dim for i, _ in like.axes]
    rules = (_nodes(line, has_ends[i]) for i, line in like.axes)
    nodes, weights = zip(*rules, strict=True)
    grid = [to_physical(box, i, x) for i, x in enumerate(nodes[: box.dim])]
    times = None
    if isinstance(control, Trajectory):
        times = (nodes[-1] + 1) / 2 * control.time_axis.duration
    solid = like.at_coefficients(like.solid)
    grids = [grid]
    measures = [solid * outer(weights)]
    if solution._amplitudes is not None:
        control = solution._amplitudes
        grids = []
        measures = [outer([np.ones(1), *weights[box.dim :]])]
    elif isinstance(steady_form(control), FaceControl):
        grids = []
        measures = []
        for axis, end in steady_form(control).faces:
            face = (box.lower, box.upper)[end][axis, None]
            grids.append([*grid[:axis], face, *grid[axis + 1 :]])
            area = (box.lengths.min() / box.lengths[axis])[None]
            beside = solid.take(np.array([end * (solid.shape[axis] - 1)]), axis)
            on_face = outer([*weights[:axis], area, *weights[axis + 1 :]])
            measures.append(beside * on_face)
    values: list[Any] = [control]
    if grids or times is not None:
        places = jax.tree.map(lambda x: x.astype(working_dtype()), (grids, times))
        values = list(map(xp.asarray, _on_grids(control, *places)))
    pairs = list(zip(values, measures, strict=True))
    total = sum(xp.broadcast_to(measure, x.shape).sum() for x, measure in pairs)
    return ControlSamples(
        [xp.where(measure > 0, x, 0) for x, measure in pairs],
        [measure / total for measure in measures],
        not grids,
        has_ends,
    )
