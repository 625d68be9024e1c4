"""The paper's scheme in NumPy: the algorithm of sgjax, without JAX."""

import functools

import numpy as np

from ._basis import Basis, SpectralSolution, along, fourier_like_basis, transform
from ._cases import Case, Data
from ._gmres import gmres


class _Operator:
    """B and Bᵀ by the transform method, in 4d one-axis products each."""

    def __init__(self, basis: Basis, data: Data, dim: int) -> None:
        weights = functools.reduce(np.multiply.outer, [basis.weights] * dim)
        self.basis = basis
        self.alpha = weights * data.alpha
        self.gamma = weights * data.gamma
        self.beta = {i: weights * b for i, b in enumerate(data.beta) if np.any(b)}
        self.scratch = np.empty_like(weights)

    def __call__(self, modes: np.ndarray, *, transpose: bool = False) -> np.ndarray:
        values = transform(self.basis.values, modes)
        total = self.gamma * values
        for axis in range(values.ndim):
            flux = along(self.basis.derivative, values, axis)
            beta = self.beta.get(axis)
            if beta is not None and transpose:
                total += np.multiply(beta, flux, out=self.scratch)
            flux *= self.alpha
            if beta is not None and not transpose:
                flux += np.multiply(beta, values, out=self.scratch)
            total += along(self.basis.derivative.T, flux, axis)
        return transform(self.basis.values.T, total)


def solve_matrix_free(case: Case, degree: int, rtol: float = 1e-10) -> SpectralSolution:
    """GMRES on [M, √ρBᵀ; √ρB, −M](y, √ρu) = (Y, √ρF), with the SG preconditioner."""
    basis = fourier_like_basis(degree)
    data = case.on_grid(basis.nodes)
    operator = _Operator(basis, data, case.dim)
    root = np.sqrt(case.rho)

    mass, stiffness = basis.diagonals(case.dim)
    alpha, gamma = ((np.min(c) + np.max(c)) / 2 for c in (data.alpha, data.gamma))
    coupling = root * (alpha * stiffness + gamma * mass)
    # Raw coefficients span many decades; GMRES works on `scale` times them.
    scale = np.sqrt(mass + coupling)
    factor = scale / (mass**2 + coupling**2)
    diagonal, off_diagonal = factor * mass, factor * coupling
    unscale, scaled_mass = root / scale, mass / scale

    def precondition(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
        result = np.empty((2, *mass.shape))
        np.multiply(diagonal, top, out=result[0])
        np.multiply(off_diagonal, top, out=result[1])
        result[0] += np.multiply(off_diagonal, bottom, out=top)
        result[1] -= np.multiply(diagonal, bottom, out=top)
        return result

    def system(x: np.ndarray) -> np.ndarray:
        top = operator(unscale * x[1], transpose=True)
        top += scaled_mass * x[0]
        bottom = operator(unscale * x[0])
        bottom -= scaled_mass * x[1]
        return precondition(top, bottom)

    target, source = (basis.load(f, case.dim) for f in (data.target, data.source))
    x, iterations = gmres(system, precondition(target, root * source), rtol)
    return SpectralSolution(basis, x[0] / scale, x[1] / (root * scale), iterations)
