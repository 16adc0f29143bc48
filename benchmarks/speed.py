"""Print the table of docs/performance.md: each row is a ratio of medians from this one run.

    pip install ".[benchmarks]"
    python benchmarks/speed.py [--only GROUP] [--repeats N]

The data are simulated. About 3.6 GB of them are written to a temporary folder.
"""

import argparse
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from statistics import median
from typing import NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr
from scipy import optimize, stats

import xtailcal as xt
from xtailcal.postprocess._crps import crps

THRESHOLDS = [-np.inf, 5, 10, 15]
SAMPLE = Path(__file__).parents[1] / "data_samples"
CHUNKS = {"station_id": 14}
Work = Callable[[], object]
REPEATS = 21


class Row(NamedTuple):
    work: str
    beside: str
    ours: float
    theirs: float
    target: float  # the most that ours / theirs may be
    remark: str = ""
    sound: bool = True  # whether the row's other condition holds

    def __str__(self) -> str:
        def show(ratio: float) -> str:
            return f"{ratio:.3g}x the time" if self.target > 1 else f"{1 / ratio:.3g}x faster"

        ratio = self.ours / self.theirs
        met = "yes" if ratio <= self.target and self.sound else "NO"
        times = f"{self.ours:.3g} s, {self.theirs:.3g} s"
        cells = self.work, self.beside, times, show(ratio) + self.remark, show(self.target), met
        return f"| {' | '.join(cells)} |"


def race(ours: Work, theirs: Work, slow: bool = False) -> tuple[float, float]:
    """Median seconds of each, taken in turns so that a busy machine slows both alike."""
    times: list[list[float]] = [[], []]
    for _ in range(3 if slow else REPEATS):
        for work, record in zip((ours, theirs), times, strict=True):
            start = time.perf_counter()
            work()
            record.append(time.perf_counter() - start)
    return median(times[0]), median(times[1])


def archive(**sizes: int) -> xr.Dataset:
    """Lazy float32 precipitation, half of it zeros, with 51 members."""
    rng, shape = da.random.default_rng(0), tuple(sizes.values())
    chunks = (1, *shape[1:]) if len(shape) > 3 else (14, *shape[1:])
    weather = 0.8 * rng.standard_normal(shape, chunks=chunks, dtype=np.float32)

    def rain(*members: int) -> da.Array:
        noise = rng.standard_normal(shape + members, chunks=chunks + members, dtype=np.float32)
        latent = (weather[..., None] if members else weather) + 0.6 * noise
        return (3 * da.maximum(latent, 0) ** 1.7).astype(np.float32)

    attrs = {"units": "mm"}
    variables = {
        "forecast": ((*sizes, "number"), rain(51), attrs),
        "obs": (tuple(sizes), rain(), attrs),
    }
    return xr.Dataset(variables)


def pooled(ds: xr.Dataset, **options: int) -> Work:
    return lambda: ds.tailcal.combined_ratio(THRESHOLDS).compute(**options)


def by_broadcasting(ds: xr.Dataset) -> xr.DataArray:
    t = xr.DataArray(THRESHOLDS, dims="threshold")
    u = xr.DataArray(np.arange(101) / 100, dims="u")
    v = ds.obs.copy(data=da.random.default_rng(0).random(ds.obs.shape, chunks=ds.obs.chunks))
    tail = (ds.forecast > t).mean("number")
    beyond = (ds.forecast > ds.obs).mean("number") + v * (ds.forecast == ds.obs).mean("number")
    pit = (1 - beyond / tail.where(tail > 0)).fillna(1).where(ds.obs > t)
    return ((pit <= u).sum(ds.obs.dims) / tail.sum(ds.obs.dims)).compute()


