import io
import pickle

import equinox as eqx
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import scipy.interpolate
import scipy.io
import xarray as xr
from hypothesis import given
from hypothesis import strategies as st
from PIL import Image

import sgjax
from sgjax import Box, Gridded

from ..helpers import approx

pytestmark = pytest.mark.filterwarnings("error::UserWarning")

LINE, SQUARE, PLATE = Box(0, 1), Box([0, 0], [1, 1]), Box([0, 0], [2, 1])
X, Y = np.array([0, 0.1, 0.7, 1]), np.array([0, 0.4, 1])
VALUES = np.add.outer(X, 10 * Y)
ROWS = xr.DataArray(VALUES.T, {"y": Y, "x": X})


def assert_reads(given, box=SQUARE, **options):
    """As the table of x + 10y, with x first."""
    datum = Gridded(box, given, **options)
    np.testing.assert_allclose(datum.values, VALUES)
    np.testing.assert_allclose(datum.knots(0)[0].positions, X[1:-1] * box.upper[0])


@pytest.mark.parametrize(
    "names",
    [
        *["lat lon", "Y X", "z x", "depth x", "z y", "x2 x1", "Latitude LONGITUDE"],
        *["northing easting", "row x", "y column", "y_m xCoord", "nav_lat nav_lon"],
    ],
)
def test_axes_are_matched_by_name(names):
    array = ROWS.rename(dict(zip("yx", names.split(), strict=True)))
    assert_reads(array.T)
    with pytest.raises(ValueError, match=r"more than one order.*axes="):
        assert_reads(array)
    assert_reads(array, axes=array.dims[::-1])
    across = array.dims[1]
    assert_reads(array.assign_coords({across: 2 * X}), PLATE)


def test_coordinates_need_not_be_dimensions():
    bare = xr.DataArray(VALUES.T, dims=("j", "i"))
    lon, lat = np.meshgrid(X, Y)
    assert_reads(bare.assign_coords(x=("i", X), y=("j", Y), i=range(4)))
    meshed = bare.assign_coords(lon=(bare.dims, 2 * lon), lat=(bare.dims, lat))
    assert_reads(meshed, PLATE)
    assert_reads(bare.assign_coords(i=("i", 2 * X, {"axis": "X"}), j=Y), PLATE)
    with pytest.raises(TypeError, match="curved"):
        assert_reads(bare.assign_coords(lon=(bare.dims, lon + lat), lat=("j", Y)))


def test_cropping_a_raster_never_swaps_its_axes():
    lat, lon = np.arange(-90.0, 91), np.arange(-180.0, 180)
    globe = xr.DataArray(np.add.outer(lat, 0 * lon), {"lat": lat, "lon": lon})
    box = Box([50, 10], [52, 13])
    assert Gridded(box, globe.sel(lat=slice(45, 55), lon=slice(5, 15)))([51, 11]) == 51
    assert Gridded(box, globe, axes=("lat", "lon"))([51, 11]) == 51
    with pytest.raises(ValueError, match=r"axes=\('lat', 'lon'\)"):
        Gridded(box, globe)
    with pytest.raises(ValueError, match=r"its axes are \['lat', 'lon'\]"):
        Gridded(box, globe, axes=("y", "x"))
    with pytest.raises(ValueError, match="select a slice"):
        Gridded(box, globe.expand_dims(depth=[0, 1]))


def test_unknown_names_take_the_one_order_that_fits():
    array = xr.DataArray(VALUES, {"a": X, "b": Y})
    wide = array.assign_coords(a=2 * X)
    assert_reads(wide, PLATE)
    assert_reads(wide.T, PLATE)
    assert_reads(wide.rename(a="lat", b="lon"), PLATE)
    with pytest.raises(ValueError, match="more than one order"):
        assert_reads(array)
    assert_reads(pd.DataFrame(VALUES.T, Y, X), axes=("columns", "index"))
    with pytest.raises(ValueError, match="does not cover"):
        Gridded(PLATE, wide.rename(a="y", b="x"))


def test_leading_axes_of_length_one_are_dropped():
    assert_reads(ROWS.expand_dims(time=pd.to_datetime(["2020-01-01"]), z=[5.0]))
    section = ROWS.T.rename(y="z").expand_dims(y=[0.5], axis=2)
    np.testing.assert_allclose(Gridded(SQUARE, section).values[..., 0], VALUES)
    for cells in [False, True]:
        assert Gridded(SQUARE, VALUES[None], cells=cells).values.shape == (4, 3)
    assert Gridded(SQUARE, np.ones((1, 4, 2)), cells=True).value_shape() == (2,)
    with pytest.raises(ValueError, match="at least 2"):
        Gridded(SQUARE, VALUES[:1])


