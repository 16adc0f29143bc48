"""What a value says of time: over which interval it was taken, and by which statistic.

An interval is *stated* if an array has the coordinates `PERIOD`, which come from CF's bounds,
GRIB's step ranges or the user. Otherwise it is guessed to end at its time stamp.
"""

import re

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.cf.roles import ROLE, Data
from xtailcal.cf.times import PERIOD
from xtailcal.cf.units import converts, units_of

_GRIB_STATISTICS = {
    "instant": "point",
    "accum": "sum",
    "avg": "mean",
    "max": "maximum",
    "min": "minimum",
}
EXTREMES = {"maximum": np.maximum, "minimum": np.minimum}


def statistic_of(array: Data) -> str | None:
    """The stated statistic over time, in the words of CF's cell_methods: "point" for an instant."""
    # One method may follow several names, as in "time: area: mean".
    pattern = r"\w*(?:time|period|step)\w*: *(?:\w+: *)*(\w+)"
    methods = re.findall(pattern, str(array.attrs.get("cell_methods")))
    if methods:
        return methods[0]
    statistic = _GRIB_STATISTICS.get(str(array.attrs.get("GRIB_stepType")))
    # GRIB 1 calls ECMWF's totals and its monthly means instants.
    is_monthly = array.attrs.get("GRIB_dataType") == "fcmean"
    return None if statistic == "point" and (is_monthly or may_be_amount(array)) else statistic


def may_be_amount(array: Data) -> bool:
    """Whether the units are those of a depth of water."""
    units = units_of(array.attrs)
    return units is not None and (units in ("mm", "m") or converts(units, "mm"))


def stated_lengths(array: Data) -> Array:
    """The distinct lengths of the stated intervals, as timedelta64. Instants have none."""
    if PERIOD[0] not in array.coords:
        return np.empty(0, "m8[us]")
    lengths = np.unique(
        (array.coords[PERIOD[1]].variable - array.coords[PERIOD[0]].variable).values
    )
    return lengths[lengths > np.timedelta64(0)]


def with_interval(array: xr.DataArray, length: int, end: int) -> xr.DataArray:
    """`array`, stated to be over `length` seconds that end `end` seconds after its time stamps."""
    offsets = (np.timedelta64(x, "s").astype("m8[us]") for x in (end - length, end))
    return array.assign_coords(
        {name: xr.Variable((), x, {ROLE: "other"}) for name, x in zip(PERIOD, offsets, strict=True)}
    )


def seconds(lengths: Array) -> Array:
    """Timedeltas as whole seconds."""
    return np.rint(np.asarray(lengths).astype("m8[us]") / np.timedelta64(1, "s")).astype(np.int64)


def hours(length: float) -> str:
    """A number of seconds as text, in hours."""
    return f"{length / 3600:g} h"


def parse_period(period: object, *, may_be_zero: bool = False) -> int:
    """A period such as "24h" in seconds. A bare number is refused."""
    try:
        if isinstance(period, int | float) or re.fullmatch(r"[\d.\s]*", str(period)):
            raise ValueError
        text = period
        if isinstance(period, str) and period[0] != "P":
            text = re.sub(r"(?<=\d)\s*(d|H)$", lambda unit: unit[1].swapcase(), period)
        length = int(pd.Timedelta(text).total_seconds())
        if length > 0 or may_be_zero:
            return length
    except (ValueError, TypeError):
        pass
    raise InputError(f"Cannot read the period '{period}': write it like 24h or 5d.")
