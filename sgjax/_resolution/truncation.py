"""Estimating what a field misses, from the last coefficients of its elements."""

import functools
from collections.abc import Sequence
from typing import Literal, NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from .._basis import legendre
from .._basis.axis import AbstractAxis
from .._basis.contraction import Volume, inner, safe_norm
from .._basis.matrix import Blocks, Matrix, from_blocks, scale_rows, selection
from .._data.box import to_physical
from .._fields.field import Field
from .._runtime.types import Real

# The last coefficients of a Galerkin solution are too noisy to promise more decay.
_FASTEST_DECAY = 0.1
# Coefficients that fall by less from one quarter to the next decay algebraically.
_ALGEBRAIC_DECAY, _SMOOTH_DECAY, _SLOW_DECAY = 0.01, 0.1, 0.2

# What a problem's structure says of its solution. Kinks lie where no cut is.
Regularity: TypeAlias = Literal["smooth", "rough", "kinked"]


class Truncation(NamedTuple):
    """For each element of one axis: its share of the error, and how its series ends."""

    errors: Float[Real, " e"]
    decay: Float[Real, " e"]  # Of the coefficients, over their last quarter.


def _windows(
    degrees: np.ndarray, width: int, *ranges: tuple[Real | int, Real | int]
) -> list[Real]:
    """Masks of each element's orders in ranges counted down from its degree."""
    below = degrees[:, None] - np.arange(width)
    return [
        ((a <= below.T) & (b > below.T)).T & (below < degrees[:, None])
        for a, b in ranges
    ]


def missing(
    energies: Float[Array, "e n"], degrees: np.ndarray, regularity: Regularity
) -> Truncation:
    """Extrapolates by pairs of orders, since symmetry may zero every other one."""
    pair = np.where(degrees < 4, 1, 2)
    quarter = np.maximum((degrees + 1) // 4, pair)
    ranges = (0, pair), (pair, 2 * pair), (0, quarter), (0, 2 * quarter)
    last, before, top, half = (
        jnp.sqrt((energies * window).sum(axis=1))
        for window in _windows(degrees, energies.shape[1], *ranges)
    )
    rate = jnp.where(before > last, last / jnp.where(before > 0, before, 1), 1)
    exponential = last * jnp.maximum(rate, _FASTEST_DECAY)
    decay = top / jnp.where(half > 0, half, 1)
    # Under algebraic decay, what is missing is about as large as the upper half, less
    # what a high rate takes off.
    algebraic = jnp.where((decay > _SLOW_DECAY) | (regularity == "kinked"), half, top)
    is_slow = decay > (_SMOOTH_DECAY if regularity == "smooth" else _ALGEBRAIC_DECAY)
    return Truncation(
        jnp.where(is_slow, jnp.maximum(algebraic, exponential), exponential), decay
    )


def _by_element(squares: Volume, i: int, axis: AbstractAxis) -> Float[Array, "e n"]:
    entries = axis.pattern.tables.entries
    sums = squares.sum([j for j in range(squares.ndim) if j != i])
    return jnp.where(entries >= 0, sums[np.maximum(entries, 0)], 0)


def _slopes(axis: AbstractAxis) -> Matrix:
    """From coefficients to those of the derivative."""
    tables, edges = axis.pattern.tables, axis.element_edges()
    derivative = legendre.derivative(axis.degree)
    blocks = np.broadcast_to(derivative, (len(tables.degrees), *derivative.shape))
    matrix = from_blocks(
        [Blocks(blocks, tables.entries, tables.entries)], (axis.size, axis.size)
    )
    return scale_rows(1 / (edges[1:] - edges[:-1])[tables.owner], matrix)


def _pollution(
    field: Field, unit: Volume, alpha: Sequence[Volume], regularity: Regularity
) -> list[Array]:
    """Each element's share of the energy that is missing, as a fraction of all of it.

    A corner between materials spoils the whole field by about that much.
    """
    layout, axes = field.own_layout(), field.axes
    owners = [selection(a.pattern.tables.owner, a.pattern.elements) for a in axes]
    lost, total = [], 0.0
    for i, axis in enumerate(axes):
        slopes = layout.along(_slopes(axis), unit, i) * (
            field.box.lengths.min() / field.box.lengths[i]
        )
        weight = alpha[i] / alpha[0].max()
        squares = slopes**2 * (
            layout.contract(owners, weight) if weight.ndim else weight
        )
        energies = _by_element(squares, i, axis)
        lost.append(
            missing(energies, axis.pattern.tables.degrees - 1, regularity).errors ** 2
        )
        total += energies.sum()
    return [x / jnp.where(total > 0, total, 1) for x in lost]


@functools.partial(jax.jit, static_argnums=2)
def truncation(
    field: Field, size: Real, regularity: Regularity, alpha: Sequence[Volume] | None
) -> list[Truncation]:
    """For each axis, what the field misses, over the root mean square `size`.

    Args:
        alpha: On elements, each axis's diffusivity in each of them.
    """
    field, size, alpha = jax.lax.stop_gradient((field, size, alpha))
    unit = in_domain(field, field.coefficients) / jnp.where(size == 0, 1, size)
    found = [
        missing(_by_element(unit**2, i, axis), axis.pattern.tables.degrees, regularity)
        for i, axis in enumerate(field.axes)
    ]
    if alpha is None:
        return found
    pollution = _pollution(field, unit, alpha, regularity)
    total = sum(x.sum() for x in pollution)
    # Errors add in squares, and energies as they are.
    scale = (
        total * jnp.minimum(variation(field) / jnp.where(size == 0, 1, size), 1) ** 2
    )
    return [
        t._replace(errors=jnp.sqrt(t.errors**2 + scale * x))
        for t, x in zip(found, pollution, strict=True)
    ]


@jax.jit
def variation(field: Field) -> Float[Array, ""]:
    """The root mean square of the field less its mean."""
    plain = field.on_box()
    if field.domain is None or not field.domain.holes:
        return safe_norm((plain - plain.mean()).coefficients)
    one = in_domain(field, (0 * plain + 1).coefficients)
    mean = inner(one, field.coefficients) / inner(one, one)
    return safe_norm(in_domain(field, (plain - mean).coefficients))


def in_domain(field: Field, coefficients: Volume) -> Volume:
    """Zero in the elements that lie in holes."""
    if field.domain is None or not field.domain.holes:
        return coefficients
    centres = []
    for i, axis in enumerate(field.axes):
        edges = to_physical(field.box, i, axis.element_edges())
        centres.append((edges[1:] / 2 + edges[:-1] / 2)[axis.pattern.tables.owner])
    return coefficients * field.domain.solid(field.box, centres, field.own_layout())
