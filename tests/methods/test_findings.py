"""Faults in groups of cases: that they are found, named, counted rightly and saved."""

import json
from functools import partial

import _hidden
import _situations
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import computing_nothing, gaussian, rain, run
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


def archive(fault=None, seed=0):
    error = _hidden.HIDDEN[fault].error if fault else _hidden.Error()
    return _hidden.tuned(np.random.default_rng(seed), 1, error)[0].squeeze("archive")


def globe(spread_in_tropics):
    rng, lat, lon = np.random.default_rng(0), np.arange(-85.0, 90, 10), np.arange(0.0, 360, 15)
    obs = xr.DataArray(
        rng.normal(size=(300, len(lat), len(lon))),
        {"time": pd.date_range("2020", periods=300), "lat": lat, "lon": lon},
    )
    scale = xr.where(abs(obs.lat) < 30, spread_in_tropics, 1)
    return xr.Dataset({"obs": obs}), xt.Parametric("normal", scale=scale)


# The summer's fault is found in little over half of all archives, which ten cannot show.
@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "n"),
    [
        pytest.param(name, 100, marks=pytest.mark.slow) if name == "Summer too low" else (name, 10)
        for name in _hidden.HIDDEN
    ],
)
def test_a_hidden_fault_is_found_and_its_group_named(name, n):
    hidden = _hidden.HIDDEN[name]
    situation = partial(_hidden.tuned, error=hidden.error)
    leaders = _hidden.leading_groups(situation, n, 10, np.random.default_rng(0))
    assert sum(_hidden.is_named(hidden, leader) for leader in leaders) >= n / 2


def test_the_verdict_says_where_and_by_how_much():
    result = xt.assess(archive("One station too low"), 1.5)
    row, station = xt.summary(result).iloc[0], xt.findings(result).set_index("group").loc["S5"]
    counts = f"{station.n_exceedances} events against {station.expected_exceedances:.0f}"
    assert row.verdict.startswith(f"too few forecast at S5: {counts}")
    assert (row.status, row.faults.split()[0]) == ("fault", "too_few_forecast")


def test_a_forecast_of_another_day_is_overconfident():
    ds = archive()
    result = xt.assess(ds.assign(forecast=ds.forecast.roll(time=101)), 1.5)
    assert xt.findings(result).set_index("group").faults["trend"] == "overconfident"


def test_probabilities_that_vary_too_little_are_underconfident():
    ds, _ = gaussian(50_000)
    timid = xt.Parametric("normal", loc=0.5 * ds.mu, scale=1.75**0.5)
    trend = xt.findings(xt.assess(ds, 1.5, forecast=timid)).set_index("group").loc["trend"]
    assert trend.faults == "underconfident"
    assert trend.lower < trend.ratio < trend.upper < 1


def test_the_papers_tail_unfocused_forecaster_is_rejected():
    rng = np.random.default_rng(0)
    shift = xr.DataArray(rng.choice([-0.5, 0.5], 20_000), dims="case")
    # Each forecast has half or one and a half times the true probability of an exceedance.
    forecast = xt.Parametric("expon", loc=np.log1p(shift))
    ds = xr.Dataset({"obs": ("case", rng.exponential(size=20_000))})
    result = xt.assess(ds, 2, forecast=forecast)
    assert result.pooled_pvalue > 1e-3
    assert result.overall_pvalue < 1e-6


