"""The terms of a PDE and of an evolution."""

import itertools
from collections.abc import Collection, Mapping, Sequence
from typing import Any, Literal, NamedTuple, TypeAlias

import jax
import numpy as np

from .._data.datum import AbstractDatum
from .._data.of_state import split_by_state
from .._data.piecewise import Piecewise
from .._grids.place import Place, Surface
from .._grids.samples import Kind, Request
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
from .custom import as_laws
from .evolution import Evolution
from .geometry import AbstractRadial
from .library import Advection, Diffusion, Drift, Fixed, Initial, Rate, Reaction, Source
from .point_sources import PointSources
from .term import STORED, TRACE, Law, Placed, Term, places_in, request, unless_zero

# How a face of the box enters the space, which all fields share.
FaceKind: TypeAlias = Literal["open", "dirichlet", "periodic"]


def face_kinds(
    equations: Sequence[CDR], controlled: Collection[Face]
) -> tuple[FaceKind, ...]:
    """The kind of each face, in the order of `FACES`.

    The space leaves out a face on which every field is fixed. Where only some are, a
    mask fixes those, and where a control moves the values, a term does.
    """
    dim = equations[0].box.dim
    conditions = [by_face(pde.boundary, dim).values() for pde in equations]
    kinds: list[FaceKind] = []
    for k, faces in enumerate(zip(*conditions, strict=True)):
        is_controlled = divmod(k, 2) in controlled
        if isinstance(faces[0], Periodic) and is_controlled:
            raise ValueError(
                f"`actuate` names the {FACES[k]} face, which is `Periodic` and has no "
                "value to control; give it another condition."
            )
        if all(isinstance(face, Dirichlet) for face in faces) and not is_controlled:
            kinds.append("dirichlet")
        else:
            kinds.append("periodic" if isinstance(faces[0], Periodic) else "open")
    return tuple(kinds)


def _is_alike(a: object, b: object) -> bool:
    """Whether two conditions may be one object, which `jit` would have copied."""
    return jax.tree.structure(a) == jax.tree.structure(b)


def _on(place: Place, terms: Sequence[Any], *options: Any, **more: Any) -> list[Placed]:
    return [Placed(place, tuple(terms), *options, **more)] if terms else []


