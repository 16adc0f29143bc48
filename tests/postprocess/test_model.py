"""`fit_model` and `apply_model`, as they are called from Python."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt

pytestmark = pytest.mark.slow  # these tests fit and cross-validate models


@pytest.fixture(scope="module")
def ds():
    return rain(starts=100, steps=1, members=8)


@pytest.fixture(scope="module")
def model(ds):
    return xt.fit_model(ds, 2)


def test_each_fifth_of_the_archive_is_scored_by_a_model_that_never_saw_it(ds, model):
    scores = []
    for held_out in np.split(np.arange(100), 5):
        past, now = ds.drop_isel(time=held_out), ds.isel(time=held_out)
        emos = xt.fit_emos(past.forecast, past.obs, "logistic", dim=past.obs.dims, censor_below=0)
        models = {"raw": "forecast", "EMOS": xt.apply_emos(emos, now.forecast)}
        scores.append(xt.compare(now, 2, forecast=models).twcrps.sel(model="EMOS"))
    assert_allclose(xt.summary(model).twcrps["EMOS"], np.mean(scores), rtol=1e-5)


def test_a_saved_model_keeps_its_validation(model, tmp_path):
    model.to_netcdf(tmp_path / "model.nc")
    saved = xr.load_dataset(tmp_path / "model.nc")
    assert xt.summary(saved).equals(xt.summary(model))
    xt.report(saved, tmp_path / "model.html")
    assert "Does the repair help?" in (tmp_path / "model.html").read_text()


def test_a_model_without_observations_is_refused(ds):
    with pytest.raises(xt.InputError, match="no observations"):
        xt.fit_model(ds.assign(obs=ds.obs * np.nan), 2, forecast="forecast", obs="obs")


def test_apply_model_differences_raw_totals_once():
    ds = rain(starts=100, steps=3)
    totals = ds.forecast.cumsum("step").assign_coords(step=ds.step).assign_attrs(units="mm")
    paired = xt.pair(totals, ds.obs, accumulated="start", period="1D")
    model = xt.fit_model(paired, 2)

    def probability(members, **options):
        forecast = xt.apply_model(model, members, **options)
        return xt.exceedance_probability(paired, 3, forecast=forecast)

    expected = probability(ds.forecast, prepare=False)
    assert_allclose(probability(totals), expected, atol=1e-6)
    assert_allclose(probability(paired.forecast), expected, atol=1e-6)
    with pytest.warns(xt.PairingWarning, match="fall with lead"):
        assert_allclose(probability(ds.forecast), expected, atol=1e-6)


def test_a_folds_quantiles_come_from_the_other_folds(ds):
    validation = xt.summary(xt.fit_model(ds, quantile=0.9))
    n_events = 0
    for held_out in np.split(np.arange(100), 5):
        threshold = ds.obs.drop_isel(time=held_out).quantile(0.9, ["time", "step"])
        n_events += int((ds.obs.isel(time=held_out) > threshold + 1e-9).sum())
    assert (validation.n_exceedances == n_events).all()


def test_the_decision_follows_the_ranking(model):
    assert model.repair_helps == (xt.summary(model).ranking["repaired"] == "better") == 0


def temperatures(days, bias=0.0):
    """The truth is N(mu, 1). The stated forecast is too narrow, and has a seasonal `bias`."""
    rng, time = np.random.default_rng(0), pd.date_range("2020", periods=days)
    mu = xr.DataArray(rng.normal(0, 2, (days, 4)), {"time": time, "station": list("ABCD")})
    stated = mu + bias * np.cos(2 * np.pi * mu.time.dt.dayofyear / 365 - 1) - 0.5
    return xr.Dataset({"obs": mu + rng.normal(size=mu.shape), "m": stated}), mu


@pytest.mark.parametrize(("bias", "is_seasonal"), [(0, False), (0.8, True)])
def test_emos_follows_the_seasons_where_that_helps(bias, is_seasonal):
    ds, mu = temperatures(1460, bias)
    model = xt.fit_model(ds.sel(time=slice("2022")), 2, forecast=xt.Parametric("normal", loc="m"))
    assert ("emos_a_cos" in model) == is_seasonal == (model.xtailcal_format_version == 2)
    now = ds.sel(time="2023")
    found = xt.exceedance_probability(now, 2, forecast=xt.apply_model(model, now))
    assert abs(found - stats.norm.sf(2, mu.sel(time="2023"))).mean() < 0.015


@pytest.mark.parametrize("kind", ["normal", "t", "quantiles"])
def test_a_model_remembers_how_its_forecast_was_defined(kind, tmp_path):
    ds, mu = temperatures(400)
    ds["q"] = ds.m + xr.DataArray([-0.6, 0, 0.6], {"quantile": [0.1, 0.5, 0.9]})
    raw = {
        "normal": xt.Parametric("normal", loc=ds.m, scale=0.5),
        "t": xt.Parametric("t", df=9, loc="m", scale=0.5),
        "quantiles": "q",
    }[kind]
    xt.fit_model(ds, 2, forecast=raw).to_netcdf(tmp_path / "model.nc")
    model = xr.load_dataset(tmp_path / "model.nc")
    forecast = xt.apply_model(model, ds.drop_vars("obs"), repaired=False)
    assert (
        abs(xt.exceedance_probability(ds, 2, forecast=forecast) - stats.norm.sf(2, mu)).mean()
        < 0.02
    )
    with pytest.raises(xt.InputError, match="was fitted on"):
        xt.apply_model(model, rain().forecast)


@pytest.mark.slow
def test_a_model_of_a_mean_and_a_spread_takes_those_of_an_ensemble():
    ds, _ = temperatures(400)
    ds["s"] = 0.5 + abs(ds.m) / 10
    model = xt.fit_model(ds, 2, forecast=xt.Parametric("normal", loc="m", scale="s"))
    members = (ds.m + ds.s * xr.DataArray([-1, 0, 1], dims="member")).rename("forecast")
    stated, of_members = (
        xt.exceedance_probability(ds, 3, forecast=xt.apply_model(model, raw))
        for raw in (ds.drop_vars("obs"), members)
    )
    xr.testing.assert_allclose(of_members, stated)


@pytest.fixture(scope="module")
def trained():
    """Forecasts in metres, and their model in millimetres."""
    ds = rain(starts=100, steps=3)
    metres = (ds.forecast / 1000).rename("tp").assign_attrs(units="m", standard_name="rain")
    return metres, xt.fit_model(xt.pair(metres, ds.obs), 2)


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("variable", lambda x: x.rename("sf").drop_attrs().assign_attrs(units="m")),
        ("cycle", lambda x: x.assign_coords(time=x.time + np.timedelta64(12, "h"))),
        ("accumulation", lambda x: x.copy(data=x.values.cumsum(axis=2))),
        ("units", lambda x: x.drop_attrs()),
    ],
)
def test_a_difference_from_the_training_is_warned_of(trained, name, change):
    members, model = trained
    with pytest.warns(xt.PairingWarning, match=f'accept="{name}"'):
        xt.apply_model(model, change(members))
    forecast = xt.apply_model(model, change(members), accept=name)
    if name == "units":
        assert_allclose(
            forecast.base.params["loc"], xt.apply_model(model, members).base.params["loc"]
        )


def test_another_quantity_or_period_is_refused(trained):
    members, model = trained
    with pytest.raises(xt.InputError, match="'rain', and these forecasts are of 'snow'"):
        xt.apply_model(model, members.assign_attrs(standard_name="snow"))
    gauge = xr.DataArray(np.ones(105), {"time": pd.date_range("2020-02-10", periods=105)})
    gauges = gauge.expand_dims(station=members.station).assign_attrs(units="mm")
    summed = xt.pair(members, gauges, period="2D", accept="day").forecast
    with pytest.raises(xt.InputError, match="over 24 h, and these are over 48 h"):
        xt.apply_model(model, summed)


def test_a_model_of_one_lead_is_not_applied_to_another_in_silence(ds):
    model = xt.fit_model(ds.isel(step=0), 2)
    with pytest.warns(xt.PairingWarning, match="not fitted on the lead times '48 h'"):
        xt.apply_model(model, rain(steps=2).forecast)
