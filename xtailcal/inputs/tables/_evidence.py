"""What the names, units and values of columns together say of their roles."""

from collections.abc import Collection

import numpy as np
import xarray as xr

from xtailcal._errors import InputError, listing, option
from xtailcal._types import Array
from xtailcal.cf.log import InputLog
from xtailcal.cf.role_words import SPREAD_NAMES, words_of
from xtailcal.cf.roles import ROLES, TIMES, dims_with, find_name
from xtailcal.cf.rows import EXTRA
from xtailcal.inputs.tables._cells import holds_date_texts
from xtailcal.inputs.tables._columns import Table, is_date_part

# A heading with one of these words describes a case or a reading, and is not the reading.
_DESCRIPTIVE = {
    *("id", "no", "nr", "num", "number", "n", "count", "index", "record", "row", "year", "month"),
    *("flag", "flags", "quality", "qc", "qn", "code", "status", "source", "error", "weight"),
    *("elev", "elevation", "altitude", "alt"),
}
_CONTROL = {"ctr", "ctrl", "cntl", "cntrl", "control", "cf", "hres", "det", "deterministic"}
_SUMMARIES = {"mean", "median", "avg", "average", "fcst", "forecast", "min", "max", "mu", "loc"}
# Codes for a gap that are too close to weather to be told by their distance from it.
_NEAR_CODES = (9.99, 99.9, 99.99, 999.9, -9.9, -9.99)
_FEWEST_CODES = 3
# Values are judged by so many rows.
_SAMPLE = 2000


def with_dates_found(table: Table) -> Table:
    """If no heading names the time, a column of dates that tell the cases apart is the time."""
    frame, columns = table
    if any(x.kind in TIMES or is_date_part(x) == "year" for x in columns.values()):
        return table
    keys = [name for name, column in columns.items() if column.kind in ROLES]
    for name, column in columns.items():
        if column.kind is None and holds_date_texts(frame[name]):
            hours = [x for x, own in columns.items() if is_date_part(own) in ("hour", "minute")]
            if not frame.duplicated([name, *hours, *keys]).any():
                return Table(frame, columns | {name: column.with_kind("time")})
    return table


def _is_descriptive(name: str, values: Array) -> bool:
    """Whether a column is a code, a count or a record's number, by its name or by its values."""
    words = set(words_of(name))
    is_running = len(values) > 5 and bool(np.all(np.diff(values[:_SAMPLE]) == 1))
    is_ground = "height" in words and words <= {"height", "station", "site", "m"}
    return bool(words & _DESCRIPTIVE) or is_running or is_ground


def with_one_obs(
    rows: xr.Dataset, table: Table, side: str, named: Collection[str], log: InputLog
) -> xr.Dataset:
    """The observed column as ``obs``, and all that cannot be weather marked as extra.

    `named` are the columns that the user has asked for, which leave nothing to warn of.
    """
    numeric = [str(name) for name, x in rows.items() if x.ndim == 1 and EXTRA not in x.attrs]
    numeric = [name for name in numeric if name in table.columns]
    observed = [name for name in numeric if table.columns[name].kind == "obs"]
    possible = [name for name in numeric if not _is_descriptive(name, rows[name].values)]
    has_forecast = any(array.ndim > 1 for array in rows.values())
    if has_forecast:
        forecast_words = _CONTROL | _SUMMARIES | set(SPREAD_NAMES)
        possible = [name for name in possible if not forecast_words & set(words_of(name))]
    chosen = observed or possible
    if not observed and side == "forecast" and has_forecast:
        chosen = []

    is_open = side != "forecast" and not any(find_name(name, numeric) for name in named)
    if is_open and not observed and len(only := possible or numeric) == 1:
        others = [name for name in numeric if name not in only]
        if others or not possible:
            rather = f", rather than {listing(others)}" if others else ""
            log.assume(
                only[0],
                f"The column '{only[0]}' is taken as the observations{rather}",
                "if it is not, name them with " + option("roles", {"COLUMN": "obs"}),
            )
    for name in numeric:
        if name not in chosen or (has_forecast and len(chosen) > 1 and not observed):
            rows[name].attrs[EXTRA] = 1
    if len(chosen) == 1 and side != "forecast":
        _warn_of_near_code(rows[chosen[0]].values, chosen[0], log)
    if len(observed) == 1 and "obs" not in rows:
        rows["obs"] = rows[observed[0]]
    return rows


def _warn_of_near_code(values: Array, name: str, log: InputLog) -> None:
    """Warn of a value such as 99.99 that recurs more often than all values near it together."""
    for code in _NEAR_CODES:
        if (count := np.count_nonzero(values == code)) < _FEWEST_CODES:
            continue
        if count > np.count_nonzero(np.abs(values - code) < 0.2 * abs(code)) - count:
            log.assume(
                "codes",
                f"'{name}' holds {code:g} in {count} rows, which is taken as a reading",
                "if it stands for a missing one, give " + option("missing", code),
            )


def warn_of_left_out_forecasts(rows: xr.Dataset, named: Collection[str], log: InputLog) -> None:
    """Warn of columns beside an ensemble that are called a control, or vary as a member does."""
    ensembles = [array for array in rows.values() if dims_with(array, "member")]
    if len(ensembles) != 1:
        return
    members = np.asarray(ensembles[0].values[:_SAMPLE], float)
    left_out = []
    for name, array in rows.data_vars.items():
        if array.ndim > 1 or EXTRA not in array.attrs or array.dtype.kind not in "fi":
            continue
        words = set(words_of(str(name)))
        if find_name(name, named) or words & (_SUMMARIES | set(SPREAD_NAMES)):
            continue
        is_beside_obs = "obs" in rows
        if words & _CONTROL or (is_beside_obs and _is_like_member(array.values[:_SAMPLE], members)):
            left_out.append(str(name))
    if left_out:
        log.assume(
            "members",
            f"The columns {listing(left_out)} look like forecasts, and are left out of the "
            "ensemble",
            "add a control with " + option("members", left_out[-1]),
        )


def _is_like_member(values: Array, members: Array) -> bool:
    """Whether a column lies as close to the ensemble mean as its members do, case by case."""
    is_whole = np.isfinite(values) & np.isfinite(members).all(axis=1)
    if is_whole.sum() < 20:
        return False
    mean = members[is_whole].mean(axis=1)
    distance, usual = (np.abs(x - mean).mean() for x in (values[is_whole], members[is_whole].T))
    return bool(0.3 * usual < distance < min(2 * usual, 0.7 * np.abs(mean - mean.mean()).mean()))


def require_no_categories(values: Array, names: list[str]) -> None:
    """Refuse would-be members that sum to one, or to 100, in every row."""
    sample = values[:_SAMPLE]
    sample = sample[np.isfinite(sample).all(axis=1)]
    if len(sample) < 3 or sample.min() < 0 or not np.ptp(sample):
        return
    # Shares are often rounded, each by up to half a per cent.
    slack = 0.005 * min(len(names), 10) + 1e-9
    varies_more = np.ptp(sample, axis=0).max() > 2 * np.ptp(sample.sum(axis=1))
    if varies_more and any(np.all(np.abs(sample.sum(axis=1) / x - 1) <= slack) for x in (1, 100)):
        raise InputError(
            f"The columns {listing(names, 5)} sum to a whole in every row, so they are "
            "probabilities of categories and no members: give the probability beyond a bound in a "
            "column named like 'prob_gt_10mm', or name the outermost one so with "
            + option("roles", {names[-1]: "prob_gt_10mm"})
            + "."
        )
