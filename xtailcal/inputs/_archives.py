"""One side of a pair, from a path or an xarray object to a Dataset in plain CF."""

import functools
import os
from collections.abc import Collection, Hashable, Mapping
from dataclasses import replace
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.cf.chunks import chunked
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import coord_with, find_name
from xtailcal.cf.rows import table_keys
from xtailcal.cf.times import times_as_numbers, valid_times_if_known
from xtailcal.cf.zones import with_zone_out_of_units
from xtailcal.inputs._conventions import along_leads, plain_cf
from xtailcal.inputs._declarations import COLUMNS, Declarations
from xtailcal.inputs._repairs import with_known_calendar, without_zero_fill
from xtailcal.inputs._wind import with_wind_speed
from xtailcal.inputs.files._joining import join_files
from xtailcal.inputs.files._opening import format_of, identity, in_group, matching_paths, open_file
from xtailcal.inputs.grib._cube import open_grib
from xtailcal.inputs.pairing._candidates import (
    forecast_candidates,
    obs_candidates,
    only_candidate,
    weather_variables,
)
from xtailcal.inputs.pairing._rows import on_a_cube
from xtailcal.inputs.tables._columns import Column
from xtailcal.inputs.tables._frames import TABLE_FORMATS, read_frames
from xtailcal.inputs.tables._reading import table_as_datasets

Archive: TypeAlias = xr.Dataset | xr.DataArray | xr.DataTree | pd.DataFrame | str | os.PathLike[str]


def read_archive(archive: Archive, side: str, declared: Declarations, log: InputLog) -> xr.Dataset:
    """No forecast or observation values are read. Closing the Dataset closes its files."""
    first, *others = (models := read_models(archive, side, declared, log)).values()
    if others:
        raise InputError(f"The table holds the models {listing(models)}: keep the rows of one.")
    return first


def read_field(archive: Archive, names: Collection[str], what: str, log: InputLog) -> xr.DataArray:
    """A threshold, a record or a mask: the first of `names` in an archive, or its one variable."""
    dataset = read_archive(archive, "obs", Declarations(variables=list(names)), log)
    found = [own for name in names if (own := find_name(name, dataset.data_vars)) is not None]
    found = found or weather_variables(dataset)
    most = max((dataset[name].ndim for name in found), default=0)
    found = [name for name in found if dataset[name].ndim == most]
    if not found or (len(found) > 1 and find_name(found[0], names) is None):
        raise InputError(
            f"Cannot tell which of {listing(dataset.data_vars)} is the {what}: give that variable "
            "alone."
        )
    field = dataset[found[0]]
    return on_a_cube(field, None, None) if table_keys(field) else field


def read_models(
    archive: Archive,
    side: str,
    declared: Declarations,
    log: InputLog,
    stations: Collection[str] = (),
) -> dict[str | None, xr.Dataset]:
    """Like `read_archive`, but by model if a table holds several, and else under None.

    `stations` are those of the forecasts, by which a table of observations may head its columns.
    """
    models = _read_models(archive, side, declared, log, stations)
    return {model: with_wind_speed(x, declared.variables, log) for model, x in models.items()}


def _read_models(
    archive: Archive, side: str, declared: Declarations, log: InputLog, stations: Collection[str]
) -> dict[str | None, xr.Dataset]:
    if isinstance(archive, pd.DataFrame):
        return _read_table(archive, "", side, declared, log, stations)
    if not isinstance(archive, str | os.PathLike):
        return {None: _from_xarray(archive, side, declared, log)}

    paths = matching_paths(archive)
    # Centres publish an index beside each GRIB file, which a glob is apt to take in.
    paths = [path for path in paths if path.suffix not in (".idx", ".index")] or paths
    if skipped := declared.skipped.get(side):
        keys = {path: identity(path) for path in paths}
        log.last_times[side] = {key: skipped[key] for key in keys.values() if key in skipped}
        paths = [path for path in paths if keys[path] not in skipped] or paths[-1:]
    formats = {path: format_of(path) for path in paths}
    tables = [path for path, kind in formats.items() if kind in TABLE_FORMATS]
    if not tables:
        return {None: _read_files(formats, archive, side, declared, log)}
    if len(tables) < len(paths):
        raise InputError(
            f"'{tables[0]}' is not of the others' format: narrow the pattern '{archive}'."
        )
    frame = read_frames(tables, side, declared, log)
    return _read_table(frame, str(archive), side, declared, log, stations)


