"""The control that minimises ρ/2 ‖u − drive‖² plus the penalties on its derivatives.

That is an elliptic problem on the control's own nodes, and with bounds an obstacle
problem. The axes that no derivative couples hold independent problems, solved side by
side.
"""

import math
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from ..._runtime.checks import epsilon, one_or_nan
from ..._runtime.types import Real, Record
from .slopes import Slope, along

_MOST_ITERATIONS = 5000
# Rounds of exchanging all wrong contacts without a gain, before they go one by one.
_PATIENCE = 10


class Penalties(Record):
    """rho_gradient/2 |∇u|² + rho_rate/2 |∂u/∂t|², at each node.

    Attributes:
        metric: On a mapped domain, the matrix that gives |∇u|² from the `slopes`.
        is_present: One at the nodes where the control lives, and otherwise zero.
    """

    slopes: tuple[Slope, ...]
    rate: Slope | None
    rho_gradient: Real | None
    rho_rate: Real | None
    metric: Float[Real, "*nodes k k"] | None
    is_present: Real

    @property
    def derivatives(self) -> tuple[Slope, ...]:
        return self.slopes if self.rate is None else (*self.slopes, self.rate)

    def weights(self) -> list[Real]:
        """The typical factor of the square of each of the `derivatives`."""
        weights = []
        for i in range(len(self.slopes)):
            stretch = 1 if self.metric is None else self.metric[..., i, i].mean()
            weights.append(jnp.asarray(self.rho_gradient) * stretch)
        return weights if self.rho_rate is None else [*weights, self.rho_rate]

    def __call__(self, u: Real) -> Real:
        density = jnp.zeros_like(u)
        if self.rate is not None and self.rho_rate is not None:
            density += self.rho_rate / 2 * self.rate(u, self.is_present) ** 2
        if self.rho_gradient is None:
            return density
        gradient = jnp.stack([slope(u, self.is_present) for slope in self.slopes], -1)
        weighted = gradient
        if self.metric is not None:
            weighted = jnp.einsum(
                "...ij,...j->...i",
                jnp.broadcast_to(self.metric, (*gradient.shape, len(self.slopes))),
                gradient,
                precision="highest",
            )
        return density + self.rho_gradient / 2 * (gradient * weighted).sum(-1)


class _Modes(NamedTuple):
    """The eigenfunctions of the penalties, as if they were a sum of one for each axis.

    Attributes:
        vectors: For each derivative, its axis's functions at the nodes, as columns.
        rates: The eigenvalues of their products.
        gap: About the least of those that is not zero.
    """

    vectors: list[Real]
    rates: Real
    gap: Real


def _modes(penalties: Penalties, measure: Real) -> _Modes:
    vectors = []
    rates = jnp.zeros((1,) * measure.ndim)
    gaps = []
    for slope, weight in zip(penalties.derivatives, penalties.weights(), strict=True):
        others = [k for k in range(measure.ndim) if k != slope.axis % measure.ndim]
        marginal = measure.sum(others)
        is_present = jnp.broadcast_to(penalties.is_present, measure.shape).max(others)
        # A node on an axis of revolution is present, but has no measure.
        roots = jnp.sqrt(jnp.where(marginal > 0, marginal, 1e-3 * marginal.max()))
        column = is_present[:, None]
        matrix = column * slope(jnp.diag(is_present / roots), column, 0)
        matrix = roots[:, None] * matrix + jnp.diag(1 - is_present) / slope.length
        # Singular values, squared, keep a constant's eigenvalue far below a small ρ.
        _, sizes, rows = jnp.linalg.svd(matrix)
        vectors.append(rows.T / roots[:, None])
        rates += weight * jnp.expand_dims(sizes**2, others)
        gaps.append(weight * (math.pi / slope.length) ** 2)
    return _Modes(vectors, rates, jnp.stack(gaps).min())


class _Iterate(NamedTuple):
    """The state of conjugate gradients, with one `size` and `goal` for each problem."""

    x: Real
    residual: Real
    direction: Real
    size: Real
    goal: Real
    steps: Any
    is_open: Any


