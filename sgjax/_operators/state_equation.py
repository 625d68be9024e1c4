"""The discrete PDE: B y + N(y) = f."""

import equinox as eqx
import jax
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.space import AbstractSpace
from .._data.charts import AbstractChart
from .._data.datum import map_over_grid
from .._grids.sampler import Samples
from .._runtime.types import Real
from .._sampling.pde import SampledPDE
from .._tracing.frozen import FrozenFunction
from .assembly import anchoring_rate, assemble_operator, with_pins
from .cdr_operator import CDROperator
from .lift import dirichlet_lift, dirichlet_offset, pinned_lift
from .mass import MassTerm
from .quadrature import GridQuadrature, PointQuadrature


class Nonlinearity(eqx.Module):
    """The user's N(y, x), on the Lobatto grid."""

    function: FrozenFunction
    quadrature: GridQuadrature
    axes: list[Real]
    lift: Real
    chart: AbstractChart | None = None

    def derivative(self, y: Volume, order: int) -> Real:
        """∂ᵏN/∂yᵏ at the nodes."""
        return self.at_values(self.quadrature.evaluate(y) + self.lift, order)

    def at_values(self, values: Volume, order: int) -> Real:

        def pointwise(value: Real, x: Real, k: int = order) -> Real:
            if k == 0:
                point = x if self.chart is None else self.chart.position(x)
                return self.function(value, point).reshape(())
            lower = lambda v: pointwise(v, x, k - 1)
            return jax.jvp(lower, (value,), (jnp.ones_like(value),))[1]

        layout, density = self.quadrature.space.layout, self.quadrature.grid.density
        found = map_over_grid(pointwise, self.axes, layout, values)
        return found if density is None else jnp.where(density > 0, density * found, 0)


class StateEquation(eqx.Module):
    """The state is `lift` plus modes, and `load` has the lift's share taken out."""

    operator: CDROperator
    load: Volume
    lift: Volume | None
    nonlinearity: Nonlinearity | None

    @property
    def space(self) -> AbstractSpace:
        return self.operator.space

    def residual(self, y: Volume) -> Volume:
        residual = self.operator.mv(y) - self.load
        if self.nonlinearity is None:
            return residual
        term = self.nonlinearity
        load = term.quadrature.test(term.derivative(y, 0))
        return residual + self.operator.interior(load)

    def jacobian(self, y: Volume) -> CDROperator:
        if self.nonlinearity is None:
            return self.operator
        term = self.nonlinearity
        rate = MassTerm(term.quadrature, term.derivative(y, 1))
        return self.operator.with_reaction(rate)

    def curvature(self, y: Volume, adjoint: Volume) -> MassTerm | None:
        """The second derivative of ⟨adjoint, residual(y)⟩."""
        if self.nonlinearity is None:
            return None
        term = self.nonlinearity
        adjoint = term.quadrature.evaluate(self.operator.interior(adjoint))
        second = term.derivative(y, 2)
        # y^1.5 has no second derivative at y = 0, where a cold start puts it.
        return MassTerm(
            term.quadrature, adjoint * jnp.where(jnp.isfinite(second), second, 0)
        )

    def to_legendre(self, y: Volume) -> Volume:
        coefficients = self.space.to_legendre(y)
        return coefficients if self.lift is None else coefficients + self.lift

    def from_legendre(self, coefficients: Volume) -> Volume:
        """The modes nearest to a state of any degree."""
        y = self.space.from_legendre(coefficients)
        return y if self.lift is None else y - self.space.from_legendre(self.lift)


def assemble_state_equation(pde: SampledPDE, control: Samples | None = None):
    operator = assemble_operator(pde)
    space, offset = operator.space, dirichlet_offset(pde)
    lift = dirichlet_lift(pde, 0.0 if offset is None else offset)
    if pde.pins is not None:
        lift = pinned_lift(pde, space, lift, 0.0 if offset is None else offset)

    def load_of(samples: Samples) -> Volume:
        return GridQuadrature(space, samples.grid).load(samples.values)

    if pde.has_dirichlet or pde.source.grid.density is not None:
        load = load_of(pde.source)
    else:  # The source may hold the level, whose rounding must stay out of the rest.
        typical = jax.lax.stop_gradient(pde.source.midrange[0])
        load = GridQuadrature(space, pde.source.grid).load(pde.source.values - typical)
        load += typical * space.from_legendre(space.one())
    if control is not None:
        load += load_of(control)
    for face in pde.faces:
        if face.value is not None and not (face.is_dirichlet or face.is_held):
            load += load_of(face.value) / space.lengths[face.axis]
    for wall in pde.walls:
        if wall.value is not None:
            load += load_of(wall.value) / space.lengths[wall.axis]
    if (sources := pde.point_sources) is not None:
        points = PointQuadrature(space, sources.in_reference(pde.box))
        load += points.against(points.modes, sources.values / pde.volume)
    load = operator.interior(load)
    for face in pde.faces:
        if face.is_held and face.value is not None and face.gain is not None:
            scale = face.gain / space.lengths[face.axis]
            load += scale * load_of(face.value)
    if pde.mean is not None and operator.anchor is not None:
        load += anchoring_rate(pde) * pde.mean * operator.anchor
    if lift is not None:
        load -= operator.on_polynomial(lift)
        if offset is not None:
            load -= offset * operator.on_one()
            lift += offset * space.one()

    nonlinearity = None
    if pde.nonlinearity is not None:
        grid = pde.nonlinearity.grid
        quadrature = GridQuadrature(space, grid)
        nodal_lift = jnp.zeros(()) if lift is None else quadrature.evaluate(lift, True)
        nonlinearity = Nonlinearity(
            pde.nonlinearity.function,
            quadrature,
            grid.axes(pde.box),
            nodal_lift,
            pde.nonlinearity.chart,
        )
    return StateEquation(with_pins(operator, pde), load, lift, nonlinearity)
