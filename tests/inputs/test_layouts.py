"""The same cases, in the shapes and encodings that users bring, give the clean file's numbers."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from helpers import computing_nothing, rain, run
from numpy.testing import assert_allclose

import xtailcal as xt
from xtailcal.cf import chunks as _chunks

pytestmark = pytest.mark.filterwarnings("ignore:Consolidated metadata")
THRESHOLDS = ["-inf", "0.3 mm", "2 mm"]
NUMBERS = ["combined_ratio", "n_cases", "n_exceedances", "expected_exceedances", "ks_pvalue"]
FILL = 9.969209968386869e36


def clean():
    ds = rain(stations=6, starts=20)
    ds.obs[0, 4, 1] = ds.obs[0, 5, 0] = np.nan  # one valid time
    ds.forecast[1, 2, :, 0] = np.nan
    return ds


def apart(ds):
    return ds[["forecast"]].rename(forecast="tp"), ds[["obs"]].rename(obs="tp")


def on_one_axis(obs, name="time"):
    """The observations at their valid times, with a day to spare at the start."""
    values = xr.concat(
        [obs.isel(step=0, time=[0]) + 50, obs.isel(step=0), obs.isel(step=1, time=[-1])],
        "time",
        coords="minimal",
        compat="override",
    )
    times = pd.date_range("2020-02-10", periods=values.sizes["time"])
    values = values.drop_vars("step").assign_coords(time=times)
    values.tp.attrs = obs.tp.attrs
    return values if name == "time" else values.rename(time=name)


def as_grid(ds, latitude=(50.1, 50.2), longitude=(-0.1, 0.0, 0.1)):
    grid = ds.drop_vars("station").coarsen(station=3).construct(station=("latitude", "longitude"))
    return grid.assign_coords(latitude=list(latitude), longitude=list(longitude))


def metres(ds):
    return ds.assign(tp=(ds.tp / 1000).astype("f4").assign_attrs(units="m"))


def encoded(ds, **encoding):
    ds = ds.copy()
    ds.tp.encoding = encoding
    return ds


def euppbench(fc, obs):
    fc, obs = (metres(x).rename(station="station_id", tp="tp6") for x in (fc, obs))
    fc = fc.rename(member="number").expand_dims(surface=[0.0])
    fc = fc.transpose("station_id", "number", "time", "step", "surface")
    fc = fc.assign_coords(
        model_altitude=("station_id", np.arange(6.0)), station_latitude=("station_id", np.ones(6))
    )
    obs = obs.assign_coords(
        station_name=("station_id", list("abcdef")), altitude=("station_id", np.ones(6))
    )
    return fc.assign(cp6=fc.tp6 / 2), obs.transpose("step", "time", "station_id").assign(
        snow=obs.tp6 * 0
    )


def reforecasts(fc, obs):
    def split(ds):
        ds = ds.drop_vars("time").coarsen(time=4).construct(time=("day", "year")).rename(day="time")
        return ds.assign_coords(time=pd.date_range("2017-01-02", periods=5), year=[1, 2, 3, 4])

    return euppbench_names(split(fc)), euppbench_names(split(obs)).transpose("year", ...)


def euppbench_names(ds):
    return ds.rename(
        {
            old: new
            for old, new in [("station", "station_id"), ("member", "number")]
            if old in ds.dims
        }
    )


def cfgrib(fc, obs, name="valid_time"):
    fc = as_grid(fc).rename(member="number")
    obs = (
        as_grid(on_one_axis(obs, name)).isel(latitude=slice(None, None, -1)).assign_coords(number=0)
    )
    if name == "time":
        obs = obs.assign_coords(
            step=pd.Timedelta(0), valid_time=obs.time.variable.to_base_variable()
        )
    return fc.assign_coords(valid_time=fc.time + fc.step), obs


def iri(fc, obs):
    fc = fc.rename(member="M", time="S", step="L", tp="TP")
    return fc.assign_coords(
        M=("M", np.arange(5), {"standard_name": "realization"}),
        S=fc.S.assign_attrs(standard_name="forecast_reference_time"),
        L=("L", np.float32([1, 2]), {"standard_name": "forecast_period", "units": "days"}),
    ), on_one_axis(obs)


def in_hours(ds):
    return ds.assign_coords(step=("step", [24, 48], {"units": "hours"}))


def in_calendar(ds, calendar="standard"):
    return ds.convert_calendar(calendar, use_cftime=True)


def unwritten(ds):
    return encoded(
        ds.assign(tp=ds.tp.fillna(FILL).astype("f4").assign_attrs(ds.tp.attrs)), _FillValue=None
    )


def unwritten_packed(ds):
    packed = (ds.tp * 10).round().fillna(-32767).astype("i2")
    return ds.assign(tp=packed.assign_attrs(units="mm", scale_factor=0.1))


def out_of_range(ds):
    packed = (ds.tp * 10).round().fillna(9999).astype("i2")
    return ds.assign(
        tp=packed.assign_attrs(units="mm", scale_factor=0.1, valid_range=np.int16([0, 5000]))
    )


def both(change):
    return lambda fc, obs: (change(fc), change(obs))


LAYOUTS = {
    "clean": lambda fc, obs: (fc, obs),
    "EUPPBench stations": euppbench,
    "EUPPBench reforecasts": reforecasts,
    "EUPPBench grids": both(lambda ds: euppbench_names(as_grid(metres(ds)))),
    "cfgrib and ERA5": cfgrib,
    "cfgrib and ERA5 from GRIB": lambda fc, obs: cfgrib(fc, obs, "time"),
    "WeatherBench 2": lambda fc, obs: (
        as_grid(fc).rename(member="sample", step="prediction_timedelta"),
        as_grid(on_one_axis(obs)).transpose("time", "longitude", "latitude"),
    ),
    "climpred": lambda fc, obs: (in_hours(fc).rename(time="init", step="lead"), on_one_axis(obs)),
    "IRI": iri,
    "IMPROVER members": lambda fc, obs: (
        fc.rename(member="realization", time="forecast_reference_time", step="forecast_period"),
        on_one_axis(obs),
    ),
    "packed": both(
        lambda ds: encoded(ds, dtype="i2", scale_factor=0.1, add_offset=100.0, _FillValue=-9999)
    ),
    "missing_value": both(lambda ds: encoded(ds, missing_value=-999.0, _FillValue=None)),
    "default fill": both(unwritten),
    "default fill, converted": lambda fc, obs: (unwritten(metres(fc)), unwritten(obs)),
    "default fill, packed": both(unwritten_packed),
    "valid_range, packed": both(out_of_range),
    "valid_min": both(
        lambda ds: ds.assign(tp=ds.tp.fillna(-9).assign_attrs(units="mm", valid_min=0.0))
    ),
    "lead in hours on one side": lambda fc, obs: (in_hours(fc), obs),
    "cftime": lambda fc, obs: (
        in_calendar(fc, "all_leap"),
        in_calendar(on_one_axis(obs), "all_leap"),
    ),
    "cftime on one side": lambda fc, obs: (in_calendar(fc, "all_leap"), obs),
    "letter case": lambda fc, obs: (
        fc.rename(member="Number", station="STATION", tp="TP"),
        obs.rename(time="Time"),
    ),
    "ids as bytes and strings": lambda fc, obs: (
        fc.assign_coords(station=fc.station.astype("S5")),
        obs.assign_coords(station=obs.station.astype(str)),
    ),
    "ids as integers and padded strings": lambda fc, obs: (
        fc,
        obs.assign_coords(station=[f"{i:05}" for i in obs.station.values]),
    ),
    "ids beside the dimension": lambda fc, obs: (
        fc,
        obs.isel(station=[5, 0, 1, 2, 4, 3])
        .swap_dims(station="spot_index")
        .rename(station="station_id"),
    ),
    "another order": lambda fc, obs: (
        fc,
        obs.isel(station=[3, 1, 0, 5, 2, 4], time=slice(None, None, -1)),
    ),
    "float32 grid": lambda fc, obs: (
        as_grid(fc),
        as_grid(obs, np.float32([50.1, 50.2]), np.float32([-0.1, 0, 0.1])),
    ),
    "0 to 360": lambda fc, obs: (
        as_grid(fc),
        as_grid(obs, longitude=np.float32([359.9, 0, 0.1]))
        .sortby("longitude")
        .rename(latitude="lat", longitude="lon"),
    ),
    "metres against kg m-2": lambda fc, obs: (
        metres(fc),
        obs.assign(tp=obs.tp.assign_attrs(units="kg m-2")),
    ),
    "millimetres against metres": lambda fc, obs: (fc, metres(obs)),
}


def assert_clean(result, expected=None):
    expected = (clean() if expected is None else expected).tailcal.evaluate(THRESHOLDS)
    for name in NUMBERS:
        assert_allclose(result[name], expected[name], rtol=1e-9, err_msg=name)


def through_command(tmp_path, *arguments, thresholds=THRESHOLDS):
    options = [f"--threshold={t}" for t in thresholds]
    outcome = run("evaluate", *arguments, *options, "-o", tmp_path / "result.nc")
    assert outcome.exit_code == 0, outcome.output
    return xr.load_dataset(tmp_path / "result.nc")


@pytest.mark.slow
@pytest.mark.parametrize("layout", LAYOUTS)
def test_layout(tmp_path, layout):
    paths = tmp_path / "prévision 1.ncdf4", tmp_path / "obs [é].nc"
    for ds, path in zip(LAYOUTS[layout](*apart(clean())), paths, strict=True):
        ds.to_netcdf(path, engine="netcdf4")
    assert_clean(through_command(tmp_path, *paths))
    assert run("inspect", *paths).exit_code == 0
    with xr.open_dataset(paths[0]) as fc, xr.open_dataset(paths[1]) as obs:
        assert_clean(xt.pair(fc, obs).tailcal.evaluate(THRESHOLDS))

    opened = [xr.load_dataset(path) for path in paths]
    opened = [ds.chunk({dim: size // 2 + 1 for dim, size in ds.sizes.items()}) for ds in opened]
    with computing_nothing():
        result = xt.pair(*opened).tailcal.evaluate(THRESHOLDS)
    assert_clean(result.compute())


@pytest.mark.parametrize("layout", ["EUPPBench stations", "WeatherBench 2"])
def test_zarr(tmp_path, layout):
    paths = tmp_path / "fc.zarr", tmp_path / "obs.zarr"
    for ds, path in zip(LAYOUTS[layout](*apart(clean())), paths, strict=True):
        ds.chunk(time=7).to_zarr(path, zarr_format=2)
    assert_clean(through_command(tmp_path, *paths))


def test_large_files_are_paired_without_loading_them(tmp_path, monkeypatch):
    monkeypatch.setattr(_chunks, "CHUNK_BYTES", 300)
    fc, obs = apart(clean())
    metres(fc).to_netcdf(tmp_path / "fc.nc")
    on_one_axis(obs).to_netcdf(tmp_path / "obs.nc")
    with computing_nothing():
        ds = xt.pair(tmp_path / "fc.nc", tmp_path / "obs.nc")
    assert ds.forecast.chunks
    assert ds.obs.chunks
    assert_clean(ds.tailcal.evaluate(THRESHOLDS))


@pytest.mark.slow
@pytest.mark.parametrize(
    "split", ["runs of starts", "single starts", "starts and leads", "members"]
)
def test_a_glob_of_files(tmp_path, split):
    fc, obs = apart(clean())
    fc = fc.assign_coords(member=np.arange(5), valid_time=fc.time + fc.step)
    parts = {
        "runs of starts": [fc.isel(time=slice(i, i + 7)) for i in (14, 0, 7)],
        "single starts": [fc.isel(time=i) for i in range(20)],
        "starts and leads": [fc.isel(time=i, step=j) for i, j in np.ndindex(20, 2)],
        "members": [fc.isel(member=i) for i in range(5)],
    }[split]
    for i, part in enumerate(parts):
        part.to_netcdf(tmp_path / f"fc_{i}.nc")
    on_one_axis(obs).to_netcdf(tmp_path / "obs.nc")
    assert_clean(through_command(tmp_path, tmp_path / "fc_*.nc", tmp_path / "obs.nc"))


def test_a_glob_of_files_that_disagree_is_refused(tmp_path):
    fc, _ = apart(clean())
    fc.isel(time=slice(10)).to_netcdf(tmp_path / "a.nc")
    metres(fc).isel(time=slice(10, None)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xt.InputError, match="not in the same units"):
        xt.pair(tmp_path / "*.nc", fc)
    (fc + 1).isel(time=slice(10)).to_netcdf(tmp_path / "b.nc")
    with pytest.raises(xt.InputError, match="do not join"):
        xt.pair(tmp_path / "*.nc", fc)


def test_verif(tmp_path):
    ds = clean().fillna(FILL).astype("f4").drop_attrs()
    ds = ds.rename(
        forecast="ensemble", member="ensemble_member", step="leadtime", station="location"
    )
    ds = ds.assign(
        fcst=ds.ensemble[..., 0], ensemble_mean=ds.ensemble[..., 1], lat=("location", np.ones(6))
    )
    ds = ds.assign_coords(leadtime=np.float32([24, 48]), time=86400.0 * np.arange(20))
    ds = ds.transpose("time", "leadtime", "location", ...)
    encoding = {name: {"_FillValue": None} for name in ds.data_vars}
    ds.to_netcdf(path := tmp_path / "verif.nc", format="NETCDF3_CLASSIC", encoding=encoding)
    assert_clean(through_command(tmp_path, path, thresholds=["-inf", 0.3, 2]))
    assert_clean(xr.open_dataset(path).tailcal.evaluate([-np.inf, 0.3, 2]))
    assert_clean(xt.pair(path, path).tailcal.evaluate([-np.inf, 0.3, 2]))


def test_one_file_with_its_own_axis_of_observations(tmp_path):
    fc, obs = apart(clean())
    fc.rename(time="init").assign(obs=on_one_axis(obs).tp).to_netcdf(tmp_path / "both.nc")
    assert_clean(through_command(tmp_path, tmp_path / "both.nc"))
    one_day = through_command(tmp_path, tmp_path / "both.nc", "--sel", "time=2020-02-25")
    assert (one_day.n_cases == 12).all()


def test_packing_that_was_left_undecoded(tmp_path):
    encoding = {"dtype": "i2", "scale_factor": 0.1, "_FillValue": -1}
    clean().to_netcdf(
        path := tmp_path / "packed.nc", encoding={"obs": encoding, "forecast": encoding}
    )
    assert_clean(xr.open_dataset(path, mask_and_scale=False).tailcal.evaluate(THRESHOLDS))


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["percentile", "greater_than", "above", "less_than_or_equal_to"])
def test_improver_percentiles_and_probabilities(tmp_path, kind):
    ds = clean()
    if kind == "percentile":
        values = ds.forecast.quantile([0.01, 0.5, 0.99], "member")
        forecast = xt.Quantiles(values)
        saved = values.rename(quantile=kind).assign_coords(
            {kind: (kind, np.float32([1, 50, 99]), {"units": "%"})}
        )
        saved = saved.assign_attrs(units="mm").to_dataset(name="tp")
    else:
        points = xr.DataArray([0, 0.3, 2, 5], dims="threshold")
        values = (ds.forecast > points).mean("member").assign_coords(threshold=points)
        forecast = xt.Probabilities(values, relation="above")
        attrs = {"units": "m", "spp__relative_to_threshold": kind}
        saved = (1 - values if "less" in kind else values).assign_attrs(units="1")
        saved = saved.assign_coords(threshold=("threshold", np.float32(points / 1000), attrs))
        saved = saved.to_dataset(name="probability_of_tp_above_threshold")
    saved.to_netcdf(tmp_path / "fc.nc")
    apart(ds)[1].to_netcdf(tmp_path / "obs.nc")
    expected = ds.tailcal.evaluate(THRESHOLDS, forecast=forecast)
    for options in [], ["--variable", "tp"]:
        result = through_command(tmp_path, tmp_path / "fc.nc", tmp_path / "obs.nc", *options)
        xr.testing.assert_allclose(result[NUMBERS], expected[NUMBERS])


def test_partly_shared_stations_are_matched_and_reported():
    fc, obs = apart(clean())
    with pytest.warns(xt.PairingWarning) as caught:
        ds = xt.pair(fc.isel(station=slice(5)), obs.isel(station=[5, 3, 1, 2, 4]))
    assert [str(w.message) for w in caught] == [
        "Dropped 1 of 5 labels of 'station' that only the forecasts have: '101'.",
        "Dropped 1 of 5 labels of 'station' that only the observations have: '106'.",
    ]
    assert "'106'" in ds.tailcal.evaluate(1).attrs["dropped"]
    assert_clean(ds.tailcal.evaluate(THRESHOLDS), clean().isel(station=slice(1, 5)))


def test_valid_times_without_an_observation_are_missing():
    fc, obs = apart(clean())
    with pytest.warns(xt.PairingWarning):
        ds = xt.pair(fc, on_one_axis(obs).isel(time=slice(-2)))
    expected = clean().obs.isel(time=slice(-1))
    expected[:, -1, 1] = np.nan
    assert_allclose(ds.obs.transpose(*expected.dims), expected)


@pytest.mark.parametrize(
    "selection", [{"step": 1}, {"station": 2}, {"time": 3}, {"step": 0, "station": 1}], ids=str
)
def test_a_selection_made_on_one_side(selection):
    fc, obs = apart(clean())
    expected = clean().obs.isel(selection)
    for observations in obs, obs.isel(selection), on_one_axis(obs):
        assert_allclose(
            xt.pair(fc.isel(selection), observations).obs.transpose(*expected.dims), expected
        )


def test_a_region_of_a_global_grid():
    fc, _ = apart(clean())
    fc = as_grid(fc, longitude=(-1, 0, 1))
    world = xr.DataArray(np.arange(360.0), coords={"longitude": np.arange(360)}, name="tp")
    world.attrs["units"] = "mm"
    paired = xt.pair(fc, world.broadcast_like(fc.tp.isel(member=0, longitude=0, drop=True)))
    assert paired.obs.isel(time=0, step=0, latitude=0).values.tolist() == [359, 0, 1]


def test_leads_in_months():
    starts = pd.date_range("2000-01-01", periods=3, freq="YS")
    fc = xr.DataArray(
        np.zeros((3, 2, 4)),
        {"init": starts, "lead": ("lead", [1, 13], {"units": "months"})},
        ["init", "lead", "member"],
    )
    obs = xr.DataArray(
        np.arange(48.0), {"time": pd.date_range("2000-01-01", periods=48, freq="MS")}
    )
    assert xt.pair(fc, obs).obs.values.tolist() == [[1, 13], [13, 25], [25, 37]]


def test_a_doubtful_time_axis_is_settled_by_time_is():
    fc, obs = apart(clean())
    fc.time.attrs["standard_name"] = "time"
    with pytest.raises(xt.InputError, match="set time_is"):
        xt.pair(fc, on_one_axis(obs))
    assert_clean(xt.pair(fc, on_one_axis(obs), time_is="start").tailcal.evaluate(THRESHOLDS))
    valid = xt.pair(fc, on_one_axis(obs), time_is="valid")
    assert_allclose(valid.obs.isel(step=1), on_one_axis(obs).tp[:, :20])
    assert (valid.tailcal.evaluate(1, preserve_dims="step").n_cases == 119).all()


REFUSALS = {
    "different grids": lambda fc, obs: (as_grid(fc), as_grid(obs, longitude=(-0.05, 0.05, 0.15))),
    "different grids.": lambda fc, obs: (as_grid(fc), as_grid(obs, longitude=(-0.1, 0.1, 0.3))),
    "share no cases, as 'station'": lambda fc, obs: (
        fc,
        obs.assign_coords(station=obs.station + 50),
    ),
    "no valid time": lambda fc, obs: (fc.assign_coords(step=fc.step / 5), on_one_axis(obs)),
    "duplicate labels in the observations": lambda fc, obs: (fc, obs.isel(station=[0, 0, 1])),
    "duplicate labels in the observations.": lambda fc, obs: (
        fc,
        on_one_axis(obs).isel(time=[2, 2, 3]),
    ),
    "duplicate labels in the forecasts": lambda fc, obs: (fc.isel(time=[0, 0, 1]), obs),
    "duplicate labels in the forecasts.": lambda fc, obs: (
        fc.isel(time=[0, 0, 1]),
        on_one_axis(obs),
    ),
    "from units 'mm' to 'K'": lambda fc, obs: (fc, obs.assign(tp=obs.tp.assign_attrs(units="K"))),
    "no member dimension": lambda fc, obs: (fc.isel(member=0), obs),
    "how long the lead times": lambda fc, obs: (fc.assign_coords(step=[1, 2]), on_one_axis(obs)),
    "valid time along the forecasts' dimension 'year'": lambda fc, obs: (
        fc.expand_dims(year=[1, 2]),
        on_one_axis(obs),
    ),
    "nothing to match the forecasts' dimension 'station'": lambda fc, obs: (
        fc,
        obs.isel(station=0, drop=True),
    ),
    "'level' matches none": lambda fc, obs: (fc, obs.expand_dims(level=[1, 2])),
    "to one of 'tp', 'cp'": both(lambda ds: ds.assign(cp=ds.tp)),
}


@pytest.mark.parametrize("message", REFUSALS)
def test_refusal(tmp_path, message):
    archives, paths = REFUSALS[message](*apart(clean())), (tmp_path / "fc.nc", tmp_path / "obs.nc")
    message = message.rstrip(".")
    with pytest.raises(xt.InputError, match=message):
        xt.pair(*archives).tailcal.evaluate(1)
    for ds, path in zip(archives, paths, strict=True):
        ds.to_netcdf(path)
    outcome = run("evaluate", *paths, "-t", 1)
    assert outcome.exit_code == 2
    assert message in outcome.stderr
    assert len(outcome.stderr.splitlines()) == 1


@pytest.mark.parametrize(
    "form", ["NETCDF4", "NETCDF3_CLASSIC", "NETCDF3_64BIT", "NETCDF3_64BIT_DATA"]
)
@pytest.mark.parametrize("share", [0.01, 0.5, 0.99])
def test_a_truncated_file_is_refused(tmp_path, form, share):
    path = tmp_path / "cut.nc"
    rain(starts=400).to_netcdf(
        path, format=form, engine="netcdf4", unlimited_dims=["station"] * (share == 0.5)
    )
    assert run("inspect", path).exit_code == 0
    path.write_bytes(path.read_bytes()[: int(share * path.stat().st_size)])
    outcome = run("evaluate", path, "-t", 1)
    assert outcome.exit_code == 2
    assert "cut.nc" in outcome.stderr
    if form != "NETCDF4" and share > 0.1:  # which xarray opens without complaint
        with pytest.raises(xt.InputError, match="truncated"):
            xr.open_dataset(path, engine="netcdf4", decode_times=False).tailcal.evaluate(1)
