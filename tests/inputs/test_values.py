"""Codes, ranges, packing and units: read rightly, or doubted with advice that works."""

import re
import shlex

import numpy as np
import pytest
import xarray as xr
from helpers import rain, run
from numpy.testing import assert_allclose

import xtailcal as xt

COUNTS = ["n_cases", "n_exceedances", "expected_exceedances"]


def assert_counts(result, ds, threshold=1):
    expected = ds.tailcal.evaluate(threshold)
    assert_allclose(*([x[name].item() for name in COUNTS] for x in (result.compute(), expected)))


def following_the_advice(tmp_path, *archives, option):
    """The result of the command, run again with the option that its note or error names."""
    paths = [
        x if not hasattr(x, "to_netcdf") else tmp_path / f"{i}.nc" for i, x in enumerate(archives)
    ]
    for archive, path in zip(archives, paths, strict=True):
        if archive is not path:
            archive.to_netcdf(path)
    arguments = ["evaluate", *paths, "-t", "1mm", "-o", tmp_path / "result.nc"]
    advice = re.search(rf"{option} \S+", run(*arguments).stderr)[0].rstrip(",.")
    advice = advice.replace("UNITS", "m").replace("GROUP", "gauges")
    outcome = run(*arguments, *shlex.split(advice))
    assert (outcome.exit_code, outcome.stderr) == (0, "")
    return xr.load_dataset(tmp_path / "result.nc")


@pytest.mark.slow
@pytest.mark.parametrize("code", [-999, -9999, -99.9, 9999, 1e20])
@pytest.mark.parametrize("name", ["obs", "forecast"])
def test_an_undeclared_code(tmp_path, code, name):
    ds = rain()
    ds[name][1, 7, 1] = np.nan
    in_metres = ds.assign(forecast=(ds.forecast / 1000).assign_attrs(units="m"))
    coded = in_metres.fillna(code).astype("f4")
    for data in coded, coded.chunk(time=9), xt.pair(coded, coded):
        with pytest.warns(xt.PairingWarning, match=re.escape(f"missing={code:g}")) as caught:
            result = data.tailcal.evaluate(1, preserve_dims="time").compute()
        assert len(caught) == 1
        assert f"hold {code:g}" in result.tailcal.summary().note.iloc[0]
    with pytest.warns(xt.PairingWarning, match="missing="):
        coded.chunk(time=9).tailcal.occurrence_ratio(1).compute()
    assert_counts(coded.tailcal.declare(missing=code).tailcal.evaluate(1), ds)
    assert_counts(xt.pair(coded, coded, missing={name: code}).tailcal.evaluate(1), ds)
    assert_counts(following_the_advice(tmp_path, coded, option="--missing"), ds)


def test_a_real_999_is_no_code():
    ds = (rain() + 990).clip(max=999)
    assert ds.obs.max() == 999
    assert ds.tailcal.evaluate(995).suspect_values == 0


@pytest.mark.parametrize("chunks", [None, {"step": 1, "time": 15}])
def test_sums_that_never_fall_and_a_lead_of_zeros(chunks):
    ds = rain(steps=3)
    for forecast, message in [
        (ds.forecast.cumsum("step"), "accumulated"),
        (ds.forecast.where(ds.step != ds.step[1], 0), "zero at the lead time 48"),
    ]:
        data = ds.assign(forecast=forecast)
        with pytest.warns(xt.PairingWarning, match=message):
            (data.chunk(chunks) if chunks else data).tailcal.evaluate(1, dim="time").compute()
    assert ds.cumsum("step").tailcal.evaluate(1).suspect_values == 0


def test_a_range_that_hides_most_values():
    ds = rain() + 273
    ds.obs.attrs["valid_range"] = [-50.0, 50.0]
    with pytest.warns(xt.PairingWarning, match="outside their valid range"):
        ds.tailcal.evaluate(1)


@pytest.mark.filterwarnings("ignore:Consolidated metadata")
def test_a_fill_value_of_zero(tmp_path):
    ds = rain()
    ds.to_zarr(store := tmp_path / "a.zarr", zarr_format=2, encoding={"obs": {"_FillValue": 0}})
    assert_counts(following_the_advice(tmp_path, store, option="--missing"), ds)
    with pytest.raises(xt.InputError, match="mask_and_scale=False"):
        xt.pair(ds, xr.open_zarr(store), missing=np.nan)
    undecoded = xr.open_zarr(store, mask_and_scale=False)
    assert_counts(xt.pair(ds, undecoded, missing=np.nan).tailcal.evaluate(1), ds)


@pytest.mark.slow
def test_units_on_one_side_only(tmp_path):
    ds = rain()
    bare = (ds.forecast / 1000).drop_attrs(deep=False)
    with pytest.warns(xt.PairingWarning, match="'mm' is assumed|times as much") as caught:
        assert "No units" in xt.pair(bare, ds.obs).tailcal.evaluate(1).attrs["assumptions"]
    assert ["times as much" in str(x.message) for x in caught] == [False, True]
    for units in "m", ("m", None), {"forecast": "m"}:
        assert_counts(xt.pair(bare, ds.obs, units=units).tailcal.evaluate(1), ds)
    assert_counts(following_the_advice(tmp_path, bare, ds.obs, option="--units"), ds)
    both = ds.drop_vars("forecast").assign(tp=bare)
    assert_counts(following_the_advice(tmp_path, both, option="--units"), ds)
    assert_counts(both.tailcal.declare(units={"tp": "m"}).tailcal.evaluate(1), ds)


