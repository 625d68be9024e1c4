"""An operator for the preconditioners that know neither masks nor an anchor.

Materials and springs stand in for the masks: a trace of α in each hole, a great deal in
a Dirichlet one, and a stiff Robin term on a Dirichlet part of a face. A weak reaction
everywhere stands in for the anchor that fixes a mean.
"""

import dataclasses

import jax
import jax.numpy as jnp

from .._grids.grid import union
from .._operators.cdr_operator import CDROperator
from .._operators.forms import Forms, Quadrature
from .._operators.quadrature import GridQuadrature
from .._problem.term import Slot
from .._runtime.checks import epsilon


def _in_place_of_masks(operator: CDROperator) -> list[Forms]:
    space = operator.space
    when = operator.unknowns.when
    grid = operator.quadrature.grid
    masked = operator.own.masked
    least, greatest = operator.own.extremes
    stiff = greatest / epsilon()
    widest = [jnp.diff(axis.element_edges()).max() for axis in space.axes]
    side = (jnp.stack(widest) * space.lengths).min()
    value = Slot(0), Slot(0)
    weights = {}
    if grid.holes:
        alpha = epsilon() / 100 * least * grid.is_void()
        holes = (part.surface.hole for part in masked)
        if fixed := {k for k in holes if k is not None}:
            inside = stiff * union([grid.holes[k] for k in fixed], grid.layout)
            alpha += inside
            weights[value] = (
                inside * 100 / side**2
            )  # It outweighs the cell's diffusion.
        weights |= {(Slot(0, i), Slot(0, i)): alpha for i in range(space.dim)}
    parts = [operator.parts[0].with_weights(weights)]
    for part in (part for part in masked if part.surface.hole is None):
        spring = part.grid.per_volume(epsilon() ** 0.5 * stiff / side * part.holds)
        quadrature = Quadrature(GridQuadrature(space, part.grid), when)
        parts.append(Forms(quadrature, {value: spring}, is_robin=True))
    in_time = lambda weight: when.expand(weight.astype(space.dtype))
    return [x.with_weights(jax.tree.map(in_time, x.weights)) for x in parts]


def filled(operator: CDROperator) -> CDROperator:
    """Nearly the same operator of one field, with only local forms and no mask."""
    if (anchor := operator.anchor) is not None:
        parts = tuple(part for part in operator.parts if part is not anchor)
        reaction = Forms.uniform(operator.unknowns, {0: operator.midrange_gamma})
        operator = dataclasses.replace(operator, parts=parts).plus([reaction])
    if not operator.unknowns.has_masks:
        return operator
    operator = operator.plus(jax.lax.stop_gradient(_in_place_of_masks(operator)))
    return dataclasses.replace(operator, unknowns=operator.unknowns.unmasked())
