"""Files as one DataFrame, with clean names and only the rows that hold cases."""

import csv
import io
import itertools
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from pathlib import Path

import numpy as np
import pandas as pd

from xtailcal._errors import InputError, listing, option
from xtailcal.cf.log import InputLog
from xtailcal.cf.roles import TIMES, find_name
from xtailcal.inputs._declarations import Declarations
from xtailcal.inputs.files._opening import format_of
from xtailcal.inputs.tables._cells import holds_date_texts
from xtailcal.inputs.tables._columns import Column, Table, described
from xtailcal.inputs.tables._formats import SERIES_ROWS, from_series_columns, with_keys_of_files
from xtailcal.inputs.tables._header import is_data, with_units
from xtailcal.inputs.tables._text import read_text, table_in

# A table is held in memory, where these take about 8 GB.
MOST_BYTES, MOST_CELLS = 4 * 10**9, 500 * 10**6
_TOO_LARGE = "over the limit of {} for a table: split it, or convert it to netCDF."


def read_frames(
    paths: Sequence[Path], side: str, declared: Declarations, log: InputLog
) -> pd.DataFrame:
    """The rows of all files, which must have the same columns."""
    if (size := sum(path.stat().st_size for path in paths)) > MOST_BYTES:
        raise InputError(f"'{paths[0]}' takes {size / 1e9:.1f} GB, {_TOO_LARGE.format('4 GB')}")
    frames = [_read_frame(path, declared.group(side), log) for path in paths]
    frames = with_keys_of_files(frames, paths, side, declared, log)
    if len(frames) == 1:
        return frames[0]

    for path, frame in zip(paths, frames, strict=True):
        differing = [
            key for key in ("units", "missing") if _fact(frame, key) != _fact(frames[0], key)
        ]
        if differing or Counter(frame.columns) != Counter(frames[0].columns):
            raise InputError(
                f"'{path}' has other columns, units or missing codes than '{paths[0]}': "
                "narrow the pattern to tables of one kind."
            )
    if len({_fact(frame, "zone") for frame in frames}) > 1:
        frames = [frame.assign(time_zone=_fact(frame, "zone")) for frame in frames]
    marks = {frame.attrs.get("decimal", ".") for frame in frames} - {""}
    joined = pd.concat([frame.loc[:, frame.columns != ""] for frame in frames], ignore_index=True)
    joined.attrs = frames[0].attrs | {"decimal": marks.pop() if len(marks) == 1 else ""}
    return joined


def _fact(frame: pd.DataFrame, key: str) -> str | None:
    return frame.attrs.get(key)


def _read_frame(path: Path, sheet: str | None, log: InputLog) -> pd.DataFrame:
    if (kind := format_of(path)) == "parquet":
        return _read_parquet(path)
    frame = read_text(path, log) if kind == "text" else table_in(_sheet(path, sheet), path, log)
    if kind == "workbook" and not frame.attrs["decimal"]:
        frame.attrs["decimal"] = "."
    return from_series_columns(frame)


def _read_parquet(path: Path) -> pd.DataFrame:
    try:
        import pyarrow.parquet
    except ImportError as error:
        raise InputError(
            f"'{path}' is Parquet, which needs the extra 'parquet': run pip install pyarrow."
        ) from error
    try:
        stated = pyarrow.parquet.read_metadata(path)
        _require_room(stated.num_rows * stated.num_columns, f"'{path}'")
        return pd.read_parquet(path)
    except (OSError, pyarrow.ArrowException) as error:
        raise InputError(f"Cannot read '{path}' as Parquet: check that it is whole.") from error


def _sheet(path: Path, name: str | None) -> str:
    """One sheet of a workbook as text, so that it is read as any other table is."""
    try:
        import openpyxl
    except ImportError as error:
        raise InputError(
            f"'{path}' is a workbook, which needs the extra 'excel': run pip install openpyxl."
        ) from error
    try:
        with open(path, "rb") as file, warnings.catch_warnings(action="ignore"):
            workbook = openpyxl.load_workbook(file, read_only=True, data_only=True)
            texts = {sheet.title: _as_text(sheet.values) for sheet in workbook.worksheets}
    except Exception as error:  # a damaged archive fails in zipfile, in the XML parser or after
        raise InputError(
            f"Cannot read '{path}' as an Excel workbook: save it as .xlsx or CSV, or unpack it."
        ) from error
    tables = [title for title, text in texts.items() if re.search(r"\t-?\d", text)]
    if name is None and len(tables) == 1:
        return texts[tables[0]]
    if (title := find_name(name, texts)) is None:
        raise InputError(
            f"Cannot tell which sheet of '{path}' to read: choose from {listing(texts)} with "
            + option("group", "SHEET")
            + "."
        )
    return texts[str(title)]


