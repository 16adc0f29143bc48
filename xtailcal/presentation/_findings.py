"""The findings and the worst misses of a result, as DataFrames."""

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import InputError
from xtailcal._flags import GroupKind
from xtailcal._types import Array
from xtailcal.cf.labels import label_text
from xtailcal.cf.roles import holds_dates, role
from xtailcal.cf.units import amount_text, readable_units
from xtailcal.presentation._labels import row_index, value_texts
from xtailcal.presentation._sentences import group_label
from xtailcal.results import (
    MISS_PREFIX,
    Finding,
    finding_dims,
    findings_of,
    has_findings,
    is_lower_tail,
    is_map,
    pooled_faults,
    rows_of_result,
    threshold_dims,
)

_BOUNDS = ["lat_min", "lat_max", "lon_min", "lon_max"]
_SHOWN_ROLES = ("year", "lead", "station", "latitude", "longitude")
_FINDING_COLUMNS = [
    "by",
    "group",
    "n_exceedances",
    "expected_exceedances",
    "ratio",
    "lower",
    "upper",
    "mean_excess_pit",
    "pvalue",
    "faults",
    *_BOUNDS,
    "calibrated_exceedances",
]


def findings_table(result: xr.Dataset, alpha: float) -> pd.DataFrame:
    """A row for each group of cases that a computed result has examined."""
    if not has_findings(result):
        raise InputError(
            "This result has no findings. They come from assess, compare and fit_model, unless "
            "thousands of rows without positions are kept, or an earlier release made the file."
        )
    lists, rows = findings_of(result), None if is_map(result) else rows_of_result(result)
    records, owners = [], []
    for position, findings in enumerate(lists):
        for finding in findings:
            faults = finding.faults(alpha)
            if faults and rows and finding.kind == GroupKind.ALL:
                faults = pooled_faults(result, rows[position])
            records.append(_record(finding, " ".join(faults)))
            owners.append(position)
    table = pd.DataFrame(records, columns=_FINDING_COLUMNS)

    labels = _row_labels(result).iloc[owners].reset_index(drop=True)
    # A kept dimension may be called "group", say.
    labels = labels.rename(columns={name: f"{name}_kept" for name in _FINDING_COLUMNS})
    return pd.concat([labels, table], axis=1)


def _record(finding: Finding, faults: str) -> tuple[object, ...]:
    counts = round(finding.n_exceedances), finding.expected_exceedances
    ratios = finding.ratio, finding.ratio_lower, finding.ratio_upper, finding.mean_excess_pit
    bounds = finding.lat_min, finding.lat_max, finding.lon_min, finding.lon_max
    labels = finding.kind.by, group_label(finding)
    return (
        *labels,
        *counts,
        *ratios,
        finding.pvalue,
        faults,
        *bounds,
        finding.calibrated_exceedances,
    )


def _row_labels(result: xr.Dataset) -> pd.DataFrame:
    """What tells the lists of findings apart, always with a column ``threshold``."""
    dims = finding_dims(result)
    index = row_index(result, dims)
    labels = index.to_frame(index=False)[[name for name in index.names if name is not None]]
    if "threshold" not in labels:
        threshold = result.get("mean_threshold", result.get("threshold", xr.DataArray(np.nan)))
        threshold = threshold.mean([dim for dim in threshold.dims if dim not in dims])
        sizes = {dim: result.sizes[dim] for dim in dims}
        labels["threshold"] = threshold.variable.set_dims(sizes).transpose(*dims).values.ravel()
    return labels


def misses_table(result: xr.Dataset, n: int) -> pd.DataFrame:
    """Each model's `n` least likely events, from a result that may be lazy."""
    if "miss_case" not in result:
        raise InputError(
            "This result has no misses. They come from assess and compare, unless an earlier "
            "release made the file."
        )
    own = {name: x for name, x in result.variables.items() if "miss" in x.dims}
    misses = xr.Dataset(own).compute()
    sizes = dict(misses["miss_case"].sizes)
    table = pd.DataFrame(
        {
            str(name).removeprefix(MISS_PREFIX): x.set_dims(sizes).transpose(*sizes).values.ravel()
            for name, x in misses.variables.items()
        }
    )
    # The models, and any dimension along which the user has joined results.
    others = [dim for dim in sizes if dim not in ("miss", *threshold_dims(result))]
    positions = dict(
        zip(sizes, np.indices(list(sizes.values())).reshape(len(sizes), -1), strict=True)
    )
    owner = np.zeros(len(table), np.int64)
    for dim in reversed(others):
        table.insert(0, dim, result[dim].values[positions[dim]], allow_duplicates=True)
    for dim in others:
        owner = owner * sizes[dim] + positions[dim]

    sign = -1 if is_lower_tail(result) else 1
    towards_tail = -sign * table["threshold"], table["case"], -sign * table["obs"]
    order = np.lexsort([*towards_tail, -table["distance"], table["probability"], owner])
    is_listed = (table["case"].to_numpy() >= 0) & _is_selected(table, result)
    order = order[is_listed[order]]
    # An event that exceeds several thresholds is listed once, at the furthest.
    events = pd.DataFrame({"owner": owner[order], "case": table["case"].to_numpy()[order]}, order)
    shown = events.drop_duplicates().groupby("owner").head(n).index

    numbers = ["obs", "threshold", "probability"]
    coords = [name for name in table if name not in (*numbers, "case", "distance")]
    return table.loc[shown, [*coords, *numbers]].reset_index(drop=True)


