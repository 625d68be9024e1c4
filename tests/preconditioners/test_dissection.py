"""The exact factorisation.

The residual that ends a solve comes from the matrix-free product, which shares no code
with the assembly. So a solve that ends at once shows that the factors are right.
"""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, ControlProblem, DissectionPreconditioner, Elements
from sgjax._preconditioners.dissection.factors import factorise
from sgjax._preconditioners.dissection.fronts import cell_unknowns
from sgjax._preconditioners.dissection.plan import Line, make_plan

from .. import problems
from ..helpers import approx, relative_error
from ..problems import SQUARE

EXACT = {"preconditioner": DissectionPreconditioner()}
RANDOM = np.random.default_rng(0)
PIXELS = sgjax.Gridded(SQUARE, 10 ** RANDOM.uniform(-3, 3, (5, 3)), cells=True)
LEFT = Box([0, 0], [0.4, 1])
RIGHT = Box([0.6, 0], [1, 1])
INSULATED = dict.fromkeys(["left", "right", "bottom", "top"], sgjax.Neumann())

pytestmark = pytest.mark.filterwarnings("ignore::sgjax.ResolutionWarning")


@pytest.mark.parametrize(
    ("lines", "fields", "widths"),
    [
        (
            (Line((2, 3, 1, 3, 2), periodic=True), Line((2,) * 7, (True, False))),
            2,
            ((1, 2), (3, 4), (5, 7)),
        ),
        (
            (Line((3,), periodic=True), Line((1,) * 3), Line((2, 2), periodic=True)),
            1,
            ((1, 1, 1), (1, 3, 2)),
        ),
    ],
)
def test_factors_solve_as_a_dense_matrix_does(lines, fields, widths):
    shared, _, owners = cell_unknowns(lines, fields)
    cells = RANDOM.normal(size=(*shared.shape, shared.shape[1]))
    cells += 20 * np.eye(shared.shape[1])
    matrix = np.zeros((len(owners) + 1,) * 2)
    np.add.at(matrix, (shared[:, :, None], shared[:, None]), cells)
    matrix = matrix[:-1, :-1]
    plan = make_plan(lines, fields)._replace(widths=widths)
    factors = factorise(cells, plan, fields, False)
    x = RANDOM.normal(size=len(matrix))
    assert relative_error(factors(matrix @ x), x) < 1e-12
    assert relative_error(factors.transpose()(matrix.T @ x), x) < 1e-12


def everything_at_once():
    angle = np.array([[0.8, 0.6], [-0.6, 0.8]])
    tensor = angle @ np.diag([1, 1e-3]) @ angle.T
    alpha = sgjax.Piecewise([(LEFT, 1e3 * tensor)], 1e-3 * tensor)
    boundary = {"top": sgjax.Robin(1e6, 1), "left": sgjax.Neumann()}
    pde = CDR(SQUARE, alpha=alpha, velocity=[1e3, 300], boundary=boundary)
    return ControlProblem(pde, 1, 1e-8, observe=LEFT, actuate=RIGHT)


def hardly_any_diffusion():
    """In the block the Péclet number is 1e10."""
    alpha = sgjax.Piecewise([(Box([0.4, 0.2], [0.6, 0.7]), 1e-6)], 1)
    pde = CDR(SQUARE, alpha=alpha, velocity=[1e4, 3e3])
    return ControlProblem(pde, 1, 1e-4, observe=LEFT, actuate=RIGHT)


def sensors_and_actuators():
    sensors = sgjax.Sensors([[0.3, 0.3], [0.31, 0.32], [0.9, 0.5]])
    pde = CDR(SQUARE, alpha=PIXELS, velocity=[5, 0], boundary=INSULATED)
    heaters = sgjax.Actuators([LEFT, sgjax.Faces("top")])
    return ControlProblem(pde, [1.0, 2, 3], 1e-3, observe=sensors, actuate=heaters)


def held_face():
    pde = CDR(SQUARE, velocity=[3, 1])
    return ControlProblem(pde, 1, 1e-3, actuate=sgjax.Faces("left"))


@pytest.mark.parametrize(
    ("build", "space", "most"),
    [
        (everything_at_once, Elements(4, grading=1), 5),
        (hardly_any_diffusion, Elements(4), 15),
        (sensors_and_actuators, Elements(2), 5),
        (held_face, Elements(2, count=3), 2),
        (held_face, 5, 2),
    ],
)
def test_control_takes_a_few_iterations(build, space, most):
    assert sgjax.solve(build(), space, **EXACT).stats.iterations <= most


def test_a_floating_pde_is_solved_for_its_mean():
    pde = CDR(
        Box(0, 1),
        source=lambda x: x[0] - 0.5,
        boundary=dict.fromkeys(["left", "right"], sgjax.Neumann()),
    )
    result = sgjax.simulate(pde, Elements(3, count=50), mean=2, **EXACT)
    assert result.stats.iterations <= 5
    assert result.state(1.0) == pytest.approx(2 + 1 / 24)


