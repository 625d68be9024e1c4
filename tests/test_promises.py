"""Programs and files from every release keep working."""

import functools
import io
import json
import pickle
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import xarray as xr

import sgjax

from .released import objects, objects2, objects3

RELEASES = [objects, objects2, objects3]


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
    if release is objects3:  # It has a pickle for each object.
        return {path.stem: sgjax.load(path) for path in release.FOLDER.glob("*.pickle")}
    return sgjax.load(release.FOLDER / "objects.pickle")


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


def template(value):
    """Today's object with none of the numbers that a file of leaves holds."""
    blanked = jax.tree.map(blank, value)
    # The earlier releases left out the elements of a control that was saved alone.
    if isinstance(value, sgjax.ActuatorControl) and value._axes:
        return eqx.tree_at(lambda control: control._axes, blanked, value._axes)
    return blanked


@each_object
@pytest.mark.filterwarnings("ignore:The file does not hold the")
def test_stored_leaves_open_whole(release, name):
    like = template(today(release)[name])
    loaded = sgjax.load(release.FOLDER / f"{name}.eqx", like)
    assert_as_released(loaded, release, name)


@each_object
def test_equinox_opens_old_leaves_rightly_or_not_at_all(release, name):
    like = template(today(release)[name])
    try:
        loaded = eqx.tree_deserialise_leaves(release.FOLDER / f"{name}.eqx", like)
    except RuntimeError:
        return
    assert_as_released(loaded, release, name)


@pytest.mark.parametrize("name", stored(objects3, "observed"))
def test_pickle_opens_old_files_rightly_or_not_at_all(name):
    try:
        loaded = pickle.loads((objects3.FOLDER / f"{name}.pickle").read_bytes())
    except (AttributeError, ImportError):
        return
    assert_as_released(loaded, objects3, name)


@pytest.mark.slow
@each_object
def test_what_was_opened_can_be_saved_again(release, name):
    file = io.BytesIO()
    eqx.tree_serialise_leaves(file, unpickled(release)[name])
    if name != "planned":  # Its mixed actuators did not record their faces.
        loaded = sgjax.load(io.BytesIO(file.getvalue()), template(today(release)[name]))
        assert_as_released(loaded, release, name)
    again = sgjax.load(io.BytesIO(pickle.dumps(unpickled(release)[name])))
    assert_as_released(again, release, name)


@each_object
def test_pickles_open_as_todays_trees(release, name):
    value = unpickled(release)[name]
    assert_as_released(value, release, name)
    if name != "planned":  # Its mixed actuators did not record their faces.
        assert jax.tree.structure(value) == jax.tree.structure(today(release)[name])


def test_pickles_keep_every_flux_and_the_measured_error():
    found = objects3.observe_more(unpickled(objects3))
    for name, released in stored(objects3, "more").items():
        np.testing.assert_allclose(found[name], released, rtol=1e-12)


def test_a_flux_that_a_file_lacks_says_so():
    patch, smooth = (
        sgjax.load(objects3.FOLDER / name, today(objects3)[name])
        for name in ("patch", "smooth")
    )
    assert patch.flux("left") == pytest.approx(today(objects3)["patch"].flux("left"))
    for ask in [
        lambda: patch.flux(hole=0),
        lambda: patch.flux("bottom", objects3.STRIP),
        lambda: smooth.flux("left"),
        lambda: unpickled(objects)["simulation"].flux("left"),
    ]:
        with pytest.raises(ValueError, match="did not store this flux"):
            ask()


def test_old_leaves_open_in_any_tree_and_warn_of_what_they_lack():
    names = ["smooth", "uneven", "mixed", "log", "refined"]
    data = b"".join((objects3.FOLDER / f"{name}.eqx").read_bytes() for name in names)
    like = [{"value": today(objects3)[name], "name": name} for name in names]
    with pytest.warns(
        UserWarning, match="does not hold the (coordinates|times)"
    ) as seen:
        loaded = sgjax.load(io.BytesIO(data), like)
    assert len(seen) == 2
    for entry in loaded:
        assert_as_released(entry["value"], objects3, entry["name"])


def test_the_space_of_old_leaves_wins_over_that_of_like():
    new = today(objects3)
    on_elements = sgjax.simulate(new["heaters"].pde, sgjax.Elements(3, count=2))
    loaded = sgjax.load(objects3.FOLDER / "refined.eqx", on_elements)
    assert_as_released(loaded, objects3, "refined")
    one_polynomial = sgjax.solve(new["heaters"], 6, solver=sgjax.Direct())
    loaded = sgjax.load(objects3.FOLDER / "mixed.eqx", one_polynomial)
    assert_as_released(loaded, objects3, "mixed")
    again = sgjax.solve(new["heaters"], loaded.elements, solver=sgjax.Direct())
    assert_as_released(again, objects3, "mixed")


def test_an_old_pickle_says_if_the_code_of_its_bound_has_changed(monkeypatch):
    monkeypatch.setattr(sys.modules[objects3.__name__], "lid", objects2.wave)
    with pytest.warns(UserWarning, match="does not trace as it did"):
        sgjax.load(objects3.FOLDER / "bounded_control.pickle")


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
        old = sgjax.load(objects2.FOLDER / "mixed_control.eqx", like)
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


@pytest.mark.parametrize(
    "release",
    [objects2, pytest.param(objects3, marks=pytest.mark.slow)],
    ids=lambda release: release.FOLDER.name,
)
def test_netcdf_keeps_its_layout_with_holes_maps_and_time(release):
    for name, fresh in release.datasets(today(release)).items():
        assert_same_layout(fresh, release.FOLDER / f"{name}.nc")


def is_withdrawn(name):
    """CHANGELOG.md withdraws the operator's constructor, and its members but these."""
    kept = "from_pde bases shape space midrange_alpha midrange_gamma is_diagonal"
    owner, _, member = name.removeprefix("sgjax.").partition(".")
    return (
        owner == "CDROperator" and member not in f"{kept} diagonal mv transpose".split()
    )


@each_release
def test_every_released_name_and_argument_remains(release):
    current = objects.interface()
    for name, released in stored(release, "interface").items():
        if is_withdrawn(name):
            continue
        released = [p for p in released if not p[0].startswith("_")]
        present = [p for p in current[name] if not p[0].startswith("_")]
        positional = [p[0] for p in released if p[1].startswith("POSITIONAL")]
        assert [p[0] for p in present[: len(positional)]] == positional, name
        assert {p[0] for p in released} <= {p[0] for p in present}, name
        required = [{p[0] for p in ps if not p[2]} for ps in (present, released)]
        assert required[0] <= required[1], name
