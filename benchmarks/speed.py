"""Print what things cost, against their targets. Each row is a ratio of medians, timed in turns.

    pip install ".[benchmarks,distributed,grib]"
    python benchmarks/speed.py [--only GROUP] [--repeats N]

The data are simulated. Up to 3.6 GB of them are written to a temporary folder.
"""

import argparse
import os
import platform
import tempfile
from pathlib import Path

import _timing
import dask
from _speed_evaluate import assess, compare, condense, first_run, monitor
from _speed_inputs import accumulation, grib, interpolation, tables
from _speed_maps import events, full_size, globe
from _speed_postprocess import emos

GROUPS = [assess, compare, condense, globe, events, full_size, first_run, monitor, emos]
GROUPS += [interpolation, accumulation, tables, grib]

if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", nargs="+", choices=[group.__name__ for group in GROUPS])
    parser.add_argument("--repeats", type=int, default=_timing.REPEATS)
    arguments = parser.parse_args()
    _timing.REPEATS = arguments.repeats
    dask.config.set(num_workers=2)

    print(f"{os.cpu_count()} cores, {platform.machine()}, Python {platform.python_version()}\n")
    print("| Work | Beside | Medians | Measured | Target | Met |\n" + "| --- " * 6 + "|")
    data = _timing.archive(station_id=112, time=730, step=20).compute()
    for group in GROUPS:
        if not arguments.only or group.__name__ in arguments.only:
            with tempfile.TemporaryDirectory() as directory:
                for row in group(data, Path(directory)):
                    print(row, flush=True)
