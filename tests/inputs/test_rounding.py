"""A value that reads as the threshold does not exceed it, however it is stored."""

import numpy as np
import pytest
import xarray as xr
from helpers import uniforms
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.cf.units import to_number

TENTHS = np.arange(0, 400)
STORAGES = {
    "float32": ("mm", TENTHS / 10, {"dtype": "f4"}),
    "float32 metres": ("m", TENTHS / 1e4, {"dtype": "f4"}),
    "float64 metres": ("m", TENTHS / 1e4, {}),
    "packed": ("mm", TENTHS / 10, {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}),
    "packed single": (
        "mm",
        TENTHS / 10,
        {"dtype": "i4", "scale_factor": np.float32(0.1), "_FillValue": -1},
    ),
    "packed with offset": (
        "m",
        TENTHS / 1e4,
        {
            "dtype": "i2",
            "scale_factor": np.float32(1e-4),
            "add_offset": np.float32(0.3),
            "_FillValue": 9999,
        },
    ),
}


def stored(kind, path, dims):
    units, values, encoding = STORAGES[kind]
    array = xr.DataArray(
        values.reshape(-1, *[1] * (len(dims) - 1)), dims=dims, attrs={"units": units}
    )
    array.to_dataset(name="rain").to_netcdf(path, encoding={"rain": encoding})
    return xr.load_dataarray(path)


@pytest.mark.slow
@pytest.mark.parametrize("obs_kind", STORAGES)
@pytest.mark.parametrize("member_kind", STORAGES)
def test_every_tenth_of_a_millimetre(tmp_path, obs_kind, member_kind):
    members = stored(member_kind, tmp_path / "members.nc", ["case", "member"])
    obs = stored(obs_kind, tmp_path / "obs.nc", ["case"])
    thresholds = [f"{k / 10} mm" for k in TENTHS]
    for ds in xr.Dataset({"forecast": members, "obs": obs}), xt.pair(members, obs):
        for tail, count in ("upper", TENTHS[::-1]), ("lower", TENTHS):
            result = ds.tailcal.evaluate(thresholds, tail=tail, u=[1])
            assert_allclose(result.n_exceedances, count)
            assert_allclose(result.expected_exceedances, count)
        assert_allclose(ds.tailcal.excess_pit(-np.inf), uniforms(obs))  # each member ties


def test_float32_kelvin_against_celsius():
    celsius = np.arange(-300, 300) / 10
    members = xr.DataArray(
        np.float32(celsius + 273.15)[:, None], dims=["case", "member"], attrs={"units": "K"}
    )
    ds = xt.pair(members, xr.DataArray(celsius, dims="case", attrs={"units": "degC"}))
    result = ds.tailcal.evaluate(celsius, u=[1])
    assert_allclose(result.expected_exceedances, np.arange(600)[::-1])


@pytest.mark.parametrize("dtype", [">f4", "f2", ">f8"])
def test_unusual_floats(dtype):
    values = (TENTHS / 10).astype(dtype)
    ds = xr.Dataset({"obs": ("case", values), "forecast": (("case", "member"), values[:, None])})
    result = ds.tailcal.evaluate(TENTHS / 10, u=[1])
    assert_allclose([result.n_exceedances, result.expected_exceedances], [TENTHS[::-1]] * 2)


def test_the_next_float32_does_exceed():
    above = np.nextafter(np.float32([0.3]), np.float32(1))
    ds = xr.Dataset({"obs": ("case", above), "forecast": (("case", "member"), above[:, None])})
    assert ds.tailcal.occurrence_ratio(0.3) == 1


def test_float32_thresholds_read_as_typed():
    ds = xr.Dataset({"obs": ("case", [0.7]), "forecast": (("case", "member"), [[0.7]])})
    for threshold in np.float32(0.7), xr.DataArray(np.float32([0.7]), dims="case"):
        result = ds.tailcal.evaluate(threshold)
        assert (result.n_exceedances, result.expected_exceedances) == (0, 0)


@pytest.mark.parametrize(
    ("text", "units", "expected"),
    [
        ("5mm", "m", 0.005),
        ("1e1 mm", "kg m-2", 10),
        ("2 kg m**-2", "m of water equivalent", 0.002),
        ("1 inch", "kg/m2", 25.4),
        ("3.6 mm/h", "kg m-2 s-1", 0.001),
        ("-5 °C", "K", 268.15),
        ("273.25 K", "degrees_Celsius", 0.1),
        ("50 degF", "C", 10),
        ("72 km/h", "m s**-1", 20),
        ("20 m/s", "m s-1", 20),
        ("1000 hPa", "Pa", 100000),
        ("50 %", "1", 0.5),
        ("1.5 widgets", "widgets", 1.5),
        ("35000 cfs", "m**3 s**-1", 991.08963072),
        ("2 Inches", "MM", 50.8),
        ("1 ppm", "ppb", 1000),
        ("850 mb", "Pa", 85000),
        ("-inf", "K", -np.inf),
    ],
)
def test_units(text, units, expected):
    assert to_number(text, units, "a threshold") == expected
