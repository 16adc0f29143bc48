"""A table of text as people save it: in any encoding, with any separator, under a title.

pandas reads a table whose lines all have the same number of cells. Any other is first gone through
line by line, because pandas would pad a short row in silence.
"""

import codecs
import contextlib
import csv
import io
import itertools
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from xtailcal._errors import InputError
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import TIMES
from xtailcal.inputs.tables._cells import MISSING_TEXTS, decimal_mark, is_number_or_date
from xtailcal.inputs.tables._columns import Column
from xtailcal.inputs.tables._formats import SERIES_ROWS
from xtailcal.inputs.tables._header import Header, is_data, read_header, split_line

_HEAD_BYTES, _HEAD_LINES = 2**19, 300
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_LINE_END = re.compile(r"\r\n|\r|\n")
# As pandas' decimal mark, this leaves every number that has a point or a comma as text.
_NO_MARK = "\x7f"


def read_text(path: Path, log: InputLog) -> pd.DataFrame:
    """The rows under their names, with what the title states as attributes."""
    with open(path, "rb") as file:
        head = file.read(_HEAD_BYTES)
    for encoding in _encodings(head):
        with contextlib.suppress(UnicodeError):
            table = _read_as(encoding, path, head, log)
            _require_no_swallowed_rows(table, path)
            if encoding in ("cp1252", "latin-1"):
                log.note("The table is not in UTF-8, and its text is read as Western European.")
            return table
    raise InputError(f"Cannot decode '{path}': check that it is whole, and save it as UTF-8.")


def _require_no_swallowed_rows(table: pd.DataFrame, path: Path) -> None:
    """Between two stray quotes, such as ditto marks, whole rows become the text of one cell."""
    swallowed = re.compile(rf"[\r\n](?:[^\r\n,;|\t]*[,;|\t]){{{max(table.shape[1] - 1, 2)}}}")
    for _, column in table.select_dtypes(exclude="number").items():
        for cell in column.dropna().unique():
            if isinstance(cell, str) and swallowed.search(cell):
                raise InputError(
                    f"A quote in the column '{column.name}' of '{path}' runs over several lines, "
                    f"and takes in rows from {cell.strip()[:30]!r} on: remove the stray quotes."
                )


def _read_as(encoding: str, path: Path, head: bytes, log: InputLog) -> pd.DataFrame:
    lines = _LINE_END.split(codecs.getincrementaldecoder(encoding)().decode(head))
    if len(head) == _HEAD_BYTES and len(lines) < 3:
        raise InputError(
            f"The first two lines of '{path}' are over the limit of {_HEAD_BYTES // 1024} kB: "
            "give the table fewer columns, or check that it is one."
        )
    lines = lines[: -1 if len(head) == _HEAD_BYTES else None][:_HEAD_LINES]
    header = _with_row_names(read_header(lines, path))
    # pandas does not split at no-break spaces.
    if header.separator != " " or "\N{NO-BREAK SPACE}" not in "".join(lines):
        is_padded = any(f"{header.separator} " in line or line[:1] == " " for line in lines)
        with contextlib.suppress(pd.errors.ParserError, pd.errors.ParserWarning):
            with _below_header(path, encoding, header) as source:
                table = _parsed(source, header, is_padded)
            if _has_whole_rows(table, path, encoding, header):
                return table
    with open(path, encoding=encoding) as file:
        return _line_by_line(file.read(), header, path, log)


def table_in(text: str, source: Path, log: InputLog) -> pd.DataFrame:
    """Like `read_text`, for text that is in memory."""
    header = read_header(text.split("\n", _HEAD_LINES)[:_HEAD_LINES], source)
    return _line_by_line(text, header, source, log)


def _encodings(head: bytes) -> list[str]:
    """In the order in which to try them. A wrong code page garbles names, but never a number."""
    for mark, encoding in _MARKS.items():
        if head.startswith(mark):
            return [encoding]
    if b"\0" in head[:16]:
        return ["utf-16-be" if head[0] == 0 else "utf-16-le"]
    text = head.decode(errors="replace")
    damaged = text.count("\N{REPLACEMENT CHARACTER}")
    if len(re.findall(r"[^\0-\x7f]", text)) > 5 * damaged:  # UTF-8 with a stray byte stays UTF-8
        return ["utf-8-sig"]
    return ["utf-8-sig", "cp1252", "latin-1"]