def test_one_factorisation_serves_the_adjoint_of_a_flow():
    calls = []

    class Counted(DissectionPreconditioner):
        def prepare(self, system):
            calls.append(system)
            return super().prepare(system)

    def middle(speed):
        boundary = {"right": sgjax.Dirichlet(1)}
        pde = CDR(Box(0, 1), velocity=speed[None], boundary=boundary)
        space = Elements(8, count=3)
        return sgjax.simulate(pde, space, preconditioner=Counted()).state(0.5)

    exact = jax.grad(lambda speed: jnp.expm1(speed / 2) / jnp.expm1(speed))
    assert jax.jit(jax.grad(middle))(jnp.array(3.0)) == pytest.approx(exact(3.0))
    assert len(calls) == 1


def test_it_is_the_default_for_a_stiff_patch_on_a_face():
    """Motz's problem, whose flux is known."""
    floor = sgjax.Robin(sgjax.Piecewise([(Box([-1, 0], [0, 1]), 1e8)]))
    faces = INSULATED | {"right": sgjax.Dirichlet(500), "bottom": floor}
    pde = CDR(Box([-1, 0], [1, 1]), boundary=faces)
    result = sgjax.simulate(pde, Elements(6, grading=4))
    assert result.stats.iterations <= 5
    assert result.flux("right") == pytest.approx(340.3170865, rel=2e-4)


def test_factors_that_cannot_fit_are_refused():
    pde = CDR(Box([0] * 3, [1] * 3))
    with pytest.raises(ValueError, match=r"`DissectionPre.* needs an estimated"):
        sgjax.simulate(pde, Elements(8, count=20), **EXACT)


def test_a_ceiling_takes_tens_of_factorisations():
    problem, space = problems.ceiling(1), Elements(4, count=24)
    solution = sgjax.solve(problem, space)
    assert solution.stats.iterations <= 60
    assert solution.objective == pytest.approx(
        problems.CONTROLS["ceiling, 1D"], rel=1e-4
    )


@pytest.mark.parametrize("grading", [0, 1])
def test_a_march_with_a_flow_takes_one_iteration_a_step(grading):
    """y = exp(speed·x/2 − rate·t) sin(πx). Only equal steps share their factors."""

    def middle(speed):
        start = lambda x: jnp.exp(speed * x[0] / 2) * jnp.sin(jnp.pi * x[0])
        pde = sgjax.Evolution(CDR(Box(0, 1), velocity=speed[None]), 0.1, start)
        time = Elements(4, count=5, grading=grading)
        result = sgjax.simulate(pde, Elements(8, count=3), time=time)
        return result.state(0.1, 0.5), result.stats.iterations

    exact = lambda speed: jnp.exp(speed / 4 - 0.1 * (jnp.pi**2 + speed**2 / 4))
    slope, iterations = jax.jit(jax.grad(middle, has_aux=True))(jnp.array(3.0))
    assert slope == pytest.approx(float(jax.grad(exact)(3.0)), rel=1e-5)
    assert iterations == 5 + 2 * grading


def test_control_in_time_is_refused():
    problem = ControlProblem(sgjax.Evolution(CDR(Box(0, 1)), 1), 1, 1)
    with pytest.raises(ValueError, match="takes an `Evolution` only in `simulate`"):
        sgjax.solve(problem, 4, time=2, **EXACT)


def test_holes_and_parts_of_faces_are_masked():
    holes = [
        (Box([0.2, 0.2], [0.4, 0.6]), sgjax.Dirichlet(1)),
        (RIGHT, sgjax.Neumann()),
    ]
    pde = CDR(SQUARE, velocity=[3, 1], holes=holes)
    assert sgjax.solve(ControlProblem(pde, 1, 1e-4), Elements(3)).stats.iterations <= 2


def test_a_failure_on_one_polynomial_is_solved_again_exactly():
    """Its coarse modes leave out most of this flow."""
    pde = CDR(
        SQUARE, alpha=1e-7, velocity=lambda x: jnp.array([x[1], 1 - x[0]]), source=1
    )
    result = sgjax.simulate(pde, 18)
    assert result.stats.iterations <= 10
    failed = sgjax.simulate(pde, 18, solver=sgjax.GMRES(), throw=False)
    assert "`preconditioner=DissectionPreconditioner()`" in failed.result.message


def test_a_batch_of_sources_targets_and_face_values_shares_one_factorisation():
    def middle(value):
        pde = sgjax.CDR(
            sgjax.Box([0, 0], [1, 1]),
            alpha=sgjax.Piecewise([(sgjax.Box([0, 0], [0.5, 0.5]), 100.0)], 1.0),
            source=lambda x: value * x[0],
            boundary=sgjax.Dirichlet(1 - value),
        )
        problem = sgjax.ControlProblem(pde, 2 * value, 1e-2)
        return sgjax.solve(problem, 6, preconditioner=Watched()).state([0.5, 0.5])

    factorisations = []

    class Watched(sgjax.DissectionPreconditioner):
        def prepare(self, system):
            factors = super().prepare(system)
            # It is called once for each member of the batch that they depend on.
            jax.debug.callback(lambda *_: factorisations.append(1), factors)
            return factors

    values = jax.vmap(middle)(np.array([0.0, 1.0, 2.0]))
    jax.effects_barrier()
    assert len(factorisations) == 1
    assert values[1] == approx((values[0] + values[2]) / 2, rel=1e-8)
