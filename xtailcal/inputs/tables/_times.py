"""The columns that say when a case is: dates and clock times, their zone, and lead times."""

import datetime
import re
from collections.abc import Hashable, Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.intervals import seconds, with_interval
from xtailcal.cf.log import InputLog
from xtailcal.cf.role_words import words_of
from xtailcal.cf.roles import ROLE, TIMES, time_unit_among
from xtailcal.cf.rows import ROWS
from xtailcal.cf.zones import GIVEN_ZONE, ZONE, in_utc, parse_zone, zone_in
from xtailcal.inputs.tables import _cells
from xtailcal.inputs.tables._cells import holds_date_texts
from xtailcal.inputs.tables._columns import DATE_PARTS, Column, Table

_CLOCK = r"(2[0-4]|[01]?\d)(:[0-5]\d){0,2}Z?|[01]?\d[0-5]\d|2[0-3][0-5]\d|2400"
_ZONE_COLUMNS = ("timezone", "time_zone", "tz", "tz_cd", "utc_offset", "tz_offset", "gmt_offset")
_LOCAL_WORDS = {"local", "lst", "lt", "ldt"}


class _Times(NamedTuple):
    """A column's dates or lead times, with the attributes that they have gained."""

    name: str
    values: Array
    attrs: dict[str, str]


def time_keys(
    table: pd.DataFrame,
    columns: Mapping[str, Column],
    date_format: str | None,
    given_zone: str | None,
    log: InputLog,
) -> tuple[dict[str, xr.Variable], list[str]]:
    """A time, or a start and a lead, in UTC; and the columns that went into them."""
    named = {kind: [n for n, c in columns.items() if c.kind == kind] for kind in (*TIMES, "lead")}
    dated = [name for kind in TIMES for name in named[kind]]
    used = [*dated, *named["lead"]]
    clocks = [name for name in dated if _is_clock(table[name])]
    parts = _part_columns(columns)

    found: dict[str, _Times] = {}
    has_parts = "year" in parts and ("day of year" in parts or {"month", "day"} <= parts.keys())
    if has_parts and len(clocks) == len(dated):
        found["time"] = _Times("date", _from_parts(table, parts), {})
        used += [name for part, name in parts.items() if part not in ("hour", "minute")]
    elif len(clocks) == len(dated):  # such as days that are merely numbered
        clocks = clocks[1:]
    for kind in TIMES:
        if own := [name for name in named[kind] if name not in clocks]:
            _warn_of_several(own, kind, log)
            values, is_utc = _cells.dates(table[own[0]], date_format)
            found[kind] = _Times(own[0], values, {ZONE: "UTC"} if is_utc else {})

    headings = {kind: [columns[x.name]] if x.name in columns else [] for kind, x in found.items()}
    for clock in clocks or [parts[part] for part in ["hour"] if part in parts]:
        kind = str(columns[clock].kind if columns[clock].kind in found else next(iter(found), ""))
        if kind in found and _is_midnight(found[kind].values):
            since_midnight = _cells.clock_times(table[clock])
            if "minute" in parts:
                since_midnight += _cells.lead_times(table[parts["minute"]], "min", ".")
            found[kind] = found[kind]._replace(values=found[kind].values + since_midnight)
            headings[kind].append(columns[clock])
            used += [clock, parts.get("minute", clock)]

    zones = next((name for name in columns if _key(columns[name]) in _ZONE_COLUMNS), None)
    for kind, times in found.items():
        stated = _stated_zones(table, headings[kind], zones, given_zone is not None, log)
        found[kind] = _in_utc(times, stated, given_zone, log)
    used += [zones] if zones else []

    lead = None
    if named["lead"]:
        _warn_of_several(named["lead"], "lead", log)
        name, units = named["lead"][0], columns[named["lead"][0]].units
        if units is None and (beside := _units_column(table, name)) is not None:
            units, used = _one_unit(table[beside]), [*used, beside]
        steps = _cells.lead_times(table[name], units, table.attrs["decimal"])
        lead = _Times(name, steps, {"units": str(units)} if steps.dtype.kind == "f" else {})
        if units is None and pd.api.types.is_numeric_dtype(table[name]):
            if _counts_other_units(found, lead):
                lead = None
            else:
                log.note(f"The lead times '{name}' are in hours.")
    return _start_and_lead(found, lead), used


def _units_column(table: pd.DataFrame, lead: str) -> str | None:
    """A column such as ``horizon_unit`` or ``time_units``, which has the units of the leads."""
    for name in table:
        words = set(words_of(name))
        subject = words - {"unit", "units", "of"}
        if subject and subject != words and subject <= {*words_of(lead), "lead", "time", "step"}:
            return name
    return None


def _one_unit(column: pd.Series) -> str:
    found = column.dropna().astype(str).str.strip().str.casefold().unique()
    if len(found) != 1 or not time_unit_among(found):
        raise InputError(
            f"'{column.name}' holds {listing(found, 3)}: give all leads in one unit of time."
        )
    return found[0]


