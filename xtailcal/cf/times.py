"""Lead times and valid times, however a file writes them."""

import re
import warnings
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.roles import MONTHS, ROLE, SECONDS, Data, coord_with, holds_dates, role, time_unit
from xtailcal.cf.zones import in_utc, zone_in

# On valid times that stand for a whole "day", "month" or "year", and not for an instant.
CELL = "xtailcal_cell"
# Coordinates that say how long before and after its time stamp a value's period starts and ends.
PERIOD = ("xtailcal_period_start", "xtailcal_period_end")
_EPOCH = "seconds since 1970-01-01"
# How many characters of an ISO 8601 date name each kind of cell, and an instant.
_KEY_LENGTHS = {"year": 4, "month": 7, "day": 10, None: 19}


def iso_dates(texts: pd.Series) -> tuple[pd.Series, bool]:
    """ISO 8601 text as dates in UTC or NaT, and whether it states a zone. 24:00 ends its day.

    The zone may be written in any way that `zone_in` knows.
    """
    if not texts.str.contains(r"[ T]24:|:\d\d ?[A-Ya-z]|:\d\d ?[-+]\d$", regex=True).any():
        has_zone = bool(len(texts)) and bool(
            re.search(r":\d\d(\.\d+)? ?(Z|[-+][\d:]+)$", texts.iloc[0])
        )
        return _parsed_iso(texts), has_zone
    parts = texts.str.extract(r"^(.*?:\d\d(?:\.\d+)?) ?([A-Za-z+-].*)?$")
    clock = parts[0].fillna(texts)
    is_day_end = clock.str.contains(r"[ T]24:00(?::00)?$")
    dates = _parsed_iso(
        clock.mask(is_day_end, clock.str.replace(r"[ T]24:00(:00)?$", "", regex=True))
    )
    dates += pd.to_timedelta(is_day_end.astype(int), "D")
    for name, own in dates.groupby(parts[1]):
        zone = zone_in(name)
        dates[own.index] = pd.NaT if zone is None else in_utc(own.to_numpy(), zone)
    return dates, bool(parts[1].notna().any())


def _parsed_iso(texts: pd.Series) -> pd.Series:
    with warnings.catch_warnings(action="ignore"):
        aware = pd.to_datetime(texts, format="ISO8601", utc=True, errors="coerce")
    return aware.dt.tz_localize(None).astype("M8[us]")


def durations(lead: xr.DataArray) -> Array | None:
    """Lead times as timedelta64, or None where their units are no fixed length of time."""
    if lead.dtype.kind == "m":
        return lead.values.astype("m8[us]")
    if lead.dtype.kind not in "fiu" or time_unit(lead) not in SECONDS:
        return None
    seconds = np.round(lead.values.astype(np.float64) * SECONDS[time_unit(lead)])
    return np.asarray(seconds).astype("m8[s]").astype("m8[us]")


def valid_times(data: Data, time_is: str | None = None) -> xr.DataArray | None:
    """The time at which each value holds, or None if `data` has no dates."""
    start, time, lead = (coord_with(data, kind) for kind in ("start", "time", "lead"))
    stated = [coord for name, coord in data.coords.items() if role(data, name) == "valid"]
    stated = sorted(filter(holds_dates, stated), key=lambda coord: CELL not in coord.attrs)
    # Beside a start, a plain time is the valid time.
    valid = stated[0] if stated else None if start is None else time
    leads = set() if start is None or lead is None else set(lead.dims)
    if valid is not None and holds_dates(valid):
        # An axis of valid times holds for every lead. Any other must follow the leads.
        base = start if start is not None else time
        follows_base = base is not None and base.ndim and set(base.dims) <= set(valid.dims)
        is_stale = follows_base and lead is not None and not set(lead.dims) <= set(valid.dims)
        if valid.dims == (valid.name,) and not follows_base:
            return valid.reset_coords(drop=True)
        if leads <= set(valid.dims) and not (is_stale and time_is != "valid"):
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
            f"'{lead.name}' as a start would: set " + option("time_is") + " to 'start' or 'valid'."
        )
    return add_lead(base, lead)


def valid_times_if_known(data: Data) -> xr.DataArray | None:
    """`valid_times`, or None where they are in doubt, as with lead times that have no units."""
    try:
        return valid_times(data)
    except InputError:
        return None


