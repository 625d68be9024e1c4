"""A problem as one list of terms, whose functions have been traced."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, TypeVar

import jax
import numpy as np
from jaxtyping import PyTree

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
from .._problem.cdr import CDR
from .._problem.control import (
    ControlProblem,
    Problem,
    equation_of,
    evolution_of,
    is_smooth,
)
from .._problem.control_terms import control_terms, controlled_faces, objective_terms
from .._problem.equation_terms import (
    EquationTerms,
    FaceKind,
    face_kinds,
    in_the_volume,
)
from .._problem.evolution import Evolution, steady_part
from .._problem.library import Control, Fixed, StateLimits, Watched
from .._problem.term import COST, TRACE, Placed, Term
from .._runtime.checks import Faults
from .._tracing.frozen import checks_pure_if
from .domain import MapJacobian, domain_of
from .laws import traced_law

T = TypeVar("T")


class Statement(NamedTuple):
    """All that is known of a problem before a space is chosen.

    Attributes:
        problem: What the user gave. Only its plain numbers are read from here on.
        terms: Their data are pytrees of arrays, which later changes cannot reach. The
            first holds the coefficients of the operator.
        kinds: How each face enters the space.
        fields: The pytree in which a state holds one array for each field.
    """

    problem: Problem
    terms: list[Placed]
    kinds: tuple[FaceKind, ...]
    domain: Domain | None
    fields: Any

    @classmethod
    def of(cls, problem: Problem, control: Any, faults: Faults) -> "Statement":
        """Lists and traces a problem; `control` is the known one of `simulate`."""
        return cls.of_fields(equation_of(problem), problem, control, faults)

    @classmethod
    def of_fields(
        cls,
        equations: PyTree[CDR | Evolution],
        problem: Problem,
        control: Any,
        faults: Faults,
        observed: int = 0,
        actuated: int = 0,
    ) -> "Statement":
        """The same for one equation, or for a dict of them that laws read by name.

        Args:
            problem: It gives the domain and the duration, and any cost and control.
            observed: The index of the field that the cost is of, in the sorted names.
            actuated: That of the field on which the control acts, known or not.
        """
        is_equation = lambda node: isinstance(node, CDR | Evolution)
        listed, fields = jax.tree.flatten_with_path(equations, is_equation)
        names = [key.key for path, _ in listed for key in path]
        pdes = [steady_part(equation) for _, equation in listed]
        pde = steady_part(equation_of(problem))
        controlled = []
        others = []
        if isinstance(problem, ControlProblem):
            controlled = controlled_faces(problem)
            others = objective_terms(problem, observed, faults)
            others += control_terms(problem, pdes[actuated], actuated, faults)
        kinds = face_kinds(pdes, controlled)
        bulk = []
        terms = []
        for k, (_, equation) in enumerate(listed):
            acts = k == actuated
            lister = EquationTerms(k, kinds, controlled if acts else (), faults)
            inside, elsewhere = lister.of_pde(pdes[k], control if acts else None)
            bulk += inside
            terms += elsewhere
            if isinstance(equation, Evolution):
                others += lister.of_evolution(equation)
        terms = [in_the_volume(bulk, pde), *terms, *others]
        domain = domain_of(pde, faults)
        if domain is not None and domain.chart and domain.chart.moves_points:
            jacobian = Request(
                "geometry", MapJacobian(domain.chart, pde.box.dim), "any"
            )
            terms.append(Placed(Place(), (Watched(jacobian),)))
        has_time = evolution_of(problem) is not None
        with checks_pure_if(faults.is_pure):
            traced = [_traced(x, pde.box, domain, has_time, names) for x in terms]
        return cls(problem, traced, kinds, domain, fields)

    @property
    def box(self) -> Box:
        return equation_of(self.problem).box

    @property
    def is_control(self) -> bool:
        return isinstance(self.problem, ControlProblem)

    def holding(self, kind: type) -> list[Placed]:
        """The places that have a term, or a condition, of one class."""
        return [placed for placed in self.terms if placed.holding(kind)]

    def at_start(self) -> list[Placed]:
        """The terms with their data at t = 0. No box moves in time."""
        is_timed = evolution_of(self.problem) is not None
        return at_time(self.terms, np.zeros(())) if is_timed else self.terms

    def features(self, faults: Faults) -> Features:
        """What elements in space have to follow."""
        coefficients = []
        data = []
        regions = []
        rigid = []
        points = []
        needs_nodes = False
        problem = self.problem
        is_rigid = isinstance(problem, ControlProblem) and is_smooth(problem)
        for placed in self.at_start():
            place = placed.place
            normal = place.surface and place.surface.axis
            for fixed in placed.holding(Fixed):
                if fixed.where is not None:
                    needs_nodes = True
                    coefficients.append(fixed.where.datum)
                    rigid.extend((box, normal) for box in jumps(fixed.where.datum))
            is_followed = placed.use == "coefficient" or placed.holding(StateLimits)
            own = coefficients if is_followed else data
            own.extend(request.datum for request in placed.requests())
            own = rigid if is_rigid and placed.holding(Control) else regions
            own.extend((box, normal) for box in place.region)
            is_in_pde = any(term.tested_by != COST for term in placed.holding(Term))
            if place.points is not None and is_in_pde:
                points.append(place.points)
        if (domain := self.domain) is not None:
            points = [domain.located(self.box, x, "source", faults) for x in points]
        return Features(
            coefficients,
            data,
            regions,
            points,
            domain,
            tuple(i for i, kind in enumerate(self.kinds[::2]) if kind == "periodic"),
            needs_nodes or bool(rigid),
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
        controlled = [
            placed.place.surface
            for placed in self.terms
            if any(term.tested_by == TRACE for term in placed.holding(Term))
        ]
        return dataclasses.replace(sampler, gauss_faces=controlled)


def _traced(
    placed: Placed, box: Box, domain: Domain | None, has_time: bool, names: list[str]
) -> Placed:
    """Turns the functions of some terms into programs and numbers."""
    frozen = [
        x._replace(datum=freeze_to_solve(x.datum, x.name, box, domain, has_time))
        for x in placed.requests()
    ]

    watched = []

    def with_law_traced(term: T) -> T:
        if not isinstance(term, Term) or term.is_linear:
            return term
        law, called = traced_law(term, names, box.dim, domain, has_time)
        if called is not None:
            watched.append(Watched(Request(law.name, called, "any")))
        return dataclasses.replace(term, coefficient=law)

    terms = tuple(map(with_law_traced, placed.with_data(frozen)))
    return placed._replace(terms=(*terms, *watched))
