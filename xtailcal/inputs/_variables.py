"""From names, DataArrays and numbers to the fields that the engine reads."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal.inputs._chunks import recut
from xtailcal.inputs._files import require_whole
from xtailcal.inputs._roles import DISTRIBUTIONS, coord_with, dims_with, find_name, require_name
from xtailcal.inputs._storage import Storage, unpacked
from xtailcal.inputs._times import is_timed
from xtailcal.inputs._units import IDENTITY, conversion, split_quantity, to_number, units_of

_OBS_NAMES = ("obs", "observation", "observations", "observed", "truth")

# How a parameter responds to a change of units.
Kind = Literal["value", "difference", "plain"]


@dataclass(frozen=True)
class Field:
    """One input to a calculation. Every dimension but `core` runs over cases."""

    array: xr.DataArray
    storage: Storage
    core: Hashable | None = None

    @property
    def case_dims(self) -> list[Hashable]:
        return [dim for dim in self.array.dims if dim != self.core]


class Source:
    """A dataset, and the units in which it is evaluated: the first that any field states."""

    def __init__(self, dataset: xr.Dataset) -> None:
        self.dataset = dataset
        self.units: str | None = None
        self.obs_storage = Storage()
        self.obs_dims: tuple[Hashable, ...] = ()

    def array(self, value: object, what: str) -> xr.DataArray:
        if isinstance(value, str):
            value = self.dataset[require_name(value, self.dataset.variables, "variable")]
        if isinstance(value, xr.DataArray):
            return checked(value if value.name is not None else value.rename(what))
        if isinstance(value, numbers.Real):
            return xr.DataArray(split_quantity(value, what)[0], name=what)
        raise InputError(
            f"Cannot use a {type(value).__name__} as {what}: give a variable's name or a DataArray."
        )

    def field(self, value: object, what: str, kind: Kind, core: Hashable | None = None) -> Field:
        array = self.array(value, what)
        convert = IDENTITY
        if kind != "plain":
            self.units = self.units or units_of(array.attrs)
            convert = conversion(units_of(array.attrs), self.units, f"'{array.name}'")
        convert = convert.of_differences if kind == "difference" else convert
        return Field(array, Storage.of(array, convert), core)

    def bound(self, value: object, what: str) -> Field:
        """A censoring or truncation point, which may also be a string with units."""
        is_name = isinstance(value, str) and find_name(value, self.dataset.variables) is not None
        if not is_name and not isinstance(value, xr.DataArray):
            value = to_number(value, self.units, what)
        return self.field(value, what, "value")


def checked(array: xr.DataArray) -> xr.DataArray:
    """A variable with its packing undone and in chunks that fit, from a file that is whole."""
    if "source" in array.encoding:
        require_whole(array.encoding["source"])
    return unpacked(recut(array))


def describe(value: object) -> str:
    """A parameter as the record of a result shows it."""
    if isinstance(value, xr.DataArray):
        return f"<{value.name or 'array'}>"
    return f"'{value}'" if isinstance(value, str) else str(value)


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