def test_pandas_indexes_are_coordinates():
    frame = ROWS.to_pandas()
    assert_reads(frame)
    assert_reads(frame.stack().sample(frac=1, random_state=0).astype("Float64"))
    text = io.StringIO(frame.set_axis(2 * X, axis=1).to_csv())
    assert_reads(pd.read_csv(text, index_col=0), PLATE)
    assert Gridded(LINE, pd.Series(X**2, X))(0.4) == approx(0.25)
    assert Gridded(LINE, pd.Series([0, 1, 2, 3]))(0.5) == approx(1.5)
    with pytest.raises(TypeError, match="set_index"):
        Gridded(SQUARE, frame.stack().reset_index())
    with pytest.raises(ValueError, match="set_index"):
        Gridded(LINE, frame.stack().reset_index())
    with pytest.raises(TypeError, match="dataset"):
        Gridded(SQUARE, ROWS.to_dataset(name="head"))


def test_whole_numbers_are_positions_unless_they_may_number_rows():
    depths = np.linspace(0, 10, 11)
    assert Gridded(Box(0, 5), pd.Series(depths, depths))(5.0) == 5
    assert Gridded(Box(0, 10), pd.Series([0, 1, 10], [0, 1, 10]))(1.0) == 1
    rows = pd.Series(depths)
    for thinned in rows[::2], rows[::-1], rows[rows != 3]:
        with pytest.raises(ValueError, match=r"row numbers.*axes=\('index',\)"):
            Gridded(Box(0, 5), thinned)
        assert Gridded(Box(0, 5), thinned, axes="index")(5.0) == 5


def test_bins_keep_their_edges():
    z, edges = pd.Series([0.05, 0.15, 0.6]), [0, 0.1, 0.2, 1]
    layers = pd.Series([1.0, 2, 3]).groupby(pd.cut(z, edges), observed=True).mean()
    binned = xr.DataArray([1.0, 2, 3], {"z": z}).groupby_bins("z", edges).mean()
    for values in layers, layers[::-1], binned:
        datum = Gridded(Box(0, 0.9), values, cells=True)
        assert datum([0.09, 0.11, 0.21]).tolist() == [1, 2, 3]
    with pytest.raises(ValueError, match="do not meet"):
        Gridded(LINE, layers.iloc[::2], cells=True)


def test_an_image_is_read_upright():
    image = Image.new("L", (4, 3))
    image.putpixel((3, 0), 9)
    assert np.argwhere(Gridded(PLATE, image).values).tolist() == [[3, 2]]
    image.getexif()[274] = 3  # Held upside down.
    assert np.argwhere(Gridded(PLATE, image).values).tolist() == [[0, 0]]
    for mode in ["RGB", "P"]:
        with pytest.raises(ValueError, match="convert"):
            Gridded(PLATE, image.convert(mode))


@pytest.mark.parametrize("kind", ["NETCDF4", "NETCDF3_CLASSIC"])
def test_netcdf_is_unpacked_once_and_its_gaps_are_found(kind, tmp_path):
    packing = {"dtype": "i2", "scale_factor": 0.1, "add_offset": 2, "_FillValue": -99}
    dataset = xr.Dataset({"whole": ROWS, "holed": ROWS.where(ROWS != 4)})
    path = tmp_path / "data.nc"
    dataset.to_netcdf(path, format=kind, encoding=dict.fromkeys(dataset, packing))
    decoded, raw = xr.load_dataset(path), xr.load_dataset(path, decode_cf=False)
    with netCDF4.Dataset(path) as file, netCDF4.Dataset(path) as bare:
        bare.set_auto_maskandscale(False)
        for source in [decoded, raw, file, bare]:
            assert_reads(source["whole"])
            with pytest.raises(ValueError, match=r"missing.*\(1, 0\)"):
                Gridded(SQUARE, source["holed"])
        # The variables go on reading as their owner has set them.
        assert (file["whole"][:].dtype.kind, bare["whole"][:].dtype.kind) == ("f", "i")
    if kind != "NETCDF4":
        with scipy.io.netcdf_file(path, mmap=False) as file:
            variable = file.variables["whole"]
        with pytest.raises(TypeError, match="cannot reach its coordinates"):
            Gridded(SQUARE, variable)


