"""What a failure says, with callbacks and without."""

import os
import pickle
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import Status

from ..helpers import approx

LINE = sgjax.Box(0, 1)
WINDY = sgjax.CDR(LINE, alpha=lambda x: 1 + x[0], velocity=5.0, source=1)
PAPERS = sgjax.SGPreconditioner()


def run_python(program, **environment):
    environment = os.environ | environment
    command = [sys.executable, "-c", program]
    return subprocess.check_output(command, env=environment, text=True).split()


def test_simulate_is_not_advised_on_what_only_a_control_problem_has():
    pde = sgjax.CDR(LINE, source=50, nonlinearity=lambda y, x: y**3)
    options = {"max_newton_steps": 1, "solver": sgjax.Direct()}
    with pytest.raises(sgjax.ConvergenceError, match="nonlinearity") as raised:
        sgjax.simulate(pde, 6, **options)
    message = sgjax.simulate(pde, 6, throw=False, **options).result.message
    assert message == str(raised.value)
    assert not any(word in message for word in ("rho", "constraints", "float64"))

    problem = sgjax.ControlProblem(sgjax.CDR(LINE), 1, 1e-6, bounds=(0, 9))
    message = sgjax.solve(problem, 6, throw=False, **options).result.message
    assert "`rho`" in message
    assert not any(word in message for word in ("nonlinearity", "constraints"))


def test_a_method_is_not_advised_to_itself():
    def advice(solver, preconditioner):
        starved = solver(max_steps=1)
        options = {"solver": starved, "preconditioner": preconditioner, "throw": False}
        result = sgjax.simulate(WINDY, 12, **options).result
        assert result.code == Status.max_steps_reached
        assert pickle.loads(pickle.dumps(result)).message == result.message
        return [word in result.message for word in ("FGMRES", "Robust", "as None")]

    assert advice(sgjax.GMRES, None) == [True, True, False]
    assert advice(sgjax.FGMRES, sgjax.SGPreconditioner(2.0)) == [False, True, True]
    assert advice(sgjax.FGMRES, sgjax.RobustPreconditioner(2)) == [False] * 3


def pure_middle(alpha, source=1.0):
    pde = sgjax.CDR(LINE, alpha=alpha, velocity=2.0, source=source)
    solver = sgjax.FGMRES(max_steps=20)
    solution = sgjax.simulate(pde, 32, solver=solver, preconditioner=PAPERS, pure=True)
    return solution.state(0.5), solution


def test_pure_names_each_members_fault():
    both = jax.jit(jax.vmap(jax.value_and_grad(pure_middle, has_aux=True)))
    alpha, source = np.array([1, -1, 1, 1e-4]), np.array([1, 0, np.inf, 1])
    assert "callback" not in both.lower(alpha, source).as_text()
    (values, solutions), slopes = both(alpha, source)
    exact = lambda a: jnp.tanh(0.5 / a) / 4
    assert values[0] == approx(exact(1.0))
    assert slopes[0] == approx(jax.grad(exact)(1.0))
    assert np.isnan(values[1:]).all() and np.isnan(slopes[1:]).all()
    assert solutions.success.tolist() == [True, False, False, False]
    assert (solutions.result == Status.invalid_input).tolist() == [0, 1, 1, 0]
    for k, name in enumerate(["converged", "`alpha`", "`source`", "`max_steps`"]):
        assert name in jax.tree.map(lambda x, k=k: x[k], solutions.result).message


def test_a_pure_gradient_of_a_control_problem_exports():
    def objective(rho):
        target = lambda x: jnp.sin(jnp.pi * x[0])
        problem = sgjax.ControlProblem(sgjax.CDR(LINE), target, rho)
        return sgjax.solve(problem, 16, pure=True).objective

    exported = jax.export.export(jax.jit(jax.grad(objective)))(1e-2)
    exact = lambda rho: rho * np.pi**4 / (1 + rho * np.pi**4) / 4
    assert exported.call(1e-2) == approx(jax.grad(exact)(1e-2))
    assert np.isnan(exported.call(-1.0))


CACHED = """
import jax, sgjax
hits = []
jax.monitoring.register_event_listener(lambda event, **_: hits.append(event))
def middle(alpha):
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, source=8)
    return sgjax.simulate(pde, 4, pure=True).state(0.5)
lowered = jax.jit(jax.grad(middle)).lower(1.0)
hits.clear()
print(lowered.compile()(1.0), any(event.endswith("cache_hits") for event in hits))
"""


@pytest.mark.slow
def test_a_second_process_finds_a_pure_gradient_in_the_cache(tmp_path):
    for expected in ["False", "True"]:
        slope, was_cached = run_python(
            CACHED,
            JAX_COMPILATION_CACHE_DIR=str(tmp_path),
            JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS="0",
        )
        assert float(slope) == approx(-1, rel=1e-5) and was_cached == expected


TURNED_TO_NAN = """
import jax, numpy as np, sgjax
def run(alpha, gamma):
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=alpha, gamma=gamma, source=1)
    return sgjax.simulate(pde, 2)
batch = jax.jit(jax.vmap(run))(np.array([1.0, 1, -1]), np.array([0.0, -10, 0]))
print(*batch.result.code, *batch.success, *np.isnan(batch.state.coefficients[:, 0]))
"""


@pytest.mark.slow
def test_a_failure_that_equinox_turns_to_nan_is_still_a_failure():
    # The one mode of degree 2 has the eigenvalue 10, so the second member is singular.
    printed = run_python(TURNED_TO_NAN, EQX_ON_ERROR="nan")
    statuses = [Status.successful, Status.stagnated, Status.invalid_input]
    assert list(map(int, printed[:3])) == statuses
    assert printed[3:] == ["True", "False", "False", "False", "True", "True"]
