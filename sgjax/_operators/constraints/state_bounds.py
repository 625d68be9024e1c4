"""Bounds on the state, at each Lobatto node that no Dirichlet face fixes."""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float

from ..._basis.contraction import Volume, inner
from ..._basis.space import AbstractSpace
from ..._grids.grid import lobatto_grid
from ..._runtime.types import Number, Real
from ..._sampling.state_bounds import SampledStateBounds
from ..controls.law import AbstractControlLaw
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature
from ..state_equation import StateEquation
from ..weight import typical_control
from .base import AbstractConstraints
from .integrals import Integrals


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
    space: AbstractSpace
    to_nodal: list[Real] | None
    roots: Volume
    scale: Float[Real, ""]
    compliance: Volume | None
    integrals: Integrals | None

    def _split(self, vector: Real) -> tuple[Volume, Real]:
        size = math.prod(self.space.shape)
        nodal = self.space.layout.split(vector[:size].reshape(self.space.shape))
        return nodal, vector[size:]

    def _through(self, matrices: list[Real] | None, x: Volume) -> Volume:
        return x if matrices is None else self.space.layout.contract(matrices, x)

    def values(self, y, q, multipliers, law):
        nodal = self._through(self.to_nodal, y).ravel() / self.scale
        if self.integrals is None:
            return nodal
        rest = self.integrals.values(y, q, self._split(multipliers)[1], law)
        return jnp.concatenate([nodal, rest])

    def allowances(self, y, q, multipliers, law, rtol):
        nodal = self._through(self.to_nodal, y)
        peak = abs(nodal / jnp.where(self.roots > 0, self.roots, 1)).max()
        nodal = 3 * rtol * peak / self.scale * self.roots.ravel()
        if self.integrals is None:
            return nodal
        rest = self.integrals.allowances(y, q, self._split(multipliers)[1], law, rtol)
        return jnp.concatenate([nodal, rest])

    def force(self, multipliers):
        nodal, rest = self._split(multipliers)
        force = self._through(_transposed(self.to_nodal), nodal) / self.scale
        return force if self.integrals is None else force + self.integrals.force(rest)

    def of_integrals(self, multipliers):
        return self.integrals and self.integrals.of_integrals(
            self._split(multipliers)[1]
        )

    def from_integrals(self, multipliers):
        nodal = self.space.zeros().ravel()
        if self.integrals is None:
            return nodal
        return jnp.concatenate([nodal, self.integrals.from_integrals(multipliers)])

    def springs(self, active: Bool[Real, " m"], damping: Number) -> Mass:
        """On elements, the mass of a penalty 1 / `damping` on these nodes' values."""
        space = self.space
        lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
        stiffness = self._split(active)[0] / (damping * self.scale**2)
        term = MassTerm(lobatto, lobatto.evaluate(self.roots * stiffness))
        return Mass(None, (term,), jnp.ones(()))

    def through_nodes(self, function: Callable[[Volume], Volume], vector: Real) -> Real:
        """Maps the nodes' part of a vector, and leaves that of the integrals."""
        nodal, rest = self._split(vector)
        return jnp.concatenate([function(nodal).ravel(), rest])

    def stiffness(self, damping: Number) -> Callable[[Real], Real]:
        """About the multipliers that move the values by a given amount."""
        if self.compliance is None:
            return lambda vector: vector
        factors = 1 / (self.compliance + damping)
        in_modes = self.space.in_eigenbasis(lambda x: factors * x)
        to_modes = self.to_nodal and [jnp.linalg.inv(m) for m in self.to_nodal]

        def on_nodes(nodal: Volume) -> Volume:
            modes = in_modes(self._through(to_modes, nodal))
            return self._through(_transposed(to_modes), modes)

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


def assemble_state_bounds(
    bounds: SampledStateBounds,
    state: StateEquation,
    observed: Mass,
    law: AbstractControlLaw,
    integrals: Integrals | None,
) -> StateBounds:
    space, operator = state.space, state.operator
    one = space.from_legendre(space.one())
    mass = inner(one, observed.mv(one))
    compliance = lambda rate: 1 / (mass + (law.root_rho * rate) ** 2)
    square, modal = jax.lax.stop_gradient(
        (compliance(typical_control(operator)), compliance(operator.diagonal()))
    )
    scale = jnp.sqrt(square)
    roots = space.node_roots()
    lift = jnp.zeros(())
    if state.lift is not None:
        lobatto = GridQuadrature(space, lobatto_grid(space.axes, space.layout))
        lift = _at_free_nodes(lobatto.evaluate(state.lift, True), space, lambda a, _: a)

    def limits(values: Real, sign: int, others: Real | None) -> Real:
        tighter = functools.partial(_tighter, sign)
        values = _at_free_nodes(values, space, tighter)
        # Infinity would give NaN gradients.
        counts = jnp.isfinite(values) & (space.masked(roots) > 0)
        scaled = roots * (jnp.where(counts, values, 0) - lift) / scale
        nodal = jnp.where(counts, scaled, sign * jnp.inf).ravel()
        return nodal if others is None else jnp.concatenate([nodal, others])

    return StateBounds(
        lower=limits(bounds.lower, -1, integrals and integrals.lower),
        upper=limits(bounds.upper, 1, integrals and integrals.upper),
        space=space,
        to_nodal=space.to_nodal(),
        roots=roots,
        scale=scale,
        compliance=None if law.is_thin else modal / square,
        integrals=integrals,
    )


def _tighter(sign: int, a: Real, b: Real) -> Real:
    return jnp.where(sign * a <= sign * b, a, b)
