"""The next space: more degree, more grading or more elements, axis by axis."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple, cast

import jax
import numpy as np
from jaxtyping import Bool, Float

from .._basis import legendre
from .._basis.elements import Degree, Elements, as_degree, as_elements
from .._basis.pattern import Pattern
from .._data.box import to_physical
from .._fields.field import Field
from .._fields.trajectory import Trajectory, steady_form
from .._grids.mesh import deepest_grading
from .._resolution.estimate import assess
from .._results.solution import AbstractSolution
from .._runtime.types import PerAxis
from .schedule import Schedule

_GROWTH = 1.5
# Past this degree, splitting the elements is cheaper than raising it.
_HIGHEST_ELEMENT_DEGREE = 24
# One polynomial is given up from this degree, if it would have to pass the next.
_FAIR_TRIAL, _HOPELESS = 18, 64
# Coefficients that keep this much over their last quarter do not decay fast.
_SLOW = 0.1
# What one more layer at a corner, and two more degrees, take off an error.
_GAIN = 7


class Plan(NamedTuple):
    """A space, in a form that can be changed axis by axis."""

    degree: tuple[int, ...]
    count: tuple[int, ...]  # pyright: ignore[reportIncompatibleMethodOverride]
    grading: tuple[int, ...]
    breaks: tuple[tuple[float, ...], ...]
    has_elements: bool
    schedule: Schedule | None = None

    @classmethod
    def of(cls, degree: Degree, dim: int) -> "Plan":
        given = as_elements(degree)
        elements = given or Elements(as_degree(cast(PerAxis, degree), dim))
        return cls(
            as_degree(elements.degree, dim, 1),
            as_degree(elements.count, dim, 1, "count"),
            as_degree(elements.grading, dim, 0, "grading"),
            tuple(tuple(map(float, x)) for x in elements.breaks or [()] * dim),
            given is not None,
        )

    def space(self) -> Degree:
        if not self.has_elements:
            return self.degree
        breaks = self.breaks if any(self.breaks) else None
        same = lambda x: x[0] if len(set(x)) == 1 else x
        return Elements(
            same(self.degree),
            count=same(self.count),
            grading=same(self.grading),
            breaks=breaks,
        )

    def changed(self, axis: int, **values: object) -> "Plan":
        put = lambda old, new: (*old[:axis], new, *old[axis + 1 :])
        return self._replace(**{k: put(getattr(self, k), v) for k, v in values.items()})

    def cut(self, axis: int, points: Iterable[float]) -> "Plan":
        breaks = tuple(sorted({*self.breaks[axis], *map(float, points)}))
        return self.changed(axis, breaks=breaks)._replace(has_elements=True)

    def richer(self) -> "Plan":
        """A space that is better on every axis, to compare with."""
        degree = tuple(n + 2 * math.ceil(n / 8) for n in self.degree)
        deepest = deepest_grading() if len(degree) < 3 else 0  # In 3D layers cost much.
        grading = tuple(g + (0 < g < deepest) for g in self.grading)
        schedule = self.schedule and self.schedule.richer()
        return self._replace(degree=degree, grading=grading, schedule=schedule)


class Symptoms(NamedTuple):
    """The errors of one axis's elements, and where the worst has its trouble."""

    errors: Float[np.ndarray, " e"]
    is_slow: Bool[np.ndarray, " e"]
    spot: float | None  # A coordinate inside the worst element, if it is concentrated.

    @property
    def total(self) -> float:
        return float(np.linalg.norm(self.errors))


def _coefficients(field: Field | Trajectory) -> np.ndarray:
    """With any axis of time last."""
    if isinstance(field, Field):
        return np.asarray(field.coefficients)
    time = field.time_axis
    return np.moveaxis(
        np.asarray(time.scaled(field.at(time.nodes).coefficients)), 0, -1
    )


