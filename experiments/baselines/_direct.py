"""DS: assemble the spectral system and factorise it."""

import numpy as np
from numpy.typing import ArrayLike
from scipy import linalg

from ._basis import Basis, SpectralSolution, fourier_like_basis
from ._cases import Case, Data


def solve_direct(case: Case, degree: int) -> SpectralSolution:
    """Solve [M, ρBᵀ; B, −M](y, u) = (Y, F) with a dense B.

    M is diagonal, so y can be eliminated, which leaves a Cholesky factorisation of
    M + ρBM⁻¹Bᵀ. That is a quarter of the work of an LU factorisation of the whole.
    """
    basis = fourier_like_basis(degree)
    data = case.on_grid(basis.nodes)
    shape = basis.eigenvalues.shape * case.dim
    mass = basis.diagonals(case.dim)[0].ravel()
    target = basis.load(data.target, case.dim).ravel()
    source = basis.load(data.source, case.dim).ravel()

    root = np.sqrt(mass)
    half = _assemble(basis, data, case.dim)
    half /= root  # BM^(−1/2)
    # Transposed views are in Fortran order, which spares BLAS and LAPACK a copy.
    schur = linalg.blas.dsyrk(case.rho, half.T, trans=True)
    schur[np.diag_indices_from(schur)] += mass
    factor = linalg.cho_factor(schur, overwrite_a=True, check_finite=False)
    rhs = linalg.blas.dgemv(1.0, half.T, target / root, trans=True) - source
    control = linalg.cho_solve(factor, rhs, check_finite=False)
    state = target / mass - linalg.blas.dgemv(case.rho, half.T, control) / root
    return SpectralSolution(basis, state.reshape(shape), control.reshape(shape))


def direct_bytes(dim: int, degree: int) -> int:
    """About the memory that `solve_direct` needs: three dense blocks."""
    return 3 * 8 * (degree - 1) ** (2 * dim)


def _assemble(basis: Basis, data: Data, dim: int) -> np.ndarray:
    """B[i, j] = ∫(α∇ψⱼ + βψⱼ)·∇ψᵢ + γψⱼψᵢ."""
    matrix = _form(basis, data.gamma, dim)
    if np.ndim(data.alpha) == 0:
        stiffness = basis.diagonals(dim)[1].ravel()
        matrix[np.diag_indices_from(matrix)] += data.alpha * stiffness
    else:
        for axis in range(dim):
            matrix += _form(basis, data.alpha, dim, test=axis, trial=axis)
    for axis, beta in enumerate(data.beta):
        matrix += _form(basis, beta, dim, test=axis)
    return matrix


def _form(
    basis: Basis,
    coefficient: ArrayLike,
    dim: int,
    *,
    test: int | None = None,
    trial: int | None = None,
) -> np.ndarray:
    """∫ coefficient·ψᵢψⱼ, with ψᵢ differentiated along `test` and ψⱼ along `trial`.

    Summing over one axis at a time takes N^(2d+1) operations instead of N^(3d).
    """
    slopes = basis.derivative @ basis.values
    result = np.broadcast_to(coefficient, basis.nodes.shape * dim)
    for axis in range(dim):
        rows = slopes if axis == test else basis.values
        columns = slopes if axis == trial else basis.values
        products = np.einsum("q,qi,qj->qij", basis.weights, rows, columns)
        # SciPy's BLAS, as for the factorisation: NumPy's has threads of its own, which
        # would still be spinning by then.
        left, right = (a.reshape(len(basis.nodes), -1).T for a in (products, result))
        result = linalg.blas.dgemm(1.0, left, right, trans_b=True).T
    modes = len(basis.eigenvalues)
    rows_first = [*range(0, 2 * dim, 2), *range(1, 2 * dim, 2)]
    result = result.reshape((modes,) * 2 * dim).transpose(rows_first)
    return result.reshape(modes**dim, modes**dim)
