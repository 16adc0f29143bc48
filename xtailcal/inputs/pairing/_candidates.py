"""Which variables of a Dataset are the forecast and the observations."""

from collections.abc import Hashable

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.inputs.cf._roles import DISTRIBUTIONS, dims_with, find_name

_OBS_NAMES = ("obs", "observation", "observations", "observed", "truth")


def measured(dataset: xr.Dataset) -> list[Hashable]:
    """The variables that could be weather: not bounds, map projections, text or dates."""
    variables = dataset.variables
    bounds = {variable.attrs.get("bounds") for variable in variables.values()}
    return [
        name
        for name in dataset.data_vars
        if name not in bounds and variables[name].ndim and variables[name].dtype.kind in "fiu"
    ]


def forecast_candidates(dataset: xr.Dataset) -> list[Hashable]:
    names = measured(dataset)
    if (named := find_name("forecast", names)) is not None:
        return [named]
    names = [name for name in names if str(name).casefold() not in _OBS_NAMES]
    # Members say more than the quantiles or probabilities that a file derives from them.
    ensembles = [name for name in names if dims_with(dataset[name], "member")]
    return ensembles or [name for name in names if dims_with(dataset[name], *DISTRIBUTIONS)]


def obs_candidates(dataset: xr.Dataset, taken: set[Hashable]) -> list[Hashable]:
    names = [name for name in measured(dataset) if name not in taken]
    if named := [name for name in names if str(name).casefold() in _OBS_NAMES]:
        return named
    names = [
        name
        for name in names
        if all(dataset.sizes[dim] == 1 for dim in dims_with(dataset[name], *DISTRIBUTIONS))
        # verif's deterministic forecast and ensemble mean have the shape of observations.
        and str(name).casefold() not in ("fcst", "forecast", "ensemble_mean")
    ]
    # A variable with fewer dimensions, such as altitude, describes the observations.
    most = max((dataset[name].ndim for name in names), default=0)
    return [name for name in names if dataset[name].ndim == most]


def the_one(candidates: list[Hashable], dataset: xr.Dataset, what: str, argument: str) -> str:
    if len(candidates) == 1:
        return str(candidates[0])
    if not candidates and what == "forecast":
        raise InputError(
            f"Found no member dimension among {listing(dataset.dims)}: name it with member_dim, "
            f"or say which of {listing(dataset.data_vars)} make the forecast."
        )
    raise InputError(
        f"Cannot tell which variable is the {what}: set {argument} to one of "
        f"{listing(candidates or dataset.data_vars)}."
    )