@pytest.mark.parametrize("tail", ["upper", "lower"])
def test_the_counts_of_each_group_are_those_of_its_cases(tail):
    ds = archive()
    ds["obs"][3, 100:200] = np.nan
    threshold, weights = (1.5 if tail == "upper" else -1.5), 1 + ds.lat - ds.lat.min()
    options = {"weights": weights, "tail": tail}
    table = xt.findings(xt.assess(ds, threshold, **options)).set_index(["by", "group"])

    def check(by, group, where):
        own = xt.evaluate(ds.assign(obs=ds.obs.where(where)), threshold, **options)
        found = table.loc[(by, group), ["n_exceedances", "expected_exceedances", "ratio"]]
        expected = [own.n_exceedances, own.expected_exceedances, own.occurrence_ratio]
        assert_allclose(found.astype(float), expected)

    check("all", "all", True)
    check("lead", "2 days", ds.step == ds.step[1])
    check("season", "DJF", (ds.time + ds.step).dt.season == "DJF")
    check("place", "S3", ds.station == "S3")
    for group, region in table.loc["region"].iterrows():
        inside = (ds.lat >= region.lat_min) & (ds.lat <= region.lat_max)
        check("region", group, inside & (ds.lon >= region.lon_min) & (ds.lon <= region.lon_max))


def test_the_unforeseen_follow_their_definition():
    ds = archive()
    exceeds, n_members = ds.obs > 1.5, (ds.forecast > 1.5).sum("member")
    result = xt.assess(ds, 1.5)
    table = xt.findings(result).set_index("group")
    assert_allclose(result.expected_unforeseen, (n_members + exceeds == 1).sum() / 11)
    assert result.n_unforeseen == (exceeds & (n_members == 0)).sum()
    assert_allclose(result.expected_unforeseen, table.calibrated_exceedances["no member"])


def test_without_members_the_unforeseen_were_given_under_one_percent():
    ds, forecast = gaussian(20_000)
    probability = stats.norm.sf(2, ds.mu)
    result = xt.assess(ds, 2, forecast=forecast)
    assert result.n_unforeseen == np.sum((ds.obs > 2) & (probability < 0.01))
    assert_allclose(result.expected_unforeseen, probability[probability < 0.01].sum())
    assert set(xt.findings(result).by) == {"all", "probability"}


@pytest.mark.slow
@pytest.mark.parametrize("kept", [None, "station"])
def test_findings_and_misses_depend_on_neither_chunks_nor_order_nor_saving(kept, tmp_path):
    ds = archive("Summer too low").isel(time=slice(400))
    expected = xt.assess(ds, [1, 2], preserve_dims=kept)
    other = ds.transpose("member", "step", "time", "station").chunk(time=150, station=7)
    xt.assess(other, [1, 2], preserve_dims=kept).to_netcdf(tmp_path / "result.nc")
    saved = xr.load_dataset(tmp_path / "result.nc")
    for table in xt.findings, partial(xt.misses, n=100):
        pd.testing.assert_frame_equal(
            table(saved), table(expected), check_dtype=False, check_like=True
        )


def test_chunked_forecasts_are_not_read():
    ds = archive()
    with computing_nothing():
        result = xt.assess(ds.assign(forecast=ds.forecast.chunk(time=300)), 1.5)
    assert result.finding_ratio.chunks


def test_strata_and_models_have_findings_of_their_own():
    ds = archive("One station too low")
    models = {"faulty": "forecast", "sound": archive().forecast}
    table = xt.findings(xt.compare(ds, 1.5, forecast=models, by="time.year"))
    at_station = table[table.group == "S5"].set_index(["model", "year"]).ratio
    assert at_station["faulty"].min() > at_station["sound"].max()
    alone = xt.assess(ds, 1.5)
    assert xt.compare(ds, 1.5, forecast=models).overall_pvalue[0] == alone.overall_pvalue


def test_a_table_has_the_groups_of_its_stations():
    ds = archive("One station too low").isel(step=0)
    rows = ds.stack(row=["station", "time"]).reset_index("row")
    assert " at S5: " in xt.summary(xt.assess(rows, 1.5)).verdict.item()


