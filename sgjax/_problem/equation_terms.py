"""The terms of a PDE and of an evolution."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, TypeAlias

import jax
import numpy as np

from .._data.datum import AbstractDatum
from .._data.piecewise import Piecewise
from .._grids.place import Place, Surface
from .._grids.samples import Request
from .._runtime.checks import Faults
from .._runtime.types import Face
from .boundary import (
    FACES,
    Condition,
    Dirichlet,
    Parts,
    Periodic,
    by_face,
    require_touching,
)
from .cdr import CDR
from .custom import laws_of
from .evolution import Evolution
from .geometry import AbstractRadial
from .law import (
    DIFFUSION,
    DRIFT,
    FLOW,
    RATE,
    REACTION,
    SOURCE,
    STORAGE,
    Law,
    split_laws,
)
from .point_sources import PointSources
from .term import Term, places_in, unless_zero

# How a face of the box enters the space. A controlled face is a Dirichlet face whose
# values a control moves: it stays open, and an equation of its own sets its trace.
FaceKind: TypeAlias = Literal["open", "dirichlet", "periodic", "controlled"]


def face_kinds(pde: CDR, controlled: Collection[Face]) -> tuple[FaceKind, ...]:
    """The kind of each face, in the order of `FACES`."""
    kinds: list[FaceKind] = []
    for k, (name, face) in enumerate(by_face(pde.boundary, pde.box.dim).items()):
        is_controlled = divmod(k, 2) in controlled
        if isinstance(face, Periodic) and is_controlled:
            raise ValueError(
                f"`actuate` names the {name} face, which is `Periodic` and has no "
                "value to control; give it another condition."
            )
        if isinstance(face, Dirichlet):
            kinds.append("controlled" if is_controlled else "dirichlet")
        else:
            kinds.append("periodic" if isinstance(face, Periodic) else "open")
    return tuple(kinds)


def load_terms(name: str, datum: Any, place: Place) -> list[Term]:
    """One term that adds a datum to the right-hand side, unless that is zero."""
    if (datum := unless_zero(datum, name)) is None:
        return []
    return [Term("load", place, (Request(name, datum),), use="load")]


def _law_terms(place: Place, laws: Sequence[Law]) -> list[Term]:
    return [Term("law", place, laws=tuple(laws), gauss=True)] if laws else []


def _surface_terms(
    name: str, condition: Condition, surface: Surface, kind: FaceKind, added: Any = None
) -> list[Term]:
    """The terms of a face or a wall, to whose value a control may be `added`."""
    place = Place(surface=surface)
    fixed = Request(name, unless_zero(condition.fixed, name))
    if kind == "controlled":
        return [Term("trace", place, (fixed,), use="load")]
    if kind == "dirichlet":
        values = tuple(
            r for r in (fixed, Request("control", added)) if r.datum is not None
        )
        return [Term("fixed", place, (Request(name, None), *values))] if values else []

    inflow, laws = split_laws(Request(name, condition.inflow), SOURCE)
    robin = Request(f"{name}.coefficient", unless_zero(condition.coefficient, name))
    robin, more_laws = split_laws(robin, REACTION)
    terms = load_terms(name, inflow.datum, place) + load_terms("control", added, place)
    terms += _law_terms(place, laws + more_laws)
    if robin.datum is not None:
        terms.append(Term("reaction", place, (robin,), use="coefficient", gauss=True))
    if condition.is_fixed is not None:
        value = Request(name, np.zeros(())) if fixed.datum is None else fixed
        terms.append(Term("fixed", place, (Request(name, condition.is_fixed), value)))
    return terms


def _is_alike(a: object, b: object) -> bool:
    """Whether two conditions may be one object, which `jit` would have copied."""
    return jax.tree.structure(a) == jax.tree.structure(b)


def _boundary_terms(
    pde: CDR, kinds: Sequence[FaceKind], added: Mapping[Face, Any], faults: Faults
) -> list[Term]:
    """The terms of every face of the box, and of every wall of its holes."""
    dim = pde.box.dim
    conditions = list(by_face(pde.boundary, dim).values())
    terms = []
    for k, face in enumerate(conditions):
        name = f"boundary[{FACES[k]!r}]"
        if isinstance(face, Parts):  # One object may serve several faces.
            faces = [
                divmod(j, 2)
                for j, other in enumerate(conditions)
                if _is_alike(other, face)
            ]
            require_touching(face.boxes, faces, pde.box, name, faults)
        where = divmod(k, 2)
        surface = Surface(*where)
        terms += _surface_terms(
            name, face.condition(), surface, kinds[k], added.get(where)
        )
    for k, (_, wall) in enumerate(pde.holes):
        for axis, end in itertools.product(range(dim), (0, 1)):
            terms += _surface_terms(
                "holes", wall.condition(), Surface(axis, end, k), "open"
            )
    return terms


def _point_terms(source: Any, dim: int) -> tuple[Any, list[Term]]:
    """The part of a source that has values, and the term of any `PointSources`."""
    if not isinstance(source, PointSources):
        return source, []
    place = Place(points=source.positions(dim))
    strengths = Request("strengths", source.strengths)
    return source.background, [Term("load", place, (strengths,))]


def pde_terms(
    pde: CDR, kinds: Sequence[FaceKind], control: Any, faults: Faults
) -> list[Term]:
    """All the terms of a steady PDE, to which a known `control` is added."""
    dim = pde.box.dim
    vector = [(dim,), ()]
    beta = unless_zero(pde.beta, "beta", vector)
    velocity = unless_zero(pde.velocity, "velocity", vector)
    source, terms = _point_terms(pde.source, dim)
    splits = [
        split_laws(Request("alpha", pde.alpha, "scalar or matrix"), DIFFUSION),
        split_laws(Request("gamma", pde.gamma), REACTION),
        split_laws(Request("beta", beta, "vector"), DRIFT),
        split_laws(Request("velocity", velocity, "vector"), FLOW),
        split_laws(Request("source", source), SOURCE),
    ]
    *coefficients, source = (request for request, _ in splits)
    laws = [law for _, found in splits for law in found]

    for term in pde.terms:
        for place in places_in(getattr(term, "where", None), "where", pde.box, faults):
            if place.surface is not None or place.is_discrete:
                terms += _law_terms(place, laws_of(term))
                continue
            inside = Piecewise([(b, 1) for b in place.region]) if place.region else None
            laws += [law._replace(support=inside) for law in laws_of(term)]
    if (function := pde.nonlinearity) is not None:
        law = Law("nonlinearity", lambda s: function(s.y, s.x), RATE)
        terms.append(Term("law", Place(), laws=(law,)))

    added = {}
    if isinstance(control, AbstractDatum):
        added = dict(control.on_faces())
        control = control.in_volume()
    if any(kinds[2 * axis + end] == "periodic" for axis, end in added):
        raise ValueError(
            "`control` acts on a face that is `Periodic` here, and has no value to add "
            "to; give that face another condition."
        )
    # On the axis of a cylinder a Lobatto node would have no weight.
    is_radial = isinstance(pde.geometry, AbstractRadial)
    return [
        Term(
            "bulk", Place(), tuple(coefficients), tuple(laws), "coefficient", is_radial
        ),
        *load_terms("source", source.datum, Place()),
        *_boundary_terms(pde, kinds, added, faults),
        *load_terms("control", control, Place()),
        *terms,
    ]


def evolution_terms(evolution: Evolution) -> list[Term]:
    """What an evolution adds to its steady PDE."""
    capacity = Request("capacity", evolution.capacity)
    laws = ()
    if evolution.storage is not None:
        capacity = Request("capacity", None)
        _, laws = split_laws(Request("storage", evolution.storage), STORAGE)
    terms = [Term("storage", Place(), (capacity,), laws, "coefficient", gauss=True)]
    if not evolution.is_periodic:
        data = Request("initial", evolution.initial), capacity
        terms.append(Term("initial", Place(instant="first"), data, laws, "load", True))
    return terms
