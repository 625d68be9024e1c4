"""The paper's cases in closed form, and the one measure of error.

`sgjax.examples` derives the same data by automatic differentiation. Here they are
plain arithmetic, which NumPy, SymPy and NGSolve can each evaluate in their own way.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from math import pi, prod
from types import ModuleType
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

# Spectral errors are much smaller at the quadrature nodes than between them, so they
# are measured on this uniform grid instead.
CHECK_POINTS = np.linspace(-1, 1, 41)


class Data(NamedTuple):
    """−∇·(α∇y + βy) + γy = source + u, its target, and the optimal y and u."""

    alpha: Any
    beta: Sequence[Any]  # Empty if there is no convection.
    gamma: Any
    source: Any
    target: Any
    state: Any
    control: Any


@dataclass(frozen=True)
class Case:
    """A control problem on (−1, 1)ᵈ with y = 0 on the boundary and a known answer."""

    dim: int
    rho: float
    formula: Callable[[Sequence[Any], float, ModuleType], Data]

    def at(self, x: Sequence[Any], library: ModuleType = np) -> Data:
        """The data at the coordinates `x`, using the `sin` and `cos` of `library`."""
        return self.formula(x, self.rho, library)

    def on_grid(self, axis: np.ndarray) -> Data:
        """The data on the tensor grid of `axis`; what is constant stays a number."""
        return self.at(np.meshgrid(*[axis] * self.dim, indexing="ij", sparse=True))

    def error(
        self, state: ArrayLike, control: ArrayLike, axis: np.ndarray = CHECK_POINTS
    ) -> float:
        """The larger of the relative maximum errors of y and u on a tensor grid."""
        exact = self.on_grid(axis)
        errors = [
            relative_error(state, exact.state),
            relative_error(control, exact.control),
        ]
        return float(np.max(errors))  # Unlike the built-in, this passes NaN on.


def relative_error(values: ArrayLike, exact: np.ndarray) -> float:
    return float(np.abs(np.asarray(values) - exact).max() / np.abs(exact).max())


def case_i(dim: int, rho: float = 1e-2) -> Case:
    """α = 1, β = 0, γ = 10^0.8 + Σxᵢ."""
    return Case(dim, rho, _case_i)


def case_c2(rho: float = 1e-2) -> Case:
    """α = 10 + Σxᵢ², β = (10 + x₀², 10 + x₁², 0), γ = 10 + Σxᵢ, in 3D."""
    return Case(3, rho, _case_c2)


def _sines(x: Sequence[Any], library: ModuleType) -> tuple[Any, list[Any]]:
    """y = Π sin(πxᵢ) and its gradient."""
    sines = [library.sin(pi * xi) for xi in x]
    gradient = [
        prod(sines[:i] + sines[i + 1 :], start=pi * library.cos(pi * xi))
        for i, xi in enumerate(x)
    ]
    return prod(sines), gradient


def _case_i(x: Sequence[Any], rho: float, library: ModuleType) -> Data:
    y, dy = _sines(x, library)
    gamma = 10**0.8 + sum(x)
    g = len(x) * pi**2 + gamma
    u = g * y
    # The adjoint equation gives the target: y + ρ(−Δu + γu).
    target = y + rho * (g * u - 2 * sum(dy))
    return Data(1.0, (), gamma, 0.0, target, y, u)


def _case_c2(x: Sequence[Any], rho: float, library: ModuleType) -> Data:
    y, dy = _sines(x, library)
    alpha = 10 + sum(xi**2 for xi in x)
    beta = (10 + x[0] ** 2, 10 + x[1] ** 2, 0.0)
    gamma = 10 + sum(x)
    g = 3 * pi**2 * alpha - 2 * (x[0] + x[1]) + gamma
    dg = [6 * pi**2 * xi + slope for xi, slope in zip(x, (-1, -1, 1), strict=True)]
    u = g * y
    source = -sum((beta[i] + 2 * x[i]) * dy[i] for i in range(3))
    # The adjoint equation gives the target: y + ρ(−αΔu + (β − ∇α)·∇u + γu).
    laplacian = pi**2 * (18 * y - 3 * u) + sum(2 * dg[i] * dy[i] for i in range(3))
    drift = sum((beta[i] - 2 * x[i]) * (g * dy[i] + y * dg[i]) for i in range(3))
    target = y + rho * (gamma * u + drift - alpha * laplacian)
    return Data(alpha, beta, gamma, source, target, y, u)
