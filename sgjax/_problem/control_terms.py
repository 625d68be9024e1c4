"""The terms that a control problem adds to its PDE."""

from typing import Any

import equinox as eqx
import numpy as np

from .._data.box import is_region
from .._data.datum import Components
from .._data.timed import is_timed
from .._grids.place import Place
from .._grids.samples import Request
from .._runtime.checks import Faults
from .._runtime.types import Face
from .boundary import Parts, by_face
from .cdr import CDR
from .control import ControlProblem, is_smooth
from .evolution import steady_part
from .library import Control, Moment, Rate, Shape, StateLimits, Tracking, Uncontrolled
from .places import Actuators, Faces, Sensors
from .term import COST, Law, Placed, places_in, request


def controlled_faces(problem: ControlProblem) -> list[Face]:
    """The faces to whose values the control is added."""
    where = problem.actuate
    shapes = where.shapes if isinstance(where, Actuators) else [where]
    dim = problem.pde.box.dim
    return [
        f for s in shapes if isinstance(s, Faces) for f in s.located(dim, "actuate")
    ]


def _is_place(where: object) -> bool:
    return where is None or is_region(where) or isinstance(where, Faces | Sensors)


def objective_terms(
    problem: ControlProblem, field: int, faults: Faults
) -> list[Placed]:
    """The costs and the constraints of a control problem, on the state of one field."""
    box = problem.pde.box
    observe = problem.observe
    target = Request("target", problem.target)
    options: dict[str, Any] = {"field": field, "tested_by": COST}
    pde = steady_part(problem.pde)
    if observe is None and (pde.geometry is not None or pde.holes):
        observe = np.ones(())  # The density is then the weight.
    if _is_place(observe):
        tracking = (Tracking(None, target, **options),)
        terms = [
            Placed(place, tracking, "load", gauss=place.surface is not None)
            for place in places_in(observe, "observe", box, faults)
        ]
    else:
        tracking = (Tracking(Request("observe", observe), target, **options),)
        terms = [Placed(Place(), tracking, "load", gauss=True)]
    if problem.terminal is not None:
        last = Tracking(*(Request("terminal", x) for x in problem.terminal), **options)
        terms.append(Placed(Place(instant="last"), (last,), "load", gauss=True))
    for cost in problem.costs:
        rate = Rate(Law(cost.function, "costs", "scalar"), **options)
        for place in places_in(cost.where, "where", box, faults):
            terms.append(Placed(place, (rate,), gauss=True))
    if problem.state_bounds is not None:
        sides = (request("state_bounds", x, "bound") for x in problem.state_bounds)
        terms.append(Placed(Place(), (StateLimits(*sides, field=field),), "bound"))
    for k, constraint in enumerate(problem.constraints):
        if constraint.of == "state":
            moment = Moment(Request("weight", constraint.weight), k, **options)
            terms.append(Placed(Place(), (moment,), "load", gauss=True))
    return terms


def _require_numbers(limits: list[Request | None], count: int) -> None:
    for name, datum, _ in filter(None, limits):
        parts = datum.entries if isinstance(datum, Components) else [datum]
        if not all(eqx.is_array(x) or is_timed(x) for x in parts):
            raise ValueError(
                f"`{name}` must be one number, or one for each of the {count} "
                "actuators, but is a function; use ±inf for an amplitude with no bound."
            )


def _uncontrolled(pde: CDR, places: list[Place]) -> list[Placed]:
    """Where a controlled face has parts that are Dirichlet."""
    conditions = list(by_face(pde.boundary, pde.box.dim).values())
    found = []
    for place in places:
        if place.surface is None:
            continue
        face = conditions[2 * place.surface.axis + place.surface.end]
        if isinstance(face, Parts) and (where := face.condition().is_fixed) is not None:
            found.append(Placed(place, (Uncontrolled(Request("actuate", where)),)))
    return found


def control_terms(
    problem: ControlProblem, pde: CDR, field: int, faults: Faults
) -> list[Placed]:
    """Where the control acts in the equation of one field, and its limits there."""
    where = problem.actuate
    limits = [request("bounds", x, "bound") for x in problem.bounds or (None, None)]
    limits.append(request("nominal", problem.nominal))
    weights = tuple(
        request("weight", c.weight if c.of == "control" else None)
        for c in problem.constraints
    )
    if isinstance(where, Actuators):
        count = len(where.shapes)
        _require_numbers(limits, count)
        terms = [Placed(Place(amplitudes=count), (Control(*limits, field=field),))]
        for k, shape in enumerate(where.shapes):
            region, datum = (shape, np.ones(())) if _is_place(shape) else (None, shape)
            part = Shape(Request("actuate", datum), weights, k, field=field)
            for place in places_in(region, "actuate", pde.box, faults):
                terms.append(Placed(place, (part,), "load"))
    else:
        use = "nodal" if problem.nominal is None else "load"
        if is_smooth(problem):  # Its derivatives need one polynomial in each element.
            use = "bound"
        control = Control(*limits, weights, field=field)
        places = places_in(where, "actuate", pde.box, faults)
        terms = [Placed(place, (control,), use, gauss=True) for place in places]
    return terms + _uncontrolled(pde, [term.place for term in terms])
