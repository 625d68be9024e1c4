"""The baselines are right, and the experiments keep what they have measured."""

import dataclasses

import jax
import numpy as np
import pytest

import sgjax
from experiments import _measure, baselines
from experiments.paper import _studies
from experiments.paper._journal import Journal
from experiments.paper._plan import QUICK, Limits


@pytest.mark.parametrize("dim", [2, 3])
def test_finite_differences_converge_at_order_two(dim):
    case = baselines.case_i(dim)
    solutions = [baselines.solve_finite_difference(case, n) for n in (12, 24, 48)]
    errors = np.array([solution.error(case) for solution in solutions])
    np.testing.assert_allclose(np.log2(errors[:-1] / errors[1:]), 2, atol=0.05)
    assert max(solution.iterations for solution in solutions) <= 5


def test_finite_differences_refuse_other_coefficients():
    with pytest.raises(ValueError, match="constant α"):
        baselines.solve_finite_difference(baselines.case_c2(), 8)


@pytest.mark.parametrize(
    ("case", "degree", "bound"),
    [
        (baselines.case_i(2), 20, 1e-12),
        (baselines.case_i(2, rho=1e-6), 20, 1e-11),
        (baselines.case_i(3), 10, 1e-4),
        (baselines.case_c2(), 10, 1e-4),
    ],
)
def test_direct_solve_finds_the_known_answer(case, degree, bound):
    assert baselines.solve_direct(case, degree).error(case) < bound


@pytest.mark.parametrize(
    ("case", "iterations"),
    [(baselines.case_i(2), 7), (baselines.case_i(3), 7), (baselines.case_c2(), 13)],
)
def test_numpy_scheme_finds_the_known_answer(case, iterations):
    solution = baselines.solve_matrix_free(case, 16)
    assert solution.error(case) < 1e-9
    assert solution.iterations <= iterations


@pytest.mark.parametrize(
    ("name", "arguments"), [("case_i", (2,)), ("case_i", (3,)), ("case_c2", ())]
)
def test_closed_forms_agree_with_the_examples(name, arguments):
    case = getattr(baselines, name)(*arguments)
    point = np.array([0.3, -0.6, 0.8])[: case.dim]
    data = case.at(point)
    with jax.enable_x64(True):
        example = getattr(sgjax.examples, name)(*arguments)
        found = [example.state, example.control, example.problem.target]
        found = jax.jit(lambda x: [datum(x) for datum in found])(point)
    np.testing.assert_allclose(found, [data.state, data.control, data.target])


def test_an_interrupted_study_resumes(tmp_path):
    path, keys = tmp_path / "study.csv", [{"N": n, "rho": 1e-8} for n in (1, 2, 3)]

    def interrupted(size, rho):
        if size == 3:
            raise KeyboardInterrupt
        return {"error": size / 3, "run": "first"}

    with pytest.raises(KeyboardInterrupt):
        _studies._study(path, keys, interrupted)
    rows = _studies._study(path, keys, lambda *_: {"error": 0.0, "run": "second"})
    assert [row["run"] for row in rows] == ["first", "first", "second"]
    assert rows[0] == {"N": 1, "rho": 1e-8, "error": 1 / 3, "run": "first"}
    assert Journal(path).rows == rows


@pytest.mark.parametrize(
    ("limits", "reason"), [(Limits(seconds=0), "time"), (Limits(20, 1e-5), "memory")]
)
def test_sizes_out_of_reach_are_marked_and_tried_again(tmp_path, limits, reason):
    plan = dataclasses.replace(QUICK, sizes={("FD", 2): (8, 16)})
    path = tmp_path / "efficiency.csv"
    small, large = _studies._efficiency(path, plan, limits)
    assert large == {"method": "FD", "dim": 2, "N": 16, "not_run": reason}
    kept, large = _studies._efficiency(path, plan, Limits())
    assert kept == small
    assert large["error"] < small["error"]
    assert Journal(path).rows == [small, large]


def test_publish_replaces_only_its_own_table(tmp_path):
    page = tmp_path / "page.md"
    other = "<!-- table: b -->\nkept\n<!-- end -->\n"
    page.write_text(f"intro\n<!-- table: a -->\nold\n<!-- end -->\n{other}")
    _measure.publish(page, "a", "new")
    new = f"intro\n<!-- table: a -->\n\nnew\n\n<!-- end -->\n{other}"
    assert page.read_text() == new
    with pytest.raises(ValueError, match="table: c"):
        _measure.publish(page, "c", "new")
