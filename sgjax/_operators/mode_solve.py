"""The exact solve over the whole horizon, for many spatial modes side by side.

A mode has m y′ + g₀₀ y + g₀₁ q = r₀ and, with an adjoint, −m q′ + g₁₀ y + g₁₁ q = r₁.
In Legendre polynomials the inverse of an element's ∂/∂t is tridiagonal. So each element
is a block tridiagonal system, and so is the chain of values at their ends. The work is
in step with the nodes, and needs no eigenvectors of ∂/∂t, which are ill conditioned.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from .._basis.blocks import apply, invert, product
from .._basis.time_axis import TimeAxis
from .._basis.tridiagonal import TridiagonalFactors
from .._runtime.types import Real

# Values at the nodes, for each of one or two fields.
Fields = list[Float[Real, "nodes modes"]]
# For each field and element, m times what flows in; or the value that flows out.
Ends = Float[Real, "f e modes"]


def _einsum(pattern: str, constant: np.ndarray, x: Real) -> Real:
    return jnp.einsum(pattern, constant.astype(x.dtype), x, precision="highest")


def _identity(like: Float[Real, "f f ..."]) -> Real:
    eye = jnp.eye(len(like), dtype=like.dtype)
    return jnp.broadcast_to(jnp.expand_dims(eye, range(2, like.ndim)), like.shape)


def _element_factors(
    integrals: Float[np.ndarray, "f n n"],
    capacity: Real,
    scaled: Float[Real, "f f e modes"],
) -> TridiagonalFactors:
    def band(offset: int) -> Real:
        entries = np.diagonal(integrals, offset, 1, 2).T.astype(scaled.dtype)
        entries = np.pad(entries, [(int(offset < 0), int(offset > 0)), (0, 0)])
        return entries[:, :, None, None, None] * scaled[None]

    masses = (_identity(scaled) * capacity[None, None, None])[None]
    return TridiagonalFactors(band(-1), masses + band(0), band(1))


def _inflows(outflows: Ends, outer: Float[Real, "f modes"], capacity: Real) -> Ends:
    """y comes from the element before, q from the one after, and `outer` from none."""
    passed = capacity[None, None] * outflows
    y = jnp.concatenate([outer[0, None], passed[0, :-1]])
    q = [jnp.concatenate([passed[1, 1:], outer[1, None]])] if len(outer) > 1 else []
    return jnp.stack([y, *q])


def _chain(
    transfer: Float[Real, "f f e modes"],
    capacity: Real,
    closure: Float[Real, "f f modes"] | None,
) -> Callable[[Ends], Ends]:
    """From what the elements alone would let out, to what flows into them.

    Args:
        transfer: Each element's outflows for unit inflows.
        closure: From the horizon's own outflows to its inflows.
    """
    fields = len(transfer)
    passed = capacity[None, None, None] * transfer
    column = lambda k: np.arange(fields)[None, :, None, None] == k
    blocks = -passed * column(0), _identity(passed), -passed * column(1)
    factors = TridiagonalFactors(*(jnp.moveaxis(x, 2, 0) for x in blocks))
    solve = lambda x: factors.solve(x.swapaxes(0, 1)).swapaxes(0, 1)
    nothing = jnp.zeros_like(transfer[0, :, 0])
    if closure is None:
        return lambda alone: _inflows(solve(alone), nothing, capacity)

    def outermost(outflows: Ends) -> Real:
        return jnp.stack([outflows[0, -1], outflows[-1, 0]][:fields])

    def response(unit: Real) -> Ends:
        inflows = _inflows(jnp.zeros_like(transfer[0]), unit, capacity)
        return solve(apply(transfer, inflows))

    responses = jax.vmap(response, out_axes=1)(_identity(closure))
    loop = product(closure, jax.vmap(outermost, 1, 1)(responses))
    feedback = product(invert(_identity(loop) - loop), closure)

    def inflows(alone: Ends) -> Ends:
        outflows = solve(alone)
        outer = apply(feedback, outermost(outflows))
        return _inflows(outflows + apply(responses, outer[:, None]), outer, capacity)

    return inflows


def _closure(
    time: TimeAxis, capacity: Real, terminal: Real | None, like: Real
) -> Real | None:
    if not time.is_periodic and terminal is None:
        return None
    closure = time.is_periodic * capacity[None, None] * _identity(like)
    return closure if terminal is None else jnp.asarray(closure).at[1, 0].set(-terminal)


def mode_solve(
    time: TimeAxis,
    capacity: Float[Real, " modes"],
    matrix: Float[Real, "f f modes"],
    terminal: Float[Real, " modes"] | None = None,
) -> Callable[[Fields], Fields]:
    """y starts from zero, and m q ends at −terminal·y; or they are periodic."""
    reference = time.reference
    fields = len(matrix)
    integral = np.linalg.inv(reference.derivative)
    integrals = np.stack([integral, integral.T][:fields])
    ends = reference.ends[::-1][:fields]
    widths = jnp.asarray(time.widths, matrix.dtype)[None, None, :, None]
    factors = _element_factors(integrals, capacity, widths * matrix[:, :, None])
    closure = _closure(time, capacity, terminal, matrix)
    responses = None
    chain = None
    if time.elements > 1 or closure is not None:
        # An inflow adds to the constant polynomial's equation alone.
        units = _identity(factors.inverses[0])[None]
        units = jnp.pad(units, [(0, time.degree), *[(0, 0)] * 4])
        responses = jax.vmap(factors.solve, 2, 2)(units)
        chain = _chain(_einsum("fn,nfgem->fgem", ends, responses), capacity, closure)

    def solve(loads: Fields) -> Fields:
        pairs = zip(integrals @ reference.projection, loads, strict=True)
        rhs = jnp.stack(
            [_einsum("nk,ekm->nem", a, time.by_element(x)) for a, x in pairs], axis=1
        )
        series = factors.solve(widths * rhs)
        if responses is not None and chain is not None:
            inflows = chain(
                jnp.stack(
                    [
                        _einsum("n,nem->em", end, series[:, f])
                        for f, end in enumerate(ends)
                    ]
                )
            )
            series += jax.vmap(apply, (0, None))(responses, inflows)
        values = _einsum("kn,nfem->kfem", reference.vandermonde, series)
        return [
            values[:, f].swapaxes(0, 1).reshape(time.size, -1) for f in range(fields)
        ]

    return solve
