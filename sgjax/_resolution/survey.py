"""Looking at a problem's functions on a grid far finer than any solve's."""

import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple, cast

import numpy as np
from jaxtyping import Float

from .._basis import legendre
from .._basis.axis import AbstractAxis, ElementAxis
from .._basis.contraction import Layout
from .._basis.elements import Elements
from .._data.box import Box, is_region, to_physical, to_reference
from .._data.boxed import AbstractBoxedDatum, at_points
from .._data.datum import AbstractCompoundDatum, AbstractDatum, Datum
from .._data.domain import Domain
from .._data.freezing import freeze
from .._data.gridded import Gridded
from .._data.piecewise import Piecewise
from .._data.timed import at_time
from .._grids.cut_rules import just_inside
from .._grids.mesh import Features, resolution
from .._grids.sampler import make_sampler
from .._problem.boundary import by_face
from .._problem.cdr import CDR
from .._problem.control import ControlProblem, Sensors
from .._problem.evolution import Evolution, steady_part
from .._problem.places import Faces, places_of
from .._runtime.checks import Faults, epsilon, working_dtype
from .._runtime.types import Real
from .._sampling.evolution import evolution_features, evolution_of
from .._sampling.instants import instant_of
from .._sampling.pde import pde_features, sample_pde
from .._sampling.problem import problem_features, sample_problem
from .time_resolution import probes

# The points of an axis, by how many axes the function extends along.
_FINE = {1: 2**15, 2: 2**10, 3: 96}
# Points go in chunks of one size, so that a function compiles once.
_CHUNK = 2048


@dataclasses.dataclass
class Survey:
    """One function on a box, which is flat if the function lives on a face."""

    name: str
    datum: AbstractDatum
    lower: np.ndarray
    upper: np.ndarray

    @property
    def free(self) -> list[int]:
        return np.flatnonzero(self.lower < self.upper).tolist()

    def at(self, points: Float[np.ndarray, "*n d"]) -> Float[np.ndarray, "*n c"]:
        flat = points.reshape(-1, points.shape[-1]).astype(working_dtype())
        chunks = np.pad(flat, [(0, -len(flat) % _CHUNK), (0, 0)], "edge")
        parts = [
            at_points(self.datum, x) for x in chunks.reshape(-1, _CHUNK, flat.shape[1])
        ]
        values = np.concatenate(parts, dtype=float)[: len(flat)].reshape(
            *points.shape[:-1], -1
        )
        if (
            self.name == "alpha" and values.shape[-1] == 1
        ):  # Its ratios are what counts.
            values = np.log(np.where(values > 0, values, 1))
        return np.where(np.isfinite(values), values, 0)

    def on(self, axes: Sequence[np.ndarray]) -> Float[np.ndarray, "*n c"]:
        return self.at(np.stack(np.meshgrid(*axes, indexing="ij"), axis=-1))

    @functools.cached_property
    def axes(self) -> list[np.ndarray]:
        count = _FINE[len(self.free)]
        fractions = (np.arange(count) + 0.5) / count
        pairs = zip(self.lower, self.upper, strict=True)
        return [a + (b - a) * fractions if a < b else np.array([a]) for a, b in pairs]

    @functools.cached_property
    def values(self) -> Float[np.ndarray, "*n c"]:
        return self.on(self.axes)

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
        return (
            30
            * epsilon()
            * (abs(self.values).max() + sum(steps) + (self.name == "alpha"))
        )

    def missed_by(self, box: Box, axes: Sequence[AbstractAxis]) -> float:
        """The low moments of what interpolation on these axes misses, over its size."""
        nodes, matrices = list(self.axes), {}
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
        coarse, fine = self.on(nodes), self.values
        for i, (of_fine, of_coarse) in matrices.items():
            fine = np.moveaxis(np.tensordot(of_fine, fine, (1, i)), 0, i)
            coarse = np.moveaxis(np.tensordot(of_coarse, coarse, (1, i)), 0, i)
        excess = abs(fine - coarse).max() - self.noise
        if excess <= 0:
            return 0.0
        middle = self.values.mean(axis=tuple(range(box.dim)))
        is_logarithm = self.name == "alpha" and len(middle) == 1
        return excess / (
            1 if is_logarithm else abs(self.values - middle).mean() + self.noise
        )


def _moments_of_interpolant(axis: AbstractAxis, points: Real) -> tuple[Real, Real]:
    """Maps to three moments by the midpoint rule: from points, and from nodes."""
    tables, edges = axis.pattern.tables, np.asarray(axis.element_edges())
    element = np.searchsorted(edges[1:-1], points, side="right")
    local = 2 * (points - edges[element]) / np.diff(edges)[element] - 1
    moments = legendre.vandermonde_of(np.linspace(-1, 1, len(points)), 2).T / len(
        points
    )
    series = np.zeros((len(tables.degrees), 3, axis.degree + 1))
    polynomials = legendre.vandermonde_of(local, axis.degree)
    np.add.at(series, element, moments.T[:, :, None] * polynomials[:, None])
    return moments, (series @ tables.interpolation).swapaxes(1, 2)[tables.is_entry].T


