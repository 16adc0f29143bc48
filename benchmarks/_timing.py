"""What the groups of rows in speed.py share: the clock, the table and the simulated data."""

import multiprocessing
import time
from collections.abc import Callable
from pathlib import Path
from statistics import median
from typing import Any, NamedTuple

import dask
import dask.array as da
import numpy as np
import xarray as xr

THRESHOLDS = [5, 10, 15]
CHUNKS = {"station_id": 14}
MEAN = "`forecast.mean()`"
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
            return f"{ratio:.3g}x the time" if self.target > 1 / 3 else f"{1 / ratio:.3g}x faster"

        ratio = self.ours / self.theirs
        met = "yes" if ratio <= self.target and self.sound else "NO"
        times = f"{self.ours:.3g} s, {self.theirs:.3g} s"
        target = show(self.target) if np.isfinite(self.target) else "-"
        cells = self.work, self.beside, times, show(ratio) + self.remark, target, met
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


def in_own_process(function: Callable[..., Any], *arguments: object) -> tuple[Any, int]:
    """What `function` returns, and the peak memory in bytes of a process that does nothing else."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_with_peak, (function, *arguments))


def _with_peak(function: Callable[..., Any], *arguments: object) -> tuple[Any, int]:
    with dask.config.set(num_workers=2):
        return function(*arguments), peak_memory()


def peak_memory() -> int:
    # getrusage would report the parent's peak, which a child inherits.
    return 1024 * int(Path("/proc/self/status").read_text().split("VmHWM:")[1].split()[0])


def archive(members: int = 51, **sizes: int) -> xr.Dataset:
    """Lazy float32 precipitation, half of it zeros, with the members last."""
    rng, shape = da.random.default_rng(0), tuple(sizes.values())
    chunks = (1, *shape[1:]) if len(shape) > 3 else (14, *shape[1:])
    weather = 0.8 * rng.standard_normal(shape, chunks=chunks, dtype=np.float32)

    def rain(*extra: int) -> da.Array:
        noise = rng.standard_normal(shape + extra, chunks=chunks + extra, dtype=np.float32)
        latent = (weather[..., None] if extra else weather) + 0.6 * noise
        return (3 * da.maximum(latent, 0) ** 1.7).astype(np.float32)

    attrs = {"units": "mm"}
    variables = {
        "forecast": ((*sizes, "number"), rain(members), attrs),
        "obs": (tuple(sizes), rain(), attrs),
    }
    return xr.Dataset(variables)
