"""A case's equation, stated through sgjax's public interface."""

import functools
from collections.abc import Callable

import jax.numpy as jnp
import numpy as np

import sgjax

from .case import Case, Change
from .domain import FACES, inside
from .manufactured import Manufactured


def _alpha(case: Case, growth):
    domain = case.domain
    size = growth * case.units.conductivity
    whole = domain.box(domain.cell())
    match case.structure.material:
        case "constant":
            return size
        case "pieces":
            return case.by_side(lambda side: size * side.contrast)
        case "pixels":
            centres = [np.array([1, 3, 5]) / 6] * 2 + [np.array([0.5])]
            in_block = inside(domain.block, centres[: domain.dim])
            pixels = np.where(in_block, case.inner.contrast, 1)
            return sgjax.Gridded(whole, size * pixels, cells=True)
        case "gridded":
            corners = [[0]] + [[0, 1]] * domain.dim
            values = case.outer.grid.fit(case.outer.alpha).on_grid(corners)[0]
            return sgjax.Gridded(whole, growth * values)
        case "law":
            return _law(case, lambda side, y: size * side.contrast * side.factor(y))
    function = case.function(case.outer.alpha)
    return case.datum(lambda t, x: growth * function(t, x))


def _law(case: Case, law: Callable):
    """A function of the side of the block's border and the state, as a datum."""
    make = lambda side: sgjax.OfState(lambda s: law(side, s.y))
    return case.by_side(make) if case.domain.has_jumps else make(case.outer)


def _wind(case: Case) -> Callable:
    """It is NaN deep inside a hole, as the gradient of an earlier solution is."""
    wind = functools.partial(case.function(case.outer.wind), 0.0)
    hole = case.domain.hole
    if hole is None:
        return wind

    def undefined_in_hole(x):
        offset = jnp.stack(case.domain.shape.locate(x)) - hole.mean(0)
        is_deep = (abs(offset) < 0.4 * (hole[1] - hole[0])).all()
        return wind(x) * jnp.where(is_deep, jnp.nan, 1)

    return undefined_in_hole


def _terms(case: Case) -> dict:
    """The flow and the reaction."""
    side = case.outer
    wind = _wind(case)
    terms = {
        "flow": {"velocity": wind},
        "drift": {"beta": wind},
        "cubic": {"nonlinearity": lambda y, x: side.cubic(y)},
    }
    if case.structure.physics == "laws":
        return {
            "velocity": sgjax.OfState(lambda s: side.factor(s.y) * wind(s.x)),
            "gamma": sgjax.OfState(lambda s: side.rate(s.y)),
        }
    return {"gamma": side.gamma} | terms.get(case.structure.physics, {})


def _source(case: Case, change: Change):
    """It leaves out what the nominal control gives."""
    control = case.structure.control
    physics = case.structure.physics
    sink = 0 if physics == "well" else change.sink * case.units.source
    share = case.nominal * case.units.source / case.control_unit

    def source(side):
        is_heated = side is case.inner and control in ("region", "actuators")
        return side.source - sink - share * (is_heated or control == "volume")

    loss = case.outer.cubic if physics == "laws" else None
    spread = case.pieces(source, lambda f: case.datum(f, loss))
    strengths = [-change.sink * case.well_strength] if physics == "well" else []
    if case.structure.schedule == "recorded":  # Two wells that cancel.
        values = case.well_strength * np.array([1, -2, 3])
        strengths += [case.recorded(values)[0], case.recorded(-values)[1]]
    if not strengths:
        return spread
    points = np.array([case.domain.position(case.domain.block[0])] * len(strengths))
    return sgjax.PointSources(points, strengths, spread)


# ---- Faces and holes


def _value(case: Case, kind: str, side: Manufactured, axis: int, outward: int):
    """The right-hand side of a condition, without what depends on the state."""
    match kind:
        case "held":
            return side.state
        case "robin":
            return side.inflow(axis, outward) + case.film * side.state
        case "radiating":
            return side.inflow(axis, outward) + side.radiated(side.state)
    return side.inflow(axis, outward)


def _datum(case: Case, kind: str, function: Callable):
    return case.datum(function, case.outer.radiated if kind == "radiating" else None)


