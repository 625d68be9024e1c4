"""Piecewise polynomials: known answers, every feature, and derivatives."""

import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import sgjax
from sgjax import CDR, Box, ControlProblem, Elements, Neumann, Piecewise

from .. import problems
from ..helpers import approx, finite_differences, relative_error
from ..problems import JUMPS, SQUARE

LINE = Box(0, 1)
FAST = {"solver": sgjax.FGMRES(1e-12)}
DIRECT = {"solver": sgjax.Direct()}


@pytest.mark.slow
def test_blocks_of_high_and_low_conductivity():
    space = Elements(8, grading=3)
    solution = sgjax.solve(problems.inclusion(), space)
    assert solution.objective == approx(JUMPS["inclusion"], rel=1e-5)
    for name, alpha in ("conductor", 1e4), ("insulator", 1e-4):
        state = sgjax.simulate(problems.with_block(alpha, source=1), space).state
        assert state.integral() == approx(JUMPS[name], rel=1e-5)


@pytest.mark.slow
def test_a_block_in_three_dimensions():
    solution = sgjax.solve(
        problems.inclusion(3), Elements(8), solver=sgjax.FGMRES(1e-7)
    )
    assert solution.objective == approx(JUMPS["inclusion-3d"], rel=5e-5)


def test_the_head_and_the_flow_behind_a_wall():
    flow = sgjax.simulate(
        problems.wall(), Elements(8, grading=3), solver=sgjax.FGMRES()
    )
    assert flow.state(problems.BEHIND_THE_WALL) == approx(JUMPS["wall"], rel=1e-6)
    assert flow.flux("right") == approx(-3.40433e-5, rel=1e-4)
    assert flow.flux("left") == approx(-flow.flux("right"), rel=1e-9)


def test_the_rise_of_a_chip():
    chip = sgjax.simulate(problems.chip(), Elements(6), solver=sgjax.FGMRES())
    assert chip.state(problems.HOT_SPOT) - 300 == approx(JUMPS["chip"] - 300, rel=1e-3)
    assert chip.flux("back") == approx(-10, rel=1e-9)


def test_regions_need_few_unknowns():
    solution = sgjax.solve(problems.regions(), Elements(10), **FAST)
    assert solution.objective == approx(problems.OBJECTIVES["regions"], rel=1e-9)
    assert (
        max(sgjax.CDROperator.from_pde(CDR(SQUARE), Elements(10, count=5)).shape) == 49
    )
    assert solution.elements.intervals == (5, 5)


@pytest.mark.slow
def test_every_kind_of_face_and_coefficient():
    space = Elements(10, count=(2, 1), grading=2, breaks=[[], [0.4]])
    solution = sgjax.solve(
        problems.faces(), space, preconditioner=sgjax.CellPreconditioner(), **FAST
    )
    assert solution.objective == approx(problems.OBJECTIVES["faces"], rel=1e-8)


def featureful():
    pde = CDR(
        SQUARE,
        alpha=lambda x: jnp.array([[1 + x[0], 0.2], [0.2, 1]]),
        nonlinearity=lambda y, x: y**3,
        boundary={
            "left": sgjax.Dirichlet(lambda x: x[1] * (1 - x[1])),
            "right": Neumann(),
        },
    )
    return ControlProblem(
        pde,
        [0.3, 0.1],
        1e-3,
        observe=sgjax.Sensors([[0.3, 0.5], [0.8, 0.3]]),
        actuate=Box([0.2, 0.2], [0.9, 0.7]),
        bounds=(-1, 2),
        sparsity=1e-4,
        constraints=[
            sgjax.Integral("state", upper=0.07),
            sgjax.Integral("control", lower=0),
        ],
    )


@pytest.mark.slow
def test_every_constraint_agrees_with_one_polynomial_and_splits():
    expected = sgjax.solve(featureful(), 28, solver=sgjax.FGMRES())
    space = Elements(7, breaks=[[0.3, 0.8], [0.3, 0.5]])
    solution = sgjax.solve(
        featureful(),
        space,
        devices=jax.devices()[:3],
        initial=expected,
        solver=sgjax.FGMRES(),
    )
    assert solution.objective == approx(expected.objective, rel=5e-3)
    assert solution.state.integral() == approx(0.07, rel=1e-8)
    assert solution.control([0.1, 0.5]) == 0


