"""Estimates, warnings and `refine`, against known answers."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from experiments import accuracy
from experiments.known_answers import FAMILIES
from sgjax import CDR, Box, Dirichlet, Elements, Neumann, ResolutionWarning

from .. import problems
from ..helpers import approx
from ..problems import JUMPS, SQUARE

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}
HEATED = {"right": Neumann(1)}


_, POLYNOMIAL, _, CELLS, GRADED = accuracy.SPACES
BY_NAME = {family.__name__: (kind, family) for kind, family in FAMILIES}
STEADY = [
    name
    for name, (kind, _) in BY_NAME.items()
    if kind not in ("bounds", "face controls", "time") and name != "notch"
]


@pytest.mark.parametrize("name", STEADY)
@pytest.mark.slow
def test_the_estimate_is_never_far_too_small_without_a_warning(name):
    for trial in accuracy.trials([POLYNOMIAL, CELLS], 4, [BY_NAME[name]]):
        assert trial.has_warned or trial.estimate > trial.error / 10
        assert not (trial.has_warned and trial.kind == "smooth")


@pytest.mark.slow
def test_the_estimate_sees_a_kink_between_an_edge_and_the_first_gauss_node():
    """The seventh draw has one."""
    for trial in accuracy.trials([GRADED], 7, [BY_NAME["capped"]]):
        assert trial.estimate > trial.error / 6


@pytest.mark.parametrize(
    ("name", "space"),
    [
        ("mismatch", CELLS),
        ("capped", POLYNOMIAL),
        ("waves", POLYNOMIAL),
        pytest.param("notch", GRADED, marks=pytest.mark.slow),
        pytest.param("heated_face", POLYNOMIAL, marks=pytest.mark.slow),
    ],
)
def test_the_estimate_is_sharp(name, space):
    trials = list(accuracy.trials([space], 3, [BY_NAME[name]]))
    ratios = [trial.estimate / trial.error for trial in trials]
    assert min(ratios) > 0.3 and np.median(ratios) < 5


def test_the_estimate_is_the_same_under_jit():
    alpha = sgjax.Piecewise([(Box([0, 0], [0.5, 0.5]), 100)], 1)
    problem = sgjax.ControlProblem(CDR(SQUARE, alpha=alpha), 1, 1e-3, bounds=(0, 20))
    solution = sgjax.solve(problem, Elements(4), **DIRECT)
    compiled = jax.jit(lambda s: s.error_estimate)(solution)
    assert compiled == approx(solution.error_estimate, rel=1e-9)


def test_an_offset_changes_neither_the_estimate_nor_the_solution():
    def solved(level):
        faces = {"left": sgjax.Robin(2, 2 * level), "right": Neumann()}
        pde = CDR(
            LINE,
            alpha=lambda x: 1 + x[0],
            source=lambda x: jnp.sin(4 * x[0]),
            boundary=faces,
        )
        return sgjax.simulate(pde, 8)

    cold, warm = solved(0.0), solved(3e4)
    assert warm.error_estimate == approx(cold.error_estimate, rel=1e-4)
    assert warm.state(1.0) - 3e4 == approx(cold.state(1.0), rel=1e-8)


@pytest.mark.parametrize(
    ("pde", "message"),
    [
        (CDR(LINE, alpha=sgjax.Gridded(LINE, np.ones(99))), "`alpha` has 99 pixels"),
        (CDR(LINE, source=lambda x: 1.0 * (x[0] > 0.4)), "samples of `source`"),
        (
            CDR(LINE, source=lambda x: 1.0 * (abs(x[0] - 0.45) < 0.01)),
            "samples of `source`",
        ),
        (CDR(LINE, alpha=1e-5, velocity=1, source=1), "layer thinner"),
        (CDR(SQUARE, boundary={"top": Dirichlet(-1)}), "left and top meet"),
    ],
)
def test_what_a_space_cannot_represent_warns_at_the_callers_line(pde, message):
    with pytest.warns(ResolutionWarning, match=message) as caught:
        sgjax.simulate(pde, 16, **DIRECT)
    assert caught[0].filename == __file__


@pytest.mark.parametrize("degree", [4, 7, 10, 15])
def test_smooth_problems_do_not_warn(degree):
    with warnings.catch_warnings():
        warnings.simplefilter("error", ResolutionWarning)
        assert sgjax.solve(sgjax.examples.case_i(2).problem, degree, **DIRECT).success


@pytest.mark.filterwarnings("ignore::sgjax.ResolutionWarning")
@pytest.mark.parametrize("cells", [False, True])
def test_every_pixel_of_a_coefficient_has_its_gradient_at_a_low_degree(cells):
    def end(values):
        alpha = sgjax.Gridded(LINE, values, cells=cells)
        return sgjax.simulate(
            CDR(LINE, alpha=alpha, boundary=HEATED), 8, **DIRECT
        ).state(1.0)

    widths = np.full(300, 1 / 300) if cells else np.r_[0.5, np.ones(298), 0.5] / 299
    np.testing.assert_allclose(jax.jit(jax.grad(end))(np.ones(300)), -widths, rtol=1e-9)


@pytest.mark.slow
def test_refine_finds_a_thin_barrier():
    alpha = np.ones(101)
    alpha[52] = 1e-3
    pde = CDR(LINE, alpha=sgjax.Gridded(LINE, alpha), boundary=HEATED)
    exact = 0.98 + 0.02 * np.log(1e3) / (1 - 1e-3)
    assert sgjax.refine(pde, 1e-4).state(1.0) == approx(exact, rel=1e-4)


def test_refine_finds_a_narrow_source():
    spot = jnp.array([5.0, 100.0])
    source = lambda x: jnp.exp(-jnp.sum((x - spot) ** 2) / 0.04)
    result = sgjax.refine(CDR(Box([-20, -400], [20, 400]), source=source), 1e-2)
    assert result.state(spot) == approx(0.1011, rel=1e-2)


def test_refine_grades_towards_a_boundary_layer():
    pde = CDR(LINE, alpha=1e-4, velocity=1, source=1)
    result, x = sgjax.refine(pde, 1e-5, degree=12, **DIRECT), np.array([0.5, 1 - 1e-4])
    np.testing.assert_allclose(result.state(x), x - np.exp((x - 1) / 1e-4), atol=1e-4)
    assert result.elements.grading > 0 and result.state.coefficients.size < 300


@pytest.mark.slow
def test_refine_takes_elements_for_a_block():
    result = sgjax.refine(problems.with_block(1e-4, source=1), 1e-4)
    assert result.state.integral() == approx(JUMPS["insulator"], rel=1e-5)


@pytest.mark.slow
def test_refine_says_what_it_could_not_resolve():
    noise = lambda x: jnp.sign(jnp.sin(3e4 * x[0] ** 2))
    with pytest.raises(sgjax.ConvergenceError, match=r"stopped at degree \(8,\)"):
        sgjax.refine(CDR(LINE, source=noise), 1e-6, max_degree=8)


@pytest.mark.slow
def test_a_nonlinearity_that_is_not_finite_at_zero_gets_a_start():
    rate = lambda y, x: -0.005 * jnp.exp(8000 / 350 - 8000 / y) * (450 - y)
    faces = {"left": sgjax.Robin(0.1, 35), "right": Neumann(0)}
    pde = CDR(Box(0, 2), alpha=2e-3, velocity=0.1, nonlinearity=rate, boundary=faces)
    cold = sgjax.simulate(pde, 48)
    guessed = sgjax.simulate(pde, 48, initial=lambda x: 355 + x[0])
    # What the flow carries off is what the reaction makes.
    x = np.linspace(0, 2, 4001)
    made = -np.trapezoid(rate(cold.state(x), x), x)
    assert 0.1 * (cold.state(2.0) - 350) == approx(made, rel=1e-5)
    assert guessed.state(2.0) == approx(cold.state(2.0), rel=1e-9)

    logarithm = CDR(
        LINE, nonlinearity=lambda y, x: jnp.log(y), source=1, boundary=Neumann()
    )
    assert sgjax.simulate(logarithm, 4, **DIRECT).state(0.3) == approx(np.e, rel=1e-9)


def test_a_robin_coefficient_near_zero():
    faces = {"left": sgjax.Robin(1e-6), "right": Neumann()}
    state = sgjax.simulate(CDR(LINE, source=1, boundary=faces), 12).state
    assert state(0.0) == approx(1e6, rel=1e-9)
    assert state(1.0) - state(0.0) == approx(0.5, rel=1e-8)
