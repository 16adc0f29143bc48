"""Dimensions that only the forecasts have, along which all would meet the same observation."""

from collections.abc import Collection, Hashable

import xarray as xr

from xtailcal._errors import InputError, Message, listing, option
from xtailcal.cf.log import InputLog
from xtailcal.cf.places import positions_of
from xtailcal.cf.roles import (
    DISTRIBUTIONS,
    PLACES,
    TIMES,
    Data,
    coord_with,
    dims_with,
    holds_durations,
    role,
)

_PAIR_FIRST = Message(
    "match them with xtailcal.pair first", "give the file twice, as forecasts and as observations"
)


def require_explained(
    forecast: Data, dims: Collection[Hashable], log: InputLog, remedy: str
) -> None:
    """Refuse those of `dims` that say where or when, with `remedy`, and warn of all others."""
    for dim in dims:
        kind = _role_along(forecast, dim)
        if forecast.sizes[dim] == 1 or kind == "other":
            continue
        if kind in (*TIMES, "lead", "year", *PLACES, "level"):
            raise InputError(
                f"The observations have nothing to match the forecasts' dimension '{dim}': "
                + ("select the level that they were made at." if kind == "level" else remedy + ".")
            )
        log.assume(
            dim,
            f"Every entry along the forecasts' dimension '{dim}' meets the same observation",
            "if it holds members or lead times, say so with "
            + option("roles", {dim: "member"})
            + " or "
            + option("roles", {dim: "lead"}),
        )


def _role_along(forecast: Data, dim: Hashable) -> str | None:
    """The dimension's own role, or else that of a coordinate which varies along it."""
    if (kind := role(forecast, dim)) is not None:
        return kind
    along = [role(forecast, name) for name, coord in forecast.coords.items() if dim in coord.dims]
    if any(dim in position.dims for position in positions_of(forecast)):
        return "station"
    return next((kind for kind in along if kind in (*TIMES, "lead", "station", "level")), None)


def without_distribution(forecast: xr.Dataset, dims: Collection[Hashable]) -> list[Hashable]:
    """`dims` less those of the distribution, and less one that a later call may name as such."""
    known = dims_with(forecast, *DISTRIBUTIONS)
    rest = [dim for dim in dims if dim not in known and forecast.sizes[dim] > 1]
    is_open = not known and len(rest) == 1 and role(forecast, rest[0]) in (None, "level")
    return [] if is_open and _role_along(forecast, rest[0]) in (None, "level") else rest


def require_same_cases(
    obs: xr.DataArray, forecasts: list[tuple[xr.DataArray, Hashable]], log: InputLog
) -> None:
    """For what is evaluated as it stands. `forecasts` are variables with their core dimension."""
    sizes = {d: size for array, core in forecasts for d, size in array.sizes.items() if d != core}
    only_obs = [dim for dim, size in obs.sizes.items() if size > 1 and dim not in sizes]
    only_forecast = [dim for dim, size in sizes.items() if size > 1 and dim not in obs.dims]
    if only_obs and only_forecast:
        raise InputError(
            f"The observations run along {listing(only_obs)} and the forecasts along "
            f"{listing(only_forecast)}: " + _PAIR_FIRST + "."
        )
    for array, core in forecasts:
        extra = [dim for dim in array.dims if dim != core and dim not in obs.dims]
        leads = [dim for dim in extra if role(array, dim) == "lead"]
        if dims_with(obs, "valid") and set(dims_with(obs, "valid")) <= set(array.dims):
            # Every start and lead is a forecast of that valid time.
            extra = [dim for dim in extra if role(array, dim) not in ("lead", "start")]
        elif leads and coord_with(obs, *TIMES) is not None and holds_durations(array[leads[0]]):
            raise InputError(
                f"The forecasts have the lead times '{leads[0]}' and the observations do not: "
                "take them at the valid times with xtailcal.pair first."
            )
        require_explained(array, extra, log, _PAIR_FIRST)
