"""What the commands print."""

import json
import re
import shlex
import textwrap
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import numpy as np
import xarray as xr

from xtailcal.cli._wording import for_command, printable
from xtailcal.inputs.cf._roles import TIMES, dims_with
from xtailcal.results._format import threshold_dims
from xtailcal.results._labels import label_texts, threshold_texts
from xtailcal.statistics._reasons import FEWEST_BLOCKS

MOST_ROWS = 60
WIDTH = 100


def table(rows: Sequence[Sequence[str]], left: set[int]) -> list[str]:
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return [
        "  ".join(
            cell.ljust(width) if i in left else cell.rjust(width)
            for i, (cell, width) in enumerate(zip(row, widths, strict=True))
        ).rstrip()
        for row in rows
    ]


def _number(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def pvalue_text(value: float) -> str:
    return "<1e-9" if value < 1e-9 else _number(value, ".0e" if value < 0.001 else ".3f")


def _interval(row: Any) -> str:
    lower, upper = row.occurrence_ratio_lower, row.occurrence_ratio_upper
    return "-" if np.isnan(lower) else f"{lower:.2f}-{upper:.2f}"


def _columns(result: xr.Dataset, deciding: str) -> dict[str, Callable[[Any], str]]:
    columns: dict[str, Callable[[Any], str]] = {
        "cases": lambda row: str(row.n_cases),
        "events": lambda row: str(row.n_exceedances),
        "expected": lambda row: f"{row.expected_exceedances:.1f}",
        "occurrence": lambda row: _number(row.occurrence_ratio, ".3f"),
        "interval": _interval,
        "independent": lambda row: _number(row.independent_events, ".0f"),
    }
    if "body_shift" not in result:  # the paper's own figures, which `assess` does not rest on
        columns["distance"] = lambda row: _number(row.sup_distance, ".3f")
        columns["p(binom)"] = lambda row: pvalue_text(row.binomial_pvalue)
        columns["p(KS)"] = lambda row: pvalue_text(row.ks_pvalue)
    heading = "p(adj.)" if deciding == "adjusted_pvalue" else "p"
    return columns | {heading: lambda row: pvalue_text(getattr(row, deciding))}


def result_text(result: xr.Dataset, data: xr.Dataset) -> str:
    summary = result.tailcal.summary()
    deciding = "adjusted_pvalue" if "adjusted_pvalue" in summary else "overall_pvalue"
    order = np.arange(len(summary))
    footer = []
    if len(summary) > MOST_ROWS:
        order = np.sort(np.argsort(summary[deciding].to_numpy(), kind="stable")[:MOST_ROWS])
        firsts = summary["verdict"].str.partition(";")[0].value_counts()
        counts = ", ".join(f"{n} {said}" for said, n in firsts.items())
        footer.append(
            f"These are the {MOST_ROWS} smallest p of {len(summary)} rows. In all: {counts}."
        )
    shown = summary.iloc[order]
    remarks = [_remarks(row) for row in shown.itertuples()]
    every = [remark for own in remarks for remark in own]
    numbers = {note: i for i, note in enumerate(dict.fromkeys(map(_general, every)), 1)}
    footer += [f"[{i}] {_filled(note, every)}" for note, i in numbers.items()]

    headings, labels = row_labels(result, order)
    columns = _columns(result, deciding)
    rows = [[*headings, *columns, "verdict", "note" if numbers else ""]]
    for label, row, remark in zip(labels, shown.itertuples(), remarks, strict=True):
        mark = "".join(f"[{numbers[_general(one)]}]" for one in remark)
        rows.append([*label, *(cell(row) for cell in columns.values()), row.verdict, mark])
    left = {*range(len(headings)), len(rows[0]) - 2, len(rows[0]) - 1}

    how = ", adjusted for false discoveries" if deciding == "adjusted_pvalue" else ""
    footer.append(
        "Occurrence is events over expected, and independent is how many lone events would tell as "
        f"much. Verdicts follow p, which tests occurrence and severity together{how}."
    )
    if "body_shift" not in result:
        footer[-1] += f" The p-values assume {summary['assumes'].iloc[0]}."
        footer[-1] += (
            "" if {"block", "choices"} & set(result.attrs) else _block_advice(result, data)
        )
    return page(result, table(rows, left), footer)


def _remarks(row: Any) -> list[str]:
    sentences = re.split(r"(?<=\.) (?=[A-Z\d])", row.note) if row.note else []
    return [f"Ruled out: {row.rules_out}.", *sentences] if row.rules_out else sentences


def row_labels(result: xr.Dataset, rows: Iterable[int]) -> tuple[list[str], list[list[str]]]:
    """The headings and the texts that tell these rows of the summary apart."""
    own = threshold_dims(result)
    dims = [dim for dim in result["n_cases"].dims if dim not in own]
    texts = [*(label_texts(result, dim) for dim in dims), threshold_texts(result, own)]
    texts[-1] = [label.replace(" calibration", "") for label in texts[-1]]
    indices = (np.unravel_index(row, [len(each) for each in texts]) for row in rows)
    labels = [[each[k] for each, k in zip(texts, index, strict=True)] for index in indices]
    return [*map(str, dims), "threshold"], labels


def page(result: xr.Dataset, body: list[str], footer: list[str]) -> str:
    """`body` under the data's title, and above the `footer` and the choices that were made."""
    title = [printable(result.attrs["input_title"]), ""] if "input_title" in result.attrs else []
    choices = [f"- {choice}" for choice in result.attrs.get("choices", "").splitlines()]
    footer = [*footer, *(["", "Chosen:", *choices] if choices else [])]
    wrapped = [textwrap.fill(for_command(line), WIDTH, subsequent_indent="    ") for line in footer]
    return "\n".join([*title, *body, "", *wrapped])


def _block_advice(result: xr.Dataset, data: xr.Dataset) -> str:
    """Blocks along the data's own time dimension, if it is pooled and long enough for them."""
    pooled = json.loads(result.attrs["pooled_dims"])
    for dim in dims_with(data, *TIMES):
        if dim in pooled and (length := min(10, data.sizes[dim] // FEWEST_BLOCKS)):
            option = shlex.quote(f"{dim}={length}")
            return f" If cases share their weather, add --block {option}."
    return ""


_FIGURE = re.compile(r"\d[\d.]*(?=%| exceedances| observations)|(?<=over )\d+(?:\.\d+)?")


def _general(note: str) -> str:
    """A note without its figures, so that rows can share it."""
    return _FIGURE.sub("\0", note)


def _filled(general: str, notes: Sequence[str]) -> str:
    """A shared note, with the range of each figure over its rows."""
    figures = zip(
        *(_FIGURE.findall(note) for note in notes if _general(note) == general), strict=True
    )
    for values in figures:
        low, high = min(values, key=float), max(values, key=float)
        general = general.replace("\0", low if low == high else f"{low} to {high}", 1)
    return general
