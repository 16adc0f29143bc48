"""Rows for the verdicts at stations, and for the commands."""

import os
import shutil
import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import dask
import numpy as np
import pandas as pd
import xarray as xr
from _timing import CHUNKS, MEAN, THRESHOLDS, Row, Work, race

import xtailcal as xt

SAMPLE = Path(__file__).parents[1] / "data_samples"


def assess(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    import scores.probability
    import xskillscore

    ds = stations.chunk(CHUNKS)
    times = race(lambda: xt.assess(ds, THRESHOLDS).compute(), lambda: ds.forecast.mean().compute())
    yield Row("Stations: `assess`", MEAN, *times, 3)

    def by_peers() -> None:
        pooled = ["station_id", "time"]
        dask.compute(
            xskillscore.rank_histogram(ds.obs, ds.forecast, pooled, member_dim="number"),
            scores.probability.brier_score_for_ensemble(
                ds.forecast, ds.obs, "number", THRESHOLDS[0], preserve_dims=["step"]
            ),
            xskillscore.reliability(
                ds.obs > THRESHOLDS[0], (ds.forecast > THRESHOLDS[0]).mean("number"), pooled
            ),
        )

    times = race(
        lambda: xt.assess(ds, THRESHOLDS[0], preserve_dims="step").compute(), by_peers, slow=True
    )
    peers = "rank histogram, Brier score and reliability by `scores` and `xskillscore`"
    yield Row("Stations: `assess` of one threshold, by lead", peers, *times, 1 / 30)

    ds, logistic = (
        ds.assign(mu=ds.forecast.mean("number").persist()),
        xt.Parametric("logistic", loc="mu"),
    )
    times = race(
        lambda: xt.assess(ds, THRESHOLDS, forecast=logistic).compute(),
        lambda: xt.assess(ds, THRESHOLDS, forecast=logistic, trust_range=False).compute(),
    )
    yield Row("Stations: `assess` of a distribution", "without the range of thresholds", *times, 2)


def condense(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    starts = pd.date_range("2020", periods=stations.sizes["time"])
    ds = stations.assign_coords(time=starts).transpose("time", ...)
    high, compressed = ds.obs.quantile(0.99).item(), {"forecast": {"zlib": True, "complevel": 4}}
    months = [f"{month:%Y-%m}" for month in starts[starts.day == 1]]
    for month in months:
        ds.sel(time=month).to_netcdf(folder / f"whole_{month}.nc", encoding=compressed)

    def read_members() -> None:
        for month in months:
            xr.load_dataset(folder / f"whole_{month}.nc")

    def condense_months() -> None:
        for month in months:
            part = xt.condense(xt.pair(folder / f"whole_{month}.nc"), high)
            part.to_netcdf(folder / f"part_{month}.nc")

    def assess_files(pattern: str) -> Work:
        return lambda: xt.assess(xt.pair(folder / pattern), high).compute()

    reading = "reading the members from compressed netCDF"
    times = race(condense_months, read_members, slow=True)
    share = sum(path.stat().st_size for path in folder.glob("part_*")) / ds.forecast.nbytes
    remark = f"; the parts take {share:.1%} of the members' bytes"
    work = "Stations: `condense` of 24 months at the 99% quantile"
    yield Row(work, reading, *times, np.inf, remark, share <= 0.08)
    yield Row(
        "`assess` of those parts", reading, *race(assess_files("part_*"), read_members), 1 / 5
    )
    times = race(assess_files("part_*"), assess_files("whole_*"))
    yield Row("`assess` of those parts", "`assess` of the compressed members", *times, 1 / 5)


def compare(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = stations.assign(other=1.1 * stations.forecast).chunk(CHUNKS)
    times = race(
        lambda: xt.compare(ds, THRESHOLDS, forecast={"a": "forecast", "b": "other"}).compute(),
        lambda: ds[["forecast", "other"]].mean().compute(),
    )
    yield Row("Stations: `compare` of two ensembles", "their two means", *times, 3)


def _command(*arguments: object, **environment: str) -> Work:
    words = [sys.executable, "-m", "xtailcal", *map(str, arguments)]
    return lambda: subprocess.run(
        words, check=True, capture_output=True, env=os.environ | environment
    )


def first_run(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    arguments = "assess", *sorted(SAMPLE.glob("*.nc")), "--report", folder / "report.html"
    caches = {"NUMBA_CACHE_DIR": str(folder / "kernels"), "MPLCONFIGDIR": str(folder / "fonts")}
    command = _command(*arguments, **caches)

    def with_empty_caches() -> None:
        for path in caches.values():
            shutil.rmtree(path, ignore_errors=True)
        command()

    yield Row(
        "The README's command, for the first time",
        "the second",
        *race(with_empty_caches, command, slow=True),
        2,
    )

    def import_xarray() -> None:
        subprocess.run([sys.executable, "-c", "import xarray"], check=True)

    yield Row("The README's command", "`import xarray`", *race(command, import_xarray), 6)
    yield Row("`xtailcal --help`", "`import xarray`", *race(_command("--help"), import_xarray), 0.4)


def monitor(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = stations.isel(step=slice(4), number=slice(11)).assign_coords(
        station_id=1000 + np.arange(stations.sizes["station_id"]),
        time=pd.date_range("2020", periods=stations.sizes["time"]),
        step=pd.to_timedelta([6, 12, 18, 24], "h"),
    )
    ds.obs.to_netcdf(folder / "obs.nc")
    commands = []
    for n_files in 700, 70:
        for day in range(n_files):
            ds.forecast.isel(time=[day]).to_netcdf(folder / f"{n_files}_{day:03}.nc")
        paths = folder / f"{n_files}_*.nc", folder / "obs.nc"
        commands.append(_command("monitor", *paths, "-t", 5, "--state", folder / f"{n_files}.nc"))
        commands[-1]()
    yield Row("`monitor` on 700 files, with nothing new", "on 70", *race(*commands, slow=True), 1.5)