class Contacts(NamedTuple):
    """The nodes that are held at the lower bound, and those at the upper."""

    lower: Real
    upper: Real


class _Round(NamedTuple):
    """The state of the search for contacts.

    Attributes:
        fewest: For each problem, the least number of wrong nodes so far.
        waited: The rounds since that last fell.
    """

    u: Real
    contacts: Contacts
    fewest: Real
    waited: Real
    steps: Any
    is_open: Any


class Smoother(Record):
    """The matrix A of ρ/2 ‖u‖² plus the penalties, and its inverses.

    Attributes:
        measure: The nodes' weights along the coupled axes. They sum to one.
        is_separable: Whether `modes` are exact, with no region and no density.
    """

    rho: Real
    penalties: Penalties
    measure: Real
    modes: _Modes
    is_separable: bool = eqx.field(static=True)

    @classmethod
    def of(
        cls, rho: Real, penalties: Penalties, measure: Real, is_separable: bool
    ) -> "Smoother":
        measure /= jax.lax.stop_gradient(measure.sum())
        modes = _modes(*jax.lax.stop_gradient((penalties, measure)))
        return cls(rho, penalties, measure, modes, is_separable)

    @property
    def _coupled(self) -> tuple[int, ...]:
        return tuple(slope.axis for slope in self.penalties.derivatives)

    def _sum(self, x: Real) -> Array:
        return jnp.sum(x, self._coupled, keepdims=True)

    def _peak(self, x: Real) -> Array:
        return jnp.max(abs(x), self._coupled, keepdims=True)

    def load(self, drive: Real) -> Real:
        """The right-hand side that a drive gives."""
        return self.rho * self.measure * drive

    def mv(self, u: Real) -> Real:
        penalty = lambda u: (self.measure * self.penalties(u)).sum()
        return self.load(u) + jax.grad(penalty)(u)

    def free(self, contacts: Contacts) -> Real:
        is_at_bound = contacts.lower | contacts.upper
        return ~is_at_bound & (
            jnp.broadcast_to(self.penalties.is_present, is_at_bound.shape) > 0
        )

    def _by_modes(self, x: Real, shift: Real) -> Real:
        pairs = list(zip(self.modes.vectors, self._coupled, strict=True))
        for vectors, axis in pairs:
            x = along(vectors.T, x, axis % x.ndim)
        x /= shift + self.modes.rates
        for vectors, axis in pairs:
            x = along(vectors, x, axis % x.ndim)
        return x

    def _by_iteration(self, b: Real, is_free: Real) -> Real:
        """Conjugate gradients on the free nodes; NaN if they do not converge."""
        # One contact already holds the constant, which otherwise only ρ does.
        has_contact = self._sum(self.measure * ~is_free) > 0
        shift = self.rho + has_contact * self.modes.gap
        unit = jnp.where(self._peak(b) > 0, self._peak(b), 1)

        def iterate(state: _Iterate) -> _Iterate:
            correction = is_free * self._by_modes(state.residual, shift)
            size = self._sum(state.residual * correction)
            goal = jnp.where(state.steps == 0, epsilon() ** 2 * size, state.goal)
            is_open = size > goal
            direction = correction + size / state.size * state.direction
            image = is_free * self.mv(direction)
            length = size / jnp.where(is_open, self._sum(direction * image), jnp.inf)
            return _Iterate(
                x=state.x + length * direction,
                residual=state.residual - length * image,
                direction=direction,
                size=jnp.where(is_open, size, jnp.inf),
                goal=goal,
                steps=state.steps + 1,
                is_open=is_open.any(),
            )

        zeros = jnp.zeros_like(b)
        one = jnp.ones_like(unit)
        start = _Iterate(zeros, is_free * b / unit, zeros, one, one, 0, True)
        keep_going = lambda state: state.is_open & (state.steps < _MOST_ITERATIONS)
        end = jax.lax.while_loop(keep_going, iterate, start)
        return one_or_nan(~end.is_open) * unit * end.x

    @jax.jit
    def solve(self, b: Real, is_free: Real | None) -> Real:
        """A⁻¹ b on the free nodes, and zero at others. `None` frees all that exist."""
        fixed = jax.lax.stop_gradient(self)
        if is_free is None and self.is_separable:
            inverse = lambda _, b: fixed._by_modes(b, fixed.rho)
            return jax.lax.custom_linear_solve(self.mv, b, inverse, symmetric=True)
        if is_free is None:
            is_free = jnp.broadcast_to(self.penalties.is_present, b.shape) > 0
        return jax.lax.custom_linear_solve(
            lambda x: is_free * self.mv(is_free * x),
            is_free * b,
            lambda _, b: fixed._by_iteration(b, is_free),
            symmetric=True,
        )

    def solve_with(self, b: Real, lower: Real, upper: Real, contacts: Contacts) -> Real:
        """The minimiser of ½ uᵀA u − bᵀu that has these contacts."""
        at_bounds = jnp.where(
            contacts.lower, lower, jnp.where(contacts.upper, upper, 0)
        )
        return at_bounds + self.solve(b - self.mv(at_bounds), self.free(contacts))

    @jax.jit
    def within(self, b: Real, lower: Real, upper: Real) -> tuple[Real, Contacts]:
        """The minimiser within the bounds, or NaN if it is not found; and its contacts.

        This is block principal pivoting (Júdice and Pires 1994), which cannot cycle.
        """
        given = self, b, lower, upper
        u, contacts = Smoother._pivot(*jax.lax.stop_gradient(given))
        return _with_derivative(given, u, contacts), contacts

    def _pivot(self, b: Real, lower: Real, upper: Real) -> tuple[Real, Contacts]:
        """Solves the obstacle problem by exchanging contacts until none is wrong."""
        size = math.prod(b.shape[axis] for axis in self._coupled)
        order = jnp.arange(1, b.size + 1).reshape(b.shape)
        slack = epsilon() ** 0.8

        def exchange(state: _Round) -> _Round:
            contacts = state.contacts
            u = self.solve_with(b, lower, upper, contacts)
            force = self.mv(u) - b
            is_free = self.free(contacts)
            margin = slack * self._peak(u)
            least = slack * self._peak(b)
            wrong = Contacts(
                is_free & (u < lower - margin) | contacts.lower & (force < -least),
                is_free & (u > upper + margin) | contacts.upper & (force > least),
            )
            is_wrong = wrong.lower | wrong.upper
            count = self._sum(is_wrong).astype(state.fewest.dtype)
            waited = jnp.where(count < state.fewest, 0, state.waited + 1)
            may_change = (waited < _PATIENCE) | (order == self._peak(order * is_wrong))
            return _Round(
                u=u,
                contacts=jax.tree.map(lambda x, y: x ^ y & may_change, contacts, wrong),
                fewest=jnp.minimum(count, state.fewest),
                waited=waited,
                steps=state.steps + 1,
                is_open=is_wrong.any(),
            )

        none = jnp.zeros(b.shape, bool)
        zero = jnp.zeros_like(self._sum(none))
        start = _Round(b, Contacts(none, none), zero + size + 1, zero, 0, True)
        keep_going = lambda state: state.is_open & (state.steps < 100 + 4 * size)
        end = jax.lax.while_loop(keep_going, exchange, start)
        return one_or_nan(~end.is_open) * end.u, end.contacts


@eqx.filter_custom_jvp
def _with_derivative(given: tuple, u: Real, contacts: Contacts) -> Real:
    """`u`, with the derivative of `solve_with`, which a value alone need not run."""
    return u


@_with_derivative.def_jvp
def _derivative(primals, tangents):
    given, u, contacts = primals
    change = None
    if jax.tree.leaves(tangents[0]):
        solve = lambda given: given[0].solve_with(*given[1:], contacts)
        _, change = eqx.filter_jvp(solve, (given,), tangents[:1])
    return _with_derivative(*primals), jnp.zeros_like(u) if change is None else change
