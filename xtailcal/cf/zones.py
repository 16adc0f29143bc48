"""Time zones, however a file, a table or the user writes them. All times are turned into UTC."""

import datetime
import re
import warnings
import zoneinfo
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal._types import Array
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import TIMES, holds_dates, role

# The attribute that names the zone of a time coordinate. Once converted, that is UTC.
ZONE = "time_zone"
# Marks times that stated no zone, and were converted from the one that the user gave.
GIVEN_ZONE = "xtailcal_given_zone"
_ZONE_ATTRIBUTES = (ZONE, "timezone", "tz", "utc_offset", "time_offset")
# In hours east of Greenwich. Abbreviations with several meanings, such as CST and IST, are refused.
_ABBREVIATIONS = {
    name: hours
    for hours, names in {
        0: "UTC UT GMT Z ZULU WET",
        1: "CET MEZ WEST BST",
        2: "CEST MESZ EET SAST",
        3: "EEST MSK",
        8: "AWST HKT SGT",
        9: "JST KST",
        9.5: "ACST",
        10: "AEST",
        11: "AEDT",
        12: "NZST",
        13: "NZDT",
        -4: "EDT",
        -5: "EST CDT",
        -6: "MDT",
        -7: "MST PDT",
        -8: "PST AKDT",
        -9: "AKST",
        -10: "HST",
    }.items()
    for name in names.split()
}
_OFFSET = re.compile(
    r"(?:UTC?|GMT)?\s*([-+\N{MINUS SIGN}])\s*(\d\d?)(?::?(\d\d)|(\.\d+))?\s*h?", re.IGNORECASE
)
_LARGEST_OFFSET_HOURS = 14
# The first group is atomic, or the end of the origin's clock time could pass for an offset.
_UNITS_WITH_ZONE = re.compile(
    r"((?>\w+ since -?\d+-\d+-\d+(?:[ T]+\d+(?::\d+){0,2}(?:\.\d+)?)?))"
    r"\s*([A-Za-z+-].*|\d\d?:\d\d)"
)


def zone_in(text: object) -> datetime.tzinfo | None:
    """The zone of an offset such as "UTC+01:00", an abbreviation or an IANA name. Else None."""
    name = str(text).strip()
    if name.upper() in _ABBREVIATIONS:
        return datetime.timezone(datetime.timedelta(hours=_ABBREVIATIONS[name.upper()]))
    if found := _OFFSET.fullmatch(f"+{name}" if name[:1].isdigit() else name):
        hours = int(found[2]) + int(found[3] or 0) / 60 + float(found[4] or 0)
        offset = datetime.timedelta(hours=hours if found[1] == "+" else -hours)
        return datetime.timezone(offset) if hours <= _LARGEST_OFFSET_HOURS else None
    try:
        return zoneinfo.ZoneInfo(name) if re.fullmatch(r"[A-Za-z]+/[\w/+-]+", name) else None
    except (zoneinfo.ZoneInfoNotFoundError, OSError, ValueError):
        return None


def parse_zone(text: object, where: str) -> datetime.tzinfo:
    """Like `zone_in`, but refusing what it does not know. `where` says whose zone it is."""
    if (zone := zone_in(text)) is None:
        raise InputError(
            f"Cannot read the time zone '{text}' {where}: write an IANA name or an offset, as in "
            + option("time_zone", "Europe/Berlin")
            + " or "
            + option("time_zone", "UTC+01:00")
            + "."
        )
    return zone


def in_utc(clock: Array, zone: datetime.tzinfo, is_repeat: Array | None = None) -> Array:
    """Wall-clock times in UTC. When summer time ends, an hour that `is_repeat` is the later one."""
    if (offset := zone.utcoffset(None)) is not None:
        return clock - (np.timedelta64(offset) if clock.dtype.kind == "M" else offset)
    if clock.dtype.kind != "M":
        raise InputError(f"The zone '{zone}' needs the standard calendar: give its offset instead.")
    times = pd.DatetimeIndex(clock.ravel())
    is_summer = ~(times.duplicated() if is_repeat is None else is_repeat)
    local = times.tz_localize(zone, ambiguous=is_summer, nonexistent="NaT")
    if (is_skipped := local.isna() & ~times.isna()).any():
        raise InputError(
            f"The time {times[is_skipped][0]:%Y-%m-%d %H:%M} does not exist in '{zone}', whose "
            "clocks skip it: if the times ignore summer time, state their offset, as in "
            + option("time_zone", "UTC+01:00")
            + "."
        )
    return local.tz_convert(None).to_numpy().astype(clock.dtype).reshape(clock.shape)


