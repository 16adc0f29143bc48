"""Bringing observations onto the forecasts' cases, by label and by valid time."""

from collections.abc import Hashable
from typing import NamedTuple

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array
from xtailcal.inputs.cf import _labels
from xtailcal.inputs.cf._roles import (
    DISTRIBUTIONS,
    PLACES,
    TIMES,
    Data,
    coord_with,
    dims_with,
    find_name,
    role,
)
from xtailcal.inputs.cf._storage import decoded
from xtailcal.inputs.cf._times import valid_times
from xtailcal.inputs.cf._units import IDENTITY
from xtailcal.inputs.files._chunks import choose_chunks, on_disk, streamed, with_coords_read

# The observations' time axis, while the forecasts may use its name for their starts.
_AXIS = "__observed_time__"


class Dropped(NamedTuple):
    """Something that only one side has."""

    dim: Hashable
    message: str
    forecasts: bool = True  # whether forecasts went unjudged, or merely observations unused


class Matched(NamedTuple):
    forecast: xr.Dataset
    obs: xr.DataArray
    dropped: list[Dropped]


def match_cases(forecast: xr.Dataset, obs: xr.DataArray, time_is: str | None) -> Matched:
    """Both sides on the cases that they share, under the forecasts' names and in their order."""
    if on_disk(obs) and any(array.chunks is not None for array in forecast.values()):
        obs = obs.chunk(choose_chunks(obs))  # or they might be read, and travel inside the graph
    forecast, obs = with_coords_read(forecast), with_coords_read(obs)
    forecast = forecast.squeeze([d for d in _singletons(forecast) if role(forecast, d) is None])
    obs = obs.squeeze([d for d in _singletons(obs) if role(obs, d) in (None, *DISTRIBUTIONS)])
    by_valid_time = not dims_with(obs, "lead") and len(dims_with(obs, *TIMES)) == 1
    if by_valid_time and valid_times(forecast, time_is) is not None:
        axis = dims_with(obs, *TIMES)[0]
        says_valid = obs[axis].attrs.get("standard_name") == "time"
        offered = valid_times(obs, "valid" if says_valid else None)
        if offered is not None and offered.dims == (axis,):
            along = [
                name
                for name, coord in obs.coords.items()
                if axis in coord.dims or (not coord.dims and role(obs, name) in (*TIMES, "lead"))
            ]
            obs = obs.drop_vars(along).rename({axis: _AXIS})
            forecast, obs, dropped = _by_label(forecast, obs, skip=(*TIMES, "lead"))
            wanted = valid_times(forecast, time_is)
            assert wanted is not None
            _require_known_leads(forecast, obs, wanted)
            return _by_valid_time(Matched(forecast, obs, dropped), wanted, offered.rename(axis))
    return _by_label(forecast, obs, skip=())


def _singletons(data: Data) -> list[Hashable]:
    return [dim for dim, size in data.sizes.items() if size == 1]


def _counterpart(data: Data, name: Hashable, other: Data) -> Hashable | None:
    """The dimension, or else scalar coordinate, of `other` that stands for `name` in `data`."""
    kind = role(data, name)
    kinds = TIMES if kind in TIMES else (kind,)
    scalars = [key for key, coord in other.coords.items() if coord.ndim == 0]
    for names in list(other.dims), scalars:
        if (found := find_name(name, names)) is not None:
            return found
        if kind and (alike := [key for key in names if role(other, key) in kinds]):
            return alike[0]
    return None


def _by_label(forecast: xr.Dataset, obs: xr.DataArray, skip: tuple[str, ...]) -> Matched:
    # A station or lead that one side has selected is still matched against the other's.
    station = coord_with(forecast, "station")
    for name in [*forecast.dims, *([] if station is None or station.ndim else [station.name])]:
        if role(forecast, name) not in (*DISTRIBUTIONS, *skip):
            other = _counterpart(forecast, name, obs)
            if other is not None and other not in obs.dims:
                obs = streamed(obs).expand_dims(other)

    dropped: list[Dropped] = []
    for dim in [dim for dim in obs.dims if dim != _AXIS]:
        name = _counterpart(obs, dim, forecast)
        if name is None and obs.sizes[dim] == 1:
            obs = obs.squeeze(dim)
            continue
        if name is None or role(forecast, name) in DISTRIBUTIONS:
            raise InputError(
                f"The observations' dimension '{dim}' matches none of the forecasts' cases "
                f"({listing(forecast.dims)}): rename it, or select one of its values."
            )
        _require_same_kind_of_time(forecast, name, obs, dim)
        found = _positions(forecast, name, obs, dim)
        shared = found >= 0
        dropped += _report(forecast, name, ~shared, "forecasts")
        if name in forecast.dims and role(forecast, name) in ("station", None):
            dropped += _report(obs, dim, ~np.isin(np.arange(obs.sizes[dim]), found), "observations")
        obs = obs.drop_vars([dim, name], errors="ignore")
        if name in forecast.dims:
            forecast = forecast.isel({name: _labels.as_slice(np.flatnonzero(shared))})
            obs = obs.isel({dim: _labels.as_slice(found[shared])})
            obs = obs.rename({dim: name}) if dim != name else obs
        else:
            obs = obs.isel({dim: int(found[0])})

    for dim in dims_with(forecast, *PLACES, *(r for r in (*TIMES, "lead") if r not in skip)):
        if dim not in obs.dims and forecast.sizes[dim] > 1:
            raise InputError(
                f"The observations have nothing to match the forecasts' dimension '{dim}': "
                "give them that dimension, and dates that xarray can decode."
            )
    return Matched(forecast, obs, dropped)