def with_end_of_period(
    table: Table, date_format: str | None, log: InputLog
) -> tuple[Table, Mapping[Hashable, xr.Variable]]:
    """Observations that state both ends of their period, dated by its end; and that period."""
    frame, columns = table

    def named(words: set[str]) -> str | None:
        fitting = (x for x in columns if words & set(words_of(x)) and holds_date_texts(frame[x]))
        return next(fitting, None)

    first, last = named({"start", "begin", "from"}), named({"end", "to", "until"})
    if first is None or last is None or any(x.kind == "lead" for x in columns.values()):
        return table, {}
    ends = [_cells.dates(frame[name], date_format)[0] for name in (first, last)]
    lengths = np.unique(ends[1] - ends[0])
    if len(lengths) > 1 or not lengths[0] > np.timedelta64(0):
        raise InputError(
            f"The periods from '{first}' to '{last}' are not all of one length: keep the rows of "
            "one, or drop a column."
        )
    log.note(f"Each observation is of the period from '{first}' to '{last}'.")
    columns = {name: x for name, x in columns.items() if name != first}
    dated = Table(frame.drop(columns=first), columns | {last: columns[last].with_kind("time")})
    period = with_interval(xr.DataArray(), int(seconds(lengths)[0]), 0).coords.variables
    return dated, period


def _key(column: Column) -> str:
    """The role that the user has given a column, or else its name, as this module lists names."""
    return column.kind or "_".join(words_of(column.name))


def _warn_of_several(names: list[str], kind: str, log: InputLog) -> None:
    if len(names) > 1:
        log.assume(
            names[1],
            f"Of the columns {listing(names)}, the first is taken as the {kind}",
            "if it is not, say what each is, as with " + option("roles", {names[0]: "other"}),
        )


# Dates in several columns
# ------------------------


def _part_columns(columns: Mapping[str, Column]) -> dict[str, str]:
    """The column of each part of a date that the table has."""
    parts: dict[str, str] = {}
    for name, column in columns.items():
        fitting = [part for part, names in DATE_PARTS.items() if _key(column) in names]
        if _key(column) == "mm":  # which could also be the rain
            before = {"month": "year", "minute": "hour"}
            is_date = bool(parts.keys() & {"year", "day"}) and not {"month", "minute"} <= set(parts)
            fitting = [x for x in fitting if is_date and (x == "month" or before[x] in parts)]
        if part := next((part for part in fitting if part not in parts), None):
            parts[part] = name
    return parts


def _from_parts(table: pd.DataFrame, parts: Mapping[str, str]) -> Array:
    wanted = ["year", "month", "day"] if {"month", "day"} <= set(parts) else ["year", "day of year"]
    numbers = {part: _cells.numbers(table[parts[part]], ".") for part in wanted}
    whole = pd.DataFrame({part: numbers.get(part, 1) for part in ("year", "month", "day")})
    dates = pd.to_datetime(whole, errors="coerce").to_numpy("M8[us]")
    if "day of year" in numbers:
        dates = dates + pd.to_timedelta(numbers["day of year"] - 1, "D").to_numpy("m8[us]")
    if np.isnat(dates).any():
        raise InputError(
            f"In row {np.isnat(dates).argmax() + 1}, {listing(parts[part] for part in wanted)} "
            "make no date: correct them, with four digits for the year."
        )
    return dates


def _is_clock(column: pd.Series) -> bool:
    def holds(cells: pd.Series) -> bool:
        texts = pd.Series(cells.dropna().unique()[:200]).astype(str).str.strip()
        return bool(texts.str.fullmatch(_CLOCK).all())

    return holds(column.iloc[:100]) and holds(column)


def _is_midnight(dates: Array) -> bool:
    return dates.dtype.kind == "M" and not np.any(dates > dates.astype("M8[D]"))


# Zones
# -----


def _stated_zones(
    table: pd.DataFrame,
    headings: list[Column],
    zone_column: str | None,
    is_given: bool,
    log: InputLog,
) -> datetime.tzinfo | pd.Series | None:
    """The zone by the headings of a time, or a column with each row's, or that of the title."""
    for heading in headings:
        if zone := zone_in(heading.units):
            return zone
    if zone_column is not None:
        return table[zone_column]
    if zone := zone_in(table.attrs.get("zone")):
        return zone

    unknown = [table.attrs["zone"]] if "zone" in table.attrs else []
    for heading in headings:
        is_local = _LOCAL_WORDS & {*words_of(f"{heading.name} {heading.units}")}
        if is_local or re.fullmatch(r"[A-Z]{2,3}T", str(heading.units)):
            unknown.append(heading.units or heading.name)
    if unknown and not is_given:
        log.assume(
            "time_zone",
            f"The time zone of '{unknown[0]}' is not known, so the times are taken as UTC",
            "give it with " + option("time_zone"),
        )
    return None


