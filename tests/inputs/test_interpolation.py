import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import computing_nothing
from numpy.testing import assert_allclose
from scipy.interpolate import RegularGridInterpolator

import xtailcal as xt

TIMES = pd.date_range("2020", periods=3)
GLOBE = np.arange(-85.0, 90, 10), np.arange(0.0, 360, 10)


def grid(latitudes, longitudes):
    values = np.random.default_rng(0).random((3, 2, len(latitudes), len(longitudes)))
    coords = {"time": TIMES, "member": [0, 1], "lat": latitudes, "lon": longitudes}
    return xr.DataArray(values, coords, name="forecast")


def stations(latitudes, longitudes):
    coords = {"time": TIMES, "station": [f"s{i}" for i in range(len(latitudes))]}
    obs = xr.DataArray(np.zeros((3, len(latitudes))), coords)
    return obs.assign_coords(lat=("station", latitudes), lon=("station", longitudes))


def great_circle(lat, lon, other_lat, other_lon):
    a, b, apart = np.radians(lat), np.radians(other_lat), np.radians(lon - other_lon)
    return 6371 * np.arccos(
        np.clip(np.sin(a) * np.sin(b) + np.cos(a) * np.cos(b) * np.cos(apart), -1, 1)
    )


def anywhere(reach=90):
    return stations(
        *np.random.default_rng(1).uniform([[-reach], [-180]], [[reach], [180]], (2, 300))
    )


@pytest.mark.parametrize("kind", ["regular", "curvilinear", "unstructured"])
def test_nearest_is_the_nearest_on_the_sphere(kind):
    forecast, obs = grid(GLOBE[0][::-1], GLOBE[1]), anywhere(90 if kind == "regular" else 60)
    lat, lon = np.meshgrid(forecast.lat, forecast.lon, indexing="ij")
    apart = great_circle(lat.ravel(), lon.ravel(), obs.lat.values[:, None], obs.lon.values[:, None])
    expected = forecast.values.reshape(3, 2, -1)[..., apart.argmin(axis=1)]
    if kind == "curvilinear":
        forecast = forecast.drop_vars(["lat", "lon"]).rename(lat="j", lon="i")
        forecast = forecast.assign_coords(lat=(("j", "i"), lat), lon=(("j", "i"), lon))
    elif kind == "unstructured":
        forecast = forecast.stack(cell=["lat", "lon"]).reset_index("cell")
    ds = xt.pair(forecast, obs, interpolate="nearest")
    assert_allclose(ds.forecast, expected)
    assert_allclose(ds.grid_distance, apart.min(axis=1))


def test_linear_is_scipys_across_the_date_line_and_stays_lazy():
    forecast, obs = grid(*GLOBE), anywhere(85)
    closed = np.concatenate([forecast, forecast[..., :1]], axis=-1).transpose(2, 3, 0, 1)
    scipys = RegularGridInterpolator((GLOBE[0], np.append(GLOBE[1], 360)), closed)
    with computing_nothing():
        ds = xt.pair(forecast.chunk(time=1, lon=10), obs, interpolate="linear")
    assert_allclose(ds.forecast, scipys((obs.lat, obs.lon % 360)).transpose(1, 2, 0), atol=1e-4)


def test_linear_runs_over_a_pole():
    forecast = grid(*GLOBE)
    found = xt.pair(forecast, stations([87.5], [20]), interpolate="linear").forecast
    row = forecast.sel(lat=85)
    assert_allclose(found[..., 0], 0.75 * row.sel(lon=20) + 0.25 * row.sel(lon=200))


def test_a_missing_cell_spoils_only_places_that_rest_on_it(tmp_path):
    forecast = grid([50.0, 51], [0.0, 1, 2])
    forecast[..., 2] = np.nan
    forecast.to_netcdf(tmp_path / "f.nc", encoding={"forecast": {"_FillValue": -999}})
    found = xt.pair(
        tmp_path / "f.nc", stations([50.5] * 2, [1, 1.2]), interpolate="linear"
    ).forecast
    assert_allclose(found[..., 0], forecast.sel(lon=1).mean("lat"))
    assert found[..., 1].isnull().all()


@pytest.mark.parametrize("method", ["nearest", "linear"])
def test_places_outside_a_region_on_the_date_line_are_dropped(method):
    forecast = grid([0.0, 10], [170.0, 180, -170])
    with pytest.warns(
        xt.PairingWarning, match="2 of 3 places that lie outside the grid: 's1', 's2'"
    ):
        ds = xt.pair(forecast, stations([0, 0, 30], [190, 0, 180]), interpolate=method)
    assert_allclose(ds.forecast[..., 0], forecast.sel(lat=0, lon=-170))


def test_to_another_grid_as_xarray_does():
    forecast, obs = (
        grid([0.0, 2, 4], [10.0, 12, 14]),
        grid([3.0, 1.5], [10.5, 11, 13]).isel(member=0, drop=True),
    )
    with pytest.raises(xt.InputError, match="interpolate="):
        xt.pair(forecast, obs)
    found = xt.pair(forecast, obs, interpolate="linear").forecast
    assert_allclose(found, forecast.interp(lat=obs.lat, lon=obs.lon))


@pytest.mark.parametrize(
    "attrs",
    [{"standard_name": "wind_from_direction"}, {"flag_values": [0, 1]}, {"units": "degrees"}],
)
def test_what_has_no_mean_is_only_taken_from_the_nearest_point(attrs):
    forecast, obs = grid(*GLOBE).assign_attrs(attrs), anywhere().assign_attrs(attrs)
    with pytest.raises(xt.InputError, match='interpolate="nearest"'):
        xt.pair(forecast, obs, interpolate="linear")
    assert xt.pair(forecast, obs, interpolate="nearest").forecast.notnull().all()
