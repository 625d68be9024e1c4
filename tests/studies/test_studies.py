import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg

import sgjax
from sgjax import SGPreconditioner

from .. import problems
from ..helpers import finite_differences

DEGREE = 16


def history(preconditioner, steps=6, problem=None, degree=DEGREE):
    problem = problem or problems.convective()
    return sgjax.residual_history(
        problem, degree, preconditioner=preconditioner, steps=steps
    )


def iterations(preconditioner, problem=None):
    solver = sgjax.FGMRES(restart=300)
    problem = problem or problems.convective()
    return int(
        sgjax.solve(
            problem, DEGREE, solver=solver, preconditioner=preconditioner
        ).stats.iterations
    )


class Rescaled(sgjax.AbstractPreconditioner):
    factor: jax.Array
    shift: jax.Array

    def prepare(self, system):
        inverse = SGPreconditioner(gamma=self.shift).prepare(system)
        return lambda residual: jax.tree.map(
            lambda x: self.factor * x, inverse(residual)
        )


def test_history_is_the_least_squares_residual_on_the_krylov_space():
    system = sgjax.discretize(problems.convective(), DEGREE)
    inverse, vectors, expected = system.inverse(SGPreconditioner()), [system.rhs], [1]
    for _ in range(6):
        vectors.append(system.mv(inverse(vectors[-1])))
        basis = np.linalg.qr(np.stack(vectors[1:], axis=1))[0]
        residual = system.rhs - basis @ (basis.T @ system.rhs)
        expected.append(np.linalg.norm(residual) / np.linalg.norm(system.rhs))
    np.testing.assert_allclose(history(None), expected, rtol=1e-9)


def test_history_gradient_matches_finite_differences():
    loss = lambda c: jnp.log(history(SGPreconditioner(c[0], c[1]))[-1])
    start = np.array([1.3, 20.0])
    np.testing.assert_allclose(
        jax.grad(loss)(start), finite_differences(loss, start), rtol=1e-7
    )


def test_history_cannot_be_gamed_by_rescaling():
    for factor in [1e-30, 1e30]:
        rescaled = Rescaled(jnp.array(factor), jnp.array(1.0))
        np.testing.assert_allclose(history(rescaled), history(None), rtol=1e-10)


@pytest.mark.parametrize("x64", [True, False])
def test_history_and_its_gradient_stay_finite_past_convergence_and_breakdown(x64):
    def loss(alpha, target):
        problem = sgjax.ControlProblem(sgjax.CDR(problems.SQUARE), target, 1e-2)
        residuals = history(SGPreconditioner(alpha), 25, problem, degree=4)
        return jnp.log(residuals).sum(), residuals

    with jax.enable_x64(x64):
        gradient = jax.jit(jax.grad(loss, has_aux=True))
        for alpha, target in [(1.0, 1.0), (2.0, 1.0), (2.0, 0.0)]:
            slope, residuals = gradient(alpha, target)
            assert np.isfinite(slope) and residuals[-1] < (1e-13 if x64 else 1e-5)


@pytest.mark.slow
def test_tuning_beats_the_midrange_rule_and_matches_a_grid():
    tuning = sgjax.tune_preconditioner(problems.convective(), DEGREE, progress=False)
    preconditioner, losses = tuning
    tuned = iterations(preconditioner)
    assert tuned <= 0.8 * iterations(SGPreconditioner())
    grid = [
        SGPreconditioner(a, g)
        for a in np.geomspace(0.1, 5, 9)
        for g in np.geomspace(10, 1000, 13)
    ]
    assert tuned <= min(map(iterations, grid)) + 1
    assert losses[-1] < losses[0] and (tuning.path.alpha > 0).all()


def test_tuning_is_never_worse_than_its_start():
    family = [
        sgjax.ControlProblem(sgjax.CDR(problems.SQUARE, alpha=a), problems.smooth, 1)
        for a in [1e-3, 1.0]
    ]
    tuning = sgjax.tune_preconditioner(family, 6, steps=3, progress=False)
    assert tuning.iterations == tuning.initial_iterations == 1
    assert tuning.preconditioner.alpha is None
    assert "already best" in repr(tuning)


@pytest.mark.slow
def test_a_users_preconditioner_is_tuned_with_a_progress_bar(capsys):
    start = Rescaled(jnp.array(2.0), jnp.array(0.0))
    tuning = sgjax.tune_preconditioner(
        problems.convective(), DEGREE, preconditioner=start, steps=40
    )
    assert tuning.iterations < tuning.initial_iterations
    assert tuning.preconditioner.factor > 0
    assert "41/41" in capsys.readouterr().err


def test_spectrum_dense_and_by_ritz_values():
    problem = sgjax.examples.case_i(2).problem
    constant = eqx.tree_at(lambda p: p.pde.gamma, problem, 10**0.8)
    pencil = [sgjax.discretize(p, 10).as_matrix() for p in (problem, constant)]
    expected = scipy.linalg.eigvals(*pencil)
    actual = np.asarray(sgjax.spectrum(problem, 10))
    assert len(actual) == len(expected)
    distances = abs(actual[:, None] - expected)
    assert max(distances.min(0).max(), distances.min(1).max()) < 1e-10
    ritz = np.asarray(sgjax.spectrum(problem, 10, steps=30))
    assert abs(ritz - 1).max() == pytest.approx(abs(expected - 1).max(), rel=1e-6)
    np.testing.assert_allclose(sgjax.spectrum(constant, 10, steps=5), 1, atol=1e-12)
