"""The one differentiable solve: derivatives by the implicit function theorem.

A root is found outside of autodiff, by any means. Its tangent solves the linearised
equations, as a `custom_linear_solve`, which JAX can transpose and differentiate
again. So every order and mode costs solves, and stores no iteration.
"""

import functools
import operator

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PyTree

from .._runtime.checks import one_or_nan
from .._runtime.status import Call, failures
from .._runtime.types import Vector
from . import vectors as v
from .base import LinearSystem
from .iterate import Report
from .tangent_rule import with_tangent_rule

_PREFIX = "A derivative of the solution failed. "


def nan_unless(ok: Bool[Array, ""], x: Vector) -> Vector:
    """Multiplies, rather than selects, so that cotangents turn NaN as well."""
    return v.scale(one_or_nan(ok), x)


def _entangled(x: Vector) -> Vector:
    """The identity, written so that every leaf depends on all.

    JAX cannot transpose a solve of which only some leaves carry a tangent.
    """
    nothing = sum(leaf[:0].sum() for leaf in jax.tree.leaves(x))
    return jax.tree.map(lambda leaf: leaf + nothing, x)


def _is_symmetric(system: LinearSystem) -> bool:
    """Whether it always is, or transposing this one moves nothing."""
    ours, theirs = map(jax.tree.flatten, (system, system.transpose()))
    return system.is_symmetric or (
        ours[1] == theirs[1] and all(map(operator.is_, ours[0], theirs[0]))
    )


def linear_solve(
    system: LinearSystem, rhs: Vector, method: PyTree, throw: Call | None
) -> Vector:
    """A⁻¹ rhs, differentiable in both. A failure raises, or gives NaN.

    Args:
        method: Its `inverse` maps a system to a function, and that a right-hand side
            to a solution and its report. The function has `transpose` too.
        throw: The call that the error advises on, or `None` for NaN.
    """
    fixed = v.stop_gradient(system)
    symmetric = _is_symmetric(system)
    inverse = method.inverse(fixed)

    def checked(b: Vector, x: Vector, report: Report) -> Vector:
        if throw is not None:
            # A NaN passes through, as through any linear map: Optimistix, for one,
            # applies a placeholder linearisation and discards the result.
            status = jnp.where(v.is_finite(b), report.status, 0)
            x = failures(status, throw, _PREFIX).attach(x)
        return nan_unless(report.status == 0, x)

    def solve(_, b: Vector) -> Vector:
        return checked(b, *inverse(b))

    def transpose_solve(_, b: Vector) -> Vector:
        return checked(b, *inverse.transpose()(b))

    x = jax.lax.custom_linear_solve(
        lambda x: _entangled(system.mv(x)),
        _entangled(rhs),
        solve,
        transpose_solve=None if symmetric else transpose_solve,
        symmetric=symmetric,
    )
    return _entangled(x)


def implicit_root(
    equations: PyTree, root: Vector, ok: Array, method: PyTree, *, throw: Call | None
) -> Vector:
    """`root`, made differentiable in the equations that it solves.

    Args:
        equations: Has `residual(root)`; `carried(x, other)`, which takes a vector from
            the scaling of nearby equations to its own; and `masked(x)`, which zeroes
            the entries that are not solved for.
        ok: Whether `root` is one; if not, its derivatives are NaN.
        method: Has `jacobian(equations, root)`, and `inverse` for that.
    """
    rule = functools.partial(_root_tangent, throw=throw)
    return with_tangent_rule(rule, root, (equations, ok, method))


def _root_tangent(
    root: Vector, given: PyTree, tangents: PyTree, throw: Call | None
) -> Vector:
    """The tangent of a root, which solves the linearised equations."""
    equations, ok, method = given
    if not jax.tree.leaves(tangents[0]):
        return v.zeros_like(root)

    # Unknowns carry the root of their node's weight. If they stood still while a thin
    # element grew, huge terms would have to cancel, at a cost of 1/width² in digits.
    def moved(nearby: PyTree) -> tuple[Vector, Vector]:
        carried = nearby.carried(root, equations)
        return carried, nearby.carried(nearby.residual(carried), equations)

    _, changes = eqx.filter_jvp(moved, (equations,), tangents[:1])
    drift, change = jax.tree.map(
        lambda a, b: jnp.zeros_like(a) if b is None else b, (root, root), changes
    )
    system = method.jacobian(equations, root)
    correction = linear_solve(system, v.scale(-1, change), method, throw)
    # Transposed, the mask keeps from the solve a load that no preconditioner expects.
    return nan_unless(ok, v.add_scaled(equations.masked(correction), 1, drift))
