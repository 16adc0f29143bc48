"""Quantiles and probabilities."""

import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, uniforms
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt

LEVELS = np.array([0.1, 0.25, 0.5, 0.75, 0.9])


def quantiles(ds, levels=LEVELS):
    return ds.mu + xr.DataArray(stats.norm.ppf(levels), coords={"quantile": levels})


def test_linear_between_the_quantiles_and_nothing_invented_outside():
    ds, _ = gaussian()
    ds["q"] = quantiles(ds)
    v, t, chance, pit = uniforms(ds.obs).values, 0.8, [], []
    for q, y, draw in zip(ds.q.values, ds.obs.values, v, strict=True):
        given = np.interp(t, q, LEVELS, np.nan, np.nan)
        reached = np.interp(y, q, LEVELS, right=0.9 + 0.1 * draw)
        chance.append(1 - given)
        pit.append((reached - given) / (1 - given) if y > t else np.nan)
    assert_allclose(ds.tailcal.exceedance_probability(t), chance)
    assert_allclose(ds.tailcal.excess_pit(t), pit)

    result = ds.tailcal.evaluate(t)
    assert result.n_cases == np.isfinite(chance).sum()
    assert result.n_off_scale == ((ds.obs > t) & (ds.obs > ds.q[:, -1])).sum()
    assert result.n_left_out == ((ds.obs > t) & np.isnan(chance)).sum()
    assert result.n_exceedances + result.n_left_out == (ds.obs > t).sum()
    assert (
        f"{int(result.n_off_scale)} exceedances fell beyond" in result.tailcal.summary().note.item()
    )


def test_calibrated_quantiles_stay_calibrated_though_much_lies_outside():
    ds, _ = gaussian(100_000)
    forecast = xt.Quantiles(quantiles(ds, np.arange(10, 91, 2) / 100))
    assert (ds.tailcal.calibration_test([-np.inf, 0, 2], forecast=forecast).pvalue > 1e-3).all()


@pytest.mark.parametrize("extrapolate", [None, "exponential"])
def test_the_lower_tail_mirrors(extrapolate):
    ds, _ = gaussian()
    ds["q"] = quantiles(ds).round(0)  # with ties
    ds["obs"] = ds.obs.round(1)
    mirrored = (-ds).assign_coords(quantile=1 - LEVELS)
    forecast = xt.Quantiles("q", extrapolate=extrapolate)
    lower = ds.tailcal.excess_pit([np.inf, 0, -0.5], forecast=forecast, tail="lower")
    assert_allclose(
        lower, mirrored.tailcal.excess_pit([-np.inf, 0, 0.5], forecast=forecast), atol=1e-12
    )


def test_exponential_extrapolation_is_exact_for_exponential_ends():
    ds = xr.Dataset({"obs": ("case", np.linspace(-6, 6, 50))})
    values = xr.DataArray(stats.laplace.ppf(LEVELS), coords={"quantile": LEVELS})
    outer = abs(ds.obs) > 1.7
    for t in -np.inf, -3, 2:
        found = ds.tailcal.excess_pit(t, forecast=xt.Quantiles(values, extrapolate="exponential"))
        assert_allclose(
            found[outer], ds.tailcal.excess_pit(t, forecast=xt.Parametric("laplace"))[outer]
        )


def test_dry_quantiles_are_a_jump():
    values = xr.DataArray([0, 0, 0, 1.0, 3.0], coords={"percentile": 100 * LEVELS})
    ds = xr.Dataset({"obs": ("case", np.zeros(20)), "q": values})
    assert_allclose(ds.tailcal.excess_pit(-np.inf), 0.5 * uniforms(ds.obs))
    assert_allclose(ds.tailcal.exceedance_probability(0), 0.5)
    assert ds.assign(q=0 * values).tailcal.exceedance_probability(0).isnull().all()


@pytest.mark.parametrize(
    "relation", ["above", "greater_than_or_equal_to", "below", "less_than_or_equal_to"]
)
def test_probabilities_are_exact_at_their_thresholds(relation):
    ds, normal = gaussian()
    ds.obs.attrs["units"] = "mm"
    points = np.array([2.1, -1, 0, 0.7])
    above = stats.norm.sf(points, ds.mu.values[:, None])
    stated = above if relation.startswith(("above", "greater")) else 1 - above
    coord = xr.Variable("threshold", np.float32(points / 1000), {"units": "m"})
    ds = ds.assign(p=(("case", "threshold"), 100 * stated, {"units": "%"})).assign_coords(
        threshold=coord
    )
    forecast = xt.Probabilities("p", relation=relation)
    for tail in "upper", "lower":
        found, expected = (
            ds.tailcal.occurrence_ratio(points, forecast=f, tail=tail) for f in (forecast, normal)
        )
        assert_allclose(found, expected)
    between = ds.tailcal.exceedance_probability([0.35, 3], forecast=forecast)
    assert_allclose(between[:, 0], above[:, 2:].mean(axis=1))
    assert between[:, 1].isnull().all()


def test_a_stated_end_leaves_nothing_unknown():
    values = xr.DataArray([0, 1.0], coords={"quantile": [0, 1]})
    ds = xr.Dataset({"obs": ("case", [0.5, 3]), "q": values})
    assert_allclose(ds.tailcal.exceedance_probability([-1, 0.25, 2])[0], [1, 0.75, 0])


def test_contradictory_points_are_refused():
    ds, _ = gaussian()
    rising = xr.DataArray([0.1, 0.6], coords={"threshold": [1, 2]})
    for forecast, message in [
        (xt.Quantiles(-quantiles(ds)), "cross"),
        (xt.Quantiles(quantiles(ds).drop_vars("quantile")), "no coordinate"),
        (xt.Probabilities(rising), "set relation"),
        (xt.Probabilities(rising, relation="above"), "wrong way"),
        (xt.Probabilities(100 * rising, relation="below"), "percentages"),
        (xt.Mixture([quantiles(ds)]), "extrapolate"),
    ]:
        with pytest.raises(xt.InputError, match=message):
            ds.tailcal.occurrence_ratio(1, forecast=forecast)
