"""One function for each kind of file, which gives Datasets in plain CF.

A reader takes the files of its format and a `Request`. For each model that they hold, or under None
if they name none, it gives the parts that are then joined. Nothing after this knows a format.
"""

import functools
from collections.abc import Callable, Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal.cf.chunks import chunked
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import coord_with
from xtailcal.cf.times import times_as_numbers, valid_times_if_known
from xtailcal.cf.zones import with_zone_out_of_units
from xtailcal.inputs._conventions import plain_cf
from xtailcal.inputs._declarations import COLUMNS, Declarations
from xtailcal.inputs._repairs import with_known_calendar, without_zero_fill
from xtailcal.inputs.files._opening import identity, open_file
from xtailcal.inputs.grib._cube import open_grib
from xtailcal.inputs.tables._columns import Column
from xtailcal.inputs.tables._frames import read_frames
from xtailcal.inputs.tables._reading import table_as_datasets

Parts = dict[str | None, list[xr.Dataset]]


@dataclass(frozen=True)
class Request:
    """Which side is read from where, and what the user has said of it."""

    source: str
    side: str
    declared: Declarations
    log: InputLog
    # Those of the forecasts, by which a table of observations may head its columns.
    stations: Collection[str] = ()

    def in_plain_cf(self, dataset: xr.Dataset) -> xr.Dataset:
        """A Dataset of arrays with the declarations and its producer's conventions applied."""
        zone = self.declared.zone(self.side, is_table=False)
        return plain_cf(self.declared.on_dataset(dataset, self.side), self.log, zone)


def read_arrays(paths: Sequence[Path | str], request: Request) -> Parts:
    """netCDF files and zarr stores."""
    mend, parts = functools.partial(_mended, request=request), []
    for path in paths:
        file = open_file(path, request.declared.group(request.side), mend)
        parts.append(part := request.in_plain_cf(file).copy())
        part.set_close(file.close)
        is_obs = request.side == "obs"
        times = valid_times_if_known(part) if is_obs else coord_with(part, "start", "time")
        if times is not None and times.dtype.kind == "M" and times.size and Path(path).is_file():
            last_times = request.log.last_times.setdefault(request.side, {})
            last_times[identity(Path(path))] = float(times_as_numbers(times).max())
    return {None: parts}


def _mended(undecoded: xr.Dataset, request: Request) -> xr.Dataset:
    """Correct the attributes that would make xarray decode a file wrongly."""
    for name, variable in undecoded.variables.items():
        variable.attrs = with_zone_out_of_units(with_known_calendar(variable.attrs))
        if np.isnan(request.declared.codes(request.side, name)).any():
            variable.attrs = without_zero_fill(variable.attrs)
    return undecoded


def read_grib(paths: Sequence[Path], request: Request) -> Parts:
    """The messages of all files as one cube."""
    variables, group = request.declared.variables, request.declared.group(request.side)
    cube, last_starts = open_grib(paths, request.source, variables, group, request.log)
    if request.side == "forecast":  # observations may lie at the later valid times
        request.log.last_times.setdefault(request.side, {}).update(last_starts)
    return {None: [request.in_plain_cf(chunked(cube) if len(paths) > 1 else cube)]}


def read_tables(paths: Sequence[Path], request: Request) -> Parts:
    """The rows of all files as one table."""
    return read_frame(read_frames(paths, request.side, request.declared, request.log), request)


def read_frame(frame: pd.DataFrame, request: Request) -> Parts:
    """A table that is in memory."""
    side, declared, log = request.side, request.declared, request.log
    models = table_as_datasets(frame, request.source, side, declared, log, request.stations)
    headings = [name for x in frame.columns for name in (x, Column.named(x).name)]
    parts: Parts = {}
    for model, dataset in models.items():
        dataset = plain_cf(replace(declared, roles={}).on_dataset(dataset, side), log)
        dataset.encoding[COLUMNS] = headings
        parts[model] = [dataset]
    return parts


READERS: dict[str, Callable[[Sequence[Any], Request], Parts]] = {
    **dict.fromkeys(["netcdf", "zarr"], read_arrays),
    "grib": read_grib,
    **dict.fromkeys(["text", "parquet", "workbook"], read_tables),
}