def _spot(field: Field | Trajectory, i: int, element: int) -> float | None:
    """Where the upper half of an element's series peaks, unless that is at an end."""
    coefficients, field = _coefficients(field), steady_form(field)
    axis = field.axes[i]
    degree, first = (
        axis.pattern.tables.degrees[element],
        axis.pattern.tables.entries[element, 0],
    )
    orders = np.arange(degree // 2 + 1, degree + 1)
    series = np.take(coefficients, first + orders, i)
    series = np.moveaxis(series, i, 0).reshape(len(orders), -1)
    t = np.cos(np.linspace(0, np.pi, 8 * degree + 1))
    # The root takes out the polynomials' own growth towards the ends.
    values = legendre.vandermonde_of(t, degree)[:, orders]
    profile = np.sqrt(1 - t**2) * ((values @ (series @ series.T)) * values).sum(axis=1)
    peak = t[profile.argmax()]
    if abs(peak) > 0.7 or profile.max() < 6 * profile.mean():
        return None
    a, b = np.asarray(axis.element_edges(), float)[element : element + 2]
    return float(to_physical(field.box, i, a + (b - a) * (peak + 1) / 2))


def diagnose(solution: AbstractSolution) -> list[Symptoms]:
    """Those of each axis; any in time come last."""
    found, fields, symptoms = (
        jax.device_get(assess(solution).truncations),
        solution.polynomials(),
        [],
    )
    for i in range(len(found[0])):
        errors, decay = np.array([field[i] for field in found], float).swapaxes(0, 1)
        which, worst = np.unravel_index(errors.argmax(), errors.shape)
        is_slow = np.take_along_axis(decay, errors.argmax(axis=0)[None], 0)[0] > _SLOW
        spot = (
            _spot(fields[which], i, int(worst))
            if is_slow[worst] and i < len(solution.degree)
            else None
        )
        symptoms.append(Symptoms(errors.max(axis=0), is_slow, spot))
    return symptoms


def _steps(error: float, aim: float) -> int:
    """How many layers, or pairs of degrees, an error calls for at once."""
    return 0 if error <= aim else min(math.ceil(math.log(error / aim, _GAIN)), 3)


def _grow_elements(
    plan: Plan, i: int, pattern: Pattern, symptoms: Symptoms, aim: float
) -> Plan:
    within = np.arange(pattern.elements) % (pattern.elements // pattern.intervals)
    at_cut = symptoms.is_slow & ((within == 0) | (within == within.max()))
    if symptoms.spot is not None:
        plan = plan.cut(i, [symptoms.spot])
        at_cut[symptoms.errors.argmax()] = False
    layers = _steps(float(np.linalg.norm(symptoms.errors[at_cut])), 0.7 * aim)
    layers = min(layers, deepest_grading() - plan.grading[i])
    others = float(np.linalg.norm(symptoms.errors[~at_cut]))
    pairs = max(_steps(others, 0.7 * aim), layers == 0, layers // 2)
    degree, count = plan.degree[i] + 2 * pairs, plan.count[i]
    if degree > _HIGHEST_ELEMENT_DEGREE:
        degree, count = 2 * _HIGHEST_ELEMENT_DEGREE // 3, 2 * count
    return plan.changed(i, degree=degree, count=count, grading=plan.grading[i] + layers)


def _is_hopeless(
    degree: int, before: tuple[int, float] | None, error: float, aim: float
) -> bool:
    """Whether one polynomial's error falls too slowly, at the rate of its last step."""
    if before is None or degree < _FAIR_TRIAL or before[0] == degree:
        return False
    rate = math.log(max(before[1], error) / error) / math.log(degree / before[0])
    return error * (degree / _HOPELESS) ** rate > aim


class Grower:
    """Remembers the last step of each axis, to see how fast its error falls."""

    def __init__(self, data_degrees: Sequence[int], has_kinks: bool, may_cut: bool):
        self._data_degrees, self._has_kinks = data_degrees, has_kinks
        self._may_cut = may_cut
        self._last: dict[int, tuple[int, float]] = {}

    def __call__(
        self, plan: Plan, solution: AbstractSolution, aim: float, is_forced: bool
    ) -> Plan:
        """Grows the axes whose errors pass their share of `aim`; if forced, all."""
        found, state = diagnose(solution), solution.state
        aim /= math.sqrt(len(found))
        grown, stuck = plan, []
        if plan.schedule is not None and isinstance(state, Trajectory):
            in_time = found.pop()
            if in_time.total > aim or is_forced:
                edges = np.asarray(state.times, float)
                schedule = plan.schedule.grown(edges, *in_time[:2], aim)
                grown = plan._replace(schedule=schedule)
        for i, symptoms in enumerate(found):
            if symptoms.total <= aim and not is_forced:
                continue
            if plan.has_elements:
                grown = _grow_elements(
                    grown, i, steady_form(state).axes[i].pattern, symptoms, aim
                )
                continue
            degree = plan.degree[i]
            grown = grown.changed(i, degree=2 * math.ceil(_GROWTH * degree / 2))
            # Straight cuts cannot follow the curved edge of an active set.
            can_help = len(plan.degree) == 1 or not (
                self._has_kinks or symptoms.spot is not None
            )
            is_stuck = (
                symptoms.total > aim
                and symptoms.is_slow[0]
                and degree >= self._data_degrees[i]
            )
            if (
                self._may_cut
                and can_help
                and is_stuck
                and _is_hopeless(degree, self._last.get(i), symptoms.total, aim)
            ):
                stuck.append((i, symptoms))
            self._last[i] = degree, symptoms.total
        for i, symptoms in stuck:
            restart = plan.changed(i, degree=max(10, min(self._data_degrees[i], 16)))
            restart = _grow_elements(
                restart, i, Pattern(1, plan.degree[i]), symptoms, aim
            )
            parts = {
                name: getattr(restart, name)[i]
                for name in ("degree", "grading", "breaks")
            }
            grown = grown.changed(i, **parts)._replace(has_elements=True)
        return grown
