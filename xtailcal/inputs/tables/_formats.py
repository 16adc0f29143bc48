"""Layouts of tables that are conventions of their own, each turned into plain named columns.

A function here leaves a table of any other layout as it is.
"""

import re
from collections.abc import Collection, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from xtailcal._errors import InputError, listing, option
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import DISTRIBUTIONS, RELATION, ROLES
from xtailcal.cf.zones import zone_in
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs.tables import _cells
from xtailcal.inputs.tables._cells import holds_date_texts
from xtailcal.inputs.tables._columns import Column, Table, described, is_date_part

# In a frame's attributes: the header rows of a table that has one series in each column.
SERIES_ROWS = "series_rows"
_STAMP = re.compile(
    r"(?<!\d)((?:19|20)\d\d)-?(\d\d)-?(\d\d)(?:[T_ -]?(\d\d)(?::?(\d\d)(?::?\d\d)?)?[Zz]?)?(?!\d)"
)
# The output types of a forecast hub that describe a distribution, the most telling first.
_HUB_ROLES = {"sample": "member", "quantile": "quantile", "cdf": "threshold"}
_MODEL_NAMES = ("model", "model_id", "model_name", "system", "forecaster")


def from_series_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """Delft-FEWS: rows of places, parameters and perhaps members head a column for each series.

    Without a row of members, the columns of one place and parameter are its members. -999 is
    missing, and the first cell may name the zone.
    """
    if not (rows := frame.attrs.get(SERIES_ROWS)):
        return frame
    corner = rows[0][0]
    if rows[1][0].casefold().startswith("location id"):  # under a row of their names
        rows = rows[1:]
    keys = pd.DataFrame({"station": rows[0][1:], "parameter": rows[1][1:] if rows[1:] else "value"})
    keys["member"] = keys.groupby(["station", "parameter"]).cumcount()
    if rows[2:] and not keys.assign(member=rows[-1][1:]).duplicated().any():
        keys["member"] = rows[-1][1:]
    levels = ["station", "member"] if keys["member"].nunique() > 1 else ["station"]

    series = frame.iloc[:, 1:].set_axis(
        pd.MultiIndex.from_frame(keys[[*levels, "parameter"]]), axis=1
    )
    table = series.stack(levels, future_stack=True).reset_index(levels).rename_axis(columns=None)
    # A parameter may be called anything, such as "level", and yet holds the values.
    table.columns = [*levels, *(_as_value(name) for name in table.columns[len(levels) :])]
    table.insert(0, "time", frame.iloc[:, 0].loc[table.index].array)
    table = table.reset_index(drop=True)
    table.attrs = {"missing": "-999"} | ({"zone": corner} if zone_in(corner) else {}) | frame.attrs
    return table


def _as_value(heading: str) -> str:
    return f"value of {heading}" if Column.named(heading).kind else heading


def with_keys_of_files(
    frames: list[pd.DataFrame],
    paths: Sequence[Path],
    side: str,
    declared: Declarations,
    log: InputLog,
) -> list[pd.DataFrame]:
    """A file for each station or run: what tells the files apart, as a column.

    It is taken from their titles, or else from their names. Files that merely continue each other,
    as monthly ones do, are left as they are.
    """
    kinds = {heading: described(heading, declared).kind for heading in frames[0].columns}
    keys = [heading for heading, kind in kinds.items() if kind not in (None, "obs", "other")]
    if len(frames) == 1 or any(not set(keys) <= set(frame.columns) for frame in frames):
        return frames
    has = set(kinds.values())
    keys += [x for x in kinds if x not in keys and is_date_part(described(x, declared))]
    distinct = [frame[keys].astype(str).drop_duplicates() for frame in frames]
    overlap = bool(keys) and pd.concat(distinct).duplicated().any()

    added: dict[str, Sequence[object]] = {}
    stems = [path.name.removesuffix(".gz").rpartition(".")[0] or path.name for path in paths]
    if side != "obs" and "start" not in has and not has >= {"lead", "time"}:
        starts = _stated_by_all(frames, "start") or [_stamp_in(stem) for stem in stems]
        is_run = overlap or bool(frames[0].attrs.get(SERIES_ROWS))
        if is_run and all(starts) and len(set(starts)) > 1:
            added["start_time"] = starts
    if not has & {"station", "latitude"}:
        titles = _stated_by_all(frames, "station")
        names = _distinctive([_STAMP.sub("", stem) for stem in stems])
        names = names if len(set(names)) > 1 else [path.parent.name for path in paths]
        if len(set(titles)) > 1 or (overlap and len(set(names)) > 1):
            added["station"] = titles if len(set(titles)) > 1 else names

    for name, labels in added.items():
        log.note(f"Each file has its own '{name}', by its title or name: {listing(labels, 3)}.")
    return [
        frame.assign(**{name: labels[i] for name, labels in added.items()})
        for i, frame in enumerate(frames)
    ]


def _stated_by_all(frames: list[pd.DataFrame], fact: str) -> list[str]:
    stated = [frame.attrs.get(fact, "") for frame in frames]
    return stated if all(stated) else []


