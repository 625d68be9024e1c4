"""The exact inverse of a saddle-point system in which a preconditioner stands for B.

Where one mass is GᵀG for a few values v = G q, both fields follow from v, which solves
(I + H) v = G q₀ with the reduced Hessian H = G B⁻ᵀ O B⁻¹ Gᵀ / ρ. So ρ, the bounds and
what is observed do not affect how good the inverse is.
"""

import dataclasses
import functools
from collections.abc import Callable

import jax
import jax.numpy as jnp
import jax.scipy.linalg
import jax.scipy.sparse.linalg
from jax.flatten_util import ravel_pytree

from ..._basis.contraction import safe_norm
from ..._basis.instants import times
from ..._operators.couplings import Moments
from ..._operators.forms import Forms
from ..._operators.mass import Mass
from ..._operators.systems import AbstractSystem, ForwardSystem, SaddleSystem
from ..._operators.unknowns import summed
from ..._runtime.types import Real, Vector
from ..base import AbstractPreconditioner, ExactInverse, Inverse
from ..by_field import prepared
from .symbol import face_inverse

# H is formed if its columns' fields, side by side, have at most this many entries.
LARGEST_BATCH = 10**7
_MOST_ITERATIONS = 1000


class _Root:
    """G, for which GᵀG is the part of a mass that is on faces or actuators."""

    def __init__(self, mass: Mass, like: Vector):
        self.unknowns = mass.unknowns
        self.parts = mass.varying
        values = jax.eval_shape(self._read, like)
        self.weights = []
        self.roots = []
        for part, shape in zip(self.parts, values, strict=True):
            (weight,) = part.weights.values()
            self.weights.append(
                jax.grad(part.quadrature.integrate)(jnp.zeros_like(shape))
            )
            self.roots.append(jnp.sqrt(times(self.weights[-1], weight)))
        self.zeros, self.split = ravel_pytree(list(map(jnp.zeros_like, self.roots)))

    def _read(self, q: Vector) -> list[Real]:
        values = self.unknowns.values(q)
        return [x.quadrature.read(values, x.trials)[x.trials[0]] for x in self.parts]

    def __call__(self, q: Vector) -> Real:
        return ravel_pytree(list(map(jnp.multiply, self.roots, self._read(q))))[0]

    def transposed(self, v: Real) -> Vector:
        each = zip(
            self.parts,
            self.roots,
            self.weights,
            self.split(jnp.asarray(v)),
            strict=True,
        )
        loads = (
            part.quadrature.test({part.trials[0]: root * x / jnp.where(w > 0, w, 1)})
            for part, root, w, x in each
        )
        return self.unknowns.vector(summed(loads))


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

    def approximate(part: Forms, roots: Real) -> Callable[[Real], Real]:
        field = part.trials[0].field
        (form,) = part.listed(field, field)
        if system.operator.time is not None:
            return lambda values: values
        return face_inverse(form, roots, other.of_field(field), system.of_field(field))

    inverses = list(map(approximate, root.parts, root.roots))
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


def _both_ways(
    preconditioner: AbstractPreconditioner, system: ForwardSystem, like: Vector
) -> tuple[Inverse, Inverse]:
    forward = prepared(preconditioner, system)
    if isinstance(forward, ExactInverse):
        return forward, forward.transpose()
    if not preconditioner.is_linear:
        return forward, prepared(preconditioner, system.transpose())
    backward = jax.vjp(forward, like)[1]
    return forward, lambda x: backward(x)[0]


def _has_actuators(mass: Mass) -> bool:
    """Whether it is of a few amplitudes. Over time they are many."""
    couplings = (part.quadrature.steady for part in mass.parts)
    return mass.time is None and any(isinstance(x, Moments) for x in couplings)


def _reduced_inverse(
    preconditioner: AbstractPreconditioner, system: SaddleSystem
) -> Inverse:
    """The inverse of the whole system, from solves with B, Bᵀ and I + H."""
    operator = system.operator
    root_rho = system.root_rho
    like = jax.tree.map(
        lambda x: x.astype(system.weight.dtype), operator.unknowns.zeros()
    )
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

    def fields(first: Vector, second: Vector) -> tuple[Vector, Vector]:
        over_root = functools.partial(jax.tree.map, lambda x: x / root_rho)
        y = over_root(forward(second))
        return y, over_root(backward(jax.tree.map(jnp.subtract, first, other.mv(y))))

    hessian = lambda v: -root(fields(like, root.transposed(v))[1])
    size = sum(x.size for x in jax.tree.leaves(like))
    if not _has_actuators(thin) and len(root.zeros) * size > LARGEST_BATCH:
        solve = _by_iteration(hessian, root, other, system)
    else:
        solve = _by_factors(hessian, root, size)

    negative = functools.partial(jax.tree.map, jnp.negative)

    def inverse(residual):
        first, second = (negative(residual[1]), residual[0]) if is_swapped else residual

        def sweep(k: int, state: tuple[Vector, Vector]) -> tuple[Vector, Vector]:
            v = jax.lax.cond(k == 0, lambda _: root.zeros, solve, root(state[1]))
            return fields(first, jax.tree.map(jnp.add, second, root.transposed(v)))

        # As a loop, the preconditioner is compiled once for both sweeps.
        y, q = jax.lax.fori_loop(0, 2, sweep, (like, like))
        return (negative(q), y) if is_swapped else (y, q)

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
    return prepared(preconditioner, system)
