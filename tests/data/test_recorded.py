"""`Recorded`: reading a series, and solving with it."""

import datetime
import pickle
import re
import zoneinfo

import hypothesis
import hypothesis.strategies as st
import jax
import jax.numpy as jnp
import netCDF4
import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sgjax
from sgjax import Box, Elements, Evolution, InTime, Recorded

from ..helpers import approx, finite_differences, relative_error

LINE = Box(0, 1)
VALUES = np.array([1.0, 3, 2, 5])
HOURS = 3600.0 * np.arange(4)
SPRING = pd.date_range("2025-03-30", periods=4, freq="h", tz="Europe/Berlin")
AUTUMN = pd.date_range("2025-10-26 01:00", periods=4, freq="h", tz="Europe/Berlin")
PLAIN = pd.date_range("2025-01-01", periods=4, freq="h")
BERLIN = zoneinfo.ZoneInfo("Europe/Berlin")


@pytest.mark.parametrize(
    "arguments",
    [
        (VALUES.tolist(), HOURS.tolist()),
        (pd.Series(VALUES, PLAIN),),
        (pd.Series(VALUES, PLAIN)[::-1],),
        (pd.Series(VALUES, PLAIN.as_unit("s")).astype("Int64"),),
        (pd.Series(VALUES, PLAIN.to_period()),),
        (pd.Series(VALUES, PLAIN - PLAIN[0]),),
        (pd.Series(VALUES, SPRING),),
        (pd.Series(VALUES, AUTUMN).to_frame(),),
        (pd.Series(VALUES), pd.Series(AUTUMN)),
        (VALUES, [date.isoformat() for date in AUTUMN]),
        (
            VALUES,
            [datetime.datetime(2025, 3, 30, h, tzinfo=BERLIN) for h in (0, 1, 3, 4)],
        ),
        (xr.DataArray(VALUES, {"valid": PLAIN}),),
        (xr.DataArray(VALUES, {"t": HOURS}),),
        (VALUES, xr.DataArray(np.arange(4), attrs={"units": "hours since 1970-01-01"})),
        (VALUES, xr.date_range("2001-02-30", periods=4, freq="h", calendar="360_day")),
        (VALUES, PLAIN.to_numpy()),
        (pd.Series(VALUES, AUTUMN).to_xarray(),),
        (VALUES, [datetime.timedelta(hours=h) for h in range(4)]),
    ],
)
def test_times_are_the_seconds_that_passed(arguments):
    series = pickle.loads(pickle.dumps(Recorded(*arguments)))
    assert series.times.tolist() == HOURS.tolist()
    assert series.values.tolist() == VALUES.tolist()


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        ((VALUES,), "`times` is missing"),
        ((pd.DataFrame(index=PLAIN),), "no column"),
        ((VALUES, [0, 1, 2]), "one row for each"),
        ((VALUES, [0, 2, 1, 3]), "not sorted: 1 comes after 2"),
        ((VALUES, [0, 1, 1, 3]), "repeated"),
        ((VALUES, [0, 1, np.nan, 3]), "missing"),
        ((pd.Series(VALUES),), "number its rows"),
        ((pd.Series(VALUES, AUTUMN.tz_localize(None)),), "clocks went back"),
        ((pd.Series([1, None, 2, 3], PLAIN),), "first at 2025-01-01 01"),
        ((pd.Series(["1,5"] * 4, PLAIN),), "must hold numbers"),
        ((VALUES, ["01/02/2025"] * 4), "`format`"),
        ((VALUES, [*PLAIN[:2], *SPRING[2:]]), "time zone"),
        ((VALUES, [*PLAIN[:3], pd.NaT]), "missing"),
        ((xr.DataArray(VALUES, {"x": HOURS}),), "coordinate of time"),
        ((pd.Series(np.arange(8.0))[::2],), "number its rows"),
        ((pd.Series(VALUES, SPRING.tz_localize(None)),), "summer time"),
        ((np.c_[1e5 * VALUES, [5, -999.9, 7, 6]], HOURS), "check_fills"),
    ],
)
def test_what_is_unclear_is_refused(arguments, words):
    with pytest.raises((ValueError, TypeError), match=words):
        Recorded(*arguments)


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_dates_count_in_their_unit_from_the_start(calendar):
    dates = xr.date_range("2025-01-01", periods=4, freq="12h", calendar=calendar)
    series = Recorded(VALUES, dates, start="2025-01-02", unit="D")
    assert series.times.tolist() == [-1, -0.5, 0, 0.5]
    for unit in "M", 60, "-1h":
        with pytest.raises(ValueError, match="fixed length"):
            Recorded(VALUES, dates, unit=unit)