def with_zone_out_of_units(attrs: dict) -> dict:
    """Move a zone from the `units` of times to an attribute, as xarray would misread or drop it."""
    found = _UNITS_WITH_ZONE.fullmatch(str(attrs.get("units", "")).strip())
    if not found:
        return attrs
    zone = parse_zone(found[2], f"in the units '{attrs['units']}'")
    # The numbers count elapsed time, so only the offset at their origin matters.
    offset = zone.utcoffset(None)
    if offset is None:
        offset = pd.Timestamp(found[1].partition(" since ")[2], tz=zone).utcoffset()
    return attrs | {"units": found[1], ZONE: f"{offset / datetime.timedelta(hours=1):+g}"}


def states_zone(dataset: xr.Dataset) -> bool:
    """Whether a Dataset in plain CF has times that are known to be in UTC."""
    return any(ZONE in coord.attrs for coord in dataset.coords.variables.values())


def with_times_in_utc(dataset: xr.Dataset, log: InputLog, default: str | None = None) -> xr.Dataset:
    """Convert each time coordinate from the zone that it or the file states, or else `default`."""
    converted = {}
    for name, coord in dataset.coords.variables.items():
        if (
            role(dataset, name) not in TIMES
            or not holds_dates(coord)
            or coord.attrs.get(ZONE) == "UTC"
        ):
            continue
        stated = _misread_offset(coord) or _stated_zone(
            coord, dataset, log if default is None else InputLog()
        )
        zone = stated if stated or default is None else parse_zone(default, "that was given")
        if zone is None:
            continue
        if zone.utcoffset(None) != datetime.timedelta(0):
            log.note(f"'{name}' is converted to UTC from {zone}.")
        attrs = {key: value for key, value in coord.attrs.items() if key not in _ZONE_ATTRIBUTES}
        attrs |= {ZONE: "UTC"} if stated else {ZONE: "UTC", GIVEN_ZONE: default}
        converted[name] = xr.Variable(coord.dims, in_utc(coord.values, zone), attrs)
    return dataset.assign_coords(converted) if converted else dataset


def _stated_zone(coord: xr.Variable, dataset: xr.Dataset, log: InputLog) -> datetime.tzinfo | None:
    for attrs in coord.attrs, dataset.attrs:
        stated = next(
            (x for key, x in attrs.items() if str(key).casefold() in _ZONE_ATTRIBUTES), None
        )
        if stated is None:
            continue
        if (zone := zone_in(stated)) is not None:
            return zone
        assumption = f"The time zone '{stated}' is not known, so the times are taken as UTC"
        log.assume("time_zone", assumption, "give it with " + option("time_zone"))
    return None


def _misread_offset(coord: xr.Variable) -> datetime.tzinfo | None:
    """For times that xarray has already decoded, by how much it has mistaken their units' zone."""
    found = _UNITS_WITH_ZONE.fullmatch(str(coord.encoding.get("units", "")).strip())
    if not found or zone_in(found[2]) is None:
        return None
    plain = with_zone_out_of_units({"units": found[0]})
    calendar = coord.encoding.get("calendar", "standard")

    def origin(units: str) -> Any:
        with warnings.catch_warnings(action="ignore"):
            zero = xr.Variable((), 0, {"units": units, "calendar": calendar})
            return xr.coders.CFDatetimeCoder().decode(zero).values[()]

    try:
        as_read = pd.Timedelta(origin(found[0]) - origin(plain["units"]))
    except (ValueError, TypeError):
        return None
    return datetime.timezone(
        as_read.to_pytimedelta() + datetime.timedelta(hours=float(plain[ZONE]))
    )
