"""A control that is added to the value of a face's condition."""

import equinox as eqx
import jax
import jax.numpy as jnp

from ..._basis.matrix import dense
from ..._grids.grid import Grid
from ..._runtime.types import Number, Real
from ..._sampling.faces import SampledFace
from ..._sampling.pde import SampledPDE
from ..cdr_operator import CDROperator
from ..quadrature import GridQuadrature
from ..weight import typical_control


def face_of(grid: Grid, pde: SampledPDE) -> SampledFace:
    assert grid.face is not None
    return pde.faces[2 * grid.face[0] + grid.face[1]]


def _gain(face: SampledFace) -> Number:
    """What multiplies the value in the face's equation, if it has one."""
    if not face.is_held:
        return 1.0
    return 0.0 if face.gain is None else face.gain


def face_coupling(grid: Grid, pde: SampledPDE, operator: CDROperator) -> GridQuadrature:
    """The face's quadrature, with its area over the volume among the weights."""
    face, space = face_of(grid, pde), operator.space
    weights = jnp.reshape(1 / space.lengths[face.axis], 1)
    grid = eqx.tree_at(lambda g: g.rules[face.axis].weights, grid, weights)
    modes = [space.at(*rule) for rule in enumerate(grid.rules)]
    if operator.held is not None and not face.is_held:
        modes = [operator.held.of_interior(*pair) for pair in enumerate(modes)]
    modes[face.axis] = _gain(face) * dense(modes[face.axis])
    return GridQuadrature(space, grid, modes=tuple(modes))


def equivalent_source(grid: Grid, pde: SampledPDE, operator: CDROperator) -> Real:
    """The uniform source that moves the state about as a value of one does."""
    face, rate = face_of(grid, pde), typical_control(operator)
    robin = 0 if face.coefficient is None else abs(face.coefficient.midrange[0])
    conductance = robin + rate * operator.space.lengths[face.axis]
    return jax.lax.stop_gradient(rate * _gain(face) / conductance)
