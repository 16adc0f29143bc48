"""Subsets by labels as people type them: ``24h``, ``1001,1003`` or ``2017-06..2017-08``."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.cf.labels import as_slice, example_labels, label_text
from xtailcal.cf.roles import find_name, holds_dates, require_name, role
from xtailcal.cf.times import date_keys, durations
from xtailcal.cf.units import split_quantity, to_number, units_of

# Names of coordinates, each with the labels to keep as `select` takes them.
Selections = Sequence[tuple[str, str]]
_SAME_DEGREES = 1e-4


def select(dataset: xr.Dataset, name: str, wanted: str) -> xr.Dataset:
    """Keep a value, values between commas, or a range FIRST..LAST.

    Longitudes run eastwards from the first to the last, whichever way the data count them.
    """
    coord = dataset[require_name(name, {**dataset.sizes, **dataset.coords}, "coordinate")]
    if coord.ndim > 1:
        raise InputError(f"--sel needs a coordinate with one dimension, and '{name}' has more.")
    is_text = coord.dtype.kind in "SUOT" and not holds_dates(coord)
    whole = is_text and wanted in map(label_text, np.ravel(coord.values))  # a name may hold a comma
    chosen = np.zeros(coord.size, bool)
    for item in [wanted] if whole else wanted.split(","):
        first, dots, last = (item, "", "") if whole else item.strip().partition("..")
        low, high = (first, last) if dots else (first, first)
        matches = np.ones(coord.size, bool)
        if low and high and role(dataset, coord.name) == "longitude" and not is_text:
            matches = _between_meridians(coord, low, high)
        else:
            for bound, side in (low, 1), (high, -1):
                matches &= side * _compare(dataset, coord, bound) >= 0 if bound else True
        if not matches.any():
            raise InputError(
                f"No '{coord.name}' matches '{item}': it holds {example_labels(coord)}."
            )
        chosen |= matches
    return dataset.isel(dict.fromkeys(coord.dims, as_slice(np.flatnonzero(chosen))))


def selected_where(
    dataset: xr.Dataset, selections: Selections, is_due: Callable[[Hashable], bool]
) -> tuple[xr.Dataset, Selections]:
    """`dataset` cut by each selection whose coordinate it has and `is_due`, and the others."""
    postponed = []
    for name, labels in selections:
        found = find_name(name, {**dataset.sizes, **dataset.coords})
        if found is not None and is_due(found):
            dataset = select(dataset, name, labels)
        else:
            postponed.append((name, labels))
    return dataset, postponed


def _between_meridians(coord: xr.DataArray, west: str, east: str) -> Array:
    first, last = (split_quantity(x, f"a value of '{coord.name}'")[0] for x in (west, east))
    width = 360 if last - first >= 360 else (last - first) % 360
    eastwards = (np.ravel(coord.values).astype(float) - first + _SAME_DEGREES) % 360
    return eastwards <= width + 2 * _SAME_DEGREES


def _compare(dataset: xr.Dataset, coord: xr.DataArray, bound: str) -> Array:
    """-1, 0 or 1 for each label that is below, at or above `bound`."""
    values: Any = np.ravel(coord.values)
    target: Any = bound
    if holds_dates(coord):  # by leading characters, so that 2017-06 is the whole month
        target = bound.replace(" ", "T")
        values = np.array([(key or "")[: len(target)] for key in date_keys(values)])
    elif coord.dtype.kind in "SUOT":
        values = np.array([label_text(value).strip() for value in values])
    elif (steps := durations(coord)) is not None and split_quantity(bound, "a lead time")[1]:
        try:
            values, target = np.ravel(steps), pd.Timedelta(bound.replace("d", "D")).to_timedelta64()
        except ValueError as error:
            raise InputError(
                f"Cannot read the lead time '{bound}': write it like 24h or 2d."
            ) from error
    elif coord.dtype.kind == "m":
        raise InputError(f"The lead time '{bound}' needs units: write it like 24h or 2d.")
    else:
        units = None if role(dataset, coord.name) == "station" else units_of(coord.attrs)
        target = to_number(bound, units, f"a value of '{coord.name}'")
        if coord.dtype.kind == "f" and np.any(values[np.isfinite(values)] % 1):
            values = np.where(np.isclose(values, target, rtol=2.5e-7, atol=0), target, values)
    return (values > target).astype(int) - (values < target)
