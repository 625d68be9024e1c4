import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import sgjax

from .. import problems
from ..dense import Dense
from ..helpers import approx, relative_error

LOWER, UPPER, DEGREES = [0.5, -1, 0], [2, 0, 3], (5, 3, 4)


def coefficients(dim, matrix):
    def alpha(x):
        scalar = 2 + jnp.sin(x.sum())
        return scalar * jnp.eye(dim) + jnp.outer(x, x) if matrix else scalar

    return {
        "alpha": alpha,
        "gamma": lambda x: 1 + x[0] * x[-1],
        "beta": lambda x: jnp.cos(x[::-1]),
        "velocity": lambda x: 1 + x**2,
    }


@pytest.mark.parametrize(
    ("dim", "matrix"), [(1, False), (2, True), (3, False), (3, True)]
)
def test_operator_agrees_with_an_independent_dense_matrix(dim, matrix):
    lower, upper, degrees = LOWER[:dim], UPPER[:dim], DEGREES[:dim]
    box, data = sgjax.Box(lower, upper), coefficients(dim, matrix)
    operator = sgjax.CDROperator.from_pde(sgjax.CDR(box, **data), degrees)
    reference = Dense(lower, upper, degrees)

    values = [b(t) for b, t in zip(operator.bases, reference.gauss.nodes, strict=True)]
    modes = values[0]
    for more in values[1:]:
        modes = np.kron(modes, more)
    change = np.linalg.lstsq(reference.gauss.values, modes)[0]
    expected = change.T @ reference.operator(**data) @ change / box.volume

    units = np.eye(len(expected)).reshape(-1, *operator.shape)
    products = jax.jit(lambda o: [jax.vmap(b.mv)(units) for b in (o, o.transpose())])
    columns, rows = (x.reshape(expected.shape) for x in products(operator))
    assert relative_error(columns.T, expected) < 1e-12
    assert relative_error(rows, expected) < 1e-12


def test_constant_coefficients_are_diagonal_with_the_laplacians_eigenvalues():
    pde = sgjax.CDR(sgjax.Box([0, 0], [1, 2]), alpha=np.diag([2.0, 3.0]), gamma=5)
    operator = sgjax.CDROperator.from_pde(pde, 16)
    assert operator.is_diagonal
    expected = np.pi**2 * (2 * 1**2 + 3 * (2 / 2) ** 2) + 5
    assert operator.mv(jnp.ones(operator.shape))[0, 1] == approx(expected)


def test_discretize_is_symmetric_and_has_the_solution_of_solve():
    problem = problems.faces()
    system = sgjax.discretize(problem, 6)
    matrix = np.asarray(system.as_matrix())
    assert relative_error(matrix.T, matrix) < 1e-13
    assert np.linalg.cond(matrix) < 10
    assert relative_error(system.mv(system.rhs), matrix @ system.rhs) < 1e-13
    x = system.to_vector(sgjax.solve(problem, 6))
    assert relative_error(x, scipy.linalg.solve(matrix, system.rhs)) < 1e-9


def test_discretize_refuses_a_nonlinear_problem():
    with pytest.raises(ValueError, match="nonlinear"):
        sgjax.discretize(problems.bounds(), 6)
