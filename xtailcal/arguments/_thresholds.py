"""Thresholds: fixed numbers, and fields that vary by case."""

import math
from collections.abc import Collection, Hashable
from dataclasses import dataclass

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, require_few
from xtailcal._types import Array, Grid, Threshold
from xtailcal.forecasts import Field, Source
from xtailcal.inputs import Storage, conversion, split_quantity, streamed, to_number, units_attrs

# The one dimension along which a field of thresholds holds them all.
FLAT = "__threshold__"
# Marks quantiles that each case's own value has entered.
IN_SAMPLE = "xtailcal_in_sample"
# On quantiles of the observations: on how many values of one place each rests.
RECORD_LENGTH = "xtailcal_record_length"
# The attributes of a coordinate of quantile levels.
QUANTILE_LEVEL = {"long_name": "quantile level", "units": "1"}


@dataclass(frozen=True)
class Thresholds:
    """Thresholds along the core dimension of `field`, and how the result lays them out."""

    field: Field
    sizes: dict[Hashable, int]
    coords: dict[Hashable, xr.Variable]
    in_sample: bool = False  # whether they are quantiles that each case's own value has entered
    # If `field` is a table for each place: each time's rows of it, one for each threshold.
    rows: Field | None = None
    record_length: float = math.inf  # see `RECORD_LENGTH`

    @property
    def size(self) -> int:
        return math.prod(self.sizes.values())


def as_list(values: object, what: str) -> list[object]:
    """One value or several as a list, which must not be empty."""
    if isinstance(values, xr.DataArray):
        values = values.values
    if isinstance(values, np.ndarray) and values.ndim == 0:
        return [values[()]]
    if isinstance(values, str) or not isinstance(values, Collection):
        return [values]
    if not len(values):
        raise InputError(f"The list for {what} is empty: give at least one value.")
    require_few(len(values), f"The list for {what}")
    return list(values)


def quantities(
    values: Grid, units: str | None, name: str, *, difference: bool = False
) -> xr.Variable:
    """Numbers or strings as a coordinate in `units`, which remembers the units as typed."""
    listed = as_list(values, name)
    numbers = [to_number(value, units, f"a {name}", difference=difference) for value in listed]
    attrs = {"long_name": name} | units_attrs(units)
    typed = dict.fromkeys(
        split_quantity(value, name)[1] or units
        for value, number in zip(listed, numbers, strict=True)
        if math.isfinite(number)
    )

    def length(shown: str | None) -> int:
        convert = conversion(units, shown, name)
        convert = convert.of_differences if difference else convert
        return sum(len(f"{convert(number):.8g}") for number in numbers)

    # Of several units, those in which all values are shortest: 2 mm and 0.25 in are 2 and 6.35 mm.
    if typed and (shown := min(typed, key=length)) != units:
        attrs["display_units"] = str(shown)
    return xr.Variable(name, numbers, attrs)


def resolve_thresholds(
    threshold: Threshold, source: Source, case_dims: Collection[Hashable], name: str = "threshold"
) -> Thresholds:
    """The thresholds of the argument `name`, in the units of the data."""
    if isinstance(threshold, xr.DataArray):
        return _from_array(source.field(threshold, name, "value"), source, case_dims, name)
    coord = quantities(threshold, source.units, name)
    field = Field(xr.DataArray(coord.values, dims=FLAT, name=name), Storage(), FLAT)
    if np.ndim(np.asarray(threshold, dtype=object)) == 0:
        return Thresholds(field, {}, {name: coord[0]})
    return Thresholds(field, {name: coord.size}, {name: coord})


def _from_array(
    field: Field, source: Source, case_dims: Collection[Hashable], name: str
) -> Thresholds:
    """Thresholds from a DataArray, whose dimensions beyond the cases' are flattened into one."""
    array = streamed(field.array)
    extra = [dim for dim in array.dims if dim not in case_dims]
    # Its other scalar coordinates tell where it came from, and not what is evaluated.
    array = array.drop_vars([k for k, c in array.coords.items() if not c.dims and k != "quantile"])
    coords = {key: c.variable for key, c in array.coords.items() if set(c.dims) <= set(extra)}
    if array.ndim == len(extra) and array.chunks is None:
        if np.isnan(array.values).any():
            raise InputError(f"NaN is not allowed as a {name}: give a number.")
        if name not in extra or name not in coords:
            attrs = {"long_name": name} | units_attrs(source.units)
            coords[name] = xr.Variable(extra, field.storage.decode(array.values), attrs)
    sizes = {dim: array.sizes[dim] for dim in extra}
    variable = array.variable.transpose(..., *extra)
    kept = variable.dims[: array.ndim - len(extra)]
    flat = xr.DataArray(
        variable.data.reshape((*variable.shape[: len(kept)], math.prod(sizes.values()))),
        dims=(*kept, FLAT),
        coords={dim: array[dim].variable for dim in kept if dim in array.coords},
        name=name,
    )
    return Thresholds(
        Field(flat, field.storage, FLAT),
        sizes,
        coords,
        in_sample=IN_SAMPLE in array.attrs,
        record_length=float(array.attrs.get(RECORD_LENGTH, math.inf)),
    )


def unit_levels(values: object, name: str) -> Array:
    """Levels in [0, 1], such as `u` or `q`."""
    levels = np.array([split_quantity(value, name)[0] for value in as_list(values, name)])
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(
            f"{name} must lie between 0 and 1, but runs to {levels.min()} and {levels.max()}."
        )
    return levels
