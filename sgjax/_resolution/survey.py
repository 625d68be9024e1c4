"""Looking at a problem's functions on a grid far finer than any solve's."""

import dataclasses
import functools
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout
from .._basis.time_axis import TimeAxis
from .._data.box import Box, to_physical, to_reference
from .._data.boxed import AbstractBoxedDatum, at_points
from .._data.datum import AbstractDatum, Datum, as_datum
from .._data.freezing import varies_in_time
from .._data.gridded import Gridded
from .._data.schedule import schedules_in
from .._data.timed import at_time
from .._fields.series import AbstractHistory
from .._grids.cut_rules import just_inside
from .._grids.grid import Points
from .._grids.mesh import Features, resolution
from .._grids.place import corners_of
from .._problem.control import Problem, evolution_of
from .._problem.evolution import checked_duration
from .._runtime.checks import Faults, epsilon, is_known, working_dtype
from .._runtime.types import Real
from .._sampling.sample import sample
from .._sampling.statement import Statement
from .parts import DatumPart, parts_of
from .time_resolution import edges_of, liveliest_times, searched_probe

# The points of an axis, by how many axes the function extends along.
_FINE = {1: 2**15, 2: 2**10, 3: 96}
# Points go in chunks of one size, so that a function compiles once.
_CHUNK = 2048
# At how many times a pulse is sought, at each of many points.
_SEARCHED = 512


def _points_of(axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*n d"]:
    return np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1)


