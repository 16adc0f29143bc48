"""What a dimension or coordinate stands for: CF attributes first, then well-known names."""

from collections.abc import Collection, Hashable, Iterable

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing

Data = xr.Dataset | xr.DataArray

TIMES = ("start", "time", "valid")
PLACES = ("latitude", "longitude", "y", "x", "station")
# The dimension that makes a variable a probabilistic forecast.
DISTRIBUTIONS = ("member", "quantile", "threshold")
RELATION = "spp__relative_to_threshold"
# Keeps the role of a dimension that we have to rename.
ROLE = "xtailcal_role"

_STANDARD_NAMES = {
    "realization": "member",
    "forecast_reference_time": "start",
    "forecast_period": "lead",
    "time": "time",
    "latitude": "latitude",
    "longitude": "longitude",
    "projection_y_coordinate": "y",
    "projection_x_coordinate": "x",
    "grid_latitude": "y",
    "grid_longitude": "x",
}
_NAMES = {
    name: role
    for role, names in {
        "member": "number member members member_id realization realisation sample ens ensemble "
        "ensemble_member ens_member",
        "start": "init init_time initial_time start start_time reftime reference_time "
        "forecast_reference_time",
        "time": "time date",
        "valid": "valid_time validity_time verification_time",
        "lead": "step lead leadtime lead_time prediction_timedelta forecast_period l",
        "year": "year hdate",
        "station": "station station_id stations location site site_id spot_index",
        "latitude": "latitude lat station_latitude",
        "longitude": "longitude lon station_longitude",
        "y": "y rlat",
        "x": "x rlon",
        "quantile": "quantile quantiles percentile percentiles",
        "threshold": "threshold thresholds",
    }.items()
    for name in names.split()
}
_UNITS = {"degrees_north": "latitude", "degrees_east": "longitude"}


def role(data: Data, name: Hashable) -> str | None:
    """The role of a dimension or coordinate of `data`, if it has a known one."""
    by_name = _NAMES.get(str(name).casefold())
    if name not in data.coords:
        return by_name
    variable = data.coords.variables[name]
    attrs = variable.attrs
    if ROLE in attrs:
        return attrs[ROLE]
    if RELATION in attrs:
        return "threshold"
    if attrs.get("cf_role") == "timeseries_id":
        return "station"
    by_attrs = _STANDARD_NAMES.get(str(attrs.get("standard_name")))
    by_attrs = by_attrs or _UNITS.get(str(attrs.get("units")))
    if by_attrs == "time" and by_name in TIMES:
        return by_name  # the name says which time it is
    if by_attrs or by_name or name not in data.dims:
        return by_attrs or by_name
    if variable.dtype.kind == "m" or attrs.get("units") in ("hours", "days"):
        return "lead"
    return "time" if holds_dates(variable) else None


def holds_dates(values: xr.Variable | xr.DataArray) -> bool:
    if values.dtype.kind == "O" and values.size:
        return hasattr(np.ravel(values.values)[0], "calendar")
    return values.dtype.kind == "M"


def dims_with(data: Data, *roles: str) -> list[Hashable]:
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
    names = list(names)
    if (found := find_name(name, names)) is None:
        raise InputError(f"There is no {what} '{name}': choose from {listing(names)}.")
    return found


def require_dims(dims: str | Iterable[Hashable], names: Iterable[Hashable]) -> list[Hashable]:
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
            f"name it with {kind}_dim, or choose another forecast."
        )
    return found[0]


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
