"""Where a control acts, and what it is subject to, as checked arrays."""

import dataclasses
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import matmul
from .._basis.instants import Holds, Instants, varies
from .._data.box import Box
from .._data.charts import AbstractChart
from .._data.datum import knots
from .._data.freezing import varies_in_time
from .._data.timed import at_time
from .._grids.grid import Grid
from .._grids.sampler import Sampler
from .._problem.control import ControlProblem, checked_weight, is_smooth
from .._problem.library import Control, Shape, Uncontrolled
from .._problem.term import Placed
from .._runtime.checks import Faults, epsilon, numpy_if_known
from .._runtime.memory import require_memory
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .statement import Statement
from .terms import require_measure, sample_terms, values_of, with_ranges

_DENSE_COPIES = 10

# For each integral constraint, its weight if it is on the control.
Weights: TypeAlias = tuple[Real | None, ...]


class ActuatorPart(Record):
    """An actuator's shape in the volume, or on one face."""

    grid: Grid
    shape: Real
    weights: Weights


# For each actuator, its parts.
Shapes: TypeAlias = tuple[tuple[ActuatorPart, ...], ...]


class ControlValues(Record):
    """Values of the control: at the nodes of a grid, or one for each actuator.

    Attributes:
        metric: For `rho_gradient` on a mapped domain, the matrix at each node that
            gives |∇u|² from the derivatives along the grid.
    """

    place: Grid | Shapes
    lower: Real | None
    upper: Real | None
    nominal: Real | None
    weights: Weights = ()
    metric: Real | None = None


class Actuation(Record):
    """The patches on which a control acts, and the weights of its further costs.

    Attributes:
        when: The instants at which it has values: the nodes, or else holds.
        is_everywhere: Whether it acts in all the volume, on a grid whose mass is the
            identity.
    """

    patches: tuple[ControlValues, ...]
    when: Instants
    is_everywhere: bool = eqx.field(static=True)
    sparsity: Real | None
    rho_gradient: Real | None
    rho_rate: Real | None

    @property
    def is_smooth(self) -> bool:
        return self.rho_gradient is not None or self.rho_rate is not None

    @property
    def is_uniform(self) -> bool:
        """Whether its mass is always the identity."""
        return self.is_everywhere and not self.has_kinks

    @property
    def has_kinks(self) -> bool:
        patch = self.patches[0]
        return any(x is not None for x in (patch.lower, patch.upper, self.sparsity))

    @property
    def is_thin(self) -> bool:
        """Whether it acts on faces or through actuators."""
        place = self.patches[0].place
        return not isinstance(place, Grid) or place.face is not None


@small_program
def _crosses(lower: Real, upper: Real):
    return jnp.any((lower > upper) | (lower == jnp.inf) | (upper == -jnp.inf))


def check_order(
    lower: Real | None, upper: Real | None, name: str, what: str, faults: Faults
) -> None:
    if lower is None and upper is None:
        return
    lower = np.array(-np.inf) if lower is None else lower
    upper = np.array(np.inf) if upper is None else upper
    faults.add(
        numpy_if_known(_crosses(lower, upper)),
        f"`{name}` has its lower bound above its upper bound somewhere, so no {what} "
        "is allowed; give (lower, upper) with lower ≤ upper.",
    )


def _bounds(
    placed: Placed, sampler: Sampler, when: Instants, times: Real
) -> list[Real | None]:
    """The two bounds of a control, checked, at these times."""
    limits = dataclasses.replace(placed.terms[0], nominal=None)
    grid, (found,) = sample_terms(
        placed._replace(terms=(limits,)), sampler, when, times
    )
    sides = [values_of(side, grid, when) for side in (found.lower, found.upper)]
    check_order(sides[0], sides[1], "bounds", "control", sampler.faults)
    return sides


def _held_bounds(placed: Placed, sampler: Sampler, holds: Holds) -> list[Real | None]:
    """For each hold, the tightest of the bounds at its elements' nodes and ends."""
    time = holds.time
    # Just inside, since a bound that jumps at an edge has two values there.
    margins = epsilon() ** 0.5 * time.widths
    ends = time.edges[:-1] + margins, time.edges[1:] - margins
    times = jnp.column_stack([time.by_element(time.nodes), *ends])

    def tightest(side: Real | None, sign: int) -> Real | None:
        if side is None or not varies(side):
            return side
        by_element = (sign * side).reshape(*times.shape, -1).max(axis=1)
        return sign * holds.reduced(jax.ops.segment_max, by_element)

    lower, upper = map(
        tightest, _bounds(placed, sampler, holds, times.ravel()), (1, -1)
    )
    if lower is not None and upper is not None:
        sampler.faults.add(
            numpy_if_known(_crosses(lower, upper)),
            "`bounds` move so far within one element of `time` that no held amplitude "
            "fits between them; shorten the elements, or put `breaks` where they jump.",
        )
    return [lower, upper]


