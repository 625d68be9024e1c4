"""Bounds on the state, at each Lobatto node that no Dirichlet face fixes.

In time they hold at the Radau nodes. Those include each element's end, where the state
is most accurate and the next element starts.
"""

import dataclasses
import functools
from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._basis.contraction import Volume, inner
from ..._basis.instants import AtRadauNodes, Instants, plus, times
from ..._basis.space import AbstractSpace
from ..._grids.grid import lobatto_grid
from ..._problem.term import Slot
from ..._runtime.checks import epsilon
from ..._runtime.types import Number, Real, Record, Vector
from ..._sampling.state_bounds import NodalLimits
from ..cdr_operator import CDROperator
from ..controls.law import ControlLaw
from ..couplings import Modes
from ..forms import Forms, Quadrature
from ..mass import Mass
from ..quadrature import AbstractCoupling, GridQuadrature
from ..state_equation import StateEquation
from ..systems import SaddleSystem
from ..unknowns import FieldSpace
from ..weight import typical_control
from .base import AbstractConstraints
from .integrals import Integrals


class _NodalValues(AbstractCoupling):
    """One polynomial's values at its free nodes, times the roots of their weights."""

    space: AbstractSpace
    matrices: list[Real]

    def evaluate(self, x, in_legendre=False):
        return self.space.layout.contract(self.matrices, x)

    def test(self, values):
        return self.space.layout.contract([m.T for m in self.matrices], values)

    def integrate(self, values):
        return values.sum()

    def dual(self) -> "_NodalValues":
        """The coupling whose `test` inverts this `evaluate`, and vice versa."""
        return _NodalValues(self.space, [jnp.linalg.inv(m).T for m in self.matrices])


class Nodes(Record):
    """Where a field is bounded: its values there, times the roots of their weights.

    Attributes:
        roots: Those roots.
    """

    unknowns: FieldSpace
    field: int = eqx.field(static=True)
    quadrature: Quadrature
    roots: Volume

    @classmethod
    def of(cls, unknowns: FieldSpace, field: int) -> "Nodes":
        space = unknowns.space
        matrices = space.to_nodal()
        steady = Modes(space) if matrices is None else _NodalValues(space, matrices)
        roots = space.node_roots()
        if (time := unknowns.when.axis) is None:
            return cls(unknowns, field, Quadrature(steady, Instants()), roots)
        when = AtRadauNodes(time)
        roots = times(when.roots(), roots[None])
        return cls(unknowns, field, Quadrature(steady, when), roots)

    @property
    def takes_springs(self) -> bool:
        """Whether an exact solve can take in `springs`."""
        is_nodal = isinstance(self.quadrature.steady, Modes)
        return is_nodal or self.unknowns.when.axis is not None

    def shaped(self, vector: Real) -> Volume:
        split = self.unknowns.space.layout.split
        return split(vector.reshape(self.unknowns.shape))

    def own(self, y: Vector) -> Volume:
        """The bounded field's array."""
        return jax.tree.leaves(y)[self.field]

    def _through(self, x: Volume, is_dual: bool, is_transposed: bool) -> Volume:
        steady, when = self.quadrature.steady, self.quadrature.when
        if is_dual and isinstance(steady, _NodalValues):
            steady = steady.dual()
        x = when.each(steady.test if is_transposed else steady.evaluate, x)
        if not isinstance(when, AtRadauNodes):
            return x
        rotation = when.rotation()
        return when.time.within_elements(rotation.T if is_transposed else rotation, x)

    def values(self, y: Volume) -> Volume:
        return self._through(y, is_dual=False, is_transposed=False)

    def load(self, forces: Volume) -> Vector:
        """The transpose of `values`, as a vector of all the fields."""
        load = self._through(forces, is_dual=False, is_transposed=True)
        return self.unknowns.only(self.field, load)

    def state(self, values: Volume) -> Volume:
        """The inverse of `values`."""
        return self._through(values, is_dual=True, is_transposed=True)

    def forces(self, load: Volume) -> Volume:
        """The inverse of the transpose of `values`."""
        return self._through(load, is_dual=True, is_transposed=False)

    def springs(self, stiffness: Volume) -> Forms:
        """The form whose product is `load(stiffness * values(y))`."""
        slot = Slot(self.field)
        return Forms(self.quadrature, {(slot, slot): stiffness})


