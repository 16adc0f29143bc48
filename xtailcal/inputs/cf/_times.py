"""Lead times and valid times, however a file writes them."""

from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._types import Array
from xtailcal.inputs.cf._roles import Data, coord_with, holds_dates, role
from xtailcal.inputs.cf._units import units_of

_SECONDS = {
    name: seconds
    for seconds, names in {
        1: "second sec s",
        60: "minute min",
        3600: "hour hr h",
        86400: "day d",
        5 * 86400: "pentad",
        7 * 86400: "week",
    }.items()
    for name in names.split()
}
_MONTHS = {"month": 1, "season": 3, "year": 12}


def _unit(lead: xr.DataArray) -> str:
    text = (units_of(lead.attrs) or "").casefold()
    return text.removesuffix("s") or text


def durations(lead: xr.DataArray) -> Array | None:
    """Lead times as timedelta64, or None where their units are no fixed length of time."""
    if lead.dtype.kind == "m":
        return lead.values.astype("m8[us]")
    if lead.dtype.kind not in "fiu" or _unit(lead) not in _SECONDS:
        return None
    seconds = np.round(lead.values.astype(np.float64) * _SECONDS[_unit(lead)])
    return np.asarray(seconds).astype("m8[s]").astype("m8[us]")


def is_timed(lead: xr.DataArray) -> bool:
    return durations(lead) is not None or _unit(lead) in _MONTHS


def valid_times(data: Data, time_is: str | None = None) -> xr.DataArray | None:
    """The time at which each value holds, or None if `data` has no dates."""
    start, time, valid, lead = (coord_with(data, r) for r in ("start", "time", "valid", "lead"))
    if valid is None and start is not None:
        valid = time  # beside a start, a plain time is the valid time
    leads = set() if start is None or lead is None else set(lead.dims)
    if valid is not None and holds_dates(valid) and leads <= set(valid.dims):
        return valid.reset_coords(drop=True)
    base = start if start is not None else time
    if base is None or not holds_dates(base):
        return None
    if lead is None or time_is == "valid":
        return base.reset_coords(drop=True)
    says_valid = role(data, base.name) == "time" and base.attrs.get("standard_name") == "time"
    if says_valid and time_is is None and np.any(lead.values.astype(np.float64) != 0):
        raise InputError(
            f"'{base.name}' has the standard name of a valid time, but stands beside the lead time "
            f"'{lead.name}' as a start would: set time_is to 'start' or 'valid'."
        )
    return _add(base.reset_coords(drop=True), lead.reset_coords(drop=True))


def _add(start: xr.DataArray, lead: xr.DataArray) -> xr.DataArray:
    starts, leads = xr.broadcast(start, lead)
    if (steps := durations(leads.assign_attrs(lead.attrs))) is not None:
        dates = starts.values + (steps if start.dtype.kind == "M" else steps.astype(object))
    elif _unit(lead) in _MONTHS and not np.any(lead.values % 1):
        plain = starts.values.astype("M8[us]") if start.dtype.kind == "M" else starts.values
        shift = np.vectorize(_add_months, otypes=[object])
        dates = shift(plain.astype(object), leads.values * _MONTHS[_unit(lead)]).astype(start.dtype)
    else:
        raise InputError(
            f"Cannot tell how long the lead times '{lead.name}' are: give them a 'units' "
            "attribute of hours, days or whole months."
        )
    return xr.DataArray(dates, dims=starts.dims)


def _add_months(date: Any, months: int) -> Any:
    years, month = divmod(date.month - 1 + int(months), 12)
    try:
        return date.replace(year=date.year + years, month=month + 1)
    except ValueError:
        raise InputError(
            f"No date lies {months} months after {date}: add a 'valid_time' coordinate."
        ) from None


def date_keys(dates: Array) -> pd.Index:
    """Dates as text, to the second, so that datetime64 and any cftime calendar compare."""
    dates = np.ravel(dates)
    if dates.dtype.kind == "M":
        text = np.datetime_as_string(pd.DatetimeIndex(dates).round("s").values, unit="s")
        return pd.Index(np.where(np.isnat(dates), None, text.astype(object)), dtype=object)
    return pd.Index([None if pd.isna(d) else d.isoformat()[:19] for d in dates], dtype=object)
