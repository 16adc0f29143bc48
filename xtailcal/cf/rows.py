"""From a table's columns to variables: on a cube if its cases fill one, and else along its rows."""

import math
from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing
from xtailcal._types import Array
from xtailcal.cf.roles import ROLE

ROWS = "case"
# Marks the coordinates that tell the cases apart, in a table that lies along its rows.
KEY = "xtailcal_key"
# Marks a column that is neither forecast nor observation, and is kept for strata and weights.
EXTRA = "xtailcal_extra"
# A cube may have so many cells for each row, or so many in all.
_SWELLING, _SMALL, _LARGEST = 3, 1000, 300_000_000


class TableAxis(NamedTuple):
    """A column that tells cases apart, as codes into its sorted labels."""

    codes: Array  # for each row
    labels: Array

    @property
    def pace(self) -> int:
        """How often it changes in the first rows. A sorted table is sorted by its slowest axis."""
        return int(np.count_nonzero(np.diff(self.codes[:50_000])))


def axis_of(values: Any) -> TableAxis:
    """The axis that a column's values make. A missing value has the code -1."""
    codes, labels = pd.factorize(values, sort=True)
    labels = np.asarray(labels)
    return TableAxis(codes, labels.astype(str) if labels.dtype == object else labels)


def case_numbers(axes: list[TableAxis], n_rows: int) -> Array:
    """Equal for the rows of one case, and counted from zero in the order of the table."""
    numbers = np.zeros(n_rows, np.int64)
    for codes, labels in sorted(axes, key=lambda axis: axis.pace):
        numbers *= len(labels)
        numbers += codes
        if numbers.max(initial=0) > 2**40:
            numbers = counted(numbers)
    return counted(numbers)


def counted(numbers: Array) -> Array:
    """0, 1, ... in the order in which they first come. A sorted table is spared the hashing."""
    rises = np.diff(numbers, prepend=numbers[:1])
    return np.cumsum(rises > 0) if rises.min(initial=0) >= 0 else pd.factorize(numbers)[0]


def first_rows(groups: Array, size: int) -> Array:
    """A row of each of the groups 0, 1, ..."""
    rows = np.zeros(size, np.int64)
    rows[groups[::-1]] = np.arange(len(groups))[::-1]
    return rows


def is_constant(values: Array, groups: Array, rows: Array) -> bool:
    """Whether all rows of each group agree. A few rows first, as most columns soon differ."""
    for part in slice(2000), slice(None):
        own, first = values[part], values[rows[groups[part]]]
        if not np.all((own == first) | (pd.isna(own) & pd.isna(first))):
            return False
    return True


def scattered(values: Array, positions: Array, size: int) -> Array:
    """`values` at `positions` along their first axis, and missing elsewhere."""
    if len(values) == size and np.all(positions[1:] > positions[:-1]):
        return values
    if values.dtype.kind in "iub" and len(values) < size:
        values = values.astype(float)
    result = np.empty((size, *values.shape[1:]), values.dtype)
    if len(values) < size:
        result[:] = {"f": np.nan, "M": "NaT", "m": "NaT"}.get(values.dtype.kind)
    result[positions] = values
    return result


def fills_cube(axes: Mapping[str, TableAxis], n_cases: int) -> bool:
    """Whether a dimension for each axis would leave few enough cells empty."""
    return math.prod(len(axis.labels) for axis in axes.values()) <= max(_SWELLING * n_cases, _SMALL)


def as_cube(rows: xr.Dataset, axes: Mapping[str, TableAxis] | None = None) -> xr.Dataset:
    """With a dimension for each key. A column that follows one key lies along that alone."""
    axes = axes or {name: axis_of(rows[name].values) for name in table_keys(rows)}
    attrs = {name: rows[name].attrs for name in axes}
    positions = [name for name in axes if attrs[name][ROLE] in ("latitude", "longitude")]
    if len(positions) == 2:
        places = axis_of(case_numbers([axes[name] for name in positions], rows.sizes[ROWS]))
        if len(places.labels) < 0.9 * math.prod(len(axes[name].labels) for name in positions):
            axes = {name: axis for name, axis in axes.items() if name not in positions} | {
                "station": places
            }
    # Values stay in memory as they lie in the table.
    stored = sorted(axes, key=lambda name: axes[name].pace)
    shape = [len(axes[name].labels) for name in stored]
    if math.prod(shape) > _LARGEST:
        raise InputError(
            f"The table's {listing(axes)} span {math.prod(shape)} cases, over the limit of "
            f"{_LARGEST}: keep fewer of its rows."
        )
    flat = np.ravel_multi_index([axes[name].codes for name in stored], shape)
    firsts = {name: first_rows(axis.codes, len(axis.labels)) for name, axis in axes.items()}

    def laid_out(name: Any, variable: xr.Variable) -> xr.Variable:
        variable = variable.copy(deep=False)
        variable.attrs.pop(KEY, None)
        if name in axes:
            return xr.Variable(name, axes[name].labels, variable.attrs)
        if ROWS not in variable.dims:
            return variable
        if name in rows.coords or EXTRA in variable.attrs:
            for dim, axis in reversed(list(axes.items())):
                fits = variable.attrs.get(ROLE) != "valid" and (
                    len(axis.labels) > 1 or attrs.get(dim, {}).get(ROLE, "station") == "station"
                )
                if fits and is_constant(variable.values, axis.codes, firsts[dim]):
                    return xr.Variable(dim, variable.values[firsts[dim]], variable.attrs)
        values = scattered(variable.values, flat, math.prod(shape))
        dims, values = (*stored, *variable.dims[1:]), values.reshape(*shape, *values.shape[1:])
        return xr.Variable(dims, values, variable.attrs, variable.encoding).transpose(*axes, ...)

    variables = {name: laid_out(name, variable) for name, variable in rows.variables.items()}
    cube = xr.Dataset(variables, attrs=rows.attrs)
    return _with_whole_coords(cube.set_coords(list(rows.coords)))


def _with_whole_coords(cube: xr.Dataset) -> xr.Dataset:
    """Valid times also where the table has no row."""
    by_role = {coord.attrs.get(ROLE): name for name, coord in cube.coords.items()}
    if "valid" in by_role and by_role["valid"] not in cube.dims:
        valid, start = cube[by_role["valid"]], cube[by_role.get("start", by_role.get("time"))]
        lead = cube[by_role["lead"]] if "lead" in by_role else None
        if lead is not None and lead.dtype.kind == "m":
            dates = start.variable + lead.variable
        else:
            dates = valid.max(
                [dim for dim in valid.dims if dim not in (start.name, by_role.get("lead"))]
            ).variable
        cube = cube.assign_coords({valid.name: (dates.dims, dates.values, valid.attrs)})
    return cube


def table_keys(data: xr.Dataset | xr.DataArray) -> list[str]:
    """For a table that lies along its rows."""
    return [
        str(name)
        for name, coord in data.coords.items()
        if KEY in coord.attrs and coord.dims == (ROWS,)
    ]
