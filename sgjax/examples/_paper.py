"""The paper's three cases."""

import math
from typing import Any

import jax.numpy as jnp

from .._data.box import Box
from .._problem.cdr import CDR
from .._runtime.checks import as_count
from .._runtime.types import Real, RealLike
from ._manufactured import Example, Function, Point, derive, partial_derivative


def _sines(x: Point) -> Real:
    return math.prod(
        (jnp.sin(jnp.pi * x[i]) for i in range(1, len(x))), start=jnp.sin(jnp.pi * x[0])
    )


def _coordinate_sum(x: Point, power: int = 1) -> Real:
    return sum((x[i] ** power for i in range(1, len(x))), x[0] ** power)


def _paper_control(alpha: Function, beta: Function | None, gamma: Function) -> Function:
    def control(x: Point) -> Real:
        rate = len(x) * jnp.pi**2 * alpha(x) + gamma(x)
        if beta is not None:
            rate -= sum(partial_derivative(beta, i, x)[i] for i in range(len(x)))
        return rate * _sines(x)

    return control


def _paper_case(
    dim: int, rho: RealLike, control: Function, **coefficients: Any
) -> Example:
    pde = CDR(Box([-1] * dim, [1] * dim), **coefficients)
    return derive(pde, _sines, control, rho, pde.boundary)


_GAMMA_I = lambda x: 10**0.8 + _coordinate_sum(x)
_CONTROL_I = _paper_control(lambda x: jnp.ones(()), None, _GAMMA_I)
_C1 = {
    "alpha": lambda x: 10 + x[0],
    "beta": lambda x: jnp.array([10 + x[0], 0, 0]),
    "gamma": lambda x: 10 + _coordinate_sum(x),
}
_C2 = {
    "alpha": lambda x: 10 + _coordinate_sum(x, 2),
    "beta": lambda x: jnp.array([10 + x[0] ** 2, 10 + x[1] ** 2, 0]),
    "gamma": lambda x: 10 + _coordinate_sum(x),
}
_CONTROL_C1 = _paper_control(**_C1)
_CONTROL_C2 = _paper_control(**_C2)


def case_i(dim: int = 3, rho: RealLike = 1e-2) -> Example:
    """The paper's case I on (−1, 1)ᵈ: α = 1, no β, γ = 10^0.8 + Σxᵢ.

    In all three cases y = Π sin(πxᵢ) and u = (dπ²α − ∇·β + γ) y.
    """
    return _paper_case(as_count(dim, "dim", 1), rho, _CONTROL_I, gamma=_GAMMA_I)


def case_c1(rho: RealLike = 1e-2) -> Example:
    """The paper's C₁ on (−1, 1)³: α = 10 + x₀, β = (10 + x₀, 0, 0), γ = 10 + Σxᵢ."""
    return _paper_case(3, rho, _CONTROL_C1, **_C1)


def case_c2(rho: RealLike = 1e-2) -> Example:
    """The paper's C₂ on (−1, 1)³.

    α = 10 + Σxᵢ², β = (10 + x₀², 10 + x₁², 0) and γ = 10 + Σxᵢ.
    """
    return _paper_case(3, rho, _CONTROL_C2, **_C2)
