"""A table, wide or long, as a Dataset."""

import re
from collections.abc import Collection, Sequence
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import DISTRIBUTIONS, RELATION, ROLE, dims_with, find_name
from xtailcal.cf.rows import (
    EXTRA,
    KEY,
    ROWS,
    TableAxis,
    as_cube,
    axis_of,
    case_numbers,
    counted,
    fills_cube,
    first_rows,
    is_constant,
    scattered,
)
from xtailcal.cf.storage import MISSING
from xtailcal.cf.units import conversion, units_attrs
from xtailcal.inputs._conventions import plain_units
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs.tables import _cells
from xtailcal.inputs.tables._columns import Column, ColumnGroup, Table, column_groups
from xtailcal.inputs.tables._evidence import (
    require_no_categories,
    warn_of_left_out_forecasts,
    with_dates_found,
    with_one_obs,
)
from xtailcal.inputs.tables._formats import by_model, from_hub, from_station_columns
from xtailcal.inputs.tables._frames import tidied, with_index_as_columns
from xtailcal.inputs.tables._keys import place_keys
from xtailcal.inputs.tables._times import time_keys, with_end_of_period


def table_as_datasets(
    frame: pd.DataFrame,
    source: str,
    side: str,
    declared: Declarations,
    log: InputLog,
    stations: Collection[str] = (),
) -> dict[str | None, xr.Dataset]:
    """A Dataset for each model of a table, or one under None if it names no models.

    `stations` are those of the forecasts, by which the columns of observations may be headed.
    """
    if stations and not any(find_name(name, frame.columns) for name in declared.variables):
        frame = from_station_columns(with_index_as_columns(frame), stations)
    table = with_dates_found(tidied(frame, declared, log))
    if side == "obs":
        table, period = with_end_of_period(table, declared.date_format, log)
        return {None: table_as_dataset(table, source, side, declared, log).assign_coords(period)}
    return {
        model: table_as_dataset(from_hub(own, declared.variables, log), source, side, declared, log)
        for model, own in by_model(table).items()
    }


def table_as_dataset(
    table: Table, source: str, side: str, declared: Declarations, log: InputLog
) -> xr.Dataset:
    """A wide or long table as a Dataset: on a cube if its cases fill one, else along its rows."""
    frame, columns = table
    zone = declared.zone(side, is_table=True)
    times, used = time_keys(frame, columns, declared.date_format, zone, log)
    axes = _axes(table, times, used, declared, log)
    rest = [name for name in frame if name not in (*used, *axes)]
    along, groups = _forecast_columns(table, rest, axes, side, declared)

    variables = {name: _key(name, axis, times, columns) for name, axis in axes.items()}
    variables |= {name: x for name, x in times.items() if name not in axes}
    coords = list(variables)
    taken = {along, *(name for group in groups for name in group.columns)}
    for name in rest:
        if name not in taken:
            is_asked_for = find_name(name, declared.variables) is not None
            variables[name] = _variable(frame, columns[name], is_asked_for, not groups, log)
            coords += [name] if columns[name].kind in ("latitude", "longitude", "station") else []
    rows = xr.Dataset(variables).set_coords(coords)
    is_verif = _is_verif(frame, columns)
    for group in groups:
        rows = _with_group(rows, group, table, len(groups) == 1 and not is_verif, log)
        if group.role == "quantile" and not is_verif:
            log.note(f"The columns {listing(group.columns, 3)} are quantiles.")
    if along:
        rows, axes = _from_long(rows, axes, table, along)
        if columns[along].kind == "threshold" and RELATION in frame.attrs:
            rows[along].attrs[RELATION] = frame.attrs[RELATION]
    elif axes:
        _require_distinct(case_numbers(list(axes.values()), len(frame)), axes)

    rows = with_one_obs(rows, table, side, declared.variables, log)
    if groups and not is_verif and not declared.members:
        warn_of_left_out_forecasts(rows, declared.variables, log)
    rows = _as_verif(rows, frame.attrs, log) if is_verif else _with_stated_units(rows, frame.attrs)
    rows = _with_stated_code(rows, frame.attrs.get("missing"), log)
    for variable in rows.data_vars.values():
        variable.encoding["source"] = source
    if axes and fills_cube(axes, rows.sizes[ROWS]):
        return as_cube(rows, axes)
    return rows