def test_misses_are_those_of_a_plain_sort_with_a_row_for_each_event():
    ds = archive()
    cases = xr.Dataset(
        {
            "obs": ds.obs,
            "probability": (ds.forecast >= ds.obs).mean("member"),
            "nearness": ds.forecast.max("member") - ds.obs,
            "valid_time": ds.time + ds.step,
        }
    )
    table = cases.to_dataframe().reset_index().query("obs > 1")
    table = table.sort_values(["probability", "nearness"]).drop_duplicates(
        ["station", "valid_time"]
    )
    columns = ["station", "time", "step", "valid_time", "obs", "probability"]
    found = xt.misses(xt.assess(ds, [1, 3]), 30)
    assert found[columns].values.tolist() == table[columns].head(30).values.tolist()
    assert found.threshold.tolist() == np.where(found.obs > 3, 3, 1).tolist()


def test_misses_of_a_distribution_in_the_lower_tail():
    ds, forecast = gaussian()
    found = xt.misses(xt.assess(ds, -1, forecast=forecast, tail="lower"), 1000)
    expected = np.sort(stats.norm.cdf(ds.obs, ds.mu)[ds.obs < -1])[:100]
    assert_allclose(found.probability, expected)


def test_a_map_has_the_findings_of_its_regions_and_no_cell_in_a_faulty_one_passes():
    ds, forecast = globe(0.85)
    result = xt.assess(ds.chunk(lat=5, time=100), 1.2, forecast=forecast, dim="time").compute()
    worst = xt.findings(result).set_index("group").loc["25°S to 25°N"]
    assert (worst.by, worst.n_exceedances) == (
        "region",
        (ds.obs.sel(lat=slice(-30, 30)) > 1.2).sum(),
    )
    assert worst.faults.startswith("too_few_forecast")

    cells = xt.summary(result).reset_index()
    passing = cells[cells.status == "pass"]
    assert abs(passing.lat).min() > 30
    assert ((passing.occurrence_ratio_lower <= 1) & (passing.occurrence_ratio_upper >= 1)).all()
    assert len(passing) > 0.5 * np.sum(abs(cells.lat) > 30)

    (frame,) = [
        x
        for x in result.tailcal.plot.map().axes[0].lines
        if x.get_linestyle() == "-" and x.get_linewidth() > 1.5
    ]
    assert (frame.get_ydata().min(), frame.get_ydata().max()) == (-30, 30)


@pytest.mark.slow
def test_a_small_fault_in_many_cases_is_minor():
    ds, _ = gaussian(400_000)
    result = xt.assess(ds, 1, forecast=xt.Parametric("normal", loc=ds.mu + 0.02))
    assert xt.summary(result).status.item() == "minor"
    assert xt.summary(result, tolerance=1.01).status.item() == "fault"
    strict = xt.assess(ds, 1, forecast=xt.Parametric("normal", loc=ds.mu + 0.02), tolerance=1)
    assert xt.summary(strict).status.item() == "fault"


def test_the_right_number_of_events_with_a_wrong_size_is_not_minor():
    rng = np.random.default_rng(0)
    y = np.where(rng.random(100_000) < 0.1, rng.exponential(1.5, 100_000), -1.0)
    forecast = xt.Parametric("expon", loc=np.log(0.1))
    result = xt.assess(xr.Dataset({"obs": ("case", y)}), 0, forecast=forecast)
    assert xt.summary(result).status.item() == "fault"


@pytest.mark.parametrize(
    ("option", "words"),
    [
        ({"tolerance": 0.8}, "1 or more"),
        ({"tolerance": np.nan}, "1 or more"),
        ({"tolerance": "25%"}, "1 or more"),
        ({"observation_error": -1}, "not negative"),
        ({"observation_error": "1 K"}, "observation error"),
    ],
)
def test_a_senseless_tolerance_or_error_is_refused(option, words):
    with pytest.raises(xt.InputError, match=words):
        xt.assess(rain(), 2, **option)


def test_a_distribution_with_an_observation_error_is_its_convolution():
    ds, forecast = gaussian(2000)
    ds["obs"].attrs["units"] = ds["mu"].attrs["units"] = "mm"
    found = xt.assess(ds, 2, forecast=forecast, observation_error="0.075 cm")
    expected = xt.assess(ds, 2, forecast=xt.Parametric("normal", loc="mu", scale=1.25))
    for name in "expected_exceedances", "mean_excess_pit":
        assert_allclose(found[name], expected[name], rtol=1e-6)


