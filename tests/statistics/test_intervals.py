import numpy as np
import pytest
import xarray as xr
from _archives import independent, stations
from helpers import gaussian, rain
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt
from xtailcal.statistics._jackknife import student_quantile

TRUTH = {"combined": 0.5, "severity": 0.5, "occurrence": 1}


def terms(ds, forecast, ratio):
    """Each case's share of the numerator, at u = 0.5, and of the denominator."""
    pit = ds.tailcal.excess_pit(1, forecast=forecast).values
    chance = ds.tailcal.exceedance_probability(1, forecast=forecast).values
    return 1.0 * (pit <= (1 if ratio == "occurrence" else 0.5)), 1.0 * (
        pit >= 0
    ) if ratio == "severity" else chance


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize("ratio", TRUTH)
def test_delta_is_the_appendix_formula(ratio, weighted):
    ds, forecast = gaussian()
    weights = np.exp(ds.mu / 2) if weighted else None
    a, b = (x * (weights.values if weighted else 1) for x in terms(ds, forecast, ratio))
    gradient = np.array([1 / b.mean(), -a.mean() / b.mean() ** 2])
    error = np.sqrt(gradient @ np.cov(a, b, ddof=0) @ gradient / len(a))
    found = ds.tailcal.confidence_interval(
        1, ratio=ratio, u=0.5, level=0.9, forecast=forecast, weights=weights
    )
    assert_allclose([found.lower, found.upper], stats.norm.interval(0.9, a.sum() / b.sum(), error))
    whole = ds.tailcal.evaluate(1, u=0.5, level=0.9, forecast=forecast, weights=weights)
    assert_allclose(whole[f"{ratio}_ratio_lower"], found.lower)


@pytest.mark.parametrize("ratio", TRUTH)
def test_blocked_delta_is_the_jackknife_of_blocks(ratio):
    ds, forecast = gaussian()
    a, b = (x.reshape(20, 25).sum(axis=1) for x in terms(ds, forecast, ratio))
    value, left_out = a.sum() / b.sum(), (a.sum() - a) / (b.sum() - b)
    freedom = np.clip(2 * 20 / (stats.kurtosis(a - value * b, fisher=False) - 1), 4, 19)
    margin = stats.t.ppf(0.975, freedom) * np.sqrt(19 * left_out.var())
    # The limits x of the ratio, or of its odds, solve (x - v)^2 = margin^2 x / v.
    if ratio == "severity":
        value, margin = value / (1 - value), margin / (1 - value) ** 2
    expected = np.sort(np.roots([1, -2 * value - margin**2 / value, value**2]))
    expected = expected / (1 + expected) if ratio == "severity" else expected
    found = ds.chunk(case=60).tailcal.confidence_interval(
        1, ratio=ratio, u=0.5, forecast=forecast, block={"case": 25}
    )
    assert_allclose([found.lower, found.upper], expected)


@pytest.mark.slow
@pytest.mark.parametrize("ratio", TRUTH)
def test_bootstrap_agrees_with_scipys_and_ignores_chunks(ratio):
    ds, forecast = gaussian(1500)
    options = {
        "ratio": ratio,
        "u": 0.5,
        "forecast": forecast,
        "method": "bootstrap",
        "n_resamples": 4000,
    }
    found = ds.tailcal.confidence_interval(1, **options)
    theirs = stats.bootstrap(
        terms(ds, forecast, ratio),
        lambda a, b, axis: a.sum(axis) / b.sum(axis),
        paired=True,
        method="percentile",
        n_resamples=4000,
        rng=0,
    )
    # A 2.5% quantile of 4000 draws has an error of 0.042 deviations, and two are compared.
    tolerance = 4 * 0.042 * 2**0.5 * theirs.standard_error
    assert_allclose([found.lower, found.upper], theirs.confidence_interval, atol=tolerance)
    xr.testing.assert_allclose(ds.chunk(case=111).tailcal.confidence_interval(1, **options), found)
    assert ds.tailcal.confidence_interval(1, seed=1, **options).lower != found.lower


def assert_covers(interval, truth):
    covered = (interval.lower <= truth) & (truth <= interval.upper)
    assert abs(covered.mean() - 0.95) < 4 * np.sqrt(0.95 * 0.05 / covered.size)


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delta", "bootstrap"])
@pytest.mark.parametrize("ratio", TRUTH)
def test_coverage_for_independent_cases(ratio, method):
    ds, forecast, t = independent(np.random.default_rng(0), 600, 600, 120, sharp=False)
    options = {"ratio": ratio, "u": 0.5, "method": method, "n_resamples": 199, "dim": "case"}
    assert_covers(ds.tailcal.confidence_interval(t, forecast=forecast, **options), TRUTH[ratio])


@pytest.mark.slow
@pytest.mark.parametrize("method", ["delta", "bootstrap"])
def test_coverage_needs_blocks_when_stations_share_their_weather(method):
    ds = stations(np.random.default_rng(0), 400, memory=0.5, days=400)
    options = {
        "ratio": "occurrence",
        "forecast": xt.Parametric("normal", loc="mu"),
        "preserve_dims": "archive",
    }
    assert_covers(
        ds.tailcal.confidence_interval(1.8, method=method, block={"time": 10}, **options), 1
    )
    naive = ds.tailcal.confidence_interval(1.8, **options)
    assert ((naive.lower <= 1) & (naive.upper >= 1)).mean() < 0.6


@pytest.mark.parametrize("method", ["delta", "bootstrap"])
def test_too_little_data_gives_nan_and_a_reason(method):
    ds = rain()
    for threshold, block, reason in [
        (1, {"time": 5}, "too_few_blocks"),
        (99, None, "too_few_exceedances"),
    ]:
        found = ds.tailcal.confidence_interval(threshold, block=block, method=method)
        assert found.lower.isnull().all()
        assert found.upper.isnull().all()
        assert found.reason.flag_meanings.split()[int(found.reason)] == reason


@pytest.mark.parametrize("level", [0.5, 0.95, 0.999])
def test_the_series_for_students_quantile_is_scipys(level):
    n = np.array([5, 6, 11, 40, 1000, 10**6])
    with np.errstate(divide="ignore"):
        even = student_quantile(np.ones(len(n)), 1 / n, n, level)
    assert_allclose(even, stats.t.ppf((1 + level) / 2, n - 1), rtol=1e-11)
