"""`fit_tail`, `apply_tail` and `forecast_quantile`."""

import numpy as np
import pytest
import xarray as xr
from helpers import computing_nothing, gaussian, peak_bytes, rain
from hypothesis import given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose
from scipy import special, stats

import xtailcal as xt

ONE = xr.Dataset({"obs": 0.0})
BASES = {
    "normal": xt.Parametric("normal", loc=0.5),
    "censored": xt.Parametric("logistic", loc=0.3, scale=0.8, censor_below=0),
    "heavy": xt.Parametric("gev", loc=0.5, shape=0.6),
    "gamma": xt.Parametric("gamma", a=2),
    "mixture": xt.Mixture([xt.Parametric("normal"), xt.Parametric("logistic", loc=2)]),
}
IDENTITY = {"a": 0.0, "b": 1.0, "c": 0.0, "d": 0.0, "onset": 1.0, "xi": 0.0, "knee": 30.0}
CHANGES = st.fixed_dictionaries(
    {
        "a": st.floats(-2, 2),
        "b": st.floats(0.3, 2),
        "c": st.floats(-1, 1),
        "d": st.floats(-0.3, 0.3),
        "onset": st.floats(0.2, 5),
        "xi": st.floats(0, 0.5),
        "knee": st.floats(0, 20),
    }
)


def spliced(base, tail="upper", **changes):
    return xt.apply_tail(
        xr.Dataset(IDENTITY | changes | {"threshold": 1.0}, attrs={"tail": tail}), base
    )


def chances(forecast, x, tail="upper"):
    return ONE.tailcal.exceedance_probability(list(x), forecast=forecast, tail=tail).values


@pytest.mark.slow
@settings(max_examples=30)
@given(st.sampled_from(sorted(BASES)), st.sampled_from(["upper", "lower"]), CHANGES)
def test_a_repaired_forecast_is_a_distribution(name, tail, changes):
    forecast = spliced(BASES[name], tail, **changes)
    x = np.sort([-1e6, *np.linspace(-6.01, 12, 60), 1 - 1e-9, 1, 1 + 1e-9, 1e30])
    above, below = chances(forecast, x), chances(forecast, x, "lower")
    assert np.all(np.diff(above) <= 1e-15)
    assert_allclose(above[[0, -1]], [1, 0], atol=1e-12)
    assert_allclose(above + below, 1, atol=1e-12)
    assert np.ptp(above[abs(x - 1) < 1e-8]) < 1e-6
    if name == "censored":
        assert np.all(above[x < 0] == 1)
        assert chances(forecast, [0]) < 1

    levels = np.array([1e-4, 0.1, 0.5, 0.9, 0.999])
    quantiles = ONE.tailcal.forecast_quantile(levels, forecast=forecast).values
    assert np.all(1 - chances(forecast, quantiles) >= levels - 1e-9)
    assert np.all(chances(forecast, quantiles, "lower") <= levels + 1e-9)


@given(CHANGES)
@settings(max_examples=10)
def test_far_out_the_bases_own_decay_goes_on_so_that_the_mean_is_finite(changes):
    x = [1e15, 1e20]
    factor = chances(spliced(BASES["heavy"], **changes), x) / chances(BASES["heavy"], x)
    assert_allclose(factor[0], factor[1], rtol=1e-6)


def test_the_formulas():
    a, b, c, d, xi = 0.4, 0.8, 0.2, -0.1, 0.3
    base, x = stats.norm(0.5), np.array([-1, 0.5, 1.5, 4])
    p = special.expit(a + b * special.logit(base.sf(1)))
    surprise, scale = base.logsf(1) - base.logsf(x[2:]), np.exp(c + d * np.log(p))
    expected = [
        *(1 - base.cdf(x[:2]) * (1 - p) / base.cdf(1)),
        *(p * (1 + xi * surprise / scale) ** (-1 / xi)),
    ]
    assert_allclose(chances(spliced(BASES["normal"], a=a, b=b, c=c, d=d, xi=xi), x), expected)
    assert_allclose(chances(spliced(BASES["normal"]), x), base.sf(x))


@pytest.mark.parametrize(
    ("forecast", "expected"),
    [
        (BASES["gamma"], stats.gamma(2).ppf([0.2, 0.5, 0.9])),
        (BASES["censored"], stats.logistic(0.3, 0.8).ppf([0.2, 0.5, 0.9]).clip(0)),
        (xt.Parametric("poisson", mu=3), stats.poisson(3).ppf([0.2, 0.5, 0.9])),
        (xt.Ensemble(xr.DataArray([4.0, 1, 3, 2], dims="member")), [1, 2, 4]),
        (xt.Quantiles(xr.DataArray([1.0, 3], {"quantile": [0.1, 0.6]})), [1.4, 2.6, np.nan]),
    ],
)
def test_quantiles_of_each_kind(forecast, expected):
    found = ONE.tailcal.forecast_quantile([0.2, 0.5, 0.9], forecast=forecast)
    assert_allclose(found, expected, atol=1e-9)


def test_the_extremist_is_repaired_out_of_sample():
    (past, before), (ds, forecasts) = (xt.simulate.exponential(300_000, seed=k) for k in (0, 1))
    thresholds = stats.genpareto.isf([0.1, 0.03, 0.01], 0.25)
    coefficients = past.tailcal.fit_tail(thresholds[0], forecast=before["extremist"])
    repaired = xt.apply_tail(coefficients, forecasts["extremist"])
    assert_allclose(ds.tailcal.occurrence_ratio(thresholds, forecast=repaired), 1, atol=0.1)
    assert ds.tailcal.sup_distance(thresholds[0], forecast=repaired) < 0.03


