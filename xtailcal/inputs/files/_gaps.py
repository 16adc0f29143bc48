"""Files of a glob that do not fill a box: stations that come and go, and steps that are missing."""

import itertools
import math
from collections.abc import Hashable

import pandas as pd
import xarray as xr

from xtailcal.cf.labels import ids_along
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import TIMES, coord_with, role

# With more missing files than this for each that is there, the files are not of one archive.
_MOST_MISSING_SHARE = 1


def with_gaps_filled(parts: list[xr.Dataset], log: InputLog) -> list[xr.Dataset]:
    """Lazy parts that fill a box, with NaN wherever no file has a value."""
    if not any(_differs(parts, dim) for dim in parts[0].dims if role(parts[0], dim) in TIMES):
        return _with_missing_files(parts, log)
    for dim in parts[0].dims:
        if role(parts[0], dim) in ("station", "member", "lead", None):
            parts = _on_shared_labels(parts, dim, log)
    return _with_missing_files(parts, log)


def _differs(parts: list[xr.Dataset], dim: Hashable) -> bool:
    if any(dim not in part.indexes for part in parts):
        return False
    return not all(part.indexes[dim].equals(parts[0].indexes[dim]) for part in parts)


def _on_shared_labels(parts: list[xr.Dataset], dim: Hashable, log: InputLog) -> list[xr.Dataset]:
    """All parts on the union of their labels along `dim`, if those overlap without being equal."""
    if any(dim not in part.dims for part in parts):
        return parts
    labels = [_labels(part, dim) for part in parts]
    known = [own for own in labels if own is not None and own.is_unique]
    if len(known) < len(parts):
        return parts
    distinct = list({tuple(own): own for own in known}.values())
    every = distinct[0].append(distinct[1:])
    if every.is_unique:  # equal, or each set of files has labels of its own
        return parts

    union = every.unique()
    if role(parts[0], dim) in ("member", "lead"):
        union = union.sort_values()
    n_missing = sum(len(union) - len(own) for own in known)
    if not n_missing:
        return parts
    if role(parts[0], dim) == "station" and not any(ids_along(part, dim) for part in parts):
        log.assume(
            dim,
            f"The files only number their '{dim}', and a number is taken as one station in all",
            "if each file counts its own, give them a coordinate of ids",
        )
    log.note(
        f"The files differ in '{dim}': {n_missing} of their {len(union) * len(parts)} entries are "
        "missing."
    )
    labelled = [
        _without_valid_times(part, dim).assign_coords({dim: (dim, own, part[dim].attrs)})
        for part, own in zip(parts, known, strict=True)
    ]
    # What describes an entry, such as its position, comes from the first file that has it.
    along = [name for name, x in labelled[0].coords.items() if x.dims == (dim,) and name != dim]
    described = xr.concat(
        [part[along] if along else part[[dim]] for part in labelled],
        dim,
        coords="minimal",
        compat="override",
    )
    described = described.drop_duplicates(dim).sel({dim: union.to_numpy()})
    coords = {name: described[name].variable for name in along}
    return [
        part.drop_vars(along).reindex({dim: union.to_numpy()}).assign_coords(coords)
        for part in labelled
    ]


def _labels(part: xr.Dataset, dim: Hashable) -> pd.Index | None:
    """What names the entries. An index that only counts does so only if nothing else could."""
    is_bare = [name for name, coord in part.coords.items() if coord.dims == (dim,)] == [dim]
    if role(part, dim) in ("member", "lead") or (role(part, dim) == "station" and is_bare):
        return part.indexes.get(dim)
    ids = ids_along(part, dim)
    is_station = any(role(part, coord.name) == "station" for coord in ids)
    return pd.Index(ids[0].values) if is_station else None


def _without_valid_times(part: xr.Dataset, dim: Hashable) -> xr.Dataset:
    """Valid times that follow from start and lead would have gaps too, and are found anew."""
    if coord_with(part, "lead") is None or coord_with(part, "start", "time") is None:
        return part
    return part.drop_vars(
        [
            name
            for name, x in part.coords.items()
            if role(part, name) == "valid" and dim in x.dims and x.ndim > 1
        ]
    )


def _with_missing_files(parts: list[xr.Dataset], log: InputLog) -> list[xr.Dataset]:
    """With a part of NaN for each combination of start, lead and member that no file has."""
    dims = [dim for dim in parts[0].dims if _differs(parts, dim)]
    if any(role(parts[0], dim) == "level" for dim in dims):  # which makes another quantity
        return parts
    if len(dims) < 2 or len({frozenset(part.data_vars) for part in parts}) > 1:
        return parts
    keys = [tuple(tuple(part.indexes[dim]) for dim in dims) for part in parts]
    pieces = [
        {key[axis]: part[dim].variable for key, part in zip(keys, parts, strict=True)}
        for axis, dim in enumerate(dims)
    ]
    n_missing = math.prod(map(len, pieces)) - len(set(keys))
    are_apart = all(len({*itertools.chain(*own)}) == sum(map(len, own)) for own in pieces)
    if not are_apart or not 0 < n_missing <= _MOST_MISSING_SHARE * len(parts):
        return parts

    log.note(
        f"{n_missing} of {n_missing + len(parts)} files are not there, and their values are "
        "missing."
    )
    for dim in dims:
        parts = [_without_valid_times(part, dim) for part in parts]
    filled = list(parts)
    for key in set(itertools.product(*pieces)) - set(keys):
        labels = {dim: own[x] for dim, own, x in zip(dims, pieces, key, strict=True)}
        empty = parts[0].reindex({dim: x.values for dim, x in labels.items()})
        for axis, dim in enumerate(dims):  # such as the period of a lead
            model = next(
                part for part, own in zip(parts, keys, strict=True) if own[axis] == key[axis]
            )
            empty = empty.assign_coords(
                {name: x.variable for name, x in model.coords.items() if x.dims == (dim,)}
            )
        filled.append(empty)
    return filled
