"""The discrete PDE: B y + N(y) = f, where N is the sum of the laws."""

import dataclasses
import functools
from collections.abc import Callable
from typing import Any, cast

import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.space import AbstractSpace
from .._grids.samples import Samples
from .._runtime.checks import epsilon
from .._runtime.types import Real, Record
from .._sampling.pde import SampledPDE
from .._sampling.pullback import as_matrix, diagonal_step
from .assembly import anchoring_rate, assemble_operator, mass_term
from .cdr_operator import CDROperator
from .lamination import (
    Coefficients,
    Components,
    has_slivers,
    laminated,
    relief,
    wall_factors,
    with_walls,
)
from .laws import DiscreteLaw, Weakest, weakest_of
from .lift import dirichlet_lift, dirichlet_offset
from .mass import Mass
from .quadrature import AbstractQuadrature


class StateEquation(Record):
    """The state is `lift` plus modes, and `load` has the lift's share taken out.

    Attributes:
        operator: B, with typical numbers for an α that depends on the state. It sets
            the scales of norms and controls.
        linear_alpha: The α of B itself, if that differs.
        stored: In an evolution, the laws of what is stored.
        walls: What slipping Dirichlet walls do to α, if that depends on the state.
    """

    operator: CDROperator
    linear_alpha: Components | None
    load: Volume
    lift: Volume | None
    laws: tuple[DiscreteLaw, ...]
    stored: tuple[DiscreteLaw, ...]
    walls: dict[int, Real]

    @property
    def space(self) -> AbstractSpace:
        return self.operator.space

    @property
    def is_linear(self) -> bool:
        return not (self.laws or self.stored)

    @property
    def linear(self) -> CDROperator:
        """The part that does not depend on the state."""
        if self.linear_alpha is None:
            return self.operator
        return self.operator.with_alpha(self.linear_alpha)

    def residual(self, y: Volume) -> Volume:
        residual = self.linear.mv(y) - self.load
        loads = [law.load(y) for law in self.laws]
        if self._flux_laws and has_slivers(self.operator.quadrature.grid):
            loads.append(-self._relief(y))
        if not loads:
            return residual
        return residual + self.operator.interior(sum(loads[1:], loads[0]))

    @property
    def _flux_laws(self) -> list[DiscreteLaw]:
        return [x for x in self.laws if x.law.is_bulk and x.law.kind.is_flux]

    def flux(self, y: Volume) -> list[Real]:
        """F at the nodes of the coefficients, for the PDE on the box."""
        operator = self.linear
        if operator.constant_alpha is not None:
            operator = operator.with_alpha(tuple(operator.constant_alpha))
        flux, _ = operator.flux_and_rate(self.to_legendre(y), in_legendre=True)
        for law in self._flux_laws:
            flux = list(map(jnp.add, flux, jnp.moveaxis(law.results(y), -1, 0)))
        return list(flux)

    def _tangent(self, y: Volume) -> CDROperator:
        """The Jacobian, but for what slivers and slipping walls do."""
        operator = self.linear
        for law in self.laws:
            operator = operator.plus(law.derivative(y), law.law)
        return operator

    def _relief(self, y: Volume) -> Volume:
        tangent = self._tangent(y)
        assert tangent.alpha is not None
        coefficients = Coefficients(tangent.alpha, tangent.beta, tangent.velocity)
        quadrature = tangent.quadrature
        rate, flux = relief(quadrature.grid, coefficients, self.flux(y))
        alpha = as_matrix(tangent.alpha, self.space.dim)
        dim = self.space.dim
        state = self.to_legendre(y)
        slopes = quadrature.gradient(state, quadrature.evaluate(state, True), True)
        for axis, factor in self.walls.items():
            flux[axis] -= factor * alpha[axis * (dim + 1)] * slopes[axis]
        return quadrature.test_with_flux(rate, flux)

    def jacobian(self, y: Volume, is_guarded: bool = False) -> CDROperator:
        """The derivative of `residual`.

        Args:
            is_guarded: Whether the typical α takes over where the true one vanishes,
                as that of a power law does at a cold start.
        """
        operator = self._tangent(y)
        if not self._flux_laws or operator.alpha is None:
            return operator
        alpha = operator.alpha
        typical = cast(Components, self.operator.alpha)
        dim = self.space.dim
        if len(alpha) > len(typical):
            typical = as_matrix(typical, dim)
        if is_guarded:
            is_lost = alpha[0] <= 100 * epsilon() * typical[0]
            alpha = tuple(map(functools.partial(jnp.where, is_lost), typical, alpha))
        diagonal = jax.lax.stop_gradient(alpha[:: diagonal_step(alpha, dim)])
        # Only preconditioners use the midrange, for which holes do not count.
        middles = (
            jnp.stack([a.max() + jnp.where(a > 0, a, a.max()).min() for a in diagonal])
            / 2
        )
        midrange = jnp.where(middles > 0, middles, operator.midrange_alpha)
        flows = operator.beta, operator.velocity
        alpha, beta, velocity = laminated(
            operator.quadrature.grid, Coefficients(alpha, *flows)
        )
        operator = operator.with_alpha(with_walls(alpha, self.walls, dim))
        return dataclasses.replace(
            operator, beta=beta, velocity=velocity, midrange_alpha=midrange
        )

    def curvature(self, y: Volume, adjoint: Volume) -> Mass:
        """The second derivative of ⟨adjoint, residual(y)⟩."""
        adjoint = self.operator.interior(adjoint)
        return Mass.of_curvature([law.curvature(y, adjoint) for law in self.laws])

    def rounding(self, y: Volume) -> Volume:
        """About the error of the residual's laws, which see all of y."""
        return sum((law.rounding(y) for law in self.laws), jnp.zeros_like(y))

    def weakest(self, y: Volume) -> tuple[Weakest, Real] | None:
        """Where a law that has to stay positive is least, and its margin there."""
        return weakest_of(self.laws + self.stored, y)

    def _with_laws(self, change: Callable[[DiscreteLaw], DiscreteLaw], **others: Any):
        laws, stored = (tuple(map(change, x)) for x in (self.laws, self.stored))
        return dataclasses.replace(self, laws=laws, stored=stored, **others)

    def raised(self, level: Real) -> "StateEquation":
        """The same equation, with a constant added to its lift."""
        lift = level * self.space.one()
        return self._with_laws(
            lambda law: law.raised(level),
            load=self.load - level * self.linear.on_one(),
            lift=lift if self.lift is None else self.lift + lift,
        )

    def moved(self, modes: Volume) -> "StateEquation":
        """The same equation, with these unknowns moved into its lift."""
        return self._with_laws(
            lambda law: law.moved(modes),
            load=self.load - self.linear.mv(modes),
            lift=self.to_legendre(modes),
        )

    def to_legendre(self, y: Volume) -> Volume:
        coefficients = self.space.to_legendre(y)
        return coefficients if self.lift is None else coefficients + self.lift

    def from_legendre(self, coefficients: Volume) -> Volume:
        """The modes nearest to a state of any degree."""
        y = self.space.from_legendre(coefficients)
        return y if self.lift is None else y - self.space.from_legendre(self.lift)

    def adjoint_to_legendre(self, q: Volume) -> Volume:
        return self.space.to_legendre(self.operator.interior(q))

    def adjoint_from_legendre(self, coefficients: Volume) -> Volume:
        return self.space.from_legendre(coefficients)


