"""Each producer's layout meets the right observation. Here an observation's value is its date."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose, assert_array_equal

import xtailcal as xt

HOUR = np.timedelta64(1, "h")


def dated(form, start="2015-01-01", periods=60, freq="MS", shift="0D"):
    times = pd.date_range(start, periods=periods, freq=freq)
    values = times.strftime(form).astype(float)
    return xr.DataArray(values, {"time": times + pd.Timedelta(shift)}, name="t")


def ensemble(**coords):
    dims = xr.Dataset(coords=coords).sizes
    return xr.DataArray(np.zeros((*dims.values(), 2)), coords, [*dims, "number"], name="t")


def met(forecast, obs, *dims):
    return xt.pair(forecast, obs).obs.transpose(*dims or [...]).values.tolist()


@pytest.mark.parametrize("start", ["time", "indexing_time", "forecast_reference_time"])
@pytest.mark.parametrize("shift", ["0D", "14D", "27D"])
def test_seasonal_month_1_is_the_starts_own(start, shift):
    forecast = ensemble(
        **{start: pd.to_datetime(["2015-11-01", "2015-12-01"])},
        forecastMonth=("forecastMonth", [1, 2], {"units": "1"}),
    )
    obs = dated("%y%m", shift=shift)
    assert met(forecast, obs, start, ...) == [[1511, 1512], [1512, 1601]]
    assert met(forecast.isel(forecastMonth=1), obs) == [1512, 1601]


def test_lagged_seasonal_runs_in_each_of_cfgribs_forms():
    starts = "time", pd.to_datetime(["2015-12-09"]), {"standard_name": "forecast_reference_time"}
    by_step = ensemble(time=starts, step=pd.to_timedelta([54, 83], "D"))
    forms = [
        ensemble(time=starts, forecastMonth=[1, 2]),
        ensemble(time=starts, verifying_time=pd.to_datetime(["2016-01-01", "2016-02-01"])),
        by_step.assign_coords(valid_time=by_step.time + by_step.step).assign_attrs(
            GRIB_dataType="fcmean"
        ),
    ]
    for forecast in forms:
        assert met(forecast, dated("%y%m"), "time", ...) == [[1601, 1602]]


def test_a_monthly_forecast_does_not_meet_one_day():
    forecast = ensemble(time=pd.to_datetime(["2015-01-01"]), forecastMonth=[1, 2])
    with pytest.raises(xt.InputError, match="over each month"):
        xt.pair(forecast, dated("%j", freq="D"))


def test_iri_files_in_months(tmp_path):
    since = {"units": "months since 1960-01-01", "calendar": "360"}
    forecast = ensemble(
        S=("S", np.float32([660, 671]), since | {"standard_name": "forecast_reference_time"}),
        L=("L", np.float32([0.5, 1.5]), {"units": "months", "pointwidth": 1.0}),
    ).assign_attrs(units="Celsius_scale")
    middles = "T", np.arange(660, 680) + 0.5, since
    obs = xr.DataArray(np.arange(660.0, 680), {"T": middles}, name="t", attrs={"units": "K"})
    forecast.to_netcdf(tmp_path / "fc.nc")
    obs.to_netcdf(tmp_path / "obs.nc")
    for archives in (tmp_path / "fc.nc", tmp_path / "obs.nc"), (forecast, obs):
        assert met(*archives) == [[660, 661], [671, 672]]
        assert_allclose(xt.pair(*archives).forecast, 273.15)


@pytest.mark.parametrize("shift", ["0h", "12h"])
def test_iri_days(shift):
    lead = "L", [0.5, 1.5], {"units": "days", "pointwidth": 1.0}
    forecast = ensemble(S=pd.to_datetime(["2015-01-03"]), L=lead)
    assert met(forecast, dated("%j", freq="D", shift=shift)) == [[3, 4]]


def test_decadal_years_keep_their_labels():
    forecast = ensemble(init=[2015, 2016], lead=[1, 2])
    yearly = dated("%Y", freq="YS", shift="181D")
    for obs in yearly, yearly.assign_coords(time=yearly.values.astype(int)):
        assert met(forecast, obs) == [[2016, 2017], [2017, 2018]]
    assert xt.pair(forecast, yearly).init.values.tolist() == [2015, 2016]


@pytest.mark.parametrize("chunks", [None, 3])
def test_era5_forecast_fields_are_one_series(chunks):
    obs = ensemble(
        time=pd.date_range("2015-01-01T06", periods=8, freq="12h"), step=np.arange(1, 13) * HOUR
    ).isel(number=0)
    obs = (obs.time + obs.step).dt.strftime("%d%H").astype(float).rename("t")
    forecast = ensemble(time=pd.date_range("2015-01-02", periods=2), step=[12 * HOUR, 24 * HOUR])
    assert met(forecast, obs.chunk(chunks) if chunks else obs) == [[212, 300], [312, 400]]


@pytest.mark.parametrize("states_leads", [True, False])
def test_anemoi_runs(tmp_path, states_leads):
    places = {"latitude": ("values", [50.0, 51]), "longitude": ("values", [0.0, 0])}
    obs = dated("%j", freq="D") + xr.DataArray([0, 0.5], places, "values")
    for day in 0, 1, 3:
        times = obs.isel(time=slice(day, day + 3))
        file = times.expand_dims(member=2).to_dataset(name="t").reset_coords()
        file["forecast_reference_time"] = times.time.values[0]
        if states_leads:
            file["forecast_period"] = "time", 86400 * np.arange(3), {"units": "seconds"}
        file.to_netcdf(tmp_path / f"{day}.nc")
    for pattern, cases in ("*.nc", 18), ("3.nc", 6):
        ds = xt.pair(tmp_path / pattern, obs.isel(values=[1, 0]))
        assert ds.obs.size == cases
        assert (ds.obs == ds.forecast).all()


def test_lagged_members_share_their_valid_time():
    obs, lags = dated("%j", freq="D"), np.array([6, 12]) * HOUR
    forecast = ensemble(time=obs.time.values[2:4]).assign_coords(
        number=[0, 0], forecast_period=("number", lags)
    )
    starts = forecast.time - forecast.forecast_period
    for lagged in forecast, forecast.assign_coords(forecast_reference_time=starts):
        assert met(lagged, obs) == [3, 4]
    with pytest.raises(xt.InputError, match="hold at different times"):
        xt.pair(forecast.rename(time="init"), obs)


@pytest.fixture
def verif():
    dims = "time", "leadtime", "location"
    ds = xr.Dataset(
        {
            "obs": (dims, np.float32([1, -5, -999, 1e31]).reshape(4, 1, 1)),
            "ensemble": ((*dims, "ensemble_member"), np.tile([-999, -3, 3.0], (4, 1, 1, 1))),
            "cdf": ((*dims, "threshold"), np.tile([0.25, 0.75], (4, 1, 1, 1))),
            "lat": ("location", [60.0]),
        },
        {"time": 15e6 * np.arange(4), "leadtime": [24.0], "location": [1], "threshold": [0, 5.0]},
    )
    return ds.assign_attrs(Conventions="verif_1.0.0", units="$^oC$")


def test_verif(verif, tmp_path):
    by_time = xr.zeros_like(verif.obs)
    for forecast, chance in (None, 0.5), (verif.ensemble, 0.5), ("cdf", 0.25):
        for threshold in "273.15 K", by_time:
            result = verif.tailcal.evaluate(threshold, forecast=forecast, tail="lower")
            assert (result.n_cases, result.n_exceedances) == (2, 1)
            assert_allclose(result.expected_exceedances, 2 * chance)
    verif.to_netcdf(path := tmp_path / "verif.nc", format="NETCDF3_CLASSIC")
    outcome = run("evaluate", path, "-t", "0degC", "--by", "time.season", "--sel", "leadtime=1d")
    assert (outcome.stderr, "JJA" in outcome.stdout) == ("", True)


@pytest.mark.parametrize("scalar", [False, True])
@pytest.mark.parametrize("members", [False, True])
def test_improver_probabilities(scalar, members):
    obs = dated("%j", freq="D", periods=4).rename("air_temperature").assign_attrs(units="K")
    points = "threshold", [2.0, 3], {"units": "K", "spp__relative_to_threshold": "greater_than"}
    each = xr.DataArray(
        [[0.9, 0.1], [0.3, 0.1]], {"threshold": points}, ["realization", "threshold"]
    )
    forecast = (each if members else each.mean("realization")).expand_dims(time=obs.time.values)
    forecast = forecast.rename("probability_of_air_temperature_above_threshold")
    ds = xt.pair(forecast.isel(threshold=0) if scalar else forecast, obs)
    assert_allclose(ds.tailcal.exceedance_probability(2), [0.6] * 4)


@pytest.mark.parametrize(
    "written",
    [
        lambda times: times.strftime("%Y-%m-%d").to_numpy(object),
        lambda times: (times + HOUR).strftime("%Y-%m-%dT%H:%M+01:00").to_numpy("S"),
        lambda times: times.tz_localize("UTC").tz_convert("Asia/Tokyo"),
        lambda times: ("time", np.arange(60), {"units": "days since 2015-01-01"}),
    ],
    ids=["text", "bytes with an offset", "time zone", "undecoded"],
)
def test_dates_however_written(written):
    obs = dated("%j", freq="D")
    forecast = ensemble(time=obs.time.values[:2], step=[24 * HOUR])
    assert met(forecast, obs.assign_coords(time=written(obs.indexes["time"]))) == [[2], [3]]


def test_stacked_dimensions_pair_unstack_and_save(tmp_path):
    ds = rain()
    ds.station.attrs["about"] = {"min": 101, "sound": True, "note": None}
    paired = xt.pair(
        ds.forecast.stack(cell=["station", "step"]), ds.obs.stack(cell=["step", "station"])
    )
    result = paired.tailcal.evaluate([1, 2], preserve_dims="cell")
    expected = ds.tailcal.evaluate([1, 2], preserve_dims=["station", "step"])
    assert_allclose(
        result.unstack().occurrence_ratio.transpose(..., "threshold"), expected.occurrence_ratio
    )
    assert_allclose(result.sel(station=102).occurrence_ratio, expected.occurrence_ratio[1])
    for each in result, expected:
        each.to_netcdf(tmp_path / "result.nc")
        saved = xr.load_dataset(tmp_path / "result.nc")
        assert_array_equal(
            saved.tailcal.summary().n_exceedances, expected.n_exceedances.values.ravel()
        )
        assert '"min": 101' in saved.station.about
