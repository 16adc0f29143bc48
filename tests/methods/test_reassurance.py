"""A pass, a ranking and a piece of advice must be true of the arrays."""

import html
import re

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run
from scipy import stats

import xtailcal as xt

LEVELS = np.arange(1, 100) / 100


def stations(days=730, places=10, members=20, seed=0, skill=1.0):
    """A perfect ensemble, and in ``mu`` the mean of the normal law that it is drawn from."""
    rng, dims = np.random.default_rng(seed), ("time", "station")
    mu = skill * rng.normal(size=(days, places))
    values = mu[..., None] + rng.normal(size=(days, places, members + 1))
    variables = {"obs": (dims, values[..., 0]), "forecast": ((*dims, "member"), values[..., 1:])}
    coords = {"time": pd.date_range("2021", periods=days), "station": np.arange(places) + 100}
    ds = xr.Dataset(variables, coords)
    return ds, ds.obs.copy(data=mu)


def globe():
    ds, _ = stations(300, 36, 8)
    ds = ds.drop_vars("station").coarsen(station=4).construct(station=("latitude", "longitude"))
    return ds.assign_coords(latitude=np.arange(-80.0, 81, 20), longitude=np.arange(0.0, 360, 90))


def quantiles(mean, levels=LEVELS):
    return xt.Quantiles(mean + xr.DataArray(stats.norm.ppf(levels), coords={"quantile": levels}))


def row_of(result):
    return xt.summary(result).iloc[0]


@pytest.fixture
def answer(tmp_path, monkeypatch):
    """The text of a report's answer and advice."""
    monkeypatch.setattr("xtailcal.presentation._report.figure_sections", lambda result: [])

    def text(result):
        xt.report(result, tmp_path / "report.html")
        page = (tmp_path / "report.html").read_text()
        page = page[page.index('<section id="verdict"') : page.index('<section id="misses"')]
        return " ".join(html.unescape(re.sub("<[^>]+>", " ", page)).split())

    return text


# Cases that a forecast leaves out
# --------------------------------


@pytest.mark.slow
@pytest.mark.parametrize("block", ["auto", "time", None])
@pytest.mark.parametrize("sign", [1, -1])
def test_events_beyond_the_last_quantile_are_held_against_its_level(sign, block):
    ds, mu = stations()
    blind, tail = mu.where(mu.station < 105, -3 * sign), "upper" if sign > 0 else "lower"
    result = xt.assess(ds, 2.5 * sign, forecast=quantiles(blind), tail=tail, block=block)
    is_outside = sign * blind + stats.norm.ppf(0.99) < 2.5
    assert result.n_left_out == (is_outside & (sign * ds.obs > 2.5)).sum()
    assert result.most_left_out.item() == pytest.approx(0.01 * is_outside.sum().item())
    assert row_of(result)["status"] == "fault"
    assert "too_few_forecast" in row_of(result)["faults"]
    assert f"at most {result.most_left_out.item():.1f}" in row_of(result)["note"]

    sound = xt.assess(ds, 2.5 * sign, forecast=quantiles(mu), tail=tail, block=block)
    assert sound.bound_pvalue == 1


def test_quantiles_that_are_all_dry_still_bound_the_rain():
    ds, mu = stations()
    dry = xt.Quantiles(xr.zeros_like(quantiles(mu).values))
    result = xt.assess(ds.clip(0), 2, forecast=dry)
    assert result.n_cases == 0
    assert row_of(result)[["status", "faults"]].tolist() == ["fault", "too_few_forecast"]


def test_a_threshold_below_the_first_quantile_is_bounded_too():
    ds, mu = stations()
    too_high = quantiles(mu.where(mu.station < 105, 9)).values
    row = row_of(xt.assess(ds, 0, forecast=xt.Quantiles(too_high, interpolate="linear")))
    assert "too_many_forecast" in row["faults"]
    assert "at least" in row["note"]


