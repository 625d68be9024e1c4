"""shenfun: the same polynomial space in Shen's basis, and a sparse direct solve."""

import warnings

import numpy as np
import shenfun
import sympy
from scipy.sparse import csc_matrix
from scipy.sparse.linalg import splu

from .. import baselines
from ._trial import Trial

# shenfun hands integer diagonals to SciPy, which warns at every matrix.
warnings.filterwarnings("ignore", "Input has data type int64", FutureWarning)


def case_i(degree: int) -> Trial:
    case = baselines.case_i(3)
    root = np.sqrt(case.rho)
    gamma = case.at(sympy.symbols("x y z", real=True), sympy).gamma

    def solve() -> tuple[shenfun.TensorProductSpace, np.ndarray]:
        axes = [shenfun.FunctionSpace(degree + 1, "L", bc=(0, 0)) for _ in range(3)]
        space = shenfun.TensorProductSpace(shenfun.comm, axes)
        y, v = shenfun.TrialFunction(space), shenfun.TestFunction(space)
        operator = _matrix(shenfun.grad(y), shenfun.grad(v))
        for term in gamma.args:  # Each term is separable, and so stays banded.
            operator += _matrix(term * y, v)
        target = shenfun.Array(space, buffer=case.at(space.local_mesh(True)).target)
        load = np.asarray(shenfun.inner(v, target)[space.slice()])
        # B is symmetric, so the system is (M − i√ρB)(y + i√ρu) = Y. That has half the
        # unknowns, and needs no pivoting.
        factors = splu(
            _matrix(y, v) - 1j * root * operator,
            permc_spec="MMD_AT_PLUS_A",
            diag_pivot_thresh=0,
            options={"SymmetricMode": True},
        )
        return space, factors.solve(load.ravel() + 0j).reshape(load.shape)

    def error(answer: tuple[shenfun.TensorProductSpace, np.ndarray]) -> float:
        space, modes = answer
        basis = space.bases[0].evaluate_basis_all(baselines.CHECK_POINTS)
        basis = basis[:, : degree - 1]
        values = np.einsum("ai,bj,ck,ijk", basis, basis, basis, modes, optimize=True)
        return case.error(values.real, values.imag / root)

    return Trial(solve, error)


def _matrix(trial: shenfun.Expr, test: shenfun.Expr) -> csc_matrix:
    terms = shenfun.inner(trial, test)
    terms = terms if isinstance(terms, list) else [terms]
    return sum(term.diags("csc") for term in terms)