def _in_utc(
    times: _Times, stated: datetime.tzinfo | pd.Series | None, given: str | None, log: InputLog
) -> _Times:
    if times.attrs or times.values.dtype.kind != "M" or (stated is None and given is None):
        return times
    attrs = {ZONE: "UTC"}
    if isinstance(stated, pd.Series):
        values = _by_own_zones(times.values, stated, given)
    else:
        zone = stated or parse_zone(given, "that was given")
        attrs |= {} if stated else {GIVEN_ZONE: str(given)}
        values = in_utc(times.values, zone, _is_second_pass(times.values))
    if np.array_equal(values, times.values, equal_nan=True):
        return times._replace(attrs=attrs)

    # A date without an hour may only label a day, which the other side labels in the same way.
    if given is None and _is_midnight(times.values):
        log.assume(
            "time_zone",
            f"'{times.name}' holds dates without an hour, which are not shifted from their zone",
            "to shift their midnights to UTC, give " + option("time_zone"),
        )
        return times
    log.note(f"'{times.name}' is converted to UTC.")
    return _Times(times.name, values, attrs)


def _by_own_zones(clock: Array, zones: pd.Series, given: str | None) -> Array:
    """In UTC, from a zone for each row. The `given` one stands in for those that are not known."""
    values = clock.copy()
    codes, names = pd.factorize(zones, use_na_sentinel=False)
    for code, name in enumerate(names):
        is_usable = given is None or zone_in(name) is not None
        zone = parse_zone(name if is_usable else given, f"in the column '{zones.name}'")
        own = clock[codes == code]
        values[codes == code] = in_utc(own, zone, _is_second_pass(own))
    return values


def _is_second_pass(clock: Array) -> Array:
    """Where a series has gone back by up to an hour, as its clock does when summer time ends.

    A table that is sorted by time first holds each time in many adjacent rows, which is no repeat.
    """
    hour, steps = np.timedelta64(1, "h"), np.diff(clock)
    stands_still = steps == np.timedelta64(0)
    goes_back = (steps < np.timedelta64(0)) & (steps >= -hour)
    is_turn = np.append(False, goes_back | (stands_still & (stands_still.sum() < len(steps) / 4)))
    last_turn = np.maximum.accumulate(np.where(is_turn, np.arange(len(clock)), -1))
    since = clock - clock[last_turn]
    return (last_turn >= 0) & (since >= np.timedelta64(0)) & (since < hour)


# Start, lead and valid time
# --------------------------


def _start_and_valid(
    times: Mapping[str, _Times], has_lead: bool
) -> tuple[_Times | None, _Times | None]:
    """Beside a start, a plain time is the valid time. Beside that or a lead, it is the start."""
    start, valid, plain = (times.get(kind) for kind in ("start", "valid", "time"))
    if start:
        return start, valid or plain
    return (plain if valid or has_lead else None), valid


def _counts_other_units(times: Mapping[str, _Times], lead: _Times) -> bool:
    """Whether bare lead times only number the steps from start to valid time, as in weeks."""
    start, valid = _start_and_valid(times, has_lead=True)
    if not (start and valid and start.values.dtype.kind == valid.values.dtype.kind == "M"):
        return False
    steps = valid.values - start.values
    if np.array_equal(steps, lead.values):
        return False
    return bool(pd.Series(steps).groupby(lead.values).nunique().max() == 1)


def _start_and_lead(times: Mapping[str, _Times], lead: _Times | None) -> dict[str, xr.Variable]:
    """Complete start, lead and valid time from those that the table has, and check their sum."""
    start, valid = _start_and_valid(times, lead is not None)
    has_steps = lead is not None and lead.values.dtype.kind == "m"
    if start and valid and start.values.dtype.kind == valid.values.dtype.kind == "M":
        steps = valid.values - start.values
        if lead and has_steps and np.any((lead.values != steps) & ~np.isnat(steps)):
            raise InputError(
                f"'{start.name}' plus '{lead.name}' is not '{valid.name}': state the lead's "
                "units with "
                + option("units", {lead.name: "days"})
                + ", or ignore it with "
                + option("roles", {lead.name: "other"})
                + "."
            )
        lead = lead or _Times("lead_time", steps, {})
    elif valid and lead and has_steps and not start and valid.values.dtype.kind == "M":
        start = _Times("start_time", valid.values - lead.values, valid.attrs)

    plain = times.get("time")
    if start and start is not plain:
        by_role = {"start": start, "lead": lead, "valid": valid}
    elif plain:
        by_role = {"time": plain, "lead": lead, "valid": valid}
    else:
        by_role = {"valid": valid, "lead": lead}
    return {
        own.name: xr.Variable(ROWS, own.values, own.attrs | {ROLE: kind})
        for kind, own in by_role.items()
        if own is not None
    }
