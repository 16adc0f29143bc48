"""Pairing a threshold, a record or a mask with the cases, as observations are paired with them.

Unlike observations, such a field must cover all cases. `at_places` puts it on their places, and
`entries_for` says which of its other entries, such as days of the year, belongs to each case.
"""

from collections.abc import Hashable

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.labels import as_slice, example_labels, label_text, labels_of, locate
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import (
    DISTRIBUTIONS,
    PLACES,
    TIMES,
    coord_with,
    dims_with,
    find_name,
    holds_dates,
    role,
    stacked_levels,
)
from xtailcal.cf.times import valid_times
from xtailcal.inputs.pairing._entries import GRID, SideAxis, match_entries
from xtailcal.inputs.pairing._matching import counterpart, role_or_station
from xtailcal.inputs.resampling._interpolation import interpolated

# The names of dimensions that run through a year or a day, and the part of a date that each holds.
_PARTS_OF_DATES = {
    **dict.fromkeys(["dayofyear", "day_of_year", "doy"], "dayofyear"),
    **dict.fromkeys(["week", "weekofyear"], "week"),
    **{name: name for name in ("month", "season", "day", "hour")},
}
_MONTH_LENGTHS = np.array([31, 28, 31, 30, 31, 30, 31, 31, 30, 31, 30, 31])


def calendar_dims(field: xr.DataArray, cases: xr.Dataset) -> list[Hashable]:
    """The dimensions such as ``month`` or ``dayofyear`` that only the `field` has."""
    parts = {d: _PARTS_OF_DATES.get(str(d).casefold()) for d in field.dims if d not in cases.dims}
    has_month = "month" in parts.values()  # without which a day may be that of a lead
    return [dim for dim, part in parts.items() if part and (part != "day" or has_month)]


# Places
# ------


def at_places(
    field: xr.DataArray, cases: xr.Dataset, log: InputLog, interpolate: str | None = None
) -> xr.DataArray:
    """The `field` with the dimensions of the cases' places, levels and leads, in their order."""
    if is_on_other_grid(field, cases):
        return _interpolated(field, cases, log, interpolate)
    for dim in field.dims:
        if (name := _counterpart(field, dim, cases)) is None:
            continue
        found = _found(field, dim, cases, name, log)
        if not np.array_equal(found, np.arange(field.sizes[dim])) or name not in cases.dims:
            field = field.isel({dim: as_slice(found) if name in cases.dims else found[0]})
        if not stacked_levels(field, dim):
            along = [key for key, x in field.coords.items() if dim in (key, *x.dims)]
            field = field.drop_vars(along).rename({dim: name} if name in cases.dims else {})
            is_labelled = name in cases.coords and not stacked_levels(cases, name)
            if is_labelled and field.sizes.get(name) == cases.sizes.get(name, -1):
                field = field.assign_coords({name: cases[name].variable})
    return field


def _counterpart(field: xr.DataArray, dim: Hashable, cases: xr.Dataset) -> Hashable | None:
    """The cases' dimension that `dim` stands for, or their one place, level or lead."""
    kind = role_or_station(field, dim)
    if kind in (*TIMES, *DISTRIBUTIONS) or dim in calendar_dims(field, cases):
        return None
    name = counterpart(field, dim, cases)
    if name != dim and name in cases.dims and kind == "station":
        labels = labels_of(cases, name)
        if labels is not None and len(set(labels.values)) < labels.size:
            return None  # a list of cases, in which stations repeat and are looked up
    is_selected = kind in PLACES or (kind in ("level", "lead") and name == dim)
    return name if name in cases.dims or is_selected else None


def _found(
    field: xr.DataArray, dim: Hashable, cases: xr.Dataset, name: Hashable, log: InputLog
) -> Array:
    """For each of the cases' entries along `name`, the position of the field's along `dim`."""
    ours, theirs = SideAxis(cases, name), SideAxis(field, dim)
    has_labels = any(coord.dims == (dim,) for coord in field.coords.values())
    is_same = ours.index is not None and theirs.is_labelled and _are_equal(ours, theirs)
    if is_same or not has_labels or stacked_levels(field, dim):
        return np.arange(theirs.size)  # `Cases.aligned` checks the size, and any stacked labels
    if role_or_station(field, dim) != "station":
        if ours.index is None or theirs.index is None:
            return np.arange(theirs.size)
        found = locate(ours.index, theirs.index, role(field, dim), f"variable '{field.name}'")
    else:
        try:
            found = match_entries(ours, theirs, InputLog() if name == dim else log).found
        except InputError as error:
            raise InputError(
                f"'{field.name}' is matched to the cases as observations are, which fails. "
                + error.args[0]
            ) from None
    if np.any(found < 0):
        labels = labels_of(cases, name)
        raise _uncovered(field, name, None if labels is None else labels.values.ravel()[found < 0])
    return found