@pytest.mark.parametrize(
    "values",
    [
        xr.DataArray(np.float32([1, -9.9, 1]), attrs={"missing_value": -9.9}),
        xr.DataArray([1, 0, 1], attrs={"nodatavals": (0,)}),
        xr.DataArray([1, 7, 1], attrs={"valid_range": [0, 5]}),
        xr.DataArray(np.int8([1, -1, 1]), attrs={"_Unsigned": "true", "nodata": -1}),
        [np.ma.array([1.0]), np.ma.array([1.0], mask=True)],
        [1, None, 1],
        pd.Series([1, pd.NA, 1], dtype="Int64"),
    ],
)
def test_every_mark_of_a_missing_value_is_refused(values):
    with pytest.raises(ValueError, match=r"missing.*index \(1,"):
        Gridded(LINE, values)


@pytest.mark.parametrize("fill", [-9999, -999.9, -99, 999.9, 65535, 1e20, 9.96921e36])
def test_an_undeclared_fill_value_is_refused(fill):
    values = np.float32([12, fill, 15])
    with pytest.raises(ValueError, match="check_fills=False"):
        Gridded(LINE, values)
    assert Gridded(LINE, values, check_fills=False)(0.5) == values[1]


def test_nines_among_their_like_are_data():
    assert Gridded(LINE, np.arange(1000))(1.0) == 999
    assert Gridded(LINE, [1.2, 999], cells=True)(1.0) == 999


@given(st.permutations("xyz"), st.sets(st.sampled_from("xyz")), st.booleans())
def test_centres_of_cells_in_any_order_against_scipy(order, flipped, cells):
    box, rng = Box([0, -1, 2], [1, 1, 5]), np.random.default_rng(0)
    values, points = (
        rng.random((2, 3, 4, 3, 3)),
        rng.uniform(box.lower, box.upper, (9, 3)),
    )
    edges = map(np.linspace, box.lower, box.upper, [3, 4, 5])
    centres = [(e[1:] + e[:-1]) / 2 for e in edges]
    array = xr.DataArray(values, dict(zip("xyz", centres, strict=True)), list("xyzij"))
    array = array.transpose("i", *order, "j")
    array = array.isel({name: slice(None, None, -1) for name in flipped})
    held = np.clip(points, [c[0] for c in centres], [c[-1] for c in centres])
    method = "nearest" if cells else "linear"
    expected = scipy.interpolate.interpn(centres, values, held, method)
    datum = Gridded(box, array, cells=cells)
    np.testing.assert_allclose(datum(points), expected)
    np.testing.assert_allclose(
        np.einsum("iii...->i...", datum.on_grid(points.T)), expected
    )


def test_knots_are_the_edges_of_cells_or_their_centres():
    centres = (X[1:] + X[:-1]) / 2
    series = pd.Series([1, 2, 3], centres)
    for cells, expected in [(True, X[1:-1]), (False, centres)]:
        (knots,) = Gridded(LINE, series, cells=cells).knots(0)
        assert isinstance(knots.positions, np.ndarray) and knots.is_jump == cells
        np.testing.assert_allclose(knots.positions, expected)
    with pytest.raises(ValueError, match="does not cover"):
        Gridded(LINE, pd.Series([1, 2, 3], [0.2, 0.5, 0.8]))


@pytest.mark.parametrize("x64", [False, True])
def test_map_coordinates(x64):
    box, steps = Box(5e6, 5e6 + 20), np.arange(5)
    at = lambda x: xr.DataArray(steps, {"x": 5e6 + x})
    with jax.enable_x64(x64):
        assert Gridded(box, at(5.1 * steps - 0.2))(5e6 + 7) == approx(7.2 / 5.1)
        with pytest.raises(ValueError, match="does not cover"):
            Gridded(box, at(9 + steps / 2))
        with pytest.raises(ValueError, match="stored in float32"):
            Gridded(box, at(np.float32(0.3 * steps)))
    fine = Gridded(box, np.ones(101))
    with jax.enable_x64(False):
        for use in [
            lambda: Gridded(box, np.ones(101)),
            lambda: fine(5e6),
            lambda: fine.on_grid([5e6]),
            lambda: sgjax.Field.from_function(box, 2, fine),
        ]:
            with pytest.raises(ValueError, match="subtract an origin"):
                use()


def test_a_traced_box_is_checked_too():
    value = jax.jit(lambda end: Gridded(Box(0, end), pd.Series(X, X))(0.5))
    assert value(1.0) == approx(0.5)
    with pytest.raises((RuntimeError, ValueError), match="does not cover"):
        value(2.0).block_until_ready()