def _load(samples: Samples, pde: SampledPDE, space: AbstractSpace) -> Volume:
    quadrature, values = mass_term(samples, space, pde.box)
    assert isinstance(quadrature, AbstractQuadrature)
    grid = samples.grid
    if pde.has_dirichlet or grid.share is not None or not grid.is_uniform:
        return quadrature.load(values)
    # The source may hold the level, whose rounding must stay out of the rest.
    typical = jax.lax.stop_gradient(samples.midrange[0])
    return quadrature.load(values - typical) + typical * space.from_legendre(
        space.one()
    )


def assemble_state_equation(pde: SampledPDE) -> StateEquation:
    """The equation on its space, with the Dirichlet values in its lift."""
    operator = assemble_operator(pde)
    space = operator.space
    loads = [_load(term.samples, pde, space) for term in pde.loads]
    load = operator.interior(sum(loads[1:], loads[0])) if loads else space.zeros()
    for trace in pde.traces:
        if trace.value is not None:
            load += trace.gain * _load(trace.value, pde, space)
    if pde.mean is not None and operator.anchor is not None:
        load += anchoring_rate(pde) * pde.mean * operator.anchor
    offset = dirichlet_offset(pde)
    lift = dirichlet_lift(pde, space, 0.0 if offset is None else offset)
    laws, stored = (
        tuple(DiscreteLaw.on(law, operator, pde.box, lift) for law in given)
        for given in (pde.laws, pde.stored)
    )
    walls = wall_factors(pde) if laws else {}
    equation = StateEquation(
        operator, pde.linear_alpha, load, lift, laws, stored, walls
    )
    if lift is not None:
        load -= equation.linear.on_polynomial(lift)
        equation = dataclasses.replace(equation, load=load)
    return equation if offset is None else equation.raised(offset)