def _from_xarray(archive: object, side: str, declared: Declarations, log: InputLog) -> xr.Dataset:
    if isinstance(archive, xr.DataArray):
        usable = archive.name is not None and archive.name not in archive.coords
        archive = archive.to_dataset(name=archive.name if usable else side)
    if not isinstance(archive, xr.Dataset | xr.DataTree):
        raise InputError(
            f"{side} must be a Dataset, a DataArray, a DataFrame or a path, not a {type(archive)}."
        )
    dataset = in_group(archive, declared.group(side), f"The DataTree for {side}")
    log.resume(dataset.attrs)
    return plain_cf(declared.on_dataset(dataset, side), log, declared.zone(side, is_table=False))


def _read_files(
    formats: Mapping[Path, str],
    pattern: str | os.PathLike[str],
    side: str,
    declared: Declarations,
    log: InputLog,
) -> xr.Dataset:
    """The one archive that the netCDF, zarr and GRIB files of a path or glob make."""
    mend, group = functools.partial(_mended, side=side, declared=declared), declared.group(side)
    files = [open_file(path, group, mend) for path, kind in formats.items() if kind != "grib"]
    if grib := [path for path, kind in formats.items() if kind == "grib"]:
        cube, last_starts = open_grib(grib, str(pattern), declared.variables, group, log)
        if side == "forecast":  # observations may lie at the later valid times
            log.last_times.setdefault(side, {}).update(last_starts)
        files.append(chunked(cube) if len(grib) > 1 else cube)
    zone = declared.zone(side, is_table=False)
    parts = [plain_cf(declared.on_dataset(file, side), log, zone) for file in files]
    for path, part in zip([x for x in formats if x not in grib], parts, strict=False):
        times = coord_with(part, "start", "time") if side != "obs" else valid_times_if_known(part)
        if times is not None and times.dtype.kind == "M" and times.size and path.is_file():
            last_time = float(times_as_numbers(times).max())
            log.last_times.setdefault(side, {})[identity(path)] = last_time
    dataset = parts[0].copy() if len(parts) == 1 else _joined(parts, pattern, log)
    dataset.set_close(functools.partial(_close_all, files))
    return dataset


def _read_table(
    frame: pd.DataFrame,
    source: str,
    side: str,
    declared: Declarations,
    log: InputLog,
    stations: Collection[str],
) -> dict[str | None, xr.Dataset]:
    models = table_as_datasets(frame, source, side, declared, log, stations)
    headings = [name for x in frame.columns for name in (x, Column.named(x).name)]
    for model, dataset in models.items():
        models[model] = plain_cf(replace(declared, roles={}).on_dataset(dataset, side), log)
        models[model].encoding[COLUMNS] = headings
    return models


def _mended(undecoded: xr.Dataset, side: str, declared: Declarations) -> xr.Dataset:
    """Correct the attributes that would make xarray decode a file wrongly."""
    for name, variable in undecoded.variables.items():
        variable.attrs = with_zone_out_of_units(with_known_calendar(variable.attrs))
        if np.isnan(declared.codes(side, name)).any():
            variable.attrs = without_zero_fill(variable.attrs)
    return undecoded


def _joined(parts: list[xr.Dataset], pattern: str | os.PathLike[str], log: InputLog) -> xr.Dataset:
    """The files of a glob as one Dataset, or a refusal that says why they make none."""
    starts = [coord_with(part, "start") for part in parts]
    if len({str(start.values) for start in starts if start is not None}) > 1:
        parts = [along_leads(part) for part in parts]
    try:
        dataset = join_files(parts, log)
    except InputError:
        raise
    except ValueError as error:
        cause = str(error).splitlines()[0].rstrip(".")
        raise InputError(
            f"The files '{pattern}' do not join into one archive ({cause}): "
            "narrow the pattern to files that differ only in their cases or members."
        ) from error
    for variable in dataset.data_vars.values():
        variable.encoding["source"] = str(pattern)
    return dataset


def _close_all(files: list[xr.Dataset]) -> None:
    for file in files:
        file.close()


def with_declarations(
    dataset: xr.Dataset,
    declared: Declarations,
    log: InputLog,
    forecast: Hashable | None = None,
    obs: Hashable | None = None,
) -> xr.Dataset:
    """A Dataset that holds both sides, with the declarations written into it."""
    declared.require_known(dataset)
    dataset = declared.on_dataset(dataset, None).copy()
    for side, name in ("forecast", forecast), ("obs", obs):
        if name is None and declared.speaks_of(side) and (side == "obs" or obs is None):
            found = (
                forecast_candidates(dataset)
                if side == "forecast"
                else obs_candidates(dataset, set())
            )
            name = only_candidate(found, dataset, side, "the key")
        if name is not None:
            dataset.variables[name].attrs = declared.on_variable(dataset[name], side).attrs
    return dataset.assign_attrs(log.resume(dataset.attrs).attrs)
