"""How values of a control enter the PDE: in the volume, on a face, or by actuators."""

import functools
from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume
from ..._basis.instants import Instants, times
from ..._basis.matrix import dense
from ..._grids.grid import Grid
from ..._problem.term import Slot
from ..._runtime.types import Number, Real, Record, Vector
from ..._sampling.actuation import ActuatorPart, ControlValues
from ..assembly import Assembly
from ..cdr_operator import CDROperator
from ..couplings import Modes, Moments
from ..forms import Forms, Quadrature
from ..quadrature import GridQuadrature
from ..unknowns import FieldSpace
from ..weight import typical_control


class ControlPlace(Record):
    """Where some of the control's values lie.

    Attributes:
        field: The one in whose equation they act.
        support: One at the values that count, and zero at others.
        weights: Of the constraints on the control, by their index.
        strength: The square of the uniform source that has about the effect of a
            control of norm one; `None` is one.
        density: That of the quadrature's grid, which weighs the values.
    """

    quadrature: Quadrature
    unknowns: FieldSpace
    field: int = eqx.field(static=True)
    support: Real
    weights: dict[int, Real]
    strength: Real | None = None
    density: Real | None = None

    @property
    def is_thin(self) -> bool:
        return self.quadrature.is_thin

    def weigh(self, values: Real) -> Real:
        return values if self.density is None else times(self.density, values)

    def evaluate(self, q: Vector) -> Real:
        """The adjoint at the values."""
        slot = Slot(self.field)
        return self.quadrature.read(self.unknowns.values(q), [slot])[slot]

    def load(self, values: Real) -> Vector:
        """The integral of a control against each basis function."""
        loads = self.quadrature.test({Slot(self.field): self.weigh(values)})
        return self.unknowns.vector(loads)

    def integrate(self, values: Real) -> Float[Real, ""]:
        return self.quadrature.integrate(self.weigh(values))

    def mass(self, weight: Real) -> Forms:
        """The form whose product is `load(weight * evaluate(q))`."""
        slot = Slot(self.field)
        return Forms(self.quadrature, {(slot, slot): self.weigh(weight)})


class ControlPlaces(NamedTuple):
    """Builds the places of a control.

    Attributes:
        operator: A steady one of the size that the controlled field's PDE has.
        when: The instants at which the control has values.
    """

    assembly: Assembly
    field: int
    operator: CDROperator
    when: Instants

    def gain(self, grid: Grid) -> Real | None:
        """What multiplies the value in a controlled Dirichlet face's equation."""
        for trace in self.assembly.sampled.traces:
            if (trace.term.field, trace.grid.face) == (self.field, grid.face):
                return trace.term.coefficient.values
        return None

    def _on_face(self, grid: Grid) -> GridQuadrature:
        """A face's quadrature, with its area over the volume among the weights."""
        assert grid.face is not None
        normal = grid.face[0]
        space = self.assembly.space
        weights = jnp.reshape(1 / space.lengths[normal], 1)
        grid = eqx.tree_at(lambda g: g.rules[normal].weights, grid, weights)
        modes = [space.at(*rule) for rule in enumerate(grid.rules)]
        controlled = self.operator.own.controlled
        if (gain := self.gain(grid)) is not None:
            modes[normal] = gain * dense(modes[normal])
        elif controlled is not None:
            modes = [controlled.of_interior(*pair) for pair in enumerate(modes)]
        modes[normal] = dense(modes[normal])
        return GridQuadrature(space, grid, modes=tuple(modes))

    def _equivalent_source(self, grid: Grid) -> Real:
        """The uniform source that does about as much as a face's value of one."""
        assert grid.face is not None
        rate = typical_control(self.operator)
        robin = self.assembly.sampled.fields[self.field].coefficients.robin
        length = self.assembly.space.lengths[grid.face[0]]
        conductance = abs(robin.get(grid.face, 0.0)) + rate * length
        gain = self.gain(grid)
        return jax.lax.stop_gradient(rate * (1 if gain is None else gain) / conductance)

    def _shape(self, part: ActuatorPart) -> tuple[Volume, Number, list[Real | None]]:
        """One steady shape's load, its equivalent source, and its weighted means."""
        grid = part.grid
        values = part.shape * grid.measure()
        if grid.face is None:
            quadrature = GridQuadrature(self.assembly.space, grid)
            load = self.operator.interior(quadrature.load(values))
            source = quadrature.integrate(abs(values))
        else:
            quadrature = self._on_face(grid)
            load = quadrature.test(values)
            source = self._equivalent_source(grid)
        mean = lambda w: None if w is None else quadrature.integrate(values * w)
        return load, source, list(map(mean, part.weights))

    def _actuators(self, shapes: Sequence[Sequence[ActuatorPart]]) -> ControlPlace:
        # Jitted, so that actuators of one kind are traced once.
        of_part = jax.jit(self._shape)

        def at_instant(arrays: list[list[tuple]]):
            totals = []
            for parts, own in zip(shapes, arrays, strict=True):
                pairs = zip(parts, own, strict=True)
                found = [of_part(ActuatorPart(part.grid, *x)) for part, x in pairs]
                totals.append(jax.tree.map(lambda x, *rest: sum(rest, x), *found))
            loads, sources, means = jax.tree.map(lambda *x: jnp.stack(x), *totals)
            return self.assembly.space.layout.split(loads, 1), sources.max(), means

        arrays = [[(x.shape, x.weights) for x in parts] for parts in shapes]
        loads, source, means = self.when.each(at_instant, arrays)
        volume = self.assembly.sampled.volume
        weights = {k: volume * x for k, x in enumerate(means) if x is not None}
        return ControlPlace(
            Quadrature(Moments(loads, volume, len(shapes)), self.when),
            self.assembly.unknowns,
            self.field,
            jnp.ones(()),
            jax.tree.map(self.when.read, weights),
            jax.lax.stop_gradient(volume * source.max() ** 2),
        )

    def everywhere(self) -> ControlPlace:
        """A control that is free everywhere is its own modes."""
        quadrature = Quadrature(Modes(self.assembly.space), self.when)
        unknowns = self.assembly.unknowns
        return ControlPlace(quadrature, unknowns, self.field, jnp.ones(()), {})

    def of(self, patch: ControlValues) -> ControlPlace:
        grid = patch.place
        if not isinstance(grid, Grid):
            return self._actuators(grid)
        space = self.assembly.space
        strength = None
        if grid.face is None:
            steady = GridQuadrature(space, grid)
        else:
            steady = self._on_face(grid)
            length = jax.lax.stop_gradient(space.lengths[grid.face[0]])
            strength = self._equivalent_source(grid) ** 2 * length
        expand = functools.partial(jax.tree.map, self.when.expand)
        return ControlPlace(
            Quadrature(steady, self.when),
            self.assembly.unknowns,
            self.field,
            expand(grid.indicator()),
            {k: w for k, w in enumerate(patch.weights) if w is not None},
            strength,
            expand(grid.density),
        )
