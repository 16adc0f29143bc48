import itertools

import numpy as np
import pytest
import xarray as xr
from helpers import rain
from numpy.testing import assert_allclose
from scipy import integrate, stats

import xtailcal as xt
from xtailcal.forecasts._integrals import censored_crps

LAWS = [("normal", 0, stats.norm()), ("logistic", 0, stats.logistic())]
LAWS += [("gev", x, stats.genextreme(-x)) for x in (-0.4, -1e-4, -1e-9, 0, 3e-6, 0.2, 0.6)]


@pytest.mark.slow
@pytest.mark.parametrize("floor", [-np.inf, -9, 0, 7])
@pytest.mark.parametrize(("family", "shape", "law"), LAWS)
def test_crps_agrees_with_quadrature_and_its_gradient_with_differences(family, shape, law, floor):
    loc, scale, y = 0.7, 1.3, np.array([-12, -1, 0, 0.4, 3, 15.0])
    bound, (start, end) = (floor - loc) / scale, law.support()

    def integral(function, low, high):
        cuts = np.unique(np.clip([low, start, -30, 0, 30, end, high], low, high))
        return sum(integrate.quad(function, a, b)[0] for a, b in itertools.pairwise(cuts))

    with np.errstate(all="ignore"):
        expected = [
            scale
            * (
                integral(lambda x: law.cdf(x) ** 2, max(bound, -60), z)
                + integral(lambda x: law.sf(x) ** 2, z, 1e3)
                + integrate.quad(lambda x: law.sf(x) ** 2, 1e3, np.inf)[0]
            )
            for z in np.maximum((y - loc) / scale, bound)
        ]
        found = censored_crps(family, y, loc, scale, shape, floor)
        assert_allclose(found.crps, expected, atol=1e-7)
        for slope, (dl, ds) in (found.by_loc, (1e-4, 0)), (found.by_scale, (0, 1e-4)):
            up, down = (
                censored_crps(family, y, loc + k * dl, scale + k * ds, shape, floor).crps
                for k in (1, -1)
            )
            assert_allclose(slope, (up - down) / 2e-4, atol=1e-5)


@pytest.mark.parametrize(
    ("family", "score", "coefficients"),
    [
        ("logistic", 0.79476, {"a": -1.048, "b": 0.936, "c": 0.349, "d": 0.759}),
        ("gev", 0.80872, {"a": -1.476, "b": 0.816, "c": 0.621, "d": 0.937, "shape": -0.053}),
    ],
)
def test_the_minimum_on_real_forecasts(reference, family, score, coefficients):
    ds = xr.load_dataset(reference / "frankfurt.nc").sel(time=slice("2014-12-31"))
    fit = xt.fit_emos(ds.forecast, ds.obs, family, censor_below=0)
    assert fit.converged
    assert fit.n_cases == 2896
    assert_allclose(fit.crps, score, atol=1e-4)
    assert_allclose([fit[name] for name in coefficients], list(coefficients.values()), atol=2e-3)


def test_true_coefficients_are_recovered_in_kelvin():
    rng, n = np.random.default_rng(0), 40_000
    members = 280 + rng.normal(0, 5, (n, 1)) + rng.uniform(0.2, 3, (n, 1)) * rng.normal(size=(n, 8))
    obs = rng.normal(28 + 0.9 * members.mean(1), 0.5 + 0.8 * members.std(1, ddof=1))
    fit = xt.fit_emos(
        xr.DataArray(members, dims=["time", "member"]), xr.DataArray(obs, dims="time"), "normal"
    )
    assert_allclose(
        [fit.a + 280 * fit.b, fit.b, fit.c, fit.d], [280, 0.9, 0.5, 0.8], atol=4 * 2 / n**0.5
    )


