"""The control as a function of the adjoint: the u that minimises the Lagrangian.

Arguments are the vector q of the adjoint over `root_rho`, and the multipliers of the
integral constraints.
"""

import functools

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Float

from ..._basis.instants import Holds, Throughout, varies
from ..._runtime.types import Real, Record, Vector
from ..._sampling.sampled import Goal
from ..assembly import Assembly
from ..cdr_operator import CDROperator
from ..forms import Quadrature
from ..mass import Mass
from .patch import Multipliers, Patch
from .place import ControlPlace, ControlPlaces


class ControlLaw(Record):
    """A control, as the patches on which it has values.

    Attributes:
        root_rho: √ρ for a control in the volume. For another, √ρ of the one in the
            volume that is about as costly, so that no unit upsets the system's scaling.
        is_uniform: Whether it is free everywhere, so that its mass is the identity.
    """

    root_rho: Float[Real, ""]
    patches: tuple[Patch, ...]
    is_uniform: bool = eqx.field(static=True)

    @property
    def has_kinks(self) -> bool:
        return any(patch.has_kinks for patch in self.patches)

    @property
    def is_thin(self) -> bool:
        return any(patch.place.is_thin for patch in self.patches)

    @property
    def magnifies(self) -> bool:
        """Whether its mass may magnify rounding errors."""
        return self.is_thin

    def values(self, q: Vector, multipliers: Multipliers) -> list[Real]:
        """The control, on each patch."""
        return [patch.control(patch.drive(q, multipliers)) for patch in self.patches]

    def load(self, q: Vector, multipliers: Multipliers) -> Vector:
        """The integral of u against each basis function."""
        pairs = zip(self.patches, self.values(q, multipliers), strict=True)
        loads = [patch.place.load(u) for patch, u in pairs]
        return jax.tree.map(lambda first, *rest: sum(rest, first), *loads)

    def mass(self, q: Vector, multipliers: Multipliers) -> Mass:
        """The derivative of `root_rho`·load in q."""
        place = self.patches[0].place
        if self.is_uniform:
            return Mass.uniform(place.unknowns, place.field)
        parts = []
        for patch in self.patches:
            weight = patch.free_set(patch.drive(q, multipliers))
            if patch.place.strength is not None:
                weight *= self.root_rho**2 / patch.rho
            parts.append(patch.place.mass(weight))
        return Mass(place.unknowns, tuple(parts), jnp.ones(()))

    def cost(self, q: Vector, multipliers: Multipliers) -> Float[Real, ""]:
        """ρ/2 ‖u − nominal‖² + sparsity·‖u‖₁."""
        pairs = zip(self.patches, self.values(q, multipliers), strict=True)
        return functools.reduce(jnp.add, [patch.cost(u) for patch, u in pairs])


def _held(
    nominal: Real | None, place: ControlPlace
) -> tuple[Real | None, Real | float]:
    """A nominal control's mean over each hold, and half the square of what is left."""
    when = place.quadrature.when
    if nominal is None or not (isinstance(when, Holds) and varies(nominal)):
        return nominal, 0.0
    rest = nominal - when.spread(when.read(nominal))
    at_nodes = Quadrature(place.quadrature.steady, Throughout(when.time))
    return when.read(nominal), at_nodes.integrate(rest**2 / 2)


def assemble_control_law(
    assembly: Assembly, goal: Goal, scale: CDROperator
) -> ControlLaw:
    """`scale` is a steady operator of the size that the PDE has."""
    actuation = goal.actuation
    rho = goal.rho
    when = assembly.sampled.when if actuation is None else actuation.when
    builder = ControlPlaces(assembly, goal.field, scale.of_field(goal.field), when)
    root_rho = jnp.sqrt(rho)
    if actuation is None:
        return ControlLaw(root_rho, (Patch(builder.everywhere(), rho, root_rho),), True)
    places = list(map(builder.of, actuation.patches))
    if strengths := [x.strength for x in places if x.strength is not None]:
        strength = functools.reduce(jnp.add, strengths)
        root_rho /= jnp.sqrt(jnp.where(strength > 0, strength, 1))
    patches = []
    for place, given in zip(places, actuation.patches, strict=True):
        nominal, unfollowed = _held(given.nominal, place)
        limits = actuation.sparsity, given.lower, given.upper, nominal
        patches.append(Patch(place, rho, root_rho, *limits, rho * unfollowed))
    return ControlLaw(root_rho, tuple(patches), actuation.is_uniform)
