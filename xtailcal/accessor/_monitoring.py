"""Is the forecast still right today?"""

import os

import xarray as xr

from xtailcal._types import By, Dims, Resolution, Tail, Threshold, Variable
from xtailcal.accessor._base import OfDataset
from xtailcal.accessor._docstrings import documented
from xtailcal.arguments._cases import Arguments
from xtailcal.forecasts._resolve import Forecasts


class Monitoring(OfDataset):
    @documented(
        state="Dataset or path, optional\n    The result of the call before.",
        level="float\n    A false alarm ever rings with a probability of at most one less this.",
    )
    def monitor(
        self,
        threshold: Threshold,
        *,
        state: xr.Dataset | str | os.PathLike[str] | None = None,
        level: float = 0.95,
        obs: Variable | None = None,
        forecast: Forecasts = None,
        preserve_dims: Dims = None,
        by: By = None,
        weights: Variable | None = None,
        tail: Tail = "upper",
        resolution: Resolution = "auto",
        seed: int = 0,
    ) -> xr.Dataset:
        """An alarm for when the tail goes wrong, which may be looked at after every start.

        Only starts that are new to `state` are read, and those without any observation wait for a
        later call. Forecasts are judged as in `assess`. Leads are combined unless they are kept.

        Returns
        -------
        Dataset
            Along the starts, ``evalue`` and ``alarm``, which stays on once ``evalue`` has reached
            ``1 / (1 - level)``. It is also the next call's `state`, and goes through ``to_netcdf``.

        Examples
        --------
        >>> ds = xt.pair(*xt.simulate.precipitation_archive(n_stations=4, n_starts=40))
        >>> state = ds.isel(time=slice(30)).tailcal.monitor("5 mm")
        >>> ds.tailcal.monitor("5 mm", state=state).sizes["time"]
        40
        """
        from xtailcal.monitoring._monitor import monitor

        return monitor(Arguments.among(self._dataset, locals()), threshold, state, level)
