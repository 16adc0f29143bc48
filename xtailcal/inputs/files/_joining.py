"""Joining the files of a glob, each of which keeps its own packing, range and order."""

from collections.abc import Hashable
from typing import Any, cast

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import listing
from xtailcal.cf.chunks import chunked, with_coords_read
from xtailcal.cf.labels import comparable_labels, ids_along, only_counts
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    CONDENSED,
    DISTRIBUTIONS,
    PLACES,
    RELATION,
    TIMES,
    coord_with,
    dims_with,
    holds_dates,
    role,
)
from xtailcal.cf.storage import ROUNDING, Storage, decoded, unpacked
from xtailcal.cf.times import PERIOD, start_text, times_as_numbers
from xtailcal.cf.units import IDENTITY, conversion, converts, units_of
from xtailcal.inputs.files._gaps import with_gaps_filled

_AXES = ("start", "lead", "member", "station", "level", "quantile", "threshold")
# Times have a gap where they lie so many times as far apart as at this quantile of their steps.
_GAP, _USUAL_STEP = 1.5, 0.75


def join_files(parts: list[xr.Dataset], log: InputLog) -> xr.Dataset:
    """One lazy dataset. Raises a ValueError that says why, if the parts do not make one."""
    members = [coord_with(part, "member") for part in parts]
    if len({None if coord is None else coord.attrs.get(CONDENSED) for coord in members}) > 1:
        raise ValueError("they are not all condensed, or not to the same tail")
    share = len({coord.values.tobytes() for coord in members if coord is not None}) or 1
    parts = _decoded_alike([with_coords_read(chunked(part, share)) for part in parts])
    parts = with_gaps_filled(_in_one_order(_with_dims_to_join(parts)), log)
    combined = _combined(parts)
    _require_nothing_overridden(parts, combined)
    _note_gaps_in_starts(combined, log)
    return combined


def _combined(parts: list[xr.Dataset]) -> xr.Dataset:
    """Along each dimension in which they differ. Labels that interleave are put in rising order."""
    how: dict[str, Any] = {"data_vars": "minimal", "coords": "minimal", "compat": "override"}
    how |= {"join": "exact", "combine_attrs": "override"}
    try:
        return cast(xr.Dataset, xr.combine_by_coords(parts, **how))
    except ValueError:
        shared = [dim for dim in parts[0].dims if all(dim in part.indexes for part in parts)]
        for dim in shared:
            pieces: dict[tuple, list[xr.Dataset]] = {}
            for part in parts:
                pieces.setdefault(tuple(part.indexes[dim]), []).append(part)
            labels = [label for own in pieces for label in own]
            if len(pieces) > 1 and len(set(labels)) == len(labels):
                rows = [_combined(x) if x[1:] else x[0] for x in pieces.values()]
                differing = [x for x in shared if len({tuple(r.indexes[x]) for r in rows}) > 1]
                if len(differing) > 1:
                    raise ValueError(f"they differ in {listing(differing)} at once") from None
                return xr.concat(rows, dim, **how).sortby(dim)
        raise


def _note_gaps_in_starts(dataset: xr.Dataset, log: InputLog) -> None:
    """A file that a glob lacks would else leave no trace."""
    starts = coord_with(dataset, "start", "time")
    if (
        starts is None
        or starts.dims != (starts.name,)
        or not holds_dates(starts)
        or starts.size < 4
    ):
        return
    times = np.unique(times_as_numbers(starts))
    steps = np.diff(times)
    if len(gaps := np.flatnonzero(steps > _GAP * np.quantile(steps, _USUAL_STEP, method="lower"))):
        longest = gaps[steps[gaps].argmax()]
        ends = " and ".join(start_text(x, starts) for x in times[longest : longest + 2])
        more = f", which is the longest of {len(gaps)} gaps" if len(gaps) > 1 else ""
        log.assume(
            "gaps",
            f"The files have no '{starts.name}' between {ends}{more}",
            "check that none is absent",
        )


