"""Print the tables of docs/evalues.md: false alarms, delays and the cost of a day, all simulated.

python benchmarks/monitoring.py [--runs N]
"""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from _situations import STATIONS, lasting
from _timing import race
from scipy import stats

import xtailcal as xt

THRESHOLD, BATCH, SOUND_DAYS = stats.norm.ppf(0.95, scale=2**0.5), 20, 365


def runs(
    rng: np.random.Generator, n: int, days: int, lead: int = 1, members: str = "", growth: float = 1
) -> tuple[xr.Dataset, Any]:
    """40 stations with the correlation 0.5. Forecasts that overlap in time share their errors.

    Members are whole fields, or are drawn at each station on its own.
    """

    def errors(shared: float = 0.5) -> np.ndarray:
        shocks = lasting(rng, (n, 40, days + lead - 1), 0, shared)
        return sum(shocks[..., k : k + days] for k in range(lead)) / lead**0.5

    mu, scale = (
        lasting(rng, (n, 40, days), 0, 0.5),
        np.where(np.arange(days) < SOUND_DAYS, 1, growth),
    )
    coords = {"time": pd.date_range("2020", periods=days), "step": pd.Timedelta(days=lead)}
    ds = xr.Dataset({"mu": (STATIONS, mu), "obs": (STATIONS, mu + scale * errors())}, coords)
    if not members:
        return ds, xt.Parametric("normal", loc="mu")
    drawn = [mu + errors(0.5 if members == "fields" else 0) for _ in range(8)]
    return ds.assign(forecast=(("member", *STATIONS), np.array(drawn))), "forecast"


def first_alarms(count: int, days: int, **options: Any) -> np.ndarray:
    """The day of each run's first alarm, or infinity."""
    rng, found = np.random.default_rng(0), []
    for _ in range(-(-count // BATCH)):
        ds, forecast = runs(rng, BATCH, days, **options)
        alarm = ds.tailcal.monitor(THRESHOLD, forecast=forecast, preserve_dims="archive").alarm
        found.append(np.where(alarm.any("time"), alarm.argmax("time"), np.inf))
    return np.concatenate(found)


def false_alarms(count: int) -> Iterator[str]:
    yield "| Runs of 1500 days that ever ring | Lead of 1 start | Lead of 5 |\n| --- | --- | --- |"
    kinds = {
        "": "Distributions",
        "fields": "8 members, as fields",
        "apart": "8 members, drawn apart",
    }
    for members, name in kinds.items():
        shares = [
            np.isfinite(first_alarms(count, 1500, lead=h, members=members)).mean() for h in (1, 5)
        ]
        yield f"| {name} | {shares[0]:.1%} | {shares[1]:.1%} |"


def delays(count: int) -> Iterator[str]:
    yield "\n| After a sound year, errors | Delay, lead of 1 | Lead of 3 |\n| --- | --- | --- |"
    for growth, name in (1.5, "grow by half"), (1.25, "grow by a quarter"), (0.7, "shrink by 30%"):
        late = [first_alarms(count, 1500, lead=h, growth=growth) - SOUND_DAYS + 1 for h in (1, 3)]
        yield f"| {name} | " + " | ".join(f"{np.median(x[x > 0]):.0f} days" for x in late) + " |"


def cost(count: int) -> Iterator[str]:
    ds, forecast = runs(np.random.default_rng(0), 1, 3651)

    def day_after(days: int) -> Any:
        state = ds.isel(time=slice(days)).tailcal.monitor(THRESHOLD, forecast=forecast)
        today = ds.isel(time=[days])
        return lambda: today.tailcal.monitor(THRESHOLD, forecast=forecast, state=state)

    old, young = race(day_after(3650), day_after(10))
    yield f"\nA day's update after ten years takes {old / young:.2f}x as long as after ten days."


if __name__ == "__main__":
    tables = {table.__name__: table for table in (false_alarms, delays, cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=1000)
    parser.add_argument("--only", nargs="+", choices=tables, default=list(tables))
    given = parser.parse_args()
    for key in given.only:
        for line in tables[key](given.runs):
            print(line, flush=True)
