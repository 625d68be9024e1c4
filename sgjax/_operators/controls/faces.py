"""A control that is added to the value of a face's condition."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.matrix import dense
from ..._grids.grid import Grid
from ..._runtime.types import Number, Real
from ..._sampling.pde import SampledPDE
from ..cdr_operator import CDROperator
from ..quadrature import GridQuadrature
from ..weight import typical_control


def is_controlled(grid: Grid, pde: SampledPDE) -> bool:
    """Whether a grid lies on a Dirichlet face whose values the control moves."""
    return (
        grid.face is not None
        and pde.kinds[2 * grid.face[0] + grid.face[1]] == "controlled"
    )


def _gain(grid: Grid, pde: SampledPDE) -> Number:
    """What multiplies the value in the face's equation."""
    gains = {trace.coefficient.face: trace.gain for trace in pde.traces}
    return gains.get(grid.face, 1.0)


def face_coupling(grid: Grid, pde: SampledPDE, operator: CDROperator) -> GridQuadrature:
    """The face's quadrature, with its area over the volume among the weights."""
    assert grid.face is not None
    normal = grid.face[0]
    space = operator.space
    weights = jnp.reshape(1 / space.lengths[normal], 1)
    grid = eqx.tree_at(lambda g: g.rules[normal].weights, grid, weights)
    modes = [space.at(*rule) for rule in enumerate(grid.rules)]
    if operator.held is not None and not is_controlled(grid, pde):
        modes = [operator.held.of_interior(*pair) for pair in enumerate(modes)]
    modes[normal] = _gain(grid, pde) * dense(modes[normal])
    return GridQuadrature(space, grid, modes=tuple(modes))


def equivalent_source(grid: Grid, pde: SampledPDE, operator: CDROperator) -> Real:
    """The uniform source that moves the state about as a value of one does."""
    assert grid.face is not None
    rate = typical_control(operator)
    terms = [term for term in pde.robin_terms() if term.face == grid.face]
    robin = sum(abs(term.samples.midrange[0]) for term in terms)
    conductance = robin + rate * operator.space.lengths[grid.face[0]]
    return jax.lax.stop_gradient(rate * _gain(grid, pde) / conductance)