def _stamp_in(name: str) -> str:
    """The date and time in a file's name, in ISO 8601."""
    found = _STAMP.search(name)
    return "{}-{}-{} {}:{}".format(*found.groups("00")) if found else ""


def _distinctive(names: list[str]) -> list[str]:
    """The names without the words with which all of them begin or end."""
    words = [re.split(r"(?<=[_.-])|(?=[_.-])", name.strip("_-. ")) for name in names]
    for end in 0, -1:
        while min(map(len, words)) > 1 and len({own[end] for own in words}) == 1:
            for own in words:
                del own[end]
    return ["".join(own) for own in words]


def from_station_columns(frame: pd.DataFrame, stations: Collection[str]) -> pd.DataFrame:
    """A column for each station, which is known by its being headed with one of the `stations`."""
    known = {_plain(station): station for station in stations}
    columns = {heading: Column.named(heading) for heading in frame.columns}
    labels, units = {}, set()
    for heading, column in columns.items():
        if _plain(heading) in known:
            labels[heading] = known[_plain(heading)]
        elif _plain(column.name) in known:
            labels[heading] = known[_plain(column.name)]
            units.add(column.units)
    keys = [x for x, own in columns.items() if x not in labels and (own.kind or is_date_part(own))]
    if not labels or any(columns[key].kind in ("station", "obs") for key in keys):
        return frame
    if len(units) > 1:
        raise InputError(f"The stations' columns are in {listing(units)}: convert them to one.")
    keys = keys or [heading for heading in frame.columns[:1] if heading not in labels]
    value = "obs" + "".join(f" [{own}]" for own in units)
    table = pd.concat(
        [frame[keys].assign(station=label, **{value: frame[x]}) for x, label in labels.items()],
        ignore_index=True,
    )
    table.attrs = frame.attrs
    return table


def _plain(label: object) -> str:
    return str(label).strip().casefold().lstrip("0")


def from_hub(table: Table, wanted: Collection[str], log: InputLog) -> Table:
    """Forecast hubs: a row for each quantile or sample, among rows of other types and targets."""
    frame, columns = table
    # The first hubs had the columns "type" and "quantile" where the hubverse has the others.
    pairs = [("output_type", "output_type_id"), ("type", "quantile")]
    kind, entry = next((pair for pair in pairs if {*pair, "value"} <= columns.keys()), ("", ""))
    if not kind:
        return table
    if "target" in columns and not holds_date_texts(frame["target"]):
        targets = frame["target"].astype(str).str.replace(r"^-?\d+ \w+ ahead ", "", regex=True)
        offered = list(targets.unique())
        chosen = [name for name in offered if name in wanted] if len(offered) > 1 else offered
        if len(chosen) != 1:
            raise InputError(
                f"The table forecasts several targets, {listing(offered)}: set "
                + option("variable")
                + " to one."
            )
        frame = frame[targets == chosen[0]].drop(columns="target")
        name = chosen[0] if chosen[0] in wanted else "value"
    else:
        name = "value"

    types = frame[kind].astype(str).str.casefold()
    if (best := next((x for x in _HUB_ROLES if (types == x).any()), None)) is None:
        raise InputError(
            f"The table has only the output types {listing(types.unique())}, which give no "
            f"distribution: supply one of {listing(_HUB_ROLES)}."
        )
    if n_others := len(table.frame) - np.sum(types == best):
        log.note(f"{n_others} rows of another target or type than '{best}' are left out.")
    role = _HUB_ROLES[best]
    frame = frame[types == best].drop(columns=kind).rename(columns={entry: role, "value": name})
    frame = frame.reset_index(drop=True)
    frame.attrs = table.frame.attrs | {RELATION: "less_than_or_equal_to"}
    renamed = {role: Column(role, None, role), name: Column(name, columns["value"].units, None)}
    return Table(frame, {own: (columns | renamed)[own] for own in frame.columns})


def by_model(table: Table) -> dict[str | None, Table]:
    """A table for each model, if a column of models tells rows of the same case apart."""
    frame, columns = table
    named = [x for x, own in columns.items() if (own.kind or x.casefold()) in _MODEL_NAMES]
    if not named or frame[named[0]].nunique() < 2:
        return {None: table}
    keys = [x for x, own in columns.items() if own.kind in ROLES or is_date_part(own)]
    keys = [key for key in keys if columns[key].kind not in ("other", *DISTRIBUTIONS)]
    cases = frame[[*keys, named[0]]].drop_duplicates()
    # A version that changes with time is no rival, and stays a column for strata.
    if columns[named[0]].kind is None and not (keys and cases.duplicated(keys).any()):
        return {None: table}

    models = _cells.labels(frame[named[0]])
    if models.hasnans:
        raise InputError(f"Row {models.isna().argmax() + 1} has no '{named[0]}': fill it in.")
    tables: dict[str | None, Table] = {}
    for model, own in frame.drop(columns=named[0]).groupby(models, sort=False, observed=True):
        # One model may have fewer members than another.
        is_used = own.notna().any() | np.array([columns[name].kind is not None for name in own])
        own = own.loc[:, is_used].reset_index(drop=True)
        own.attrs = frame.attrs
        tables[str(model)] = Table(own, {name: columns[name] for name in own})
    return tables
