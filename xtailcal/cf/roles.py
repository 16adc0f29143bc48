"""What a dimension or coordinate stands for: CF attributes first, then well-known names."""

import re
from collections.abc import Collection, Hashable, Iterable

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal.cf.role_words import ROLE_BY_NAME, ROLE_BY_STANDARD_NAME

Data = xr.Dataset | xr.DataArray

TIMES = ("start", "time", "valid")
PLACES = ("latitude", "longitude", "y", "x", "station")
# The dimension that makes a variable a probabilistic forecast.
DISTRIBUTIONS = ("member", "quantile", "threshold")
# IMPROVER's attribute that says on which side of its thresholds a probability lies.
RELATION = "spp__relative_to_threshold"
# A role that is declared, by the user or by a producer's conventions. It beats all other signs.
ROLE = "xtailcal_role"
# On the members' dimension of a condensed ensemble: the tail that it keeps.
CONDENSED = "xtailcal_condensed"
# "other" is for what is known to say nothing of where and when, such as a model's name.
ROLES = (*DISTRIBUTIONS, *TIMES, "lead", "year", *PLACES, "level", "other")

# Units of time by their length: in seconds if it is fixed, and else in months.
SECONDS = {
    name: seconds
    for seconds, names in {
        1: "second sec s",
        60: "minute min",
        3600: "hour hr h",
        86400: "day d",
        5 * 86400: "pentad",
        7 * 86400: "week wk",
        14 * 86400: "fortnight",
    }.items()
    for name in names.split()
}
MONTHS = {"month": 1, "mon": 1, "season": 3, "year": 12, "yr": 12}

_UNITS = {
    f"degree{plural}{side}": role
    for role, sides in {"latitude": "_north _N N", "longitude": "_east _E E _west _W"}.items()
    for side in sides.split()
    for plural in ("", "s")
}
_PRESSURES = ("Pa", "hPa", "mb", "mbar", "millibar", "millibars")


def role(data: Data, name: Hashable) -> str | None:
    """The role of a dimension or coordinate of `data`, if it has a known one."""
    variable = data.coords.variables.get(name) if name in data.coords else None
    if variable is None:
        return ROLE_BY_NAME.get(str(name).casefold())
    if ROLE not in variable.attrs and (levels := stacked_levels(data, name)):
        return "member" if any(role(data, level) == "member" for level in levels) else None
    return role_of(name, variable)


def role_of(name: Hashable, variable: xr.Variable) -> str | None:
    """The role that `variable` would have as the coordinate `name`."""
    attrs, by_name = variable.attrs, ROLE_BY_NAME.get(str(name).casefold())
    if ROLE in attrs:
        return attrs[ROLE]
    if RELATION in attrs:
        return "threshold"
    if attrs.get("cf_role") == "timeseries_id":
        return "station"
    by_attrs = ROLE_BY_STANDARD_NAME.get(str(attrs.get("standard_name")))
    by_attrs = by_attrs or _UNITS.get(str(attrs.get("units")))
    if by_attrs == "time" and by_name in TIMES:
        return by_name  # the name says which time it is
    if by_attrs == "level" and variable.ndim and variable.dims != (name,):
        return by_name  # such as the stations' own heights
    if by_attrs or by_name:
        return by_attrs or by_name
    return _role_by_content(name, variable) if variable.dims in ((), (name,)) else None


def _role_by_content(name: Hashable, variable: xr.Variable) -> str | None:
    """For an axis, or one value selected from it, under a name that we do not know."""
    attrs, is_axis = variable.attrs, variable.ndim == 1
    is_vertical = "positive" in attrs or attrs.get("axis") == "Z"
    if attrs.get("units") in _PRESSURES or (is_vertical and (is_axis or not is_altitude(name))):
        return "level"
    words = f"{name} {attrs.get('long_name', '')}".casefold()
    says_lead = re.search(r"(?<![a-z])(lead(time)?s?|horizon|forecast.period)(?![a-z])", words)
    if variable.dtype.kind in "fium" and (says_lead or (is_axis and holds_durations(variable))):
        return "lead"
    says_time = attrs.get("axis") == "T" or " since " in str(attrs.get("units"))
    return "time" if is_axis and (says_time or holds_dates(variable)) else None


def is_altitude(name: Hashable) -> bool:
    """The ground's height, on which a model and a station never agree."""
    return re.search(r"altitude|elev|orog|^alt$", str(name), re.IGNORECASE) is not None


def stacked_levels(data: Data, name: Hashable) -> list[Hashable]:
    """The names of the dimensions that were stacked into `name`, if any."""
    if name not in data.dims or name not in data.coords:
        return []
    if data.coords.variables[name].dtype.kind not in "OU":  # tuples, or their text in a result
        return []
    index = data.indexes.get(name)
    return list(index.names) if isinstance(index, pd.MultiIndex) else []


