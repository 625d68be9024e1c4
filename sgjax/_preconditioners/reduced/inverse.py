"""The exact inverse of a saddle-point system in which a preconditioner stands for B.

Where one mass is GᵀG for a few values v = G q, both fields follow from v, which solves
(I + H) v = G q₀ with the reduced Hessian H = G B⁻ᵀ O B⁻¹ Gᵀ / ρ. So ρ, the bounds and
what is observed do not affect how good the inverse is.
"""

import dataclasses
import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

from ..._basis.contraction import Volume, safe_norm
from ..._operators.cdr_operator import without_masks
from ..._operators.controls.actuators import ShapeCoupling
from ..._operators.mass import Mass, MassTerm
from ..._operators.quadrature import GridQuadrature
from ..._operators.systems import AbstractSystem, ForwardSystem, SaddleSystem
from ..._runtime.types import Real
from ..base import AbstractPreconditioner, ExactInverse, Inverse
from .symbol import face_inverse

# H is formed if its columns' fields, side by side, have at most this many entries.
LARGEST_BATCH = 10**7
_MOST_ITERATIONS = 1000


class _Root:
    """G, for which GᵀG is a mass."""

    def __init__(self, mass: Mass, like: Volume):
        self.terms = mass.terms
        self.weights = [_node_weights(t, like) for t in mass.terms]
        self.roots = [
            jnp.sqrt(w * t.weight)
            for w, t in zip(self.weights, mass.terms, strict=True)
        ]
        self.zeros, self.split = ravel_pytree(list(map(jnp.zeros_like, self.roots)))

    def __call__(self, q: Volume) -> Real:
        pairs = zip(self.roots, self.terms, strict=True)
        return ravel_pytree([r * t.quadrature.evaluate(q) for r, t in pairs])[0]

    def transposed(self, v: Real) -> Volume:
        parts = zip(
            self.terms,
            self.roots,
            self.weights,
            self.split(jnp.asarray(v)),
            strict=True,
        )
        loads = [
            t.quadrature.test(r * x / jnp.where(w > 0, w, 1)) for t, r, w, x in parts
        ]
        return sum(loads[1:], loads[0])


def _node_weights(term: MassTerm, like: Volume) -> Real:
    values = jnp.zeros_like(jax.eval_shape(term.quadrature.evaluate, like))
    return jax.grad(term.quadrature.integrate)(values)


def _by_factors(hessian: Callable, root: _Root, size: int) -> Callable[[Real], Real]:
    identity = jnp.eye(len(root.zeros), dtype=root.zeros.dtype)
    if len(identity) * size <= LARGEST_BATCH:
        rows = jax.vmap(hessian)(identity)
    else:
        rows = jax.lax.map(hessian, identity)
    # An explicit inverse would square the condition number.
    factors = jax.scipy.linalg.lu_factor(identity + rows.T)
    return lambda b: jax.scipy.linalg.lu_solve(factors, b)


def _by_iteration(
    hessian: Callable, root: _Root, other: Mass, system: SaddleSystem
) -> Callable[[Real], Real]:
    """The inverse of I + H by conjugate gradients, for an H too large to form."""
    pairs = zip(root.terms, root.roots, strict=True)
    inverses = [
        face_inverse(term, roots, other, system)
        if isinstance(term.quadrature, GridQuadrature)
        else lambda values: values
        for term, roots in pairs
    ]
    tolerance = float(jnp.finfo(root.zeros.dtype).eps) ** 0.6

    def precondition(v: jax.Array) -> Real:
        parts = zip(inverses, root.split(v), strict=True)
        return ravel_pytree([inverse(x) for inverse, x in parts])[0]

    def solve(b: Real) -> Real:
        size = safe_norm(b)
        v, _ = jax.scipy.sparse.linalg.cg(
            lambda v: v + hessian(v),
            b / jnp.where(size > 0, size, 1),
            tol=tolerance,
            maxiter=_MOST_ITERATIONS,
            M=precondition,
        )
        return size * v

    return solve