def _axes(
    table: Table,
    times: dict[str, xr.Variable],
    used: list[str],
    declared: Declarations,
    log: InputLog,
) -> dict[str, TableAxis]:
    """The keys that tell the cases apart, each of which every row must have."""
    frame, columns = table
    # Beside a start, the valid time follows from the others.
    keys: dict[str, Any] = {
        name: time.values
        for i, (name, time) in enumerate(times.items())
        if i == 0 or time.attrs[ROLE] != "valid"
    }
    keys |= place_keys(frame, columns, list(keys.values()), log)
    for name in _declared_keys(columns, declared, [*used, *keys]):
        keys[name] = _cells.labels(frame[name])
    axes = {name: axis_of(values) for name, values in keys.items()}
    for name, axis in axes.items():
        if axis.codes.min() < 0:
            raise InputError(
                f"Row {axis.codes.argmin() + 1} of the table has no '{name}': fill it in, "
                "or remove the row."
            )
    return axes


def _forecast_columns(
    table: Table, names: list[str], axes: dict[str, TableAxis], side: str, declared: Declarations
) -> tuple[str | None, list[ColumnGroup]]:
    """The column along which a long table's forecasts lie, or else a wide one's groups."""
    frame, columns = table
    is_verif = _is_verif(frame, columns)
    plain = [name for name in names if columns[name].kind is None]
    groups = column_groups(plain, declared.members, is_verif) if side != "obs" else []

    # The role "member" is that of a long table's numbers, unless it adds to a wide one's members.
    stated = [find_name(x, names) for x, kind in declared.roles.items() if kind == "member"]
    stated_members = [str(name) for name in stated if name is not None]
    holds_values = [
        name
        for name in stated_members
        if pd.api.types.is_numeric_dtype(frame[name])
        and (len(stated_members) > 1 or any(group.role == "member" for group in groups))
    ]
    if holds_values and side != "obs":
        members = [*holds_values, *declared.members]
        return None, column_groups([*plain, *holds_values], members, is_verif)

    along = next(
        (x for x in names if columns[x].kind in DISTRIBUTIONS and frame[x].notna().any()), None
    )
    if along is None or _is_no_long_table(frame[along], axes, groups):
        return None, groups
    return along, []


def _is_verif(table: pd.DataFrame, columns: dict[str, Column]) -> bool:
    names = {name.casefold() for name in columns}
    has_times = bool(names & {"date", "unixtime"}) and bool(names & {"leadtime", "offset"})
    return "variable" in table.attrs or (has_times and {"obs", "fcst"} <= names)


def _declared_keys(
    columns: dict[str, Column], declared: Declarations, taken: Sequence[str]
) -> list[str]:
    named = [
        find_name(name, columns)
        for name, kind in declared.roles.items()
        if kind in ("year", "x", "y", "level")
    ]
    return [str(name) for name in named if name is not None and name not in taken]


def _is_no_long_table(
    along: pd.Series, axes: dict[str, TableAxis], runs: list[ColumnGroup]
) -> bool:
    """Such as a wide one that names its ensemble, or numbers its rows."""
    return (bool(runs) and (along.nunique() == 1 or along.is_unique)) or not axes


def _key(
    name: str, axis: TableAxis, times: dict[str, xr.Variable], columns: dict[str, Column]
) -> xr.Variable:
    attrs = times[name].attrs if name in times else {ROLE: columns[name].kind}
    if name not in times and columns[name].kind in ("level", "latitude", "longitude"):
        attrs |= units_attrs(columns[name].units)
    labels = axis.labels.astype(object) if axis.labels.dtype.kind == "U" else axis.labels
    return xr.Variable(ROWS, labels[axis.codes], attrs | {KEY: 1})


