"""The two symmetric blocks of the optimality system: observation, and control."""

import dataclasses

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Float

from .._basis.contraction import Volume
from .._basis.instants import AtTheEnd, Instants
from .._runtime.types import Flag, Real
from .._sampling.density import Weights
from .forms import Forms, Operator, at_points, of_values
from .unknowns import FieldSpace


class Mass(Operator):
    """A symmetric sum of forms.

    Attributes:
        level: The constant weight that stands for the whole in a preconditioner.
        is_curved: Whether it holds curvature, so that weights may be negative.
    """

    level: Float[Real, ""]
    is_curved: bool = eqx.field(static=True, default=False)

    @classmethod
    def uniform(cls, unknowns: FieldSpace, field: int) -> "Mass":
        """The identity on one field."""
        one = jnp.ones(())
        return cls(unknowns, (Forms.uniform(unknowns, {field: one}),), one)

    @property
    def constant(self) -> Float[Real, ""] | None:
        """The multiple of the identity that it holds, or `None` for zero."""
        return self.constant_of(0)

    @property
    def varying(self) -> list[Forms]:
        """Its parts but for that multiple."""
        is_constant = lambda part: all(x.ndim == 0 for x in part.weights.values())
        return [x for x in self.parts if not (x.is_modal and is_constant(x))]

    @property
    def is_uniform(self) -> bool:
        """Whether it is a multiple of the identity, for every field."""
        constants = map(self.constant_of, range(self.unknowns.count))
        return not self.varying and all(x is not None for x in constants)

    @property
    def is_thin(self) -> bool:
        """Whether all that varies in it is on faces, or of actuators."""
        is_plain = bool(self.varying) and not self.is_curved
        return is_plain and all(part.quadrature.is_thin for part in self.varying)

    @property
    def roundings(self) -> int:
        """How often rounding counts in its product, if that is a small difference."""
        return int(self.is_thin)

    @property
    def terminal(self) -> Forms | None:
        """The part that weighs the last state of an evolution."""
        is_last = lambda part: isinstance(part.quadrature.when, AtTheEnd)
        return next(filter(is_last, self.parts), None)

    def at_the_end(self) -> "Mass":
        """The steady mass of the `terminal` part."""
        assert self.terminal is not None
        last = self.terminal.with_arrays(self.unknowns.when.mean, Instants())
        return dataclasses.replace(self.mean(), parts=(last,))

    def stand_in(self) -> "Mass":
        """The mass that preconditioners see: one that is just its forms."""
        return self

    def with_curvature(self, parts: list[Forms], convexify: Flag | None) -> "Mass":
        """Adds curvature; if `convexify`, without the part that leads to saddles.

        What is negative may still take off half of the constant mass beside it.
        """

        def convex(part: Forms, convexify: Flag) -> Weights:
            weights = {}
            for (test, trial), weight in part.weights.items():
                constant = self.constant_of(test.field)
                has_room = test.order < 0 and not part.quadrature.is_thin
                least = -constant / 2 if constant is not None and has_room else 0
                kept = jnp.maximum(weight, least) if test == trial else 0
                weights[test, trial] = jnp.where(convexify, kept, weight)
            return weights

        if convexify is not None:
            parts = [part.with_weights(convex(part, convexify)) for part in parts]
        return dataclasses.replace(self.plus(parts), is_curved=True)

    def lumped(self) -> Volume:
        """The weight, averaged around each Lobatto node; a scalar if uniform."""
        start = jnp.zeros_like(self.level) if self.constant is None else self.constant
        forms = at_points(of_values(self.forms()))
        return sum((form.quadrature.lump(form.weight) for form in forms), start)


def peak_weight(parts: list[Forms], lengths: Real) -> Float[Real, ""]:
    """The largest weight in some forms. A slope counts as a value over a side."""
    peaks = [jnp.zeros(())]
    for part in parts:
        # The last instant counts as if it were spread over the duration.
        share = part.quadrature.when.mean(jnp.ones(()))
        for (test, trial), weight in part.weights.items():
            side = lengths[test.order] if test.order >= 0 else 1
            peaks += [share * abs(weight).max() / side**2] * (test == trial)
    return jnp.stack(peaks).max()
