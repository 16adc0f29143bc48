"""Simulated archives for the benchmarks. The dimension ``archive`` holds independent repeats."""

from typing import Any

import numpy as np
import xarray as xr
from scipy import signal, stats

import xtailcal as xt

COVERAGE_HEADER = (
    "| Archives | Delta: combined | severity | occurrence "
    "| Bootstrap: combined | severity | occurrence |\n" + "| --- " * 7 + "|"
)


def independent(
    rng: np.random.Generator, archives: int, n: int, expected: float, sharp: bool
) -> tuple[xr.Dataset, xt.Parametric, float]:
    """Ideal normal forecasts, and the threshold that `expected` of `n` cases exceed.

    The forecasts explain 99% of the variance if `sharp`, and else 10%.
    """
    explained = 0.99 if sharp else 0.1
    mu = rng.normal(0, explained**0.5, (archives, n))
    scale = (1 - explained) ** 0.5
    dims = "archive", "case"
    ds = xr.Dataset({"mu": (dims, mu), "obs": (dims, rng.normal(mu, scale))})
    return ds, xt.Parametric("normal", loc="mu", scale=scale), stats.norm.isf(expected / n)


def ensembles(rng: np.random.Generator, archives: int, n: int, members: int) -> xr.Dataset:
    """Rain, dry on half of the days, with the observation drawn as one more member."""
    weather = rng.standard_normal((archives, n, 1), np.float32)
    noise = rng.standard_normal((archives, n, members + 1), np.float32)
    rain = (3 * np.maximum(0.8 * weather + 0.6 * noise, 0) ** 1.7).round(1)
    dims = "archive", "case"
    return xr.Dataset({"forecast": ((*dims, "member"), rain[..., 1:]), "obs": (dims, rain[..., 0])})


def stations(rng: np.random.Generator, archives: int, memory: float, days: int = 730) -> xr.Dataset:
    """Ideal forecasts N(mu, 1) at 40 stations whose errors have the correlation 0.5.

    The errors have the lag-one correlation `memory`. The signal ``mu`` is correlated likewise.
    """

    def field() -> np.ndarray:
        shared, own = rng.normal(size=(archives, 1, days)), rng.normal(size=(archives, 40, days))
        noise = (shared + own) / 2**0.5
        noise[..., 1:] *= (1 - memory**2) ** 0.5
        return signal.lfilter([1], [1, -memory], noise)

    mu, dims = field(), ("archive", "station", "time")
    return xr.Dataset({"mu": (dims, mu), "obs": (dims, mu + field())})


def covers(ds: xr.Dataset, options: dict[str, Any]) -> xr.Dataset:
    """Whether each archive's 95% intervals hold the ratios of a perfect forecast."""
    covered = xr.Dataset()
    for method in "delta", "bootstrap":
        for ratio in "combined", "severity", "occurrence":
            truth = 1 if ratio == "occurrence" else options["u"]
            interval = ds.tailcal.confidence_interval(ratio=ratio, method=method, **options)
            covered[f"{method} {ratio}"] = (interval.lower <= truth) & (truth <= interval.upper)
    return covered
