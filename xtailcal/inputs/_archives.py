"""One side of a pair, from a path or an xarray object to a Dataset in plain CF."""

import functools
import os
from collections.abc import Collection, Hashable
from pathlib import Path
from typing import Any, TypeAlias

import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import DISTRIBUTIONS, TIMES, coord_with, dims_with, find_name
from xtailcal.cf.rows import table_keys
from xtailcal.inputs._conventions import along_leads
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs._readers import READERS, Parts, Request, read_frame, read_tables
from xtailcal.inputs._wind import with_wind_speed
from xtailcal.inputs.files._copies import at_address, uncompressed
from xtailcal.inputs.files._joining import join_files
from xtailcal.inputs.files._opening import (
    format_of,
    identity,
    in_group,
    is_address,
    matching_paths,
)
from xtailcal.inputs.pairing._candidates import (
    forecast_candidates,
    obs_candidates,
    only_candidate,
    weather_variables,
)
from xtailcal.inputs.pairing._models import name_in_model, named_models
from xtailcal.inputs.pairing._rows import on_a_cube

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
    if isinstance(archive, pd.DataFrame):
        parts = read_frame(archive, Request("", side, declared, log, stations))
    elif isinstance(archive, str | os.PathLike):
        parts = _read_files(Request(os.fspath(archive), side, declared, log, stations))
    else:
        parts = {None: [_from_xarray(archive, Request("", side, declared, log))]}
    models = {model: _joined(own, archive, side, log) for model, own in parts.items()}
    if side == "both" and None in models:
        models = _by_saved_model(models[None], declared)
    return {model: with_wind_speed(x, declared.variables, log) for model, x in models.items()}


def _by_saved_model(dataset: xr.Dataset, declared: Declarations) -> dict[str | None, xr.Dataset]:
    """Each model that `pair` had lined up, unless some variable is asked for by name."""
    names = named_models(dataset)
    if len(names) < 2 or declared.variables:
        return {None: dataset}
    models: dict[str | None, xr.Dataset] = {}
    for name in names:
        others = {dim for other in names for dim in dataset[other].dims} - set(dataset[name].dims)
        own = dataset.drop_vars(set(names) - {name}).drop_dims(others)
        suffix = name_in_model("", name)
        models[name] = own.rename(
            {d: str(d).removesuffix(suffix) for d in own.dims if str(d).endswith(suffix)}
        )
        models[name].set_close(dataset.close)
    return models


def _from_xarray(archive: object, request: Request) -> xr.Dataset:
    side = request.side
    if isinstance(archive, xr.DataArray):
        usable = archive.name is not None and archive.name not in archive.coords
        archive = archive.to_dataset(name=archive.name if usable else side)
    if not isinstance(archive, xr.Dataset | xr.DataTree):
        raise InputError(
            f"{side} must be a Dataset, a DataArray, a DataFrame or a path, not a {type(archive)}."
        )
    dataset = in_group(archive, request.declared.group(side), f"The DataTree for {side}")
    request.log.resume(dataset.attrs)
    return request.in_plain_cf(dataset)


def _read_files(request: Request) -> Parts:
    """Hand each file of a path, a glob or an address to the reader of its format."""
    paths: list[Any] = matching_paths(request.source)
    if skipped := request.declared.skipped.get(request.side):
        keys = {path: identity(path) for path in paths}
        request.log.last_times[request.side] = {
            x: skipped[x] for x in keys.values() if x in skipped
        }
        paths = [path for path in paths if keys[path] not in skipped] or paths[-1:]
    paths = paths or at_address(request.source)
    # Centres publish an index beside each GRIB file, which a glob is apt to take in.
    paths = [path for path in paths if Path(path).suffix not in (".idx", ".index")] or paths

    request.log.files += [str(path) for path in paths if str(path) not in request.log.files]
    by_reader: dict[Any, list[Any]] = {}
    for path in paths:
        if is_address(path):
            by_reader.setdefault(READERS["zarr"], []).append(path)
        else:
            local = uncompressed(Path(path))
            by_reader.setdefault(READERS[format_of(local)], []).append(local)
    if read_tables in by_reader and len(by_reader) > 1:
        raise InputError(
            f"'{by_reader[read_tables][0]}' is not of the others' format: narrow the pattern "
            f"'{request.source}'."
        )
    parts: Parts = {}
    for read, own in by_reader.items():
        for model, datasets in read(own, request).items():
            parts.setdefault(model, []).extend(datasets)
    return parts


def _joined(parts: list[xr.Dataset], pattern: object, side: str, log: InputLog) -> xr.Dataset:
    """The files of a glob as one Dataset, or a refusal that says why they make none."""
    if len(parts) == 1:
        return parts[0]
    close = functools.partial(_close_all, parts)
    if filled := [part for part in parts if all(x.size for x in part.data_vars.values())]:
        if len(filled) < len(parts):
            log.note(
                f"{len(parts) - len(filled)} of the files hold no cases yet, and are left out."
            )
        parts = filled
    starts = [coord_with(part, "start") for part in parts]
    if len({str(start.values) for start in starts if start is not None}) > 1:
        parts = [along_leads(part) for part in parts]
    elif side == "forecast" and _are_unlabelled_members(parts):
        log.assume(
            "members",
            f"The {len(parts)} files hold the same cases and no members, so each is taken as one",
            "if they are not, narrow the pattern",
        )
        parts = [part.assign_coords(member=number) for number, part in enumerate(parts)]
    try:
        dataset = join_files(parts, log)
    except InputError:
        raise
    except ValueError as error:
        cause = str(error).splitlines()[0].rstrip(".")
        runs = (
            "" if starts[0] is not None else ", or give each run's file its start as a coordinate"
        )
        raise InputError(
            f"The files '{pattern}' do not join into one archive ({cause}): "
            f"narrow the pattern to files that differ only in their cases or members{runs}."
        ) from error
    for variable in dataset.data_vars.values():
        variable.encoding["source"] = str(pattern)
    dataset.set_close(close)
    return dataset


def _are_unlabelled_members(parts: list[xr.Dataset]) -> bool:
    first = parts[0]
    if len(parts) < 2 or dims_with(first, *DISTRIBUTIONS) or coord_with(first, *TIMES) is None:
        return False
    return all(x.keys() == first.keys() and x.coords.equals(first.coords) for x in parts[1:])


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
