import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.sparse.linalg
from hypothesis import given
from hypothesis import strategies as st

import sgjax

from .. import problems
from ..dense import Dense
from ..helpers import CompileLog, approx, relative_error

LOWER, UPPER, DEGREE = [0, -1], [2, 0.5], (8, 7)
SOLVERS = {
    "GMRES": sgjax.GMRES,
    "FGMRES": sgjax.FGMRES,
    "BiCGStab": sgjax.BiCGStab,
}
PAPERS = sgjax.SGPreconditioner()


def data(strength):
    return {
        "alpha": lambda x: 1 + strength * x[0] ** 2,
        "gamma": lambda x: 1 + x[1],
        "beta": lambda x: jnp.array([2 + x[1], -x[0]]),
    }


def target(x):
    return jnp.exp(x[0]) * jnp.cos(2 * x[1])


def make(strength=0.3, scale=1.0, rho=1e-2):
    pde = sgjax.CDR(
        sgjax.Box(LOWER, UPPER), source=lambda x: scale * x[0], **data(strength)
    )
    return sgjax.ControlProblem(pde, lambda x: scale * target(x), rho)


def run(problem, solver=None, preconditioner=PAPERS, **options):
    return sgjax.solve(
        problem, DEGREE, solver=solver, preconditioner=preconditioner, **options
    )


@pytest.fixture(scope="module")
def dense():
    return Dense(LOWER, UPPER, DEGREE)


def error_against(dense, solution, strength=0.3, scale=1.0, rho=1e-2):
    operator = dense.operator(**data(strength))
    y, u, _ = dense.solve(operator, lambda x: x[0], target, rho)
    points = np.asarray(dense.gauss.points)
    return max(
        relative_error(np.asarray(solution.state(points)) / scale, y),
        relative_error(np.asarray(solution.control(points)) / scale, u),
    )


@pytest.mark.parametrize(
    ("solver", "preconditioner"),
    [
        *[(solver(), PAPERS) for solver in SOLVERS.values()],
        *[(solver(), sgjax.SchurPreconditioner()) for solver in SOLVERS.values()],
        (sgjax.Direct(), None),
        (sgjax.GMRES(mixed_precision=True), PAPERS),
        (sgjax.FGMRES(restart=3, mixed_precision=True), PAPERS),
    ],
    ids=lambda x: type(x).__name__,
)
def test_every_solver_matches_a_dense_solve(dense, solver, preconditioner):
    solution = run(make(), solver, preconditioner)
    assert solution.success and solution.result == sgjax.Status.successful
    assert error_against(dense, solution) < 1e-8


@given(st.floats(0.01, 3), st.floats(-8, 1))
def test_random_problems_match_a_dense_solve(dense, strength, log_rho):
    solution = run(make(strength, rho=10**log_rho), sgjax.GMRES())
    assert error_against(dense, solution, strength, rho=10**log_rho) < 1e-7


@pytest.mark.parametrize("solver", [*SOLVERS.values(), sgjax.Direct])
def test_float32_at_any_scale(dense, solver):
    for scale in [1e-20, 1.0, 1e20]:
        with jax.enable_x64(False):
            solution = run(make(scale=scale), solver())
        assert solution.state.coefficients.dtype == np.float32
        assert error_against(dense, solution, scale=scale) < 1e-4


@pytest.mark.parametrize("solver", SOLVERS.values())
class TestTraps:
    def test_a_starved_solve_says_so_with_its_true_residual(self, solver):
        starved = solver(max_steps=3)
        solution = run(make(), starved, throw=False)
        assert not solution.success
        assert solution.stats.iterations == 3
        assert solution.result == sgjax.Status.max_steps_reached
        assert "max_steps" in solution.result.message
        system = sgjax.discretize(make(), DEGREE)
        residual = system.rhs - system.as_matrix() @ system.to_vector(solution)
        expected = np.linalg.norm(residual) / np.linalg.norm(system.rhs)
        assert solution.stats.residual == approx(expected, rel=1e-8)

    @pytest.mark.parametrize("scale", [1e-200, 1e-20, 1e20, 1e150])
    def test_scaled_data_scale_the_solution(self, dense, solver, scale):
        assert (
            error_against(dense, run(make(scale=scale), solver()), scale=scale) < 1e-8
        )

    def test_zero_data_give_zero(self, solver):
        solution = run(make(scale=0.0), solver())
        assert solution.objective == solution.control.norm() == 0
        assert solution.stats.iterations == solution.stats.residual == 0

    def test_a_badly_scaled_preconditioner_cannot_fake_convergence(self, dense, solver):
        for alpha in [1e-8, 1e8]:
            solution = run(make(), solver(), sgjax.SGPreconditioner(alpha), throw=False)
            assert not solution.success or error_against(dense, solution) < 1e-7
        assert solution.success


def test_a_starved_solve_raises_eagerly_and_under_jit():
    objective = lambda rho: run(make(rho=rho), sgjax.FGMRES(max_steps=3)).objective
    with pytest.raises(sgjax.ConvergenceError, match="max_steps"):
        objective(1e-2)
    with pytest.raises(RuntimeError, match="max_steps"):
        eqx.filter_jit(objective)(jnp.array(1e-2))


