"""The range of thresholds: its counts, its band, what it trusts, and what it says."""

import json

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import computing_nothing, rain, run
from numpy.testing import assert_allclose, assert_array_equal
from scipy import stats

import xtailcal as xt
from xtailcal.presentation import summarise

NORMAL = xt.Parametric("normal", loc="mu", scale=0.7)


def archive(seed=0, days=1500, places=8, bend=None, shared=0.4):
    """Standard normal weather. Beyond the level of `bend`, the members' excess is scaled."""
    rng = np.random.default_rng(seed)

    def field(*members):
        common, own = (
            rng.normal(size=(days, 1, *members)),
            rng.normal(size=(days, places, *members)),
        )
        return shared**0.5 * common + (1 - shared) ** 0.5 * own

    mu = 0.51**0.5 * field()
    obs, members = mu + 0.7 * field(), mu[..., None] + 0.7 * field(10)
    if bend:
        knee = stats.norm.ppf(bend[0])
        members = np.where(members > knee, knee + bend[1] * (members - knee), members)
    dims = "time", "station"
    variables = {"obs": (dims, obs), "forecast": ((*dims, "member"), members)}
    return xr.Dataset(variables, {"time": pd.date_range("2020", periods=days), "mu": (dims, mu)})


def opening(result):
    return " ".join(summarise(result).range_sentences)


@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("kind", ["members", "normal"])
def test_the_counts_are_those_of_plain_numpy(tail, kind):
    ds, sign = archive().assign_coords(w=("station", np.arange(1.0, 9))), 1 - 2 * (tail == "lower")
    ds["obs"][::7, 2] = np.nan
    forecast = "forecast" if kind == "members" else NORMAL
    result = xt.assess(ds, [sign * 2, sign * 1], forecast=forecast, weights="w", tail=tail)
    table = xt.trust_range(result)
    assert table["threshold"].iloc[0] == sign
    assert np.all(sign * np.diff(table["threshold"]) > 0)
    assert 5 <= table[["n_exceedances", "expected_exceedances"]].iloc[-1].max() < 25

    known = ds.obs.notnull().values
    obs, w = ds.obs.values[known], np.broadcast_to(ds.w, known.shape)[known]
    for row in table.itertuples():
        chance = stats.norm.sf(sign * row.threshold, sign * ds.mu.values[known], 0.7)
        if kind == "members":
            chance = np.mean(sign * ds.forecast.values[known] > sign * row.threshold, axis=1)
        happened = sign * obs > sign * row.threshold
        assert row.n_exceedances == happened.sum()
        assert row.quantile == pytest.approx(np.mean(obs < row.threshold))
        assert row.expected_exceedances == pytest.approx(chance.sum())
        assert row.ratio == pytest.approx(w @ happened / (w @ chance))
        assert row.lower < row.ratio < row.upper


def test_a_local_series_steps_on_from_each_places_own_quantiles():
    ds = archive() * xr.DataArray(np.geomspace(1, 100, 8), dims="station")
    table = xt.trust_range(xt.assess(ds))
    low, high = xt.quantile_threshold(ds, [0.9, 0.99], leave_out="auto").transpose("quantile", ...)
    for row in table.itertuples():
        steps = (row.threshold - low.mean()) / (high - low).mean()
        local = low.drop_vars("quantile") + steps.item() * (high - low)
        assert row.n_exceedances == (ds.obs > local + 1e-9).sum()
    assert table["quantile"].max() > 0.998


@pytest.mark.slow
@pytest.mark.parametrize("options", [{}, {"threshold": [1, 3]}, {"quantile": 0.9}])
def test_rounded_readings_strata_and_chunks_give_the_rows_own_counts(options):
    ds = rain(starts=400)
    options = options | {"by": "time.season", "preserve_dims": "step"}
    result = xt.assess(ds, **options).compute()
    at_rows = result.isel(trust_range=result["range_start"].reset_coords(drop=True))
    for name in "n_exceedances", "expected_exceedances":
        assert_allclose(*xr.broadcast(at_rows[f"range_{name}"], result[name]))
    chunked = xt.assess(ds.chunk(time=90, station=2), **options)
    assert chunked["overall_pvalue"].chunks
    pd.testing.assert_frame_equal(xt.trust_range(chunked), xt.trust_range(result))


