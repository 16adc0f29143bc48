"""Repairs that a file of any producer may need, to be plain CF. None reads a forecast's values."""

import json
import re
import warnings

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, option
from xtailcal.cf.chunks import read_labels
from xtailcal.cf.labels import label_text
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import PROJECTION
from xtailcal.cf.roles import ROLE, TIMES, coord_with, holds_dates, role, role_of
from xtailcal.cf.storage import MISSING, RANGES
from xtailcal.cf.times import PERIOD, durations, iso_dates
from xtailcal.cf.zones import ZONE, with_zone_out_of_units


def with_loose_coords_set(dataset: xr.Dataset) -> xr.Dataset:
    """Make coordinates of those that a file stores as variables, as verif does its latitudes."""
    loose = [name for name in dataset.data_vars if _says_where_or_when(name, dataset)]
    return dataset.set_coords(loose) if loose else dataset


def _says_where_or_when(name: object, dataset: xr.Dataset) -> bool:
    """Strictly, since "location" may be a parameter and air pressure the weather itself."""
    variable = dataset.variables[name]
    kind = role_of(name, variable)
    if kind in TIMES:
        is_encoded = " since " in str(variable.attrs.get("units"))
        return is_encoded or (variable.chunks is None and holds_dates(variable))
    if kind == "station":
        return variable.ndim <= 1 and (variable.dtype.kind != "f" or name != "location")
    if kind in ("lead", "level", "member"):
        return variable.ndim == 0 or name == "forecast_period"
    is_position = str(name).casefold().endswith(("lat", "lon", "latitude", "longitude"))
    return kind in ("latitude", "longitude") and is_position


_ISO = re.compile(r"\d{4}-\d\d-\d\d([T ].*)?")


def with_dates_decoded(dataset: xr.Dataset) -> xr.Dataset:
    """Decode times that are not yet dates: numbers, ISO 8601 text, and local time zones."""
    found = {}
    for name, coord in dataset.coords.variables.items():
        is_plain = isinstance(coord.dtype, np.dtype) and coord.dtype.kind == "M"
        is_time = not is_plain and role_of(name, coord) in TIMES
        if is_time and (dates := _as_dates(coord.to_base_variable())) is not None:
            found[name] = dates
    return dataset.assign_coords(found) if found else dataset


def with_known_calendar(attrs: dict) -> dict:
    """Months have one length only in the 360-day calendar, which IRI calls "360"."""
    in_months = str(attrs.get("units")).startswith("months since")
    if str(attrs.get("calendar")) == "360" or in_months:
        return attrs | {"calendar": "360_day"}
    return attrs


def _as_dates(coord: xr.Variable) -> xr.Variable | None:
    """The dates in UTC that a coordinate stands for, or None if it is not known to hold any."""
    if isinstance(coord.dtype, pd.DatetimeTZDtype):
        return xr.Variable(coord.dims, _in_utc(coord.data), coord.attrs | {ZONE: "UTC"})
    if coord.dtype.kind in "fiu" and " since " in str(coord.attrs.get("units")):
        attrs = with_zone_out_of_units(with_known_calendar(coord.attrs))
        encoded = xr.Variable(coord.dims, coord.values, attrs)
        try:
            with warnings.catch_warnings(action="ignore"):
                return xr.coders.CFDatetimeCoder().decode(encoded).load()
        except (ValueError, OverflowError):
            return None
    if coord.dtype.kind in "fiu" and str(coord.attrs.get("units")).startswith("day as %Y%m%d"):
        days, fractions = np.divmod(coord.values.ravel().astype(float), 1)  # cdo's absolute times
        stamps = pd.to_datetime(days.astype(np.int64).astype(str), format="%Y%m%d", errors="coerce")
        stamps += pd.to_timedelta(fractions, "D").round("min")
        attrs = {key: x for key, x in coord.attrs.items() if key not in ("units", "calendar")}
        return xr.Variable(coord.dims, stamps.to_numpy().reshape(coord.shape), attrs)
    if coord.dtype.kind in "SUOT" and coord.size:
        labels = coord.values.ravel()
        if all(
            isinstance(x, str | bytes) and _ISO.fullmatch(label_text(x).strip()) for x in labels
        ):
            dates, has_zone = iso_dates(pd.Series([label_text(x).strip() for x in labels]))
            if not dates.isna().any():
                attrs = coord.attrs | ({ZONE: "UTC"} if has_zone else {})
                return xr.Variable(coord.dims, dates.to_numpy().reshape(coord.shape), attrs)
    return None


