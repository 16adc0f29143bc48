"""The one reader of what stands above a table's data: titles, names, units and further rows."""

import csv
import re
from collections import Counter
from typing import NamedTuple

import numpy as np

from xtailcal._errors import InputError
from xtailcal.cf.role_words import words_of
from xtailcal.cf.units import converts
from xtailcal.cf.zones import zone_in
from xtailcal.inputs.tables._cells import is_missing_mark, is_number_or_date
from xtailcal.inputs.tables._columns import Column

# A blank stands for any white space.
_SEPARATORS = "\t;,| "
# The keys under which title lines state something, as in "# timezone: UTC+10".
_FACTS = {
    "zone": r"time ?zone|tz|utc offset",
    "missing": r"(missing|no ?data|fill) ?(value|data)?s?( code| flag| indicator)?",
    "station": r"(station|site|location|gauge)( name| id| code| number)?",
    "start": r"(issued?|init|forecast start|reference)( time| date| at)?|t0",
    "units": r"units?",
    "variable": r"variable",
}
_KEY_AND_VALUE = re.compile(r'(\W*)([A-Za-z][\w ]{0,30}?)\s*(?:[:=|,;\t]| is | are )[\s,;"]*(.*)')
_ZONE_IN_PROSE = re.compile(
    r"[Tt]imes?\b.{0,20} in (\S+?)[.,;)]*(?:\s|$)|((?:UTC|GMT) ?[-+][\d:]+)"
)
# The United States Geological Survey puts each column's width and type under its name.
_WIDTH_AND_TYPE = re.compile(r"\d+[sdn]")
_USUAL_UNITS = ("mm", "K", "m/s", "Pa", "m**3/s", "W/m**2", "%")
# Delft-FEWS leaves the first cell of its header rows empty, or has one of these or a zone there.
_ROW_LABELS = re.compile(r"|location (name|id)s?|parameter( id)?s?|time|ensemble.*", re.IGNORECASE)


class Header(NamedTuple):
    """What the first lines of a table say of the rest."""

    separator: str
    n_lines: int  # above the first row of data
    names: list[str]
    # The header rows, if each column is one series of a place, a parameter and perhaps a member.
    series_rows: list[list[str]]
    sample: list[list[str]]  # the first rows of data
    facts: dict[str, str]  # from the title, under the keys of `_FACTS`