def time_unit(values: xr.Variable | xr.DataArray) -> str:
    """The units in the singular, as `SECONDS` and `MONTHS` list them."""
    text = str(values.attrs.get("units", "")).strip().casefold()
    return text.removesuffix("s") or text


def time_unit_among(words: Iterable[str]) -> str | None:
    """The unit of time that a name such as ``lead_weeks`` states among its `words`."""
    return next((x for x in words if (x.removesuffix("s") or x) in (*SECONDS, *MONTHS)), None)


def holds_durations(values: xr.Variable | xr.DataArray) -> bool:
    """Whether values are lengths of time: timedeltas, or numbers with such units."""
    unit = time_unit(values)
    is_number = values.dtype.kind in "fiu"
    return values.dtype.kind == "m" or (is_number and (unit in SECONDS or unit in MONTHS))


def holds_dates(values: xr.Variable | xr.DataArray) -> bool:
    """Whether values are dates, as datetime64 or in any calendar of cftime."""
    if values.dtype == "O" and values.size:
        return hasattr(np.ravel(values.values)[0], "calendar")
    return values.dtype.kind == "M"


def dims_with(data: Data, *roles: str) -> list[Hashable]:
    """The dimensions that have one of these roles."""
    return [dim for dim in data.dims if role(data, dim) in roles]


def coord_with(data: Data, *roles: str) -> xr.DataArray | None:
    """The coordinate with one of these roles. A dimension's own comes before any other."""
    names = [name for name in data.coords if role(data, name) in roles]
    return data.coords[min(names, key=lambda name: name not in data.dims)] if names else None


def find_name(name: Hashable, names: Iterable[Hashable]) -> Hashable | None:
    """`name` itself, or else the one name that differs from it only in letter case."""
    names = list(names)
    if name in names:
        return name
    alike = [other for other in names if str(other).casefold() == str(name).casefold()]
    return alike[0] if len(alike) == 1 else None


def require_name(name: Hashable, names: Iterable[Hashable], what: str) -> Hashable:
    """Like `find_name`, but refusing an unknown name with a list of the known ones."""
    names = list(names)
    if (found := find_name(name, names)) is None:
        raise InputError(f"There is no {what} '{name}': choose from {listing(names)}.")
    return found


def require_dims(dims: str | Iterable[Hashable], names: Iterable[Hashable]) -> list[Hashable]:
    """The dimensions of the cases that an argument names. An ellipsis names all."""
    names = list(names)
    if dims is ...:
        return names
    if not isinstance(dims, Iterable):
        raise InputError(f"Give the names of dimensions, from {listing(names)}, and not '{dims}'.")
    wanted = [dims] if isinstance(dims, str) else dims
    return [require_name(dim, names, "dimension of cases") for dim in wanted]


def distribution_dim(
    array: xr.DataArray, kind: str, given: Hashable | None, cases: Collection[Hashable] = ()
) -> Hashable:
    """The member, quantile or threshold dimension of a forecast, which is not one of `cases`."""
    if given is not None:
        return require_name(given, array.dims, f"{kind} dimension")
    found = dims_with(array, kind)
    if len(found) > 1:
        found = [dim for dim in found if array.sizes[dim] > 1 and dim not in cases] or found
    if len(found) != 1:
        problem = f"more than one {kind} dimension" if found else f"no {kind} dimension"
        raise InputError(
            f"The forecast '{array.name}' has {problem} among {listing(array.dims)}: "
            "name it with "
            + (option("member_dim") if kind == "member" else f"{kind}_dim")
            + ", or choose another forecast."
        )
    return found[0]


def condensed_dim(array: Data) -> Hashable | None:
    """The dimension along which `condense` has laid an ensemble, if it has."""
    coords = array.coords.variables
    return next(
        (dim for dim in array.dims if dim in coords and CONDENSED in coords[dim].attrs), None
    )


def require_all_members(array: Data, purpose: str) -> None:
    """Refuse a condensed ensemble for what needs its body."""
    if condensed_dim(array) is not None:
        raise InputError(
            f"The forecast is condensed to its tail, and {purpose} needs all its members: do that "
            "with the whole ensemble."
        )


def pooled_by_default(array: xr.DataArray, *roles: str) -> list[Hashable]:
    """The dimensions along which a place's history lies."""
    if dims := list(array.dims) if array.ndim == 1 else dims_with(array, *TIMES, "year", *roles):
        return dims
    raise InputError(f"None of {listing(array.dims)} is known as time: name it with dim.")


def canonical_rank(data: Data, dim: Hashable) -> tuple[int, str]:
    """A sort key under which the same cases line up alike, whatever a file calls them."""
    order = ("time", "year", "lead", *PLACES)
    found = role(data, dim)
    found = "time" if found in TIMES else found
    return order.index(found) if found in order else len(order), str(dim).casefold()