class EquationTerms(NamedTuple):
    """Lists the terms in the equation of one field.

    Attributes:
        controlled: The faces to whose values an unknown control is added.
    """

    field: int
    kinds: Sequence[FaceKind]
    controlled: Collection[Face]
    faults: Faults

    def _split(
        self, form: type[Term], name: str, datum: Any, kind: Kind = "scalar", **options
    ) -> tuple[list[Term], list[Term]]:
        """The term of a datum's plain part, if any, and one for each law in it."""
        rest, found = split_by_state(datum)
        options["field"] = self.field
        laws = [
            form(Law(law, name, kind, entry), support=request(name, where), **options)
            for law, where, entry in found
        ]
        if rest is None:
            return [], laws
        return [form(Request(name, rest, kind), **options)], laws

    def _loads(self, name: str, datum: Any, place: Place, **options) -> list[Placed]:
        if (datum := unless_zero(datum, name)) is None:
            return []
        source = Source(Request(name, datum), field=self.field, **options)
        return _on(place, [source], "load")

    def _natural(self, name: str, condition: Condition, place: Place) -> list[Placed]:
        """The terms of a surface that the space leaves open."""
        inflow, laws = self._split(Source, name, unless_zero(condition.inflow, name))
        coefficient = unless_zero(condition.coefficient, name)
        robin, more = self._split(Reaction, f"{name}.coefficient", coefficient)
        fixed = []
        if condition.is_fixed is not None:
            value = unless_zero(condition.fixed, name)
            value = Request(name, np.zeros(()) if value is None else value)
            where = Request(name, condition.is_fixed)
            fixed = [Fixed((value,), where, field=self.field)]
        return [
            *_on(place, inflow, "load"),
            *_on(place, laws + more, gauss=True),
            *_on(place, robin, "coefficient", gauss=True),
            *_on(place, fixed),
        ]

    def _face(self, k: int, face: Any, added: Any) -> list[Placed]:
        """The terms of a face, to whose value a known control may be `added`."""
        name = f"boundary[{FACES[k]!r}]"
        place = Place(surface=Surface(*divmod(k, 2)))
        if not isinstance(face, Dirichlet):
            loads = self._loads("control", added, place)
            return self._natural(name, face.condition(), place) + loads
        value = unless_zero(face.value, name)
        if divmod(k, 2) in self.controlled:  # The term is ∫ (y − value − u) μ.
            one = Request(name, np.ones(()))
            trace = Reaction(one, field=self.field, tested_by=TRACE)
            loads = self._loads(name, value, place, tested_by=TRACE)
            return [x._replace(gauss=True) for x in (Placed(place, (trace,)), *loads)]
        values = tuple(filter(None, (request(name, value), request("control", added))))
        if self.kinds[k] == "dirichlet":
            return _on(place, [Fixed(values, field=self.field)] if values else [])
        values = values or (Request(name, np.zeros(())),)
        return _on(place, [Fixed(values, Request(name, np.ones(())), field=self.field)])

    def _boundary(self, pde: CDR, added: Mapping[Face, Any]) -> list[Placed]:
        """The terms of every face of the box, and of every wall of its holes."""
        dim = pde.box.dim
        conditions = list(by_face(pde.boundary, dim).values())
        terms = []
        for k, face in enumerate(conditions):
            if isinstance(face, Parts):  # One object may serve several faces.
                alike = (j for j, x in enumerate(conditions) if _is_alike(x, face))
                name = f"boundary[{FACES[k]!r}]"
                faces = [divmod(j, 2) for j in alike]
                require_touching(face.boxes, faces, pde.box, name, self.faults)
            terms += self._face(k, face, added.get(divmod(k, 2)))
        for k, (_, wall) in enumerate(pde.holes):
            for axis, end in itertools.product(range(dim), (0, 1)):
                place = Place(surface=Surface(axis, end, k))
                terms += self._natural("holes", wall.condition(), place)
        return terms

    def _users(self, pde: CDR) -> tuple[list[Term], list[Placed]]:
        """The user's own terms: those in the volume, and those placed elsewhere."""
        inside = []
        elsewhere = []
        for term in pde.terms:
            where = getattr(term, "where", None)
            for place in places_in(where, "where", pde.box, self.faults):
                laws = as_laws(term, self.field)
                if place.surface is not None or place.is_discrete:
                    elsewhere += _on(place, laws, gauss=True)
                    continue
                region = [(box, 1) for box in place.region]
                for law in laws:
                    if region:
                        law.support = Request(law.coefficient.name, Piecewise(region))
                    inside.append(law)
        if (function := pde.nonlinearity) is not None:
            law = Law(lambda s: function(s.y, s.x), "nonlinearity", "scalar")
            elsewhere += _on(Place(), [Rate(law, field=self.field)])
        return inside, elsewhere

    def of_pde(self, pde: CDR, control: Any) -> tuple[list[Term], list[Placed]]:
        """The terms of a steady PDE, to which a known `control` is added.

        Returns:
            The terms that make up the operator in the volume, and all the others.
        """
        vector = [(pde.box.dim,), ()]
        source = pde.source
        points = []
        if isinstance(source, PointSources):
            place = Place(points=source.positions(pde.box.dim))
            strengths = Source(Request("strengths", source.strengths), field=self.field)
            points = _on(place, [strengths])
            source = source.background
        velocity = unless_zero(pde.velocity, "velocity", vector)
        splits = [
            self._split(Diffusion, "alpha", pde.alpha, "scalar or matrix"),
            self._split(Reaction, "gamma", unless_zero(pde.gamma, "gamma")),
            self._split(Drift, "beta", unless_zero(pde.beta, "beta", vector), "vector"),
            self._split(Advection, "velocity", velocity, "vector"),
        ]
        loads, laws = self._split(Source, "source", unless_zero(source, "source"))
        inside, elsewhere = self._users(pde)
        added = {}
        if isinstance(control, AbstractDatum):
            added = dict(control.on_faces())
            control = control.in_volume()
        if any(self.kinds[2 * axis + end] == "periodic" for axis, end in added):
            raise ValueError(
                "`control` acts on a face that is `Periodic` here, and has no value to "
                "add to; give that face another condition."
            )
        bulk = [term for plain, found in splits for term in plain + found]
        return bulk + laws + inside, [
            *_on(Place(), loads, "load"),
            *self._boundary(pde, added),
            *self._loads("control", control, Place()),
            *points,
            *elsewhere,
        ]

    def of_evolution(self, evolution: Evolution) -> list[Placed]:
        """What an evolution adds to its steady PDE."""
        if evolution.storage is None:
            stated = Reaction, "capacity", evolution.capacity
        else:
            stated = Rate, "storage", evolution.storage
        plain, laws = self._split(*stated, tested_by=STORED)
        stored = plain if evolution.storage is None else laws
        terms = _on(Place(), stored, "coefficient", gauss=True)
        if evolution.is_periodic:
            return terms
        initial = Initial(Request("initial", evolution.initial), field=self.field)
        return terms + _on(Place(instant="first"), [initial, *stored], "load", True)


def in_the_volume(terms: Sequence[Term], pde: CDR) -> Placed:
    """The operator's terms of all fields, which share one grid."""
    # On the axis of a cylinder a Lobatto node would have no weight.
    is_radial = isinstance(pde.geometry, AbstractRadial)
    return Placed(Place(), tuple(terms), "coefficient", is_radial)