class StateBounds(AbstractConstraints):
    """One constraint for each node, followed by any integral constraints.

    A node's value is y there, times the root of its weight, over `scale`. The norm of
    the values is then that of the field.

    Attributes:
        compliance: How far a unit multiplier on each eigenfunction moves the values,
            if the control is free and the coefficients are constant. `None` if the
            control is on faces or actuators.
    """

    lower: Float[Real, " m"]
    upper: Float[Real, " m"]
    nodes: Nodes
    scale: Float[Real, ""]
    compliance: Volume | None
    integrals: Integrals | None

    def _split(self, vector: Real) -> tuple[Volume, Real]:
        size = self.nodes.roots.size
        return self.nodes.shaped(vector[:size]), vector[size:]

    def values(self, y, q, multipliers, law):
        nodal = self.nodes.values(self.nodes.own(y)).ravel() / self.scale
        if self.integrals is None:
            return nodal
        rest = self.integrals.values(y, q, self._split(multipliers)[1], law)
        return jnp.concatenate([nodal, rest])

    def allowances(self, y, q, multipliers, law, rtol):
        roots = self.nodes.roots
        peak = abs(
            self.nodes.values(self.nodes.own(y)) / jnp.where(roots > 0, roots, 1)
        ).max()
        nodal = 3 * rtol * peak / self.scale * roots.ravel()
        if self.integrals is None:
            return nodal
        rest = self.integrals.allowances(y, q, self._split(multipliers)[1], law, rtol)
        return jnp.concatenate([nodal, rest])

    def with_force(self, residual, multipliers):
        nodal, rest = self._split(multipliers)
        residual = jax.tree.map(jnp.add, residual, self.nodes.load(nodal / self.scale))
        if self.integrals is None:
            return residual
        return self.integrals.with_force(residual, rest)

    def of_integrals(self, multipliers):
        return self.integrals and self.integrals.of_integrals(
            self._split(multipliers)[1]
        )

    def from_integrals(self, multipliers):
        nodal = jnp.zeros(self.nodes.roots.size)
        if self.integrals is None:
            return nodal
        return jnp.concatenate([nodal, self.integrals.from_integrals(multipliers)])

    def share_in_contact(self, multipliers: Real) -> Float[Real, ""]:
        """The share of the domain with a multiplier; one if there is none."""
        nodal, rest = self._split(multipliers)
        share = ((nodal != 0) * self.nodes.roots**2).sum()
        return jnp.where((share > 0) & ~rest.any(), share, 1)

    def springs(self, active: Bool[Real, " m"], damping: Number) -> Forms:
        """The form of a penalty 1 / `damping` on these nodes' values."""
        return self.nodes.springs(self._split(active)[0] / (damping * self.scale**2))

    def through_nodes(self, function: Callable[[Volume], Volume], vector: Real) -> Real:
        """Maps the nodes' part of a vector, and leaves that of the integrals."""
        nodal, rest = self._split(vector)
        return jnp.concatenate([function(nodal).ravel(), rest])

    def _modal_stiffness(
        self, system: SaddleSystem, damping: Number
    ) -> Callable[[Volume], Volume]:
        """`stiffness` on the unknowns, as if the coefficients were constant."""
        if system.operator.time is None:
            factors = 1 / (jnp.asarray(self.compliance) + damping)
            return self.nodes.unknowns.of_field(self.nodes.field).in_eigenbasis(
                lambda x: factors * x
            )
        # In time the modes are not diagonal, so this solves with a spring on each.
        system = system.of_field(self.nodes.field)
        stiffness = 1 / (jnp.maximum(damping, epsilon() ** 0.5) * self.scale**2)
        mass = system.state_mass
        sprung = dataclasses.replace(mass, level=mass.level + stiffness)
        system = dataclasses.replace(system, state_mass=sprung)
        inverse = system.diagonal_inverse(system.operator.diagonal())

        def force(stretch: Volume) -> Volume:
            moved, _ = inverse((stiffness * stretch, jnp.zeros_like(stretch)))
            return self.scale**2 * stiffness * (stretch - moved)

        return force

    def stiffness(
        self, system: SaddleSystem, damping: Number
    ) -> Callable[[Real], Real]:
        """About the multipliers that move the values by a given amount."""
        if self.compliance is None:
            return lambda vector: vector
        in_modes = self._modal_stiffness(system, damping)
        on_nodes = lambda values: self.nodes.forces(in_modes(self.nodes.state(values)))
        return functools.partial(self.through_nodes, on_nodes)


