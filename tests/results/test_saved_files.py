"""Files of each format version, which every later release must open. Never write them again.

All were made from `helpers.rain(starts=120)`, which is simulated.
"""

from pathlib import Path

import numpy as np
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose
from scipy import special, stats

import xtailcal as xt

DATA = Path(__file__).parents[1] / "data"


def test_a_version_1_result_is_summarised_and_drawn():
    result = xr.load_dataset(DATA / "result_v1.nc")
    assert result.xtailcal_format_version == 1
    table, ds = result.tailcal.summary(), rain(starts=120)
    assert table.index.names == ["model", "step", "threshold"]
    raw = table.loc["raw"].xs(2, level="threshold")
    pooled = ["station", "time"]
    assert_allclose(
        raw.occurrence_ratio,
        (ds.obs > 2).sum(pooled) / (ds.forecast > 2).mean("member").sum(pooled),
    )
    assert table.loc["wet"].xs(2, level="threshold").verdict.str.contains("too often").all()
    assert len(result.tailcal.plot().axes) == 12
    for kind in "histogram", "marginal", "sup_distance", "lead":
        assert getattr(result.tailcal.plot, kind)().axes


def test_version_1_coefficients_are_applied():
    fit, ds = xr.load_dataset(DATA / "coefficients_v1.nc"), rain(starts=120)
    assert fit.xtailcal_format_version == 1
    loc, scale = (
        ds.forecast.mean("member") * fit.b + fit.a,
        ds.forecast.std("member", ddof=1) * fit.d + fit.c,
    )
    found = ds.tailcal.exceedance_probability([-1, 2], forecast=xt.apply_emos(fit, ds.forecast))
    assert_allclose(found[..., 0], 1)
    assert_allclose(
        found[..., 1], stats.genextreme.sf(2, -fit["shape"].values[:, np.newaxis], loc, scale)
    )


def test_version_1_tail_coefficients_and_models_are_applied():
    ds, model = rain(starts=120), xr.load_dataset(DATA / "model_v1.nc")
    mean, sd = ds.forecast.mean("member"), ds.forecast.std("member", ddof=1)
    emos = (mean * model.emos_b + model.emos_a - 2) / (sd * model.emos_d + model.emos_c)
    chance = special.expit(emos * model.tail_b + model.tail_a)
    further = emos - 3 / (sd * model.emos_d + model.emos_c)
    surprise = np.log(special.expit(emos) / special.expit(further))
    scaled = surprise / np.exp(np.log(chance) * model.tail_d + model.tail_c)
    scaled -= (1 - np.exp(-10 * scaled)) * (1 - model.tail_onset) / 10
    found = ds.tailcal.exceedance_probability([2, 5], forecast=xt.apply_model(model, ds.forecast))
    assert model.tail_xi == 0
    assert surprise.max() < model.tail_knee
    assert_allclose(found[..., 0], chance)
    assert_allclose(found[..., 1], chance * np.exp(-scaled))

    tail = xr.load_dataset(DATA / "tail_v1.nc")
    base = xt.Parametric("logistic", loc=mean, scale=0.5)
    found = ds.tailcal.exceedance_probability(2, forecast=xt.apply_tail(tail, base))
    assert (tail.flag == 0).all()
    assert_allclose(found, special.expit((mean - 2) / 0.5 * tail.b + tail.a))


def test_a_version_1_state_goes_on():
    """It has seen the first 60 starts."""
    ds = rain(starts=120)
    found = ds.isel(time=slice(60, None)).tailcal.monitor([1, 3], state=DATA / "state_v1.nc")
    assert_allclose(found.evalue, ds.tailcal.monitor([1, 3], alarm_on="any").evalue, rtol=1e-9)


def test_a_version_2_state_goes_on():
    """It has seen the first 60 starts."""
    ds = rain(starts=120)
    found = ds.isel(time=slice(60, None)).tailcal.monitor([1, 3], state=DATA / "state_v2.nc")
    assert found.xtailcal_format_version == 2
    assert_allclose(found.evalue, ds.tailcal.monitor([1, 3]).evalue, rtol=1e-9)


def test_a_version_1_comparison_is_summarised_and_drawn():
    result = xr.load_dataset(DATA / "comparison_v1.nc")
    assert result.tailcal.summary().loc["wet"].comparison.str.startswith("worse than raw").all()
    assert result.tailcal.plot().axes


def test_a_version_2_model_follows_the_seasons():
    """It was fitted with ``seasonal=True`` on `helpers.rain(starts=500)`."""
    ds, model = rain(starts=120), xr.load_dataset(DATA / "model_v2.nc")
    assert model.xtailcal_format_version == 2
    angle = 2 * np.pi * ((ds.time + ds.step).dt.dayofyear - 1) / 365.25
    a, b, log_factor = (
        model[f"emos_{x}_cos"] * np.cos(angle) + model[f"emos_{x}_sin"] * np.sin(angle)
        for x in ("a", "b", "scale")
    )
    loc = ds.forecast.mean("member") * (model.emos_b + b) + model.emos_a + a
    scale = (ds.forecast.std("member", ddof=1) * model.emos_d + model.emos_c) * np.exp(log_factor)
    forecast = xt.apply_model(model, ds.forecast, repaired=False)
    assert_allclose(
        xt.exceedance_probability(ds, 2, forecast=forecast), special.expit((loc - 2) / scale)
    )


def test_a_version_3_condensed_ensemble_is_judged():
    """It was condensed at 2 mm."""
    ds, part = rain(starts=120), xt.pair(DATA / "condensed_v3.nc")
    assert part.condensed.xtailcal_format_version == 3
    expected = (ds.obs > 3).sum() / (ds.forecast > 3).mean("member").sum()
    assert_allclose(xt.occurrence_ratio(part, 3), expected)
    assert_allclose(xt.assess(part).finding_ratio, xt.assess(ds, 2).finding_ratio, rtol=1e-5)
