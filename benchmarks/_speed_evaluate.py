"""Rows for the ratios and `evaluate` at stations."""

import subprocess
import sys
from collections.abc import Iterator
from pathlib import Path

import dask.array as da
import numpy as np
import xarray as xr
from _timing import CHUNKS, MEAN, THRESHOLDS, Row, Work, archive, in_own_process, race
from scipy import stats

import xtailcal as xt

SAMPLE = Path(__file__).parents[1] / "data_samples"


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
        yield Row(f"Stations, dask: `combined_ratio`, members {place}", MEAN, *times, 1.5)

    times = race(pooled(ds), lambda: by_broadcasting(ds), slow=True)
    yield Row("The same", "broadcasting in xarray", *times, 1 / 10)
    times = race(pooled(ds, num_workers=2), pooled(ds, num_workers=1))
    two, one = race(*(lambda n=n: ds.forecast.mean().compute(num_workers=n) for n in (2, 1)))
    remark = f", the mean {one / two:.3g}x"
    yield Row("The same, two threads", "one thread", *times, two / one / 0.9, remark)
    times = race(lambda: ds.tailcal.evaluate(THRESHOLDS, dim="time").compute(), pooled(ds))
    yield Row(
        "Stations, dask: `evaluate` per station and lead", "pooled `combined_ratio`", *times, 10
    )


def verdicts(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    ds = stations.chunk(CHUNKS)
    ranks = {"forecast": xt.Ensemble("forecast", method="rank"), "block": {"time": 10}}
    rows = {
        "ranks and blocks, per station and lead": (ranks | {"dim": "time"}, 15),
        "ranks and blocks, pooled": (ranks, 1.5),
        'of `smooth(..., "logistic")`': ({"forecast": xt.smooth(ds.forecast, "logistic")}, 5),
    }
    for name, (options, target) in rows.items():
        times = race(
            lambda options=options: ds.tailcal.evaluate(THRESHOLDS[1:], **options).compute(),
            lambda: ds.forecast.mean().compute(),
        )
        yield Row(f"Stations, dask: `evaluate`, {name}", MEAN, *times, target)


def assess(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    for name, data in (
        ("", stations),
        (", rounded observations", stations.assign(obs=stations.obs.round(1))),
    ):
        ds = data.chunk(CHUNKS)
        times = race(
            lambda ds=ds: ds.tailcal.assess(THRESHOLDS[1:]).compute(),
            lambda ds=ds: ds.forecast.mean().compute(),
        )
        yield Row(f"Stations, dask: `assess`{name}", MEAN, *times, 3)


def compare(stations: xr.Dataset, folder: Path) -> Iterator[Row]:
    import scores.probability

    ds = stations.assign(other=1.1 * stations.forecast).chunk(CHUNKS)
    models, finite = {"a": "forecast", "b": "other"}, THRESHOLDS[1:]

    def ours() -> None:
        ds.tailcal.compare(finite, forecast=models).compute()

    times = race(ours, lambda: ds[["forecast", "other"]].mean().compute())
    yield Row("Stations, dask: `compare` of two ensembles", "their two means", *times, 3)
    peer = scores.probability.tail_tw_crps_for_ensemble
    # One threshold of one model, as six take minutes.
    one, theirs = race(
        ours, lambda: peer(ds.forecast, ds.obs, "number", finite[0]).compute(), slow=True
    )
    yield Row("The same", "six times `tail_tw_crps_for_ensemble`", one, 6 * theirs, 1 / 10)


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
    yield Row("Stations, netCDF: `combined_ratio`", MEAN, *times, 1.5)

    archive(latitude=32, longitude=33, time=730, step=20).to_netcdf(large)
    for method in "combined_ratio", "evaluate":
        times, peak = in_own_process(_race_files, method, large, small)
        remark = f", peak {peak / 1e9:.2f} GB"
        yield Row(
            f"Grid, netCDF without chunks: `{method}`", "Stations", *times, 12, remark, peak < 1e9
        )


def _race_files(method: str, *paths: Path) -> tuple[float, float]:
    def work(path: Path) -> Work:
        thresholds = THRESHOLDS[1:] if method == "evaluate" else THRESHOLDS
        return lambda: getattr(xr.open_dataset(path).tailcal, method)(thresholds)

    return race(*map(work, paths), slow=True)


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
