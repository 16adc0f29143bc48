"""An argument means the same in every function, and the accessor only calls the functions."""

import inspect

import numpy as np
import pytest
import xarray as xr
from helpers import rain

import xtailcal as xt

WEIGHTED = [
    name
    for name in xt.__all__
    if inspect.isfunction(function := getattr(xt, name))
    and {"ds", "weights"} <= set(inspect.signature(function).parameters)
    and name not in ("binomial_test", "ks_test")  # which refuse all weights
]


def grid():
    ds = rain(stations=6, starts=60, steps=2).rename(station="lat", step="lon")
    return ds.assign_coords(lat=np.linspace(0, 80, 6), lon=[0.0, 10.0])


def call(name, ds, weights):
    smooth = xt.smooth(ds.forecast, "logistic", censor_below=0)
    own = {
        "compare": {"forecast": {"raw": "forecast", "smooth": smooth}},
        "fit_tail": {"forecast": smooth},
        "marginal_difference": {"x": [1]},
        "monitor": {"lead": "24h"},
    }
    return getattr(xt, name)(ds, 2, weights=weights, **own.get(name, {}))


@pytest.mark.slow
@pytest.mark.parametrize("name", WEIGHTED)
def test_area_weights_are_asked_for_alike_in_every_function(name):
    ds = grid()
    expected = call(name, ds, np.cos(np.radians(ds.lat)))
    for word in "auto", "coslat":
        xr.testing.assert_allclose(call(name, ds, word), expected)


def test_the_accessor_gives_what_the_function_gives():
    xr.testing.assert_identical(rain().tailcal.assess(2), xt.assess(rain(), 2))


def test_models_in_files_of_their_own_are_paired_and_compared(tmp_path):
    ds = rain(starts=100)
    ds[["forecast"]].to_netcdf(tmp_path / "old.nc")
    (ds[["forecast"]] * 2).assign_attrs().isel(member=[0, 1, 2]).to_netcdf(tmp_path / "new.nc")
    files = {name: tmp_path / f"{name}.nc" for name in ("old", "new")}
    result = xt.compare(xt.pair(files, ds[["obs"]]), 2)
    doubled = 2 * ds.forecast.isel(member=[0, 1, 2]).rename(member="number")
    expected = xt.compare(ds, 2, forecast={"old": "forecast", "new": doubled})
    np.testing.assert_allclose(result.twcrps, expected.twcrps)
    assert result.model.values.tolist() == ["old", "new"]