def _at_free_nodes(values: Real, space: AbstractSpace, choose: Callable) -> Volume:
    """From each element's own nodes; `choose` picks where two elements meet."""
    if values.ndim == 0:
        return values
    for i, (axis, basis) in enumerate(zip(space.axes, space.bases, strict=True)):
        tables = axis.pattern.tables
        free = np.arange(basis.size) + basis.dirichlet[0]
        joined = tables.joined[tables.is_entry]
        first, stop = (
            np.searchsorted(joined, free, side) for side in ("left", "right")
        )
        if basis.periodic:
            stop[0] = axis.size
        values = choose(jnp.take(values, first, i), jnp.take(values, stop - 1, i))
    return space.layout.split(space.layout.pad(values))


def _tighter(sign: int, a: Real, b: Real) -> Real:
    return jnp.where(sign * a <= sign * b, a, b)


def _lift_at_nodes(state: StateEquation, nodes: Nodes) -> Volume:
    """The bounded field at the free nodes, where all unknowns are zero."""
    space = state.unknowns.space
    when = nodes.quadrature.when
    level = state.levels[nodes.field]
    values = jnp.zeros(()) if level is None else level
    if (lift := state.lift.get(Slot(nodes.field))) is None:
        return values
    lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
    at_nodes = lambda x: _at_free_nodes(
        lobatto.evaluate(x, True), space, lambda a, _: a
    )
    return plus(values, when.read(when.each(at_nodes, lift)))


def _limits(
    bound: Real, sign: int, lift: Volume, nodes: Nodes, scale: Real
) -> Float[Real, " m"]:
    """How far one bound lies above the lift, in the constraints' units."""
    unknowns = nodes.unknowns
    choose = functools.partial(_tighter, sign)
    at_nodes = lambda values: _at_free_nodes(values, unknowns.space, choose)
    bound = times(unknowns.when.each(at_nodes, bound), jnp.ones_like(nodes.roots))
    is_free = unknowns.of_field(nodes.field).masked(nodes.roots) > 0
    counts = jnp.isfinite(bound) & is_free
    room = jnp.where(counts, bound, 0) - lift  # Infinity would give NaN gradients.
    return jnp.where(counts, nodes.roots / scale * room, sign * jnp.inf).ravel()


def assemble_state_bounds(
    bounds: NodalLimits,
    state: StateEquation,
    observed: Mass,
    law: ControlLaw,
    scale: CDROperator,
    integrals: Integrals | None,
) -> StateBounds:
    """`scale` is a steady operator of the size that the PDE has."""
    nodes = Nodes.of(state.unknowns, bounds.field)
    operator = scale.of_field(bounds.field)
    one = operator.space.from_legendre(operator.space.one())
    mass = inner(one, observed.of_field(bounds.field).mean().mv(one))
    compliance = lambda rate: 1 / (mass + (law.root_rho * rate) ** 2)
    square, modal = jax.lax.stop_gradient(
        (compliance(typical_control(operator)), compliance(operator.diagonal()))
    )
    unit = jnp.sqrt(square)
    lift = _lift_at_nodes(state, nodes)
    lower = _limits(bounds.lower, -1, lift, nodes, unit)
    upper = _limits(bounds.upper, 1, lift, nodes, unit)
    if integrals is not None:
        lower = jnp.concatenate([lower, integrals.lower])
        upper = jnp.concatenate([upper, integrals.upper])
    modal = None if law.is_thin else modal / square
    return StateBounds(lower, upper, nodes, unit, modal, integrals)
