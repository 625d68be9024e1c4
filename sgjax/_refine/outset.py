"""Where a search starts: the least space that it may return, and a rich one to try.

Compiling a solve costs as much as running it on tens of thousands of unknowns, so the
first space is the richest that is about that cheap.
"""

import math
from collections.abc import Sequence
from typing import cast

import numpy as np

from .._basis.elements import Degree, Elements, as_degree, as_elements
from .._data.box import Box, to_physical
from .._grids.mesh import deepest_grading, make_mesh
from .._problem.evolution import Evolution
from .._resolution.breaks import find_breaks
from .._resolution.survey import Examination, Survey
from .._runtime.checks import Faults
from .._runtime.types import PerAxis
from .._sampling.time_axis import Time, make_timing
from .division import Division
from .plan import Plan
from .schedule import Schedule
from .steps import raised

# By dimension, how many sensors are worth a cut each.
_MOST_SENSORS = {1: 400, 2: 6, 3: 2}


def _needs(surveys: Sequence[Survey], axis: int) -> tuple[list[float], int]:
    """The breaks that the functions need on an axis, and the degree of smooth ones."""
    found = [find_breaks(survey, axis) for survey in surveys if axis in survey.free]
    breaks = [float(x) for own, _ in found for x in own]
    return breaks, max((degree for _, degree in found), default=0)


class Outset:
    """What the data and the caller ask of every space.

    Attributes:
        whole: The least space without cuts; `None` if the caller gave `Elements`, or
            the data cut every space.
        cut: The least space that is cut wherever the data are not smooth.
    """

    def __init__(
        self,
        box: Box,
        evolution: Evolution | None,
        has_adjoint: bool,
        examination: Examination,
        degree: Degree,
        time: Time | None,
    ):
        given = as_elements(degree)
        dim = box.dim
        elements = given or Elements(as_degree(cast(PerAxis, degree), dim))
        self._data_degrees: list[int] = []
        schedule = None
        if evolution is not None:
            schedule = self._schedule(evolution, has_adjoint, examination, time)
        mesh = make_mesh(box, elements, examination.features, Faults(), lambda _: None)
        sensors = examination.sensors
        whole = []
        cut = []
        for i, axis in enumerate(mesh.axes):
            cuts = to_physical(box, i, getattr(axis, "cuts", np.array([-1.0, 1.0])))
            cuts = tuple(map(float, cuts))
            own = tuple(map(float, elements.breaks[i])) if elements.breaks else ()
            breaks, data_degree = _needs(examination.in_space, i)
            if sensors is not None and len(sensors) <= _MOST_SENSORS[dim]:
                breaks += sensors[:, i].tolist()
            whole.append(Division((cuts[0], cuts[-1]), (), axis.degree))
            cut.append(Division(cuts, own, *axis.pattern[1:]).cut(breaks))
            self._data_degrees.insert(i, data_degree)
        must_cut = given is not None or examination.features.needs_cuts(dim)
        self.whole = None if must_cut else Plan(tuple(whole), schedule, False)
        self.cut = Plan(tuple(cut), schedule, given is not None)
        if self.cut.is_cut and not given:
            self.cut = self.cut.with_degree([2] * dim)

    def _schedule(
        self,
        evolution: Evolution,
        has_adjoint: bool,
        examination: Examination,
        time: Time | None,
    ) -> Schedule:
        axis = make_timing(evolution, time or 2, Faults(), evolution).axis
        given = Schedule(axis.degree, tuple(map(float, axis.edges)), (), has_adjoint)
        breaks, data_degree = _needs(examination.in_time, 0)
        self._data_degrees.append(data_degree)
        jumps = given._replace(edges=(0.0, given.edges[-1]))
        jumps = jumps.cut(examination.knots_in_time).cut(breaks).edges
        # A jump may be moved onto an edge that the caller gave.
        is_seamless = evolution.is_periodic and not breaks
        return given.cut(jumps).with_corners(jumps[1:-1] if is_seamless else jumps)

    def at_level(self, least: Plan, level: int, is_cut: bool) -> Plan:
        """A space that gains about a digit with each level, even at a corner.

        At level 1 it is the least that can check `least`.
        """
        plan = least.richer()
        divisions = []
        for own, needed in zip(plan.divisions, self._data_degrees, strict=False):
            needed = min(raised(needed), 32 * level)
            if not is_cut:
                degree = max(own.degree, 12 * level, needed)
                divisions.append(own._replace(degree=degree))
                continue
            degree = max(own.degree, 2 * level)
            cells = max(level, needed // degree) // own.pattern.intervals
            # The thinnest layers cost digits to rounding, so they wait to be needed.
            grading = max(own.grading, min(level - 1, 2 * deepest_grading() // 3))
            divisions.append(
                own._replace(
                    degree=degree, cells=max(own.cells, cells), grading=grading
                )
            )
        schedule = plan.schedule
        if schedule is not None:
            degree = max(schedule.degree, level + 1)
            cells = max(2 * level, self._data_degrees[-1] * min(level, 2) // degree)
            shares = np.diff(schedule.edges) / schedule.edges[-1]
            schedule = schedule.split(math.ceil(cells * x - 1e-6) for x in shares)
            schedule = schedule.graded([level - 1] * len(schedule.edges))
            schedule = schedule._replace(degree=degree)
        return plan._replace(divisions=tuple(divisions), schedule=schedule)
