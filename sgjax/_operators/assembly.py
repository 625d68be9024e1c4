"""Putting a problem's terms on a space, and B from those that are linear."""

import dataclasses
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from .._basis.axis import ElementAxis
from .._basis.contraction import Volume, inner
from .._basis.fourier_like import FourierLikeBasis, with_robin_ends
from .._basis.instants import AtTheEnd, Instants
from .._basis.nodal import NodalBasis
from .._basis.space import AbstractSpace, ModalSpace, NodalSpace
from .._problem.library import Diffusion, Reaction
from .._problem.term import COST, Slot, has_written
from .._runtime.programs import small_program
from .._runtime.types import Real
from .._sampling.coefficients import along_axes, is_robin
from .._sampling.density import Density
from .._sampling.sampled import Sampled
from .cdr_operator import CDROperator, FieldTraits
from .controlled_faces import ControlledFaces
from .couplings import Modes, Moments, Series
from .forms import Forms, Quadrature, merged
from .integrand import Integrand
from .nodes import free_nodes
from .quadrature import AbstractCoupling, GridQuadrature, quadrature_on
from .unknowns import FieldSpace


def _robin_ratios(sampled: Sampled, axis: int) -> Float[Array, " 2"] | None:
    """For each end, the ratio in ψ′·n + ratio·ψ = 0 that suits all the fields."""
    ratios = []
    for own in (field.coefficients for field in sampled.fields):
        if (axis, 0) in own.robin or (axis, 1) in own.robin:
            ends = jnp.array([own.robin.get((axis, end), 0) for end in (0, 1)])
            alpha = along_axes(own.alpha.midrange, sampled.box.dim)[axis]
            ratios.append(jnp.maximum(ends, 0) * sampled.box.lengths[axis] / 2 / alpha)
    return jnp.stack(ratios).mean(axis=0) if ratios else None


def _make_space(sampled: Sampled, is_open: bool) -> AbstractSpace:
    bases = []
    for i, axis in enumerate(sampled.axes):
        ends = [] if is_open else sampled.dirichlet_ends(i)
        dirichlet = 0 in ends, 1 in ends
        is_periodic = sampled.is_periodic(i) and not is_open
        ratios = None if is_open else _robin_ratios(sampled, i)
        if isinstance(axis, ElementAxis):
            bases.append(NodalBasis(axis, dirichlet, ratios, is_periodic))
            continue
        basis = FourierLikeBasis(axis.degree, dirichlet, is_periodic)
        bases.append(basis if ratios is None else with_robin_ends(basis, ratios))
    kind = NodalSpace if sampled.is_cut else ModalSpace
    return kind(tuple(bases), jnp.asarray(sampled.box.lengths), sampled.layout)


def anchoring_rate(sampled: Sampled, field: int) -> Float[Real, ""]:
    """A reaction that is weaker than the field's slowest diffusion."""
    own = sampled.fields[field].coefficients
    alpha = along_axes(own.alpha.low, sampled.box.dim)
    return jax.lax.stop_gradient(jnp.min(alpha / sampled.box.lengths**2))


