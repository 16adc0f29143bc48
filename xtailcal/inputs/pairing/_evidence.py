"""Checking that forecasts and observations are of the same cases."""

from collections.abc import Hashable

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.inputs.cf._roles import coord_with, dims_with
from xtailcal.inputs.cf._times import is_timed


def require_paired(obs: xr.DataArray, forecasts: list[tuple[xr.DataArray, Hashable]]) -> None:
    """Refuse what broadcasting would judge against the observations of other cases.

    `forecasts` are the variables of one forecast, each with its core dimension.
    """
    sizes = {d: size for array, core in forecasts for d, size in array.sizes.items() if d != core}
    only_obs = [dim for dim, size in obs.sizes.items() if size > 1 and dim not in sizes]
    only_forecast = [dim for dim, size in sizes.items() if size > 1 and dim not in obs.dims]
    if only_obs and only_forecast:
        raise InputError(
            f"The observations run along {listing(only_obs)} and the forecasts along "
            f"{listing(only_forecast)}: match them with xtailcal.pair first."
        )
    dated = coord_with(obs, "start", "time", "valid") is not None
    for array, _ in forecasts:
        for dim in dims_with(array, "lead"):
            if dim not in obs.dims and dated and is_timed(array[dim]):
                raise InputError(
                    f"The forecasts have the lead times '{dim}' and the observations do not: "
                    "take them at the valid times with xtailcal.pair first."
                )
