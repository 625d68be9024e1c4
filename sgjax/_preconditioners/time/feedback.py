"""Two marches in place of the optimality system, by way of the optimal feedback.

If P solves the algebraic Riccati equation, q = w − P M y leaves a march backwards for w
and one forwards for y, both with B + C P M in place of B. That is the exact inverse of
a system with a further cost P on the last state and on the jumps between elements. So
flow, regions and ρ do not matter to it, as long as nothing varies in time.
"""

import jax
import jax.numpy as jnp
import jax.scipy.linalg
from jaxtyping import Float

from ..._basis.contraction import matmul
from ..._basis.instants import AtTheEnd
from ..._operators.mass import Mass
from ..._operators.systems import SaddleSystem
from ..._runtime.types import Real, Record, Vector
from ..base import Inverse
from .dense_march import DenseMarch, dense_march
from .matrices import Square, Subspace, steady_matrices

# With k doublings the rule settles every rate up to about 4^k over the duration.
_DOUBLINGS = 8


def _riccati(b: Square, m: Square, o: Square, c: Square, duration: Real) -> Square:
    """The P of a horizon of this length, by doubling a step of the midpoint rule.

    Over a span, s′ = F s + G λ′ and λ = Fᵀλ′ − P s, for s = M y and its price λ.
    """
    rate = 2 ** (_DOUBLINGS + 1) / duration
    size = len(b)
    step = rate * m + b
    identity = jnp.eye(size, dtype=b.dtype)
    whole = jnp.block([[o, step.T], [step, -c]])
    ends = jax.scipy.linalg.block_diag(m.T, identity)
    top, bottom = jnp.split(2 * rate * jnp.linalg.solve(whole, ends), 2)
    g, f = jnp.split(matmul(m, top), 2, axis=1)

    def double(_: int, span: tuple[Square, Square, Square]):
        f, g, p = span
        solved = jnp.linalg.solve(identity + matmul(g, p), jnp.hstack([f, g]))
        through, spread = jnp.split(solved, 2, axis=1)
        return (
            matmul(f, through),
            g + matmul(f, matmul(spread, f.T)),
            p + matmul(f.T, matmul(p, through)),
        )

    span = f - identity, g, -bottom[:, size:]
    p = jax.lax.fori_loop(0, _DOUBLINGS, double, span)[2]
    return (p + p.T) / 2


class Feedback(Record):
    """About the inverse of a system whose matrices are steady."""

    march: DenseMarch
    gain: Square  # P M.
    controlled: Square
    root_rho: Float[Real, ""]

    def __call__(self, residual: Vector) -> Vector:
        first, second = (r / self.root_rho for r in residual)
        w = self.march.transpose()(first - matmul(second, self.gain))
        y = self.march(second + matmul(w, self.controlled))
        return y, w - matmul(y, self.gain.T)


def _last(end: AtTheEnd, y: Real) -> Real:
    return end.read(end.values(y))[0]


class WithTerminalCost(Record):
    """A `Feedback` whose cost on the last state is made the true one, by Woodbury."""

    feedback: Feedback
    end: AtTheEnd
    responses: Vector  # To a unit load on the last state, on a leading axis.
    loads: Square  # From the last state to the load that mends it.

    def __call__(self, residual: Vector) -> Vector:
        x = self.feedback(residual)
        load = matmul(self.loads, _last(self.end, x[0]))
        mend = lambda response: jnp.tensordot(load, response, 1, precision="highest")
        return jax.tree.map(lambda own, each: own - mend(each), x, self.responses)


def _with_terminal_cost(
    inverse: Feedback, last: Mass, mass: Square, subspace: Subspace
) -> WithTerminalCost:
    end = AtTheEnd(inverse.march.time)
    duration = end.time.duration
    identity = jnp.eye(len(mass), dtype=mass.dtype)

    def response(load: Real) -> Vector:
        pulse = duration * end.scaled(end.spread(load[None]))
        return inverse((pulse, jnp.zeros_like(pulse)))

    responses = jax.vmap(response)(identity)
    reach = jax.vmap(lambda y: _last(end, y))(responses[0]).T
    own = inverse.root_rho / duration * matmul(mass.T, inverse.gain)
    missing = subspace.matrices(last.mv)[0] / duration - own
    loads = jnp.linalg.solve(identity + matmul(missing, reach), missing)
    return WithTerminalCost(inverse, end, responses, loads)


def feedback(
    system: SaddleSystem, subspace: Subspace, has_equal_steps: bool
) -> Inverse:
    """The inverse by optimal feedback, for the system's means over time."""
    operator = system.operator
    time = operator.time
    assert time is not None
    b, m = map(operator.unknowns.when.mean, steady_matrices(operator, subspace))
    o, c = subspace.matrices(*(x.mean().mv for x in system.masses)) / system.root_rho
    gain = matmul(_riccati(b, m, o, c, time.duration.astype(b.dtype)), m)
    closed = (b + matmul(c, gain))[None], m[None]
    march = dense_march(closed, time, has_equal_steps)
    inverse = Feedback(march, gain, c, system.root_rho)
    if system.state_mass.terminal is None:
        return inverse
    return _with_terminal_cost(inverse, system.state_mass.at_the_end(), m, subspace)
