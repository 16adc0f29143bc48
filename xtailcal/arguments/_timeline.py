"""When each case lies, as far as its coordinates tell. Undated entries count as evenly spaced."""

from collections.abc import Collection, Hashable, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._types import Array
from xtailcal.cf.roles import TIMES, dims_with, holds_dates, require_name, role
from xtailcal.cf.times import valid_times_if_known

DAY = 86400.0
YEAR = 365.2425 * DAY


@dataclass(frozen=True, kw_only=True)
class Timeline:
    """The starts and the valid times of the cases."""

    name: Hashable  # of the time coordinate, which in a table is not its dimension
    dim: Hashable
    starts: Array  # for each entry of `dim`; in seconds, if there are dates
    valid: xr.Variable  # in the same units, along `dim` and the leads
    valid_dates: xr.DataArray | None
    leads: list[Hashable]  # dimensions
    years: list[Hashable]  # the dimension of a reforecast's years, if any
    places: Array  # for each entry of `dim`: its place, in a table whose rows are of several

    @property
    def history(self) -> list[Hashable]:
        """The dimensions along which one place's cases lie."""
        return [self.dim, *self.years, *self.leads]

    @property
    def ranks(self) -> Array:
        """For each entry, the number of distinct times before it."""
        return np.unique(self.starts, return_inverse=True)[1]

    @property
    def n_starts(self) -> int:
        """The number of distinct times along `dim`."""
        return len(np.unique(self.starts))

    @property
    def spacing(self) -> float:
        """The usual distance between two starts."""
        steps = np.diff(np.unique(self.starts))
        return float(np.median(steps)) if len(steps) else 1.0

    @property
    def lead_times(self) -> xr.Variable:
        """How far each case's valid time lies after its start."""
        return self.valid - xr.Variable([self.dim], self.starts)

    def span(self, kept: Collection[Hashable] = ()) -> float:
        """Over how many starts the pooled leads reach."""
        offsets = self.lead_times
        pooled = [dim for dim in offsets.dims if dim not in (*kept, *self.years)]
        return float((offsets.max(pooled) - offsets.min(pooled)).max()) / self.spacing


def timeline_of(
    sizes: Mapping[Hashable, int],
    coords: Mapping[Hashable, xr.DataArray],
    kept: Collection[Hashable] = (),
    name: Hashable | None = None,
) -> Timeline | None:
    """Along `name`, or else the evident time. None if all dimensions are something else."""
    data = coords_only(sizes, coords)
    along = [*sizes, *(key for key, coord in data.coords.items() if coord.ndim == 1)]
    name = _time_name(data, kept) if name is None else require_name(name, along, "time dimension")
    if name is None:
        return None
    time, leads = data[name], dims_with(data, "lead")
    (dim,) = time.dims
    starts, dates = _numbers(time, time), valid_times_if_known(data) if holds_dates(time) else None
    if dates is not None and dim in dates.dims:
        valid = xr.Variable(dates.dims, _numbers(dates, time))
    else:
        dates, valid = time if holds_dates(time) else None, xr.Variable([dim], starts)
        steps = np.diff(np.unique(starts))
        for lead in leads if role(data, name) != "valid" else []:
            count = xr.Variable([lead], np.arange(1, sizes[lead] + 1))
            valid = valid + count * (np.median(steps) if len(steps) else 1)
    return Timeline(
        name=name,
        dim=dim,
        starts=starts,
        valid=valid,
        valid_dates=dates,
        leads=leads,
        years=[year for year in dims_with(data, "year") if year != dim],
        places=places_along(data, dim),
    )


def coords_only(
    sizes: Mapping[Hashable, int], coords: Mapping[Hashable, xr.DataArray]
) -> xr.Dataset:
    """A Dataset with the cases' dimensions and coordinates, and no values."""
    nothing = xr.Variable(tuple(sizes), np.broadcast_to(False, tuple(sizes.values())))
    own = {
        name: coord.variable.to_base_variable()
        for name, coord in coords.items()
        if set(coord.dims) <= set(sizes)
    }
    return xr.Dataset({"__cases__": nothing}, xr.Coordinates(own, indexes={}))


def time_dim(data: xr.Dataset, kept: Collection[Hashable]) -> Hashable | None:
    """The dimension of the timeline, without the work of making that."""
    name = _time_name(data, kept)
    return name if name is None or name in data.dims else data[name].dims[0]


def _time_name(data: xr.Dataset, kept: Collection[Hashable]) -> Hashable | None:
    """The coordinate along which time runs: by its role, its dates, or else as the longest."""
    names = [*data.dims, *(n for n, c in data.coords.items() if c.ndim == 1 and n not in data.dims)]
    # The valid times of a single start run along its leads, and share their weather.
    names = [name for name in names if role(data, data[name].dims[0]) != "lead"]
    for kind in (*TIMES, "year"):
        if found := [name for name in names if role(data, name) == kind]:
            return found[0]
    if dated := [name for name in names if holds_dates(data[name])]:
        return dated[0]
    unknown = [dim for dim in data.dims if role(data, dim) is None and dim not in kept]
    return max(unknown, key=lambda dim: data.sizes[dim], default=None)


def _numbers(times: xr.DataArray, origin: xr.DataArray) -> Array:
    """Seconds since the first of `origin`, or else the order of the entries."""
    if holds_dates(times):
        first = origin.values[~pd.isna(origin.values)].min()
        seconds = (times.values - first).astype("m8[us]") / np.timedelta64(1, "s")
        return np.nan_to_num(seconds)
    if times.dtype.kind in "fiu":
        return np.unique(times.values, return_inverse=True)[1].astype(float)
    return pd.factorize(times.values)[0].astype(float)


def places_along(data: xr.Dataset | xr.DataArray, dim: Hashable) -> Array:
    """For each entry of `dim`, the number of its place. Only a table has several along it."""
    along = {name: role(data, name) for name, coord in data.coords.items() if coord.dims == (dim,)}
    for kinds in ("station",), ("latitude", "longitude"):
        if names := [name for name, kind in along.items() if kind in kinds and name != dim]:
            table = pd.DataFrame({name: data.coords[name].values for name in names})
            return table.groupby(names, sort=False, dropna=False).ngroup().to_numpy()
    return np.zeros(data.sizes[dim], int)
