"""From names, DataArrays and numbers to the fields that the engine reads."""

import numbers
from collections.abc import Hashable
from dataclasses import dataclass
from typing import Literal

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.inputs.cf._roles import find_name, require_name
from xtailcal.inputs.cf._storage import Storage
from xtailcal.inputs.cf._units import IDENTITY, conversion, split_quantity, to_number, units_of
from xtailcal.inputs.files._opening import checked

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


def describe(value: object) -> str:
    """A parameter as the record of a result shows it."""
    if isinstance(value, xr.DataArray):
        return f"<{value.name or 'array'}>"
    return f"'{value}'" if isinstance(value, str) else str(value)