def _is_selected(misses: pd.DataFrame, result: xr.Dataset) -> Array:
    """Whether each miss lies among the kept leads, places and strata that a selection has left."""
    is_selected = np.ones(len(misses), bool)
    for name, coord in result.coords.items():
        is_label = coord.dims in ((), (name,)) and name != "threshold"
        if is_label and f"{MISS_PREFIX}{name}" in result.coords:
            ours, left = misses[name], pd.Series(np.ravel(coord.values))
            if coord.dtype.kind not in "fiumM":
                ours, left = ours.map(label_text), left.map(label_text)
            is_selected &= ours.isin(left).to_numpy()
    return is_selected


def misses_as_text(result: xr.Dataset, n: int) -> list[list[str]]:
    """A heading and the worst misses, as a forecaster would look them up. Empty without any."""
    if "miss_case" not in result or (table := misses_table(result, n)).empty:
        return []
    coords = table.drop(columns=["obs", "threshold", "probability"])
    # The models, and any dimension along which results were joined, are no coordinate of a miss.
    owners = [name for name in coords if f"{MISS_PREFIX}{name}" not in result.variables]
    cases = xr.Dataset(
        coords={
            name: ("miss", column.to_numpy(), result[f"{MISS_PREFIX}{name}"].attrs)
            for name, column in coords.drop(columns=owners).items()
        }
    )
    factor, units = readable_units(
        float(table["threshold"].abs().max()), result.attrs.get("data_units", "")
    )
    columns = {str(name).capitalize(): value_texts(xr.DataArray(coords[name])) for name in owners}
    columns |= _miss_labels(cases)
    columns["Observed"] = [amount_text(factor * value, units) for value in table["obs"]]
    columns["Threshold"] = [amount_text(factor * value, units) for value in table["threshold"]]
    columns["Forecast probability"] = [f"{100 * value:.3g}%" for value in table["probability"]]
    return [list(columns), *map(list, zip(*columns.values(), strict=True))]


def _miss_labels(cases: xr.Dataset) -> dict[str, list[str]]:
    """The columns that say when and where each miss was. Failing those, the coordinates."""
    by_role: dict[str | None, xr.DataArray] = {}
    for name, coord in cases.coords.items():
        by_role.setdefault(role(cases, name), coord)
    names = [coord for name, coord in cases.coords.items() if "name" in str(name).casefold()]

    columns = {}
    if "valid" in by_role:
        columns["Valid time"] = value_texts(by_role["valid"])
    elif times := [x for x in cases.coords.values() if holds_dates(x)]:
        columns["Time"] = value_texts(by_role.get("start", times[0]))
        if "year" in by_role and not holds_dates(by_role["year"]):
            # A reforecast's start has the day and month of the event's start, but not its year.
            columns["Time"] = [text.partition("-")[2] for text in columns["Time"]]
            columns["Reforecast year"] = value_texts(by_role["year"])
    if "station" in by_role or names:
        parts = [value_texts(x) for x in (*names[:1], by_role.get("station")) if x is not None]
        columns["Place"] = [", ".join(dict.fromkeys(own)) for own in zip(*parts, strict=True)]
    elif "latitude" in by_role and "longitude" in by_role:
        positions = zip(by_role["latitude"].values, by_role["longitude"].values, strict=True)
        columns["Place"] = [_position_text(north, east) for north, east in positions]
    if "lead" in by_role:
        columns["Lead time"] = value_texts(by_role["lead"])
    if not {"Valid time", "Time"} & set(columns) or "Place" not in columns:
        unshown = [name for name, x in cases.coords.items() if not holds_dates(x)]
        others = [name for name in unshown if role(cases, name) not in _SHOWN_ROLES]
        columns |= {str(name): value_texts(cases[name]) for name in others}
    return columns


def _position_text(north: float, east: float) -> str:
    east = (east + 180) % 360 - 180
    return f"{abs(north):g}°{'S' if north < 0 else 'N'}, {abs(east):g}°{'W' if east < 0 else 'E'}"
