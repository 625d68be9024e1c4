"""The control as a function of the adjoint: the u that minimises the Lagrangian.

Arguments are the modes q of the adjoint over `root_rho`, and the multipliers of the
integral constraints.
"""

import abc
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.contraction import Volume, inner
from ..._grids.grid import Grid
from ..._runtime.types import Real
from ..._sampling.actuation import SampledPatch
from ..._sampling.pde import SampledPDE
from ..._sampling.problem import SampledProblem
from ..cdr_operator import CDROperator
from ..mass import Mass, MassTerm
from ..quadrature import GridQuadrature
from .actuators import actuator_place
from .faces import equivalent_source, face_coupling
from .patch import ControlSpace, Multipliers, Patch


class AbstractControlLaw(eqx.Module):
    """What every kind of control gives the equations.

    Attributes:
        root_rho: √ρ for a control in the volume. For another, √ρ of the one in the
            volume that is about as costly, so that no unit upsets the system's scaling.
    """

    root_rho: eqx.AbstractVar[Float[Real, ""]]

    @property
    @abc.abstractmethod
    def patches(self) -> tuple[Patch, ...]:
        """The values that are projected; none if u is a polynomial."""

    @property
    def has_kinks(self) -> bool:
        return any(patch.has_kinks for patch in self.patches)

    @property
    def is_thin(self) -> bool:
        return any(patch.place.coupling.is_thin for patch in self.patches)

    @property
    def magnifies(self) -> bool:
        """Whether its mass may magnify rounding errors."""
        return self.is_thin

    def values(self, q: Volume, multipliers: Multipliers) -> list[Real]:
        """The control, on each patch."""
        return [patch.control(patch.drive(q, multipliers)) for patch in self.patches]

    @abc.abstractmethod
    def load(self, q: Volume, multipliers: Multipliers) -> Volume:
        """The integral of u against each mode."""

    @abc.abstractmethod
    def mass(self, q: Volume, multipliers: Multipliers) -> Mass:
        """The derivative of `root_rho`·load in q."""

    @abc.abstractmethod
    def cost(self, q: Volume, multipliers: Multipliers) -> Float[Real, ""]:
        """ρ/2 ‖u − nominal‖² + sparsity·‖u‖₁."""


class FreeControl(AbstractControlLaw):
    """u = adjoint / ρ, everywhere."""

    root_rho: Float[Real, ""]

    @property
    def patches(self):
        return ()

    def load(self, q, multipliers):
        return q / self.root_rho

    def mass(self, q, multipliers):
        return Mass.uniform(jnp.ones(()))

    def cost(self, q, multipliers):
        return inner(q, q) / 2


class PointwiseControl(AbstractControlLaw):
    """A control that is found value by value: in the volume, on faces, or by actuator.

    Attributes:
        is_uniform: Whether it is free everywhere, so that its mass is the identity.
    """

    root_rho: Float[Real, ""]
    _patches: tuple[Patch, ...]
    is_uniform: bool = eqx.field(static=True)

    @property
    def patches(self):
        return self._patches

    def load(self, q, multipliers):
        pairs = zip(self.patches, self.values(q, multipliers), strict=True)
        return functools.reduce(jnp.add, [p.place.load(u) for p, u in pairs])

    def mass(self, q, multipliers):
        if self.is_uniform:
            return Mass.uniform(jnp.ones(()))
        terms = []
        for patch in self.patches:
            weight = patch.free_set(patch.drive(q, multipliers))
            if patch.place.strength is not None:
                weight *= self.root_rho**2 / patch.rho
            terms.append(MassTerm(patch.place.coupling, patch.place.weigh(weight)))
        return Mass(None, tuple(terms), jnp.ones(()))

    def cost(self, q, multipliers):
        pairs = zip(self.patches, self.values(q, multipliers), strict=True)
        return functools.reduce(jnp.add, [patch.cost(u) for patch, u in pairs])


def _place(patch: SampledPatch, pde: SampledPDE, operator: CDROperator) -> ControlSpace:
    grid = patch.place
    if not isinstance(grid, Grid):
        return actuator_place(grid, pde, operator)
    weights = {k: w for k, w in enumerate(patch.weights) if w is not None}
    coupling = GridQuadrature(operator.space, grid)
    strength = None
    if grid.face is not None:
        coupling = face_coupling(grid, pde, operator)
        length = jax.lax.stop_gradient(operator.space.lengths[grid.face[0]])
        strength = equivalent_source(grid, pde, operator) ** 2 * length
    return ControlSpace(coupling, grid.indicator(), weights, strength, grid.density)


def assemble_control_law(
    problem: SampledProblem, operator: CDROperator
) -> AbstractControlLaw:
    actuation = problem.actuation
    rho = problem.rho
    if actuation is None:
        return FreeControl(jnp.sqrt(rho))
    places = [_place(patch, problem.pde, operator) for patch in actuation.patches]
    strengths = [place.strength for place in places if place.strength is not None]
    root_rho = jnp.sqrt(rho)
    if strengths:
        strength = functools.reduce(jnp.add, strengths)
        root_rho /= jnp.sqrt(jnp.where(strength > 0, strength, 1))
    patches = tuple(
        Patch(place, rho, root_rho, actuation.sparsity, p.lower, p.upper, p.nominal)
        for place, p in zip(places, actuation.patches, strict=True)
    )
    return PointwiseControl(root_rho, patches, actuation.is_uniform)