def _functions(
    datum: Datum | None, lower: np.ndarray, upper: np.ndarray, is_coefficient: bool
) -> Iterator[tuple[Datum, np.ndarray, np.ndarray]]:
    """The parts of a datum whose detail no structure announces, each on its box."""
    if isinstance(datum, Piecewise):
        for box, part in zip(datum.boxes, datum.data, strict=True):
            a, b = np.maximum(lower, box.lower), np.minimum(upper, box.upper)
            if np.where(lower < upper, a < b, a <= b).all():
                yield from _functions(part, a, b, is_coefficient)
        yield from _functions(datum.default, lower, upper, is_coefficient)
    elif isinstance(datum, AbstractCompoundDatum):
        for part in datum.parts():
            yield from _functions(part, lower, upper, is_coefficient)
    elif isinstance(datum, AbstractBoxedDatum):
        # A load is integrated pixel by pixel, but a coefficient shapes the solution.
        if is_coefficient and isinstance(datum, Gridded) and not datum.cells:
            yield datum, lower, upper
    elif callable(datum) and (lower < upper).any():
        yield datum, lower, upper


def _frozen(part: Datum, name: str, dim: int, domain: Domain | None) -> AbstractDatum:
    if domain is not None and domain.holes:
        part = Piecewise([(hole, 1) for hole in domain.holes], part)
    return freeze(part, name, dim, domain=domain)


def surveys(
    problem: ControlProblem | CDR,
    control: Datum | None,
    domain: Domain | None,
    others: Sequence[tuple[str, Any]] = (),
) -> list[Survey]:
    """One for each function of a problem that has passed the checks of a solve."""
    pde = problem if isinstance(problem, CDR) else steady_part(problem.pde)
    corners = lambda box: (np.asarray(box.lower, float), np.asarray(box.upper, float))
    whole = corners(pde.box)
    found: list[tuple] = [
        (n, getattr(pde, n), whole, True)
        for n in ("alpha", "beta", "velocity", "gamma")
    ]
    found += [("source", pde.source, whole, False), ("control", control, whole, False)]

    found += [(name, datum, whole, name == "capacity") for name, datum in others]

    def flat(axis: int, end: int) -> tuple[np.ndarray, ...]:
        is_normal = np.arange(pde.box.dim) == axis
        return tuple(np.where(is_normal, whole[end], corner) for corner in whole)

    def extents(place: object) -> list[tuple[np.ndarray, ...]]:
        if isinstance(place, Faces):
            return [flat(*face) for face in place.located(pde.box.dim, "Faces")]
        if is_region(place):
            return list(map(corners, [place] if isinstance(place, Box) else place))
        return [] if isinstance(place, Sensors) else [whole]

    for k, (face, condition) in enumerate(by_face(pde.boundary, pde.box.dim).items()):
        for datum in condition.value, getattr(condition, "coefficient", None):
            found.append((f"boundary[{face!r}]", datum, flat(*divmod(k, 2)), False))
    if isinstance(problem, ControlProblem):
        for name, place in ("target", problem.observe), ("nominal", problem.actuate):
            found += [(name, getattr(problem, name), e, False) for e in extents(place)]
        for name in (
            "observe",
            "actuate",
        ):  # Weights and shapes; others are no functions.
            found += [
                (name, p, whole, False) for p in places_of(getattr(problem, name))
            ]
        found += [("weight", c.weight, whole, False) for c in problem.constraints]
    return [
        Survey(name, _frozen(part, name, pde.box.dim, domain), lower, upper)
        for name, datum, (a, b), is_coefficient in found
        for part, lower, upper in _functions(datum, a, b, is_coefficient)
    ]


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


def examine(problem: ControlProblem | CDR | Evolution, control: Datum) -> Examination:
    """Surveys every function of a problem. Bad data are refused as a solve would."""
    evolution = evolution_of(problem)
    box = (problem.pde if isinstance(problem, ControlProblem) else problem).box
    steady = problem.pde if isinstance(problem, Evolution) else problem
    if isinstance(problem, CDR):
        features = pde_features(problem, Faults(), control)
    elif evolution is not None:
        features = evolution_features(problem, control, Faults())
    else:
        features = problem_features(cast(ControlProblem, problem), Faults())
    domain = features.domain

    def at(t: float):
        if evolution is None:
            return steady, control
        return instant_of((steady, control), np.asarray(t), box.dim)

    duration = 0.0 if evolution is None else float(evolution.duration)
    space = Elements(4) if domain is not None and domain.holes else 8
    sampler = make_sampler(box, space, features, Layout(), Faults(), least_degree=1)
    middle, load = at(duration / 2)
    if isinstance(middle, CDR):
        sample_pde(middle, sampler)
        sampler.load("control", load)
    else:
        sample_problem(middle, sampler)
    sensors = None
    if isinstance(observe := getattr(problem, "observe", None), Sensors):
        points = np.reshape(observe.points, (-1, box.dim))
        sensors = np.asarray(sampler.located(points, "observe"))
    if evolution is None:
        return Examination(features, surveys(*at(0), domain), [], np.zeros(0), sensors)
    in_time = [
        Survey(name, probe, np.zeros(1), np.array([duration]))
        for name, probe in probes({"pde": problem, "control": control}, box, domain)
    ]
    times = {float(s.axes[0][np.ptp(s.values, axis=1).argmax()]) for s in in_time}
    terminal = at_time(getattr(problem, "terminal", None) or (), duration)
    others = [("capacity", evolution.capacity), ("initial", evolution.initial)]
    others += [("terminal", datum) for datum in terminal]
    functions = surveys(*at(0.618 * duration), domain, others)
    names = {survey.name for survey in in_time}
    for t in sorted(times):
        found = surveys(*at(t), domain)
        functions += [s for s in found if s.name.partition("[")[0] in names]
    return Examination(features, functions, in_time, np.zeros(0), sensors)
