"""A space for a whole problem: one division for each axis, and any schedule."""

import math
from typing import NamedTuple

import numpy as np

from .._basis.elements import Degree, Elements
from .._resolution.estimate import Assessment
from .._resolution.truncation import Truncation
from .comparison import forecast_along, places_of
from .division import Division
from .schedule import Schedule


def worst_along(found: Assessment, axis: int) -> Truncation:
    """For each element of one axis, the truncation of the part that is worst there."""
    own = [
        part.truncations[place - len(part.expansion.lines)]
        for part, place in places_of(found, axis)
    ]
    own.append(Truncation(found.kinks[axis], found.kinks[axis] > 0))
    errors, is_slow = map(np.array, zip(*own, strict=True))
    worst = errors.argmax(axis=0)[None]
    return Truncation(errors.max(axis=0), np.take_along_axis(is_slow, worst, 0)[0])


class Plan(NamedTuple):
    """The `degree` and the `time` of a solve, in a form that changes axis by axis."""

    divisions: tuple[Division, ...]
    schedule: Schedule | None
    has_elements: bool

    @property
    def axes(self) -> list[Division | Schedule]:
        return [*self.divisions, *([self.schedule] if self.schedule else [])]

    @property
    def size(self) -> int:
        """The unknowns of one field."""
        return math.prod(axis.size for axis in self.axes)

    @property
    def degree(self) -> tuple[int, ...]:
        return tuple(division.degree for division in self.divisions)

    @property
    def is_cut(self) -> bool:
        return any(division.pattern.elements > 1 for division in self.divisions)

    def space(self) -> Degree:
        if not (self.has_elements or self.is_cut):
            return self.degree
        _, breaks, *counts, _ = zip(*self.divisions, strict=True)
        degree, cells, grading = (x[0] if len(set(x)) == 1 else x for x in counts)
        return Elements(
            degree, count=cells, grading=grading, breaks=breaks if any(breaks) else None
        )

    def with_degree(self, degree: list[int]) -> "Plan":
        pairs = zip(self.divisions, degree, strict=True)
        return self._replace(divisions=tuple(x._replace(degree=n) for x, n in pairs))

    def capped(self, max_degree: int) -> "Plan":
        return self.with_degree([min(n, max_degree) for n in self.degree])

    def richer(self) -> "Plan":
        """A space that is better on every axis, and so can check this one."""
        may_grade = len(self.divisions) < 3  # In 3D a layer costs too much.
        divisions = tuple(division.richer(may_grade) for division in self.divisions)
        schedule = self.schedule and self.schedule.richer()
        return self._replace(divisions=divisions, schedule=schedule)

    def shallower(self, least: "Plan") -> "Plan":
        """The plan with half the layers in space, but one more than `least` has."""
        divisions = tuple(
            a._replace(grading=min(a.grading, max(a.grading // 2, b.grading + 1)))
            for a, b in zip(self.divisions, least.divisions, strict=True)
        )
        return self._replace(divisions=divisions)

    def at_least(self, other: "Plan") -> "Plan":
        """The plan with no degree or grading below another plan's."""
        divisions = tuple(
            a._replace(
                degree=max(a.degree, b.degree), grading=max(a.grading, b.grading)
            )
            for a, b in zip(self.divisions, other.divisions, strict=True)
        )
        schedule = self.schedule
        if schedule and other.schedule and schedule.degree < other.schedule.degree:
            schedule = schedule._replace(degree=other.schedule.degree)
        return self._replace(divisions=divisions, schedule=schedule)

    def grown(self, found: Assessment, aim: float) -> "Plan":
        """The plan with each axis grown whose errors are above `aim`."""
        errors = [worst_along(found, i) for i in range(len(self.axes))]
        totals = [np.linalg.norm(axis.errors) for axis in errors]
        divisions = list(self.divisions)
        schedule = self.schedule
        for i, own in enumerate(self.divisions):
            if totals[i] > aim and self.is_cut:
                divisions[i] = own.grown(errors[i], forecast_along(found, i), aim)
            elif totals[i] > aim:
                halves = 3 if totals[i] < 10 * aim else 4
                divisions[i] = own._replace(degree=own.degree * halves // 2)
        if schedule and totals[-1] > aim:
            schedule = schedule.grown(errors[-1], aim)
        return self._replace(divisions=tuple(divisions), schedule=schedule)

    def leanest(
        self, found: Assessment, aim: float, least: "Plan", max_degree: int
    ) -> tuple["Plan", float]:
        """From a solution on this space: a lean one that it can check, and its error.

        That error is a forecast, and is below `aim` if any such space's is.
        """
        aim /= math.sqrt(len(self.axes))
        forecasts = [forecast_along(found, i) for i in range(len(self.axes))]
        divisions = tuple(
            division.leanest(forecasts[i], aim, least.divisions[i], max_degree)
            for i, division in enumerate(self.divisions)
        )
        lean = self._replace(divisions=divisions)
        if self.schedule and least.schedule:
            schedule = self.schedule.leanest(forecasts[-1], aim, least.schedule)
            lean = lean._replace(schedule=schedule)
        pairs = zip(forecasts, lean.axes, strict=True)
        errors = np.concatenate([forecast(axis.line()) for forecast, axis in pairs])
        return lean, float(np.linalg.norm(errors))
