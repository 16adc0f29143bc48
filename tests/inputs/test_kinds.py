"""Ordinary files and statements that are easy to misread. Each is read rightly, or refused."""

import bz2
import gzip
import json
import lzma

import fsspec
import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import run
from scipy import stats

import xtailcal as xt

DAYS = pd.date_range("2021-03-01", periods=12)
VALUES = np.random.default_rng(0).exponential(6, (12, 3)).round(1)


def gauges(values=VALUES, time=DAYS, **attrs):
    coords = {"time": time, "station": ["A", "B", "C"]}
    return xr.DataArray(values, coords, name="tp", attrs={"units": "mm"} | attrs)


def ensemble(**attrs):
    return gauges(**attrs).expand_dims(member=2)


def assert_perfect(ds, n_cases=36):
    assert ds.obs.count() == n_cases
    assert abs(ds.forecast - ds.obs).max() < 1e-5


@pytest.mark.parametrize("library", [gzip, bz2, lzma])
def test_compressed_files_are_read(library, tmp_path):
    gauges().to_netcdf(path := tmp_path / "obs.nc")
    path.write_bytes(packed := library.compress(path.read_bytes()))
    assert_perfect(xt.pair(ensemble(), path))
    path.write_bytes(packed[:-30])
    with pytest.raises(xt.InputError, match="cut short"):
        xt.pair(ensemble(), path)


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_stores_and_files_are_read_at_an_address(tmp_path):
    gauges().to_dataset().to_zarr("memory://kinds/obs.zarr", mode="w")
    ensemble().to_netcdf(tmp_path / "f.nc")
    fsspec.filesystem("memory").pipe("kinds/f.nc", (tmp_path / "f.nc").read_bytes())
    for address in f"file://{tmp_path}/f*.nc", "memory://kinds/f*.nc":
        assert_perfect(xt.pair(address, "memory://kinds/obs.zarr"))
    with pytest.raises(xt.InputError, match="Cannot open the URL"):
        xt.pair(ensemble(), "memory://kinds/absent.nc")


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_sharded_store_is_whole_until_it_loses_a_shard_at_any_depth(tmp_path):
    packed = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}
    encoding = {"tp": {"chunks": (1, 3), "shards": (5, 3), **packed}}
    gauges().to_dataset().to_zarr(store := tmp_path / "o.zarr", group="a/b/c", encoding=encoding)
    assert_perfect(xt.pair(ensemble(), store))
    (store / "a/b/c/tp/c/1/0").unlink()
    with pytest.raises(xt.InputError, match="lacks 1 of its 3 chunks"):
        xt.pair(ensemble(), store)


@pytest.mark.parametrize("is_indexed", [False, True])
def test_ragged_series_are_laid_out_by_station(is_indexed):
    rows = gauges().T.stack(obs=["station", "time"]).reset_index("obs")[2:]
    ragged = xr.Dataset({"tp": rows.variable}, {"time": rows.time.variable})
    ragged["name"] = "station", ["A", "B", "C"], {"cf_role": "timeseries_id"}
    if is_indexed:
        ragged["index"] = (
            "obs",
            np.repeat([0, 1, 2], [10, 12, 12]),
            {"instance_dimension": "station"},
        )
        ragged = ragged.isel(obs=np.random.default_rng(0).permutation(34))
    else:
        ragged["size"] = "station", [10, 12, 12], {"sample_dimension": "obs"}
    assert_perfect(xt.pair(ensemble(), ragged), 34)


def test_a_file_for_each_run_or_member(tmp_path):
    for day in range(3):
        start = "analysis_time", DAYS[[day]], {"standard_name": "forecast_reference_time"}
        one_run = ensemble().isel(time=slice(day + 1, day + 4)).to_dataset()
        one_run.assign_coords(analysis_time=start).to_netcdf(tmp_path / f"run{day}.nc")
        gauges().to_netcdf(tmp_path / f"member{day}.nc")
    assert_perfect(xt.pair(tmp_path / "run*.nc", gauges()), 27)
    with pytest.warns(xt.PairingWarning, match="each is taken as one"):
        assert xt.pair(tmp_path / "member*.nc", gauges()).sizes["member"] == 3


def test_observations_that_state_a_start_are_matched_by_valid_time():
    days = pd.to_timedelta([1, 2, 3], "D")
    coords = {"time": DAYS[::3] - days[0], "step": days, "station": ["A", "B", "C"]}
    obs = xr.DataArray(VALUES.reshape(4, 3, 3), coords, attrs={"units": "mm"})
    forecast = ensemble().assign_coords(time=DAYS - days[0]).expand_dims(step=days[:1])
    assert_perfect(xt.pair(forecast, obs))


@pytest.mark.parametrize("says_so", [[0], [1], [0, 1]])
def test_sums_of_unlike_spacing_are_warned_of_and_the_advice_gives_the_right_pairs(says_so):
    hourly = gauges(time=pd.date_range("2021-03-01 01:00", periods=12, freq="h"))
    coords = {"step": pd.to_timedelta([6, 12], "h"), "station": hourly.station}
    sums = xr.DataArray(VALUES.reshape(2, 6, 3).sum(1), coords, attrs={"units": "mm"})
    sides = [sums.expand_dims(time=DAYS[:1], member=2), hourly]
    for side in says_so:
        sides[side] = sides[side].assign_attrs(cell_methods="time: area: sum")
    with pytest.warns(xt.PairingWarning, match="over 6 h and the observations over 1 h.*period"):
        xt.pair(*sides)
    assert_perfect(xt.pair(*sides, period="6h"), 6)


