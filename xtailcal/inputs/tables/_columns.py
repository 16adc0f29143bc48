"""What a column holds, by the words of its name."""

import fnmatch
import re
from collections.abc import Collection, Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from xtailcal._errors import InputError, listing
from xtailcal._types import Array
from xtailcal.cf.role_words import role_of_heading, words_of
from xtailcal.cf.roles import RELATION, ROLES, TIMES, find_name, time_unit_among
from xtailcal.cf.units import to_number, units_attrs
from xtailcal.cf.zones import zone_in
from xtailcal.inputs._declarations import COLUMN_ROLES, SIDES, Declarations

_UNITS = re.compile(
    r"(.+?)(?:\s+in\s+(.+)|\s*\((.+)\)|\s*\[(.+)\]|_(mm|degC|degF|hPa|h|hours|days))"
)
_NUMBERED = re.compile(r"(.*?)(\d+(?:\.\d+)?)(\D*)")

# As in "prob_gt_10mm", "P(T < 0 degC)" or "probability above 5 mm [%]".
_PROBABILITY = re.compile(
    r"p(?:r|rob|robability|op)?(?:[ _(]+[a-z0-9]+)??[ _(]*"
    r"(?P<relation>>=|<=|[<>≥≤]|gte?|ge|lte?|le|above|over|exceed\w*?|below|under)[ _]*"
    r"(?P<threshold>-?\d+(?:\.\d+)?)[ _]*(?P<units>[^\s()_]*)\)?",
    re.IGNORECASE,
)
_RELATIONS = {
    "greater_than": r">|gt|above|over|exceed\w*",
    "greater_than_or_equal_to": r">=|≥|gte|ge",
    "less_than": r"<|lt|below|under",
    "less_than_or_equal_to": r"<=|≤|lte|le",
}
# The names of columns that hold one part of a date. "mm" is the month, unless it follows the hour.
DATE_PARTS = {
    "year": ("year", "yyyy", "yy", "yr", "jahr"),
    "month": ("month", "mm", "mo", "mon", "monat"),
    "day": ("day", "dd", "dy", "tag"),
    "day of year": ("doy", "jday", "yday", "day_of_year", "dayofyear"),
    "hour": ("hour", "hh", "hr", "hhmm", "stunde"),
    "minute": ("minute", "mi", "mn", "mm"),
}
_ZONE_AT_END = re.compile(r"(.+?)[ _]([A-Za-z]{3,4}(?: ?[-+][\d:.]+)?|[A-Za-z]+/[\w/]+)")


class Column(NamedTuple):
    """What the heading of a column says."""

    name: str  # without its units
    units: str | None
    kind: str | None  # a role, or "obs"

    @classmethod
    def named(cls, heading: object) -> "Column":
        name, units = " ".join(str(heading).split()), None
        if _PROBABILITY.fullmatch(name):
            return cls(name, None, None)
        if found := _UNITS.fullmatch(name):
            units = next(filter(None, found.groups()[1:])).strip()
            name = name if name.endswith(f"_{units}") else found[1]
        stem = name.removesuffix(f"_{units}")
        kind = role_of_heading(words_of(stem))
        # The units of a time are its zone, which may simply follow its name.
        if units is None and (found := _ZONE_AT_END.fullmatch(stem)) and zone_in(found[2]):
            own_kind = role_of_heading(words_of(found[1]))
            if own_kind in TIMES:
                kind, units = own_kind, found[2]
        return cls(name, units, None).with_kind(kind)

    def with_kind(self, kind: str | None) -> "Column":
        """The column in another role. A lead time's name may state its units."""
        if kind == "lead" and self.units is None:
            return Column(self.name, time_unit_among(words_of(self.name)), kind)
        return self._replace(kind=kind)

    @property
    def is_label(self) -> bool:
        """Whether it is read as text, which keeps leading zeros."""
        return self.kind in ("station", *TIMES)


class Table(NamedTuple):
    """Rows of cases under plain names, and what each column holds."""

    frame: pd.DataFrame
    columns: dict[str, Column]


def described(heading: object, declared: Declarations) -> Column:
    """A column by its heading, unless the user has stated its role or its units."""
    column = Column.named(heading)
    for name, kind in declared.roles.items():
        if Column.named(name).name.casefold() == column.name.casefold():
            is_heading = kind not in (*ROLES, *COLUMN_ROLES)
            column = Column(kind, column.units, None) if is_heading else column.with_kind(kind)
    if (key := find_name(column.name, declared.units.keys() - {None, *SIDES})) is not None:
        column = column._replace(units=declared.units[str(key)])
    return column


