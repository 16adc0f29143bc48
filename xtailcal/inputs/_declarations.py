"""What the user says of an input where its files do not, written into it as attributes."""

import re
from collections.abc import Hashable, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, TypeAlias

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, require_choice
from xtailcal.cf.roles import ROLE, ROLES, find_name
from xtailcal.cf.storage import MISSING
from xtailcal.cf.units import split_quantity, units_of
from xtailcal.cf.zones import parse_zone

SIDES = ("forecast", "obs")
# The roles that only a table's columns can have. A quantile or a probability is given its heading.
COLUMN_ROLES = ("obs", "model", "month", "day", "hour", "minute", "timezone")
_HEADING_AS_ROLE = re.compile(r"q[\d.]+|prob_(gt|ge|lt|le)_-?[\d.]+\S*")
# In the encoding of a Dataset that was a table: all its columns, also those that it has used up.
COLUMNS = "xtailcal_columns"

Sided: TypeAlias = str | tuple[str | None, str | None] | Mapping[str, str] | None
Codes: TypeAlias = float | Iterable[float] | Mapping[str, float | Iterable[float]] | None


@dataclass(frozen=True)
class Declarations:
    """The keys of `units`, `missing`, `groups` and `zones` are sides or names, or None for all."""

    units: Mapping[str | None, str] = field(default_factory=dict)
    missing: Mapping[str | None, list[float]] = field(default_factory=dict)
    groups: Mapping[str | None, str] = field(default_factory=dict)
    zones: Mapping[str | None, str] = field(default_factory=dict)
    roles: Mapping[str, str] = field(default_factory=dict)
    accepted: Iterable[str] = ()
    # For reading: the columns that are members, how dates are written, and the variables wanted.
    members: Sequence[str] = ()
    date_format: str | None = None
    variables: Sequence[str] = ()
    # Files that need not be read, by side and `identity`, each with its last time.
    skipped: Mapping[str, Mapping[str, float]] = field(default_factory=dict)

    @classmethod
    def of(
        cls,
        *,
        units: Sided = None,
        missing: Codes = None,
        group: Sided = None,
        time_zone: Sided = None,
        roles: Mapping[str, str] | None = None,
        accept: str | Iterable[str] = (),
        members: str | Iterable[str] = (),
        date_format: str | None = None,
        variables: Iterable[object] = (),
    ) -> "Declarations":
        if roles is not None and not isinstance(roles, Mapping):
            raise InputError(f'roles must be a dict, such as {{"run": "member"}}, not \'{roles}\'.')
        for name, kind in (roles or {}).items():
            if not (isinstance(kind, str) and _HEADING_AS_ROLE.fullmatch(kind)):
                require_choice(f"The role of '{name}'", kind, (*ROLES, *COLUMN_ROLES))
        groups = _by_side(group, "group")
        for side in groups.keys() - {None}:
            require_choice("The side of a group", side, SIDES)
        zones = _by_side(time_zone, "time_zone")
        for side, zone in zones.items():
            require_choice("The side of a time zone", side or "obs", SIDES)
            parse_zone(zone, "that was given")
        codes: Any = missing if isinstance(missing, Mapping) else {None: missing}
        return cls(
            units=_by_side(units, "units"),
            missing={key: _numbers(value) for key, value in codes.items() if value is not None},
            groups=groups,
            zones=zones,
            roles=roles or {},
            accepted=[str(key) for key in _listed(accept)],
            members=[str(name) for name in _listed(members)],
            date_format=date_format,
            variables=[name for name in variables if isinstance(name, str)],
        )

    def group(self, side: str) -> str | None:
        return self.groups.get("obs" if side == "both" else side, self.groups.get(None))

    def zone(self, side: str, is_table: bool) -> str | None:
        """The zone of a side's times that state none.

        A zone for no side in particular is not meant for forecasts other than tables, as those are
        in UTC by convention.
        """
        for_any = self.zones.get(None) if is_table or side != "forecast" else None
        return self.zones.get("obs" if side == "both" else side, for_any)

    def of_forecasts(self) -> "Declarations":
        """These, for a further forecast of observations that have had theirs applied."""
        units = {key: text for key, text in self.units.items() if key != "obs"}
        return replace(
            self, units=units, missing={k: v for k, v in self.missing.items() if k != "obs"}
        )

    def speaks_of(self, side: str) -> bool:
        return side in (*self.units, *self.missing) or None in self.units

    def require_known(self, *datasets: xr.Dataset) -> None:
        known = dict.fromkeys(name for data in datasets for name in (*data.variables, *data.dims))
        known |= dict.fromkeys(name for data in datasets for name in data.encoding.get(COLUMNS, ()))
        for name in ({*self.units, *self.missing} - {None, *SIDES}) | {*self.roles}:
            if find_name(name, known) is None:
                raise InputError(
                    f"There is no variable or dimension '{name}': choose from {listing(known)}."
                )

    def on_dataset(self, dataset: xr.Dataset, side: str | None) -> xr.Dataset:
        """`dataset` with all that does not depend on which variable is chosen."""
        if not (self.units or self.missing or self.roles):
            return dataset
        dataset = dataset.copy()
        for wanted, kind in self.roles.items():
            name = find_name(wanted, {*dataset.variables, *dataset.dims})
            if name is not None and kind == "obs" and "obs" not in dataset:
                dataset["obs"] = dataset[name]
            elif name is not None and kind in ROLES:
                labels = dataset[name].assign_attrs({ROLE: kind})
                if name in dataset.xindexes:
                    dataset.variables[name].attrs[ROLE] = kind
                else:
                    dataset = dataset.assign_coords({name: labels.variable})
        for key, units in self.units.items():
            if key not in SIDES and (name := find_name(key, dataset.variables)) is not None:
                dataset.variables[name].attrs["units"] = units
        for name in dataset.data_vars:
            _add_codes(dataset.variables[name], self.codes(side, name))
        return dataset

    def on_variable(self, array: xr.DataArray, side: str) -> xr.DataArray:
        """The chosen variable of one side. Units for all only stand in for missing ones."""
        array = array.copy(deep=False)
        is_probability = side == "forecast" and "threshold" in array.dims
        fallback = None if units_of(array.attrs) or is_probability else self.units.get(None)
        if units := self.units.get(side, fallback):
            array.attrs["units"] = units
        _add_codes(array.variable, self.missing.get(side, []))
        return array

    def codes(self, side: str | None, name: Hashable) -> list[float]:
        keys = {None, side, find_name(name, self.missing.keys() - set(SIDES))}
        return [code for key in self.missing if key in keys for code in self.missing[key]]


def _add_codes(variable: xr.Variable, codes: list[float]) -> None:
    if codes:
        variable.attrs[MISSING] = np.union1d(variable.attrs.get(MISSING, []), codes)


def _by_side(value: Sided, argument: str) -> dict[str | None, str]:
    stated: dict[Any, Any]
    if isinstance(value, tuple | list) and len(value) == 2:
        stated = dict(zip(SIDES, value, strict=True))
    else:
        stated = dict(value) if isinstance(value, Mapping) else {None: value}
    if not all(text is None or isinstance(text, str) for text in stated.values()):
        raise InputError(f"{argument} must be text, or a pair or dict of texts, not '{value}'.")
    return {key: text for key, text in stated.items() if text}


def _listed(values: Any) -> list[Any]:
    return (
        list(values) if isinstance(values, Iterable) and not isinstance(values, str) else [values]
    )


def _numbers(codes: Any) -> list[float]:
    parsed = [split_quantity(code, "a missing value") for code in _listed(codes)]
    if any(units for _, units in parsed):
        raise InputError(f"A missing value is a bare number, as the file has it, not '{codes}'.")
    return [number for number, _ in parsed]
