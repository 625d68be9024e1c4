"""A quicker product with B on elements, for solvers that make many.

On the Lobatto nodes a mass is diagonal, and a slope along one axis sees the other axes
only through their nodal values. So their weights can be summed beforehand over the
nodes that elements share. All masses then cost one multiplication, and each axis of a
diagonal α takes two matrix products in place of four.
"""

import dataclasses
from typing import TypeVar

import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.matrix import Matrix, as_dtype, scale_rows, squared
from .._basis.space import NodalSpace
from .._problem.term import Slot
from .._runtime.types import Real
from .couplings import Modes
from .forms import Forms, Quadrature
from .quadrature import GridQuadrature
from .systems import AbstractSystem
from .unknowns import summed

System = TypeVar("System", bound=AbstractSystem)


class _Lumped(Modes):
    """The unknowns as values. A slope is at the rule's nodes on its own axis only."""

    slopes: list[Matrix]

    def gradient(self, x, values, in_legendre):
        return [self.space.layout.along(m, x, i) for i, m in enumerate(self.slopes)]

    def test_with_flux(self, values, flux):
        along = self.space.layout.along
        terms = {i: along(self.slopes[i].T, part, i) for i, part in flux.items()}
        return Modes.test_with_flux(self, values, terms)


def is_at_the_unknowns(quadrature: object) -> bool:
    """Whether its nodes are those of the elements' unknowns, or of a surface's."""
    if not isinstance(quadrature, GridQuadrature):
        return False
    normal = quadrature.grid.face and quadrature.grid.face[0]
    return isinstance(quadrature.space, NodalSpace) and all(
        rule.holds_lobatto or i == normal for i, rule in enumerate(quadrature.rules)
    )


def _conductance(quadrature: GridQuadrature, alpha: Volume, axis: int) -> Volume:
    space = quadrature.space
    # The unknowns have unit mass, so a constant is its own sum.
    for other in range(space.dim) if alpha.ndim else ():
        if other != axis:
            rule = quadrature.rules[other]
            shares = scale_rows(rule.weights, squared(quadrature.modes[other])).T
            alpha = space.layout.along(as_dtype(shares, space.dtype), alpha, other)
    weights = quadrature.rules[axis].weights.astype(space.dtype)
    weights = space.layout.pad(weights) if axis == 0 else weights
    return alpha * jnp.expand_dims(weights, [i for i in range(space.dim) if i != axis])


def _lumped(steady: GridQuadrature, weight: Real, order: int) -> Volume:
    return steady.diagonal(weight) if order < 0 else _conductance(steady, weight, order)


def streamlined(system: System) -> System:
    """The same system, fit only for products."""
    operator = system.operator
    bulk = operator.quadrature
    if not is_at_the_unknowns(bulk):
        return system

    def may_lump(part: Forms, test: Slot, trial: Slot) -> bool:
        if max(test.order, trial.order) < 0:
            return is_at_the_unknowns(part.quadrature.steady)
        # Beside a slanted α, the whole gradient is needed at the nodes anyway.
        slopes = [pair for pair in part.weights if min(x.order for x in pair) >= 0]
        is_upright = all(a.order == b.order for a, b in slopes)
        return part.is_bulk and is_upright and (test, trial) in slopes

    weights = summed(
        {pair: part.quadrature.each(lambda q, x, k=pair[0].order: _lumped(q, x, k), x)}
        for part in operator.parts
        for pair, x in part.weights.items()
        if may_lump(part, *pair)
    )
    rest = operator.with_weights(
        lambda part: {k: x for k, x in part.weights.items() if not may_lump(part, *k)}
    )
    slopes = [bulk.slopes(i, False) for i in range(bulk.space.dim)]
    quadrature = Quadrature(_Lumped(bulk.space, slopes), operator.unknowns.when)
    rest = dataclasses.replace(rest, parts=(*rest.parts, Forms(quadrature, weights)))
    return dataclasses.replace(system, operator=rest)
