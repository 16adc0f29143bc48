"""The starts and leads of a call on scales that stay the same from one call to the next."""

import hashlib
from collections.abc import Hashable

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.arguments import Cases
from xtailcal.cf.labels import comparable_labels, labels_of
from xtailcal.cf.roles import MONTHS, time_unit
from xtailcal.cf.rows import table_keys
from xtailcal.cf.times import durations


def lead_lengths(lead: xr.DataArray, is_dated: bool) -> Array:
    """In the units of `as_numbers`. A month is taken at its shortest, as a start may follow it."""
    if (steps := durations(lead)) is not None and is_dated:
        return steps / np.timedelta64(1, "s")
    if is_dated and time_unit(lead) in MONTHS:
        months = lead.values * MONTHS[time_unit(lead)]
        return 86400 * np.floor(30.41 * months - 2.4).clip(0)
    if is_dated or lead.dtype.kind not in "fiu":
        raise InputError(
            f"Cannot tell how many starts the lead times '{lead.name}' span: "
            "give the starts dates, "
            "and the leads units, as with " + option("units", {lead.name: "hours"}) + "."
        )
    return lead.values.astype(float)


def numbered_by_label(cases: Cases) -> dict[Hashable, Array]:
    """Numbers that seed each case's draws alike in whichever call it comes."""
    data, numbers = cases.layout, {}
    for dim, size in cases.sizes.items():
        columns = [data[name] for name in table_keys(data) if dim in data[name].dims]
        labels = labels_of(data, dim)
        columns = columns or [xr.DataArray(np.arange(size), name=dim) if labels is None else labels]
        numbers[dim] = sum((_hashed(column) for column in columns), np.zeros(size, np.int64))
    return numbers


def _hashed(labels: xr.DataArray) -> Array:
    codes, distinct = pd.factorize(comparable_labels(labels, labels))
    texts = [
        f"{labels.name}={x:g}" if isinstance(x, float) else f"{labels.name}={x}" for x in distinct
    ]
    digests = [
        hashlib.blake2b(text.encode(errors="replace"), digest_size=7).digest() for text in texts
    ]
    return np.array([int.from_bytes(digest) for digest in digests], np.int64)[codes]
