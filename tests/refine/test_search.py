"""What `refine` returns, how much it solves for that, and how it stops."""

import pickle
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import sgjax
from experiments import waits
from sgjax import CDR, Box, ConvergenceError, Dirichlet, Robin
from sgjax._runtime import progress

from ..helpers import approx

# Its faces disagree at a corner, so the L² error falls only as 1/degree.
COLUMN = waits.column()
CURVED = CDR(Box(0, 1), source=lambda x: jnp.exp(x[0]))


def solves(capsys):
    return capsys.readouterr().err.count("solving on")


@pytest.mark.parametrize(
    ("name", "most_coefficients"),
    [("wall", 9), pytest.param("well", 200, marks=pytest.mark.slow)],
)
def test_two_solves_find_a_lean_space(name, most_coefficients, capsys):
    wait = waits.WAITS[name]()
    solution = sgjax.refine(wait.problem, wait.tol, progress=True)
    assert solves(capsys) == 2
    assert wait.read(solution) == approx(wait.known, rel=wait.tol)
    again = sgjax.simulate(wait.problem, solution.elements, time=solution.time)
    assert wait.read(again) == approx(wait.read(solution), rel=1e-9)
    state = getattr(again.state, "template", again.state)
    assert state.axes[0].size <= most_coefficients


def test_the_estimate_that_it_returns_is_the_measured_error():
    solution, x = sgjax.refine(CURVED, 1e-6, degree=2), np.linspace(0, 1, 2001)
    exact = 1 + (np.e - 1) * x - np.exp(x)
    error = np.sqrt(np.mean((solution.state(x) - exact) ** 2)) / exact.std()
    assert error < solution.error_estimate < min(2 * error, 1e-6)
    copy = pickle.loads(pickle.dumps(solution))
    assert copy.error_estimate == solution.error_estimate
    assert jax.jit(lambda s: s.error_estimate)(solution) == solution.error_estimate


@pytest.mark.slow
def test_a_quantity_reaches_what_the_whole_field_cannot():
    options = {"max_degree": 160, "progress": False}
    with pytest.raises(ConvergenceError, match="series decays slowly") as caught:
        sgjax.refine(COLUMN.problem, 1e-5, max_unknowns=4000, **options)
    assert COLUMN.read(caught.value.solution) == approx(COLUMN.known, rel=1e-4)
    solution = sgjax.refine(COLUMN.problem, 1e-5, quantity=COLUMN.read, **options)
    assert COLUMN.read(solution) == approx(COLUMN.known, rel=1e-5)
    assert solution.error_estimate > 1e-4


def test_a_quantity_is_met_where_the_field_alone_would_stop_short():
    slope = lambda s: s.state.gradient(1.0)[0] + 1.0001  # All but 1e-4 cancels.
    solution = sgjax.refine(CURVED, 1e-4, degree=2, quantity=slope)
    assert slope(solution) == approx(1e-4, rel=1e-4)


@pytest.mark.slow
def test_it_takes_fewer_layers_where_rounding_stalls_the_solver():
    """A steam pipe of steel, in wool and a sheet of aluminium."""
    radii, ks = np.array([0.05, 0.055, 0.105, 0.106]), np.array([45, 0.035, 200])
    pipe = CDR(
        Box(radii[0], radii[-1]),
        geometry=sgjax.Axisymmetric(),
        alpha=sgjax.Piecewise([(Box(*radii[k : k + 2]), ks[k]) for k in range(3)]),
        boundary={"left": Robin(800, 800 * 450), "right": Robin(12, 12 * 278)},
    )
    films = 1 / (800 * radii[0]) + 1 / (12 * radii[-1])
    resistance = films + np.diff(np.log(radii)) @ (1 / ks)
    loss = sgjax.refine(pipe, 1e-7).flux("left")
    assert loss == approx(2 * np.pi * (450 - 278) / resistance, rel=1e-7)


def test_each_entry_of_a_quantity_is_met():
    both = lambda s: [0.5, s.state.gradient(1.0)[0] + 1.0001]
    solution = sgjax.refine(CURVED, 1e-4, degree=2, quantity=both)
    assert both(solution)[1] == approx(1e-4, rel=1e-4)


def test_giving_up_on_a_quantity_says_how_far_that_is_off():
    rod = sgjax.CDR(sgjax.Box(0, 1), source=lambda x: jnp.sin(9 * x[0]))
    nodes = lambda s: s.state.axes[0].pattern.nodes  # It never settles.
    with pytest.raises(ConvergenceError, match=r"`quantity` was last off by \d"):
        sgjax.refine(rod, 1e-2, quantity=nodes, max_unknowns=300)


def test_it_hands_over_its_best_when_time_is_up(capsys):
    with pytest.raises(ConvergenceError, match="`max_seconds` = 1e-06") as caught:
        sgjax.refine(COLUMN.problem, 1e-3, max_seconds=1e-6, progress=True)
    assert solves(capsys) == 1
    assert COLUMN.read(caught.value.solution) == approx(COLUMN.known, rel=1e-3)


def test_an_interrupt_carries_the_best_solution():
    values = []

    def interrupted(solution):
        if values:
            raise KeyboardInterrupt
        values.append(COLUMN.read(solution))
        return values[0]

    with pytest.raises(KeyboardInterrupt, match="stopped at degree") as caught:
        sgjax.refine(COLUMN.problem, 1e-3, quantity=interrupted)
    assert COLUMN.read(vars(caught.value)["solution"]) == values[0]


@pytest.mark.slow
def test_it_gives_up_early_at_a_hopeless_rate(capsys):
    pde = CDR(Box([0, 0], [1, 1]), boundary={"top": Dirichlet(1)})
    options = {"preconditioner": sgjax.RobustPreconditioner(), "max_degree": 5000}
    with pytest.raises(ConvergenceError, match="at its present rate"):
        sgjax.refine(pde, 1e-8, progress=True, **options)
    sizes = re.findall(r"([\d,]+) unknowns", capsys.readouterr().err)
    assert int(sizes[-1].replace(",", "")) < 500_000


@pytest.mark.parametrize(
    ("is_wanted", "seconds", "shows"),
    [(None, 0, True), (None, 1e3, False), (False, 0, False)],
)
def test_progress_shows_once_a_search_has_lasted(
    is_wanted, seconds, shows, monkeypatch, capsys
):
    monkeypatch.setattr(progress, "_QUIET_SECONDS", seconds)
    sgjax.refine(CURVED, 1e-6, degree=2, progress=is_wanted)
    lines = capsys.readouterr().err
    assert bool(re.search(r"solving on .* unknowns\n.* estimate \d", lines)) == shows


@pytest.mark.parametrize(
    ("options", "kind", "message"),
    [
        ({"quantity": 3.0}, TypeError, "`quantity` must be a function"),
        ({"quantity": lambda s: s.state}, ValueError, "`quantity` must return"),
        ({"progress": print}, TypeError, "`progress` must be True, False or None"),
        ({"max_seconds": 0}, ValueError, "`max_seconds` is 0"),
    ],
)
def test_bad_options_are_refused_by_name(options, kind, message):
    with pytest.raises(kind, match=message):
        sgjax.refine(CURVED, 1e-6, **options)


def test_a_function_that_is_constant_on_a_face_counts_as_resolved():
    faces = Dirichlet(lambda x: 14_321.7 + x[0] * x[1])
    solution = sgjax.refine(
        CDR(Box([0, 0], [1, 1]), boundary=faces), 1e-4, max_degree=16
    )
    assert solution.state([0.5, 0.5]) - 14_321.7 == approx(0.25, rel=1e-4)
