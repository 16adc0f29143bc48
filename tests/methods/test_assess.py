"""Verdicts with no options. benchmarks/verdicts.py measures the rates on many more archives."""

import json
from functools import partial

import _assessed
import _situations
import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, rain, run
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt
from xtailcal.statistics import _ratios


def rows(situation, archives=60):
    return _assessed.rows(situation, archives, archives, np.random.default_rng(0))


@pytest.mark.slow
def test_perfect_forecasts_are_rejected_no_more_often_than_the_level():
    """Each generator has few archives, so the bound on all of them together is the tight one."""
    rejected = {
        name: rows(situation, 40).overall_pvalue <= 0.05
        for name, situation in _situations.DEVELOPED.items()
    }
    for name, own in rejected.items():
        assert own.sum() <= stats.binom.isf(1e-3, len(own), 0.05), name
    assert np.concatenate(list(rejected.values())).mean() <= 0.07


@pytest.mark.slow
@pytest.mark.parametrize("threshold", [-np.inf, 2])
@pytest.mark.parametrize("name", _assessed.FAULTS)
def test_the_true_fault_is_named_and_not_its_opposite(name, threshold):
    fault, true, opposite = _assessed.FAULTS[name]
    table = rows(partial(_assessed.faulty, threshold=threshold, **fault), 20)
    words = table.verdict[table.overall_pvalue <= 0.05].str
    assert words.contains(true).mean() >= 0.9
    assert not words.contains(opposite).any()


def test_a_fault_in_severity_alone_is_found():
    assert np.mean(rows(_assessed.larger_excesses, 200).overall_pvalue <= 0.05) > 0.85


def test_the_smooth_test_is_neymans():
    ds, forecast = gaussian()
    pits = ds.tailcal.excess_pit(1, forecast=forecast).dropna("case").values
    sums = [
        (2 * k + 1) ** 0.5 * np.polynomial.Legendre.basis(k)(2 * pits - 1).sum() for k in (1, 2)
    ]
    expected = stats.chi2.sf(np.sum(np.square(sums)) / len(pits), 2)
    assert_allclose(ds.tailcal.evaluate(1, forecast=forecast).severity_pvalue, expected)


@pytest.mark.parametrize("block", [None, {"case": 100}, {"case": 250}])
def test_three_events_against_a_hundredth_are_named(block):
    ds = xr.Dataset({"obs": ("case", np.where(np.arange(1000) % 400 == 0, 9.0, 0))})
    result = ds.tailcal.assess(stats.norm.isf(1e-5), forecast=xt.Parametric("normal"), block=block)
    assert result.tailcal.summary().verdict.item().startswith("exceedances forecast too rarely")


def test_a_few_storms_neither_clear_nor_convict():
    table = rows(partial(_situations.stations, shared=0.9, threshold=2.75), 20)
    assert set(table.verdict) == {"too few independent events to tell"}
    assert table.independent_events.max() < 10 < table.n_exceedances.median()


def test_a_cleared_forecast_states_what_is_ruled_out():
    ds, forecast = gaussian(20_000)
    row = ds.tailcal.assess(2, forecast=forecast, level=0.999).tailcal.summary().iloc[0]
    factor = max(row.occurrence_ratio_upper, 1 / row.occurrence_ratio_lower)
    assert row.verdict == "no fault detected"
    assert row.rules_out.startswith(f"occurrence off by a factor over {factor:.3g};")


def test_it_is_evaluate_with_the_choices_that_it_states(tmp_path):
    ds = rain(starts=400)
    ds.tailcal.assess(2).to_netcdf(tmp_path / "result.nc")
    result = xr.load_dataset(tmp_path / "result.nc")
    assert [line.split()[0] for line in result.choices.splitlines()] == ["Ranks,", "Blocks", "A"]
    ranks = xt.Ensemble("forecast", method="rank")
    stated = {"block": json.loads(result.block), "resolution": result.resolution}
    assert_allclose(
        result.combined_ratio, ds.tailcal.evaluate(2, forecast=ranks, **stated).combined_ratio
    )


def test_what_the_user_states_is_left_alone():
    ecdf = xt.Ensemble("forecast", method="ecdf")
    result = rain().tailcal.assess(2, forecast=ecdf, block=None, resolution=None)
    assert "choices" not in result.attrs
    assert_allclose(result.combined_ratio, rain().tailcal.combined_ratio(2))


def test_a_pooled_grid_is_weighted_by_area_and_a_large_map_has_few_u():
    ds = rain(stations=50, steps=41, starts=12).rename(station="lat", step="lon")
    ds = ds.assign_coords(lat=np.linspace(0, 89, 50), lon=np.arange(41.0))
    expected = ds.tailcal.occurrence_ratio(2, weights=np.cos(np.radians(ds.lat)))
    assert_allclose(ds.tailcal.assess(2).occurrence_ratio, expected)
    assert ds.tailcal.assess(2, dim="time").sizes["u"] == 11


@pytest.mark.parametrize(
    ("name", "remedy"),
    [
        ("51 members, no options", 'method="rank"'),
        ("Whole degrees Fahrenheit in kelvin", 'resolution="auto"'),
        ("Probabilities at 8 thresholds", "interpolate=None"),
        ("46 daily leads pooled", 'block="auto"'),
    ],
)
def test_evaluate_points_to_the_remedy_where_it_rejects(name, remedy):
    ds, options = _situations.DEVELOPED[name](np.random.default_rng(0), 10)
    options["threshold"] = options["threshold"] or 1
    table = ds.tailcal.evaluate(**options, preserve_dims="archive").tailcal.summary()
    rejected = table[table.overall_pvalue <= 0.05]
    assert len(rejected)
    assert all(remedy in note for note in rejected.note)


@pytest.mark.slow
def test_the_command_needs_no_options(tmp_path):
    rain(starts=400).to_netcdf(path := tmp_path / "rain.nc")
    outcome = run("assess", path, "-o", tmp_path / "result.nc", "--plot", tmp_path / "result.png")
    assert outcome.exit_code == 0
    assert all(word in outcome.stdout for word in ("interval", "independent", "Chosen:", "Ranks"))
    expected = rain(starts=400).tailcal.assess().overall_pvalue
    assert_allclose(xr.load_dataset(tmp_path / "result.nc").overall_pvalue, expected)
    assert "Blocks" not in run("assess", path, "--block", "none").stdout


def test_a_large_series_gets_its_distances_from_rounded_pits(monkeypatch):
    names = ["sup_distance", "tail_miscalibration"]
    exact = xt.compare(rain(), [0, 2], forecast={"a": "forecast"})[names]
    monkeypatch.setattr(_ratios, "_MOST_GATHERED_CASES", 10)
    rounded = xt.compare(rain().chunk(time=9), [0, 2], forecast={"a": "forecast"})[names].compute()
    assert 0 < abs(rounded - exact).to_array().max() < 2**-17
