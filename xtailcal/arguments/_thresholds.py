"""Thresholds: fixed numbers, and fields that vary by place, by time of year or by case."""

import math
import os
from collections.abc import Collection, Hashable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import cast

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, require_few
from xtailcal._types import Array, Grid, Threshold
from xtailcal.cf.chunks import streamed
from xtailcal.cf.labels import as_slice
from xtailcal.cf.storage import Storage, decoded
from xtailcal.cf.units import conversion, is_path, split_quantity, to_number, units_attrs
from xtailcal.forecasts import Field, Source
from xtailcal.inputs import at_places, entries_for, read_field

# The one dimension along which a field of thresholds holds them all.
FLAT = "__threshold__"
# Marks quantiles that each case's own value has entered.
IN_SAMPLE = "xtailcal_in_sample"
# On quantiles of the observations: on how many values of one place each rests.
RECORD_LENGTH = "xtailcal_record_length"
# The attributes of a coordinate of quantile levels.
QUANTILE_LEVEL = {"long_name": "quantile level", "units": "1"}
# A larger table of thresholds is not handed whole to each chunk of cases, unless it is in memory.
_LARGEST_TABLE_BYTES = 64 * 2**20
_ROWS_CHUNK_BYTES = 8 * 2**20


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

    def by_case(self, is_lazy: bool) -> "Thresholds":
        """With any table looked up for each case, in chunks of times if it `is_lazy`."""
        if self.rows is None:
            return self
        rows, table = self.rows.array, self.field.array.transpose(FLAT, ...)
        if is_lazy and table.chunks is None:
            table = table.chunk({FLAT: max(1, _ROWS_CHUNK_BYTES // table[0].nbytes)})
        # dask takes along one axis chunk by chunk, whereas its pointwise indexing merges chunks.
        values = table.data[rows.values.ravel()].reshape(*rows.shape, *table.shape[1:])
        array = xr.DataArray(values, table.coords, (*rows.dims, *table.dims[1:]), table.name)
        return replace(self, field=replace(self.field, array=array.transpose(..., FLAT)), rows=None)

    def labelled(self, cases: xr.Dataset, units: str | None) -> xr.DataArray:
        """Thresholds that are no table, as a user would give them."""
        array, storage = self.field.array.transpose(..., FLAT), self.field.storage
        values = xr.apply_ufunc(storage.decode, array.variable, dask="parallelized").data
        values = values.reshape((*array.shape[:-1], *self.sizes.values()))
        dims = (*array.dims[:-1], *self.sizes)
        coords = {name: x.variable for name, x in cases.coords.items() if set(x.dims) <= set(dims)}
        attrs = Storage().against(storage).attrs | units_attrs(units)
        return xr.DataArray(values, coords | self.coords, dims, "threshold", attrs)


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
    threshold: Threshold, source: Source, cases: xr.Dataset, name: str = "threshold"
) -> Thresholds:
    """The thresholds of the argument `name`, in the units of the data.

    `cases` has their dimensions and coordinates.
    """
    if (path := _path_in(threshold)) is not None:
        # WeatherBench 2 keeps a variable's mean under its name, and beside it the quantiles.
        names = [f"{own}{end}" for end in ("_quantile", "") for own in source.variable_names]
        threshold = read_field(path, ["threshold", *names], name, source.log)
    if isinstance(threshold, xr.DataArray):
        return paired_thresholds(source.field(threshold, name, "value"), source, cases, name)
    coord = quantities(cast(Grid, threshold), source.units, name)
    field = Field(xr.DataArray(coord.values, dims=FLAT, name=name), Storage(), FLAT)
    if np.ndim(np.asarray(threshold, dtype=object)) == 0:
        return Thresholds(field, {}, {name: coord[0]})
    return Thresholds(field, {name: coord.size}, {name: coord})


def _path_in(threshold: object) -> str | None:
    """The file that holds the thresholds, if it is given in their place."""
    if isinstance(threshold, list | tuple) and len(threshold) == 1:
        (threshold,) = threshold
    if isinstance(threshold, str):
        return threshold if is_path(threshold) else None
    return os.fspath(threshold) if isinstance(threshold, os.PathLike) else None


def paired_thresholds(
    field: Field,
    source: Source,
    cases: xr.Dataset,
    name: str = "threshold",
    entries: Mapping[Hashable, xr.Variable] | None = None,
) -> Thresholds:
    """Thresholds from a DataArray. Its dimensions that match nothing in the `cases` are kept.

    `entries` has each case's position along further dimensions, as `entries_for` gives them.
    """
    array = at_places(field.array, cases, source.log, source.interpolation)
    if source.interpolation:  # which may have decoded it
        field = replace(field, storage=Storage.of(array, field.storage.convert))
    entries = {**entries_for(array, cases, source.log), **(entries or {})}
    source.log.emit_warnings()
    own = {d: array.sizes[d] for d in array.dims if d not in cases.dims and d not in entries}
    # Its other scalar coordinates tell where it came from, and not what is evaluated.
    array = array.drop_vars([k for k, c in array.coords.items() if not c.dims and k != "quantile"])
    coords = {key: c.variable for key, c in array.coords.items() if set(c.dims) <= set(own)}
    if array.ndim == len(own) and (array := streamed(array)).chunks is None:
        if np.isnan(array.values).any():
            raise InputError(f"NaN is not allowed as a {name}: give a number.")
        if name not in own or name not in coords:
            attrs = {"long_name": name} | units_attrs(source.units)
            coords[name] = xr.Variable(list(own), field.storage.decode(array.values), attrs)
    thresholds = Thresholds(
        Field(
            _flattened(streamed(array), list(own)) if not entries else array, field.storage, FLAT
        ),
        own,
        coords,
        in_sample=IN_SAMPLE in array.attrs,
        record_length=float(array.attrs.get(RECORD_LENGTH, math.inf)),
    )
    return _as_table(thresholds, entries, source.units) if entries else thresholds


def _flattened(array: xr.DataArray, dims: Sequence[Hashable]) -> xr.DataArray:
    """`array` with some of its dimensions joined into its last one, `FLAT`."""
    variable = array.variable.transpose(..., *dims)
    kept = variable.dims[: array.ndim - len(dims)]
    size = math.prod(array.sizes[dim] for dim in dims)
    return xr.DataArray(
        variable.data.reshape((*variable.shape[: len(kept)], size)),
        dims=(*kept, FLAT),
        coords={dim: array[dim].variable for dim in kept if dim in array.coords},
        name=array.name,
    )


def _as_table(
    thresholds: Thresholds, entries: Mapping[Hashable, xr.Variable], units: str | None
) -> Thresholds:
    """A table of the entries that some case needs, and each time's rows of it."""
    array, row, is_absent = thresholds.field.array, xr.Variable((), 0), xr.Variable((), False)
    for dim, positions in entries.items():
        used = np.unique(positions.values[positions.values >= 0])
        array = array.isel({dim: as_slice(used)})
        row = row * len(used) + positions.copy(data=np.searchsorted(used, positions.values))
        is_absent = is_absent | (positions < 0)
    array = decoded(streamed(array), thresholds.field.storage.convert, units)
    table = _flattened(array, [*entries, *thresholds.sizes]).transpose(FLAT, ...)
    if is_absent.any():  # which get a row of NaN
        row = row.where(~is_absent, table.sizes[FLAT] // thresholds.size)
        table = table.pad({FLAT: (0, thresholds.size)})
    rows = row * thresholds.size + xr.Variable(FLAT, np.arange(thresholds.size))

    field = Field(table, Storage.of(array), FLAT)
    if not field.case_dims or not row.ndim or set(row.dims) & set(table.dims):
        values = table.variable.isel({FLAT: rows}).transpose(..., FLAT)
        gathered = xr.DataArray(values, table.coords, name=table.name)
        return replace(thresholds, field=replace(field, array=gathered))
    thresholds = replace(thresholds, field=field, rows=Field(xr.DataArray(rows), Storage(), FLAT))
    is_large = table.chunks is not None and table.nbytes > _LARGEST_TABLE_BYTES
    return thresholds.by_case(is_lazy=True) if is_large else thresholds


def unit_levels(values: object, name: str) -> Array:
    """Levels in [0, 1], such as `u` or `q`."""
    levels = np.array([split_quantity(value, name)[0] for value in as_list(values, name)])
    if not np.all((levels >= 0) & (levels <= 1)):
        raise InputError(
            f"{name} must lie between 0 and 1, but runs to {levels.min()} and {levels.max()}."
        )
    return levels