@pytest.mark.parametrize("side", [0, 1])
def test_a_negative_amount_is_warned_of_and_the_advice_removes_it(side):
    sides = [ensemble().copy(), gauges().copy()]
    sides[side] = sides[side].where(sides[side] > 2, 0).where(sides[side].station != "A", -3)
    with pytest.warns(xt.PairingWarning, match="missing=-3"):
        xt.evaluate(xt.pair(*sides), 5)
    assert xt.evaluate(xt.pair(*sides, missing=-3), 5).n_cases == 24


@pytest.mark.parametrize(
    ("heading", "cells"),
    [("lat,lon", "30S,70W"), ("lat,lon", "S 30.0°,W70"), ("lat,lon (degrees_west)", "-30,70")],
)
def test_hemispheres_are_read(heading, cells, tmp_path):
    lat, lon = np.arange(-80.0, 81, 10), np.arange(0.0, 360, 10)
    grid = xr.DataArray(lat[:, None] + lon / 1000, {"lat": lat, "lon": lon}, attrs={"units": "K"})
    (path := tmp_path / "g.csv").write_text(
        f"date,station,{heading},obs (K)\n2021-03-01,A,{cells},-29.71\n"
    )
    assert_perfect(
        xt.pair(grid.expand_dims(time=DAYS[:1], member=2), path, interpolate="nearest"), 1
    )


def test_two_projections_with_the_same_labels_are_refused():
    def on(array, pole):
        crs = (), 0, {"grid_mapping_name": "rotated", "grid_north_pole_longitude": pole}
        array = array.rename(station="rlon").assign_coords(rlon=[0.0, 1, 2])
        return array.assign_attrs(grid_mapping="crs").to_dataset().assign(crs=crs)

    assert_perfect(xt.pair(on(ensemble(), -170.0), on(gauges(), 190.0)))
    with pytest.raises(xt.InputError, match="grid_north_pole_longitude"):
        xt.pair(on(ensemble(), -170.0), on(gauges(), -162.0))


def test_columns_for_the_unit_of_the_lead_and_for_both_ends_of_a_period():
    keys = {"init": DAYS[:5], "horizon": 1, "horizon_unit": "weeks"}
    forecast = pd.DataFrame(keys | dict.fromkeys(["m1", "m2"], VALUES[7:, 0]))
    obs = pd.DataFrame({"from": DAYS - pd.Timedelta("1D"), "to": DAYS, "obs": VALUES[:, 0]})
    assert_perfect(xt.pair(forecast, obs), 5)


def test_ditto_marks_are_refused_and_a_remark_of_two_lines_is_not(tmp_path):
    rows = [f"{day:%F},1,2,3," for day in DAYS]
    path, heading = tmp_path / "t.csv", "date,m1,m2,obs,remark\n"
    path.write_text(heading + "\n".join([rows[0] + '"wet,\nand late"', *rows[1:], ""]))
    assert xt.pair(path).obs.size == 12
    path.write_text(heading + "\n".join([rows[0] + '"', rows[1] + '"', *rows[2:], ""]))
    with pytest.raises(xt.InputError, match="runs over several lines"):
        xt.pair(path)


def test_the_advice_on_two_gauges_chooses_one():
    table = pd.DataFrame({"date": DAYS, "tipping": VALUES[:, 0], "manual": VALUES[:, 1]})
    table = table.assign(m1=VALUES[:, 0], m2=VALUES[:, 0])
    with pytest.raises(xt.InputError, match=r'variable=\(None, "NAME"\) to one of \'tipping\''):
        xt.pair(table)
    assert_perfect(xt.pair(table, variable=(None, "tipping")), 12)


def test_counts_are_truncated_above_their_bound():
    ds, forecast = (
        xr.Dataset({"obs": ("case", [1.0, 4])}),
        xt.Parametric("poisson", mu=1.5, truncate_below=0),
    )
    wanted = stats.poisson.sf(3, 1.5) / stats.poisson.sf(0, 1.5)
    np.testing.assert_allclose(xt.exceedance_probability(ds, 3, forecast=forecast), wanted)


def counts(*arguments):
    row = json.loads(run("evaluate", *arguments, "--json").stdout)["summary"][0]
    return row["n_cases"], row["n_exceedances"]


def test_selecting_a_lead_keeps_the_period(tmp_path):
    steps = pd.to_timedelta([1, 2, 3], "D")
    totals = xr.DataArray([3.0, 6, 9], {"step": steps}, name="tp", attrs={"units": "mm"})
    totals.expand_dims(time=DAYS[:8], member=2).to_netcdf(tmp_path / "f.nc")
    (0 * gauges()[:, 0] + 3).assign_attrs(units="mm").to_netcdf(tmp_path / "o.nc")
    files = tmp_path / "f.nc", tmp_path / "o.nc"
    assert counts(*files, "--accumulated", "start", "--sel", "step=48h", "-t", 5) == (8, 0)


@pytest.mark.parametrize(
    ("longitudes", "n"), [("-10..10", 5), ("350..10", 5), ("-5", 1), ("0..360", 72)]
)
def test_longitudes_are_selected_round_the_globe(longitudes, n, tmp_path):
    obs = xr.DataArray(np.ones(72), {"lon": np.arange(0, 360, 5.0)})
    xr.Dataset({"obs": obs, "forecast": obs.expand_dims(member=2)}).to_netcdf(tmp_path / "b.nc")
    assert counts(tmp_path / "b.nc", "--sel", f"lon={longitudes}", "-t", 0) == (n, n)