def _prepared(
    preconditioner: AbstractPreconditioner, system: AbstractSystem
) -> Inverse:
    """`prepare`. One that knows no masks gets filled holes, and is then masked."""
    operator = system.operator
    if preconditioner.takes_masks or not operator.has_masks:
        return preconditioner.prepare(system)
    filled = dataclasses.replace(without_masks(system), operator=operator.filled())
    inverse = preconditioner.prepare(filled)
    masked = functools.partial(jax.tree.map, operator.space.masked)
    return lambda residual: masked(inverse(masked(residual)))


def _both_ways(
    preconditioner: AbstractPreconditioner, system: ForwardSystem, like: Volume
) -> tuple[Inverse, Inverse]:
    forward = _prepared(preconditioner, system)
    if isinstance(forward, ExactInverse):
        return forward, forward.transpose()
    if not preconditioner.is_linear:
        return forward, _prepared(preconditioner, system.transpose())
    backward = jax.vjp(forward, like)[1]
    return forward, lambda x: backward(x)[0]


def _has_actuators(mass: Mass) -> bool:
    return any(isinstance(term.quadrature, ShapeCoupling) for term in mass.terms)


def _reduced_inverse(
    preconditioner: AbstractPreconditioner, system: SaddleSystem
) -> Inverse:
    """The inverse of the whole system, from solves with B, Bᵀ and I + H."""
    operator = system.operator
    root_rho = system.root_rho
    like = operator.space.zeros().astype(system.weight.dtype)
    pde = system.pde_system()
    if not preconditioner.is_exact:
        pde = pde.regular()
    forward, backward = _both_ways(preconditioner, pde, like)
    thin = system.control_mass
    other = system.state_mass
    is_swapped = not thin.is_thin  # Then q and −y solve a system of the same form.
    if is_swapped:
        thin, other, forward, backward = other, thin, backward, forward
    root = _Root(thin, like)

    def fields(first: Volume, second: Volume) -> tuple[Volume, Volume]:
        y = forward(second) / root_rho
        return y, backward(first - other.mv(y)) / root_rho

    hessian = lambda v: -root(fields(like, root.transposed(v))[1])
    size = math.prod(like.shape)
    if not _has_actuators(thin) and len(root.zeros) * size > LARGEST_BATCH:
        solve = _by_iteration(hessian, root, other, system)
    else:
        solve = _by_factors(hessian, root, size)

    def inverse(residual):
        first, second = (-residual[1], residual[0]) if is_swapped else residual

        def sweep(k: int, state: tuple[Volume, Volume]) -> tuple[Volume, Volume]:
            v = jax.lax.cond(k == 0, lambda _: root.zeros, solve, root(state[1]))
            return fields(first, second + root.transposed(v))

        # As a loop, the preconditioner is compiled once for both sweeps.
        y, q = jax.lax.fori_loop(0, 2, sweep, (like, like))
        return (-q, y) if is_swapped else (y, q)

    return inverse


def _is_reduced(preconditioner: AbstractPreconditioner, system: SaddleSystem) -> bool:
    """A factorisation takes in the masses on faces, as they are local."""
    observed, controlled = system.masses
    if preconditioner.takes_thin_masses:
        return False
    if preconditioner.is_exact:
        return _has_actuators(controlled)
    return controlled.is_thin or (observed.is_thin and observed.constant is None)


def inverse_of(
    preconditioner: AbstractPreconditioner, system: AbstractSystem
) -> Inverse:
    """`prepare`; but with a mass on faces or actuators, it is asked only for B⁻¹."""
    if isinstance(system, SaddleSystem):
        mass = system.control_mass.stand_in()
        system = dataclasses.replace(system, control_mass=mass)
        if _is_reduced(preconditioner, system):
            return _reduced_inverse(preconditioner, system)
    return _prepared(preconditioner, system)
