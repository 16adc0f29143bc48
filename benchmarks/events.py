"""Print the table of docs/events.md: how often `assess` finds a fault in a forecast of an event.

python benchmarks/events.py [--archives N]
"""

import argparse
from collections.abc import Callable

import numpy as np
import pandas as pd
import xarray as xr
from scipy import signal

import xtailcal as xt

N_DAYS, N_LEADS, N_STATIONS, N_MEMBERS = 730, 5, 12, 10
PLACES = {
    "lat": ("station", 50 + 0.5 * (np.arange(N_STATIONS) // 4)),
    "lon": ("station", 8 + 0.7 * (np.arange(N_STATIONS) % 4)),
}


def weather(rng: np.random.Generator, *shape: int, shared: float = 0.5) -> np.ndarray:
    """(day, station, ...): standard normal, lasting for days, and `shared` between stations."""
    noise = (1 - shared) ** 0.5 * rng.normal(size=(shape[0], N_STATIONS, *shape[1:]))
    noise += shared**0.5 * rng.normal(size=(shape[0], 1, *shape[1:]))
    noise[1:] *= (1 - 0.6**2) ** 0.5
    return signal.lfilter([1], [1, -0.6], noise, axis=0)


def archive(rng: np.random.Generator, is_perfect: bool, shared: tuple) -> xr.Dataset:
    """Half of the variance is foreseen, and half of the rest is `shared` with another variable.

    A fifth of the readings are missing. Members that are not perfect are shuffled in each case,
    and so are right for each station, day and variable alone.
    """
    n_times = N_DAYS + N_LEADS
    days = np.arange(N_DAYS)[:, None] + np.arange(1, N_LEADS + 1)
    foreseen = 0.7 * weather(rng, n_times)
    obs = foreseen + 0.5 * (weather(rng, n_times) + shared[0])
    obs[rng.random(obs.shape) < 0.2] = np.nan
    errors = 0.5 * (weather(rng, N_LEADS, N_DAYS, N_MEMBERS) + shared[1]).transpose(2, 0, 1, 3)
    if not is_perfect:
        errors = rng.permuted(errors, axis=-1)
    dims = "time", "step", "station"
    coords = {
        "time": pd.date_range("2021", periods=N_DAYS),
        "step": pd.to_timedelta(np.arange(1, N_LEADS + 1), "D"),
    }
    members = foreseen[days][..., None] + errors
    return xr.Dataset(
        {"forecast": ((*dims, "member"), members), "obs": (dims, obs[days])}, coords | PLACES
    )


def record(rng: np.random.Generator) -> xr.DataArray:
    days = pd.date_range("2001", "2020-12-31")
    return xr.DataArray(weather(rng, len(days)), {"time": days} | PLACES, ["time", "station"])


def regions(ds: xr.Dataset) -> dict[str, xr.DataArray]:
    return {"north": ds.lat > 50.2, "west": ds.lon < 9}


Assess = Callable[[xr.Dataset, xr.Dataset, np.random.Generator], xr.Dataset]
EVENTS: dict[str, Assess] = {
    "Above the 99% quantile of a 20-year record": lambda a, b, rng: xt.assess(
        a, quantile=0.99, climatology=record(rng)
    ),
    "The mean of all stations": lambda a, b, rng: xt.assess(
        xt.aggregate(a, "mean", over="station")
    ),
    "The number of stations above a threshold": lambda a, b, rng: xt.assess(
        xt.aggregate(xt.excess(a, 1), "count", over="station")
    ),
    "The sum in two regions that overlap": lambda a, b, rng: xt.assess(
        xt.aggregate(a, "sum", regions=regions(a))
    ),
    "The maximum within 80 km": lambda a, b, rng: xt.assess(xt.aggregate(a, "max", radius=80)),
    "Three days in a row above a threshold": lambda a, b, rng: xt.assess(
        xt.aggregate(xt.excess(a, 1), "min", window="3D")
    ),
    "Two variables above their thresholds": lambda a, b, rng: xt.assess(
        xt.compound([xt.excess(a, 1), xt.excess(b, 1)])
    ),
}


def share_with_fault(assess: Assess, is_perfect: bool, n_archives: int) -> float:
    n_faults = 0
    for seed in range(n_archives):
        rng = np.random.default_rng([seed, is_perfect])
        shared = weather(rng, N_DAYS + N_LEADS), weather(rng, N_LEADS, N_DAYS, N_MEMBERS)
        result = assess(*(archive(rng, is_perfect, shared) for _ in range(2)), rng)
        n_faults += xt.summary(result)["status"].isin(["fault", "minor"]).mean()
    return n_faults / n_archives


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archives", type=int, default=300)
    n_archives = parser.parse_args().archives
    print("| Event | Perfect members | Members shuffled |\n| --- | --- | --- |")
    for name, assess in EVENTS.items():
        shares = share_with_fault(assess, True, n_archives), share_with_fault(assess, False, 50)
        print(f"| {name} | {shares[0]:.1%} | {shares[1]:.0%} |", flush=True)