@pytest.fixture(scope="module")
def narrow():
    """Three stations in degrees Celsius, with a forecast that is too sure of itself."""
    rng = np.random.default_rng(0)
    mu, dims, units = rng.normal(size=(3, 3000)), ("station", "time"), {"units": "degC"}
    obs = rng.normal(mu, [[1.2], [1.4], [1.6]])
    ds = xr.Dataset({"mu": (dims, mu, units), "obs": (dims, obs, units)}, {"station": [7, 8, 9]})
    return ds, xt.Parametric("normal", loc="mu")


def assert_same_fit(found, expected):
    for name in IDENTITY:
        assert_allclose(found[name], expected[name], atol=1e-4, err_msg=name)


def test_the_lower_tail_mirrors_the_upper(narrow):
    ds, forecast = narrow
    lower = (-ds).tailcal.fit_tail(-1.5, forecast=forecast, tail="lower")
    assert_same_fit(lower, ds.tailcal.fit_tail(1.5, forecast=forecast))


def test_kept_stations_are_fitted_lazily_as_if_alone_at_their_own_thresholds(narrow):
    ds, forecast = narrow
    local = ds.tailcal.quantile_threshold(0.9)
    with computing_nothing():
        lazy = ds.chunk(time=700, station=2).tailcal.fit_tail(
            local, forecast=forecast, preserve_dims="station"
        )
    alone = ds.sel(station=9).tailcal.fit_tail(float(local.sel(station=9)), forecast=forecast)
    assert_same_fit(lazy.compute().sel(station=9), alone)


def test_weights_choose_the_cases_and_their_scale_is_nothing(narrow):
    ds, forecast = narrow
    weighted = ds.tailcal.fit_tail(1.5, forecast=forecast, weights=5.0 * (ds.station == 9))
    assert_same_fit(weighted, ds.sel(station=9).tailcal.fit_tail(1.5, forecast=forecast))


def test_few_exceedances_change_nothing():
    ds, _ = gaussian(300)
    wrong = xt.Parametric("normal", loc="mu", scale=0.5)
    coefficients = ds.tailcal.fit_tail(3, forecast=wrong)
    assert coefficients.flag == 1
    models = {"before": wrong, "after": xt.apply_tail(coefficients, wrong)}
    before, after = ds.tailcal.exceedance_probability([0, 3, 4], forecast=models)
    assert_allclose(after, before, rtol=1e-9)


def test_saved_coefficients_follow_units_and_labels(narrow, tmp_path):
    ds, forecast = narrow
    coefficients = ds.tailcal.fit_tail(1.5, forecast=forecast, preserve_dims="station")
    coefficients.to_netcdf(tmp_path / "tail.nc")
    saved = xr.load_dataset(tmp_path / "tail.nc")
    assert (saved.xtailcal_format_version, saved.threshold.units) == (1, "degC")
    assert "normal" in saved.forecast_definition
    expected = ds.tailcal.exceedance_probability(3, forecast=xt.apply_tail(coefficients, forecast))

    kelvin = xr.Dataset({name: (x + 273.15).assign_attrs(units="K") for name, x in ds.items()})
    kelvin = kelvin.sel(station=[9, 7])
    repaired = xt.apply_tail(saved, forecast)
    found = kelvin.tailcal.exceedance_probability("3 degC", forecast=repaired)
    assert_allclose(found, expected.sel(station=[9, 7]), rtol=1e-9)
    one = ds.sel(station=8).tailcal.exceedance_probability(3, forecast=repaired)
    assert_allclose(one, expected.sel(station=8))
    with pytest.raises(xt.InputError, match="'station'"):
        ds.assign_coords(station=[7, 8, 10]).tailcal.occurrence_ratio(3, forecast=repaired)


def test_what_cannot_be_repaired_names_the_way_on():
    ds = rain()
    deciles = xt.Quantiles(ds.forecast.quantile([0.1, 0.5, 0.9], "member"))
    for threshold, forecast, message in [
        (1, "forecast", "fit_emos"),
        (1, deciles, 'extrapolate="exponential"'),
        (1, xt.Parametric("uniform", scale=2), "unbounded tail"),
        ([1, 2], xt.smooth(ds.forecast), "one threshold"),
        (-np.inf, xt.smooth(ds.forecast), "finite threshold"),
    ]:
        with pytest.raises(xt.InputError, match=message):
            ds.tailcal.fit_tail(threshold, forecast=forecast)
    with pytest.raises(xt.InputError, match="fit_tail"):
        xt.apply_tail(ds, "forecast")


@pytest.mark.slow
@pytest.mark.parametrize("method", ["fit_tail", "evaluate"])
def test_memory_does_not_grow_with_the_cases_that_do_not_exceed(method):
    def peak(n):
        ds, forecast = gaussian(n)
        threshold = float(ds.obs.quantile(1 - 500 / n))
        return peak_bytes(lambda: getattr(ds.tailcal, method)(threshold, forecast=forecast))

    assert peak(1_200_000) < 1.2 * peak(400_000)