def test_a_start_without_a_zone_is_in_that_of_the_dates():
    series = Recorded(VALUES, SPRING, start="2025-03-30 03:00", unit="h")
    assert series.times.tolist() == [-2, -1, 0, 1]


def test_a_typical_year_is_refused_with_a_remedy_that_works():
    hours = pd.date_range("2001-01-01", periods=8760, freq="h")
    years = [1988, 1996, 1990, 1980, 1986, 1989, 1981, 2001, 2003, 1980, 1994, 1980]
    dates = [date.replace(year=years[date.month - 1]) for date in hours]
    weather = pd.Series(np.arange(8760.0), dates)
    with pytest.raises(ValueError, match="typical year"):
        Recorded(weather.sort_index())
    with pytest.raises(ValueError, match="1996-02-28 23:00:00 to 1990-03-01") as error:
        Recorded(weather)
    (remedy,) = re.findall("`times=(.*)`", str(error.value))
    mended = Recorded(weather, eval(remedy, {"pandas": pd}), unit="h")
    assert np.array_equal(mended.times, weather)


def test_a_netcdf_variable_keeps_its_coordinates_and_its_gaps():
    with netCDF4.Dataset("memory.nc", "w", diskless=True) as file:
        for name, x in {"y": [1, 0], "time": [0, 1, 2], "x": [0, 0.5, 1]}.items():
            file.createDimension(name, len(x))
            file.createVariable(name, "f8", name)[:] = x
        file["time"].units = "hours since 2025-01-01"
        height = file.createVariable("T", "f4", ("y", "time", "x"), fill_value=-7)
        height[:] = np.broadcast_to([[[1.0]], [[0.0]]], (2, 3, 3))
        square = Box([0, 0], [1, 1])
        for times in None, file["time"]:
            series = Recorded(height, times, box=square)
            assert series.at(7200)([0.2, 0.1]) == approx(0.1)
        height[0, 0, 0] = -7
        with pytest.raises(ValueError, match="missing"):
            Recorded(height)


@hypothesis.given(seed=st.integers(0, 1000))
def test_values_are_joined_or_held(seed):
    random = np.random.default_rng(seed)
    times = np.cumsum(10 ** random.uniform(-3, 1, 4))
    t = np.append(random.uniform(times[0], times[-1], 5), times)
    assert np.allclose(Recorded(VALUES, times)(t), np.interp(t, times, VALUES))
    latest = [VALUES[times <= x][-1] for x in t]
    assert Recorded(VALUES, times, hold=True)(t).tolist() == latest


def tank(source, duration=2.5):
    """y′ = source, where that is uniform."""
    return Evolution(sgjax.CDR(LINE, source=source, boundary=sgjax.Neumann()), duration)


TIMES = np.array([-1, 0.5, 2, 3])


@pytest.mark.parametrize(
    ("hold", "total"), [(False, 4 / 3 + 3.75 + 1.375), (True, 6.0)]
)
def test_its_times_cut_the_elements(hold, total):
    time = Elements(2, breaks=[7.0])
    run = sgjax.simulate(tank(Recorded(VALUES, TIMES, hold=hold)), 2, time=time)
    assert np.allclose(run.state.times, [0, 0.5, 2, 2.5])
    assert run.state(2.5, 0.3) == approx(total, rel=1e-10)


def test_a_series_has_to_span_the_evolution():
    with pytest.raises(ValueError, match=r"`source`.*ends too early, at t = 3"):
        sgjax.simulate(tank(Recorded(VALUES, TIMES), 3.5), 2, time=Elements(2))
    with pytest.raises(ValueError, match="starts after"):
        sgjax.simulate(tank(Recorded(VALUES, TIMES + 2)), 2, time=Elements(2))
    with pytest.raises(TypeError, match="must be steady"):
        sgjax.simulate(tank(Recorded(VALUES, TIMES)).pde, 2)