def test_dry_and_empty_stations_are_flagged():
    ds = rain(stations=4, starts=200)
    ds.obs[0], ds.obs[1], ds.forecast[3] = 0, np.nan, 0
    fit = xt.fit_emos(ds.forecast, ds.obs, "gev", censor_below=0)
    assert fit.converged.dims == ("station", "step")
    assert fit.converged.all("step").values.tolist() == [False, False, True, True]
    assert fit.a[:2].isnull().all()
    forecast = xt.apply_emos(fit, ds.forecast)
    assert ds.tailcal.evaluate(
        1, forecast=forecast, preserve_dims="station"
    ).n_cases.values.tolist() == [0, 0, 400, 400]


def test_coefficients_are_saved_matched_by_label_and_converted(tmp_path):
    ds = rain(starts=200)
    eager = xt.fit_emos(ds.forecast, ds.obs, "gev", censor_below=0)
    chunked = ds.chunk(time=70, member=2, station=2)
    xt.fit_emos(chunked.forecast, chunked.obs, "gev", censor_below=0).to_netcdf(
        tmp_path / "emos.nc"
    )
    saved = xr.load_dataset(tmp_path / "emos.nc")
    xr.testing.assert_allclose(saved, eager)

    other = rain(seed=1, members=9).isel(station=[2, 0], step=1)
    own = saved.sel(station=other.station, step=other.step)
    loc = own.a + own.b * other.forecast.mean("member")
    scale = own.c + own.d * other.forecast.std("member", ddof=1)
    expected = stats.genextreme.sf(2, -own["shape"].values[:, None], loc, scale)
    in_metres = (other.forecast / 1000).assign_attrs(units="m")
    assert_allclose(
        other.tailcal.exceedance_probability(2, forecast=xt.apply_emos(saved, in_metres)), expected
    )
    with pytest.raises(xt.InputError, match="no value for 'station' '101'"):
        xt.apply_emos(saved.isel(station=[1, 2]), other.forecast)
    with pytest.raises(xt.InputError, match="not coefficients"):
        xt.apply_emos(ds, other.forecast)


def test_smooth_takes_the_mean_and_deviation_of_the_members_present():
    ds = rain()
    ds.forecast[0, :, :, 0] = np.nan
    mean, sd = ds.forecast.mean("member").values, ds.forecast.std("member", ddof=1).values
    with np.errstate(all="ignore"):
        expected = np.where(sd > 0, stats.logistic.sf(1, mean, sd), mean > 1)
    forecast = xt.smooth(ds.forecast, "logistic", censor_below=0)
    assert_allclose(ds.tailcal.exceedance_probability(1, forecast=forecast), expected)


@pytest.mark.slow
def test_on_heavy_tailed_rain_only_the_diagnostics_tell_logistic_from_gev():
    size = {"n_stations": 8, "n_steps": 1}
    past = xt.pair(*xt.simulate.precipitation_archive(reforecast=True, **size))
    ds = xt.pair(*xt.simulate.precipitation_archive(n_starts=2000, **size))
    fits = {
        name: xt.fit_emos(past.forecast, past.obs, name, censor_below=0)
        for name in ("logistic", "gev")
    }
    assert all(fit.converged.all() for fit in fits.values())
    assert_allclose(fits["logistic"].crps.mean(), fits["gev"].crps.mean(), rtol=0.03)
    models = {name: xt.apply_emos(fit, ds.forecast) for name, fit in fits.items()}
    result = ds.tailcal.evaluate("10 mm", forecast=models, block={"time": 10})
    assert "tail too light" in result.tailcal.summary().verdict["logistic"]
    assert result.sup_distance.sel(model="gev") < result.sup_distance.sel(model="logistic") / 2


def test_coefficients_of_stacked_places_save_and_apply(tmp_path):
    ds = rain(starts=60).stack(cell=["station", "step"])
    fit = xt.fit_emos(ds.forecast, ds.obs)
    fit.to_netcdf(tmp_path / "fit.nc")
    members = ds.forecast.isel(cell=[3, 0])
    chances = [
        xr.Dataset().tailcal.exceedance_probability(1, forecast=xt.apply_emos(each, members))
        for each in (fit, xr.load_dataset(tmp_path / "fit.nc"))
    ]
    assert_allclose(*chances)
