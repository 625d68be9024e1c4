import jax
import numpy as np
import pytest

import sgjax
from sgjax.examples import case_c1, case_c2, case_i

from .. import problems
from ..helpers import approx, relative_error

RHOS = [1, 1e-2, 1e-4, 1e-6, 1e-8]
CASES = {
    "I, 2D": (lambda rho: case_i(2, rho), 8),
    "I, 3D": (lambda rho: case_i(3, rho), 8),
    "C1": (case_c1, 15),
    "C2": (case_c2, 15),
}


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("degree", [16, 20])
def test_iterations_do_not_depend_on_rho(case, degree):
    make, most = CASES[case]
    for rho in RHOS:
        solution = sgjax.solve(make(rho).problem, degree, solver=sgjax.FGMRES(1e-10))
        assert 0 < solution.stats.iterations <= most


def test_iterations_do_not_grow_with_the_degree():
    solution = sgjax.solve(case_i(2).problem, 256, solver=sgjax.FGMRES(1e-10))
    assert solution.stats.iterations <= 8
    assert max(case_i(2).errors(solution)) < 1e-8


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("solver", [None, sgjax.FGMRES(1e-10)], ids=["GMRES", "FGMRES"])
def test_errors_at_degree_20(case, solver):
    for rho in RHOS:
        example = CASES[case][0](rho)
        assert (
            max(example.errors(sgjax.solve(example.problem, 20, solver=solver))) < 1e-8
        )


def test_case_i_has_the_papers_closed_form_and_no_source():
    example, x = case_i(), np.array([0.3, -0.2, 0.7])
    y = np.sin(np.pi * x).prod()
    assert example.state(x) == approx(y)
    assert example.control(x) == approx(y * (3 * np.pi**2 + 10**0.8 + x.sum()))
    assert abs(example.problem.pde.source(x)) < 1e-12


@pytest.mark.parametrize("rho", [1e-6, 1e-2])
def test_mother_is_solved_directly(rho):
    solution = sgjax.solve(problems.mother(rho), 20)
    factor = 1 / (1 + 4 * rho * np.pi**4)
    assert solution.objective == approx(rho * factor / 8, rel=1e-9)
    assert solution.stats.iterations == 0
    points = np.random.default_rng(0).random((9, 2))
    control = factor * jax.vmap(problems.bump)(points)
    assert relative_error(solution.control(points), control) < 1e-9
    assert relative_error(solution.adjoint(points), rho * control) < 1e-9


def test_float32_reaches_float32_accuracy():
    with jax.enable_x64(False):
        example = case_c2()
        solution = sgjax.solve(example.problem, 16)
        assert solution.objective.dtype == solution.state([0, 0, 0]).dtype == np.float32
        assert max(example.errors(solution)) < 1e-4
