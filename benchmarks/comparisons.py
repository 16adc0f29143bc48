"""Print the table of docs/scores.md: how often two equally good forecasts are told apart.

python benchmarks/comparisons.py [--archives N]
"""

import argparse
import itertools

import numpy as np
import xarray as xr
from _situations import STATIONS, lasting
from scipy import stats

import xtailcal as xt


def pvalues(rng: np.random.Generator, weather: float, errors: float, shared: float) -> xr.Dataset:
    """Each forecast knows the signal but for an error of its own, at 20 stations for two years."""
    signal, noise, *own = (
        lasting(rng, (1, 20, 730), memory, shared) for memory in (weather, weather, errors, errors)
    )
    ds = xr.Dataset({"obs": (STATIONS, 0.8 * signal + 0.6 * noise)})
    models = {
        name: xt.Parametric(
            "normal", loc=xr.DataArray(0.8 * signal + 0.4 * error, dims=STATIONS), scale=0.7
        )
        for name, error in zip("ab", own, strict=True)
    }
    result = ds.tailcal.compare(stats.norm.ppf([0.95, 0.99]), forecast=models, u=1)
    return result.sel(model="b")[["twcrps_pvalue", "brier_pvalue"]]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archives", type=int, default=1000)
    archives, generator = parser.parse_args().archives, np.random.default_rng(0)
    columns = [
        f"{score}, {q}" for score, q in itertools.product(("twCRPS", "Brier"), ("95%", "99%"))
    ]
    print(f"| Lag-one correlation of weather, errors | Between stations | {' | '.join(columns)} |")
    print("| --- " * 6 + "|")
    for setting in (0.5, 0.5, 0.5), (0.8, 0.8, 0.5), (0.3, 0.9, 0.7):
        found = xr.concat([pvalues(generator, *setting) for _ in range(archives)], "archive")
        shares = " | ".join(
            f"{x:.1%}" for x in (found <= 0.05).mean("archive").to_array().values.ravel()
        )
        print(f"| {setting[0]}, {setting[1]} | {setting[2]} | {shares} |", flush=True)
