"""Amplitudes that are constant in each element of time."""

from typing import cast

import jax.numpy as jnp
from jaxtyping import Float

from ..._runtime.types import Real
from ..controls.patch import Patch
from ..quadrature import AbstractCoupling
from .couplings import AtEachNode


class InEachElement(AbstractCoupling):
    """The means, over each element, of a coupling's values at the nodes in time."""

    nodal: AtEachNode

    @property
    def is_thin(self):
        return True

    def evaluate(self, x, in_legendre=False):
        return self.nodal.time.element_means(self.nodal.evaluate(x))

    def test(self, values):
        return self.nodal.test(self.at_nodes(values))

    def integrate(self, values):
        return self.nodal.integrate(self.at_nodes(values))

    def at_nodes(self, values: Real) -> Real:
        """The values of the elements, at each of their nodes."""
        time = self.nodal.time
        return time.repeated(
            jnp.broadcast_to(values, (time.elements, *values.shape[1:]))
        )


class HeldPatch(Patch):
    """Amplitudes that are constant in each element of time, with one row for each.

    Attributes:
        unfollowed: The cost of what `nominal` varies within the elements.
    """

    unfollowed: Float[Real, ""]

    def cost(self, u):
        return Patch.cost(self, u) + self.unfollowed


def held(patch: Patch) -> HeldPatch:
    """From a patch of amplitudes at the nodes in time."""
    place = patch.place
    assert isinstance(place.coupling, AtEachNode)
    time = place.coupling.time

    def by_element(values: Real | None, reduce=time.element_means) -> Real | None:
        varies = values is not None and values.shape[:1] == (time.size,)
        return reduce(values) if varies else values

    nominal = by_element(patch.nominal)
    unfollowed = jnp.zeros(())
    if patch.nominal is not None and nominal is not patch.nominal:
        rest = patch.nominal - time.repeated(cast(Real, nominal))
        unfollowed = place.integrate(patch.rho / 2 * rest**2)
    changes = {
        "place": place._replace(
            coupling=InEachElement(place.coupling),
            weights={k: by_element(w) for k, w in place.weights.items()},
        ),
        "lower": by_element(patch.lower, lambda x: time.by_element(x).max(axis=1)),
        "upper": by_element(patch.upper, lambda x: time.by_element(x).min(axis=1)),
        "nominal": nominal,
    }
    return HeldPatch(**(vars(patch) | changes), unfollowed=unfollowed)