def _with_row_names(header: Header) -> Header:
    """R leaves its column of row names unnamed. Other programs end each row with a separator."""
    rows = header.sample[:20]
    if not rows or any(len(row) != len(header.names) + 1 for row in rows):
        return header
    if not any(row[-1] for row in rows):
        return header._replace(names=[*header.names, ""])
    starts_with_date = Column.named(header.names[0]).kind in TIMES and "-" in rows[0][0]
    return header if starts_with_date else header._replace(names=["", *header.names])


@contextlib.contextmanager
def _below_header(path: Path, encoding: str, header: Header) -> Iterator[dict[str, Any]]:
    """The arguments with which pandas finds the rows of data."""
    with open(path, encoding=encoding) as text:
        above = [text.readline() for _ in range(header.n_lines)]
        # Given a path, pandas reads in threads. But it would take an open quote for a long line.
        if text.newlines != "\r" and all(line.count('"') % 2 == 0 for line in above):
            options = {"encoding": encoding, "skiprows": len(above), "compression": None}
            yield {"filepath_or_buffer": path, **options}
        else:
            yield {"filepath_or_buffer": text}


def _parsed(source: dict[str, Any], header: Header, is_padded: bool = False) -> pd.DataFrame:
    """All rows, through pandas. Labels stay text, to keep their leading zeros."""
    names = header.names
    labels = [i for i, name in enumerate(names) if Column.named(name).is_label]
    labels = [0] if header.series_rows else labels
    sample = dict(enumerate(itertools.zip_longest(*header.sample, fillvalue="")))
    # pandas leaves ISO dates as text, and reads them faster if it is not told to.
    as_text = [i for i in labels if not re.match(r"\d{4}-\d\d-\d\d", sample.get(i, [""])[0])]
    decimal = decimal_mark(sample.values())
    if header.separator == "," and not any("," in cell for row in header.sample for cell in row):
        decimal = "."
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", pd.errors.DtypeWarning)
        warnings.simplefilter("error", pd.errors.ParserWarning)
        table = pd.read_csv(
            **source,
            sep=r"\s+" if header.separator == " " else header.separator,
            names=range(len(names)),
            index_col=False,
            decimal=decimal or _NO_MARK,
            dtype=dict.fromkeys(as_text, object),
            keep_default_na=False,
            na_values={i: [""] if i in labels else MISSING_TEXTS for i in range(len(names))},
            skipinitialspace=is_padded,
        )
    if not decimal:  # which the first rows left in doubt
        texts = [table[i] for i in table if not pd.api.types.is_numeric_dtype(table[i])]
        decimal = decimal_mark([str(x).strip() for x in own.dropna().unique()] for own in texts)
    for i in labels:  # pandas takes several times as long to make categories while it reads
        table[i] = pd.Categorical.from_codes(*pd.factorize(table[i]))
    table = table.set_axis(names, axis="columns")
    table.attrs = header.facts | {"decimal": decimal, SERIES_ROWS: header.series_rows}
    return table


def _has_whole_rows(table: pd.DataFrame, path: Path, encoding: str, header: Header) -> bool:
    """Whether pandas has found a cell for every name in each row, and no more."""
    last = table.iloc[:, -1]
    if header.names[-1] == "" and last.notna().any():
        return False
    if not last.hasnans and _ends_its_line(path):
        return True
    with open(path, encoding=encoding) as file:
        for _ in range(header.n_lines):
            file.readline()
        text = file.read()
    if _may_end_within_number(text, header):
        return False
    if header.separator != " ":
        return text.count(header.separator) == table.size - len(table)
    is_blank = np.frombuffer(f" {text}".encode(), np.uint8) <= ord(" ")
    return np.count_nonzero(is_blank[:-1] & ~is_blank[1:]) == table.size


def _ends_its_line(path: Path) -> bool:
    """False also where the last bytes alone cannot tell."""
    with open(path, "rb") as file:
        file.seek(-1, os.SEEK_END)
        return file.read() in b"\r\n"


def _may_end_within_number(text: str, header: Header) -> bool:
    """Whether an unfinished last line ends in a cell that is shorter than its column's all are."""
    if text.endswith("\n") or not text:
        return False
    last = split_line(text[text.rfind("\n") + 1 :], header.separator)
    above = [row[-1] for row in header.sample[:-1] if row[-1][-1:].isdigit()]
    decimals = {len(re.split(r"[.,]", f"{cell}.")[1]) for cell in above}
    if len(above) < 10 or not last:
        return False
    if not last[-1]:
        return len(above) == len(header.sample) - 1
    if len(decimals) > 1 or not is_number_or_date(last[-1]):
        return False
    return len(re.split(r"[.,]", f"{last[-1]}.")[1]) < min(decimals)


