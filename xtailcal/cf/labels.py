"""Matching the labels of one dimension between two sources."""

from collections.abc import Hashable, Iterable, Mapping

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array
from xtailcal.cf.roles import Data, holds_dates, role, role_of, stacked_levels
from xtailcal.cf.times import CELL, date_keys, durations
from xtailcal.cf.units import IDENTITY, conversion, units_of

# Arrays of text give each label the room of the longest.
LONGEST_LABEL = 1000


def label_text(label: object) -> str:
    """A label as its author typed it, whether stored as bytes or as a string."""
    if isinstance(label, str | bytes) and len(label) > LONGEST_LABEL:
        raise InputError(
            f"The label that begins {label[:30]!r} has {len(label)} characters, over the limit of "
            f"{LONGEST_LABEL}: shorten it, or check that every quote in the file is closed."
        )
    if not isinstance(label, bytes):
        return str(label)
    try:
        return label.decode()
    except UnicodeDecodeError:
        return label.decode("latin-1")


def stacked_texts(index: Iterable[tuple]) -> Array:
    """The tuples of a stacked dimension as text."""
    return np.array([", ".join(map(label_text, labels)) for labels in index], str)


def labels_of(data: Data, dim: Hashable) -> xr.DataArray | None:
    """What identifies the entries of `dim`: its coordinate, or else a station id along it."""
    own = data.coords[dim] if dim in data.coords else None
    if own is not None and not only_counts(own):
        return own
    return next(iter(ids_along(data, dim)), own)


def ids_along(data: Data, dim: Hashable) -> list[xr.DataArray]:
    """The coordinates that name the stations along `dim`, its own first."""
    ids = [
        coord
        for name, coord in data.coords.items()
        if coord.dims == (dim,) and role(data, name) in ("station", *[None] * (name == dim))
    ]
    return sorted((c for c in ids if not only_counts(c)), key=lambda coord: coord.name != dim)


def only_counts(labels: xr.DataArray) -> bool:
    """Whether an index merely numbers its entries, from 0 or 1, as it would in any other file."""
    if labels.dims != (labels.name,) or labels.dtype.kind not in "fiu" or not labels.size:
        return False
    if str(labels.name).casefold().endswith("index"):
        return True
    ordered = np.sort(labels.values)
    return ordered[0] in (0, 1) and bool(np.all(np.diff(ordered) == 1))


def id_keys(ids: xr.DataArray, other: xr.DataArray) -> pd.Series:
    """Ids in a form that compares with `other`, and null where a file has left them unset."""
    keys = pd.Series(comparable_labels(ids, other))
    if keys.dtype != object:
        return keys
    keys = keys.mask(keys.str.casefold().isin(["", "none", "nan"]))
    theirs = comparable_labels(other, ids)
    is_respelt = _are_unique_in_any_case(pd.Index(keys.dropna()), theirs) and np.any(
        keys.str.casefold().isin(theirs.str.casefold()) & ~keys.isin(theirs)
    )
    return keys.str.casefold() if is_respelt else keys


def locate(wanted: xr.DataArray, offered: xr.DataArray, kind: str | None, side: str) -> Array:
    """For each wanted label, its position among the offered ones, or -1."""
    offered = in_units_of(offered, wanted)
    want, offer = comparable_labels(wanted, offered), comparable_labels(offered, wanted)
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
        if np.any(found < 0) and kind == "station" and _are_unique_in_any_case(want, offer):
            found = offer.str.casefold().get_indexer(want.str.casefold())
    return np.where(found >= 0, present[found], -1)


def _are_unique_in_any_case(*labels: pd.Index) -> bool:
    """Whether all are text, which stays distinct if letter case is ignored."""
    return all(
        own.inferred_type == "string" and own.str.casefold().nunique() == own.nunique()
        for own in labels
    )


def in_units_of(labels: xr.DataArray, other: xr.DataArray) -> xr.DataArray:
    """Numeric labels, such as levels in Pa, in the units of `other`."""
    kinds = {role_of(x.name, x.variable) for x in (labels, other)}
    is_number = labels.dtype.kind in "fiu" and other.dtype.kind in "fiu"
    if not is_number or kinds & {"latitude", "longitude", "station", "member"}:
        return labels
    if durations(labels) is not None and durations(other) is not None:
        return labels
    units = units_of(other.attrs)
    convert = conversion(units_of(labels.attrs), units, f"the labels of '{labels.name}'")
    if convert == IDENTITY:
        return labels
    values = np.reshape([convert(float(x)) for x in labels.values.flat], labels.shape)
    return xr.DataArray(values, dims=labels.dims, name=labels.name, attrs={"units": units})


def require_unique(keys: pd.Index, dim: Hashable, side: str) -> None:
    """Refuse labels that repeat along `dim` in one `side`."""
    if not keys.is_unique:
        raise InputError(
            f"'{dim}' has duplicate labels in the {side} "
            f"({listing(keys[keys.duplicated()].unique(), 3)}): keep one of each, "
            "as drop_duplicates does."
        )


def example_labels(labels: xr.DataArray) -> str:
    """The first few labels, for a message."""
    return listing(comparable_labels(labels, labels).dropna(), 3)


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
                f"'{array.name}' has no value for '{dim}' {example_labels(wanted[found < 0])}: "
                "supply them, or select the cases that it covers."
            )
        array = array.isel({dim: as_slice(found)}).drop_vars([dim, *stacked_levels(array, dim)])
        labels = wanted.coords if stacked_levels(wanted, dim) else {dim: wanted.variable}
        array = array.assign_coords(labels)
    return array


def as_slice(positions: Array) -> Array | slice:
    """Evenly spaced positions as a slice, which files and dask read far faster."""
    steps = np.unique(np.diff(positions))
    if len(steps) > 1 or np.any(steps == 0):
        return positions
    step = int(steps[0]) if len(steps) else 1
    stop = int(positions[-1]) + step
    return slice(int(positions[0]), stop if stop >= 0 else None, step)


def comparable_labels(labels: xr.DataArray, other: xr.DataArray) -> pd.Index:
    """Labels in a form that compares with those of `other`."""
    if holds_dates(labels):
        return date_keys(labels.values, labels.attrs.get(CELL) or other.attrs.get(CELL))
    if (steps := durations(labels)) is not None and durations(other) is not None:
        return pd.Index(np.ravel(steps))
    if isinstance(index := labels.indexes.get(labels.name), pd.MultiIndex) and labels.ndim:
        if not isinstance(other.indexes.get(other.name), pd.MultiIndex):
            return pd.Index(stacked_texts(index), dtype=object)  # as a saved result has them
        return index.reorder_levels(sorted(index.names, key=str)).to_flat_index()
    if labels.dtype.kind not in "SUOT":
        return pd.Index(np.ravel(labels.values))
    keys = pd.Index(
        [
            label_text(label).replace("\N{NO-BREAK SPACE}", " ").strip(" \0")
            for label in np.ravel(labels.values)
        ],
        dtype=object,
    )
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
