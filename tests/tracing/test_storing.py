"""Traced functions in pickles and in files of leaves."""

import copy
import io
import pickle
import sys

import equinox as eqx
import jax
import jax.experimental
import numpy as np
import pytest

import sgjax
from sgjax._data.boxed import at_points
from sgjax._data.freezing import freeze_to_store

from ..helpers import CompileLog, approx

LINE = sgjax.Box(0, 1)

LEVEL = 1.0


def ceiling(x):
    return jax.lax.cond(x[0] > 0.25, lambda: LEVEL + 0.5 * x[0], lambda: 2.0)


def lid(x):
    return 3 * x[0] + jax.lax.cond(x[0] > 0.25, lambda: 0.125, lambda: 2.0)


def test_a_solution_pickles_with_the_numbers_that_it_was_solved_for(monkeypatch):
    problem = sgjax.ControlProblem(sgjax.CDR(LINE), 1, 1e-3, bounds=(0, ceiling))
    solution = sgjax.solve(problem, 4, solver=sgjax.Direct())
    stored = pickle.dumps(solution)
    monkeypatch.setattr(sys.modules[__name__], "LEVEL", 7.0)
    for loaded in [pickle.loads(stored), copy.deepcopy(solution)]:
        assert loaded.control(0.5) == 1.25
        assert jax.tree.structure(loaded) == jax.tree.structure(solution)
    monkeypatch.setattr(sys.modules[__name__], "ceiling", lid)
    with pytest.warns(UserWarning, match="does not trace as it did"):
        assert pickle.loads(stored).control(0.5) == 1.625


def test_a_stored_function_has_only_its_outer_numbers_as_leaves():
    file = io.BytesIO()
    for number in [3.0, 0.25]:
        np.save(file, number)
    file.seek(0)
    like = jax.tree.map(np.zeros_like, freeze_to_store(lid, "control", 1))
    loaded = eqx.tree_deserialise_leaves(file, like)
    assert not file.read() and at_points(loaded, np.array([0.5])) == 1.625


def test_a_network_frozen_under_jit_pickles():
    network = eqx.nn.Linear(1, "scalar", key=jax.random.key(0))
    with jax.checking_leaks():
        frozen = jax.jit(lambda f: freeze_to_store(f, "control", 1))(network)
        closure = jax.jit(lambda k: freeze_to_store(lambda x: k, "control", 1))(1.0)
    x = np.array([0.5])
    assert at_points(pickle.loads(pickle.dumps(frozen)), x) == approx(network(x))
    with pytest.raises(pickle.PicklingError, match="traced value"):
        pickle.dumps(closure)


def tripled(x):
    return 3.0 * x[0]


def thrice(x):
    return 3.0 * x[0]


def test_what_jit_returns_pickles_by_its_own_function():
    through = jax.jit(lambda frozen: frozen)
    stored = lambda function: through(freeze_to_store(function, "control", 1))
    stored(lambda x: 2.0 * x[0])
    stored(thrice)
    data = pickle.dumps(stored(tripled))
    assert b"tripled" in data and b"thrice" not in data
    assert at_points(pickle.loads(data), np.array([0.5])) == 1.5
    with CompileLog() as log:
        stored(lambda x: 4.0 * x[0])
    assert log.names == []