def _variable(
    frame: pd.DataFrame, column: Column, is_asked_for: bool, may_be_value: bool, log: InputLog
) -> xr.Variable:
    """Numbers where the column holds any, and else text."""
    cells, decimal = frame[column.name], frame.attrs["decimal"]
    if column.kind in ("latitude", "longitude"):
        attrs = {ROLE: column.kind} | units_attrs(column.units)
        return xr.Variable(ROWS, _cells.degrees(cells, decimal, column.kind), attrs)
    if column.kind == "obs" or (column.kind is None and _cells.holds_numbers(cells)):
        try:
            if pd.api.types.is_integer_dtype(cells) and not cells.hasnans:
                return xr.Variable(ROWS, cells.to_numpy(np.int64), units_attrs(column.units))
            values = _cells.numbers(cells, decimal, log)
            return xr.Variable(ROWS, values, units_attrs(column.units))
        except InputError:
            if column.kind or is_asked_for or may_be_value:
                raise
    if isinstance(cells.dtype, np.dtype) and cells.dtype.kind in "mMif":
        return xr.Variable(ROWS, cells.to_numpy(), {EXTRA: 1, ROLE: "other"})
    return xr.Variable(ROWS, cells.to_numpy(object, na_value=None), {EXTRA: 1, ROLE: "other"})


def _with_group(
    rows: xr.Dataset, group: ColumnGroup, table: Table, is_only: bool, log: InputLog
) -> xr.Dataset:
    """`rows` with a group of columns as one variable, along a dimension of its own."""
    frame, columns = table
    stated = [units for name in group.columns if (units := columns[name].units)]
    units = next(iter(stated), None)
    if any(conversion(own, units, "the members") != (1, 0) for own in set(stated)):
        raise InputError(
            f"The columns {listing(group.columns, 3)} differ in their units: convert them."
        )
    # Members first, so that each column is copied as it lies.
    decimal = frame.attrs["decimal"]
    values = np.stack([_cells.numbers(frame[name], decimal, log) for name in group.columns]).T
    if group.role == "member":
        require_no_categories(values, group.columns)
    if group.label_attrs and (units == "%" or np.any(values > 1)):
        log.note(f"The probabilities {listing(group.columns, 3)} are in per cent.")
        values, units = values / 100, None

    name = "forecast" if is_only and "forecast" not in rows else group.name
    name = name if name not in (*rows.variables, group.role) else f"{name}s"
    dim = group.role if group.role not in rows.variables else f"{name} {group.role}"
    rows = rows.assign_coords({dim: (dim, group.labels, {ROLE: group.role, **group.label_attrs})})
    return rows.assign({name: ((ROWS, dim), values, units_attrs(units))})


def _with_stated_code(rows: xr.Dataset, stated: str | None, log: InputLog) -> xr.Dataset:
    """With the code for a gap that the title states. A small number there may be a count."""
    found = re.match(r"-?\d+([.,]\d+)?", stated or "")
    if not found or 0 <= (code := float(found[0].replace(",", "."))) < 99:
        return rows
    log.note(f"As the table's header states, {code:g} is missing.")
    for array in rows.data_vars.values():
        if array.dtype.kind in "fi":
            array.attrs[MISSING] = np.union1d(array.attrs.get(MISSING, []), [code])
    return rows


def _require_distinct(numbers: Array, axes: dict[str, TableAxis]) -> None:
    if numbers.max() + 1 < len(numbers):
        row = int(np.argmax(pd.Series(numbers).duplicated().to_numpy()))
        raise InputError(
            f"Rows {np.argmax(numbers == numbers[row]) + 1} and {row + 1} of the table have the "
            "same "
            f"{listing(axes)}: remove one or, if another column tells them apart, give its role, "
            "as in " + option("roles", {"COLUMN": "station"}) + "."
        )