def _are_equal(ours: SideAxis, theirs: SideAxis) -> bool:
    assert ours.index is not None
    assert theirs.index is not None
    return ours.name == theirs.name and ours.index.variable.equals(theirs.index.variable)


def _uncovered(field: xr.DataArray, name: Hashable, labels: Array | None) -> InputError:
    which = "" if labels is None else f" {example_labels(xr.DataArray(np.unique(labels)))}"
    return InputError(
        f"'{field.name}' has no value for '{name}'{which}: supply them, or select the cases that "
        "it covers."
    )


def is_on_other_grid(field: xr.DataArray, cases: xr.Dataset) -> bool:
    """Whether the `field` lies on a grid that does not hold all places of the cases."""
    for dim in dims_with(field, *GRID):
        name = _counterpart(field, dim, cases)
        if name is None and role(field, dim) in ("latitude", "longitude"):
            return field.sizes[dim] > 1
        if name in cases.coords and dim in field.coords:
            found = locate(cases[name], field[dim], role(field, dim), f"variable '{field.name}'")
            if np.any(found < 0):
                return True
    return False


def _interpolated(
    field: xr.DataArray, cases: xr.Dataset, log: InputLog, method: str | None
) -> xr.DataArray:
    if method is None:
        raise InputError(
            f"'{field.name}' lies on another grid ({listing(dims_with(field, *GRID))}), which has "
            "no value for some of the cases' places: regrid it, or pair the cases with "
            + option("interpolate", "linear")
            + " or "
            + option("interpolate", "nearest")
            + ", which then applies to thresholds too."
        )
    places = xr.DataArray(xr.Variable((), 0).set_dims(dict(cases.sizes)), cases.coords)
    # Under this name its values are known to have a meaningful mean between grid points.
    moved, _, outside = interpolated(field.to_dataset(name="forecast"), places, method, InputLog())
    if outside:
        raise InputError(f"Some places lie outside the grid of '{field.name}': leave them out.")
    log.note(f"'{field.name}' is interpolated to the cases' places ({method}).")
    return moved["forecast"].rename(field.name)


# Times, and the columns of a table
# ---------------------------------


def entries_for(
    field: xr.DataArray, cases: xr.Dataset, log: InputLog
) -> dict[Hashable, xr.Variable]:
    """For each dimension of the `field` that is looked up, each case's position along it.

    It is -1 where an axis of dates lacks a valid time, which may have no observation either.
    """
    entries = {
        dim: _in_calendar(field, dim, _valid_times(field, dim, cases))
        for dim in calendar_dims(field, cases)
    }
    for dim in field.dims:
        if role(field, dim) in TIMES and dim in field.coords and holds_dates(field[dim]):
            if (times := _times_to_look_up(field, dim, cases, log)) is not None:
                entries[dim] = _on_dates(field, dim, times)
            continue
        is_matched = dim in (*entries, *cases.dims)
        if not is_matched and (column := _column_for(field, dim, cases)) is not None:
            entries[dim] = _by_label(field, dim, column)
    return entries


def _valid_times(field: xr.DataArray, dim: Hashable, cases: xr.Dataset) -> xr.DataArray:
    if (times := valid_times(cases)) is None:
        raise InputError(
            f"'{field.name}' varies by '{dim}', but the cases have no dates: give them dates or, "
            "to apply each entry to all cases, rename that dimension."
        )
    return times


