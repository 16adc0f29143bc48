"""Strata (`by`), each as whole-number codes of the cases."""

import copy
from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd
import xarray as xr
from xarray.groupers import BinGrouper, Grouper, UniqueGrouper

from xtailcal._errors import InputError
from xtailcal._private import layer_names
from xtailcal._types import By
from xtailcal.cf.chunks import read_labels, streamed
from xtailcal.cf.roles import find_name, holds_dates, require_name
from xtailcal.forecasts import Source


@dataclass(frozen=True)
class Stratum:
    """One new dimension. A case with the code -1 is in none of its groups."""

    codes: xr.DataArray
    labels: xr.Variable
    group: xr.DataArray  # what was grouped


def resolve_strata(by: By, source: Source, data_keys: set[str]) -> list[Stratum]:
    """`data_keys` names the dask arrays of forecasts and observations, which must stay unread."""
    if by is None:
        return []
    items: list[tuple[object, Grouper]]
    if isinstance(by, Mapping):
        items = list(by.items())
    else:
        items = [
            (one, UniqueGrouper()) for one in ([by] if isinstance(by, str | xr.DataArray) else by)
        ]
    return [_factorize(_lookup(name, source), grouper, data_keys) for name, grouper in items]


def _lookup(name: object, source: Source) -> xr.DataArray:
    """The array to stratify by: as given, by name, or a part of a date (``"time.season"``)."""
    dataset = source.dataset
    if isinstance(name, xr.DataArray):
        return source.in_plain_cf(name if name.name is not None else name.rename("group"))
    if not isinstance(name, str):
        raise InputError(f"by takes names, DataArrays or a mapping to Groupers, not '{name}'.")
    known = [*dataset.variables, *(dim for dim in dataset.dims if dim not in dataset.variables)]
    base, dot, part = name.partition(".")
    if not dot or find_name(name, known) is not None:
        return dataset[require_name(name, known, "variable to stratify by")]
    times = dataset[require_name(base, known, "variable to stratify by")]
    if not hasattr(times, "dt") or not isinstance(getattr(times.dt, part, None), xr.DataArray):
        raise InputError(
            f"Cannot take '{part}' of '{base}': it needs decoded dates, and a part of a date "
            "such as season, month or hour."
        )
    return getattr(times.dt, part)


def _factorize(group: xr.DataArray, grouper: Grouper, data_keys: set[str]) -> Stratum:
    """Number the groups of `group`, without reading the forecasts or observations for it."""
    if not isinstance(grouper, Grouper):
        raise InputError(f"by must map '{group.name}' to a Grouper, such as BinGrouper(bins=...).")
    grouper, group = copy.deepcopy(grouper), streamed(group)
    if not isinstance(group.dtype, np.dtype):  # such as pandas' categories
        group = xr.DataArray(np.asarray(group), group.coords, group.dims, group.name)
    if group.chunks is not None and not _knows_its_groups(grouper):
        if not data_keys & layer_names(group.data):
            group = read_labels(group)
        elif group.dtype == bool:
            grouper = UniqueGrouper(labels=np.array([False, True]))
        else:
            raise InputError(
                f"Finding the groups of '{group.name}' would read the data: state them with "
                "BinGrouper(bins=edges) or UniqueGrouper(labels=...), or compute it first."
            )
    try:
        encoded = grouper.factorize(group.reset_coords(drop=True))
    except (ValueError, TypeError) as error:
        raise InputError(f"Cannot stratify by '{group.name}': {error}") from error
    index = encoded.full_index
    # netCDF has no intervals, so bins are labelled with their text.
    values = index.astype(str) if isinstance(index, pd.IntervalIndex) else index
    values = np.array(list(values), dtype=str) if values.inferred_type == "string" else values
    name = encoded.unique_coord.dims[0]
    attrs = {key: group.attrs[key] for key in ("long_name", "units") if key in group.attrs}
    if holds_dates(group) or group.dtype.kind == "m":
        attrs.pop("units", None)
    return Stratum(encoded.codes.rename(name), xr.Variable([name], values, attrs), group)


def _knows_its_groups(grouper: Grouper) -> bool:
    """Whether a grouper's groups are stated, and need not be found from the values."""
    if isinstance(grouper, BinGrouper):
        return not isinstance(grouper.bins, int)
    return isinstance(grouper, UniqueGrouper) and grouper.labels is not None