def test_quantiles_that_fall_short_of_most_events_do_not_pass():
    ds, mu = stations(3000)
    row = row_of(xt.assess(ds, 3, forecast=quantiles(mu, np.array([0.25, 0.5, 0.75]))))
    assert row["n_left_out"] > row["n_exceedances"] > 50
    assert row["verdict"] == "too many events could not be judged"


def test_blind_quantiles_are_scored_on_all_cases():
    ds, mu = stations()
    models = {"raw": "forecast", "blind": quantiles(mu.where(mu.station < 105, -3))}
    result = xt.compare(ds, 2.5, forecast=models)
    brier = (((ds.forecast > 2.5).mean("member") - (ds.obs > 2.5)) ** 2).mean()
    assert result.brier.sel(model="raw").item() == pytest.approx(brier.item())
    assert result.n_cases.sel(model="raw") == ds.obs.size
    stated = stats.norm.sf(2.5, mu.where(mu.station < 105, -3))
    of_blind = np.mean((stated - (ds.obs > 2.5).values) ** 2)
    assert result.brier.sel(model="blind").item() == pytest.approx(of_blind, rel=0.002)
    assert of_blind > brier


def test_quantiles_leave_the_ratio_of_another_model_alone():
    ds, mu = stations()
    both = xt.occurrence_ratio(ds, 3.5, forecast={"raw": "forecast", "net": quantiles(mu)})
    ratio = (ds.obs > 3.5).sum() / (ds.forecast > 3.5).mean("member").sum()
    assert both.sel(model="raw").item() == pytest.approx(ratio.item())


def test_a_forecast_that_is_missing_in_storms_does_not_pass(answer):
    ds, mu = stations()
    result = xt.assess(ds, 2.5, forecast=xt.Parametric("normal", loc=mu.where(mu < 1.5)))
    lost, events = int(((ds.obs > 2.5) & (mu >= 1.5)).sum()), int((ds.obs > 2.5).sum())
    assert result.n_unjudged_cases == (mu >= 1.5).sum()
    assert row_of(result)["status"] == "undecided"
    assert f"{lost} of {events} events are not judged" in answer(result)


def test_gaps_that_have_nothing_to_do_with_the_weather_allow_a_pass():
    ds, mu = stations()
    gappy = xt.Parametric("normal", loc=mu.where(mu.time.dt.day > 6))
    assert row_of(xt.assess(ds, 2.5, forecast=gappy))["status"] == "pass"


@pytest.mark.parametrize("chunks", [None, {"time": 200}])
def test_gaps_in_storms_are_warned_of_beside_another_model_and_not_ranked(chunks):
    ds, mu = stations()
    ds = ds.chunk(chunks) if chunks else ds
    models = {"raw": "forecast", "net": xt.Parametric("normal", loc=mu.where(mu < 1.5))}
    with pytest.warns(xt.PairingWarning, match="left out for every model"):
        xt.occurrence_ratio(ds, 2.5, forecast=models).compute()
    with pytest.warns(xt.PairingWarning):
        table = xt.summary(xt.compare(ds, 2.5, forecast=models))
    assert table["ranking"].tolist() == ["reference", "selected_cases"]


# What a pass rests on
# --------------------


def test_only_events_that_a_member_had_inform_on_severity(answer):
    ds, _ = stations(1800, 3, members=9, skill=0.2)
    ds["obs"] = ds.obs.where(ds.obs <= 2.4, 2.4 + 10 * (ds.obs - 2.4))
    assert row_of(xt.assess(ds, 2.4))["faults"] == "too_few_forecast"  # at further thresholds
    result = xt.assess(ds, 2.4, trust_range=False)
    n_above = (ds.forecast > 2.4).sum("member").where(ds.obs > 2.4)
    assert result.n_informative == (n_above > 0).sum()
    assert result.drawn_share.item() == pytest.approx((1 / (n_above + 1)).mean().item(), rel=1e-6)
    assert row_of(result)["status"] == "pass"
    assert "PIT" not in row_of(result)["rules_out"]
    assert "severity could not always be tested" in answer(result)


