"""What this release saves, and how it opens again."""

import copy
import functools
import io
import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest

import sgjax
from sgjax import CDR, Box, ControlProblem, Elements, Gridded, Recorded

from ..helpers import approx

LINE = Box(0, 1)
DIRECT = {"solver": sgjax.Direct()}


def leaves_of(tree):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, tree)
    return io.BytesIO(file.getvalue())


def cap(x):
    return 5.0 + 0 * x[0]


def capped(bound):
    problem = ControlProblem(CDR(LINE), 1, 1e-4, bounds=(None, bound))
    return sgjax.solve(problem, 8, **DIRECT)


def test_a_stored_control_does_not_depend_on_the_code_of_its_bound(monkeypatch):
    solution = capped(cap)
    stored = pickle.dumps(solution)
    edited = lambda x: 1.0 + x[0] ** 2
    monkeypatch.setattr(sys.modules[__name__], "cap", edited)
    assert pickle.loads(stored).control(0.5) == 5
    assert sgjax.load(io.BytesIO(stored)).control(0.5) == 5
    other = capped(edited)
    assert eqx.tree_deserialise_leaves(leaves_of(solution), other).control(0.5) == 5
    assert pickle.loads(pickle.dumps(other)).control(0.5) == approx(1.25, rel=1e-14)


@pytest.mark.slow
def test_a_pickle_holds_a_map_as_samples():
    def bent(k):
        def sector(x):
            return (1 + x[0]) * jnp.array([jnp.cos(k * x[1]), jnp.sin(k * x[1])])

        pde = CDR(Box([0, 0], [1, 1]), source=1, geometry=sgjax.Mapped(sector))
        return sgjax.simulate(pde, 4, **DIRECT).state

    state = bent(5.0)
    loaded = pickle.loads(pickle.dumps(state))
    radii, angles = np.array([1, 1.3, 2, 2]), np.array([0, 2, 4.1, 5])
    points = np.stack([radii * np.cos(angles), radii * np.sin(angles)], axis=1)
    np.testing.assert_allclose(loaded(points), state(points), atol=1e-14)
    assert loaded.measure() == approx(7.5, rel=1e-13)
    assert not np.any((loaded - state).coefficients)
    with pytest.raises(ValueError, match="`geometry` and `holes` agree"):
        loaded - bent(4.0)
    assert jax.tree.structure(copy.deepcopy(state)) == jax.tree.structure(state)


def test_a_batch_of_mapped_results_pickles():
    def stretched(k):
        pde = CDR(LINE, source=1, geometry=sgjax.Mapped(lambda x: k * x))
        return sgjax.simulate(pde, Elements(2, count=2), **DIRECT)

    batch = jax.jit(jax.vmap(stretched))(jnp.array([1.0, 2.0]))
    loaded = pickle.loads(pickle.dumps(batch))
    np.testing.assert_allclose(loaded.state(0.5), [0.125, 0.375])


def peak():
    return Gridded(LINE, pd.Series([0.0, 1, 0], [0, 0.1, 1]))


@pytest.mark.parametrize("load", [eqx.tree_deserialise_leaves, sgjax.load])
def test_leaves_open_only_with_their_own_coordinates_and_times(load):
    zeros = np.zeros(3)
    like = Gridded(LINE, pd.Series(zeros, [0, 0.1, 1]))
    assert load(leaves_of(peak()), like)(0.1) == 1
    log = Recorded([0.0, 1, 0], [0, 0.1, 1])
    assert load(leaves_of(log), Recorded(zeros, [0, 0.1, 1]))(0.1) == 1
    for saved, other in [
        (peak(), Gridded(LINE, zeros)),
        (peak(), Gridded(LINE, pd.Series(zeros, [0, 0.2, 1]))),
        (log, Recorded(zeros, [0, 0.2, 1])),
    ]:
        with pytest.raises((RuntimeError, ValueError), match=r"changed shape|other"):
            load(leaves_of(saved), other)


