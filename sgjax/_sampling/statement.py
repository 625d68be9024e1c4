"""A problem as one list of terms, whose functions have been traced."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, cast

import numpy as np

from .._basis.contraction import Layout
from .._basis.elements import Degree
from .._basis.pattern import Pattern
from .._data.box import Box
from .._data.datum import jumps
from .._data.domain import Domain
from .._data.freezing import freeze_to_solve
from .._data.timed import at_time
from .._grids.mesh import Features
from .._grids.place import Place
from .._grids.sampler import Sampler, make_sampler
from .._grids.samples import Request
from .._problem.boundary import Dirichlet
from .._problem.control import (
    ControlProblem,
    Problem,
    equation_of,
    evolution_of,
    is_smooth,
)
from .._problem.control_terms import control_terms, controlled_faces
from .._problem.equation_terms import FaceKind, evolution_terms, face_kinds, pde_terms
from .._problem.evolution import steady_part
from .._problem.law import Law
from .._problem.term import Role, Term
from .._runtime.checks import Faults
from .._runtime.types import Real
from .domain import MapJacobian, domain_of
from .laws import traced_law


class Statement(NamedTuple):
    """All that is known of a problem before a space is chosen.

    Attributes:
        problem: What the user gave. Only its plain numbers are read from here on.
        terms: Their data are pytrees of arrays, which later changes cannot reach.
        kinds: How each face enters the space.
    """

    problem: Problem
    terms: list[Term]
    kinds: tuple[FaceKind, ...]
    domain: Domain | None

    @classmethod
    def of(cls, problem: Problem, control: Any, faults: Faults) -> "Statement":
        """Lists and traces a problem; `control` is the known one of `simulate`."""
        pde = steady_part(equation_of(problem))
        evolution = evolution_of(problem)
        controlled = []
        others = []
        if isinstance(problem, ControlProblem):
            controlled = controlled_faces(problem)
            others = control_terms(problem, faults)
        kinds = face_kinds(pde, controlled)
        terms = pde_terms(pde, kinds, control, faults) + others
        if evolution is not None:
            terms += evolution_terms(evolution)
        domain = domain_of(pde, faults)
        if (
            domain is not None
            and domain.chart is not None
            and domain.chart.moves_points
        ):
            jacobian = MapJacobian(domain.chart, pde.box.dim)
            terms.append(Term("map", Place(), (Request("geometry", jacobian, "any"),)))
        traced = _Tracer(pde.box, domain, evolution is not None)
        return cls(problem, list(map(traced.term, terms)), kinds, domain)

    @property
    def box(self) -> Box:
        return equation_of(self.problem).box

    @property
    def is_control(self) -> bool:
        return isinstance(self.problem, ControlProblem)

    def with_role(self, role: Role, instant: str | None = None) -> list[Term]:
        return [t for t in self.terms if (t.role, t.place.instant) == (role, instant)]

    def at(self, t: Real) -> "Statement":
        """The steady statement of one instant."""
        return self._replace(terms=at_time(self.terms, t))

    def features(self, faults: Faults) -> Features:
        """What elements in space have to follow. No box moves in time."""
        is_timed = evolution_of(self.problem) is not None
        coefficients = []
        data = []
        regions = []
        rigid = []
        points = []
        needs_nodes = False
        for term in self.at(np.zeros(())).terms if is_timed else self.terms:
            place = term.place
            normal = place.surface and place.surface.axis
            own = [request.datum for request in term.requests()]
            if term.role == "fixed" and own[0] is not None:
                needs_nodes = True
                coefficients.append(own[0])
                rigid.extend((b, normal) for b in jumps(own[0]))
            is_followed = term.use == "coefficient" or term.role == "limit"
            (coefficients if is_followed else data).extend(own)
            is_rigid = term.role == "control" and is_smooth(
                cast(ControlProblem, self.problem)
            )
            (rigid if is_rigid else regions).extend((b, normal) for b in place.region)
            if term.role in ("load", "law") and place.points is not None:
                points.append(place.points)
        if self.domain is not None:
            points = [
                self.domain.located(self.box, x, "source", faults) for x in points
            ]
        periodic = tuple(
            i for i, kind in enumerate(self.kinds[::2]) if kind == "periodic"
        )
        needs_nodes |= bool(rigid)
        return Features(
            coefficients,
            data,
            regions,
            points,
            self.domain,
            periodic,
            needs_nodes,
            rigid,
        )

    def sampler(
        self,
        degree: Degree,
        layout: Layout,
        faults: Faults,
        volumes: float | Callable[[Sequence[Pattern]], float] = 10,
    ) -> Sampler:
        """A sampler on a user's `degree`, if this many arrays of coefficients fit."""
        features = self.features(faults)
        sampler = make_sampler(self.box, degree, features, layout, faults, volumes)
        walls = enumerate(steady_part(equation_of(self.problem)).holes)
        fixed = [k for k, (_, wall) in walls if isinstance(wall, Dirichlet)]
        sampler = sampler.with_fixed_holes(fixed)
        if sampler.chart is None or sampler.chart.moves_points:
            return sampler
        # A Lobatto node on the axis has no weight, so nothing would set its trace.
        controlled = [term.place.surface for term in self.with_role("trace")]
        return dataclasses.replace(sampler, gauss_faces=controlled)


class _Tracer(NamedTuple):
    """Turns the functions of terms into programs and numbers."""

    box: Box
    domain: Domain | None
    has_time: bool

    def term(self, term: Term) -> Term:
        data = tuple(map(self.request, term.data))
        return term._replace(data=data, laws=tuple(map(self.law, term.laws)))

    def request(self, request: Request) -> Request:
        if request.datum is None:
            return request
        return request._replace(
            datum=freeze_to_solve(request.datum, request.name, *self)
        )

    def law(self, law: Law) -> Law:
        law = law._replace(
            data=tuple(map(self.request, law.data)),
            support=self.request(Request(law.name, law.support)).datum,
        )
        return traced_law(law, self.box.dim, self.has_time)