def test_fgmres_counts_exactly_and_gmres_bounds_the_count():
    system = sgjax.discretize(make(), DEGREE)
    inverse, residuals = system.inverse(PAPERS), []
    product = np.asarray(
        system.as_matrix() @ jax.vmap(inverse)(jnp.eye(system.rhs.size)).T
    )
    scipy.sparse.linalg.gmres(
        product,
        np.asarray(system.rhs),
        rtol=0.9e-10,
        restart=100,
        callback=residuals.append,
        callback_type="pr_norm",
    )
    assert run(make(), sgjax.FGMRES()).stats.iterations == len(residuals)
    bound = run(make(), sgjax.GMRES()).stats.iterations
    assert bound >= len(residuals) and bound % 8 == 0


def test_a_warm_start_saves_iterations(dense):
    cold = run(make(), sgjax.FGMRES())
    again = run(make(), sgjax.FGMRES(), initial=cold)
    assert again.stats.iterations == 0
    assert error_against(dense, again) < 1e-8
    nearby = run(make(0.3001), sgjax.FGMRES(), initial=cold)
    assert nearby.stats.iterations < cold.stats.iterations
    useless = run(
        make(), sgjax.FGMRES(), initial=jax.tree.map(lambda x: x * np.nan, cold)
    )
    assert error_against(dense, useless) < 1e-8


def test_members_of_a_batch_fail_independently(dense):
    def solve(strength):
        return run(make(strength), sgjax.FGMRES(max_steps=30), throw=False)

    batch = jax.vmap(solve)(jnp.array([0.3, 300.0]))
    assert batch.success.tolist() == [True, False]
    assert error_against(dense, jax.tree.map(lambda x: x[0], batch)) < 1e-8
    assert "batch" in repr(batch)


def test_breaking_the_coercivity_condition_is_allowed(dense):
    indefinite = data(0.3) | {"gamma": lambda x: x[1] - 40}
    problem = sgjax.ControlProblem(
        sgjax.CDR(sgjax.Box(LOWER, UPPER), **indefinite), target, 1e-2
    )
    solution = run(problem, sgjax.FGMRES())
    *_, expected = dense.solve(
        dense.operator(**indefinite), lambda x: 0.0, target, 1e-2
    )
    assert solution.objective == approx(expected, rel=1e-8)


class Smoothed(sgjax.AbstractPreconditioner):
    """A user's preconditioner that is not linear: one minimal-residual step."""

    is_linear = False

    def prepare(self, system):
        inverse = PAPERS.prepare(system)

        def apply(residual):
            direction = inverse(residual)
            image = jnp.stack(system.weight(system.mv(direction)))
            wanted = jnp.stack(system.weight(residual))
            step = jnp.vdot(image, wanted) / jnp.vdot(image, image)
            return jax.tree.map(lambda x: step * x, direction)

        return apply


def test_a_nonlinear_preconditioner_pairs_with_fgmres(dense):
    assert error_against(dense, run(make(), None, Smoothed())) < 1e-8
    with pytest.raises(ValueError, match="FGMRES"):
        run(make(), sgjax.GMRES(), Smoothed())


def test_a_sweep_compiles_nothing_new():
    run(make(), sgjax.GMRES(1e-9))
    with CompileLog() as log:
        run(make(0.7, scale=2.0, rho=1e-3), sgjax.GMRES(1e-7))
    assert log.names == []
    other = eqx.tree_at(lambda p: p.target, make(), lambda x: jnp.tanh(x[0] * x[1]))
    with CompileLog() as log:
        run(other, sgjax.GMRES(1e-9))
    assert set(log.names) == {"jit(_evaluate)"}


def test_a_function_is_read_again_when_what_it_closes_over_changes():
    settings = {"height": 1.0, "slope": np.zeros(2)}
    changing = lambda x: settings["height"] + settings["slope"] @ x
    field = lambda: sgjax.Field.from_function(sgjax.Box(LOWER, UPPER), 2, changing)
    assert field()([1, 0]) == approx(1)
    settings["height"] = 2.0
    settings["slope"][0] = 3.0
    assert field()([1, 0]) == approx(5)


@pytest.mark.parametrize(("x64", "within"), [(True, 1e-7), (False, 1e-3)])
def test_the_control_is_right_when_it_costs_next_to_nothing(dense, x64, within):
    with jax.enable_x64(x64):
        solution = run(make(rho=1e-24), sgjax.GMRES())
    assert error_against(dense, solution, rho=1e-24) < within


def test_mixed_precision_goes_on_in_float64_where_float32_overflows():
    pde = sgjax.CDR(sgjax.Box(0, 1), alpha=lambda x: 1e40 * (1 + x[0]), source=1e40)
    state = sgjax.simulate(pde, 16, solver=sgjax.FGMRES(mixed_precision=True)).state
    assert state(0.5) == approx(np.log(1.5) / np.log(2) - 0.5, rel=1e-9)


def test_gmres_converges_where_the_preconditioned_system_is_large():
    # JAX's early exit adds a stray vector, which this system would amplify.
    solution = sgjax.solve(problems.convective(), 64, preconditioner=PAPERS)
    assert solution.stats.residual <= 1e-10