def test_weight_decay_moves_no_coordinate_and_no_time():
    data = peak(), Recorded([0.0, 1, 0], [0, 0.1, 1])
    slopes = jax.grad(lambda data: data[0](0.1) + data[1](0.1))(data)
    step = lambda x, slope: x - 0.25 * (slope + x)
    trained = jax.jit(functools.partial(jax.tree.map, step))(data, slopes)
    for datum in eqx.tree_deserialise_leaves(leaves_of(trained), data):
        np.testing.assert_allclose(
            datum(np.array([0.05, 0.1, 0.55])), [0.25, 0.5, 0.25]
        )


@functools.cache
def rod(space):
    pde = CDR(LINE, source=lambda x: jnp.exp(x[0]))
    return sgjax.simulate(pde, space, **DIRECT)


# The first three have 16 coefficients each.
SPACES = [
    15,
    Elements(7, count=2),
    Elements(3, count=4),
    Elements(6, breaks=[0.3], grading=1),
]


@pytest.mark.parametrize("saved", SPACES, ids=str)
@pytest.mark.parametrize("like", SPACES, ids=str)
def test_the_space_of_the_file_wins(saved, like):
    loaded = sgjax.load(leaves_of({"run": rod(saved)}), {"run": rod(like)})["run"]
    assert jax.tree.structure(loaded.state) == jax.tree.structure(rod(saved).state)
    assert loaded.state(0.37) == approx(1 + (np.e - 1) * 0.37 - np.exp(0.37), rel=1e-4)
    assert loaded.flux("left") == approx(2 - np.e)
    assert loaded.error_estimate == rod(saved).error_estimate
    again = sgjax.Field.from_function(LINE, loaded.elements, 0)
    assert [x.pattern for x in again.axes] == [x.pattern for x in loaded.state.axes]


def test_the_elements_in_time_of_the_file_win():
    decay = sgjax.Evolution(CDR(LINE, gamma=1, boundary=sgjax.Neumann()), 1, 1)
    saved = sgjax.simulate(decay, 2, time=Elements(5, breaks=[0.3]), **DIRECT)
    like = sgjax.simulate(decay, 2, time=1, **DIRECT)
    loaded = sgjax.load(leaves_of(saved), like)
    assert loaded.state(0.7, 0.5) == approx(np.exp(-0.7))
    assert (loaded.time.degree, loaded.time.breaks) == (5, ((0.3,),))


def test_a_field_has_only_its_coefficients_as_leaves(tmp_path):
    field = sgjax.Field(LINE, [1.0, 2, 3])
    assert len(jax.tree.leaves(field)) == 1
    eqx.tree_serialise_leaves(tmp_path / "field", (field, 2, "name"))
    loaded = sgjax.load(tmp_path / "field", (sgjax.Field(LINE, [0.0]), 0, "name"))
    assert eqx.tree_equal(loaded, (field, 2, "name"))


@pytest.mark.parametrize(
    ("data", "like", "message"),
    [
        (leaves_of(np.ones(2)).read(), None, "`like` is missing"),
        (leaves_of(np.ones(2)).read(), np.ones(3), r"float64\[2\], where float64\[3\]"),
        (leaves_of(np.ones(2)).read(), [np.ones(2)] * 2, "too few arrays"),
        (leaves_of([np.ones(2)] * 2).read(), np.ones(2), "too many arrays"),
        (leaves_of(np.ones(2)).read()[:-1], np.ones(2), "damaged"),
        (pickle.dumps(LINE)[:-9], None, "neither a whole pickle"),
        (b"CDF\x01 and so on", None, "NetCDF"),
    ],
    ids=lambda x: x if isinstance(x, str) else "",
)
def test_a_file_that_does_not_fit_is_refused(data, like, message):
    with pytest.raises(ValueError, match=message):
        sgjax.load(io.BytesIO(data), like)
