"""Programs and files from every release keep working."""

import functools
import json
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sgjax

from .released import objects, objects2

RELEASES = [objects, objects2]


def stored(release, name):
    return json.loads((release.FOLDER / f"{name}.json").read_text())


each_release = pytest.mark.parametrize(
    "release", RELEASES, ids=lambda release: release.FOLDER.name
)
each_object = pytest.mark.parametrize(
    ("release", "name"),
    [
        pytest.param(release, name, id=f"{release.FOLDER.name}-{name}")
        for release in RELEASES
        for name in stored(release, "observed")
    ],
)


@functools.cache
def today(release):
    return release.build()


@functools.cache
def unpickled(release):
    return pickle.loads((release.FOLDER / "objects.pickle").read_bytes())


def assert_as_released(value, release, name):
    released = stored(release, "observed")[name]
    np.testing.assert_allclose(release.observe(value), released, rtol=1e-8, atol=1e-12)


def blank(leaf):
    """A leaf of the same kind that holds none of its numbers."""
    if not eqx.is_array_like(leaf):
        return leaf
    return (jnp if isinstance(leaf, jax.Array) else np).zeros_like(leaf)


@each_object
def test_a_released_program_gives_the_same_numbers(release, name):
    assert_as_released(today(release)[name], release, name)


@each_object
def test_stored_leaves_open_whole(release, name):
    like = jax.tree.map(blank, today(release)[name])
    with (release.FOLDER / f"{name}.eqx").open("rb") as file:
        loaded = eqx.tree_deserialise_leaves(file, like)
        assert not file.read()
    assert_as_released(loaded, release, name)


@each_object
def test_pickles_open_as_todays_trees(release, name):
    value = unpickled(release)[name]
    assert_as_released(value, release, name)
    if name != "planned":  # Its mixed actuators did not record their faces.
        assert jax.tree.structure(value) == jax.tree.structure(today(release)[name])


def test_unpickled_objects_can_be_solved_with():
    old = unpickled(objects)
    solution = sgjax.solve(
        old["free"],
        old["solution"].degree,
        solver=sgjax.FGMRES(1e-12),
        preconditioner=old["paper"],
        initial=old["solution"],
    )
    assert_as_released(solution, objects, "solution")
    assert 0 < old["projected"].error_estimate < np.inf


def test_an_unpickled_evolution_marches_on_its_unpickled_elements():
    old = unpickled(objects2)
    march = sgjax.simulate(
        old["pierced"],
        old["march"].elements,
        time=old["march"].time,
        solver=sgjax.FGMRES(1e-12),
        preconditioner=old["cells"],
    )
    assert_as_released(march, objects2, "march")
    assert 0 < old["march"].error_estimate < np.inf


def test_a_control_that_was_stored_without_its_faces_opens_and_says_so(tmp_path):
    pde = sgjax.CDR(sgjax.Box(0, 1), boundary={"right": sgjax.Neumann()})
    heaters = sgjax.Actuators([sgjax.Box(0.3, 0.6), sgjax.Faces("right")])
    problem = sgjax.ControlProblem(pde, 1, 1e-2, actuate=heaters)
    control = sgjax.solve(problem, sgjax.Elements(4), solver=sgjax.Direct()).control
    like = jax.tree.map(blank, control)
    with pytest.warns(UserWarning, match="without the amplitudes on its faces"):
        old = eqx.tree_deserialise_leaves(objects2.FOLDER / "mixed_control.eqx", like)
    assert old(0.5) == pytest.approx(1.13060925789607)
    assert old.on_faces()[0][1](1.0) == 0

    eqx.tree_serialise_leaves(tmp_path / "control.eqx", control)
    new = eqx.tree_deserialise_leaves(tmp_path / "control.eqx", like)
    assert new.on_faces()[0][1](1.0) == pytest.approx(1.2507017)


def assert_same_layout(fresh, path):
    dataset = xr.load_dataset(path, engine="scipy")
    xr.testing.assert_allclose(dataset, fresh, rtol=1e-8, atol=1e-12)
    assert set(dataset.attrs) <= set(fresh.attrs)
    return dataset


def test_netcdf_keeps_its_layout():
    solution = today(objects)["solution"]
    dataset = assert_same_layout(solution.to_xarray(5), objects.FOLDER / "solution.nc")
    field = sgjax.Gridded(solution.state.box, dataset["state"])
    assert field([1.0, 0.5]) == pytest.approx(float(dataset["state"][2, 2]))


def test_netcdf_keeps_its_layout_with_holes_maps_and_time():
    for name, fresh in objects2.datasets(today(objects2)).items():
        assert_same_layout(fresh, objects2.FOLDER / f"{name}.nc")


@each_release
def test_every_released_name_and_argument_remains(release):
    current = objects.interface()
    for name, released in stored(release, "interface").items():
        released = [p for p in released if not p[0].startswith("_")]
        present = [p for p in current[name] if not p[0].startswith("_")]
        positional = [p[0] for p in released if p[1].startswith("POSITIONAL")]
        assert [p[0] for p in present[: len(positional)]] == positional, name
        assert {p[0] for p in released} <= {p[0] for p in present}, name
        required = [{p[0] for p in ps if not p[2]} for ps in (present, released)]
        assert required[0] <= required[1], name
