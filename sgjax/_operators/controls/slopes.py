"""Derivatives of a control that is held as its values at the nodes of its patch.

Those values are not joined between elements. So a derivative includes the jump at each
element's start, spread over that element, as in the local discontinuous Galerkin method
(Cockburn and Shu 1998). Only a constant has none, and no penalty has to be tuned.
"""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from ..._basis.axis import AbstractAxis, ElementAxis
from ..._basis.contraction import Layout, matmul
from ..._basis.matrix import dense
from ..._basis.rules import AbstractRule
from ..._basis.time_axis import TimeAxis
from ..._runtime.types import Real, Record

along = Layout().along


class Cuts(NamedTuple):
    """The start of each element on an axis in space.

    Attributes:
        after: From values at the nodes to the element's own value there.
        before: The same for the element that ends there; zero if there is none.
        spread: From a value there to the same value at all the element's nodes.
    """

    after: Float[Real, "e n"]
    before: Float[Real, "e n"]
    spread: Float[Real, "n e"]

    @classmethod
    def of(cls, rule: AbstractRule, axis: AbstractAxis, is_periodic: bool) -> "Cuts":
        count = axis.pattern.elements
        edges = axis.element_edges()
        ends = edges[:-1], edges[1:]
        rules: list[AbstractRule]
        if isinstance(axis, ElementAxis):
            rules = [axis.rule_in(np.arange(count), end) for end in ends]
        else:
            rules = list(map(axis.rule_at, ends))
        first, last = (dense(end.vandermonde(axis)) for end in rules)
        projection = dense(rule.projection(axis))
        previous = np.eye(count, k=-1) + is_periodic * np.eye(count, k=count - 1)
        before = matmul(jnp.asarray(previous, float), matmul(last, projection))
        owners = np.eye(count)[axis.pattern.tables.owner]
        ones = jnp.asarray(owners * axis.constant()[:, None], float)
        spread = matmul(dense(rule.vandermonde(axis)), ones)
        return cls(matmul(first, projection), before, spread)


class Slope(Record):
    """The derivative along one axis of the values.

    Attributes:
        inside: The derivative within the elements. In time it has the jumps too.
        lift: From the jumps at `cuts` to what they add to the derivative.
        weights: Those of the axis's nodes.
        length: That of the axis.
        axis: Its place among the values' axes, counted from the end.
    """

    inside: Float[Real, "n n"]
    cuts: Cuts | None
    lift: Float[Real, "n e"] | None
    weights: Float[Real, " n"]
    length: Float[Real, ""]
    axis: int = eqx.field(static=True)

    def __call__(self, u: Real, is_present: Real, axis: int | None = None) -> Real:
        """A jump counts only between two elements in which the control is present."""
        axis = (self.axis if axis is None else axis) % u.ndim
        slope = along(self.inside, u, axis)
        if self.cuts is None or self.lift is None:
            return slope
        after, before, _ = self.cuts
        sides = along(after + before, jnp.broadcast_to(is_present, u.shape), axis)
        jumps = jnp.where(sides > 1.5, along(after - before, u, axis), 0)
        return slope + along(self.lift, jumps, axis)


def slope_in_space(
    rule: AbstractRule, axis: AbstractAxis, length: Real, is_periodic: bool, place: int
) -> Slope:
    slopes = dense(rule.vandermonde(axis, slope=True))
    inside = 2 / length * matmul(slopes, dense(rule.projection(axis)))
    weights = jnp.asarray(rule.weights, float)
    if axis.pattern.elements == 1 and not is_periodic:
        return Slope(inside, None, None, weights, length, place)
    cuts = Cuts.of(rule, axis, is_periodic)
    lift = cuts.after.T / (length * jnp.where(weights > 0, weights, 1)[:, None])
    return Slope(inside, cuts, lift, weights, length, place)


def slope_in_time(time: TimeAxis, place: int) -> Slope:
    """Nothing comes before the start, so there is no jump there."""
    reference = time.reference
    identity = jnp.eye(time.size)
    first = reference.ends[0] @ reference.projection
    start = jnp.asarray(np.pad(first, (0, time.size - len(first))), float)
    inside = time.derivative(identity, start)
    weights = jnp.asarray(time.weights, float)
    return Slope(inside, None, None, weights, time.duration, place)


def continued(u: Real, is_present: Real, cuts: list[Cuts | None]) -> Real:
    """Values on a grid, continued into each empty element that follows a full one.

    A polynomial is read on the upper side of a cut, so this gives a control its values
    on the upper faces of its region.
    """
    is_present = jnp.broadcast_to(is_present, u.shape)
    for axis, own in enumerate(cuts, u.ndim - len(cuts)):
        if own is not None:
            carry = matmul(own.spread, own.before)
            u = jnp.where(is_present, u, along(carry, u, axis))
            is_present |= along(carry, is_present.astype(u.dtype), axis) > 0.5
    return u
