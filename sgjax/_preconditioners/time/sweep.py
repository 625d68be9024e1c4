"""The Riccati sweep: block elimination of the optimality system along the time.

Elements are coupled only by what is stored, s = M y, at their ends. Going backwards,
all later elements amount to a terminal cost ½ sᵀP s on the one at hand.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Float, Int

from ..._basis.contraction import matmul
from ..._basis.instants import varies
from ..._basis.time_axis import reference_element
from ..._operators.systems import SaddleSystem
from ..._runtime.types import Real, Record, Vector
from .matrices import Subspace, element_blocks, nodal_blocks, steady_matrices


class _Step(NamedTuple):
    """The factors of one step, in which y and q have m unknowns each."""

    lu: Float[Real, "2m 2m"]  # Transposed, which is the order that LAPACK reads.
    rows: Int[Real, " 2m"]
    outflow: Float[Real, "n m"]  # From y to what is stored at the end.
    response: Float[Real, "2m n"]  # To what was stored at the start.


def _solve(lu: Real, rows: Real, scale: Real, rhs: Float[Real, "2m k"]) -> Real:
    x = (scale[:, None] * rhs)[rows]
    x = jax.scipy.linalg.solve_triangular(lu.T, x, lower=True, unit_diagonal=True)
    return scale[:, None] * jax.scipy.linalg.solve_triangular(lu.T, x)


class Sweep(Record):
    """The inverse of a system that starts from a given state."""

    steps: _Step
    scale: Float[Real, " 2m"]
    root_rho: Float[Real, ""]

    def __call__(self, residual: Vector) -> Vector:
        count, stored, size = self.steps.outflow.shape
        loads = jnp.concatenate([r.reshape(count, size) for r in residual], axis=1)
        nothing = jnp.zeros(stored, loads.dtype)

        def backward(price: Real, given: tuple[_Step, Real]):
            step, load = given
            load = jnp.asarray(load).at[:size].add(matmul(price, step.outflow))
            x = _solve(step.lu, step.rows, self.scale, load[:, None])[:, 0]
            # The system is symmetric, so this is what the adjoint passes back.
            return matmul(load, step.response), x

        def forward(start: Real, given: tuple[_Step, Real]):
            step, x = given
            x += matmul(step.response, start)
            return matmul(step.outflow, x[:size]), x

        given = self.steps, loads / self.root_rho
        _, x = jax.lax.scan(backward, nothing, given, reverse=True)
        _, x = jax.lax.scan(forward, nothing, (self.steps, x))
        return tuple(
            part.reshape(residual[0].shape) for part in jnp.split(x, 2, axis=1)
        )


def sweep(system: SaddleSystem, subspace: Subspace, is_exact: bool) -> Sweep:
    """Factorises the system, or else one with an implicit Euler step for each node.

    The second keeps all that varies in time, for the same work a node at any degree.
    """
    operator = system.operator
    dtype = system.weight.dtype
    time = operator.time
    assert time is not None
    matrices = steady_matrices(operator, subspace)
    degree = time.degree
    blocks = element_blocks
    widths = time.widths
    if not is_exact:
        degree = 0
        blocks = nodal_blocks
        widths = time.weights * time.duration
    reference = reference_element(degree)
    nodes = degree + 1
    roots = reference.weights**0.5
    derivative = reference.scaled_derivative.astype(dtype)
    first, last = (reference.ends @ reference.vandermonde.T * roots[None]).astype(dtype)
    masses = [blocks(mass, time, subspace) / system.root_rho for mass in system.masses]
    # Pivoting needs rows of one size, whatever the elements and the materials are.
    stiffness, capacity = (
        abs(jnp.diagonal(x)) for x in map(operator.unknowns.when.mean, matrices)
    )
    sizes = 1 / system.root_rho + stiffness + capacity * time.size / time.duration
    scale = jnp.tile(jax.lax.rsqrt(sizes).astype(dtype), 2 * nodes)
    identity = jnp.eye(subspace.size, dtype=dtype)
    size = nodes * len(identity)

    def eliminate(cost: Real, given: tuple):
        width, (observed, controlled), own = given
        b, m = (
            jnp.broadcast_to(x, (nodes, *identity.shape)).swapaxes(0, 1)[None]
            for x in (
                common if x is None else x
                for common, x in zip(matrices, own, strict=True)
            )
        )
        in_time = lambda matrix: jnp.asarray(matrix, dtype)[:, None, :, None]
        step = in_time(derivative / width) * m + in_time(jnp.eye(nodes)) * b
        step = step.reshape(size, size)
        outflow = (in_time(last[None] / width**0.5) * m).reshape(-1, size)
        inflow = jnp.kron(first[:, None] / width**0.5, identity)
        observed += matmul(outflow.T, matmul(cost, outflow))
        whole = jnp.block([[observed, step.T], [step, -controlled]])
        lu, _, rows = jax.lax.linalg.lu(scale[:, None] * whole * scale[None])
        response = _solve(lu.T, rows, scale, jnp.pad(inflow, [(size, 0), (0, 0)]))
        cost = -matmul(inflow.T, response[size:])
        return (cost + cost.T) / 2, _Step(lu.T, rows, outflow, response)

    varying = [
        x.reshape(-1, nodes, *x.shape[1:]) if varies(x) else None for x in matrices
    ]
    given = jnp.asarray(widths, dtype), masses, varying
    _, steps = jax.lax.scan(eliminate, 0 * identity, given, reverse=True)
    return Sweep(steps, scale, system.root_rho)