def test_a_skilful_ensemble_rules_out_a_fault_of_severity():
    assert "mean excess PIT" in row_of(xt.assess(stations()[0], 2))["rules_out"]


@pytest.mark.parametrize(("tail", "level"), [("upper", 0.999), ("lower", 0.001)])
def test_a_quantile_beyond_the_record_is_said_to_be(tail, level):
    ds, _ = stations(400)
    table = xt.summary(xt.assess(ds, quantile=[0.5, level], tail=tail))
    assert table["note"].str.contains("400 values is too short").tolist() == [False, True]
    with pytest.warns(UserWarning, match="too short"):
        xt.quantile_threshold(ds, level)


def test_gaps_shorten_the_record():
    ds, _ = stations(400)
    ds["obs"] = ds.obs.where(ds.time.dt.day <= 3)
    assert "too short" in row_of(xt.assess(ds.chunk(), quantile=0.99))["note"]


def test_many_events_are_not_called_too_few():
    result = xt.assess(stations(3000)[0], 1)
    result["overall_pvalue"][...] = 0.5
    result["occurrence_ratio"][...], result["occurrence_ratio_lower"][...] = 1.05, 1.01
    result["occurrence_ratio_upper"][...] = 1.1
    assert row_of(result)["status"] == "pass"
    assert "misses 1" in row_of(result)["note"]
    result["occurrence_ratio_upper"][...] = 1.4
    assert row_of(result)["verdict"] == "a fault in occurrence is possible, but not shown"


@pytest.mark.parametrize(("pvalue", "is_near"), [(0.04, True), (0.06, True), (1e-4, False)])
def test_a_verdict_near_the_level_names_the_seed(pvalue, is_near):
    result = xt.assess(stations()[0], 2)
    result["overall_pvalue"][...] = pvalue
    assert ("seed" in row_of(result)["note"]) == is_near


def test_events_are_independent_however_seldom_the_forecast_expects_them():
    ds, _ = stations(3000, 1)
    ds["forecast"] = ds.forecast.where(ds.time == ds.time[7], -9).where(ds.time != ds.time[7], 9)
    result = xt.assess(xt.declare(ds, accept="pairing"), 2, block={"time": 30})
    assert result.independent_events > result.n_exceedances / 2


# Too many events forecast
# ------------------------


def test_a_dead_gauge_is_found_and_doubted(answer):
    ds, _ = stations(members=10)
    ds["obs"] = ds.obs.where(ds.station != 103, 0)
    result = xt.assess(ds, 2.5)
    places = xt.findings(result).query("by == 'place'").set_index("group")
    assert places["faults"]["103"] == "too_many_forecast"
    assert places["pvalue"]["103"] < 0.001
    assert "forecasts_too_high" not in row_of(result)["faults"]
    assert "check the gauge at 103" in answer(result)
    assert "less likely" not in answer(result)

    by_station = xt.summary(xt.assess(ds, 2.5, preserve_dims="station"))
    assert by_station["note"].str.contains("check the gauge").sum() == 1
    assert by_station["status"][103] == "fault"


def test_a_season_with_a_third_of_its_events_is_found():
    ds, _ = stations(members=10)
    is_summer = ds.time.dt.season == "JJA"
    ds["obs"] = ds.obs.where(~is_summer | (ds.station % 3 == 0), ds.obs.clip(max=2))
    seasons = xt.findings(xt.assess(ds, 2)).query("by == 'season'").set_index("group")
    assert seasons["faults"].to_dict() == {
        "DJF": "",
        "MAM": "",
        "JJA": "too_many_forecast",
        "SON": "",
    }


# Sentences
# ---------


