"""Programs and files from the first release keep working."""

import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sgjax

from .released import objects
from .released.objects import FOLDER, observe

OBSERVED = json.loads((FOLDER / "observed.json").read_text())
each_object = pytest.mark.parametrize("name", OBSERVED)


@pytest.fixture(scope="module")
def today():
    return objects.build()


@pytest.fixture(scope="module")
def unpickled():
    return pickle.loads((FOLDER / "objects.pickle").read_bytes())


def assert_as_released(value, name):
    np.testing.assert_allclose(observe(value), OBSERVED[name], rtol=1e-8, atol=1e-12)


@each_object
def test_a_released_program_gives_the_same_numbers(name, today):
    assert_as_released(today[name], name)


@each_object
def test_stored_leaves_open_whole(name, today):
    zeros = lambda x: (jnp if isinstance(x, jax.Array) else np).zeros_like(x)
    blank = jax.tree.map(zeros, today[name])
    with (FOLDER / f"{name}.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, blank)
        assert not file.read()
    assert_as_released(loaded, name)


@each_object
def test_pickles_open_as_todays_trees(name, today, unpickled):
    assert_as_released(unpickled[name], name)
    assert jax.tree.structure(unpickled[name]) == jax.tree.structure(today[name])


def test_unpickled_objects_can_be_solved_with(unpickled):
    solution = sgjax.solve(
        unpickled["free"],
        unpickled["solution"].degree,
        solver=sgjax.FGMRES(1e-12),
        preconditioner=unpickled["paper"],
        initial=unpickled["solution"],
    )
    assert_as_released(solution, "solution")
    assert 0 < unpickled["projected"].error_estimate < np.inf


def test_netcdf_keeps_its_layout(today):
    stored = xr.load_dataset(FOLDER / "solution.nc", engine="scipy")
    fresh = today["solution"].to_xarray(5)
    xr.testing.assert_allclose(stored, fresh, rtol=1e-8, atol=1e-12)
    assert set(stored.attrs) <= set(fresh.attrs)
    field = sgjax.Gridded(today["solution"].state.box, stored["state"])
    assert field([1.0, 0.5]) == pytest.approx(float(stored["state"][2, 2]))


def test_every_released_name_and_argument_remains():
    current = objects.interface()
    for name, released in json.loads((FOLDER / "interface.json").read_text()).items():
        released = [p for p in released if not p[0].startswith("_")]
        present = [p for p in current[name] if not p[0].startswith("_")]
        positional = [p[0] for p in released if p[1].startswith("POSITIONAL")]
        assert [p[0] for p in present[: len(positional)]] == positional, name
        assert {p[0] for p in released} <= {p[0] for p in present}, name
        required = [{p[0] for p in ps if not p[2]} for ps in (present, released)]
        assert required[0] <= required[1], name
