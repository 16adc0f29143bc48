"""From names, DataArrays and numbers to the fields that the engine reads."""

import hashlib
import json
import numbers
from collections.abc import Hashable
from dataclasses import dataclass, replace
from typing import Literal

import numpy as np
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._private import unread_data
from xtailcal._types import Array
from xtailcal.cf.chunks import LabelReader
from xtailcal.cf.labels import as_slice
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import find_name, require_name, stacked_levels
from xtailcal.cf.storage import Storage
from xtailcal.cf.units import IDENTITY, conversion, split_quantity, to_number, units_of
from xtailcal.inputs import PREPARATION, plain_cf, ready_to_read, with_checked_masks

# How a parameter responds to a change of units.
UnitKind = Literal["value", "difference", "plain"]


@dataclass(frozen=True)
class Field:
    """One input to a calculation. Every dimension but `core` runs over cases."""

    array: xr.DataArray
    storage: Storage
    core: Hashable | None = None
    kind: UnitKind = "plain"

    @property
    def case_dims(self) -> list[Hashable]:
        return [dim for dim in self.array.dims if dim != self.core]

    def along(self, dim: Hashable, rows: Array) -> "Field":
        """The field at some `rows` of a dimension, which it need not have."""
        return replace(self, array=self.array.isel({dim: as_slice(rows)}, missing_dims="ignore"))


class Source:
    """A dataset, and the units in which it is evaluated: the first that any field states."""

    def __init__(self, dataset: xr.Dataset, computes_labels: bool = False) -> None:
        """Coordinates in chunks are read from their file, and if it `computes_labels` else too."""
        self.log = InputLog().resume(dataset.attrs)
        self._labels = LabelReader(computes_labels)
        self._given = dataset = self._labels.read(dataset)
        self.dataset = plain_cf(dataset, self.log)
        self.units: str | None = None
        self.obs_storage = Storage()
        self.obs_dims: tuple[Hashable, ...] = ()
        self._last: xr.DataArray | None = None

    def array(self, value: object, what: str) -> xr.DataArray:
        """The DataArray that a name, an array or a number stands for, with its packing undone."""
        if isinstance(value, xr.DataArray) and value is self._last:
            return value  # a forecast looks at its variable before it makes a field of it
        if isinstance(value, str):
            value = self.dataset[require_name(value, self.dataset.variables, "variable")]
        elif isinstance(value, xr.DataArray):
            value = self._labels.read(value)
            value = self.in_plain_cf(value if value.name is not None else value.rename(what))
        if isinstance(value, xr.DataArray):
            self._last = with_checked_masks(ready_to_read(value, self.log), self.log)
            return self._last
        if isinstance(value, numbers.Real):
            return xr.DataArray(split_quantity(value, what)[0], name=what)
        raise InputError(
            f"Cannot use a {type(value).__name__} as {what}: give a variable's name or a DataArray."
        )

    @property
    def variable_names(self) -> list[str]:
        """What the observations and the forecasts were called in their own files."""
        names = [self.dataset.attrs.get(f"{side}_variable") for side in ("obs", "forecast")]
        return [str(name) for name in (*names, *self.dataset.data_vars) if name]

    @property
    def interpolation(self) -> str | None:
        """The method by which `pair` was asked to interpolate, if it was."""
        records = (x.attrs[PREPARATION] for x in self.dataset.values() if PREPARATION in x.attrs)
        return json.loads(next(records, "{}")).get("interpolate")

    def holds(self, array: xr.DataArray) -> bool:
        """Whether `array` is a variable of the dataset, and not another that shares its name."""
        return any(
            array.name in dataset.variables
            and unread_data(dataset.variables[array.name]) is unread_data(array.variable)
            for dataset in (self._given, self.dataset)
        )

    def in_plain_cf(self, array: xr.DataArray) -> xr.DataArray:
        """An array that the user gives, read by the same conventions as the dataset."""
        if self.dataset is not self._given:
            is_variable = (
                array.name in self._given.data_vars and array.name in self.dataset.data_vars
            )
            if is_variable and self.holds(array):
                array = array.assign_attrs(self.dataset[array.name].attrs | array.attrs)
            relabelled = {
                dim: self.dataset[dim].variable
                for dim, index in array.indexes.items()
                if dim in self.dataset.dims
                and index.equals(self._given.indexes.get(dim))
                and not stacked_levels(array, dim)
            }
            array = array.assign_coords(relabelled)
        if array.name in array.coords or array.name in array.dims:
            return array
        return plain_cf(array.to_dataset(), self.log).get(array.name, array)

    def field(
        self, value: object, what: str, kind: UnitKind, core: Hashable | None = None
    ) -> Field:
        """`array`, with the conversion of its `kind` into the units of the evaluation."""
        array = self.array(value, what)
        convert = IDENTITY
        if kind != "plain":
            self.units = self.units or units_of(array.attrs)
            convert = conversion(units_of(array.attrs), self.units, f"'{array.name}'")
        convert = convert.of_differences if kind == "difference" else convert
        return Field(array, Storage.of(array, convert), core, kind)

    def bound(self, value: object, what: str) -> Field:
        """A censoring or truncation point, which may also be a string with units."""
        is_name = isinstance(value, str) and find_name(value, self.dataset.variables) is not None
        if not is_name and not isinstance(value, xr.DataArray):
            value = to_number(value, self.units, what)
        return self.field(value, what, "value")


# On the arrays of a forecast that was made of fitted coefficients: their `fingerprint`.
FIT = "xtailcal_fit"


def fingerprint(coefficients: xr.Dataset) -> dict[str, str]:
    """An attribute that tells one fit from another. Lazy coefficients are not read for it."""
    if any(array.chunks for array in coefficients.values()):
        return {}
    values = np.concatenate([np.sort(coefficients[name].values, axis=None) for name in "abcd"])
    return {FIT: hashlib.sha256(np.nan_to_num(values).astype(np.float32)).hexdigest()[:12]}


def describe(value: object) -> str:
    """A parameter as the record of a result shows it."""
    if isinstance(value, xr.DataArray):
        return f"<{value.name or 'array'}>"
    return f"'{value}'" if isinstance(value, str) else str(value)