def _in_utc(dates: object) -> np.ndarray:
    aware = pd.to_datetime(dates, utc=True, format="ISO8601", errors="coerce")
    return pd.DatetimeIndex(aware).tz_localize(None).values


# A latitude beyond 90 degrees and up to this may be a longitude. Any larger one is a code.
_LARGEST_LONGITUDE = 360


def with_checked_positions(dataset: xr.Dataset, log: InputLog) -> xr.Dataset:
    """Positions in degrees north and east, each stated once. Swapped axes are refused."""
    for name, coord in list(dataset.coords.variables.items()):
        kind = role(dataset, name)
        if kind not in ("latitude", "longitude") or coord.dtype.kind not in "fiu":
            continue
        if factor := _degrees_per_unit(kind, stated := str(coord.attrs.get("units"))):
            units = "degrees_north" if kind == "latitude" else "degrees_east"
            log.note(f"'{name}' is converted from {stated} to {units}.")
            attrs = {key: x for key, x in coord.attrs.items() if key != "bounds"} | {"units": units}
            coord = xr.Variable(coord.dims, factor * read_labels(dataset[name]).values, attrs)
            dataset = dataset.assign_coords({name: coord})
        repeating = [dim for dim in coord.dims if role(dataset, dim) in (*TIMES, "lead", "member")]
        if repeating and len(repeating) < coord.ndim:
            ends = coord.isel({dim: [0, -1] for dim in repeating}).compute(scheduler="synchronous")
            first = ends.isel(dict.fromkeys(repeating, 0))
            if first.broadcast_equals(ends):
                dataset = dataset.assign_coords({name: (coord := first)})
        if coord.chunks is not None or not coord.size:
            continue
        if kind == "latitude":
            _require_latitudes(name, coord.values)
        elif coord.dims == (name,) and np.isclose(abs(float(coord[-1]) - float(coord[0])), 360):
            log.note(f"The last '{name}' repeats the first, and is left out.")
            dataset = dataset.isel({name: slice(-1)})
    return dataset


def _degrees_per_unit(kind: str, units: str) -> float | None:
    """For positions in radians, or that count westwards or southwards."""
    if units.casefold() in ("rad", "radian", "radians"):
        return 180 / np.pi
    side = "s(outh)?" if kind == "latitude" else "w(est)?"
    return -1.0 if re.fullmatch(f"(deg(rees?)?|°)?[ _]?{side}", units, re.IGNORECASE) else None


def with_grid_mappings(dataset: xr.Dataset) -> xr.Dataset:
    """Write each variable's projection into an attribute, which stays when it is selected."""
    stated = {}
    for name in dataset.data_vars:
        variable = dataset.variables[name]
        key = (variable.encoding | variable.attrs).get("grid_mapping")
        if isinstance(key, str) and key in dataset.variables and PROJECTION not in variable.attrs:
            numbers = {
                parameter: np.ravel(x).tolist()
                for parameter, x in dataset.variables[key].attrs.items()
                if not isinstance(x, str) or parameter == "grid_mapping_name"
            }
            stated[name] = json.dumps(numbers, default=str)
    dataset = dataset.copy() if stated else dataset
    for name, text in stated.items():
        dataset.variables[name].attrs[PROJECTION] = text
    return dataset


def _require_latitudes(name: object, degrees: np.ndarray) -> None:
    size = np.abs(degrees.astype(float))
    is_beyond_pole = (size > 90.01) & (size <= _LARGEST_LONGITUDE) & (np.floor(size) != 99)
    if is_beyond_pole.any():
        raise InputError(
            f"The latitude '{name}' holds {degrees[is_beyond_pole].flat[0]:g}, which is beyond the "
            "pole: if latitude and longitude are swapped, say so with "
            + option("roles", {name: "longitude"})
            + ", and likewise for the other."
        )


_FILLS = ("_FillValue", "missing_value")
# In these units no weather is ever 0.
_NEVER_ZERO = ("K", "Pa", "hPa")