def _actuators(terms: list[Placed], sampler: Sampler, when: Instants) -> Shapes:
    shapes: dict[int, list[ActuatorPart]] = {}
    for placed in terms:
        grid, (part,) = sample_terms(placed, sampler, when)
        weights = tuple(weight and weight.values for weight in part.weights)
        found = ActuatorPart(grid, part.shape.values, weights)
        shapes.setdefault(part.actuator, []).append(found)
    return tuple(map(tuple, shapes.values()))


@small_program
def _metric(chart: AbstractChart, grid: Grid, box: Box) -> Real:
    def at_point(x: Real) -> Real:
        slopes = cast(Real, chart.slopes(x))
        metric = matmul(slopes, slopes.T)
        if grid.face is None:
            return metric
        # The gradient along a face is the shortest that has these derivatives along it.
        normal = grid.face[0]
        metric -= jnp.outer(metric[normal], metric[normal]) / metric[normal, normal]
        return jnp.delete(jnp.delete(metric, normal, 0), normal, 1)

    return grid.map(at_point, box)


def _patch(
    placed: Placed, statement: Statement, sampler: Sampler, when: Instants
) -> ControlValues:
    place, (control,) = sample_terms(placed, sampler, when)
    lower, upper, nominal, *weights = (
        values_of(samples, place, when)
        for samples in (control.lower, control.upper, control.nominal, *control.weights)
    )
    check_order(lower, upper, "bounds", "control", sampler.faults)
    if isinstance(when, Holds) and varies_in_time(placed.terms):
        lower, upper = _held_bounds(placed, sampler, when)
    if placed.place.amplitudes is not None:
        place = _actuators(statement.holding(Shape), sampler, when)
    problem = cast(ControlProblem, statement.problem)
    chart = sampler.chart
    metric = None
    if is_smooth(problem) and sampler.layout.parts > 1:
        raise ValueError(
            "`devices` cannot be combined with `rho_gradient`; leave it as None."
        )
    if problem.rho_gradient is not None and chart is not None and chart.moves_points:
        metric = _metric(chart, cast(Grid, place), sampler.box)
    return ControlValues(place, lower, upper, nominal, tuple(weights), metric)


def _is_everywhere(placed: Placed, grid: object, sampler: Sampler) -> bool:
    if not placed.place.is_whole or sampler.domain is not None:
        return False
    if sampler.mesh.is_cut:
        return cast(Grid, grid).holds_lobatto
    data = [request.datum for request in at_time(placed, np.zeros(())).requests()]
    return not any(knots(data, i) for i in range(sampler.box.dim))


def sample_actuation(
    statement: Statement, sampler: Sampler, when: Instants
) -> Actuation | None:
    """Samples where and how the control acts; `None` if it is free everywhere."""
    faults = sampler.faults
    weights = [
        checked_weight(getattr(statement.problem, name), name, faults)
        for name in ("sparsity", "rho_gradient", "rho_rate")
    ]
    if weights[-1] is not None:
        (size,) = when.edges[1:].shape if isinstance(when, Holds) else when.shape
        require_memory(  # The penalty's modes in time are found by a dense SVD.
            _DENSE_COPIES * size**2,
            f"`rho_rate` at {size:,} times",
            "give `time` fewer elements, or split `duration` into several solves",
        )
    terms = statement.holding(Control)
    first = terms[0]
    is_plain = first.place.is_whole and sampler.domain is None
    if is_plain and not first.requests() and all(x is None for x in weights):
        return None
    for placed in statement.holding(Uncontrolled):
        grid, (part,) = sample_terms(placed, sampler, Instants())
        covered = with_ranges([part.where.values], grid.measure(), Instants())
        faults.add(
            (covered.high > 0).any(),
            "`actuate` covers a `Dirichlet` part of a face, which no control can move; "
            "confine it to the other parts, as in `Faces(name, within=box)`.",
        )
    patches = tuple(_patch(placed, statement, sampler, when) for placed in terms)
    require_measure([patch.place for patch in patches], "actuate", faults)
    is_everywhere = _is_everywhere(first, patches[0].place, sampler)
    return Actuation(patches, when, is_everywhere, *weights)