def test_a_fault_beyond_the_last_row_reaches_its_verdict():
    ds = archive(days=3000, bend=(0.996, 0.15))
    with_range, without = (xt.assess(ds, [1, 1.5], trust_range=x) for x in (True, False))
    assert xt.summary(without)["status"].tolist() == ["pass", "pass"]
    table = xt.summary(with_range)
    assert table["status"].tolist() == ["pass", "fault"]
    assert table["overall_pvalue"].iloc[1] < 0.01
    phrase, _, counts = table["verdict"].iloc[1].partition(": ")
    threshold = float(phrase.removeprefix("too few forecast above "))
    assert threshold > stats.norm.ppf(0.996)
    assert counts.startswith(f"{(ds.obs > threshold).sum().item()} events against")
    assert list(table) == list(xt.summary(without))
    assert "too few events are forecast" in opening(with_range)


def test_the_range_takes_its_share_of_the_level():
    ds = archive(bend=(0.5, 0.97))
    with_range, without = (xt.assess(ds, 1, trust_range=x) for x in (True, False))
    expected = min(without.overall_pvalue / 0.8, with_range.range_pvalue.min())
    assert expected < 1
    assert_allclose(with_range.overall_pvalue, expected)
    assert_allclose(
        with_range.finding_severity_pvalue, np.minimum(without.finding_severity_pvalue / 0.8, 1)
    )


def many_archives(n, **options):
    return xr.concat([archive(seed, **options) for seed in range(n)], "archive")


@pytest.mark.slow
@pytest.mark.parametrize("shared", [0.4, 1])
def test_the_band_holds_at_all_thresholds_together(shared):
    """With `shared` 1 all places have their events together, and few storms are left far out."""
    ds = many_archives(150, days=400, shared=shared)
    result = xt.assess(ds, 1, preserve_dims="archive", block={"time": 5})
    misses_one = (result.range_lower > 1) | (result.range_upper < 1)
    assert result.range_lower.notnull().sum("trust_range").min() >= 4
    assert misses_one.any("trust_range").mean() <= 0.04
    assert_array_equal(misses_one, result.range_pvalue <= 0.05)


@pytest.mark.slow
def test_a_lack_of_rare_storms_is_no_fault():
    """All places share each storm, which the forecast cannot foresee."""
    obs = np.random.default_rng(0).normal(size=(200, 400, 1)).repeat(60, axis=2)
    ds = xr.Dataset({"obs": (("archive", "time", "station"), obs)})
    forecast = xt.Parametric("normal")
    result = xt.assess(ds, 1, forecast=forecast, preserve_dims="archive", block={"time": 4})
    assert (result.range_upper < 1).any("trust_range").mean() <= 0.03


@pytest.mark.slow
def test_a_ratio_just_beyond_the_tolerance_is_seldom_trusted():
    rng = np.random.default_rng(0)
    obs = rng.exponential(size=(300, 4000))
    forecast = xt.Parametric("expon", loc=-np.log(1.26))
    ds = xr.Dataset({"obs": (("archive", "case"), obs)})
    result = xt.assess(ds, 2, forecast=forecast, preserve_dims="archive")
    is_within = result.range_most_ratio.isel(trust_range=0) <= 1.25
    assert is_within.mean() <= 0.05
    assert (xt.trust_range(result)["status"] == "trusted").sum() <= is_within.sum() * 2


def test_trust_is_unbroken_from_the_lowest_threshold():
    table = xt.trust_range(xt.assess(archive(days=4000, bend=(0.97, 0.5))))
    n_trusted = (table["status"] == "trusted").sum()
    assert n_trusted > 1
    assert (table["status"][:n_trusted] == "trusted").all()
    assert table["ratio"][:n_trusted].between(0.8, 1.25).all()
    assert (table["status"][table["quantile"].between(0.99, 0.998)] == "fault").all()