@dataclasses.dataclass
class Survey:
    """One function on a box, which is flat if the function lives on a surface.

    Attributes:
        holes: Boxes in which its values do not count.
    """

    name: str
    datum: AbstractDatum
    lower: np.ndarray
    upper: np.ndarray
    holes: Sequence[Box] = ()

    @property
    def free(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()

    @property
    def is_logarithm(self) -> bool:
        """Whether the values are logarithms: only the ratios of a scalar α count."""
        return self.name == "alpha" and math.prod(self.datum.value_shape()) == 1

    def _raw(self, points: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n c"]:
        """The values, with NaN where they do not count."""
        flat = points.reshape(-1, points.shape[-1]).astype(working_dtype())
        chunks = np.pad(flat, [(0, -len(flat) % _CHUNK), (0, 0)], "edge")
        parts = [
            at_points(self.datum, x) for x in chunks.reshape(-1, _CHUNK, flat.shape[1])
        ]
        values = np.concatenate(parts, dtype=float)[: len(flat)]
        values = values.reshape(*points.shape[:-1], -1)
        if self.is_logarithm:
            values = np.log(np.where(values > 0, values, np.nan))
        if self.name in ("bounds", "state_bounds"):  # Where one lapses is a jump too.
            values = np.concatenate([values, np.isinf(values)], axis=-1)
        for lower, upper in map(corners_of, self.holes):
            values[((lower < points) & (points < upper)).all(axis=-1)] = np.nan
        return np.where(np.isfinite(values), values, np.nan)

    @functools.cached_property
    def _fine(self) -> tuple[Float[np.ndarray, "*n c"], Float[np.ndarray, " c"]]:
        """The raw values on the fine grid, and their mean, which stands in for NaN."""
        values = self._raw(_points_of(self.axes))
        counts = np.maximum(
            (~np.isnan(values)).sum(axis=tuple(range(len(self.axes)))), 1
        )
        return values, np.nansum(values, axis=tuple(range(len(self.axes)))) / counts

    def at(self, points: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n c"]:
        values = self._raw(points)
        return np.where(np.isnan(values), self._fine[1], values)

    def on(self, axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*n c"]:
        return self.at(_points_of(axes))

    @functools.cached_property
    def axes(self) -> list[np.ndarray]:
        count = _FINE[len(self.free)]
        fractions = (np.arange(count) + 0.5) / count
        pairs = zip(self.lower, self.upper, strict=True)
        return [a + (b - a) * fractions if a < b else np.array([a]) for a, b in pairs]

    @functools.cached_property
    def values(self) -> Float[np.ndarray, "*n c"]:
        values, mean = self._fine
        return np.where(np.isnan(values), mean, values)

    def _step_across(self, normal: int) -> float:
        """The slope off its surface times the reach, on the side where that is less.

        A function that vanishes on a surface leaves only rounding there.
        """
        points = _points_of([x[:: max(len(x) // 32, 1)] for x in self.axes])
        reach = np.maximum(abs(self.lower), abs(self.upper)).max()
        shift = np.zeros_like(points)
        shift[..., normal] = epsilon() ** 0.5 * reach
        on, *beside = (self._raw(points + side * shift) for side in (0, -1, 1))
        changes = np.fmin(*(abs(values - on) for values in beside))
        return float(np.nan_to_num(changes).mean() / epsilon() ** 0.5)

    @functools.cached_property
    def noise(self) -> float:
        """What rounding does to the values, and through the coordinates."""
        reach = np.maximum(abs(self.lower), abs(self.upper))
        steps = [
            abs(np.diff(self.values, axis=i)).mean()
            * reach[i]
            / np.diff(self.axes[i][:2])[0]
            for i in self.free
        ]
        steps += [
            self._step_across(i)
            for i in np.flatnonzero(self.lower == self.upper).tolist()
        ]
        return (
            30 * epsilon() * (abs(self.values).max() + sum(steps) + self.is_logarithm)
        )

    def missed_by(self, box: Box, axes: Sequence[AbstractAxis]) -> float:
        """The low moments of what interpolation on these axes misses, over its size."""
        nodes = list(self.axes)
        matrices = {}
        for i in self.free:
            axis = axes[i]
            rule = (
                just_inside(axis, resolution(box, i))
                if isinstance(axis, ElementAxis)
                else axis.lobatto()
            )
            nodes[i] = np.clip(
                to_physical(box, i, rule.nodes), self.lower[i], self.upper[i]
            )
            matrices[i] = _moments_of_interpolant(
                axis, to_reference(box, i, self.axes[i])
            )
        # Without its level, whose rounding in the sums would pass for detail.
        level = self._fine[1]
        coarse = self.on(nodes) - level
        fine = self.values - level
        for i, (of_fine, of_coarse) in matrices.items():
            fine = np.moveaxis(np.tensordot(of_fine, fine, (1, i)), 0, i)
            coarse = np.moveaxis(np.tensordot(of_coarse, coarse, (1, i)), 0, i)
        excess = abs(fine - coarse).max() - self.noise
        if excess <= 0:
            return 0.0
        middle = self.values.mean(axis=tuple(range(box.dim)))
        return excess / (
            1 if self.is_logarithm else abs(self.values - middle).mean() + self.noise
        )


def _moments_of_interpolant(axis: AbstractAxis, points: Real) -> tuple[Real, Real]:
    """Maps to three moments by the midpoint rule: from points, and from nodes."""
    tables = axis.pattern.tables
    edges = np.asarray(axis.element_edges())
    element = np.searchsorted(edges[1:-1], points, side="right")
    local = 2 * (points - edges[element]) / np.diff(edges)[element] - 1
    moments = legendre.vandermonde_of(np.linspace(-1, 1, len(points)), 2).T / len(
        points
    )
    series = np.zeros((len(tables.degrees), 3, axis.degree + 1))
    polynomials = legendre.vandermonde_of(local, axis.degree)
    np.add.at(series, element, moments.T[:, :, None] * polynomials[:, None])
    return moments, (series @ tables.interpolation).swapaxes(1, 2)[tables.is_entry].T


class Examination(NamedTuple):
    """What a problem's data ask of a space.

    Attributes:
        features: What elements in space have to follow.
        in_space: The functions of space, each on the place where it is used.
        in_time: The functions of time, each as one of t on [0, duration].
        knots_in_time: Times at which data are known to jump.
        sensors: Those of a control problem, in the box's coordinates.
    """

    features: Features
    in_space: list[Survey]
    in_time: list[Survey]
    knots_in_time: np.ndarray
    sensors: np.ndarray | None


def _needs_survey(part: DatumPart) -> bool:
    """A load is integrated pixel by pixel, but a coefficient shapes the solution."""
    if part.placed.place.is_discrete or not (part.lower < part.upper).any():
        return False
    if isinstance(part.datum, Gridded):
        return part.placed.use == "coefficient" and not part.datum.cells
    return not isinstance(part.datum, AbstractBoxedDatum | AbstractHistory)


def examine(problem: Problem, control: Datum) -> Examination:
    """Surveys every function of a problem. Bad data are refused as a solve would."""
    faults = Faults()
    evolution = evolution_of(problem)
    statement = Statement.of(problem, as_datum(control, "control"), faults)
    require_known(statement.terms)
    features = statement.features(faults)
    time = None
    if evolution is not None:  # Two instants will do, however long a series is.
        end = float(checked_duration(evolution.duration, faults))
        time = TimeAxis(np.array([0, end], working_dtype()), 1, evolution.is_periodic)
    sampler = statement.sampler(8, Layout(), faults)
    sampled = sample(statement, sampler, time)

    duration = float(time.duration) if time else 0.0
    in_space = []
    in_time = []
    cuts = [np.asarray(x.cuts(duration)) for x in schedules_in(statement.terms)]
    inner = lambda t: t[(t > 0) & (t < duration * (1 - 8 * epsilon()))]
    knots = [np.zeros(0), *map(inner, cuts)]
    for part in parts_of(statement, sampler, sampled.typical()):
        name, datum, lower, upper, placed = part
        times = {duration if placed.place.instant == "last" else 0.0}
        if (edges := edges_of(datum)) is not None:
            knots.append(inner(edges))
        elif placed.place.instant is None and varies_in_time(datum):
            probe = searched_probe(
                part, (np.arange(_SEARCHED) + 0.5) / _SEARCHED * duration
            )
            in_time.append(Survey(name, probe, np.zeros(1), np.array([duration])))
            times = liveliest_times(in_time[-1].axes[0], in_time[-1].values)
        for t in sorted(times) if _needs_survey(part) else ():
            steady = at_time(datum, np.asarray(t))
            in_space.append(Survey(name, steady, lower, upper, sampler.holes))
    at_points = [x.grid for x in sampled.tracking if isinstance(x.grid, Points)]
    sensors = np.asarray(at_points[0].points) if at_points else None
    return Examination(
        features, in_space, in_time, np.unique(np.concatenate(knots)), sensors
    )


def require_known(tree: object) -> None:
    if not is_known(tree):
        raise TypeError(
            "`refine` cannot run under `jit`, `vmap` or `grad`; call it outside, "
            "and pass the solution's `elements` to `solve`."
        )
