"""A quicker product with B on elements, for solvers that make many.

On the Lobatto nodes a slope along one axis sees the other axes only through their
nodal values. So a diagonal α can be summed beforehand over the nodes that elements
share, and each axis then takes two matrix products in place of four.
"""

import dataclasses
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax.numpy as jnp

from .._basis.contraction import Volume
from .._basis.matrix import Matrix, as_dtype, scale_rows, squared
from .._basis.space import NodalSpace
from .cdr_operator import CDROperator
from .forms import diffusion_forms
from .systems import AbstractSystem
from .time.operator import EvolutionOperator

System = TypeVar("System", bound=AbstractSystem)


class _AlongAxis(NamedTuple):
    slopes: Matrix
    conductance: Volume  # At the rule's nodes on this axis, and the others' unknowns.


class _Diffusion(eqx.Module):
    """A term of B that has only a product."""

    space: NodalSpace
    axes: list[_AlongAxis]

    def mv(self, x: Volume, in_legendre: bool = False) -> Volume:
        assert not in_legendre
        along = self.space.layout.along
        terms = [
            along(slopes.T, conductance * along(slopes, x, i), i)
            for i, (slopes, conductance) in enumerate(self.axes)
        ]
        return self.space.masked(sum(terms[1:], terms[0]))


def _along_axis(operator: CDROperator, alpha: Volume, axis: int) -> _AlongAxis:
    quadrature = operator.quadrature
    space = operator.space
    conductance = alpha
    # The unknowns have unit mass, so a constant is its own sum.
    for other in range(space.dim) if alpha.ndim else ():
        if other != axis:
            rule = quadrature.rules[other]
            shares = scale_rows(rule.weights, squared(quadrature.modes[other])).T
            shares = as_dtype(shares, space.dtype)
            conductance = space.layout.along(shares, conductance, other)
    weights = quadrature.rules[axis].weights.astype(space.dtype)
    if axis == 0:
        weights = space.layout.pad(weights)
    conductance *= jnp.expand_dims(weights, [i for i in range(space.dim) if i != axis])
    return _AlongAxis(quadrature.slopes(axis, False), conductance)


def _steady(operator: CDROperator) -> CDROperator:
    space = operator.space
    forms = diffusion_forms(operator)
    if not isinstance(space, NodalSpace) or space.dim == 1:
        return operator
    if len(forms) != space.dim or not operator.quadrature.grid.holds_lobatto:
        return operator
    axes = [_along_axis(operator, form.weight, i) for i, form in enumerate(forms)]
    reactions = *operator.reactions, _Diffusion(space, axes)
    return dataclasses.replace(operator, alpha=None, reactions=reactions)


def streamlined(system: System) -> System:
    """The same system, fit only for products."""
    operator = system.operator
    if isinstance(operator, EvolutionOperator):
        operator = dataclasses.replace(operator, steady=operator.steady.derive(_steady))
    else:
        operator = _steady(operator)
    return dataclasses.replace(system, operator=operator)