def _from_long(
    rows: xr.Dataset, axes: dict[str, TableAxis], table: Table, name_of_entries: str
) -> tuple[xr.Dataset, dict[str, TableAxis]]:
    """One row for each case. What differs between its rows gains their dimension."""
    along, column = table.frame[name_of_entries], table.columns[name_of_entries]
    observed = [name for name, own in table.columns.items() if own.kind == "obs"]
    is_member = column.kind == "member"
    entries = axis_of(_cells.labels(along) if is_member else _cells.levels(along))
    if entries.codes.min() < 0:
        raise InputError(
            f"Row {entries.codes.argmin() + 1} of the table has no '{column.name}': fill it in."
        )
    cases = case_numbers(list(axes.values()), len(along))
    n_cases = int(cases.max()) + 1
    _require_distinct(
        counted(cases * len(entries.labels) + entries.codes), axes | {column.name: entries}
    )
    if is_member and n_cases * len(entries.labels) > 3 * len(along):  # each case names its own
        entries = axis_of(pd.Series(cases).groupby(cases).cumcount())
    size, first = len(entries.labels), first_rows(cases, n_cases)
    variables: dict[Any, xr.Variable] = {}
    for name, variable in rows.variables.items():
        values = variable.values
        if name in observed:
            values = _one_for_each_case(values, cases, n_cases, str(name))
        elif name in rows.coords or (is_constant(values, cases, first) and size > 1):
            values = values[first]
        elif values.dtype.kind in "fiu":
            values = scattered(values, cases * size + entries.codes, n_cases * size).reshape(
                n_cases, size
            )
        else:
            continue
        variables[name] = xr.Variable((ROWS, column.name)[: values.ndim], values, variable.attrs)
    attrs = {ROLE: column.kind} | units_attrs(
        "%" if "percentile" in column.name.casefold() and entries.labels.max() > 1 else column.units
    )
    variables[column.name] = xr.Variable(column.name, entries.labels, attrs)
    axes = {name: TableAxis(axis.codes[first], axis.labels) for name, axis in axes.items()}
    return xr.Dataset(variables).set_coords(list(rows.coords)), axes


def _one_for_each_case(values: Array, cases: Array, n_cases: int, name: str) -> Array:
    """The observation, which may be written in one of a case's rows or in all."""
    known = np.flatnonzero(~pd.isna(values))
    result = np.full(n_cases, np.nan, np.float32 if values.dtype == np.float32 else float)
    result[cases[known]] = values[known]
    if (differs := result[cases[known]] != values[known]).any():
        raise InputError(
            f"'{name}' in row {known[differs.argmax()] + 1} differs from that in another row of "
            "the "
            "same case: correct it, or give the role of the column that tells them apart."
        )
    return result


def _with_stated_units(rows: xr.Dataset, stated: dict[Any, Any]) -> xr.Dataset:
    """From a line above the header, or a column of units; or else from the table's other side."""
    units = stated.get("units")
    if (name := find_name("units", rows) or find_name("unit", rows)) and rows[name].dtype == object:
        if len(found := pd.unique(pd.Series(rows[name].values.ravel()).dropna())) > 1:
            raise InputError(
                f"The column '{name}' holds {listing(found)}: convert the rows to one."
            )
        units = next(iter(found), units)
    for array in rows.data_vars.values():
        is_probability = bool(dims_with(array, "threshold"))
        if units and EXTRA not in array.attrs and not is_probability:
            array.attrs.setdefault("units", plain_units(units))
    return rows


def _as_verif(rows: xr.Dataset, stated: dict[Any, Any], log: InputLog) -> xr.Dataset:
    log.note("As in verif's format, -999 is missing, and 'p11' the probability up to 11.")
    units = units_attrs(plain_units(stated.get("units", "")))
    for name, array in rows.data_vars.items():
        if array.dtype.kind in "fi":
            array.attrs |= {MISSING: [-999.0]} | (
                units if name in ("obs", "fcst", "ensemble", "x") else {}
            )
    if "threshold" in rows.coords:
        rows["threshold"].attrs |= units | {RELATION: "less_than_or_equal_to"}
    return rows.assign_attrs({"title": stated["variable"]} if "variable" in stated else {})