def add_lead(start: xr.DataArray, lead: xr.DataArray) -> xr.DataArray:
    """The dates that lie each `lead` after each `start`, in any calendar."""
    starts, leads = xr.broadcast(
        *(xr.DataArray(x.variable.to_base_variable()) for x in (start, lead))
    )
    attrs = {}
    if (steps := durations(leads.assign_attrs(lead.attrs))) is not None:
        dates = starts.values + (steps if start.dtype.kind == "M" else steps.astype(object))
    elif time_unit(lead) in MONTHS and not np.any(lead.values % 1):
        plain = starts.values.astype("M8[us]") if start.dtype.kind == "M" else starts.values
        shift = np.vectorize(_add_months, otypes=[object])
        months = MONTHS[time_unit(lead)]
        dates = shift(plain.astype(object), leads.values * months).astype(start.dtype)
        # From the first of a month, a lead in months names a month and not an instant.
        cell, first = ("year", "-01-01T00") if months == 12 else ("month", "-01T00")
        if months != 3 and all(first in key for key in date_keys(dates).dropna()):
            attrs = {CELL: cell}
    elif time_unit(lead) in MONTHS:
        raise InputError(
            f"The lead times '{lead.name}' are fractions of {time_unit(lead)}s, which differ in "
            "length: make them whole numbers, or add a 'valid_time' coordinate."
        )
    else:
        raise InputError(
            f"Cannot tell how long the lead times '{lead.name}' are: state their units, such as "
            "hours, days or whole months, with " + option("units", {lead.name: "UNITS"}) + "."
        )
    return xr.DataArray(dates, dims=starts.dims, attrs=attrs)


def with_valid_time(dataset: xr.Dataset, dates: xr.DataArray, cell: str | None) -> xr.Dataset:
    """`dataset` with a coordinate that states its valid times, each for a whole `cell` if given."""
    name = "valid_time" if "valid_time" not in dataset.dims else "forecast_valid_time"
    attrs = {ROLE: "valid"} | ({CELL: cell} if cell else {})
    return dataset.assign_coords({name: (dates.dims, dates.values, attrs)})


def shifted(dates: xr.Variable, offsets: xr.Variable) -> xr.Variable:
    """`dates` of any calendar, later by the timedelta64 `offsets`."""
    return add_lead(xr.DataArray(dates), xr.DataArray(offsets)).variable


def _add_months(date: Any, months: int) -> Any:
    years, month = divmod(date.month - 1 + int(months), 12)
    try:
        return date.replace(year=date.year + years, month=month + 1)
    except ValueError:
        raise InputError(
            f"No date lies {months} months after {date}: add a 'valid_time' coordinate."
        ) from None


def date_keys(dates: Array, cell: str | None = None) -> pd.Index:
    """Dates as text, to the second or the `cell`, so that datetime64 and any calendar compare."""
    dates, length = np.ravel(dates), _KEY_LENGTHS[cell]
    if dates.dtype.kind == "M":
        text = np.datetime_as_string(pd.DatetimeIndex(dates).round("s").values, unit="s")
        text = text.astype(f"U{length}").astype(object)
        return pd.Index(np.where(np.isnat(dates), None, text), dtype=object)
    return pd.Index([None if pd.isna(d) else d.isoformat()[:length] for d in dates], dtype=object)


def times_as_numbers(times: xr.DataArray) -> Array:
    """Dates as seconds since 1970, and other labels as they are."""
    if times.dtype.kind == "M":
        return (times.values - np.datetime64("1970")) / np.timedelta64(1, "s")
    if holds_dates(times):
        import cftime

        return np.asarray(cftime.date2num(times.values, _EPOCH), float)
    if times.dtype.kind not in "fiu":
        raise InputError(
            f"'{times.name}' holds neither dates nor numbers, and so has no order: decode it."
        )
    return times.values.astype(float)


def start_text(number: float, like: xr.DataArray) -> str:
    """A number of `times_as_numbers` as text again, in the calendar of `like`. NaN is empty."""
    if np.isnan(number):
        return ""
    if not holds_dates(like):
        return f"{number:g}"
    if like.dtype.kind == "M":
        date: Any = np.array(int(number), "M8[s]")
    else:
        import cftime

        date = np.array(cftime.num2date(number, _EPOCH, like.dt.calendar))
    return date_keys(date)[0].removesuffix(":00").removesuffix("T00:00")