def test_dated_series_share_one_clock():
    def total(first, second):
        run = sgjax.simulate(tank(first), 2, time=Elements(2), control=second)
        return run.state(2.5, 0.3)

    # Both log the hours since new year, so they cancel.
    early = pd.Series(
        [0.0, 1, 1.5, 3, 4], PLAIN[0] + pd.to_timedelta([0, 1, 1.5, 3, 4], "h")
    )
    late = Recorded(-early[1:], unit="h")
    assert abs(total(Recorded(early, start=PLAIN[1], unit="h"), late)) < 1e-12
    for other, words in [
        (Recorded(early, unit="h"), "start='2025-01-01T01:00:00'"),
        (Recorded(early, start=PLAIN[1], unit="min"), "same `unit`"),
        (Recorded(early[1:].tz_localize("UTC"), unit="h"), "time zone"),
    ]:
        with pytest.raises(ValueError, match=words):
            total(other, late)


def test_dates_need_a_unit_if_the_duration_leaves_it_open():
    rain = pd.Series(
        VALUES, pd.Timestamp("1999-10-01") + pd.to_timedelta([0, 0.5, 2, 3], "D")
    )
    with pytest.raises(ValueError, match="unit='s'"):
        sgjax.simulate(tank(Recorded(rain, hold=True)), 2, time=Elements(2))
    run = sgjax.simulate(tank(Recorded(rain, unit="D", hold=True)), 2, time=Elements(2))
    assert run.state(2.5, 0.3) == approx(6, rel=1e-10)


def test_a_grid_is_read_by_its_coordinates():
    x = np.array([1.0, 0.4, 0.0])
    array = xr.DataArray(np.outer(x, VALUES), {"x": x, "time": PLAIN})
    for values in array, array.T.to_pandas():
        series = Recorded(values, box=LINE)
        assert series.at(1800)(0.7) == approx(1.4, rel=1e-12)
    run = sgjax.simulate(tank(series, 3600), 4, time=Elements(2))
    assert run.state.at(3600).integral() == approx(3600, rel=1e-9)


@pytest.mark.slow
def test_gradients_in_values_times_and_duration():
    def reading(p):
        outside = Recorded(p[:4], TIMES)
        heater = Recorded(VALUES, jnp.array([0, p[4], p[5], 3]), hold=True)
        pde = sgjax.CDR(LINE, source=heater, boundary=sgjax.Robin(2, outside))
        state = sgjax.simulate(Evolution(pde, p[6]), 6, time=Elements(3)).state
        return state.norm()

    p = jnp.array([*VALUES, 0.8, 1.7, 2.5])
    value_and_gradient = jax.jit(jax.value_and_grad(reading))
    expected = finite_differences(lambda p: value_and_gradient(p)[0], p)
    assert relative_error(value_and_gradient(p)[1], expected) < 1e-6


@pytest.mark.slow
def test_lists_give_each_sensor_actuator_and_source_its_own():
    ramp = Recorded([0.0, 2.0], [0, 1])

    def objective(pair, at_sensors):
        source = sgjax.PointSources([0.25, 0.5], pair)
        problem = sgjax.ControlProblem(
            Evolution(sgjax.CDR(LINE, source=source), 1),
            at_sensors,
            1e-3,
            observe=sgjax.Sensors([0.3, 0.8]),
            actuate=sgjax.Actuators([Box(0, 0.25), Box(0.5, 1)]),
            bounds=(None, pair),
        )
        solution = sgjax.solve(problem, Elements(3), time=4)
        return np.append(solution.amplitudes(0.4), solution.objective)

    listed = objective([ramp, 0.5], [ramp, InTime(lambda t, x: t * x[0])])
    expected = objective(
        InTime(lambda t, x: jnp.array([2 * t, 0.5])),
        Recorded([[0, 0], [2, 0.8]], [0, 1]),
    )
    assert listed[0] == approx(0.8, rel=1e-12)
    assert relative_error(listed, expected) < 1e-9
