"""A result as one HTML file, for readers who will never run the package."""

from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import jinja2

from xtailcal.inputs import CASE_COUNTS
from xtailcal.presentation._conclusions import conclusion_of
from xtailcal.presentation._findings import misses_as_text
from xtailcal.presentation._labels import subject_of
from xtailcal.presentation._report_figures import figure_sections
from xtailcal.presentation._summary import Summary, summarise
from xtailcal.presentation._tables import text_table
from xtailcal.results import ResultKind, family_dims, quality_log

_MOST_ROWS = 200
# So many misses are listed for one forecast, and so many for each model of several.
_MISSES, _MISSES_OF_EACH_MODEL = 10, 3
# The attributes that say how a result was made, with their headings.
_RECORD = {
    "inputs": "Read",
    "forecast_definition": "Forecast",
    "assumptions": "Assumed",
    "choices": "Chosen",
}


def report_writer(
    summary: Summary, wording: Callable[[str], str] = str
) -> Callable[[Path], object]:
    """Fill the template, and give a function that writes the page to a path.

    With `for_command` as the `wording`, advice names the command's options.
    """
    if summary.kind == ResultKind.COMPARE and "model" not in summary.result.dims:
        summary = summarise(summary.result.expand_dims("model"), summary.alpha, summary.tolerance)
    result, attrs = summary.result, summary.result.attrs
    table, answer = text_table(summary, _MOST_ROWS), conclusion_of(summary)
    environment = jinja2.Environment(
        loader=jinja2.PackageLoader("xtailcal.presentation", ""),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
        trim_blocks=True,
    )
    page = environment.get_template("report.html").render(
        title=attrs.get("input_title", ""),
        subject=subject_of(result),
        answer=answer._replace(sentences=[wording(text) for text in answer.sentences]),
        warnings=[wording(warning) for warning in quality_log(result).warnings],
        sections=figure_sections(summary),
        misses=misses_as_text(result, _MISSES_OF_EACH_MODEL if "model" in result.dims else _MISSES),
        cases=_case_counts(summary),
        dropped=str(attrs.get("dropped", "")).splitlines(),
        table=table._replace(footnotes=[wording(note) for note in table.footnotes]),
        # The words come before the numbers, so that a phone shows them without scrolling.
        columns=sorted(range(len(table.rows[0])), key=lambda column: column in table.numeric),
        record={label: str(attrs.get(key, "")).splitlines() for key, label in _RECORD.items()},
        command=_command(attrs),
        version=attrs.get("xtailcal_version", ""),
    )
    return lambda path: path.write_text(page, encoding="utf-8", errors="replace")


def _case_counts(summary: Summary) -> list[str]:
    """How many cases each stage has dropped, and how many were judged."""
    result = summary.result
    lines = result.attrs.get(CASE_COUNTS, "").splitlines()
    if summary.kind == ResultKind.MONITOR:  # whose state counts no cases
        return lines
    repeating = [dim for dim in result["n_cases"].dims if dim not in family_dims(result)]
    n_judged = int(result["n_cases"].max(repeating).sum())
    lines.append(f"{n_judged:,} have both an observation and a forecast, and are judged.")
    if (n_others := result.attrs.get("total_cases", 0) - n_judged) > 0:
        lines.append(
            f"The other {n_others:,} lack an observation, a forecast or a threshold, or were "
            "left out by their weight or by a selection."
        )
    return lines


def _command(attrs: Mapping[Any, Any]) -> str:
    """The command that made a result, or else the Python call."""
    if "history" not in attrs:
        return attrs.get("call", "")
    _timestamp, _, command = attrs["history"].partition(" ")
    return command
