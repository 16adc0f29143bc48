"""Print the table of docs/methods.md: how often 95% intervals cover, on simulated archives.

python benchmarks/intervals.py [--archives N]
"""

import argparse

import _archives
import numpy as np

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--archives", type=int, default=1000)
    archives, rng = parser.parse_args().archives, np.random.default_rng(0)
    print(_archives.COVERAGE_HEADER)
    for kind in "blunt", "sharp":
        for expected in 500, 100, 20:
            ds, forecast, t = _archives.independent(
                rng, archives, 10 * expected, expected, kind == "sharp"
            )
            options = {"threshold": t, "forecast": forecast, "dim": "case", "u": 0.5}
            shares = _archives.covers(ds.chunk(archive=100), options).mean().compute()
            cells = " | ".join(f"{float(share):.1%}" for share in shares.values())
            print(f"| {kind.capitalize()}, {expected} expected exceedances | {cells} |", flush=True)