def read_header(lines: list[str], source: object) -> Header:
    """The header by that separator which splits the first `lines` into the most columns."""
    found = [header for separator in _SEPARATORS if (header := _split_by(separator, lines))]
    # A comma between names may be part of one, and blanks often are.
    marked = [header for header in found if header.separator != " "]
    if best := max(marked or found, key=lambda header: len(header.names), default=None):
        return best
    raise InputError(
        f"Cannot read '{source}' as netCDF, GRIB or a table: a table needs a row of names above "
        "rows of as many values."
    )


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one line, without their quotes and padding."""
    if separator == " ":
        line = re.sub(r"\s", " ", line).strip()
    try:
        cells = next(csv.reader([line], delimiter=separator, skipinitialspace=True), [])
    except csv.Error:  # such as a cell of a megabyte, which is no name
        return []
    return [cell.strip() for cell in cells]


def is_data(row: list[str]) -> bool:
    """Whether a row has several cells, and a number or a date among them."""
    filled = [cell for cell in row if cell]
    is_types = all(_WIDTH_AND_TYPE.fullmatch(cell) for cell in filled)
    return len(filled) > 1 and not is_types and any(map(is_number_or_date, filled))


def _split_by(separator: str, lines: list[str]) -> Header | None:
    """The header with this separator, if that gives a row of names above rows of as many cells."""
    rows = [split_line(line, separator) for line in lines]
    is_comment = [line.lstrip(' "').startswith(("#", "%")) for line in lines]
    data = [i for i, row in enumerate(rows) if is_data(row)]
    # Every row may begin like a comment, if the stations have names such as "#12".
    data = [i for i in data if not is_comment[i]] or data
    if not data:
        return None
    width = Counter(len(rows[i]) for i in data).most_common(1)[0][0]
    is_comment = [x and i not in data for i, x in enumerate(is_comment)]

    def header(first: int, end: int, names: list[str], series: list[list[str]]) -> Header:
        sample = [rows[i] for i in data if i >= end]
        return Header(separator, end, names, series, sample, _facts(lines[:first]))

    if span := _series_header(rows, data, width):
        return header(span.start, span.stop, rows[span.start], rows[span.start : span.stop])

    wide_enough = [i for i, row in enumerate(rows) if len(row) >= width - 1]
    first_data = next((i for i in data if len(rows[i]) == width), 0)
    # The names are the first fitting row above the data, or else the last comment that fits.
    plain = [i for i in wide_enough if not is_comment[i] and i <= first_data]
    for i in plain + [i for i in reversed(wide_enough) if is_comment[i]]:
        names = split_line(lines[i].lstrip("#% "), separator) if is_comment[i] else rows[i]
        below = [row for row, x in zip(rows[i + 1 :], is_comment[i + 1 :], strict=True) if not x]
        if not _are_names(names, width, below):
            continue
        end = next((j for j in data if j > i), i + 1)
        between = [split_line(line.lstrip("#% "), separator) for line in lines[i + 1 : end]]
        further = [row for row in between if len(row) == len(names)]
        if not all(_could_head(row) for row in further):  # rows of data, without any number
            end, further = i + 1, []
        return header(i, end, with_units(names, further), [])
    return None


def _are_names(names: list[str], width: int, below: list[list[str]]) -> bool:
    """Whether a row heads the table, and is neither a title nor data."""
    filled = [name for name in names if name]
    words = [name for name in filled if not re.fullmatch(r"[\d.+-][\d.,:/ TZe+-]*", name)]
    if not words or len(names) < width - 1 or not 0.5 * width <= len(filled) <= width:
        return False
    if len(filled) < 2 and names != ["", *filled]:
        return False
    n_known = sum(bool(Column.named(name).kind) for name in words)
    # Members and stations may be headed by their numbers.
    numbers = [int(name) for name in filled if re.fullmatch(r"[0-9]{1,18}", name)]
    are_counted = len(numbers) > 2 and set(np.diff(numbers)) == {1}
    if len(words) + len(numbers) * bool(are_counted or n_known) < len(filled):
        return False
    # A title may happen to have as many words as the table has columns.
    following = next((row for row in below if any(row)), [])
    n_known_below = sum(bool(Column.named(cell).kind) for cell in following if cell)
    return n_known_below <= n_known


def _could_head(row: list[str]) -> bool:
    """Whether a row without numbers could belong to the header."""
    marks = [cell for cell in row if cell not in ("", "-") and is_missing_mark(cell)]
    return not marks or any(map(_is_units, row))


def _is_units(cell: str) -> bool:
    text = cell.strip("[]() ")
    is_word = re.fullmatch(r"[A-Za-z°%µ][\w°%/*^ .-]{0,20}", text) and text.count("*") < 3
    return (
        bool(is_word)
        and "^" not in text[text.find("^") + 1 :]
        and any(converts(text, units) for units in _USUAL_UNITS)
    )


def with_units(names: list[str], further_rows: list[list[str]]) -> list[str]:
    """The names with the units in brackets, if one of the rows under them holds units."""
    for row in further_rows:
        cells = [cell.strip("[]() ") for cell in row]
        filled = [cell for cell in cells if cell]
        repeats = len(set(filled)) < len(filled) and not any(map(_WIDTH_AND_TYPE.fullmatch, filled))
        if cells != names and (repeats or any(_is_units(x) or zone_in(x) for x in filled)):
            return [
                f"{name} [{units}]" if name and units and not name.endswith((")", "]")) else name
                for name, units in zip(names, cells, strict=True)
            ]
    return names


def _series_header(rows: list[list[str]], data: list[int], width: int) -> range | None:
    """The lines of a header that describes each column by a place, a parameter and a member."""
    end = next((i for i in data if re.match(r"\d{4}-\d\d-\d\d", rows[i][0])), 0)
    first = end
    while first and len(row := rows[first - 1]) == width and all(row[1:]):
        if not (_ROW_LABELS.fullmatch(row[0]) or zone_in(row[0])):
            break
        first -= 1
    if end - first < 2 or rows[first][0].casefold() == "time":
        return None
    return None if any(map(_is_units, rows[first + 1][1:])) else range(first, end)


def _facts(lines: list[str]) -> dict[str, str]:
    facts: dict[str, str] = {}
    for line in lines:
        if (found := _ZONE_IN_PROSE.search(line)) and zone_in(zone := found[1] or found[2]):
            facts.setdefault("zone", zone)
        if not (found := _KEY_AND_VALUE.match(line)) or not (text := found[3].rstrip(' \t,;"')):
            continue
        key = " ".join(words_of(found[2]))
        fact = next((fact for fact, keys in _FACTS.items() if re.fullmatch(keys, key)), None)
        if fact == "zone" and zone_in(facts.get("zone")) and not zone_in(text):
            continue
        if fact and (fact != "variable" or "#" in found[1]):  # the latter is verif's own mark
            facts[fact] = text
    return facts