def _as_text(rows: Iterable[Sequence[object]]) -> str:
    cells = [[" ".join(str("" if x is None else x).split()) for x in row] for row in rows]
    width = max((i + 1 for row in cells for i, cell in enumerate(row) if cell), default=0)
    text = io.StringIO()
    writer = csv.writer(text, delimiter="\t", lineterminator="\n")
    writer.writerows((row + [""] * width)[:width] for row in cells)
    return text.getvalue()


def _require_room(cells: int, what: str) -> None:
    if cells > MOST_CELLS:
        raise InputError(f"{what} has {cells} cells, {_TOO_LARGE.format('500 million')}")


def tidied(frame: pd.DataFrame, declared: Declarations, log: InputLog) -> Table:
    """The table with its columns named without their units, and what each holds."""
    _require_room(frame.size, "The DataFrame")
    attrs = {"decimal": "."} | frame.attrs
    frame = with_index_as_columns(frame)
    if len(frame) > 1 and SERIES_ROWS not in attrs and _is_all_words(frame.iloc[0]):
        first = [cell if isinstance(cell, str) else "" for cell in frame.iloc[0]]
        names = list(map(str, frame.columns))
        if (headings := with_units(names, [first])) != names:
            frame = frame.iloc[1:].set_axis(headings, axis="columns")

    columns = [described(heading, declared) for heading in frame.columns]
    is_named = [bool(x.name) and not x.name.startswith("Unnamed: ") for x in columns]
    has_time = any(x.kind in TIMES for x in columns)
    if is_named[:1] == [False] and not has_time and holds_date_texts(frame.iloc[:, 0]):
        columns[0], is_named[0] = Column("time", None, None), True
    frame, columns = frame.loc[:, is_named], list(itertools.compress(columns, is_named))
    if twice := [name for name, count in Counter(x.name for x in columns).items() if count > 1]:
        raise InputError(f"The table has more than one column {listing(twice)}: name them apart.")

    first_heading = str(frame.columns[0]).strip() if columns else ""
    frame = frame.set_axis([x.name for x in columns], axis="columns")
    if not frame.empty:
        frame = _only_cases(frame, columns[0], first_heading, log).reset_index(drop=True)
    if frame.empty:
        raise InputError("The table has no rows of data: check the file.")
    frame = frame.copy(deep=False)
    frame.attrs = attrs
    return Table(frame, {column.name: column for column in columns})


def with_index_as_columns(frame: pd.DataFrame) -> pd.DataFrame:
    """A DataFrame's index counts as columns if it has names or dates."""
    if isinstance(frame.index, pd.DatetimeIndex) and frame.index.name is None:
        frame = frame.rename_axis("time")
    named = [name for name in frame.index.names if name is not None and name not in frame.columns]
    return frame.reset_index(named) if named else frame


def _is_all_words(row: pd.Series) -> bool:
    cells = row.dropna()
    return all(isinstance(x, str) and not x.strip(" -+.")[:1].isdigit() for x in cells)


def _only_cases(
    frame: pd.DataFrame, first_column: Column, first_heading: str, log: InputLog
) -> pd.DataFrame:
    """Without empty rows, remarks, and the header where files were joined. Each is counted."""
    first = frame.iloc[:, 0]
    is_header, is_remark, is_empty = np.zeros((3, len(frame)), bool)
    if not pd.api.types.is_numeric_dtype(first):
        codes, distinct = pd.factorize(first)
        texts = [x.strip() if isinstance(x, str) else "" for x in distinct]
        headings = (first_heading, first_column.name)
        is_header = np.array([*(text in headings for text in texts), False])[codes]
        is_remark = np.array([*(text.startswith("#") for text in texts), False])[codes]
    if first_column.kind not in TIMES:  # a name may begin with "#", but no time does
        rows = np.flatnonzero(is_remark)
        is_remark[rows] = [not is_data(list(map(str, x))) for x in _filled(frame.iloc[rows])]

    # A row with nothing but its first cell holds no case.
    rows = np.flatnonzero(frame.iloc[:, -1].isna().to_numpy())
    is_bare = frame.iloc[rows, 1:].isna().all(axis="columns").to_numpy()
    is_empty[rows] = is_bare & (frame.shape[1] > 2 or first.iloc[rows].isna().to_numpy())

    reasons = {"repeat the header": is_header, "are remarks": is_remark}
    reasons["hold no value"] = is_empty & ~is_remark
    if counts := [f"{own.sum()} {reason}" for reason, own in reasons.items() if own.any()]:
        log.note(f"Of the table's {len(frame)} rows, {' and '.join(counts)}, and are left out.")
        return frame[~(is_header | is_remark | is_empty)]
    return frame


def _filled(frame: pd.DataFrame) -> Iterator[list[object]]:
    for row in frame.to_numpy(object):
        yield [cell for cell in row if not pd.isna(cell)]