def test_with_nothing_to_cut_it_is_one_polynomial():
    one, same = (sgjax.solve(problems.mother(), n) for n in (7, Elements(7)))
    np.testing.assert_array_equal(one.state.coefficients, same.state.coefficients)
    assert one.elements == (7, 7) and repr(same.elements) == "Elements(7)"


def rod(alphas, ends):
    """Three layers, held at zero on the left, with a unit flux on the right."""
    layers = [(Box(0, ends[0]), alphas[0]), (Box(ends[0], ends[1]), alphas[1])]
    return CDR(LINE, alpha=Piecewise(layers, alphas[2]), boundary={"right": Neumann(1)})


def resistance(p):
    return p[3] / p[0] + (p[4] - p[3]) / p[1] + (1 - p[4]) / p[2]


def rod_end(p):
    return sgjax.simulate(rod(p[:3], p[3:]), Elements(2), **DIRECT).state(1.0)


rod_derivatives = jax.jit(jax.value_and_grad(rod_end))


@given(
    st.lists(st.floats(-3, 3), min_size=3, max_size=3),
    st.floats(0.05, 0.45),
    st.floats(-4, -0.4),
)
def test_a_layered_rod_has_its_closed_form(exponents, first, thickness):
    p = jnp.array([*10 ** np.array(exponents), first, first + 10**thickness])
    (value, gradient), expected = rod_derivatives(p), jax.value_and_grad(resistance)(p)
    # A thin, good conductor magnifies rounding, and its faces' derivatives do so again.
    rounding = float(1e-14 * p[1] / 10**thickness * expected[0])
    assert value == approx(expected[0], rel=1e-8 + rounding)
    error = relative_error(p * gradient, p * expected[1])
    assert error < 1e-6 + rounding / 10**thickness


@pytest.mark.slow
def test_second_derivatives_and_batches_of_a_rod():
    batch = jnp.array([[1, 0.1, 5, 0.3, 0.5], [2, 3, 1, 0.6, 0.9]])
    hessians = jax.jit(jax.vmap(jax.hessian(rod_end)))(batch)
    assert relative_error(hessians, jax.vmap(jax.hessian(resistance))(batch)) < 1e-8


@pytest.mark.slow
def test_derivatives_in_a_piece_match_finite_differences():
    def loss(p):
        alpha = Piecewise([(Box(p[1:3], p[3:]), p[0])], 1)
        problem = ControlProblem(CDR(SQUARE, alpha=alpha), 1, 1e-3)
        solution = sgjax.solve(problem, Elements(4), **DIRECT)
        return solution.objective + solution.state([0.5, 0.1]) + solution.flux("left")

    p, both = jnp.array([20, 0.3, 0.2, 0.6, 0.7]), jax.jit(jax.value_and_grad(loss))
    expected = finite_differences(lambda p: both(p)[0], p)
    np.testing.assert_allclose(both(p)[1], expected, rtol=1e-6)


@pytest.mark.slow
def test_corners_that_share_a_cut_keep_their_own_derivatives():
    def loss(p):
        blocks = [
            (Box([0.1, 0.2], [0.3, p[0]]), 2),
            (Box([0.6, 0.2], [0.9, p[1]]), 0.5),
        ]
        source = Piecewise([(Box([0.4, 0.2], [0.5, p[2]]), 10)], 1)
        pde = CDR(SQUARE, alpha=Piecewise(blocks, 1), source=source)
        return sgjax.simulate(pde, Elements(8), **FAST).state.integral()

    both, shared = jax.jit(jax.value_and_grad(loss)), jnp.full(3, 0.4)
    expected = finite_differences(lambda p: both(p)[0], shared, step=5e-3)
    np.testing.assert_allclose(both(shared)[1], expected, rtol=0.02)