def _line_by_line(text: str, header: Header, path: Path, log: InputLog) -> pd.DataFrame:
    """The table, after each line has been kept, left out with a reason, or refused."""
    *_, body = text.split("\n", header.n_lines)
    rows = _numbered_rows(body, header, path)
    width = len(header.names) - (header.names[-1] == "")
    kept, remarks, short = {}, [], []
    for number, cells in rows.items():
        is_comment = cells[0].startswith("#") and not (len(cells) >= width and is_data(cells))
        is_alone = sum(map(bool, cells)) == 1 and len(cells) != width
        if is_comment or (is_alone and not is_number_or_date(cells[0])):
            remarks.append(number)
        elif any(cells[width:]):
            raise InputError(
                f"Line {number} of '{path}' has {len(cells)} cells under {width} names: give each "
                "row as many cells as the header, and quote numbers whose thousands have commas."
            )
        else:
            kept[number] = cells[:width]
            short += [number] * (len(cells) < width)
    if remarks:
        log.note(f"{_lines(remarks)} of '{path.name}' are remarks, and are left out.")

    last = max(rows, default=0)
    is_cut = last in short and (not body.endswith("\n") or short == [last])
    if last in kept and (is_cut or _may_end_within_number(body, header)):
        del kept[last]
        short = [number for number in short if number != last]
        log.assume(
            "short_rows",
            f"Line {last} of '{path.name}', the last, seems to be cut off, and is left out",
            "check that the file is whole",
        )
    if short and header.separator == " ":
        lines = text.split("\n")
        aligned = _aligned([lines[number - 1] for number in kept], width)
        if aligned is None:
            raise InputError(
                f"{_lines(short)} of '{path}' have fewer cells than the header, and the columns "
                "have no fixed width: write NA in the empty cells."
            )
        kept = dict(zip(kept, aligned, strict=True))
    elif short:
        log.assume(
            "short_rows",
            f"{_lines(short)} of '{path.name}' have fewer cells than the header, and their last "
            "cells are taken as missing",
            "check that no cell before those was lost",
        )

    regular = io.StringIO()
    csv.writer(regular, delimiter="\t").writerows(kept.values())
    regular.seek(0)
    sample = list(kept.values())[:_HEAD_LINES]
    if not sample:
        raise InputError(f"'{path}' has no rows of data: check the file.")
    rewritten = header._replace(separator="\t", names=header.names[:width], sample=sample)
    table = _parsed({"filepath_or_buffer": regular}, rewritten)
    if header.separator == "," and not any("," in cell for row in sample for cell in row):
        table.attrs["decimal"] = "."
    return table


def _numbered_rows(body: str, header: Header, path: Path) -> dict[int, list[str]]:
    """The cells of each line that has any, by the number of the line in its file."""
    lines = body.split("\n")
    if header.separator == " ":
        rows = dict(enumerate((split_line(line, " ") for line in lines), header.n_lines + 1))
    else:
        reader = csv.reader(
            io.StringIO(body), delimiter=header.separator, skipinitialspace=True, strict=True
        )
        rows = {}
        try:
            for row in reader:
                rows[header.n_lines + reader.line_num] = [
                    cell.strip(" \t\N{NO-BREAK SPACE}") for cell in row
                ]
        except csv.Error as error:
            raise InputError(
                f"Cannot read line {header.n_lines + reader.line_num} of '{path}' ({error}): "
                "check that every quote is closed."
            ) from error
    return {number: cells for number, cells in rows.items() if any(cells)}


def _aligned(lines: list[str], width: int) -> list[list[str]] | None:
    """The cells of a printed table, whose `width` columns are parted by blanks in every line."""
    is_filled = np.zeros(max(map(len, lines)) + 2, bool)
    for line in lines:
        for cell in re.finditer(r"\S+", line):
            is_filled[cell.start() + 1 : cell.end() + 1] = True
    spans = np.flatnonzero(np.diff(is_filled)).reshape(-1, 2)
    rows = [[line[first:end].strip() for first, end in spans] for line in lines]
    # Cells of one width line up by chance, and then only the last column ever seems empty.
    is_printed = any(not all(row[:-1]) and row[-1] for row in rows) or "  " in lines[0]
    return rows if len(spans) == width and is_printed else None


def _lines(numbers: list[int]) -> str:
    more = f" and {len(numbers) - 3} more" if len(numbers) > 3 else ""
    return f"Lines {', '.join(map(str, numbers[:3]))}{more}"
