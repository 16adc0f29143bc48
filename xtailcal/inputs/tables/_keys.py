"""The columns that say where a case is, and at which level."""

from collections.abc import Mapping

import pandas as pd

from xtailcal._errors import listing
from xtailcal._types import Array
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import TIMES
from xtailcal.inputs.tables import _cells
from xtailcal.inputs.tables._columns import Column


def place_keys(
    table: pd.DataFrame, columns: Mapping[str, Column], times: list[Array], log: InputLog
) -> dict[str, pd.Series | Array]:
    """The station's id, or else its position; and any level."""
    first = {column.kind: name for name, column in reversed(list(columns.items()))}
    ids = [name for name, column in columns.items() if column.kind == "station"]
    # A column that only numbers the rows is no station.
    ids = [
        name
        for name in ids
        if name.casefold() != "id" or not table[name].is_unique or not first.keys() & set(TIMES)
    ]
    keys: dict[str, pd.Series | Array] = {}
    if ids:
        name = min(ids, key=lambda name: ("name" in name.casefold(), name.casefold() == "id"))
        keys[name] = _in_one_spelling(_cells.labels(table[name]), times, log)
    decimal = table.attrs.get("decimal", ".")
    for kind in ["level"] if ids else ["latitude", "longitude", "level"]:
        if kind in first and kind != "level":
            keys[first[kind]] = _cells.degrees(table[first[kind]], decimal, kind)
        elif kind in first and pd.api.types.is_numeric_dtype(table[first[kind]]):
            keys[first[kind]] = _cells.numbers(table[first[kind]], decimal)
    return keys


def _in_one_spelling(stations: pd.Series, times: list[Array], log: InputLog) -> pd.Series:
    """Names that differ only in letter case or blanks are one station, unless they share times."""
    if not isinstance(stations.dtype, pd.CategoricalDtype):
        return stations
    names = pd.Series(stations.cat.categories)
    folded = names.map(_folded)
    if folded.is_unique:
        return stations
    commonest = stations.value_counts().index
    usual = {_folded(name): name for name in commonest[::-1]}
    merged = stations.astype(object).map(dict(zip(names, folded.map(usual), strict=True)))
    alike = listing(names[folded.duplicated(keep=False)], 4)

    def n_cases(labels: pd.Series) -> int:
        return len(pd.DataFrame(dict(enumerate([labels, *times]))).drop_duplicates())

    if n_cases(merged) == n_cases(stations):
        log.note(f"Stations that differ only in letter case or blanks are taken as one: {alike}.")
        return merged
    log.assume(
        "letter_case",
        f"The stations {alike} differ only in letter case or blanks, but share times, and "
        "are kept apart",
        "if they are one, spell them alike and keep one row for each case",
    )
    return stations


def _folded(name: object) -> str:
    return " ".join(str(name).casefold().split())