def test_groups(tmp_path):
    ds = rain()
    tree = xr.DataTree.from_dict({"radar": ds[["obs"]] * 2, "gauges": ds[["obs"]]})
    assert_counts(following_the_advice(tmp_path, ds.forecast, tree, option="--group"), ds)
    assert_counts(xt.pair(ds.forecast, tree, group="/gauges").tailcal.evaluate(1), ds)
    with pytest.raises(xt.InputError, match="no group 'rain': choose from 'radar', 'gauges'"):
        xt.pair(ds.forecast, tree, group="rain")


def fitted_to_range(array):
    low, high = float(array.min()) - 3e-4, float(array.max())
    step = (high - low) / 65000
    return {
        "dtype": "i2",
        "scale_factor": step,
        "add_offset": (low + high) / 2,
        "_FillValue": -32767,
    }


def test_a_packing_fitted_to_the_range_still_holds_round_numbers(tmp_path):
    ds, thresholds = rain(), np.arange(40) / 10
    ds.to_netcdf(tmp_path / "a.nc", encoding={name: fitted_to_range(ds[name]) for name in ds})
    packed = xr.load_dataset(tmp_path / "a.nc")
    assert packed.obs.min() != 0
    for tail in "upper", "lower":
        found, expected = (x.tailcal.evaluate(thresholds, tail=tail) for x in (packed, ds))
        xr.testing.assert_allclose(found.combined_ratio, expected.combined_ratio)


def test_each_file_of_a_glob_keeps_its_own_range_and_packing(tmp_path):
    ds = rain()
    ds["forecast"] = ds.forecast.where(ds.time > ds.time[9], ds.forecast.clip(max=1))
    first, second, third = (
        ds.forecast.isel(time=slice(i, j)) for i, j in [(0, 10), (10, 20), (20, 40)]
    )
    first.assign_attrs(valid_range=[0, 1.0]).to_netcdf(tmp_path / "a.nc")
    second.to_netcdf(tmp_path / "b.nc", encoding={"forecast": fitted_to_range(second)})
    third.astype("f4").assign_attrs(units="kg m-2").to_netcdf(tmp_path / "c.nc")
    for threshold in 0, 0.3, 2.7:
        assert_counts(xt.pair(tmp_path / "*.nc", ds.obs).tailcal.evaluate(threshold), ds, threshold)


def test_a_control_joins_its_perturbed_members(tmp_path):
    ds = rain().assign_coords(member=range(5))
    ds.forecast.isel(member=0).to_netcdf(tmp_path / "cf.nc")
    ds.forecast.isel(member=slice(1, None)).to_netcdf(tmp_path / "pf.nc")
    assert_counts(xt.pair(tmp_path / "*.nc", ds.obs).tailcal.evaluate(1), ds)


def test_a_glob_cannot_hide_another_level(tmp_path):
    ds = rain()
    for name, times, level in ("a", slice(20), 850.0), ("b", slice(20, None), 500.0):
        ds.forecast.isel(time=times).assign_coords(level=level).to_netcdf(tmp_path / f"{name}.nc")
    with pytest.raises(xt.InputError, match="level"):
        xt.pair(tmp_path / "*.nc", ds.obs.assign_coords(level=850.0))


@pytest.mark.parametrize(
    ("attrs", "values", "cases"),
    [
        ({"valid_range": "0, 100"}, [1.0, 200], 1),
        ({"valid_max": "100"}, [1.0, 200], 1),
        ({"_Unsigned": "true", "valid_range": np.int16([0, -6])}, np.int16([7, -100, -3]), 2),
    ],
    ids=str,
)
def test_unusual_ranges(attrs, values, cases):
    ds = xr.Dataset({"obs": ("case", values, attrs)})
    assert ds.tailcal.evaluate(0, forecast=xt.Parametric("normal")).n_cases == cases


def test_anomalies_convert_without_an_offset():
    difference = {"units_metadata": "temperature: difference"}
    ds = rain()
    anomalies = xt.pair(
        ds.forecast.assign_attrs(difference, units="K"),
        ds.obs.assign_attrs(difference, units="degC"),
    )
    result = anomalies.tailcal.evaluate("1.8 degF")
    assert_counts(result, ds)
    assert "1.8 degF" in [
        text.get_text() for text in result.tailcal.plot().findobj(lambda x: hasattr(x, "get_text"))
    ]


def test_only_water_on_the_ground_converts_by_its_density():
    ds = rain()
    with pytest.raises(xt.InputError, match="Cannot convert"):
        xt.pair(ds.forecast.assign_attrs(units="kg kg-1"), ds.obs.assign_attrs(units="ug m-3"))


def test_units_that_live_in_the_data():
    import pint

    ds, quantity = rain(), pint.UnitRegistry(force_ndarray_like=True).Quantity
    forecast = ds.forecast.copy(data=quantity(ds.forecast.values / 1000, "m")).drop_attrs(
        deep=False
    )
    assert_counts(xt.pair(forecast, ds.obs).tailcal.evaluate("1 mm"), ds)
    hours = ds.map(lambda x: (x * 3600).round().astype("m8[s]").drop_attrs(deep=False))
    for array in hours.values():
        array.encoding["units"] = "hours"
    assert_counts(hours.tailcal.evaluate("60 min"), ds)