def _condition(case: Case, kind: str, value):
    if kind == "robin":
        return sgjax.Robin(case.film, value)
    return sgjax.Dirichlet(value) if kind == "held" else sgjax.Neumann(value)


def _face(case: Case, face: str, kind: str, change: Change):
    domain = case.domain
    axis, end = divmod(FACES.index(face), 2)
    read = lambda side: _value(case, kind, side, axis, 2 * end - 1)
    wrap = functools.partial(_datum, case, kind)
    if axis == 2:  # Only these faces touch the block.
        return _condition(case, kind, case.pieces(read, wrap))
    value = wrap(case.function(read(case.outer)))
    if not (case.is_face_driven and face == domain.open_face):
        return _condition(case, kind, value)

    rest = case.function(read(case.outer) - case.nominal)
    control = change.face_control or (lambda t, x: 0)
    driven = wrap(lambda t, x: rest(t, x) + control(t, x))
    if case.structure.control == "patch":
        driven = sgjax.Piecewise([(domain.box(domain.strip), driven)], value)
    return _condition(case, kind, driven)


def _faces(case: Case, change: Change) -> dict:
    domain = case.domain
    faces = {
        face: _face(case, face, case.kind_of(face), change) for face in domain.faces
    }
    if domain.periodic is not None:
        faces |= dict.fromkeys(FACES[2 * domain.periodic :][:2], sgjax.Periodic())
    if case.structure.faces == "parts":
        first_column = domain.cell((0, domain.block[0, 0]))
        parts = {"left": (domain.strip, "flux"), "top": (first_column, "held")}
        for face, (cell, kind) in parts.items():
            if face in faces:
                part = domain.box(cell), _face(case, face, kind, change)
                faces[face] = sgjax.Parts([part], faces[face])
    return faces


def _holes(case: Case) -> list:
    domain = case.domain
    if domain.hole is None:
        return []
    kind = case.structure.holes.partition("-")[2]
    if kind == "flux" and case.structure.faces == "radiating":
        kind = "radiating"

    def wall_value(axis, outward, cell):
        side = case.inner if np.array_equal(cell, domain.block) else case.outer
        function = case.function(_value(case, kind, side, axis, outward))
        return _datum(case, kind, function)

    if kind == "held":
        value = case.datum(case.function(case.outer.state))
    else:  # The normal differs from wall to wall, so each has a piece of its own.
        pieces = [(domain.box(w.neighbour), wall_value(*w)) for w in domain.walls()]
        # The cell across a periodic seam does not touch its wall, which is the last.
        value = sgjax.Piecewise(pieces, pieces[-1][1])
    return [(domain.box(domain.hole), _condition(case, kind, value))]


# ---- The whole


def _evolution(case: Case, pde: sgjax.CDR, growth) -> sgjax.Evolution:
    initial = sgjax.Periodic()
    if case.structure.time != "cycle":
        initial = case.at_time(0.0, lambda side: side.state)
    if case.structure.material == "law":
        stores = {"storage": _law(case, lambda side, y: growth * side.stored(y))}
    elif case.domain.has_jumps:
        stores = {"capacity": case.by_side(lambda side: growth * side.capacity)}
    else:
        stores = {"capacity": growth * case.outer.capacity}
    return sgjax.Evolution(pde, case.units.duration, initial, **stores)


def equation(case: Case, change: Change) -> sgjax.CDR | sgjax.Evolution:
    domain = case.domain
    growth = 1 + change.nudge
    whole = domain.cell()
    holes = _holes(case)
    faces = _faces(case, change)
    if change.is_padded:
        whole[0, domain.last_cut] = -0.2
        surplus = whole.copy()
        surplus[1, domain.last_cut] = 0
        holes.append((domain.box(surplus), faces.pop(FACES[2 * domain.last_cut])))
    pde = sgjax.CDR(
        domain.box(whole),
        alpha=_alpha(case, growth),
        source=_source(case, change),
        boundary=faces,
        holes=holes,
        geometry=domain.geometry(1 + change.nudge / 10),
        **_terms(case),
    )
    return pde if case.is_steady else _evolution(case, pde, growth)
