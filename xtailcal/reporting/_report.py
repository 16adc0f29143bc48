"""Filling the report's template."""

import os
from collections.abc import Callable
from pathlib import Path

import jinja2
import xarray as xr

from xtailcal.reporting._answers import answer_of
from xtailcal.reporting._pictures import pictures_of
from xtailcal.results._format import doubts_of
from xtailcal.results._labels import subject_of
from xtailcal.results._tables import table_of
from xtailcal.results._writing import check_outputs, write_all

_MOST_ROWS = 200
_RECORD = {
    "inputs": "Read",
    "forecast_definition": "Forecast",
    "dropped": "Dropped",
    "assumptions": "Assumed",
    "choices": "Chosen",
}


def write_report(result: xr.Dataset, path: str | os.PathLike[str]) -> None:
    read = [x for x in result.attrs.get("inputs", "").splitlines() if os.path.isfile(x)]
    check_outputs([Path(path)], read)
    write_all({Path(path): report_writer(result)})


def report_writer(
    result: xr.Dataset, reworded: Callable[[str], str] = str
) -> Callable[[Path], object]:
    """`reworded` turns the advice in notes into the terms of whoever asked."""
    result = result.compute()
    summary, attrs = result.tailcal.summary(), result.attrs
    table = table_of(result, summary, _MOST_ROWS)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("xtailcal.reporting", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=attrs.get("input_title", ""),
        subject=subject_of(result),
        answer=answer_of(result, summary),
        warnings=[reworded(x) for x in doubts_of(result).warnings],
        pictures=list(pictures_of(result)),
        table=table._replace(footnotes=[reworded(note) for note in table.footnotes]),
        # The words come before the numbers, so that a phone shows them without scrolling.
        columns=sorted(range(len(table.rows[0])), key=table.numeric.__contains__),
        record={label: str(attrs.get(key, "")).splitlines() for key, label in _RECORD.items()},
        command=attrs["history"].partition(" ")[2] if "history" in attrs else attrs.get("call", ""),
        version=attrs.get("xtailcal_version", ""),
    )
    return lambda path: path.write_text(page, encoding="utf-8", errors="replace")
