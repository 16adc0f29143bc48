"""Simulated data: the paper's forecasters, and a precipitation archive.

Each forecaster comes as ``(dataset, forecasts)``: a Dataset with ``obs`` along ``case``, and a dict
of forecast objects to pass as `forecast`. The same seed gives the same data.
"""

from xtailcal.simulate._archive import precipitation_archive, write_sample
from xtailcal.simulate._paper import (
    Simulation,
    exponential,
    misinformed,
    nonrandom,
    normal,
    optimistic,
    tail_unfocused,
    uniform_unfocused,
)

__all__ = [
    "Simulation",
    "exponential",
    "misinformed",
    "nonrandom",
    "normal",
    "optimistic",
    "precipitation_archive",
    "tail_unfocused",
    "uniform_unfocused",
    "write_sample",
]
