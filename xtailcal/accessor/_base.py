"""What the groups of the accessor's methods share."""

import importlib
from typing import Any

import xarray as xr


class OfDataset:
    def __init__(self, dataset: xr.Dataset) -> None:
        self._dataset = dataset

    @staticmethod
    def _module(name: str) -> Any:
        """A module of `results`, imported on first use as it brings in numba, dask and SciPy."""
        return importlib.import_module(f"xtailcal.results._{name}")