class Assembly(NamedTuple):
    """A problem's samples, with the space on which they are to be integrated.

    Attributes:
        bulk: The quadrature of the operator's coefficients.
    """

    sampled: Sampled
    unknowns: FieldSpace
    bulk: GridQuadrature

    @classmethod
    def of(cls, sampled: Sampled, is_open: bool = False) -> "Assembly":
        """With `is_open`, test functions are free at every node of every face."""
        space = _make_space(sampled, is_open)
        free = tuple(
            None if is_open else free_nodes(space, sampled.nodes, field.masked)
            for field in sampled.fields
        )
        unknowns = FieldSpace(space, sampled.when, free, sampled.structure)
        bulk = GridQuadrature(space, sampled.bulk, keep_slopes=True)
        return cls(sampled, unknowns, bulk)

    @property
    def space(self) -> AbstractSpace:
        return self.unknowns.space

    def is_constant(self, density: Density) -> bool:
        """Whether a term has one coefficient over the whole of a plain box."""
        samples = density.term.coefficient
        if not (
            density.is_whole and density.grid.is_uniform and density.term.is_linear
        ):
            return False
        rank = len(self.sampled.when.shape)
        return samples is None or all(x.ndim <= rank for x in samples.components)

    def _is_diagonal(self, density: Density) -> bool:
        """Whether a term of the PDE is diagonal in the unknowns, exactly."""
        sampled = self.sampled
        term = density.term
        if term.tested_by == COST or density.instant or not self.is_constant(density):
            return False
        if not isinstance(term, Diffusion):
            return isinstance(term, Reaction)
        # Robin modes make stiffness and face term diagonal together, not either alone.
        has_faces = any(field.coefficients.robin for field in sampled.fields)
        has_flux_laws = any(has_written(x.term, "flux") for x in sampled.laws)
        is_slanted = len(term.coefficient.components) > sampled.box.dim
        return not (sampled.is_cut or has_faces or has_flux_laws or is_slanted)

    def when(self, density: Density) -> Instants:
        """The instants at which a term counts."""
        time = self.sampled.time
        if time is None or density.instant == "first":
            return Instants()
        return AtTheEnd(time) if density.instant == "last" else self.sampled.when

    def integrand(
        self, density: Density, steady: AbstractCoupling | None = None
    ) -> Integrand:
        """A term on this space, by default with the quadrature of its own nodes."""
        grid = density.grid
        is_on_bulk = density.is_bulk or (
            density.is_whole and grid.is_lobatto and self.bulk.grid.is_lobatto
        )
        if steady is None and self._is_diagonal(density):
            steady = Series(self.space)
        elif steady is None and is_on_bulk:
            steady = self.bulk
        elif steady is None:
            dim = self.space.dim
            orders = [slot.order for slot in density.inputs(dim) + density.outputs(dim)]
            steady = quadrature_on(self.space, grid, self.sampled.box, max(orders) >= 0)
        when = self.when(density)
        return Integrand(
            dataclasses.replace(density, is_bulk=steady is self.bulk),
            dataclasses.replace(self.sampled.frame, when=when),
            Quadrature(steady, when),
            {},
        )

    def in_modes(self, forms: Forms) -> Forms:
        """Forms on Legendre coefficients as the diagonal ones that they equal."""
        steady, when = forms.quadrature.steady, forms.quadrature.when
        if not isinstance(steady, Series):
            return forms
        return Forms(Quadrature(Modes(self.space), when), forms.weights)

    def forms(self, integrand: Integrand) -> Forms:
        """The forms of a linear term."""
        density = integrand.density
        on_face = is_robin(density) and density.surface and density.surface.hole is None
        forms = self.in_modes(integrand.jacobian({}))
        return dataclasses.replace(forms, is_robin=bool(on_face))

    def mean_weights(self) -> Volume:
        """What gives the physical mean of a function, from its unknowns."""
        one = self.space.from_legendre(self.space.one())
        if (density := self.bulk.grid.density) is None:
            return one
        load = self.bulk.test(density)
        return load / inner(load, one)

    def _anchor(self, field: int) -> Forms:
        """A weak reaction on the mean alone, which makes a floating field regular."""
        moments = Moments(self.mean_weights()[None], 1.0, 1)
        weights = {(Slot(field), Slot(field)): anchoring_rate(self.sampled, field)}
        return Forms(Quadrature(moments, Instants()), weights)

    def _traits(self, field: int) -> FieldTraits:
        sampled = self.sampled
        own = sampled.fields[field]
        found = own.coefficients
        alpha = found.alpha
        dim = sampled.box.dim
        gamma = found.gamma.midrange[0]
        extremes = jnp.stack([along_axes(alpha.low, dim).min(), alpha.high.max()])
        traces = [x.grid for x in sampled.traces if x.term.field == field]
        return FieldTraits(
            alpha=along_axes(alpha.midrange, dim),
            gamma=gamma if own.mean is None else anchoring_rate(sampled, field),
            capacity=found.capacity and found.capacity.midrange[0],
            extremes=extremes,
            is_isotropic=len(alpha.low) == 1,
            masked=tuple(dataclasses.replace(x, values=None) for x in own.masked),
            controlled=ControlledFaces.of(traces, self.space),
        )

    def operator(self, integrands: list[Integrand]) -> CDROperator:
        """The sum of the forms of those terms that are linear."""
        fields = list(enumerate(self.sampled.fields))
        linear = [x for x in integrands if x.density.term.is_linear and x.inputs]
        parts = [
            Forms(Quadrature(self.bulk, self.sampled.when), {}, is_bulk=True),
            *map(self.forms, linear),
            *(self._anchor(k) for k, field in fields if field.mean is not None),
        ]
        traits = tuple(self._traits(k) for k, _ in fields)
        return CDROperator(self.unknowns, merged(parts), traits)


@small_program
def operator_of(sampled: Sampled) -> CDROperator:
    """B alone."""
    assembly = Assembly.of(sampled)
    return assembly.operator(list(map(assembly.integrand, sampled.equation_terms)))