def _decoded_alike(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """A joined variable has one set of attributes, so any that differ are applied first."""
    parts = [part.copy() for part in parts]
    for name in dict.fromkeys(name for part in parts for name in part.data_vars):
        having = [part for part in parts if name in part and part[name].dtype.kind in "fiu"]
        pieces = [unpacked(part[name]) for part in having]
        _require_same_quantity(name, pieces)

        storages = [Storage.of(piece) for piece in pieces]
        if len({repr(storage) for storage in storages}) < 2:
            continue
        is_single = all(storage.single for storage in storages)
        widest = [Storage(single=is_single).against(storage) for storage in storages]
        rounding = [
            max(getattr(x, key) for x in widest) for key in ("relative", "absolute", "half_step")
        ]
        for part, piece in zip(having, pieces, strict=True):
            part[name] = decoded(piece, IDENTITY, None).assign_attrs({ROUNDING: rounding}).variable
    return parts


def _require_same_quantity(name: Hashable, pieces: list[xr.DataArray]) -> None:
    first, *others = {units_of(piece.attrs) for piece in pieces} or {None}
    for units in others:
        is_stated = first and units and converts(units, first)
        if not is_stated or conversion(units, first, "") != IDENTITY:
            raise ValueError(f"'{name}' is not in the same units in all of them")
    for key in "standard_name", "cell_methods", "xtailcal_event":
        if len({str(piece.attrs[key]) for piece in pieces if key in piece.attrs}) > 1:
            raise ValueError(f"'{name}' does not have the same {key} in all of them")


def _with_dims_to_join(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Files of one start, lead, member or station hold it as a scalar; make it a dimension."""
    # As a control does, beside a file of perturbed members.
    axes = dict.fromkeys(dim for part in parts for dim in part.dims)
    parts = [
        _expanded(part, [dim for dim in axes if dim in part.coords and dim not in part.dims], [])
        for part in parts
    ]
    first = parts[0]
    varying: list[Hashable] = [
        name
        for name, coord in first.coords.items()
        if coord.ndim == 0
        and any(not coord.variable.equals(part.variables.get(str(name))) for part in parts)
    ]
    if absent := [name for name in varying if any(name not in part.coords for part in parts)]:
        raise ValueError(f"only some of them state '{absent[0]}'")
    time, start = coord_with(first, "time", "valid"), coord_with(first, "start")
    dims = [name for name in varying if role(first, name) in _AXES]
    if not dims_with(first, *TIMES) and time is not None and time.name in varying:
        is_its_own_axis = start is None or not any(
            role(first, n) == "lead" or n == start.name for n in dims
        )
        dims += [time.name] if is_its_own_axis else []
    has_own_axis = any(
        not first.indexes[dim].equals(part.indexes.get(dim))
        for dim in first.indexes
        for part in parts
    )
    dims = dims or ([] if has_own_axis else varying[:1])
    along = [name for name in varying if name not in dims]
    if not dims:
        return [_spread(part, along, parts) for part in parts]
    # Valid times follow from start and lead, and so span the new dimensions too.
    along += [
        name
        for name, coord in first.coords.items()
        if role(first, name) in ("valid", "time") and coord.ndim and name not in first.dims
    ]
    return [_expanded(part, dims, along) for part in parts]


def _expanded(part: xr.Dataset, dims: list[Hashable], along: list[Hashable]) -> xr.Dataset:
    """`part` with the scalars `dims` as dimensions, which the coordinates `along` follow."""
    if not dims:
        return part
    if any(role(part, dim) in ("start", "time", "lead") for dim in dims):
        along = [*along, *(n for n in part.coords if role(part, n) == "valid" and n not in along)]
    along = [name for name in along if name not in dims and name not in part.dims]
    if all(role(part, dim) not in (*TIMES, "lead") for dim in dims):
        along = [name for name in along if part[name].ndim == 0]
    return part.reset_coords(along).expand_dims(dims).set_coords(along)


def _spread(part: xr.Dataset, scalars: list[Hashable], parts: list[xr.Dataset]) -> xr.Dataset:
    """`part` with scalars that differ between the files laid along the axes that join them."""
    sizes = {
        dim: part.sizes[dim]
        for dim, index in part.indexes.items()
        if dim in part.dims
        and any(not index.equals(x.indexes.get(dim)) for x in (parts[0], parts[-1]))
    }
    return part.assign_coords({name: part[name].variable.set_dims(sizes) for name in scalars})


def _in_one_order(parts: list[xr.Dataset]) -> list[xr.Dataset]:
    """Files that list the same stations in different orders, all in the order of the first."""

    first, ordered = parts[0], parts[:1]
    # A dimension with one entry has no order.
    identities = {dim: _identity(first, dim) for dim, size in first.sizes.items() if size > 1}
    for part in parts[1:]:
        for dim, ours in identities.items():
            if ours is None or part.sizes.get(dim) != len(ours):
                continue
            if (theirs := _identity(part, dim)) is None or ours.equals(theirs):
                continue
            if theirs.is_unique and np.all((found := theirs.get_indexer(ours)) >= 0):
                part = part.isel({dim: found})
                if dim in first.coords:
                    part = part.assign_coords({dim: first[dim].variable})
        ordered.append(part)
    return ordered


def _identity(part: xr.Dataset, dim: Hashable) -> pd.Index | None:
    """What tells the entries of `dim` apart."""
    if role(part, dim) == "member":
        return None
    if dim in part.coords and not only_counts(part[dim]):
        return comparable_labels(part[dim], part[dim])
    places = [coord_with(part, kind) for kind in ("latitude", "longitude")]
    labels = ids_along(part, dim) + [x for x in places if x is not None and x.dims == (dim,)]
    if not labels:
        return part.indexes.get(dim)
    return pd.MultiIndex.from_arrays([comparable_labels(x, x) for x in labels])


def _require_nothing_overridden(parts: list[xr.Dataset], combined: xr.Dataset) -> None:
    """Where files overlap, xarray keeps the first one's values and coordinates."""
    for name, variable in combined.variables.items():
        pieces = [part.variables[name] for part in parts if name in part.variables]
        if name in combined.indexes:
            attrs = {(str(x.attrs.get("units")), str(x.attrs.get(RELATION))) for x in pieces}
            if (
                len(attrs) > 1
                and variable.dtype.kind in "fiu"
                and role(combined, name) not in PLACES
            ):
                raise ValueError(f"'{name}' does not have the same meaning in all of them")
        elif name in combined.coords:
            is_overridden = all(piece.sizes == variable.sizes for piece in pieces)
            if (
                is_overridden
                and _is_evidence(combined, name)
                and not all(_alike(variable, x) for x in pieces)
            ):
                raise ValueError(f"'{name}' is not the same in all of them")
        elif dims_with(combined[name], *TIMES, *DISTRIBUTIONS):
            overlaps = sum(piece.size for piece in pieces) != variable.size
            if overlaps and name not in _bounds(combined):
                raise ValueError(f"more than one of them holds the same cases of '{name}'")


def _is_evidence(dataset: xr.Dataset, name: Hashable) -> bool:
    """A station that has an id may move a little or be renamed. One without is known by those."""
    kind, coord = role(dataset, name), dataset[name]
    if kind in (*TIMES, "lead", "level") or name in PERIOD:
        return True
    is_named = all(dim in dataset.coords and not only_counts(dataset[dim]) for dim in coord.dims)
    has_ids = any(ids_along(dataset, dim) for dim in coord.dims)
    if kind == "station":
        return not is_named
    is_place = kind in PLACES or (kind is None and coord.dtype.kind in "SUOT")
    return is_place and not is_named and not has_ids


def _alike(ours: xr.Variable, theirs: xr.Variable) -> bool:
    theirs = theirs.transpose(*ours.dims)
    if ours.dtype.kind == theirs.dtype.kind == "f":
        return np.allclose(ours.values, theirs.values, rtol=2.5e-7, atol=0, equal_nan=True)
    return ours.equals(theirs)


def _bounds(dataset: xr.Dataset) -> set[str]:
    return {str(variable.attrs.get("bounds")) for variable in dataset.variables.values()}
