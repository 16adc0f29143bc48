"""Real forecasts, against the answers of the paper's R package and of R's own tests."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run
from numpy.testing import assert_allclose

import xtailcal as xt

LOGISTIC = xt.Parametric("logistic", loc="logistic_loc", scale="logistic_scale", censor_below=0)
FORECASTS = {
    "frankfurt_ensemble": xt.Ensemble("forecast"),
    "frankfurt_logistic": LOGISTIC,
    "frankfurt_logistic_jja": LOGISTIC,
    "frankfurt_gev": xt.Parametric(
        "gev", loc="gev_loc", scale="gev_scale", shape=0.2, censor_below=0
    ),
    "northwest_normal": xt.Parametric("normal", loc="normal_loc", scale="normal_scale"),
}


@pytest.mark.parametrize("chunked", [False, True])
@pytest.mark.parametrize("case", FORECASTS)
def test_every_reference_value_is_reproduced(reference, case, chunked):
    expected = json.loads((reference / "expected.json").read_text())
    assert set(expected["cases"]) == set(FORECASTS)
    u, x, answers = expected["u"], expected["x"], expected["cases"][case]
    ds = xr.load_dataset(reference / f"{case.split('_')[0]}.nc")
    if chunked:
        ds = ds.chunk({dim: size // 3 + 1 for dim, size in ds.sizes.items()})
    thresholds = [float(t) for t in answers]
    options = {"forecast": FORECASTS[case], "by": "time.season" if "jja" in case else None}

    tailcal = ds.tailcal
    binomial = tailcal.binomial_test(thresholds, **options)
    one_by_one = xr.Dataset(
        {
            "combined_ratio": tailcal.combined_ratio(thresholds, u=u, **options),
            "severity_ratio": tailcal.severity_ratio(thresholds, u=u, **options),
            "occurrence_ratio": tailcal.occurrence_ratio(thresholds, **options),
            "n_exceedances": binomial.n_exceedances,
            "binomial_pvalue": binomial.pvalue,
            "ks_statistic": tailcal.ks_test(thresholds, **options).statistic,
        }
        | {
            f"marginal_{ratio}": tailcal.marginal_difference(
                thresholds, x=x, ratio=ratio, **options
            )
            for ratio in ("combined", "severity")
        }
    )
    for result in one_by_one, tailcal.evaluate(thresholds, u=u, x=x, **options):
        result = result.compute()
        result = result.sel(season="JJA") if options["by"] else result
        for threshold, quantities in answers.items():
            for name, value in quantities.items():
                tolerance = {"rtol": 1e-9} if "pvalue" in name else {"rtol": 0, "atol": 1e-9}
                found = result[name].sel(threshold=float(threshold))
                assert_allclose(found, value, err_msg=f"{name} at {threshold}", **tolerance)


@pytest.mark.slow
@pytest.mark.parametrize("chunks", [None, {}, {"S": 100, "time": 4000}])
@pytest.mark.parametrize("leads", ["as published", "floored", "timedelta"])
def test_rmm(reference, chunks, leads):
    options = {"chunks": chunks, "decode_timedelta": leads == "timedelta"}
    forecast, obs = (
        xr.open_dataset(reference / f"rmm_{name}.nc", **options) for name in ("forecast", "obs")
    )
    if leads == "floored":
        forecast = forecast.assign_coords(L=forecast.L.copy(data=np.floor(forecast.L.values)))
    result = xt.pair(forecast, obs).tailcal.evaluate(1.5).compute()
    assert (result.n_cases, result.n_exceedances) == (22950, 3696)
    assert_allclose(result.occurrence_ratio, 1.693858845, atol=1e-9, rtol=0)


def test_decadal_lead_1_meets_the_year_after_its_start(reference):
    hindcast, assimilation = (
        reference / "as_published" / f"MPIESM_miklip_baseline1-{kind}-SST-global.nc"
        for kind in ("hind", "assim")
    )
    with pytest.warns(xt.PairingWarning, match=r"no observation|'2015'"):
        ds = xt.pair(hindcast, assimilation)
    observed = xr.load_dataset(assimilation).SST
    assert_allclose(ds.obs.sel(init=1990), observed.sel(time=slice(1991, 2000)))


def test_a_river_meets_its_own_reanalysis_and_no_other(reference):
    folder = reference / "as_published"
    obs = folder / "GloFAS-ERA5_v2.1_river_discharge_reanalysis_G0554.nc"
    ds = xt.pair(folder / "GloFAS-v2.2_river_discharge_reforecast_G0554.nc", obs)
    result = ds.tailcal.evaluate(ds.tailcal.quantile_threshold(0.99))
    assert (result.n_exceedances, round(result.expected_exceedances.item())) == (353, 129)
    with pytest.raises(xt.InputError, match=r"latitude 47\.05.*latitude 46\.15.*42\d km"):
        xt.pair(folder / "GloFAS-v2.2_river_discharge_reforecast_G0518.nc", obs)


def test_four_floods_cannot_clear_a_river_but_convict_a_dry_one(reference):
    (forecasts,), (observed,) = (reference.glob(f"as_published/GloFAS-{x}*0554.nc") for x in "vE")
    ds = xt.pair(forecasts, observed).load()
    dry = ds.assign(forecast=ds.forecast.copy(data=np.zeros(ds.forecast.shape)))
    said = [
        each.tailcal.assess(quantile=0.99).tailcal.summary().verdict.item() for each in (ds, dry)
    ]
    assert said[0] == "too few independent events to tell"
    assert said[1].startswith("exceedances forecast too rarely")


def test_a_gauge_with_mixed_readings_loses_no_exceedance(reference):
    paths = (reference / f"iberia_{name}.nc" for name in ("grid", "stations"))
    result = xt.pair(*paths, interpolate="nearest").tailcal.assess(5.05)
    assert result.n_exceedances == 2997
    assert "mixed" in result.choices


def test_the_northwest_is_read_in_fahrenheit_and_its_underforecasts_are_found(reference):
    ds = xr.load_dataset(reference / "northwest.nc")
    result = ds.tailcal.assess(quantile=0.9, forecast="forecast", preserve_dims="station")
    assert result.resolution == "1 degF"
    assert result.tailcal.summary().verdict.str.contains("too rarely").sum() > 100


@pytest.mark.slow
@pytest.mark.parametrize(
    ("arguments", "cases", "events", "expected"),
    [
        ("as_published/Brussels_1.csv -t 5.5", 1703, 230, 226.72),
        ("as_published/raw.txt -t 0 --tail lower", 1525, 978, 942.448),
        ("as_published/kf.txt -t 0 --tail lower", 1525, 978, 986.192),
        ("iberia_grid.nc iberia_stations.nc -t 5.05 --interpolate nearest", 19854, 2997, 645.333),
        ("iberia_grid.nc iberia_stations.nc -t 5.05 --interpolate linear", 19854, 2997, 621.333),
    ],
)
def test_raw_archives_run_as_they_come(
    reference, tmp_path, monkeypatch, arguments, cases, events, expected
):
    monkeypatch.chdir(reference)
    assert run("evaluate", *arguments.split(), "-o", tmp_path / "result.nc").exit_code == 0
    result = xr.load_dataset(tmp_path / "result.nc").squeeze()
    assert (result.n_cases, result.n_exceedances) == (cases, events)
    assert_allclose(result.expected_exceedances, expected, atol=5e-4)


def test_the_storms_control_is_one_of_its_members(reference):
    ds = xt.pair(*(reference / f"as_published/{x}_storm.grib" for x in ("ens", "fc")), "fg10_3")
    assert dict(ds.forecast.sizes) == {"number": 51, "step": 3, "latitude": 31, "longitude": 48}
    assert ds.forecast.notnull().all()


def test_each_seasonal_forecast_meets_its_own_month(reference):
    months = pd.date_range("2015-11", periods=9, freq="MS")
    obs = xr.DataArray(months.month, {"time": months}).expand_dims(
        latitude=np.arange(40.0, 46), longitude=np.arange(10.0, 21)
    )
    ds = xt.pair(reference / "as_published/forecast_monthly_ukmo.grib", obs.assign_attrs(units="K"))
    # The runs of 9 December to 1 January are for January on, and the later ones for February on.
    observed = ds.obs.isel(latitude=0, longitude=0).transpose("time", ...)
    assert observed.values.tolist() == [[1, 2, 3], [2, 3, 4]]
    assert ds.forecast.sizes["number"] == 28
    assert ds.forecast.notnull().all()


def test_frankfurts_scores(reference):
    ds = xr.load_dataset(reference / "frankfurt.nc")
    models = {"plain": "forecast", "fair": xt.Ensemble("forecast", method="rank")}
    result = ds.tailcal.compare([5.5, 10.5], forecast=models)
    assert_allclose(
        result.twcrps,
        [[0.3747612414, 0.1830926163], [0.3702799984, 0.1811120591]],
        rtol=0,
        atol=1e-9,
    )
    assert_allclose(
        result.brier,
        [[0.0537928193, 0.0251311223], [0.0530733410, 0.0248191818]],
        rtol=0,
        atol=1e-9,
    )


def test_the_kalman_filter_beats_the_raw_forecast(reference):
    paths = (reference / f"as_published/{name}.txt" for name in ("raw", "kf"))
    said = run("compare", *paths, "-t", 0, "--tail", "lower").stdout
    assert all(text in said for text in ("0.1194561", "0.0466187", "better than raw"))


PAPERS_EMOS = xt.Parametric("logistic", loc="loc", scale="scale", censor_below=0)


def test_the_papers_own_cases_give_its_counts_and_tests(reference):
    ds = xr.load_dataset(reference / "euppbench_emos.nc")
    result = xt.evaluate(ds, [5, 10, 15], obs="obs", forecast=PAPERS_EMOS)
    assert result.n_exceedances.values.tolist() == [2132, 652, 273]
    assert_allclose(result.expected_exceedances, [1918.549048, 477.872186, 157.594278], rtol=1e-6)
    assert_allclose(result.binomial_pvalue, [1.217576e-06, 3.367223e-14, 6.902519e-17], rtol=1e-4)
    assert_allclose(result.ks_pvalue, [3.290048e-45, 2.434686e-28, 4.867215e-13], rtol=1e-4)
    faults = xt.summary(xt.assess(ds, [5, 10, 15], obs="obs", forecast=PAPERS_EMOS))["faults"]
    assert faults.str.contains("tail_too_light").all()


@pytest.mark.slow
def test_the_repair_of_the_papers_emos_is_advised_though_the_twcrps_cannot_see_it(reference):
    ds = xr.load_dataset(reference / "euppbench_emos.nc").isel(time=slice(365))
    model = xt.fit_model(ds, "5 mm", obs="obs", forecast=PAPERS_EMOS)
    assert xt.summary(model)["ranking"]["repaired"] == "no_clear_difference"
    assert model.attrs["repair_helps"] == 1


@pytest.mark.slow
def test_the_repair_that_mends_frankfurts_emos_is_advised(reference):
    model = xt.fit_model(xr.load_dataset(reference / "frankfurt.nc")[["obs", "forecast"]], 5)
    assert xt.summary(model)["status"].tolist() == ["fault", "fault", "pass"]
    assert model.attrs["repair_helps"] == 1
    assert "repaired=False" not in model.attrs["outcome"]


def test_iberias_dry_model_is_called_too_low_and_its_events_are_many(reference):
    ds = xt.pair(
        reference / "iberia_grid.nc", reference / "iberia_stations.nc", interpolate="nearest"
    )
    row = xt.summary(xt.assess(ds, quantile=0.99)).iloc[0]
    assert ds.forecast.mean() < ds.obs.mean() / 3
    assert "forecasts_too_low" in row["faults"]
    assert row["independent_events"] > 20