def test_a_forecast_without_skill_is_trusted_nowhere():
    ds = archive(days=4000)
    ds["forecast"] = ds.forecast.roll(time=100)
    result = xt.assess(ds)
    assert result.range_least_ratio[0] > 0.8
    assert result.range_most_ratio[0] < 1.25
    assert "trusted" not in set(xt.trust_range(result)["status"])
    assert "but other faults remain" in opening(result)


def test_the_sentences_are_in_the_units_that_were_typed():
    ds = 0.01 * np.exp(archive(days=4000, bend=(0.98, 0.4)))
    for variable in ds.values():
        variable.attrs["units"] = "m"
    result = xt.assess(ds, "20 mm")
    table = xt.trust_range(result)
    millimetres = (1000 * table["threshold"]).round(6)
    assert (millimetres % 1 == 0).all()
    trusted, faulty = (millimetres[table["status"] == x] for x in ("trusted", "fault"))
    assert opening(result).startswith(
        f"Events come as often as forecast, within 25%, from 20 to {trusted.max():g} mm. "
        f"From {faulty.min():g} to {faulty.max():g} mm too few events are forecast."
    )
    assert opening(result).endswith(f"Beyond {faulty.max():g} mm the data cannot tell.")


def test_too_few_events_are_not_shown_to_be_right():
    text = opening(xt.assess(archive(days=150), 1.5))
    assert text.startswith("The number of events is not shown to be wrong from 1.5 to")


def test_quantiles_say_where_their_points_end():
    ds, levels = archive(days=4000), np.array([0.01, 0.05, 0.25, 0.5, 0.75, 0.9, 0.95, 0.99])
    ds["forecast"] = ds.mu + xr.DataArray(0.7 * stats.norm.ppf(levels), {"quantile": levels})
    result = xt.assess(ds, 1)
    table = xt.trust_range(result)
    for row in table.itertuples():
        is_outside = ds.forecast.max("quantile") < row.threshold
        assert row.quantile == pytest.approx((ds.obs <= row.threshold).mean())
        assert row.n_left_out == ((ds.obs > row.threshold) & is_outside).sum()
    is_beyond = table["n_left_out"] > 0.25 * table["n_exceedances"]
    assert is_beyond.any()
    assert "trusted" not in set(table["status"][is_beyond])
    assert "where the forecast states no probability" in opening(result)


def test_probabilities_are_examined_at_their_own_thresholds():
    ds, stated = archive(), xr.DataArray([1, 1.5, 2.5], dims="threshold")
    chance = xr.apply_ufunc(stats.norm.sf, stated, ds.mu, 0.7).assign_coords(threshold=stated)
    result = xt.assess(ds[["obs"]], 1, forecast=xt.Probabilities(chance, relation="above"))
    assert xt.trust_range(result)["threshold"].tolist() == [1, 1.5, 2.5]
    assert opening(result).endswith("The forecast states no probability beyond 2.5.")


def test_a_map_has_one_range_whose_fault_keeps_its_cells_from_passing():
    ds = archive(days=400, places=400, bend=(0.998, 0.1), shared=0).drop_vars("mu")
    ds = ds.coarsen(station=20).construct(station=("latitude", "longitude"))
    ds = ds.assign_coords(latitude=np.arange(20.0), longitude=np.arange(20.0))
    result = xt.assess(ds, 1, dim="time")
    table = xt.trust_range(result)
    assert table["n_exceedances"].tolist() == [(ds.obs > t).sum() for t in table["threshold"]]
    assert "fault" in set(table["status"])
    summary = xt.summary(result)
    assert "pass" not in set(summary["status"])
    assert summary["note"].str.contains("The map as a whole has a fault: .* above").all()


