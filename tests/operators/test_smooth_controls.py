"""`rho_gradient` and `rho_rate`, against closed forms and dense optimisers."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
import scipy.optimize

import sgjax

LINE = sgjax.Box(0, 1)
SQUARE = sgjax.Box([0, 0], [1, 1])
CLOSED = sgjax.Neumann(0)
slow = pytest.mark.slow


def of_one_mode(gain, cost):
    """The amplitude of u and the objective, for y = gain·u and a target of norm one."""
    return gain / (gain**2 + cost), cost / (gain**2 + cost) / 2


def test_a_gradient_against_its_closed_form():
    box = sgjax.Box([0, 0], [2, 1])
    mode = lambda x: jnp.cos(jnp.pi * x[0]) * jnp.cos(jnp.pi * x[1])
    pde, rate = sgjax.CDR(box, gamma=1, boundary=CLOSED), 2 * np.pi**2
    problem = sgjax.ControlProblem(pde, mode, 1e-5, rho_gradient=1e-4)
    solution = sgjax.solve(problem, 16)
    amplitude, objective = of_one_mode(1 / (1 + rate), 1e-5 + 1e-4 * rate)
    point = np.array([0.3, 0.9])
    assert np.isclose(solution.objective, objective / 2, 1e-9, 0)
    assert np.isclose(solution.control(point), amplitude * mode(point), 1e-6)


def finite_differences(count, first, last, rho, rho_gradient, bounds):
    """−y'' = u on the unit line, for a u that is linear between the nodes of a span."""
    h, size = 1 / count, last - first + 1
    x = np.linspace(0, 1, count + 1)
    weights = np.r_[h / 2, np.full(size - 2, h), h / 2]
    stiffness = scipy.linalg.toeplitz(np.r_[2, -1, np.zeros(count - 3)]) / h
    loads = np.eye(count + 1)[1:-1, first : last + 1] * weights
    rows = [
        h**0.5 * np.linalg.solve(stiffness, loads),
        np.diag((rho * weights) ** 0.5),
        (rho_gradient / h) ** 0.5 * np.diff(np.eye(size), axis=0),
    ]
    wanted = np.r_[h**0.5 * np.sin(2 * np.pi * x[1:-1]), np.zeros(2 * size - 1)]
    found = scipy.optimize.lsq_linear(np.vstack(rows), wanted, bounds, "bvls", 1e-14)
    return x[first : last + 1], found.x, found.cost


@slow
def test_bounds_in_a_region_against_a_dense_optimiser():
    x, control, objective = finite_differences(400, 40, 320, 1e-5, 1e-5, (-15, 25))
    problem = sgjax.ControlProblem(
        sgjax.CDR(LINE),
        lambda x: jnp.sin(2 * jnp.pi * x[0]),
        1e-5,
        actuate=sgjax.Box(0.1, 0.8),
        bounds=(-15, 25),
        rho_gradient=1e-5,
    )
    solution = sgjax.solve(problem, sgjax.Elements(8, count=4))
    found = solution.control(np.clip(x, 0.1, 0.8))
    assert control.min() == found.min() == -15 and solution.control(0.9) == 0
    assert np.isclose(solution.objective, objective, 1e-4, 0)
    np.testing.assert_allclose(found, control, atol=0.02)


@slow
def test_a_face_of_a_sheared_map_against_its_closed_form():
    """A periodic strip, whose coordinates are stretched and sheared."""
    shear = sgjax.Mapped(lambda x: jnp.array([2 * x[0] + x[1] / 2, x[1]]))
    seam = sgjax.Periodic()
    faces = {"left": seam, "right": seam, "top": CLOSED}
    problem = sgjax.ControlProblem(
        sgjax.CDR(SQUARE, boundary=faces, geometry=shear),
        lambda x: jnp.sin(jnp.pi * x[0]),
        0.01,
        observe=sgjax.Faces("top"),
        actuate=sgjax.Faces("top"),
        rho_gradient=0.005,
    )
    solution = sgjax.solve(problem, 16)
    amplitude, objective = of_one_mode(np.tanh(np.pi) / np.pi, 0.01 + 0.005 * np.pi**2)
    assert np.isclose(solution.objective, objective, 1e-8, 0)
    assert np.isclose(solution.control([1.5, 1]), -amplitude, 1e-6)


@slow
def test_steady_hand():
    def target(t, x):
        return 16 * jnp.prod(x * (1 - x)) * jnp.sin(jnp.pi * t)

    evolution = sgjax.Evolution(sgjax.CDR(SQUARE, alpha=1e-5), 2, 0)
    problem = sgjax.ControlProblem(
        evolution, sgjax.InTime(target), 1e-10, rho_rate=0.05
    )
    solution = sgjax.solve(problem, 8, time=14)
    assert np.isclose(solution.objective, 0.08851797, 1e-6, 0)


def tank(rho_rate, **options):
    """y' + y = u, as a line that is insulated and heated evenly."""
    evolution = sgjax.Evolution(sgjax.CDR(LINE, gamma=1, boundary=CLOSED), 4, 0)
    target = sgjax.InTime(lambda t, x: jnp.sin(2 * t))
    return sgjax.ControlProblem(evolution, target, 1e-3, rho_rate=rho_rate, **options)


