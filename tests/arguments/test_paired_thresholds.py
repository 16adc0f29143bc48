"""Thresholds are matched to the cases as observations are, and may come from a longer record."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import xtailcal as xt
from xtailcal.arguments import _thresholds

PLACES = {"latitude": [52.0, 51, 50], "longitude": [-1.0, 0]}


def field(values, dims, units="K", **coords):
    places = {name: x for name, x in PLACES.items() if name in dims.split()}
    return xr.DataArray(values, places | coords, dims.split(), "t2m", {"units": units})


def grid(first="2020-02-20", n=30, calendar="standard"):
    rng, time = np.random.default_rng(0), xr.date_range(first, periods=n, calendar=calendar)
    cases = {"time": time, "step": pd.to_timedelta([12, 24], "h")}
    forecast = field(
        rng.normal(size=(n, 2, 3, 2, 4)), "time step latitude longitude member", **cases
    )
    obs = field(rng.normal(size=(n, 2, 3, 2)), "time step latitude longitude", **cases)
    return xr.Dataset({"forecast": forecast, "obs": obs})


def valid(ds):
    return ds.time + ds.step


def counts(result):
    return [
        result[name].sum().compute().item() for name in ("n_exceedances", "expected_exceedances")
    ]


def by_hand(ds, threshold):
    expected = (ds.forecast > threshold).mean("member").where(ds.obs.notnull()).sum()
    return pytest.approx([(ds.obs > threshold).sum().item(), expected.item()])


def by_day_and_hour(n_days=366):
    values = np.random.default_rng(1).uniform(0, 2, (2, 2, n_days, 2, 3))
    labels = {"quantile": [0.9, 0.99], "hour": [0, 12], "dayofyear": np.arange(n_days) + 1}
    return field(values, "quantile hour dayofyear longitude latitude", **labels)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["memory", "chunks", "large", "file"])
def test_weatherbench_climatology_is_looked_up_at_the_valid_time(form, tmp_path, monkeypatch):
    ds, table = grid(), by_day_and_hour()
    wanted = table.sel(dayofyear=valid(ds).dt.dayofyear, hour=valid(ds).dt.hour)
    given = table.rename(latitude="lat", longitude="lon").isel(lat=slice(None, None, -1))
    given = (given - 273.15).assign_attrs(units="degC").assign_coords(lon=given.lon % 360)
    if form == "file":
        xr.Dataset({"obs_quantile": given, "obs": given[0]}).to_netcdf(given := tmp_path / "c.nc")
    elif form != "memory":
        monkeypatch.setattr(_thresholds, "_LARGEST_TABLE_BYTES", 0 if form == "large" else 1e9)
        given = given.chunk(dayofyear=7)
    result = xt.assess(ds.chunk(time=8) if form != "memory" else ds, given)
    for level in 0.9, 0.99:
        assert counts(result.sel(quantile=level)) == by_hand(ds, wanted.sel(quantile=level))


@pytest.mark.parametrize(("part", "labels"), [("month", range(1, 13)), ("season", ["MAM", "DJF"])])
@pytest.mark.parametrize("dims", ["", "latitude"])
def test_months_and_seasons_are_looked_up(part, labels, dims):
    ds, shape = grid(), [len(labels), *[3] * bool(dims)]
    values = np.random.default_rng(2).uniform(0, 2, shape)
    table = field(values, f"{part} {dims}", **{part: list(labels)})
    wanted = table.sel({part: getattr(valid(ds).dt, part)})
    assert counts(xt.evaluate(ds, table)) == by_hand(ds, wanted)
    assert counts(xt.assess(xt.excess(ds, table))) == by_hand(ds, wanted)


@pytest.mark.parametrize(
    ("calendar", "n_days", "day", "entry"),
    [
        ("standard", 366, "2020-03-01", 61),
        ("standard", 365, "2020-02-29", 59),
        ("standard", 365, "2020-03-01", 60),
        ("standard", 365, "2020-12-31", 365),
        ("standard", 360, "2021-12-31", 360),
        ("360_day", 365, "2020-12-30", 364),
        ("360_day", 360, "2020-02-30", 60),
        ("noleap", 365, "2020-03-01", 60),
    ],
)
def test_a_day_of_the_year_keeps_its_date_in_any_calendar(calendar, n_days, day, entry):
    ds = grid(day, 1, calendar).isel(step=[0]) * 0
    table = xr.DataArray(np.arange(n_days) + 1.0, {"dayofyear": np.arange(n_days) + 1})
    assert set(xt.excess(ds, table).obs.values.ravel()) == {-entry}


def test_an_axis_of_dates_is_taken_at_the_valid_time_and_must_cover_the_observations():
    ds, times = grid(), pd.date_range("2020-02-20", periods=60, freq="12h")
    values = np.random.default_rng(3).uniform(0, 2, (60, 3))
    threshold = field(values, "time latitude", time=times)
    with pytest.raises(xt.InputError, match="cover their valid times"):
        xt.evaluate(ds, threshold)
    with pytest.raises(xt.InputError, match="cover their valid times"):
        xt.excess(ds, threshold)
    ds["obs"] = ds.obs.where(valid(ds) <= times[-1])
    wanted = threshold.rename(time="t").sel(t=valid(ds), method="nearest")
    assert counts(xt.evaluate(ds, threshold)) == by_hand(ds, wanted)


def test_a_threshold_on_the_starts_themselves_stays_there_and_says_so():
    ds = grid()
    threshold = field(np.linspace(0, 2, 30), "time", time=ds.time)
    with pytest.warns(xt.PairingWarning, match="taken at the start"):
        assert counts(xt.evaluate(ds, threshold)) == by_hand(ds, threshold)


def test_stations_are_matched_by_their_ids_in_a_cube_and_in_a_sparse_table():
    ds = grid().isel(longitude=0, drop=True).rename(latitude="station")
    ds = ds.assign_coords(station=["a", "b", "c"])
    threshold = xr.DataArray([2.0, 0, 1], dims="site", coords={"site_id": ("site", list("cab"))})
    wanted = xr.DataArray([0.0, 1, 2], dims="station")
    assert counts(xt.evaluate(ds, threshold)) == by_hand(ds, wanted)
    rows = ds.stack(row=["time", "step", "station"]).reset_index("row")
    by_name = wanted.assign_coords(station=ds.station)
    assert counts(xt.evaluate(rows, by_name)) == by_hand(ds, wanted)
    with pytest.raises(xt.InputError, match="no value for 'station' 'c'"):
        xt.evaluate(ds, by_name[:2])


def test_another_grid_is_refused_until_interpolation_is_asked_for():
    ds, lat, lon = grid(), np.array([49.5, 52.5]), np.array([-1.5, 0.5])
    threshold = field(np.add.outer(lat - 50, lon), "lat lon", lat=lat, lon=lon)
    with pytest.raises(xt.InputError, match=r'another grid.*interpolate="linear"'):
        xt.evaluate(ds, threshold)
    result = xt.evaluate(xt.pair(ds, interpolate="linear"), threshold)
    assert counts(result) == by_hand(ds, ds.latitude - 50 + ds.longitude)


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        ({"hour": [0, 6]}, "no value for 'hour' '12'"),
        ({"month": [0, 1]}, "counted from 0"),
        ({"time": pd.to_datetime(["1990-01-01", "1990-01-02"])}, "yearly cycle"),
        ({"station": ["a", "b"]}, "match nothing in the cases"),
    ],
)
def test_a_threshold_that_does_not_cover_the_cases_is_refused(labels, message):
    with pytest.raises(xt.InputError, match=message):
        xt.evaluate(grid(), xr.DataArray([1.0, 2.0], labels))


def record(n_years=12, cycle=0.0, first="2005"):
    time = pd.date_range(first, periods=365 * n_years)
    values = np.random.default_rng(4).normal(size=(len(time), 3, 2))
    values += cycle * np.cos(2 * np.pi * time.day_of_year.values / 365)[:, None, None]
    return field(values, "time latitude longitude", time=time)


@pytest.mark.slow
@pytest.mark.parametrize("form", ["memory", "chunks", "file"])
@pytest.mark.parametrize("level", [0.95, 1])
def test_quantiles_are_those_of_the_record(form, level, tmp_path):
    ds, given = grid(), record() * 0.5
    wanted = given.quantile(level, "time")
    given = given.rename(latitude="lat", longitude="lon").sortby("lat")
    if form == "file":
        given.to_netcdf(given := tmp_path / "record.nc")
    given = given.chunk(time=500) if form == "chunks" else given
    result = xt.assess(ds, quantile=level, climatology=given)
    assert counts(result) == by_hand(ds, wanted)
    assert "climatology of 2005 to 2016" in result.attrs["choices"]
    assert (result.n_cases.chunks is not None) == (form == "chunks")


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_a_return_level_is_passed_so_often_by_the_record(tail):
    level = xt.quantile_threshold(grid(), return_period="2 years", climatology=record(), tail=tail)
    passed = (record() > level) if tail == "upper" else (record() < level)
    assert set(passed.sum("time").values.ravel()) == {6}
    ds = grid() * 3
    result = xt.assess(ds, return_period=["2 years"], climatology=record(), tail=tail)
    sign = 1 if tail == "upper" else -1
    assert counts(result) == by_hand(sign * ds, sign * level)


def test_quantiles_of_a_seasonal_record_follow_the_time_of_year():
    ds, given = grid() + 4, record(cycle=5)
    result = xt.assess(ds, quantile=0.9, climatology=given)
    assert "30 days on either side" in result.attrs["choices"]
    middles = valid(ds).dt.dayofyear // 15 * 15 + 7
    near = abs(given.time.dt.dayofyear.rename(time="t") - middles) <= 30
    assert counts(result) == by_hand(ds, given.rename(time="t").where(near).quantile(0.9, "t"))
    rare = xt.assess(ds, quantile=0.9995, climatology=given)
    assert "Quantiles of the whole year" in rare.attrs["choices"]


def test_verified_days_do_not_set_their_own_records_whichever_are_judged_together():
    given = record(4, first="2018")
    given.loc["2020-03-01"] = 50
    ds = xt.pair(grid(n=120).forecast.isel(step=[1]), given)
    result = xt.assess(ds, quantile=1, climatology=given)
    assert result.n_exceedances >= 6
    assert "left out of its threshold" in result.attrs["choices"]
    whole = xt.quantile_threshold(ds, 0.99, climatology=given)
    part = xt.quantile_threshold(ds.isel(time=slice(35, 95)), 0.99, climatology=given)
    xr.testing.assert_allclose(whole.sel(time=part.time), part)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"quantile": 0.9999, "climatology": record(2)}, "about 730 values.*0.9999"),
        ({"return_period": "5 years", "climatology": record(2)}, "longer record"),
        ({"return_period": "5 years"}, "shorter than the return period"),
        ({"return_period": "often"}, "Cannot read the return period"),
        ({"threshold": 1, "climatology": record(2)}, "no use beside a threshold"),
        ({"quantile": 0.9, "return_period": "1 year"}, "Give either"),
        ({"quantile": 0.9, "climatology": by_day_and_hour()}, "no record of values"),
    ],
)
def test_what_a_record_cannot_give_is_refused(arguments, message):
    with pytest.raises(xt.InputError, match=message):
        xt.assess(grid(), **arguments)


def test_a_monitor_on_a_seasonal_record_goes_on_from_its_state():
    ds, asked = grid() + 4, {"quantile": 0.8, "climatology": record(cycle=5)}
    state = xt.monitor(ds.isel(time=slice(20)), **asked)
    np.testing.assert_allclose(
        xt.monitor(ds, state=state, **asked).evalue, xt.monitor(ds, **asked).evalue
    )
    with pytest.raises(xt.InputError, match="must not change"):
        xt.monitor(ds, quantile=0.8)


def test_a_model_is_spliced_at_the_quantiles_of_a_record():
    model = xt.fit_model(grid(n=60), quantile=0.8, climatology=record(cycle=1))
    wanted = record(cycle=1).quantile(0.8, "time")
    np.testing.assert_allclose(model.tail_threshold.transpose(*wanted.dims), wanted)
