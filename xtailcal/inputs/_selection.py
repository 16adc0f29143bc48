"""Subsets by labels as people type them: ``24h``, ``1001,1003`` or ``2017-06..2017-08``."""

from collections.abc import Hashable
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.cf.labels import as_slice, example_labels, label_text
from xtailcal.cf.roles import holds_dates, require_name, role
from xtailcal.cf.times import date_keys, durations
from xtailcal.cf.units import split_quantity, to_number, units_of


def select(dataset: xr.Dataset, name: str, wanted: str) -> tuple[xr.Dataset, Hashable | None]:
    """Keep a value, values between commas or a range FIRST..LAST. Also gives the dimension cut."""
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
        for bound, side in (low, 1), (high, -1):
            matches &= side * _compare(dataset, coord, bound) >= 0 if bound else True
        if not matches.any():
            raise InputError(
                f"No '{coord.name}' matches '{item}': it holds {example_labels(coord)}."
            )
        chosen |= matches
    if not coord.ndim:
        return dataset, None
    return dataset.isel({coord.dims[0]: as_slice(np.flatnonzero(chosen))}), coord.dims[0]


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
