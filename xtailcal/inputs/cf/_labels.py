"""Matching the labels of one dimension between two sources."""

from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array
from xtailcal.inputs.cf._roles import Data, coord_with, holds_dates, role
from xtailcal.inputs.cf._times import date_keys, durations

_GRID = ("latitude", "longitude", "y", "x")


def text(label: object) -> str:
    """A label as its author typed it, whether stored as bytes or as a string."""
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def labels_of(data: Data, dim: Hashable) -> xr.DataArray | None:
    """What identifies the entries of `dim`: its coordinate, or else a station id along it."""
    if dim in data.coords:
        return data.coords[dim]
    station = coord_with(data, "station")
    return station if station is not None and station.dims == (dim,) else None


def locate(wanted: xr.DataArray, offered: xr.DataArray, kind: str | None, side: str) -> Array:
    """For each wanted label, its position among the offered ones, or -1."""
    want, offer = _keys(wanted, offered), _keys(offered, wanted)
    if kind == "longitude" and want.dtype.kind in "fiu" and offer.dtype.kind in "fiu":
        want, offer = want % 360, offer % 360
    present = np.flatnonzero(offer.notna())
    offer = offer[present]
    require_unique(offer, offered.name, side)
    if not len(offer):
        return np.full(len(want), -1)
    if want.dtype.kind in "fiu" and offer.dtype.kind in "fiu":
        found = _nearest(want.to_numpy(), offer.to_numpy(), kind)
    else:
        found = offer.get_indexer(want)
    return np.where(found >= 0, present[found], -1)


def require_unique(keys: pd.Index, dim: Hashable, side: str) -> None:
    if not keys.is_unique:
        raise InputError(
            f"'{dim}' has duplicate labels in the {side} "
            f"({listing(keys[keys.duplicated()].unique(), 3)}): keep one of each, "
            "as drop_duplicates does."
        )


def match(forecast: xr.DataArray, obs: xr.DataArray, kind: str | None) -> Array:
    """`locate`, with the checks that pairing a dimension needs."""
    require_unique(_keys(forecast, obs).dropna(), forecast.name, "forecasts")
    found = locate(forecast, obs, kind, "observations")
    if kind in _GRID and not _same_lattice(forecast.values, obs.values, found, kind):
        raise InputError(
            f"Forecasts and observations lie on different grids ('{forecast.name}' is "
            f"{examples(forecast)} against {examples(obs)}): regrid one to the other."
        )
    if np.all(found < 0):
        raise InputError(
            f"Forecasts and observations share no cases, as '{forecast.name}' is "
            f"{examples(forecast)} in one and {examples(obs)} in the other: "
            "check that the files belong together."
        )
    return found


def examples(labels: xr.DataArray) -> str:
    return listing(_keys(labels, labels).dropna(), 3)


def conform(array: xr.DataArray, coords: Mapping[Hashable, xr.DataArray]) -> xr.DataArray:
    """`array` in the order of `coords`, all of whose labels it must have."""
    for dim in array.dims:
        if dim not in coords or dim not in array.xindexes:
            continue
        wanted = coords[dim]
        if array.indexes[dim].equals(wanted.to_index()):
            continue
        found = locate(wanted, array[dim], role(wanted, dim), f"variable '{array.name}'")
        if np.any(found < 0):
            raise InputError(
                f"'{array.name}' has no value for '{dim}' {examples(wanted[found < 0])}: "
                "supply them, or select the cases that it covers."
            )
        array = array.isel({dim: as_slice(found)}).assign_coords({dim: wanted.variable})
    return array


def as_slice(positions: Array) -> Array | slice:
    """Evenly spaced positions as a slice, which files and dask read far faster."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1 or np.any(steps == 0):
        return positions
    step = int(steps[0]) if len(steps) else 1
    stop = int(positions[-1]) + step
    return slice(int(positions[0]), stop if stop >= 0 else None, step)


def _keys(labels: xr.DataArray, other: xr.DataArray) -> pd.Index:
    """Labels in a form that compares with those of `other`."""
    if holds_dates(labels):
        return date_keys(labels.values)
    if (steps := durations(labels)) is not None and durations(other) is not None:
        return pd.Index(np.ravel(steps))
    if labels.dtype.kind not in "SUOT":
        return pd.Index(np.ravel(labels.values))
    keys = pd.Index([text(label).strip(" \0") for label in np.ravel(labels.values)], dtype=object)
    return pd.to_numeric(keys, errors="coerce") if other.dtype.kind in "fiu" else keys


def _nearest(want: Array, offer: Array, kind: str | None) -> Array:
    """Match numbers to within float32's rounding; whole numbers are ids, and match exactly."""
    if not np.any(want % 1) and not np.any(offer % 1):
        return pd.Index(offer).get_indexer(want)
    order = np.argsort(offer)
    ordered = offer[order].astype(np.float64)
    if kind == "longitude":
        ordered = np.concatenate([ordered[-1:] - 360, ordered, ordered[:1] + 360])
        order = np.concatenate([order[-1:], order, order[:1]])
    tolerance = 2.5e-7 * np.abs(ordered).max()
    found = pd.Index(ordered).get_indexer(want.astype(np.float64), "nearest", tolerance=tolerance)
    return np.where(found >= 0, order[found], -1)


def _same_lattice(forecast: Array, obs: Array, found: Array, kind: str) -> bool:
    """Whether the shared points are one unbroken stretch of each grid."""
    shared = found >= 0
    if shared.sum() < min(2, len(forecast), len(obs)):
        return False
    for points, flags in (forecast, shared), (obs, np.isin(np.arange(len(obs)), found)):
        if kind == "longitude":  # start the circle after its widest gap
            around = np.sort(points % 360)
            gaps = np.diff(around, append=around[0] + 360)
            points = (points - around[np.argmax(gaps)] - gaps.max() / 2) % 360
            is_global = gaps.max() < 1.5 * gaps.min()
        ordered = flags[np.argsort(points)]
        before = ordered[-1] if kind == "longitude" and is_global else False
        if np.sum(ordered & ~np.append(before, ordered[:-1])) > 1:
            return False
    return True
