"""The dense matrix of a system on a few modes, by sum factorisation."""

import functools
import math
import operator as op
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int

from ..._basis.contraction import matmul
from ..._basis.matrix import dense
from ..._operators.cdr_operator import CDROperator
from ..._operators.forms import Form, mass_forms, operator_forms
from ..._operators.mass import Mass
from ..._operators.quadrature import GridQuadrature, PointQuadrature
from ..._operators.systems import AbstractSystem, SaddleSystem
from ..._runtime.types import Real

Matrix = Float[Real, "n n"]


class Modes(NamedTuple):
    """Some of the modes in a corner block of the array of all modes."""

    block: tuple[int, ...]
    indices: tuple[Int[Real, " n"], ...]  # One array for each axis.


def flat_index(indices: Sequence[Real], shape: Sequence[int]) -> Real:
    """Positions in a flattened array, at which it takes one kernel to gather."""
    return sum(index * math.prod(shape[k + 1 :]) for k, index in enumerate(indices))  # pyright: ignore[reportReturnType]


def take(array: Real, positions: Real) -> Real:
    return jnp.ravel(array).at[positions].get(mode="promise_in_bounds")


def _factors(form: Form, axis: int, count: int) -> tuple[Real, Real]:
    """For one axis, the weighted test functions and the trial functions, as rows."""
    quadrature = form.quadrature
    assert isinstance(quadrature, GridQuadrature)
    test, trial = (
        dense(
            quadrature.slopes(axis, False) if slope == axis else quadrature.modes[axis]
        )
        for slope in (form.test_slope, form.trial_slope)
    )
    test = test * quadrature.grid.rules[axis].weights[:, None]
    return test.T[:count], trial.T[:count]


def _assemble(forms: list[Form], diagonal: Real, modes: Modes) -> Matrix:
    pairs = tuple(
        index[:, None] * count + index[None]
        for index, count in zip(modes.indices, modes.block, strict=True)
    )
    matrix, blocks = jnp.diag(jnp.broadcast_to(diagonal, modes.indices[0].shape)), []
    for form in forms:
        if isinstance(form.quadrature, PointQuadrature):
            axes = zip(form.quadrature.modes, modes.indices, strict=True)
            values = functools.reduce(op.mul, (rows[:, index] for rows, index in axes))
            matrix += matmul(form.weight * values.T, values)
            continue
        factors = [_factors(form, *axis) for axis in enumerate(modes.block)]
        if form.weight.ndim == 0:
            integrals = map(take, (matmul(a, b.T) for a, b in factors), pairs)
            matrix += functools.reduce(op.mul, integrals, form.weight)
        else:
            products = [
                (a[:, None] * b[None]).reshape(len(a) ** 2, -1) for a, b in factors
            ]
            blocks.append(form.quadrature.space.layout.contract(products, form.weight))
    if not blocks:
        return matrix
    total = functools.reduce(op.add, blocks)
    return matrix + take(total, flat_index(pairs, total.shape))


def _operator_matrix(operator: CDROperator, modes: Modes) -> Matrix:
    zero = np.zeros((), operator.space.lengths.dtype)
    alpha, gamma = operator.constant_alpha, operator.constant_gamma
    diagonal = operator.diagonal(*(zero if c is None else c for c in (alpha, gamma)))
    corner = diagonal[tuple(map(slice, modes.block))]
    diagonal = take(corner, flat_index(modes.indices, modes.block))
    return _assemble(operator_forms(operator), diagonal, modes)


def _mass_matrix(mass: Mass, modes: Modes) -> Matrix:
    constant = jnp.zeros_like(mass.level) if mass.constant is None else mass.constant
    return _assemble(mass_forms(mass.terms), constant, modes)


def galerkin_matrix(system: AbstractSystem, modes: Modes) -> Float[Real, "m m"]:
    """The system's rows and columns for these modes, the fields interleaved.

    They use the system's own quadratures: at small ρ, a region's mass that was only
    nearly right would leave a residual far larger than the one it removed.
    """
    b = _operator_matrix(system.operator, modes)
    if not isinstance(system, SaddleSystem):
        return b
    o, c = (_mass_matrix(m, modes) for m in (system.state_mass, system.control_mass))
    rows = (o, system.root_rho * b.T), (system.root_rho * b, -c)
    blocks = jnp.stack([jnp.stack(row, axis=-1) for row in rows], axis=1)
    return blocks.reshape(2 * len(b), 2 * len(b))
