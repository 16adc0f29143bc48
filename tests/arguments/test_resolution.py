import numpy as np
import pytest
import xarray as xr
from helpers import gaussian, rain, uniforms
from numpy.testing import assert_allclose
from scipy import stats

import xtailcal as xt


@pytest.mark.parametrize(("tail", "sign"), [("upper", 1), ("lower", -1)])
def test_a_distribution_is_discretised(tail, sign):
    ds, forecast = gaussian()
    ds["obs"] = y = (2 * ds.obs).round() / 2
    options = {"forecast": forecast, "resolution": 0.5, "tail": tail}

    def beyond(x):
        return stats.norm.sf(sign * (x - ds.mu))

    for t in sign * 1, sign * 1.4:
        chance = beyond(sign * 1.25)
        assert_allclose(ds.tailcal.exceedance_probability(t, **options), chance)
        near, far = beyond(y - sign / 4), beyond(y + sign / 4)
        pit = 1 - (near + uniforms(y).values * (far - near)) / chance
        assert_allclose(ds.tailcal.excess_pit(t, **options), np.where(sign * y > 1, pit, np.nan))


@pytest.mark.parametrize("method", ["ecdf", "rank"])
@pytest.mark.parametrize("tail", ["upper", "lower"])
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_members_count_as_if_rounded(method, tail, dtype):
    ds = rain(starts=200).astype(dtype)
    options = {"forecast": xt.Ensemble("forecast", method=method), "tail": tail, "x": [1, 2]}
    thresholds = [-np.inf, 0, 1, 2, 2.5]
    found = ds.tailcal.evaluate(thresholds, resolution="1 mm", **options)
    expected = ds.round().tailcal.evaluate(thresholds, **options)
    for name in "combined_ratio", "expected_exceedances", "overall_pvalue", "marginal_severity":
        assert_allclose(found[name], expected[name], atol=1e-12)


def test_each_station_may_have_its_own_or_none():
    ds, steps = rain(starts=100), [1, 0, 0.5]
    by_station = xr.DataArray(steps, {"station": ds.station})
    found = ds.tailcal.combined_ratio(2, resolution=by_station[::-1], preserve_dims="station")
    for i, step in enumerate(steps):
        alike = ds.tailcal.combined_ratio(2, resolution=step, preserve_dims="station")
        assert_allclose(found[i], alike[i])


def chosen(values, units):
    ds = xr.Dataset({"obs": (("station", "time"), values, {"units": units})})
    return ds.tailcal.evaluate(1, forecast=xt.Parametric("normal"), resolution="auto")


DEGREES = np.random.default_rng(0).normal(50, 12, (6, 500))
AMOUNTS = np.random.default_rng(0).gamma(0.5, 6, (6, 500))


@pytest.mark.parametrize(
    ("values", "units", "resolution"),
    [
        (DEGREES, "degF", None),
        (DEGREES.astype(np.float32), "degF", None),
        (DEGREES.round(), "degF", "1 degF"),
        (((DEGREES.round() + 459.67) / 1.8).astype(np.float32), "K", "1 degF"),
        (((DEGREES.round() - 32) / 1.8).round(1), "degC", "1 degF"),
        (DEGREES.round(1) + 273.15, "K", "0.1 degC"),
        (AMOUNTS.round(1), "mm", "0.1 mm"),
        ((AMOUNTS / 0.254).round() * 0.254, "mm", "0.01 in"),
        (np.vstack([AMOUNTS[:2].round(), AMOUNTS[2:].round(1)]), "mm", "by place"),
    ],
)
def test_auto_finds_the_rounding(values, units, resolution):
    result = chosen(values, units)
    assert result.attrs.get("resolution") == resolution
    assert "limits" not in result.attrs


def test_mixed_readings_are_owned_up_to():
    mixed = np.where(np.arange(500) % 2, AMOUNTS.round(), AMOUNTS.round(1))
    assert 'resolution="1 mm" rounds all alike' in chosen(mixed, "mm").tailcal.summary().note.item()


def test_dry_days_are_no_sign_that_a_station_rounds():
    partly = np.where(np.arange(500) % 8, AMOUNTS[:2].round(), AMOUNTS[:2].round(1))
    mostly_dry = np.vstack([partly, AMOUNTS[2:].round(1)]) * (np.arange(500) % 5 == 0)
    result = chosen(np.tile(mostly_dry, 3), "mm")
    assert "resolution" not in result.attrs
    assert result.n_exceedances == np.sum(np.tile(mostly_dry, 3) > 1)


@pytest.mark.parametrize("resolution", [-1, "1 K", "fine", np.inf])
def test_bad_resolutions_are_refused(resolution):
    with pytest.raises(xt.InputError, match="resolution"):
        rain().tailcal.evaluate(1, resolution=resolution)