@pytest.mark.parametrize("members", [4, 10, 51])
def test_bins_of_probability_hold_what_was_issued(members):
    ds, _ = stations(members=members)
    table = xt.findings(xt.assess(ds, 1.5)).set_index("group")
    exceeds, above = (ds.obs > 1.5).values, (ds.forecast > 1.5).sum("member").values
    bins = {"no member": (0, 1e-9), "under 10%": (1e-9, 0.1), "10 to 30%": (0.1, 0.3)}
    bins |= {"30 to 60%": (0.3, 0.6), "60% or more": (0.6, 2)}
    for label in table.index.intersection(list(bins)):
        low, high = bins[label]
        is_inside = (low <= above / members) & (above / members < high)
        assert table["n_exceedances"][label] == exceeds[is_inside].sum()
        assert table["expected_exceedances"][label] == pytest.approx(
            above[is_inside].sum() / members
        )
        # Each of the members and the observation stands in for the observation in turn.
        together = above + exceeds
        would_be_inside = (low <= (together - 1) / members) & ((together - 1) / members < high)
        calibrated = together[would_be_inside].sum() / (members + 1)
        assert table["calibrated_exceedances"][label] == pytest.approx(calibrated)
    parts = table["expected_exceedances"].reindex(list(bins)).sum()
    assert parts == pytest.approx(table["expected_exceedances"]["all"])


def test_advice_is_not_the_opposite_of_the_truth_at_any_probability(answer):
    ds, mu = stations(2000)
    ds["forecast"] = 0.5 + 1.4 * mu + 0.5 * (ds.forecast - mu)
    issued, exceeds = (ds.forecast > 1.5).mean("member"), ds.obs > 1.5
    is_low = (issued > 0) & (issued < 0.1)
    assert exceeds.sum() < issued.sum()
    assert exceeds.where(is_low).sum() > 1.5 * issued.where(is_low).sum()
    text = answer(xt.assess(ds, 1.5))
    assert "less likely than it says." not in text
    assert "likelier than it says where it gives them under 10%" in text
    assert re.search(r"less likely than it says where it gives them \d+% or more", text)


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["members", "quantiles", "logistic"])
def test_drizzle_does_not_make_a_dry_model_too_wet(kind):
    ds, mu = stations(places=4)
    ds = 8 * (ds - 1.4).clip(0) ** 1.5
    ds["forecast"] = members = 0.2 + 0.01 * mu**2 + 0.1 * ds.forecast
    forecast = {
        "members": "forecast",
        "quantiles": xt.Quantiles(members.quantile(LEVELS, "member")),
        "logistic": xt.Parametric(
            "logistic", loc=members.mean("member"), scale=0.1, censor_below=0
        ),
    }[kind]
    result = xt.assess(ds, [0.1, 2], obs="obs", forecast=forecast)
    # The PITs alone would call it too wet, but quantiles give none for the dry days.
    assert result.body_shift[0] < 0 or kind == "quantiles"
    assert result.mean_error[0].item() == pytest.approx((members - ds.obs).mean().item(), rel=0.05)
    assert not xt.summary(result)["faults"].str.contains("forecasts_too_high").any()


def test_the_headline_of_a_grid_has_its_weights(answer):
    ds = globe()
    ds["forecast"] = ds.forecast + xr.where(abs(ds.latitude) > 50, 1.0, -1.0)
    area = np.cos(np.radians(ds.latitude))
    ratio = (area * (ds.obs > 2)).sum() / (area * (ds.forecast > 2).mean("member")).sum()
    assert f"a ratio of {ratio.item():.2f} ({ratio.item() - 1:.0%} more)" in answer(
        xt.assess(ds, 2)
    )


