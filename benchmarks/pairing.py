"""Print the figures of docs/pairing.md: how often a pairing is doubted, rightly and wrongly.

python benchmarks/pairing.py [--archives N]
"""

import argparse
import warnings
from collections.abc import Callable

import _situations
import numpy as np
import pandas as pd
import xarray as xr

import xtailcal as xt

FAULTS: dict[str, Callable[[xr.DataArray], xr.DataArray]] = {
    "None": lambda obs: obs,
    "A day late": lambda obs: obs.shift(time=1),
    "A day early": lambda obs: obs.shift(time=-1),
    "Stations reversed": lambda obs: obs.copy(data=obs.values[:, ::-1]),
    "Inches for millimetres": lambda obs: obs / 25.4,
}


def is_doubted(ds: xr.Dataset, **options: object) -> bool:
    shared = {name: options[name] for name in ("forecast", "obs") if name in options}
    return bool(xt.evaluate(ds, np.inf, u=[0.5], **shared).pairing_doubt)


def rain(rng: np.random.Generator, foreseen: float, n_days: int) -> xr.Dataset:
    """At ten stations that share their weather, with a share of the variance `foreseen`."""
    signal, noise = (
        rng.normal(size=(n_days, 10, n)) + rng.normal(size=(n_days, 1, n)) for n in (1, 11)
    )
    values = _situations.as_rain((foreseen**0.5 * signal + (1 - foreseen) ** 0.5 * noise) / 2**0.5)
    dims, days = ("time", "station"), {"time": pd.date_range("2021", periods=n_days)}
    return xr.Dataset(
        {"obs": (dims, values[..., 0]), "forecast": ((*dims, "member"), values[..., 1:])}, days
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archives", type=int, default=100)
    n, rng = parser.parse_args().archives, np.random.default_rng(0)
    warnings.simplefilter("ignore", xt.PairingWarning)

    settings = [(0, 30), (0, 365), (0.4, 365), (0.8, 30), (0.8, 365)]
    print("| Fault |", " | ".join(f"{x:.0%} foreseen, {days} days" for x, days in settings), "|")
    for name, fault in FAULTS.items():
        archives = ([rain(rng, *setting) for _ in range(n)] for setting in settings)
        shares = (
            np.mean([is_doubted(x.assign(obs=fault(x.obs))) for x in own]) for own in archives
        )
        print(f"| {name} |", " | ".join(f"{share:.0%}" for share in shares), "|", flush=True)

    for name, situation in (_situations.DEVELOPED | _situations.HELD_OUT).items():
        archives = (situation(rng, 1) for _ in range(n))
        n_doubted = sum(is_doubted(ds, **options) for ds, options in archives)
        print(f"Perfect, {name}: {n_doubted} of {n} are doubted", flush=True)