def in_dask(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    for place, position in ("first", 0), ("in the middle", 2), ("last", 3):
        dims = list(stations.obs.dims)
        dims.insert(position, "number")
        ds = stations.transpose(*dims)
        ds["forecast"] = ds.forecast.copy(data=np.ascontiguousarray(ds.forecast))
        ds = ds.chunk(CHUNKS)
        times = race(pooled(ds), lambda ds=ds: ds.forecast.mean().compute())
        yield Row(
            f"Stations, dask: `combined_ratio`, members {place}", "`forecast.mean()`", *times, 1.5
        )

    times = race(pooled(ds), lambda: by_broadcasting(ds), slow=True)
    yield Row("The same", "broadcasting in xarray", *times, 1 / 10)
    times = race(pooled(ds, num_workers=2), pooled(ds, num_workers=1))
    yield Row("The same, two threads", "one thread", *times, 1 / 1.6)
    times = race(lambda: ds.tailcal.evaluate(THRESHOLDS, dim="time").compute(), pooled(ds))
    yield Row(
        "Stations, dask: `evaluate` per station and lead", "pooled `combined_ratio`", *times, 10
    )


def gev(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    mean = stations.forecast.mean("number")
    ds = xr.Dataset({"obs": stations.obs, "mu": 0.8 * mean - 0.5, "sigma": 0.5 + 0.4 * mean})
    forecast = xt.Parametric("gev", loc="mu", scale="sigma", shape=0.2, censor_below=0)
    times = race(
        lambda: ds.tailcal.combined_ratio(THRESHOLDS, forecast=forecast),
        lambda: [stats.genextreme.sf(t, -0.2, ds.mu.values, ds.sigma.values) for t in THRESHOLDS],
    )
    yield Row("Stations, memory: censored GEV", "`genextreme.sf` per threshold", *times, 1)


def paper(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    import scores.probability
    import xskillscore

    ds = stations.isel(step=0).copy(deep=True)

    def figure() -> None:
        ds.tailcal.combined_ratio(THRESHOLDS)
        ds.tailcal.severity_ratio(THRESHOLDS)
        ds.tailcal.occurrence_ratio(np.linspace(0, 20, 201))

    times = race(figure, lambda: ds.forecast.mean("number"))
    yield Row(
        "Paper, memory: two curves, occurrence at 201 thresholds",
        '`forecast.mean("number")`',
        *times,
        10,
    )
    peers = {
        "`scores.probability.Pit`": lambda: scores.probability.Pit(
            ds.forecast, ds.obs, ensemble_member_dim="number"
        ).plotting_points(),
        "`xskillscore.rank_histogram`": lambda: xskillscore.rank_histogram(
            ds.obs, ds.forecast, member_dim="number"
        ),
    }
    for name, peer in peers.items():
        times = race(lambda: ds.tailcal.combined_ratio(-np.inf), peer)
        yield Row("Paper, memory: the PIT curve", name, *times, 1 / 50)


def files(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    small, large = folder / "stations.nc", folder / "grid.nc"
    stations.to_netcdf(small)
    with xr.open_dataset(small, chunks=CHUNKS) as ds:
        times = race(pooled(ds), lambda: ds.forecast.mean().compute())
    yield Row("Stations, netCDF: `combined_ratio`", "`forecast.mean()`", *times, 1.5)

    archive(latitude=32, longitude=33, time=730, step=20).to_netcdf(large)
    for method in "combined_ratio", "evaluate":
        # A process of its own, so that the peak memory is this method's alone.
        command = [sys.executable, __file__, "--measure", method, str(large), str(small)]
        *times, peak = json.loads(subprocess.run(command, check=True, capture_output=True).stdout)
        remark = f", peak {peak / 1e9:.2f} GB"
        yield Row(
            f"Grid, netCDF without chunks: `{method}`", "Stations", *times, 12, remark, peak < 1e9
        )


def measure(method: str, *paths: str) -> None:
    def work(path: str) -> Work:
        thresholds = THRESHOLDS[1:] if method == "evaluate" else THRESHOLDS
        return lambda: getattr(xr.open_dataset(path).tailcal, method)(thresholds)

    times = race(*map(work, paths), slow=True)
    # getrusage would report the parent's peak, which a child inherits.
    status = Path("/proc/self/status").read_text()
    print(json.dumps([*times, 1024 * int(status.split("VmHWM:")[1].split()[0])]))


def emos(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=112, n_steps=1, reforecast=True))
    ds = 1000 * ds.squeeze("step").drop_attrs()
    scores = {}

    def ours() -> None:
        scores["ours"] = xt.fit_emos(
            ds.forecast, ds.obs, "gev", dim=["year", "time"], censor_below=0
        ).crps.values

    def nelder_mead(station: xr.Dataset) -> float:
        known = station.obs.notnull().values
        members, y = (
            station.forecast.values[:, known].astype(float),
            station.obs.values[known].astype(float),
        )
        mean, sd = members.mean(0), members.std(0, ddof=1)

        def objective(p: np.ndarray) -> float:
            if p[2] <= 0 or p[3] < 0 or abs(p[4]) > 0.9:
                return np.inf
            with np.errstate(all="ignore"):
                return crps("gev", y, p[0] + p[1] * mean, p[2] + p[3] * sd, p[4], 0.0).crps.mean()

        return optimize.minimize(objective, [0, 1, 0.5, 0.5, 0.1], method="Nelder-Mead").fun

    def theirs() -> None:
        scores["theirs"] = [nelder_mead(ds.isel(station_id=i)) for i in range(112)]

    times = race(ours, theirs, slow=True)
    worst = np.max(scores["ours"] / scores["theirs"] - 1)
    remark = f", CRPS {worst:+.0e} relative at worst"
    yield Row(
        "`fit_emos`, GEV, 112 x 4180 cases",
        "Nelder-Mead per station",
        *times,
        1 / 5,
        remark,
        worst < 1e-8,
    )


def command_line(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    def process(*arguments: object) -> Work:
        return lambda: subprocess.run(
            [sys.executable, *map(str, arguments)], check=True, capture_output=True
        )

    sample = sorted(SAMPLE.glob("*.nc"))
    times = race(
        process(
            "-m",
            "xtailcal",
            "evaluate",
            *sample,
            "-t5mm",
            "-t10mm",
            "-t15mm",
            "-o",
            folder / "result.nc",
        ),
        process("-c", "import xarray, dask.array, netCDF4, scipy.stats"),
    )
    yield Row("`xtailcal evaluate` on the sample", "importing its libraries", *times, 2)


GROUPS = [in_dask, gev, paper, files, emos, command_line]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[group.__name__ for group in GROUPS])
    parser.add_argument("--repeats", type=int, default=REPEATS)
    parser.add_argument("--measure", nargs=3, help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    REPEATS = arguments.repeats
    dask.config.set(num_workers=2)
    if arguments.measure:
        sys.exit(measure(*arguments.measure))

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Beside | Medians | Measured | Target | Met |\n" + "| --- " * 6 + "|")
    data = archive(station_id=112, time=730, step=20).compute()
    with tempfile.TemporaryDirectory() as directory:
        for group in GROUPS:
            if not arguments.only or group.__name__ in arguments.only:
                for row in group(data, Path(directory)):
                    print(row, flush=True)
