"""Rows for raw archives: interpolation, accumulations, tables and GRIB."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from _timing import CHUNKS, MEAN, THRESHOLDS, Row, archive, in_own_process, race

import xtailcal as xt
from xtailcal.cf.log import InputLog
from xtailcal.inputs import Declarations, read_archive


def _at_stations(path: Path) -> None:
    rng, times = np.random.default_rng(0), pd.date_range("2020", periods=225)
    places = {
        "lat": ("station", rng.uniform(-90, 90, 1000)),
        "lon": ("station", rng.uniform(-180, 180, 1000)),
    }
    obs = xr.DataArray(
        rng.gamma(0.5, 4, (225, 1000)),
        {"time": times} | places,
        ("time", "station"),
        attrs={"units": "mm"},
    )
    xt.pair(path, obs, interpolate="linear").tailcal.combined_ratio(THRESHOLDS).compute()


def interpolation(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    grid = archive(time=225, latitude=181, longitude=360)[["forecast"]].transpose(
        "time", "number", ...
    )
    coords = {
        "time": pd.date_range("2020", periods=225),
        "latitude": np.arange(-90.0, 91),
        "longitude": np.arange(360.0),
    }
    grid.assign_coords(coords).to_netcdf(path := folder / "grid.nc")
    times = race(
        lambda: _at_stations(path),
        lambda: xr.open_dataset(path, chunks={"time": 2}).forecast.mean().compute(),
        slow=True,
    )
    peak = in_own_process(_at_stations, path)[1] / 1e9
    work = "A 3 GB grid, interpolated to 1000 stations: `combined_ratio`"
    yield Row(work, MEAN, *times, 1.5, f"; peak {peak:.2f} GB", peak < 1)


def accumulation(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = stations.assign_coords(step=pd.to_timedelta(6 * np.arange(1, 21), "h"))
    totals = ds.forecast.copy(data=ds.forecast.values.cumsum(axis=2)).chunk(CHUNKS)
    ds = ds.chunk(CHUNKS)
    times = race(
        lambda: xt.pair(totals, ds.obs, accumulated="start").tailcal.evaluate(THRESHOLDS).compute(),
        lambda: xt.pair(ds.forecast, ds.obs).tailcal.evaluate(THRESHOLDS).compute(),
    )
    yield Row("Stations: `evaluate` of totals from the start", "of the amounts", *times, 2)


def tables(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = stations.isel(station_id=slice(69), number=slice(11)).round(2)
    ds = ds.assign_coords(
        station_id=1000 + np.arange(69),
        time=pd.date_range("2020", periods=730),
        step=6 * np.arange(1, 21),
    )
    wide = (
        ds.forecast.assign_coords(number=[f"m{i}" for i in range(11)])
        .to_dataset("number")
        .assign(obs=ds.obs)
    )
    for name, data in ("wide", wide), ("long", ds.isel(time=slice(66))):
        data.to_dataframe().to_csv(path := folder / f"{name}.csv")
        times = race(
            lambda path=path: xt.pair(path), lambda path=path: pd.read_csv(path), slow=True
        )
        yield Row(f"A {name} table of a million rows: `pair`", "`pandas.read_csv`", *times, 2)


_HEADER_KEYS = ["paramId", "typeOfLevel", "level", "stepType", "dataType", "number", "dataDate"]
_HEADER_KEYS += ["dataTime", "startStep", "endStep"]


def _write_grib(path: Path, n_rows: int) -> None:
    """5000 messages: 10 starts, 10 steps and 50 members."""
    import eccodes

    message = eccodes.codes_grib_new_from_samples("regular_ll_sfc_grib2")
    keys = {"productDefinitionTemplateNumber": 1, "Ni": 2 * n_rows, "Nj": n_rows}
    keys |= {"latitudeOfFirstGridPoint": 500_000 * (n_rows - 1), "latitudeOfLastGridPoint": 0}
    keys |= {"longitudeOfLastGridPoint": 500_000 * (2 * n_rows - 1), "bitsPerValue": 16}
    keys |= {"iDirectionIncrement": 500_000, "jDirectionIncrement": 500_000}
    eccodes.codes_set_key_vals(message, keys)
    eccodes.codes_set_values(message, np.random.default_rng(0).normal(280, 5, 2 * n_rows**2))
    with open(path, "wb") as file:
        for start, step, member in np.ndindex(10, 10, 50):
            keys = {"dataDate": 20200101 + start, "step": 6 * step, "number": member + 1}
            eccodes.codes_set_key_vals(message, keys)
            eccodes.codes_write(message, file)


def _open_grib(path: Path) -> None:
    read_archive(path, "forecast", Declarations(), InputLog())


def _read_headers(path: Path) -> None:
    import eccodes

    with open(path, "rb") as file:
        while message := eccodes.codes_grib_new_from_file(file, headers_only=True):
            for key in _HEADER_KEYS:
                eccodes.codes_get(message, key)
            eccodes.codes_release(message)


def grib(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    _write_grib(small := folder / "small.grib", 12)
    _write_grib(large := folder / "large.grib", 120)
    times = race(lambda: _open_grib(large), lambda: _read_headers(large), slow=True)
    growth = in_own_process(_open_grib, large)[1] / in_own_process(_open_grib, small)[1]
    remark = f"; {growth:.2f}x the memory of fields a hundredth as large"
    yield Row(
        "Opening 5000 GRIB messages", "ecCodes on their headers", *times, 2, remark, growth < 1.1
    )