def test_a_mask_and_the_areas_can_both_be_weights(tmp_path):
    ds = globe()
    ds["forecast"] = ds.forecast - 1.0 * (abs(ds.latitude) > 50)
    land = (ds.longitude < 180) & (ds.latitude < 70)
    masked = xt.assess(ds.where(land), 2).occurrence_ratio.item()
    assert xt.assess(ds, 2, weights=["auto", land]).occurrence_ratio.item() == pytest.approx(masked)
    assert "take the place of the cells' areas" in row_of(xt.assess(ds, 2, weights=land))["note"]

    ds.assign(land=land.astype(float)).to_netcdf(path := tmp_path / "globe.nc")
    words = "--weights", "auto", "--weights", "land", "-o", tmp_path / "result.nc"
    run("assess", path, "-t", 2, "--obs", "obs", *words)
    assert xr.load_dataset(words[-1]).occurrence_ratio.item() == pytest.approx(masked)


def test_ensembles_of_different_sizes_are_also_ranked_fairly(answer):
    ds, _ = stations(members=56)
    large, small = ds.forecast[..., :50], ds.forecast[..., 50:].rename(member="sample")
    result = xt.compare(ds, 2, forecast={"large": large, "small": small})
    fair = xt.compare(ds, 2, forecast={"small": xt.Ensemble(small, fair=True)}).twcrps.item()
    assert result.fair_twcrps.sel(model="small").item() == pytest.approx(fair)
    ranks = xt.summary(result).loc["small", ["ranking", "fair_ranking"]]
    assert ranks.tolist() == ["worse", "no_clear_difference"]
    assert "as issued, and not clearly better or worse than large once" in answer(result)


def test_rows_without_cases_are_not_said_to_lack_events(answer):
    ds, _ = stations(places=8)
    ds["obs"][:, :3] = np.nan
    assert "no cases in 3" in answer(xt.assess(ds, 2, preserve_dims="station"))


# Misses, and the saved call
# --------------------------


@pytest.mark.parametrize("chunks", [None, {"time": 200}])
def test_misses_follow_a_selected_stratum(chunks):
    ds, _ = stations()
    by = ["time.season", (ds.station > 104).rename("east")]
    result = xt.assess(ds.chunk(chunks) if chunks else ds, 2, by=by)
    table = xt.misses(result.sel(season="JJA", east=True), 5)
    assert len(table) == 5
    assert table["time"].dt.month.isin([6, 7, 8]).all()
    assert (table["station"] > 104).all()


def test_misses_of_reforecasts_lie_in_their_own_year():
    ds = xt.pair(
        *xt.simulate.precipitation_archive(n_stations=2, n_starts=60, n_steps=1, reforecast=True)
    )
    assert "valid_time" not in xt.misses(xt.assess(ds, "5 mm"))
    table = xt.misses(xt.assess(ds.assign_coords(year=ds.year + 1996), "5 mm"))
    for miss in table.itertuples():
        assert miss.valid_time == miss.time.replace(year=miss.year) + miss.step


@pytest.mark.slow
@pytest.mark.parametrize(
    "words",
    [
        ["-t", "2"],
        ["-t", "-inf", "-t", "2", "--method", "ecdf", "--by", "station=99,104,200"],
        ["-t", "2", "-f", "normal(loc=mu, scale=1)", "--block", "time=10"],
    ],
)
def test_the_saved_call_repeats_the_run(tmp_path, words):
    ds, mu = stations(200)
    ds = ds.assign(mu=mu)
    ds.to_netcdf(tmp_path / "both.nc")
    run("assess", tmp_path / "both.nc", "--obs", "obs", *words, "-o", tmp_path / "result.nc")
    saved = xr.load_dataset(tmp_path / "result.nc")
    repeated = eval(saved.attrs["call"], {"ds": ds, "xt": xt, "xr": xr})
    np.testing.assert_allclose(repeated.combined_ratio, saved.combined_ratio)
    np.testing.assert_allclose(repeated.overall_pvalue, saved.overall_pvalue)


def test_the_saved_call_keeps_a_stated_interpolation():
    ds, mu = stations(100)
    ds["q"] = quantiles(mu).values
    result = xt.assess(ds, 1, forecast=xt.Quantiles(ds["q"], interpolate="linear"))
    assert "xt.Quantiles(ds['q'], interpolate='linear')" in result.attrs["call"]
