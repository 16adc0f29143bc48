"""Rows for `assess` on a globe."""

import functools
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import dask.array as da
import numpy as np
import pandas as pd
import xarray as xr
from _timing import MEAN, Row, archive, in_own_process, peak_memory, race

import xtailcal as xt


def _on_globe(ds: xr.Dataset) -> xr.Dataset:
    return ds.assign_coords(
        time=pd.date_range("2020", periods=ds.sizes["time"]),
        latitude=np.linspace(-90, 90, ds.sizes["latitude"]),
        longitude=np.linspace(0, 360, ds.sizes["longitude"], endpoint=False),
    )


def _write_globe(path: Path, years: int) -> Path:
    ds = archive(11, time=365 * years, latitude=121, longitude=240)
    _on_globe(ds).transpose("time", "number", ...).to_netcdf(path)
    return path


def _assess(path: Path, dim: str | None = None, **options: Any) -> None:
    xt.assess(xr.open_dataset(path), dim=dim, **options).compute()


def _mean(path: Path) -> None:
    xr.open_dataset(path, chunks={"time": 10}).forecast.mean().compute()


def globe(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    one, four = (_write_globe(folder / f"{years}.nc", years) for years in (1, 4))
    _assess(one)  # compiling takes memory too
    high = xr.open_dataset(one).obs.quantile(0.99).item()
    times = race(lambda: _assess(one, threshold=high), lambda: _mean(one))
    yield Row("Globe, one year: `assess` at the 99% quantile", MEAN, *times, 2.5)
    times = race(lambda: _assess(one), lambda: _mean(one))
    yield Row("Globe, one year: `assess` with no options", MEAN, *times, 6)
    times = race(lambda: _assess(one, trust_range=False), lambda: _mean(one))
    yield Row("The same without the range of thresholds", MEAN, *times, 6)

    short, long = (in_own_process(_assess, path)[1] / 1e9 for path in (one, four))
    times = race(lambda: _assess(four), lambda: _mean(four), slow=True)
    remark = f"; peak {long:.2f} GB, which is {long / short:.2f}x that of one year"
    is_flat = long < 1 and long < 1.15 * short
    yield Row("Globe, four years: `assess`, pooled", MEAN, *times, 5, remark, is_flat)

    times = race(lambda: _assess(one, "time"), lambda: _mean(one))
    peak = in_own_process(_assess, one, "time")[1] / 1e9
    yield Row(
        "Globe, one year: `assess`, as a map", MEAN, *times, 10, f"; peak {peak:.2f} GB", peak < 1
    )


def _assess_nearby_maximum(path: Path) -> None:
    xt.assess(xt.aggregate(xr.open_dataset(path), "max", radius="200 km")).compute()


def _assess_against(path: Path, record: Path) -> None:
    _assess(path, quantile=0.999, climatology=record)


def events(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    one, record = _write_globe(folder / "1.nc", 1), folder / "record.nc"
    days = pd.date_range("1990", "2019-12-31")
    values = _on_globe(archive(1, time=len(days), latitude=121, longitude=240)).obs
    seasons = 3 * np.cos(2 * np.pi * days.day_of_year.values / 365).astype(np.float32)
    values = values.copy(data=values.data.rechunk({0: 100}) + seasons[:, None, None])
    values.assign_coords(time=days).to_netcdf(record)

    def mean_of_both() -> None:
        _mean(one)
        xr.open_dataarray(record, chunks={"time": 100}).mean().compute()

    works = [
        ("the maximum within 200 km", MEAN, _assess_nearby_maximum, [one], lambda: _mean(one)),
        (
            "against a seasonal 30-year record",
            "The mean of both",
            _assess_against,
            [one, record],
            mean_of_both,
        ),
    ]
    for name, beside, work, paths, mean in works:
        times = race(functools.partial(work, *paths), mean, slow=True)
        peak = in_own_process(work, *paths)[1] / 1e9
        label, remark = f"Globe, one year: `assess`, {name}", f"; peak {peak:.2f} GB"
        yield Row(label, beside, *times, np.inf, remark, peak < 1)


def _fine_globe(n_starts: int) -> xr.Dataset:
    """0.25 degrees and 51 members, made as they are needed. Uniform values are the quickest."""
    rng, shape, chunks = da.random.default_rng(0), (n_starts, 721, 1440), (10, 16, 1440)

    def noise(*members: int) -> da.Array:
        own = (shape[0], *members, *shape[1:]), (chunks[0], *members, *chunks[1:])
        return rng.random(own[0], chunks=own[1], dtype=np.float32)

    weather, dims = noise(), ("time", "latitude", "longitude")
    members = ("time", "number", *dims[1:]), weather[:, None] + noise(51)
    return _on_globe(xr.Dataset({"forecast": members, "obs": (dims, weather + noise())}))


def full_size(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    from distributed import Client

    ds, shown = _fine_globe(365), ["overall_pvalue", "occurrence_ratio", "finding_ratio"]
    works = {
        "mean": lambda: ds.forecast.mean().compute(),
        "pooled": lambda: xt.assess(ds).compute(),
        "as a map": lambda: xt.assess(ds, dim="time")[shown].compute(),
    }
    limits = {"n_workers": 2, "threads_per_worker": 1, "memory_limit": "1.5 GB"}
    seconds = {}
    for name, work in works.items():
        with Client(host="127.0.0.1", dashboard_address=None, **limits) as client:
            workers, start = set(client.run(peak_memory)), time.perf_counter()
            work()
            seconds[name], peaks = time.perf_counter() - start, client.run(peak_memory)
        if name != "mean":
            remark = f"; peak {max(peaks.values()) / 1e9:.2f} GB a worker"
            label = f"Fine globe, on two workers of 1.5 GB: `assess`, {name}"
            yield Row(label, MEAN, seconds[name], seconds["mean"], 5, remark, set(peaks) == workers)
