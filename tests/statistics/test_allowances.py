"""The allowances that make a verdict valid. Each test fails if its allowance is taken out."""

import json

import numpy as np
import pandas as pd
import pytest
import scipy.signal
import scipy.stats
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.postprocess import _training

NORMAL = xt.Parametric("normal", loc="mu")


def lasting(rng, correlation, *shape):
    """Standard normal values with this correlation from one entry of the last axis to the next."""
    noise = rng.normal(size=(*shape[:-1], shape[-1] + 200))
    series = scipy.signal.lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise)
    return series[..., 200:]


def daily(**variables):
    dims = ("station", "time")[-variables["obs"].ndim :]
    times = pd.date_range("2020", periods=variables["obs"].shape[-1])
    return xr.Dataset({name: (dims, x) for name, x in variables.items()}, {"time": times})


def test_no_fold_is_trained_on_an_observation_that_verifies_it(monkeypatch):
    ds, training_sets, fit_emos = rain(starts=100, steps=4), [], _training.fit_emos

    def watched(members, obs, *more, **options):
        training_sets.append(obs.notnull().any("station"))
        return fit_emos(members, obs, *more, **options)

    monkeypatch.setattr(_training, "fit_emos", watched)
    xt.fit_model(ds, 2, seasonal=False)
    of_folds = [is_used for is_used in training_sets if not is_used.all()]
    valid = (ds.time + ds.step).transpose("time", "step").values
    assert len(of_folds) == 5
    for fold, is_used in enumerate(of_folds):
        held_out = valid[20 * fold : 20 * fold + 20]
        is_used = is_used.transpose("time", "step").values
        assert np.array_equal(is_used, ~np.isin(valid, held_out))


@pytest.mark.slow
def test_the_groups_take_only_their_share_of_the_level():
    rng = np.random.default_rng(0)
    mu = rng.normal(size=(400, 1000))
    ds = daily(mu=mu, obs=rng.normal(mu)).rename(station="archive")
    result = xt.assess(ds, 1, forecast=NORMAL, preserve_dims="archive", block={"time": 20})
    pvalues = np.fmin(result.finding_occurrence_pvalue, result.finding_severity_pvalue)
    of_groups = pvalues.isel(finding=slice(1, None)).min("finding")
    # The groups have 0.3 of any level, and three standard errors are allowed.
    assert 0 < (of_groups <= 0.4).mean() < 0.3 * 0.4 + 3 * np.sqrt(0.12 * 0.88 / 400)


def test_a_score_is_less_certain_where_neighbouring_blocks_are_alike():
    rng = np.random.default_rng(0)
    ds = daily(obs=rng.normal(size=2000), mu=lasting(rng, 0.995, 2000), zero=np.zeros(2000))
    forecasts = {"steady": xt.Parametric("normal", loc="zero"), "drifting": NORMAL}
    result = xt.compare(ds, 1, forecast=forecasts, block={"time": 40}).sel(model="drifting")

    happened = ds.obs.values > 1
    steady, drifting = ((scipy.stats.norm.sf(1, mu) - happened) ** 2 for mu in (0, ds.mu.values))
    by_block = (drifting - steady).reshape(50, 40).mean(axis=1)
    centred = by_block - by_block.mean()
    correlation = centred[1:] @ centred[:-1] / (centred @ centred) - 0.5 / np.sqrt(50)
    assert 0.2 < correlation < 0.7
    error = scipy.stats.sem(by_block) * np.sqrt((1 + correlation) / (1 - correlation))
    margin = result.brier_difference_upper - result.brier_difference
    assert_allclose(margin, scipy.stats.t.ppf(0.975, 49) * error)


@pytest.mark.parametrize("block", [None, {"case": 20}])
def test_the_bootstrap_resamples_the_weights_with_their_cases(block):
    rng = np.random.default_rng(0)
    weights = np.tile([1.0, 9.0], 2000)
    obs = rng.normal(np.where(weights > 1, 0.7, -1))
    ds = xr.Dataset({"obs": ("case", obs), "mu": ("case", 0 * obs), "w": ("case", weights)})
    found = xt.confidence_interval(
        ds,
        1,
        ratio="occurrence",
        forecast=NORMAL,
        weights="w",
        block=block,
        method="bootstrap",
        n_resamples=4000,
    )

    ratios = []
    for drawn in rng.integers(0, len(obs), (2000, len(obs))):
        ratios.append(np.average(obs[drawn] > 1, weights=weights[drawn]) / scipy.stats.norm.sf(1))
    limits = [found.lower.item(), found.upper.item()]
    assert_allclose(limits, np.quantile(ratios, [0.025, 0.975]), atol=0.4 * np.std(ratios))


def test_chosen_blocks_allow_for_the_weather_that_crosses_their_ends():
    rng = np.random.default_rng(0)
    mu = 3 * lasting(rng, 0.7, 4, 600)
    ds = daily(mu=mu, obs=rng.normal(mu))
    chosen = xt.evaluate(ds, 1, forecast=NORMAL, block="auto")
    length = json.loads(chosen.attrs["block"])["time"]
    stated = xt.evaluate(ds, 1, forecast=NORMAL, block={"time": length})
    assert chosen.occurrence_ratio == stated.occurrence_ratio
    assert chosen.calibration_band > 1.01 * stated.calibration_band
    margins = [x.occurrence_ratio_upper - x.occurrence_ratio for x in (chosen, stated)]
    assert margins[0] > 1.01 * margins[1]


@pytest.mark.parametrize("shift", [-0.7, -0.2, 0.3])
def test_a_deficit_widens_the_band_by_up_to_the_root_of_two(shift):
    rng = np.random.default_rng(0)
    ds = daily(obs=rng.normal(shift, size=3000), mu=np.zeros(3000))
    result = xt.evaluate(ds, 1, forecast=NORMAL, block={"time": 30})

    chance, u = scipy.stats.norm.sf(1), np.linspace(0, 1, 101)[:, None, None]
    obs = ds.obs.values.reshape(100, 30)
    is_counted = (obs > 1) & (1 - scipy.stats.norm.sf(obs) / chance <= u)
    shares = np.sum(is_counted - u * chance, axis=-1)
    suprema = np.abs(shares @ rng.choice([-1, 1], (100, 20_000))).max(axis=0)
    widening = np.sqrt(np.clip(chance / np.mean(obs > 1), 1, 2))
    plain = np.quantile(suprema, 0.95) / (chance * obs.size)
    assert_allclose(result.calibration_band, widening * plain, rtol=0.08)


def test_a_storm_never_raises_its_own_threshold_through_the_days_beside_it():
    rng, days = np.random.default_rng(0), np.arange(1, 199)
    obs = lasting(rng, 0.8, len(days), 200)
    for offset in -1, 0, 1:  # each station has its storm on another day
        obs[days - 1, days + offset] = 8
    thresholds = xt.quantile_threshold(daily(obs=obs), 0.999, obs="obs", leave_out="auto")
    assert thresholds.transpose("station", "time").values[days - 1, days].max() < 5