def without_disowned_fill(dataset: xr.Dataset) -> xr.Dataset:
    """Drop a fill value of 0 that the user has disowned, by stating NaN as the missing value."""
    disowned = [
        name
        for name in dataset.data_vars
        if fills_with_zero(variable := dataset.variables[name])
        and np.isnan(variable.attrs.get(MISSING, 0)).any()
    ]
    dataset = dataset.copy() if disowned else dataset
    for name in disowned:
        variable = dataset.variables[name]
        variable.attrs = without_zero_fill(variable.attrs)
        if fills_with_zero(variable):
            raise InputError(
                f"xarray has already turned the zeros of '{name}' into NaN: give its file's path, "
                "or open it with mask_and_scale=False."
            )
    return dataset


def fills_with_zero(variable: xr.Variable) -> bool:
    """Whether a variable's fill value is 0, as in zarr by default, though 0 could be weather."""
    stated = variable.encoding | variable.attrs
    is_zero = any(_is_zero(stated.get(key)) for key in _FILLS)
    return is_zero and not stated.get("add_offset") and stated.get("units") not in _NEVER_ZERO


def without_zero_fill(attrs: dict) -> dict:
    """The attributes less any fill value of 0."""
    return {key: value for key, value in attrs.items() if not (key in _FILLS and _is_zero(value))}


def _is_zero(fill: object) -> bool:
    return isinstance(fill, int | float | np.number | np.ndarray) and bool(np.any(fill == 0))


def with_checked_masks(array: xr.DataArray, log: InputLog) -> xr.DataArray:
    """A variable that is about to be used, with a warning if it would mask good values."""
    if fills_with_zero(array.variable):
        log.assume(
            "fill",
            f"The fill value of '{array.name}' is 0, so its zeros are taken as missing",
            "if they are values, such as dry days, give " + option("missing", np.nan),
        )
    stated = [np.asarray(array.attrs[key]) for key in RANGES if key in array.attrs]
    in_counts = any(bound.dtype.kind in "iu" and bound.dtype.itemsize <= 2 for bound in stated)
    is_packed = "dtype" in array.encoding or "scale_factor" in array.encoding
    if in_counts and array.dtype.kind == "f" and not is_packed:
        log.assume(
            "valid_range",
            f"The valid range of '{array.name}' is ignored, as it is in stored counts and the "
            "packing is lost",
            "restate it as floats in the values' own units",
        )
        array = array.copy(deep=False)
        array.attrs = {key: value for key, value in array.attrs.items() if key not in RANGES}
    return array


def with_period_coords(dataset: xr.Dataset) -> xr.Dataset:
    """Turn CF's time bounds into coordinates, which stay with a variable when it is selected."""
    for name, coord in dataset.coords.variables.items():
        key = coord.attrs.get("bounds", coord.encoding.get("bounds"))
        if not isinstance(key, str) or key not in dataset.variables:
            continue
        kind, bounds = role(dataset, name), dataset.variables[key]
        # The bounds of a start tell how far apart the runs of a lagged ensemble are.
        is_valid_time = kind in ("valid", "time", "lead") or (
            kind == "start" and coord_with(dataset, "lead", "valid", "time") is None
        )
        vertices = [dim for dim in bounds.dims if dim not in coord.dims]
        if is_valid_time and len(vertices) == 1 and PERIOD[0] not in dataset.coords:
            offsets = _offsets(dataset[name], read_labels(dataset[key]))
            if offsets is not None:
                ends = offsets.min(vertices), offsets.max(vertices)
                dataset = dataset.assign_coords(
                    {
                        label: (end.dims, end.values, {ROLE: "other"})
                        for label, end in zip(PERIOD, ends, strict=True)
                    }
                )
    return dataset


def _offsets(stamps: xr.DataArray, bounds: xr.DataArray) -> xr.Variable | None:
    """How long after each time stamp its bounds lie, or None if that cannot be told."""
    if holds_dates(stamps) and holds_dates(bounds):
        gaps = bounds.variable - stamps.variable.to_base_variable()
        return xr.Variable(gaps.dims, np.asarray(gaps.values).astype("m8[us]"))
    units = (stamps.encoding | stamps.attrs).get("units")
    own, ends = durations(stamps), durations(bounds.assign_attrs({"units": units} | bounds.attrs))
    if own is None or ends is None:
        return None
    return xr.Variable(bounds.dims, ends) - xr.Variable(stamps.dims, own)