def _times_to_look_up(
    field: xr.DataArray, dim: Hashable, cases: xr.Dataset, log: InputLog
) -> xr.DataArray | None:
    """The cases' times that an axis of dates is matched with. None if it is their own axis."""
    start = coord_with(cases, "start", "time")
    if role(field, dim) == "start" or dims_with(field, "lead"):
        return None if dim in cases.dims else start
    valid = _valid_times(field, dim, cases)
    if dim not in cases.dims or dim not in cases.coords:
        return valid
    if valid.variable.equals(cases[dim].variable):
        return None
    if role(field, dim) != "valid" and field[dim].variable.equals(cases[dim].variable):
        log.assume(
            "threshold_time",
            f"'{field.name}' has exactly the forecasts' starts as its '{dim}', and so is taken "
            "at the start",
            "if its dates are valid times, rename that dimension to 'valid_time'",
        )
        return None
    return valid


def _on_dates(field: xr.DataArray, dim: Hashable, times: xr.DataArray) -> xr.Variable:
    found = locate(times, field[dim], "valid", f"variable '{field.name}'")
    if np.all(found < 0):
        raise InputError(
            f"'{field.name}' has none of the cases' valid times, such as {example_labels(times)}, "
            f"but {example_labels(field[dim])}: if it is a yearly cycle, label it by 'dayofyear' "
            "or 'month', and if it is a record, give it as " + option("climatology") + "."
        )
    return xr.Variable(times.dims, found.reshape(times.shape))


def _in_calendar(field: xr.DataArray, dim: Hashable, times: xr.DataArray) -> xr.Variable:
    part = _PARTS_OF_DATES[str(dim).casefold()]
    if dim not in field.coords:
        raise InputError(f"'{dim}' of '{field.name}' has no labels: give it a coordinate.")
    labels = field[dim]
    if part == "dayofyear":
        wanted = _days_of_year(times, labels)
    elif part == "week":
        wanted = times.dt.isocalendar().week
    else:
        wanted = getattr(times.dt, part)
    if part == "season":
        field = field.assign_coords({dim: [label_text(x).upper() for x in labels.values]})
    elif part == "hour" and labels.dtype.kind == "m":
        field = field.assign_coords({dim: labels.values / np.timedelta64(1, "h")})
    elif part != "hour" and labels.dtype.kind in "fiu" and labels.min() < 1:
        raise InputError(f"'{dim}' of '{field.name}' is counted from 0: count it from 1.")
    return _by_label(field, dim, xr.DataArray(wanted.variable, name=dim))


def _days_of_year(times: xr.DataArray, labels: xr.DataArray) -> xr.DataArray:
    """In a year as long as the `labels` make it. A date that it lacks takes the day before."""
    month, day = times.dt.month.values, times.dt.day.values
    if labels.size == 360 and labels.max() == 360:
        lengths = np.full(12, 30)
    elif times.dt.calendar == "360_day" or (labels.size == 365 and labels.max() == 365):
        lengths = _MONTH_LENGTHS
    else:
        return times.dt.dayofyear
    days_before = np.cumsum(lengths) - lengths
    days = days_before[month - 1] + np.minimum(day, lengths[month - 1])
    return xr.DataArray(days, dims=times.dims)


def _column_for(field: xr.DataArray, dim: Hashable, cases: xr.Dataset) -> xr.DataArray | None:
    """The coordinate of the cases that holds labels of `dim`, as a table's stations do."""
    kind = role_or_station(field, dim)
    if kind in DISTRIBUTIONS:
        return None
    columns = [name for name, coord in cases.coords.items() if coord.ndim]
    alike = [x for x in columns if kind in ("station", "lead") and role(cases, x) == kind]
    name = find_name(dim, columns) or next(iter(alike), None)
    if name is not None and dim in field.coords:
        return cases[name]
    if kind == "station" and field.sizes[dim] > 1:
        raise InputError(
            f"'{field.name}' varies by the places '{dim}', which match nothing in the cases "
            f"({listing(cases.dims)}): give both the same dimension, or select one place."
        )
    return None


def _by_label(field: xr.DataArray, dim: Hashable, wanted: xr.DataArray) -> xr.Variable:
    found = locate(wanted, field[dim], role(field, dim), f"variable '{field.name}'")
    if np.any(found < 0):
        raise _uncovered(field, dim, wanted.values.ravel()[found < 0])
    return xr.Variable(wanted.dims, found.reshape(wanted.shape))
