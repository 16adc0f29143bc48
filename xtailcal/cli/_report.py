"""What the commands print."""

import json
import re
import shlex
import textwrap
from collections.abc import Sequence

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


def _pvalue(value: float) -> str:
    return "<1e-9" if value < 1e-9 else _number(value, ".0e" if value < 0.001 else ".3f")


def result_text(result: xr.Dataset, data: xr.Dataset) -> str:
    summary = result.tailcal.summary()
    own = threshold_dims(result)
    dims = [dim for dim in result["n_cases"].dims if dim not in own]
    labels = [*(label_texts(result, dim) for dim in dims), threshold_texts(result, own)]
    labels[-1] = [label.replace(" calibration", "") for label in labels[-1]]
    adjusted = "adjusted_pvalue" in summary
    header = [*map(str, dims), "threshold", "cases", "events", "expected", "occurrence", "distance"]
    rows = [[*header, "p(binom)", "p(KS)", "p(adj.)" if adjusted else "p", "verdict", "note"]]

    order = np.arange(len(summary))
    pvalues = summary["adjusted_pvalue" if adjusted else "calibration_pvalue"].to_numpy()
    if len(summary) > MOST_ROWS:
        order = np.sort(np.argsort(pvalues, kind="stable")[:MOST_ROWS])
    notes: dict[str, int] = {}
    for i, row in zip(order, summary.iloc[order].itertuples(), strict=True):
        index = np.unravel_index(i, [len(texts) for texts in labels])
        rows.append(
            [
                *(texts[k] for texts, k in zip(labels, index, strict=True)),
                str(row.n_cases),
                str(row.n_exceedances),
                f"{row.expected_exceedances:.1f}",
                _number(row.occurrence_ratio, ".3f"),
                _number(row.sup_distance, ".3f"),
                *map(_pvalue, (row.binomial_pvalue, row.ks_pvalue, pvalues[i])),
                row.verdict,
                f"[{notes.setdefault(_general(row.note), len(notes) + 1)}]" if row.note else "",
            ]
        )
    if not notes:
        rows = [row[:-1] for row in rows]
    lines = [printable(result.attrs["input_title"]), ""] if "input_title" in result.attrs else []
    lines += table(rows, {*range(len(labels)), len(header) + 3, len(header) + 4})
    footer = [
        f"[{number}] {_filled(note, summary.iloc[order]['note'])}" for note, number in notes.items()
    ]
    if len(summary) > MOST_ROWS:
        counts = ", ".join(
            f"{n} {verdict}" for verdict, n in summary["verdict"].value_counts().items()
        )
        footer.insert(
            0, f"These are the {MOST_ROWS} smallest p of {len(summary)} rows. In all: {counts}."
        )
    how = ", adjusted for false discoveries" if adjusted else ""
    footer.append(f"Verdicts follow the last p: that of the calibration test{how}.")
    footer[-1] += f" The p-values assume {summary['assumes'].iloc[0]}."
    if "block" not in result.attrs:
        footer[-1] += _block_advice(result, data)
    wrapped = [textwrap.fill(for_command(line), WIDTH, subsequent_indent="    ") for line in footer]
    return "\n".join([*lines, "", *wrapped])


def _block_advice(result: xr.Dataset, data: xr.Dataset) -> str:
    """Blocks along the data's own time dimension, if it is pooled and long enough for them."""
    pooled = json.loads(result.attrs["pooled_dims"])
    for dim in dims_with(data, *TIMES):
        if dim in pooled and (length := min(10, data.sizes[dim] // FEWEST_BLOCKS)):
            option = shlex.quote(f"{dim}={length}")
            return f" If cases share their weather, add --block {option}."
    return ""


_FIGURE = re.compile(r"\d[\d.]*(?=%| exceedances| observations)")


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