def test_a_selection_keeps_what_lies_beyond_its_rows():
    models = {"right": "forecast", "normal": NORMAL}
    result = xt.compare(archive(), [1, 2], forecast=models)
    whole = xt.trust_range(result)
    part = xt.trust_range(result.sel(model="normal", threshold=2))
    wanted = whole[(whole["model"] == "normal") & (whole["threshold"] >= 2)]
    assert_allclose(part["ratio"], wanted["ratio"])


def test_a_result_without_a_range_says_how_to_get_one():
    ds = archive(days=100)
    for result in xt.evaluate(ds, 1), xt.assess(ds, -np.inf), xt.assess(ds, 1, trust_range=False):
        with pytest.raises(xt.InputError, match="no range of thresholds"):
            xt.trust_range(result)


def test_the_range_reads_no_forecast_before_it_is_computed():
    ds = archive(days=200).reset_coords(drop=True)
    with computing_nothing():
        assert xt.assess(ds.assign(forecast=ds.forecast.chunk(time=50)), 1).range_ratio.chunks


@pytest.mark.slow
def test_the_command_opens_with_it_and_saves_it(tmp_path):
    archive().drop_vars("mu").to_netcdf(path := tmp_path / "both.nc")
    saved, page = tmp_path / "result.nc", tmp_path / "report.html"
    printed = run("assess", path, "-t", 1, "-o", saved, "--report", page).stdout
    result = xr.load_dataset(saved)
    assert printed.split("\n\n")[1].startswith("Events come as often as forecast, within 25%")
    assert opening(result) in page.read_text()
    listed = json.loads(run("assess", path, "-t", 1, "--json").stdout)["trust_range"]
    pd.testing.assert_frame_equal(
        pd.DataFrame(listed).astype({"upper": float}), result.tailcal.trust_range()
    )
    assert "as often as forecast" not in run("assess", path, "-t", 1, "--no-trust-range").stdout


@pytest.mark.slow
def test_a_fitted_model_has_the_range_before_and_after_its_repair():
    model = xt.fit_model(archive(days=600).drop_vars("mu"), 1, family="normal", seasonal=False)
    assert xt.trust_range(model)["model"].unique().tolist() == ["raw", "EMOS", "repaired"]


def test_the_figure_shows_each_models_ratios_on_shared_axes():
    result = xt.compare(archive(), 1, forecast={"$a$": "forecast", "b": NORMAL})
    (ax,) = result.tailcal.plot.trust_range().axes
    curves = [line for line in ax.lines if len(line.get_xdata()) > 2]
    for curve, (_, own) in zip(curves, xt.trust_range(result).groupby("model"), strict=True):
        assert_allclose(curve.get_xydata(), own[["threshold", "ratio"]])


def test_the_opening_does_not_clear_a_forecast_whose_verdict_has_a_fault():
    ds = archive(days=300)
    result = xt.assess(ds.assign(forecast=ds.forecast.roll(time=100)), 1.5)
    assert xt.summary(result)["status"].item() == "fault"
    assert "not shown to be wrong" not in opening(result)
    assert "trust is withheld, as the verdict has a fault" in opening(result)


def test_the_showers_of_a_desert_do_not_hide_a_fault_far_out_elsewhere():
    ds = archive(days=3000).drop_vars("mu")
    deserts = [archive(seed, days=3000).drop_vars("mu") for seed in (1, 2)]
    deserts = (xr.concat(deserts, "station") - stats.norm.ppf(0.994)).clip(0)
    table = xt.trust_range(xt.assess(xr.concat([ds, deserts], "station")))
    assert table["n_exceedances"].iloc[-1] < 50 < (deserts.obs > 0).sum()


def test_results_that_were_joined_keep_their_own_ranges():
    parts = [xt.assess(archive(seed, days=400), [1, 2]) for seed in (0, 1)]
    parts = [part.drop_dims("miss") for part in parts]
    joined = xr.concat(parts, pd.Index(["a", "b"], name="model"), join="outer", data_vars="all")
    for part, (_, own) in zip(parts, xt.trust_range(joined).groupby("model"), strict=True):
        assert_allclose(own["ratio"], xt.trust_range(part)["ratio"])
