"""Bounds on the state, at each Lobatto node that no Dirichlet face fixes."""

import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._basis.contraction import Volume, inner
from ..._basis.space import AbstractSpace, VolumeMap
from ..._grids.grid import lobatto_grid
from ..._runtime.types import Number, Real, Record
from ..._sampling.state_bounds import SampledStateBounds
from ..cdr_operator import CDROperator
from ..controls.law import AbstractControlLaw
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature
from ..state_equation import StateEquation
from ..systems import SaddleSystem
from ..weight import typical_control
from .base import AbstractConstraints
from .integrals import Integrals


class Nodes(Record):
    """Where a state is bounded: its values there, times the roots of their weights.

    Attributes:
        matrices: For each axis, from unknowns to those; `None` if they are the same.
    """

    space: AbstractSpace
    matrices: list[Real] | None
    roots: Volume

    @property
    def takes_springs(self) -> bool:
        """Whether a factorisation can take in `springs`."""
        return self.matrices is None

    def shaped(self, vector: Real) -> Volume:
        return self.space.layout.split(vector.reshape(self.space.shape))

    def _through(self, matrices: list[Real] | None, x: Volume) -> Volume:
        return x if matrices is None else self.space.layout.contract(matrices, x)

    def _inverses(self) -> list[Real] | None:
        return self.matrices and [jnp.linalg.inv(m) for m in self.matrices]

    def values(self, y: Volume) -> Volume:
        return self._through(self.matrices, y)

    def load(self, forces: Volume) -> Volume:
        """The transpose of `values`."""
        return self._through(_transposed(self.matrices), forces)

    def state(self, values: Volume) -> Volume:
        """The inverse of `values`."""
        return self._through(self._inverses(), values)

    def forces(self, load: Volume) -> Volume:
        """The inverse of `load`."""
        return self._through(_transposed(self._inverses()), load)

    def springs(self, stiffness: Volume) -> MassTerm:
        """The mass whose product is `load(stiffness * values(y))`."""
        space = self.space
        lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
        return MassTerm(lobatto, lobatto.evaluate(self.roots * stiffness))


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
        nodal = self.nodes.values(y).ravel() / self.scale
        if self.integrals is None:
            return nodal
        rest = self.integrals.values(y, q, self._split(multipliers)[1], law)
        return jnp.concatenate([nodal, rest])

    def allowances(self, y, q, multipliers, law, rtol):
        roots = self.nodes.roots
        peak = abs(self.nodes.values(y) / jnp.where(roots > 0, roots, 1)).max()
        nodal = 3 * rtol * peak / self.scale * roots.ravel()
        if self.integrals is None:
            return nodal
        rest = self.integrals.allowances(y, q, self._split(multipliers)[1], law, rtol)
        return jnp.concatenate([nodal, rest])

    def force(self, multipliers):
        nodal, rest = self._split(multipliers)
        force = self.nodes.load(nodal) / self.scale
        return force if self.integrals is None else force + self.integrals.force(rest)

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

    def springs(self, active: Bool[Real, " m"], damping: Number) -> Mass:
        """The mass of a penalty 1 / `damping` on these nodes' values."""
        stiffness = self._split(active)[0] / (damping * self.scale**2)
        return Mass(None, (self.nodes.springs(stiffness),), jnp.ones(()))

    def through_nodes(self, function: Callable[[Volume], Volume], vector: Real) -> Real:
        """Maps the nodes' part of a vector, and leaves that of the integrals."""
        nodal, rest = self._split(vector)
        return jnp.concatenate([function(nodal).ravel(), rest])

    def _modal_stiffness(self, system: SaddleSystem, damping: Number) -> VolumeMap:
        assert self.compliance is not None
        factors = 1 / (self.compliance + damping)
        return self.nodes.space.in_eigenbasis(lambda x: factors * x)

    def stiffness(
        self, system: SaddleSystem, damping: Number
    ) -> Callable[[Real], Real]:
        """About the multipliers that move the values by a given amount."""
        if self.compliance is None:
            return lambda vector: vector
        in_modes = self._modal_stiffness(system, damping)
        on_nodes = lambda values: self.nodes.forces(in_modes(self.nodes.state(values)))
        return functools.partial(self.through_nodes, on_nodes)


def _transposed(matrices: list[Real] | None) -> list[Real] | None:
    return matrices and [matrix.T for matrix in matrices]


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


def lift_at_nodes(state: StateEquation) -> Volume:
    """The state at the free nodes, where all unknowns are zero."""
    space = state.space
    if state.lift is None:
        return jnp.zeros(())
    lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
    return _at_free_nodes(lobatto.evaluate(state.lift, True), space, lambda a, _: a)


def room_at_nodes(
    bounds: SampledStateBounds, lift: Volume, space: AbstractSpace
) -> list[Volume]:
    """How far the lower and the upper bound lie above the lift."""
    sides = []
    for values, sign in (bounds.lower, -1), (bounds.upper, 1):
        values = _at_free_nodes(values, space, functools.partial(_tighter, sign))
        counts = jnp.isfinite(values) & (space.masked(space.node_roots()) > 0)
        sides.append(jnp.where(counts, values - lift, sign * jnp.inf))
    return sides


def scaled_limits(
    room: list[Volume], factors: Volume, integrals: Integrals | None
) -> list[Real]:
    """The lower and upper limits of all the constraints."""
    limits = []
    for side in room:
        counts = jnp.isfinite(side)  # Infinity would give NaN gradients.
        limits.append(
            jnp.where(counts, factors * jnp.where(counts, side, 0), side).ravel()
        )
    if integrals is None:
        return limits
    others = integrals.lower, integrals.upper
    return [jnp.concatenate(pair) for pair in zip(limits, others, strict=True)]


def compliances(
    operator: CDROperator, observed: Mass, law: AbstractControlLaw
) -> tuple[Real, Volume | None]:
    """The `scale` and the `compliance` of `StateBounds`."""
    one = operator.space.from_legendre(operator.space.one())
    mass = inner(one, observed.mv(one))
    compliance = lambda rate: 1 / (mass + (law.root_rho * rate) ** 2)
    square, modal = jax.lax.stop_gradient(
        (compliance(typical_control(operator)), compliance(operator.diagonal()))
    )
    return jnp.sqrt(square), None if law.is_thin else modal / square


def assemble_state_bounds(
    bounds: SampledStateBounds,
    state: StateEquation,
    observed: Mass,
    law: AbstractControlLaw,
    integrals: Integrals | None,
) -> StateBounds:
    space = state.space
    nodes = Nodes(space, space.to_nodal(), space.node_roots())
    scale, compliance = compliances(state.operator, observed, law)
    room = room_at_nodes(bounds, lift_at_nodes(state), space)
    lower, upper = scaled_limits(room, nodes.roots / scale, integrals)
    return StateBounds(lower, upper, nodes, scale, compliance, integrals)


def _tighter(sign: int, a: Real, b: Real) -> Real:
    return jnp.where(sign * a <= sign * b, a, b)