@pytest.mark.slow
def test_noisy_readings_do_not_convict_a_perfect_ensemble_once_their_error_is_stated():
    ds, options = _hidden.noisy_readings(np.random.default_rng(0), 9)
    assert xt.assess(ds, 1.5, preserve_dims="archive").overall_pvalue.median() < 0.05
    stated = xt.assess(ds, **options, preserve_dims="archive")
    assert stated.overall_pvalue.median() > 0.2
    chunked = xt.assess(ds.chunk(time=400), **options, preserve_dims="archive")
    assert_allclose(chunked.occurrence_ratio, stated.occurrence_ratio)


def test_default_thresholds_follow_a_strong_seasonal_cycle():
    ds, _ = _hidden.temperature(np.random.default_rng(0), 1)

    def events_in_cold_season(**options):
        table = xt.findings(xt.assess(ds, **options)).query("by == 'season' and quantile == 0.9")
        return table.set_index("group").n_exceedances.get("JJA", 0)

    assert events_in_cold_season(quantile=0.9) == 0
    assert events_in_cold_season() > 0.03 * ds.obs.size / 4
    assert "seasonal" not in xt.assess(archive()).choices


def test_a_quantile_is_also_given_in_the_units_of_the_data():
    ds = rain(starts=400)
    mean = xt.summary(xt.assess(ds, quantile=0.9)).mean_threshold.item()
    assert_allclose(mean, xt.quantile_threshold(ds, 0.9, leave_out="auto").mean())


def test_blocks_grow_with_lasting_errors_but_not_with_a_seasonal_bias():
    rng = np.random.default_rng(0)
    walk = np.cumsum(rng.standard_normal(_hidden.VALID.max() + 61))
    wandering = 0.5 * (walk[60:] - walk[:-60])[_hidden.VALID] / 60**0.5
    seasonal = 0.5 * np.cos(2 * np.pi * _hidden.VALID / 365.25)

    def merged_blocks(bias):
        ds, options = _hidden.tuned(rng, 9, _hidden.Error(bias), memory=0.3)
        return xt.assess(ds, **options, preserve_dims="archive").merged_blocks.median()

    assert merged_blocks(wandering) > merged_blocks(seasonal) == 1


def test_the_rows_of_the_sample_tell_one_story(tmp_path):
    table = xt.summary(xt.assess(xt.pair(*xt.simulate.precipitation_archive())))
    assert len({verdict.partition("overall, ")[2] for verdict in table.verdict}) == 1
    assert all("overstates the moderate events" in note for note in table.note)


def test_the_command_takes_the_options_and_lists_findings_and_misses(tmp_path):
    archive("One station too low").to_netcdf(path := tmp_path / "data.nc")
    options = "--tolerance", 10, "--observation-error", 0.01, "--json"
    document = json.loads(run("assess", path, "-t", 1.5, *options).stdout)
    assert document["summary"][0]["status"] == "minor"
    (station,) = [finding for finding in document["findings"] if finding["group"] == "S5"]
    assert "too_few_forecast" in station["faults"]
    assert len(document["misses"]) == 10
    assert run("assess", path, "--tolerance", 0.5).exit_code == 2


def test_evaluate_has_no_findings():
    for table in xt.findings, xt.misses:
        with pytest.raises(xt.InputError, match="come from assess"):
            table(xt.evaluate(rain(), 2))


@pytest.mark.slow
def test_thresholds_that_leave_weather_out_do_not_make_a_climatology_underconfident():
    ds, options = _situations.river(np.random.default_rng(0), 30)
    found = xt.findings(xt.assess(ds, preserve_dims="archive", **options))
    assert len(found) > 30
    assert not found.faults.str.contains("underconfident").any()
