"""What the commands print."""

import re
import textwrap
from collections.abc import Sequence

import numpy as np
import xarray as xr

from xtailcal.cli._loading import Loaded
from xtailcal.inputs.cf._labels import labels_of
from xtailcal.inputs.cf._roles import role
from xtailcal.results._format import threshold_dims
from xtailcal.results._labels import label_texts, threshold_texts

MOST_ROWS = 60
_WIDTH = 100
_ROLES = {"start": "start time", "valid": "valid time", "lead": "lead time", None: "other"}


def printable(text: str) -> str:
    """Text in which a label can neither break a line nor send commands to the terminal."""
    return re.sub(r"[\x00-\x1f\x7f-\x9f]", lambda found: repr(found[0])[1:-1], text)


def _table(rows: Sequence[Sequence[str]], left: set[int]) -> list[str]:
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


def result_text(result: xr.Dataset) -> str:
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
    lines += _table(rows, {*range(len(labels)), len(header) + 3, len(header) + 4})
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
        footer[-1] += " If cases share their weather, add --block time=10."
    wrapped = [textwrap.fill(printable(line), _WIDTH, subsequent_indent="    ") for line in footer]
    return "\n".join([*lines, "", *wrapped])


_FIGURE = re.compile(r"\d[\d.]*(?=%| exceedances)")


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
    return general.replace('method="rank"', "--method rank")


def inspection_text(loaded: Loaded) -> str:
    from xtailcal.arguments._cases import Selection, prepare

    cases = prepare(Selection(loaded.dataset, loaded.obs, loaded.forecast, "upper", 0))
    attrs = loaded.dataset.attrs

    def described(array: xr.DataArray) -> str:
        name = attrs.get(f"{array.name}_variable", array.name)
        origin = array.encoding.get("source")
        return f"{name} ({array.attrs.get('units', 'no units')})" + (
            f" in {origin}" if origin else ""
        )

    rows = [["observations", described(cases.obs.array)]]
    dims = {}
    for (name, forecast), model in zip(cases.forecasts.items(), cases.models, strict=True):
        rows.append(["forecast" if name is None else f"forecast {name}", repr(forecast)])
        for field in model.fields.values():
            if field.array.ndim:
                rows.append(["", f"from {described(field.array)}"])
            if field.core is not None:
                dims[field.core] = role(field.array, field.core) or "member"
    rows.append(["units", cases.source.units or "none stated"])
    rows.append(["cases", str(np.prod(list(cases.sizes.values())))])

    dims |= {dim: role(loaded.dataset, dim) for dim in cases.sizes}  # type: ignore[misc]
    table = [["dimension", "taken as", "size", "labels"]]
    for dim, kind in dims.items():
        labels = labels_of(loaded.dataset, dim)
        ends = [] if labels is None else label_texts(loaded.dataset.isel({dim: [0, -1]}), dim)
        span = " to ".join(dict.fromkeys(ends))
        table.append([str(dim), _ROLES.get(kind, kind), str(loaded.dataset.sizes[dim]), span])
    return "\n".join([*_table(rows, {0, 1}), "", *_table(table, {0, 1, 3})])