@slow
def test_a_rate_with_bounds_against_a_dense_optimiser():
    t, h = np.linspace(0, 4, 401, retstep=True)
    roots = np.r_[h / 2, np.full(399, h), h / 2] ** 0.5
    states = np.zeros((401, 401))
    for k, u in enumerate(np.eye(401)[:-1] + np.eye(401)[1:]):  # Crank and Nicolson.
        states[k + 1] = ((1 - h / 2) * states[k] + h / 2 * u) / (1 + h / 2)
    rows = [
        roots[:, None] * states,
        np.diag(1e-3**0.5 * roots),
        (0.01 / h) ** 0.5 * np.diff(np.eye(401), axis=0),
    ]
    wanted = np.r_[roots * np.sin(2 * t), 0.2 * 1e-3**0.5 * roots, np.zeros(400)]
    dense = scipy.optimize.lsq_linear(np.vstack(rows), wanted, (-1, 1.5), "bvls", 1e-14)

    actuate = sgjax.Actuators([LINE])
    problem = tank(0.01, bounds=(-1, 1.5), nominal=0.2, actuate=actuate)
    solution = sgjax.solve(problem, 2, time=sgjax.Elements(3, count=20))
    assert np.isclose(solution.objective, dense.cost, 2e-4, 0)
    np.testing.assert_allclose(solution.control(t, 0.5), dense.x, atol=5e-3)


@slow
def test_derivatives_against_finite_differences():
    def loss(p):
        problem = sgjax.ControlProblem(
            sgjax.CDR(sgjax.Box(0, p[2])),
            lambda x: jnp.sin(2 * jnp.pi * x[0]),
            1e-5,
            bounds=(p[1], None),
            rho_gradient=1e-5 * p[0],
        )
        solution = sgjax.solve(problem, 10, preconditioner=sgjax.SGPreconditioner())
        return 100 * solution.objective + solution.control(0.3)

    both, p = jax.jit(jax.value_and_grad(loss)), np.array([1.0, -15, 1.1])
    differences = [(both(p + h)[0] - both(p - h)[0]) / 2e-4 for h in 1e-4 * np.eye(3)]
    np.testing.assert_allclose(both(p)[1], differences, 1e-5)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"rho_gradient": -1}, "`rho_gradient` is negative"),
        ({"rho_rate": 1}, "steady control has no rate"),
        ({"rho_gradient": 1, "sparsity": 1}, "`sparsity` cannot"),
        ({"rho_gradient": 1, "actuate": sgjax.Faces("left")}, "a few numbers"),
        ({"rho_gradient": 1, "actuate": sgjax.Actuators([LINE])}, "a few numbers"),
    ],
)
def test_what_has_no_meaning_is_refused(options, message):
    with pytest.raises(ValueError, match=message):
        sgjax.solve(sgjax.ControlProblem(sgjax.CDR(LINE), 1, 1, **options), 4)
