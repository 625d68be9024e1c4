"""The terms that a control problem adds to its PDE."""

from collections.abc import Sequence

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
from .law import RATE, Law
from .places import Actuators, Faces, Sensors, Shape
from .term import Term, places_in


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


def _tracking_terms(problem: ControlProblem, faults: Faults) -> list[Term]:
    pde = steady_part(problem.pde)
    observe = problem.observe
    target = Request("target", problem.target)
    if observe is None and (pde.geometry is not None or pde.holes):
        observe = np.ones(())  # The density is then the weight.
    if not _is_place(observe):
        data = target, Request("observe", observe)
        return [Term("tracking", Place(), data, use="load", gauss=True)]
    data = target, Request("observe", None)
    return [
        Term("tracking", place, data, use="load", gauss=place.surface is not None)
        for place in places_in(observe, "observe", pde.box, faults)
    ]


def _actuator_terms(
    problem: ControlProblem,
    shapes: Sequence[Shape],
    limits: tuple[Request, ...],
    weights: tuple[Request, ...],
    faults: Faults,
) -> list[Term]:
    """One term for all the amplitudes, and one for each place of each shape."""
    for name, datum, _ in limits:
        entries = datum.entries if isinstance(datum, Components) else [datum]
        if not all(x is None or eqx.is_array(x) or is_timed(x) for x in entries):
            raise ValueError(
                f"`{name}` must be one number, or one for each of the {len(shapes)} "
                "actuators, but is a function; use ±inf for an amplitude with no bound."
            )
    terms = [Term("control", Place(amplitudes=len(shapes)), limits)]
    for k, shape in enumerate(shapes):
        where, datum = (shape, np.ones(())) if _is_place(shape) else (None, shape)
        data = Request("actuate", datum), *weights
        for place in places_in(where, "actuate", problem.pde.box, faults):
            terms.append(Term("shape", place, data, use="load", owner=k))
    return terms


def _control_terms(problem: ControlProblem, faults: Faults) -> list[Term]:
    """There are none if the control is free everywhere on a plain box."""
    pde = steady_part(problem.pde)
    where = problem.actuate
    limits = (
        *(Request("bounds", side, "bound") for side in problem.bounds or (None, None)),
        Request("nominal", problem.nominal),
    )
    weights = tuple(
        Request("weight", c.weight if c.of == "control" else None)
        for c in problem.constraints
    )
    if isinstance(where, Actuators):
        return _actuator_terms(problem, where.shapes, limits, weights, faults)
    data = limits + weights
    given = [where, problem.sparsity, pde.geometry, *(r.datum for r in data)]
    if all(x is None for x in given) and not (pde.holes or is_smooth(problem)):
        return []
    use = "nodal" if problem.nominal is None else "load"
    if is_smooth(problem):  # Its derivatives need one polynomial in each element.
        use = "bound"
    places = places_in(where, "actuate", pde.box, faults)
    return [Term("control", place, data, use=use, gauss=True) for place in places]


def _uncontrolled_terms(pde: CDR, terms: Sequence[Term]) -> list[Term]:
    """Where a controlled face has parts that are Dirichlet."""
    conditions = list(by_face(pde.boundary, pde.box.dim).values())
    found = []
    for place in (term.place for term in terms):
        if place.surface is None:
            continue
        face = conditions[2 * place.surface.axis + place.surface.end]
        if isinstance(face, Parts) and (where := face.condition().is_fixed) is not None:
            found.append(Term("uncontrolled", place, (Request("actuate", where),)))
    return found


def control_terms(problem: ControlProblem, faults: Faults) -> list[Term]:
    """The terms of the objective, the control and the constraints."""
    pde = steady_part(problem.pde)
    controls = _control_terms(problem, faults)
    terms = _tracking_terms(problem, faults) + controls
    terms += _uncontrolled_terms(pde, controls)
    for cost in problem.costs:
        law = Law("costs", cost.function, RATE)
        for place in places_in(cost.where, "where", pde.box, faults):
            terms.append(Term("cost", place, laws=(law,), gauss=True))
    if problem.state_bounds is not None:
        sides = tuple(Request("state_bounds", x, "bound") for x in problem.state_bounds)
        terms.append(Term("limit", Place(), sides, use="bound"))
    for k, constraint in enumerate(problem.constraints):
        if constraint.of == "state":
            data = (Request("weight", constraint.weight),)
            terms.append(Term("integral", Place(), data, (), "load", True, k))
    if problem.terminal is not None:
        data = tuple(Request("terminal", x) for x in reversed(problem.terminal))
        terms.append(Term("tracking", Place(instant="last"), data, (), "load", True))
    return terms
