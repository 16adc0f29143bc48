"""The calibration test: quick guards of the table that benchmarks/verdicts.py measures."""

import numpy as np
import pytest
import xarray as xr
from _archives import ensembles, independent, stations
from helpers import U, gaussian, rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt
from xtailcal.statistics._calibration import supremum_survival


def assert_size(pvalues):
    assert abs((pvalues <= 0.05).mean() - 0.05) < 3.5 * np.sqrt(0.05 * 0.95 / pvalues.size)


def test_the_series_has_kolmogorovs_and_brownian_motions_as_its_ends():
    x = np.linspace(0.3, 6, 20)
    assert_allclose(supremum_survival(x, np.ones(20)), stats.kstwobign.sf(x), rtol=1e-9)
    motion = 4 * sum((-1) ** k * stats.norm.sf((2 * k + 1) * x) for k in range(50))
    assert_allclose(supremum_survival(x, np.zeros(20)), motion, rtol=1e-9)


@pytest.mark.parametrize("c", [-0.3, 0.5])
def test_the_series_matches_simulated_paths(c):
    rng, steps, paths = np.random.default_rng(0), 500, 10_000
    walk, u = (
        rng.normal(size=(paths, steps)).cumsum(axis=1) / steps**0.5,
        np.arange(1, steps + 1) / steps,
    )
    process = walk - (1 - np.sqrt(1 - c)) * u * walk[:, -1:]
    suprema = np.abs(process).max(axis=1) + 0.5826 / steps**0.5  # what a grid misses, on average
    x = np.array([0.8, 1.3, 2.0])
    assert_allclose(
        supremum_survival(x, np.full(3, c)),
        (suprema[:, None] > x).mean(0),
        atol=4 * 0.5 / paths**0.5,
    )


def test_with_few_cases_at_minus_infinity_it_is_the_exact_ks_test():
    ds, forecast = gaussian(30)
    found = ds.tailcal.calibration_test(-np.inf, forecast=forecast, n_resamples=40_000)
    expected = ds.tailcal.ks_test(-np.inf, forecast=forecast)
    assert_allclose(found.statistic, expected.statistic * 30**0.5)
    assert_allclose(found.pvalue, expected.pvalue, atol=4 * 0.5 / 200)
    assert_allclose(found.band, stats.kstwo.isf(0.05, 30), rtol=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("sharp", [False, True])
@pytest.mark.parametrize("expected", [20, 300])
def test_size_for_independent_cases(expected, sharp, weighted):
    rng = np.random.default_rng(0)
    ds, forecast, t = independent(rng, 1500, 1500, expected, sharp)
    weights = xr.DataArray(rng.uniform(0.1, 1, 1500), dims="case") if weighted else None
    result = ds.tailcal.evaluate(t, forecast=forecast, dim="case", weights=weights, u=[1])
    assert_size(result.calibration_pvalue)
    assert (
        (result.sup_distance > result.calibration_band) == (result.calibration_pvalue <= 0.05)
    ).all()


@pytest.mark.slow
@pytest.mark.parametrize("members", [11, 51])
def test_ranks_put_a_perfect_ensemble_on_the_diagonal(members):
    ds = ensembles(np.random.default_rng(0), 800, 500, members)
    ranks = xt.Ensemble("forecast", method="rank")
    for t in -np.inf, 0, 6:
        assert_size(ds.tailcal.calibration_test(t, forecast=ranks, dim="case").pvalue)
    assert ds.tailcal.ks_test(10, forecast=ranks).pvalue > 1e-3
    assert ds.tailcal.ks_test(10).pvalue < 1e-9


@pytest.mark.slow
@pytest.mark.parametrize(("memory", "block"), [(0, "time"), (0.5, {"time": 10})])
def test_blocks_restore_the_size_when_stations_share_their_weather(memory, block):
    ds = stations(np.random.default_rng(0), 300, memory, days=400)
    options = {"forecast": xt.Parametric("normal", loc="mu"), "preserve_dims": "archive"}
    assert_size(ds.tailcal.calibration_test(2, block=block, n_resamples=399, **options).pvalue)
    assert (ds.tailcal.calibration_test(2, **options).pvalue <= 0.05).mean() > 0.3


@pytest.mark.parametrize("block", [None, {"case": 40}])
@pytest.mark.parametrize("nu", [1.4, 0.7])
def test_power_against_tails_too_heavy_and_too_light(nu, block):
    ds, forecasts = xt.simulate.exponential(4000, nu=nu)
    assert (
        ds.tailcal.calibration_test(3, forecast=forecasts["extremist"], block=block).pvalue < 1e-4
    )


def test_the_blocked_test_matches_all_sign_flips():
    ds, forecast = gaussian(240, seed=1)
    pit = ds.tailcal.excess_pit(0, forecast=forecast).values[:, None]
    chance = ds.tailcal.exceedance_probability(0, forecast=forecast).values[:, None]
    shares = ((pit <= U) - U * chance).reshape(12, 20, -1).sum(axis=1)
    signs = 2 * np.array(list(np.ndindex(*[2] * 12))) - 1
    widening = np.sqrt(np.clip(chance.sum() / (pit >= 0).sum(), 1, 2))
    exact = np.mean(
        widening * np.abs(signs @ shares).max(axis=1) >= np.abs(shares.sum(axis=0)).max()
    )
    found = ds.tailcal.calibration_test(
        0, forecast=forecast, block={"case": 20}, n_resamples=40_000
    )
    assert_allclose(found.pvalue, exact, atol=4 * 0.5 / 200)


def test_blocks_follow_the_calendar_and_not_the_result_grid():
    ds = rain(starts=60)
    ds["forecast"] = ds.forecast + 0.01  # no ties, whose draws follow the position
    expected = ds.tailcal.calibration_test(0.05, block={"time": 3})
    shuffled = ds.isel(time=np.random.default_rng(0).permutation(60))
    assert (
        shuffled.tailcal.evaluate(0.05, block={"time": 3}, u=[0.123]).calibration_pvalue
        == expected.pvalue
    )


def test_a_cell_does_not_depend_on_its_neighbours():
    ds, forecast, t = independent(np.random.default_rng(0), 4, 300, 20, sharp=False)
    ds["mu"] = ds.mu + xr.DataArray([0, 0, 1, 2], dims="archive")
    whole, chunked = (
        x.tailcal.calibration_test(t, forecast=forecast, dim="case")
        for x in (ds, ds.chunk(archive=1))
    )
    xr.testing.assert_allclose(whole, chunked)


def test_too_little_data_gives_nan_and_a_reason():
    ds = rain()
    for data, threshold, block, reason in [
        (ds, 1, {"time": 5}, "too_few_blocks"),
        (ds, 25, None, "too_few_exceedances"),
        (ds, 25, "time", "too_few_exceedances"),
        (ds.where(False), 1, None, "no_cases"),
    ]:
        found = data.tailcal.calibration_test(threshold, block=block)
        assert np.isnan([found.pvalue, found.band]).all()
        assert found.reason.flag_meanings.split()[int(found.reason)] == reason


@pytest.mark.parametrize("block", [None, "time"])
def test_gross_errors_need_no_events_on_the_other_side(block):
    ds = rain()
    for wrong in ds.assign(obs=0 * ds.obs), ds.assign(forecast=0 * ds.forecast):
        assert wrong.tailcal.calibration_test(1, block=block).pvalue < 0.001