def _require_same_kind_of_time(
    forecast: xr.Dataset, name: Hashable, obs: xr.DataArray, dim: Hashable
) -> None:
    def is_valid_time(data: Data, key: Hashable) -> bool:
        kind = role(data, key)
        return kind == "valid" or (kind == "time" and coord_with(data, "start") is not None)

    if dims_with(obs, "lead") and is_valid_time(forecast, name) != is_valid_time(obs, dim):
        raise InputError(
            f"One of the forecasts' '{name}' and the observations' '{dim}' is a start and the "
            "other a valid time: put the observations on one axis of valid times."
        )


def _positions(forecast: xr.Dataset, name: Hashable, obs: xr.DataArray, dim: Hashable) -> Array:
    wanted, offered = _labels.labels_of(forecast, name), _labels.labels_of(obs, dim)
    if wanted is not None and offered is not None:
        return _labels.match(wanted, offered, role(forecast, name))
    same = forecast.sizes.get(name) == obs.sizes[dim]
    for kind in "latitude", "longitude":
        ours, theirs = coord_with(forecast, kind), coord_with(obs, kind)
        if not same or ours is None or theirs is None or name not in ours.dims:
            continue
        if dim in theirs.dims and sorted(ours.shape) == sorted(theirs.shape):
            order = ours.dims if set(ours.dims) == set(theirs.dims) else theirs.dims
            apart = (ours.values - theirs.transpose(*order).values + 180) % 360 - 180
            same = not np.any(np.abs(apart) > 1e-4)
    if not same:
        raise InputError(
            f"'{name}' has no labels to match by, and its size or its places differ between "
            "forecasts and observations: give both a coordinate, or put them on one grid."
        )
    return np.arange(obs.sizes[dim])


def _report(data: Data, dim: Hashable, lost: Array, side: str) -> list[Dropped]:
    labels = _labels.labels_of(data, dim)
    if labels is None or not lost.any():
        return []
    message = (
        f"Dropped {lost.sum()} of {lost.size} labels of '{dim}' that only the {side} have: "
        f"{_labels.examples(labels[lost])}."
    )
    return [Dropped(dim, message, side == "forecasts")]


def _require_known_leads(forecast: xr.Dataset, obs: xr.DataArray, wanted: xr.DataArray) -> None:
    """A dimension that moves the valid time must not be broadcast over."""
    for dim, size in forecast.sizes.items():
        kind = role(forecast, dim)
        suspect = kind in ("year", "start") or (kind == "lead" and dim not in forecast.coords)
        if suspect and size > 1 and dim not in obs.dims and dim not in wanted.dims:
            raise InputError(
                f"Cannot tell the valid time along the forecasts' dimension '{dim}': "
                "add a 'valid_time' coordinate that spans it."
            )


def _by_valid_time(matched: Matched, wanted: xr.DataArray, offered: xr.DataArray) -> Matched:
    forecast, obs, dropped = matched
    for dim in wanted.dims:
        if dim in forecast.indexes:
            _labels.require_unique(forecast.indexes[dim], dim, "forecasts")
    positions = _labels.locate(wanted, offered, "valid", "observations")
    found = xr.Variable(wanted.dims, positions.reshape(wanted.shape))
    if np.all(positions < 0):
        raise InputError(
            "Forecasts and observations share no cases, as no valid time (start plus lead, such as "
            f"{_labels.examples(wanted)}) meets an observed time (such as "
            f"{_labels.examples(offered)}): shift the lead times, or check the periods."
        )
    for dim in found.dims:
        shared = (found >= 0).any([other for other in found.dims if other != dim]).values
        dropped += _report(forecast, dim, ~shared, "forecasts")
        keep = {dim: _labels.as_slice(np.flatnonzero(shared))}
        forecast, found = forecast.isel(keep), found.isel(keep)
        obs = obs.isel(keep, missing_dims="ignore")
    if absent := int((found < 0).sum()):
        message = f"{absent} of {found.size} valid times have no observation and count as missing."
        dropped.append(Dropped(offered.name, message))
    obs = _gather(obs, found)
    # Where the forecasts' time is the valid time, all of its leads have the same observation.
    if leads := [dim for dim in dims_with(forecast, "lead") if dim not in obs.dims]:
        obs = streamed(obs).expand_dims({dim: forecast.sizes[dim] for dim in leads})
    return Matched(forecast, obs, dropped)


def _gather(obs: xr.DataArray, found: xr.Variable) -> xr.DataArray:
    """``obs`` at the positions `found` of its time axis, NaN at -1."""
    first, last = int(found.values[found.values >= 0].min()), int(found.max())
    obs = obs.isel({_AXIS: slice(first, last + 1)})
    positions = found.copy(data=np.maximum(found.values - first, 0))
    if found.ndim == 1 and found.dims[0] not in obs.dims and np.all(found >= 0):
        return obs.isel({_AXIS: _labels.as_slice(positions.values)}).rename({_AXIS: found.dims[0]})
    obs = decoded(streamed(obs, found.size / obs.sizes[_AXIS]), IDENTITY, None)
    if obs.chunks is None or found.ndim < 2 or set(found.dims) & set(obs.dims):
        gathered = obs.variable.isel({_AXIS: positions})
    else:
        # dask takes along one axis chunk by chunk, whereas its pointwise indexing merges chunks.
        flat = obs.variable.isel({_AXIS: positions.values.ravel()}).transpose(_AXIS, ...)
        data = flat.data.reshape(*found.shape, *flat.shape[1:])
        gathered = xr.Variable((*found.dims, *flat.dims[1:]), data)
    if np.any(found < 0):
        gathered = gathered.where(found >= 0)
    result = xr.DataArray(gathered, coords=obs.coords, name=obs.name, attrs=obs.attrs)
    result.encoding = obs.encoding
    return result