def test_a_solutions_elements_give_its_space_again_under_jit():
    pde = rod([1, 0.1, 5], [0.3, 0.5])
    first = sgjax.simulate(pde, Elements(2), **DIRECT)
    for space in first.elements, first.degree:
        again = eqx.filter_jit(sgjax.simulate)(pde, space, **DIRECT)
        np.testing.assert_allclose(
            again.state.coefficients, first.state.coefficients, atol=1e-13
        )
    assert again.flux("left") == approx(-1, rel=1e-12)
    loaded = pickle.loads(pickle.dumps(first))
    assert loaded.state(0.4) == first.state(0.4) and loaded.degree == (2,)
    parted = eqx.tree_at(lambda p: p.alpha.boxes[0].upper, pde, np.array([0.2]))
    with pytest.raises(RuntimeError, match="have parted"):
        eqx.filter_jit(sgjax.simulate)(parted, first.elements, **DIRECT)


def test_every_pixel_counts_and_has_its_gradient():
    values = 10 ** np.random.default_rng(0).uniform(-2, 2, 600)

    def end(values):
        alpha = sgjax.Gridded(LINE, values, cells=True)
        pde = CDR(LINE, alpha=alpha, boundary={"right": Neumann(1)})
        return sgjax.simulate(pde, Elements(2), **FAST).state(1.0)

    value, gradient = jax.jit(jax.value_and_grad(end))(values)
    assert value == approx(np.mean(1 / values), rel=1e-9)
    np.testing.assert_allclose(gradient, -1 / (600 * values**2), rtol=1e-6)


@pytest.mark.parametrize("degree", [6, Elements(6, count=2)])
def test_a_source_of_pixels_is_integrated_exactly(degree):
    values = np.random.default_rng(0).random((7, 40))
    pde = CDR(
        SQUARE,
        gamma=1,
        source=sgjax.Gridded(SQUARE, values, cells=True),
        boundary=Neumann(),
    )
    assert sgjax.simulate(pde, degree, **DIRECT).state.mean() == approx(
        values.mean(), rel=1e-12
    )


def test_a_break_resolves_a_jump_inside_a_function():
    pde = CDR(
        LINE,
        alpha=lambda x: jnp.where(x[0] < 0.3, 0.1, 1),
        boundary={"right": Neumann(1)},
    )
    state = sgjax.simulate(pde, Elements(2, breaks=[0.3]), **DIRECT).state
    assert state(1.0) == approx(3.7, rel=1e-12)


def test_float32():
    with jax.enable_x64(False):
        solution = sgjax.solve(problems.inclusion(), Elements(8))
        assert solution.objective.dtype == np.float32
        assert solution.objective == approx(JUMPS["inclusion"], rel=2e-4)


def test_fields_studies_and_exports():
    step = Piecewise([(Box([0, 0], [0.3, 1]), lambda x: x[1] ** 2)], 2)
    field = sgjax.Field.from_function(SQUARE, Elements(3), step)
    np.testing.assert_allclose(field([[0.29, 0.5], [0.31, 0.5]]), [0.25, 2])
    assert field.integral() == approx(1.5) and len(jax.tree.leaves(field)) == 1

    problem, space = problems.inclusion(), Elements(3)
    solution, system = (
        sgjax.solve(problem, space, **DIRECT),
        sgjax.discretize(problem, space),
    )
    matrix = np.asarray(system.as_matrix())
    assert relative_error(matrix, matrix.T) < 1e-13
    assert (
        relative_error(system.to_vector(solution), np.linalg.solve(matrix, system.rhs))
        < 1e-8
    )
    table = solution.to_xarray()
    assert table.state.sel(x=0.5, y=0.5, method="nearest") == approx(
        solution.state([0.5, 0.5])
    )
    assert len(sgjax.plot.solution(solution)) == 2


@pytest.mark.parametrize(
    ("space", "message"),
    [
        (
            lambda: Elements(4, breaks=[[0.5], [1.5]]),
            "`breaks` has a coordinate outside",
        ),
        (lambda: Elements(4, breaks=[[0.5]]), "one for each"),
        (lambda: Elements(4, grading=12), "`grading` is 12.*at most 11"),
        (lambda: Elements(4, count=10**5), "100000 × 100000 cells needs an estimated"),
        (lambda: Elements(4, count=(1, 2, 3)), "`count` has 3 entries"),
        (lambda: Elements(0), "`degree` is 0"),
        (lambda: Elements(1), "no node inside"),
    ],
)
def test_bad_elements_are_refused(space, message):
    with pytest.raises(ValueError, match=message):
        sgjax.simulate(CDR(SQUARE), space())
