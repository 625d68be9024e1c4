"""Where a control acts, and what it is subject to, as checked arrays."""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from .._basis.contraction import matmul
from .._basis.instants import Instants
from .._basis.time_axis import TimeAxis
from .._data.box import Box
from .._data.charts import AbstractChart
from .._data.datum import knots
from .._data.timed import at_time, is_timed
from .._grids.grid import Grid
from .._grids.sampler import Sampler
from .._grids.samples import Samples
from .._problem.control import ControlProblem, checked_weight, is_smooth
from .._problem.term import Term
from .._runtime.checks import Faults, epsilon, numpy_if_known
from .._runtime.programs import small_program
from .._runtime.types import Real, Record
from .statement import Statement
from .terms import on_place, require_measure, sample_term

# For each integral constraint, its weight if it is on the control.
Weights = tuple[Real | None, ...]


class SampledPart(Record):
    """An actuator's shape in the volume, or on one face."""

    shape: Samples
    weights: Weights


# For each actuator, its parts.
Shapes: TypeAlias = tuple[tuple[SampledPart, ...], ...]


class SampledPatch(Record):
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


class SampledActuation(Record):
    """The patches on which a control acts, and the weights of its further costs."""

    patches: tuple[SampledPatch, ...]
    sparsity: Real | None
    is_everywhere: bool = eqx.field(static=True)
    rho_gradient: Real | None = None
    rho_rate: Real | None = None

    @property
    def is_smooth(self) -> bool:
        return self.rho_gradient is not None or self.rho_rate is not None

    @property
    def is_uniform(self) -> bool:
        """Whether it is free everywhere, on a grid where the mass is the identity."""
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


def held_to_the_ends(
    patch: SampledPatch, term: Term, t: Real, time: TimeAxis, sampler: Sampler
) -> SampledPatch:
    """The amplitudes at `t`, within their bounds at the ends of that element too."""
    bounds = term._replace(data=term.data[:2])
    if not any(map(is_timed, jax.tree.leaves(bounds.data, is_leaf=is_timed))):
        return patch
    _, (first, last) = time.element_at(t)
    # Just inside, since a bound that jumps at an edge has two values there.
    margin = epsilon() ** 0.5 * (last - first)
    lower, upper = patch.lower, patch.upper
    for end in first + margin, last - margin:
        low, high = _values(sample_term(at_time(bounds, end), sampler).data)
        check_order(low, high, "bounds", "control", sampler.faults)
        lower = None if lower is None or low is None else jnp.maximum(lower, low)
        upper = None if upper is None or high is None else jnp.minimum(upper, high)
    return dataclasses.replace(patch, lower=lower, upper=upper)


def require_holdable(
    patch: Instants[SampledPatch], time: TimeAxis, faults: Faults
) -> None:
    """Refuses bounds between which no constant fits in some element of time."""
    if patch.flags.lower and patch.flags.upper:
        lower, upper = (
            time.by_element(numpy_if_known(x)).reshape(
                time.elements, time.degree + 1, -1
            )
            for x in patch.select(lambda p: (p.lower, p.upper)).varying()
        )
        faults.add(
            (lower.max(axis=1) > upper.min(axis=1)).any(),
            "`bounds` move so far within one element of `time` that no held amplitude "
            "fits between them; shorten the elements, or put `breaks` where they jump.",
        )


def _values(samples: Sequence[Samples | None]) -> tuple[Real | None, ...]:
    return tuple(None if s is None else s.values for s in samples)


def _actuators(statement: Statement, sampler: Sampler, count: int) -> Shapes:
    shapes = [[] for _ in range(count)]
    for term in statement.with_role("shape"):
        shape, *weights = sample_term(term, sampler).data
        shapes[term.owner or 0].append(SampledPart(shape, _values(weights)))
    return tuple(map(tuple, shapes))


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


def _patch(term: Term, statement: Statement, sampler: Sampler) -> SampledPatch:
    place, data, *_ = sample_term(term, sampler)
    lower, upper, nominal, *weights = _values(data)
    check_order(lower, upper, "bounds", "control", sampler.faults)
    if term.place.amplitudes is not None:
        place = _actuators(statement, sampler, term.place.amplitudes)
    problem = cast(ControlProblem, statement.problem)
    chart = sampler.chart
    metric = None
    if is_smooth(problem) and sampler.layout.parts > 1:
        raise ValueError(
            "`devices` cannot be combined with `rho_gradient`; leave it as None."
        )
    if problem.rho_gradient is not None and chart is not None and chart.moves_points:
        metric = _metric(chart, cast(Grid, place), sampler.box)
    return SampledPatch(place, lower, upper, nominal, tuple(weights), metric)


def sample_actuation(statement: Statement, sampler: Sampler) -> SampledActuation | None:
    """Samples where and how the control acts; `None` if it is free everywhere."""
    if not (terms := statement.with_role("control")):
        return None
    for term in statement.with_role("uncontrolled"):
        sampler.faults.add(
            (on_place(term, sampler).samples.high > 0).any(),
            "`actuate` covers a `Dirichlet` part of a face, which no control can move; "
            "confine it to the other parts, as in `Faces(name, within=box)`.",
        )
    patches = tuple(_patch(term, statement, sampler) for term in terms)
    require_measure([patch.place for patch in patches], "actuate", sampler.faults)
    first = terms[0]
    grid = patches[0].place
    is_everywhere = first.place.is_whole and sampler.domain is None
    if is_everywhere and sampler.mesh.is_cut:
        is_everywhere = isinstance(grid, Grid) and grid.holds_lobatto
    elif is_everywhere:
        data = [request.datum for request in first.data]
        is_everywhere = not any(knots(data, i) for i in range(sampler.box.dim))
    sparsity, *penalties = (
        checked_weight(getattr(statement.problem, name), name, sampler.faults)
        for name in ("sparsity", "rho_gradient", "rho_rate")
    )
    return SampledActuation(patches, sparsity, is_everywhere, *penalties)
