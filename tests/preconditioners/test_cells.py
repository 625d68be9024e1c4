"""The preconditioner for elements."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from sgjax import CDR, Box, CellPreconditioner, ControlProblem, Elements

from .. import problems
from ..helpers import relative_error
from ..problems import CENTRED, SQUARE

COUNTING = {"solver": sgjax.FGMRES(), "preconditioner": CellPreconditioner()}


def checkerboard(contrast):
    values = np.where(np.indices((3, 3)).sum(axis=0) % 2, contrast, 1.0)
    return CDR(SQUARE, alpha=sgjax.Gridded(SQUARE, values, cells=True), source=1)


@pytest.mark.parametrize("contrast", [1e-6, 1e-2, 1e6])
def test_iterations_do_not_grow_with_the_contrast(contrast):
    space = Elements(6, grading=1)
    for pde in problems.with_block(contrast, source=1), checkerboard(contrast):
        assert sgjax.simulate(pde, space, **COUNTING).stats.iterations <= 25
        for rho in 1, 1e-6:
            solution = sgjax.solve(ControlProblem(pde, 1, rho), space, **COUNTING)
            assert solution.stats.iterations <= 30


@pytest.mark.parametrize("in_time", [False, True])
def test_the_axis_of_a_cylinder_takes_few_iterations(in_time):
    """The coefficients carry the radius, so they vanish at the nodes on the axis."""
    faces = {"right": sgjax.Dirichlet()}
    faces |= dict.fromkeys(["left", "bottom", "top"], sgjax.Neumann())
    pde = CDR(SQUARE, source=4, boundary=faces, geometry=sgjax.Axisymmetric())
    exact = lambda x: 1 - x[0] ** 2
    options = COUNTING | {"preconditioner": CellPreconditioner(1)}
    if in_time:
        pde = sgjax.Evolution(pde, 1, initial=lambda x: 1.01 * exact(x))
        options["time"] = 2
    result = sgjax.simulate(pde, Elements(8, count=3), **options)
    state = result.state.at(1) if in_time else result.state
    assert result.stats.iterations <= 40
    assert state([0, 0.5]) == pytest.approx(1, abs=1e-3)


def test_a_loose_solve_one_way_still_gives_the_objective():
    """A residual of 1e-2 leaves its square, beside the 9e-6 of this space."""
    one_way = CellPreconditioner(3, symmetric=False)
    options = {"solver": sgjax.FGMRES(1e-2), "preconditioner": one_way}
    solution = sgjax.solve(problems.inclusion(), Elements(16), **options)
    assert solution.stats.iterations <= 6
    assert solution.objective == pytest.approx(problems.JUMPS["inclusion"], rel=2e-5)


@pytest.mark.parametrize(("contrast", "speed"), [(1e4, 1e-3), (1, 50)])
@pytest.mark.slow
def test_count_tames_a_smooth_contrast_and_convection(contrast, speed):
    alpha = lambda x: contrast ** (jnp.prod(jnp.sin(2 * x + 0.3)) / 2)
    pde = CDR(CENTRED, alpha=alpha, beta=[speed, speed / 2], gamma=1)
    problem = ControlProblem(pde, problems.smooth, 1e-2)
    assert sgjax.solve(problem, Elements(8, count=8), **COUNTING).stats.iterations <= 50


@pytest.mark.parametrize("thickness", [1e-2, 1e-5])
def test_a_stack_of_thin_layers_is_solved_by_default(thickness):
    edges = 0.5 + thickness * np.arange(6)
    layers = [
        (Box([0, edges[k]], [1, edges[k + 1]]), 100.0 ** (k % 2 * 2 - 1))
        for k in range(5)
    ]
    faces = {
        "left": sgjax.Neumann(),
        "right": sgjax.Neumann(),
        "top": sgjax.Robin(2, 2),
    }
    pde = CDR(SQUARE, alpha=sgjax.Piecewise(layers, 1), boundary=faces)
    result = sgjax.simulate(pde, Elements(12, count=(2, 1)), solver=sgjax.FGMRES())
    resistance = 1.5 + thickness * (3 * 100 + 2 / 100 - 5)
    assert result.stats.iterations <= 30
    assert result.flux("top") == pytest.approx(1 / resistance, rel=1e-7)


def test_a_full_coarse_space_is_the_inverse():
    problem, space = problems.faces(), Elements(3, count=(14, 3))
    system = sgjax.discretize(problem, space)
    x = np.random.default_rng(0).normal(size=system.rhs.shape)
    recover = jax.jit(lambda s, x: s.inverse(CellPreconditioner(3))(s.mv(x)))
    assert relative_error(recover(system, x), x) < 1e-10


def test_the_global_eigenbasis_is_exact_for_constants():
    pde = CDR(SQUARE, alpha=2, gamma=3, boundary={"top": sgjax.Robin(5, 1)})
    solution = sgjax.solve(
        ControlProblem(pde, 1, 1e-3), Elements(5, grading=4), solver=sgjax.FGMRES()
    )
    assert solution.stats.iterations <= 2


@pytest.mark.slow
def test_tuning_mends_a_poor_shift():
    start = CellPreconditioner(1, shift=1e-3)
    pde = CDR(
        SQUARE, alpha=sgjax.Gridded(SQUARE, [[1, 9], [5, 2]], cells=True), source=1
    )
    tuning = sgjax.tune_preconditioner(
        ControlProblem(pde, 1, 1),
        Elements(3, count=2),
        preconditioner=start,
        steps=25,
        max_iterations=40,
        progress=False,
    )
    assert tuning.iterations < tuning.initial_iterations
    assert tuning.preconditioner.shift > start.shift


@pytest.mark.parametrize(
    ("preconditioner", "space", "message"),
    [
        (CellPreconditioner(shift=0), Elements(2, count=2), "`shift` must be positive"),
        (CellPreconditioner(columns=[2]), Elements(2, count=2), "`columns` is"),
    ],
)
def test_bad_settings_are_refused(preconditioner, space, message):
    with pytest.raises(ValueError, match=message):
        sgjax.simulate(CDR(SQUARE), space, preconditioner=preconditioner)


def test_a_coarse_solve_that_cannot_fit_is_refused():
    pde, space = CDR(Box([0] * 3, [1] * 3)), Elements(4, count=30)
    with pytest.raises(ValueError, match="30 × 30 × 30 cells needs an estimated"):
        sgjax.simulate(pde, space, preconditioner=CellPreconditioner(4))


@pytest.mark.slow
def test_even_materials_take_no_more_iterations_for_being_split():
    space, solver = Elements(5, count=2), sgjax.FGMRES()
    assert (
        sgjax.solve(problems.inclusion(3), space, solver=solver).stats.iterations <= 28
    )