def is_date_part(column: Column) -> str | None:
    """The part of a date that a column may hold, by its role or its name."""
    key = column.kind or "_".join(words_of(column.name))
    return next((part for part, names in DATE_PARTS.items() if key in names), None)


class ColumnGroup(NamedTuple):
    """Columns that together hold one forecast."""

    name: str
    role: str  # of the dimension along them
    columns: list[str]
    labels: Array
    label_attrs: Mapping[str, str] = {}


def column_groups(
    names: Sequence[str], members: Collection[str], is_verif: bool
) -> list[ColumnGroup]:
    """The numbered runs with one stem. `members` adds to the one ensemble, or replaces it."""
    stems: dict[tuple[str, str], dict[str, float]] = {}
    for name in names:
        if (found := _NUMBERED.fullmatch(name)) and not _PROBABILITY.fullmatch(name):
            prefix, number = found[1].casefold(), float(found[2])
            if is_verif and prefix == "p-":
                prefix, number = "p", -number
            stems.setdefault((prefix, found[3].casefold()), {})[name] = number
    runs = [run for stem, own in stems.items() if (run := _as_run(*stem, own, is_verif))]
    if not members:
        return runs or _probability_groups(names)

    named = list(dict.fromkeys(name for pattern in members for name in _matching(pattern, names)))
    ensembles = [run for run in runs if run.role == "member"]
    if len(ensembles) == 1 and not set(named) & set(ensembles[0].columns):
        named += ensembles[0].columns
    others = [run for run in runs if run.role != "member" and not set(run.columns) & set(named)]
    return [ColumnGroup("forecast", "member", named, np.arange(len(named))), *others]


def _probability_groups(names: Sequence[str]) -> list[ColumnGroup]:
    """The columns of probabilities, by the side of their thresholds that they are for."""
    by_relation: dict[str, list[re.Match[str]]] = {}
    for found in filter(None, map(_PROBABILITY.fullmatch, names)):
        word = found["relation"].casefold()
        relation = next(name for name, words in _RELATIONS.items() if re.fullmatch(words, word))
        by_relation.setdefault(relation, []).append(found)

    groups = []
    for relation, own in by_relation.items():
        units = next((x["units"] for x in own if x["units"]), None)
        thresholds = np.array(
            [to_number(x["threshold"] + x["units"], units, "a column's threshold") for x in own]
        )
        order = np.argsort(thresholds)
        columns, attrs = [own[i].string for i in order], {RELATION: relation} | units_attrs(units)
        groups.append(ColumnGroup(relation, "threshold", columns, thresholds[order], attrs))
    return groups


def _matching(pattern: str, names: Sequence[str]) -> list[str]:
    """The columns that a name or a wildcard pattern stands for."""
    if (name := find_name(Column.named(pattern).name, names)) is not None:
        return [str(name)]
    if found := [
        name for name in names if fnmatch.fnmatchcase(name.casefold(), pattern.casefold())
    ]:
        return found
    raise InputError(
        f"There is no column '{pattern}' to be a member: choose from {listing(names)}."
    )


def _as_run(prefix: str, suffix: str, own: dict[str, float], is_verif: bool) -> ColumnGroup | None:
    """The group that numbered columns with one stem make, if they are members or quantiles."""
    columns = sorted(own, key=own.__getitem__)
    numbers, stem = np.array([own[name] for name in columns]), (prefix + suffix).strip(" ._-")
    if is_verif and stem in ("p", "q", "e"):
        name, role = {
            "p": ("cdf", "threshold"),
            "q": ("x", "quantile"),
            "e": ("ensemble", "member"),
        }[stem]
        return ColumnGroup(name, role, columns, numbers)
    if len(set(numbers)) < max(2, len(numbers)):
        return None
    is_counted = not np.any(numbers % 1) and np.mean(np.diff(numbers) == 1) >= 0.75
    says_level = re.fullmatch(r"(quant(ile)?|perc(entile)?|pctl?)\W*(th)?|%", stem)
    may_be_level = re.fullmatch(r"[pq]\W*(th|%)?", stem) and (
        not is_counted or (stem == "q" and len(numbers) == 99)
    )
    if (says_level or may_be_level) and numbers.max() <= 100:
        return ColumnGroup(stem.strip("%") or "percentiles", "quantile", columns, numbers)
    is_member = Column.named(stem).kind == "member" and not np.any(numbers % 1)
    return (
        ColumnGroup(stem or "members", "member", columns, numbers.astype(int))
        if is_counted or is_member
        else None
    )