@pytest.mark.parametrize("cells", [False, True])
def test_a_batch_answers_member_by_member(cells):
    values = np.arange(12.0).reshape(2, 3, 2)
    batch = jax.vmap(lambda v: Gridded(LINE, v, cells=cells))(values)
    np.testing.assert_allclose(batch(0.5), values[:, 1])
    with pytest.raises(ValueError, match="batch"):
        sgjax.Field.from_function(LINE, 2, batch)


def test_the_slope_holds_up_to_the_last_node_and_ends_there():
    slopes = lambda datum: jax.vmap(jax.grad(lambda x: datum(x)))(jnp.array([0.0, 1.0]))
    np.testing.assert_allclose(slopes(Gridded(LINE, [0, 1, 4])), [2, 6])
    assert not slopes(Gridded(LINE, pd.Series([0, 1], [0.25, 0.75]))).any()


def test_coordinates_are_not_lost_in_silence(tmp_path):
    path, uneven = tmp_path / "a.eqx", Gridded(SQUARE, ROWS)
    eqx.tree_serialise_leaves(path, Gridded(SQUARE, uneven.values))
    with pytest.raises(RuntimeError):
        eqx.tree_deserialise_leaves(path, uneven)
    # The box implies these coordinates, so any even grid can take the values.
    eqx.tree_serialise_leaves(path, Gridded(LINE, pd.Series([1, 2], [0.0, 1.0])))
    assert eqx.tree_deserialise_leaves(path, Gridded(LINE, [0, 0]))(0.5) == 1.5
    loaded = pickle.loads(pickle.dumps(uneven))
    assert jax.tree.structure(loaded) == jax.tree.structure(uneven)


PACKED = {"scale_factor": 0.02, "_FillValue": 0, "valid_range": [7500, 65535]}


def test_floats_that_may_be_unpacked_already_are_refused():
    raw = xr.DataArray(np.array([15000, 15000], "u2"), {"x": [0, 1]}, attrs=PACKED)
    assert Gridded(LINE, raw)(0.5) == 300
    kelvin = (raw * 0.02).assign_attrs(PACKED)
    moved = raw.assign_coords(x=("x", [0.0, 1.0], {"add_offset": 1}))
    for values in [kelvin, moved]:
        with pytest.raises(ValueError, match="unpacked already"):
            Gridded(LINE, values)
    assert Gridded(LINE, kelvin.drop_attrs())(0.5) == 300


def test_a_packed_range_judges_the_packed_values():
    def unpacked(middle):
        packed = np.array([15000, middle, 16000], "u2")
        return xr.decode_cf(xr.Dataset({"T": ("x", packed, PACKED)}))["T"]

    assert Gridded(LINE, unpacked(7500))(0.5) == 150
    with pytest.raises(ValueError, match=r"missing.*index \(1,"):
        Gridded(LINE, unpacked(7499))
    # Arithmetic keeps the range, and loses the packing that it refers to.
    celsius = (unpacked(7500) - 273).assign_attrs(valid_range=PACKED["valid_range"])
    with pytest.raises(ValueError, match="no longer holds, drop it"):
        Gridded(LINE, celsius)


HOURS = pd.date_range("2024-01-01", periods=3, freq="h")


@pytest.mark.parametrize(
    "index",
    [
        HOURS,
        HOURS.tz_localize("UTC"),
        HOURS.to_period(),
        HOURS - HOURS[0],
        HOURS.astype(str),
    ],
)
def test_dates_are_not_read_as_space(index):
    series = pd.Series([1.0, 2, 4], index)
    beside = xr.DataArray(series.values, {"taken": ("n", np.asarray(index))}, "n")
    for values in [series, beside, beside.swap_dims(n="taken")]:
        with pytest.raises(TypeError, match="Recorded"):
            Gridded(LINE, values)


@pytest.mark.parametrize(
    "values",
    [
        pd.Series([1.0, 2, 4], pd.Index([0, 0.5, 1], name="time")),
        xr.DataArray([1.0, 2, 4], dims="t"),
        xr.DataArray([1.0, 2, 4], {"n": ("n", [0, 0.5, 1], {"units": "d since 2020"})}),
    ],
)
def test_a_table_over_time_is_space_only_if_axes_says_so(values):
    with pytest.raises(TypeError, match="Recorded"):
        Gridded(LINE, values)
    name = values.dims[0] if hasattr(values, "dims") else "time"
    assert Gridded(LINE, values, axes=name)(0.75) == 3
