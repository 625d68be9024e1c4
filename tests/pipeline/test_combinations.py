"""The table of which features combine, in docs/problems.md."""

import functools
import pathlib
import re

import jax
import jax.numpy as jnp
import pytest

import sgjax
from sgjax import Box, Faces

from ..helpers import approx
from ..problems import SQUARE

PAGE = pathlib.Path(__file__).parents[2] / "docs" / "problems.md"
COLUMNS = ["An int", "`Elements`", "`Evolution`", "`devices`"]
LEFT, RIGHT = Box([0, 0], [0.5, 1]), Box([0.5, 0], [1, 1])
ROUND = dict.fromkeys(["bottom", "top"], sgjax.Periodic())

# For each row: the arguments that use it, the first of which an error has to name.
FEATURES = {
    "Regions": {"observe": RIGHT, "actuate": LEFT},
    "`Sensors`": {"observe": sgjax.Sensors([[0.3, 0.6]])},
    "`Faces`": {"observe": Faces("right"), "actuate": Faces("left")},
    "`Actuators`": {"actuate": sgjax.Actuators([LEFT, Faces("right")])},
    "`bounds`, `sparsity`, `nominal`": {
        "bounds": (0, 2),
        "sparsity": 1e-3,
        "nominal": 1,
    },
    "`nonlinearity`": {"nonlinearity": lambda y, x: y**3},
    "`PointSources`": {"source": sgjax.PointSources([[0.5, 0.5]], 0.01)},
    "`Periodic` faces": {"boundary": ROUND},
    "`Axisymmetric`": {"geometry": sgjax.Axisymmetric()},
    "`Mapped`": {
        "geometry": sgjax.Mapped(lambda x: x + x[0] ** 2 * jnp.array([0.2, 0]))
    },
    "`holes`": {"holes": [(Box([0.5, 0.5], [1, 1]), sgjax.Robin(1, 1))]},
    "`constraints`": {"constraints": sgjax.Integral("state", upper=0.1)},
    "`state_bounds`": {"state_bounds": (None, 0.3)},
    "`simulate(mean=)`": {"mean": 1.0, "boundary": sgjax.Neumann()},
    "`Direct`": {"solver": sgjax.Direct()},
    "`RobustPreconditioner`": {"preconditioner": sgjax.RobustPreconditioner()},
    "`SchurPreconditioner`": {"preconditioner": sgjax.SchurPreconditioner()},
    "`devices`": {"devices": jax.devices()[:2]},
    "`discretize`, the studies": {"discretize": True},
}
# Rows that are solved together, since compiling takes the time.
BUNDLES = [
    [
        "Regions",
        "`bounds`, `sparsity`, `nominal`",
        "`nonlinearity`",
        "`Axisymmetric`",
        "`RobustPreconditioner`",
    ],
    [
        "`Sensors`",
        "`Actuators`",
        "`PointSources`",
        "`Mapped`",
        "`Periodic` faces",
        "`devices`",
    ],
    ["`Faces`", "`holes`", "`Direct`"],
    ["`constraints`", "`state_bounds`", "`SchurPreconditioner`"],
    ["`simulate(mean=)`"],
    ["`discretize`, the studies"],
]


def published():
    lines = PAGE.read_text("utf-8").split("## What combines")[1].splitlines()
    header, _, *rows = (
        re.split(r" *\| *", x)[1:-1] for x in lines if x.startswith("|")
    )
    assert header[1:] == COLUMNS
    return {row[0]: dict(zip(COLUMNS, row[1:], strict=True)) for row in rows}


def allowed(rows, column):
    return [row for row in rows if published()[row][column] == "yes"]


def answer(rows, column):
    return _answer(tuple(rows), column)


@functools.cache
def _answer(rows, column):
    """A steady answer is also the cycle of an evolution of duration one."""
    given = {k: v for row in rows for k, v in FEATURES[row].items()}
    take = lambda *names: {k: given.pop(k) for k in names if k in given}
    has_elements = column == "`Elements`"
    degree = sgjax.Elements(6, breaks=[[0.5], [0.5]]) if has_elements else 10
    faces = {"left": sgjax.Neumann(), "right": sgjax.Robin(2)}
    boundary = given.pop("boundary", {})
    pde = sgjax.CDR(
        SQUARE,
        boundary=faces | boundary if isinstance(boundary, dict) else boundary,
        **take("nonlinearity", "source", "geometry", "holes"),
    )
    options = take("solver", "preconditioner", "devices", "mean")
    if column == "`Evolution`":
        pde, options["time"] = sgjax.Evolution(pde, 1, sgjax.Periodic()), 2
    if column == "`devices`":
        options["devices"] = jax.devices()[:2]
    if "mean" in options:
        return sgjax.simulate(pde, degree, **options).state.mean()
    is_study = given.pop("discretize", False)
    problem = sgjax.ControlProblem(pde, 1, 1e-2, **given)
    if is_study:
        system = sgjax.discretize(problem, degree)
        return system.rhs @ jnp.linalg.solve(system.as_matrix(), system.rhs)
    return sgjax.solve(problem, degree, **options).objective


def test_the_table_has_these_rows():
    assert list(published()) == list(FEATURES)
    assert sorted(row for bundle in BUNDLES for row in bundle) == sorted(FEATURES)
    assert {x for row in published().values() for x in row.values()} == {
        "yes",
        "no",
        "–",
    }


@pytest.mark.parametrize(
    ("row", "column"),
    [(r, c) for r, cells in published().items() for c in COLUMNS if cells[c] == "no"],
)
def test_what_does_not_combine_is_refused_by_name(row, column):
    with pytest.raises(
        ValueError, match=re.findall(r"\w+(?==)|(?<=`)\w+(?=`)", row)[0]
    ):
        answer([row], column)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::sgjax.ResolutionWarning")
@pytest.mark.parametrize(
    ("bundle", "column"),
    [
        pytest.param(bundle, column, id=f"{bundle[0]}, {column}")
        for bundle in BUNDLES
        for column in COLUMNS[1:]
        if allowed(bundle, column)
    ],
)
def test_what_combines_gives_the_answer_of_a_plain_solve(bundle, column):
    rows = allowed(bundle, column)
    if column == "`Elements`":  # Another space, so only the same to a few digits.
        assert answer(rows, column) == approx(answer(rows, "An int"), rel=2e-2)
        return
    plain = [r for r in rows if r not in ("`devices`", "`RobustPreconditioner`")]
    assert answer(rows, column) == approx(answer(plain, "An int"), rel=1e-7)
