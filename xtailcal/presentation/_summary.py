"""A result as a DataFrame, and as JSON for other programs."""

import functools
import json
import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._errors import for_command
from xtailcal._flags import NoteCode
from xtailcal._types import Array
from xtailcal.cf.times import start_text
from xtailcal.presentation._findings import findings_table, misses_table
from xtailcal.presentation._labels import row_index
from xtailcal.presentation._ranges import range_sentences, range_table
from xtailcal.presentation._sentences import note_text, ranking_text, ruled_out_text, verdict_text
from xtailcal.results import (
    SCORES,
    Note,
    RangePoint,
    Ranking,
    ResultKind,
    Status,
    Verdict,
    alarms_of,
    as_result,
    blocks_of,
    doubt_log,
    family_dims,
    flat_columns,
    has_findings,
    has_range,
    kind_of,
    latest_evidence,
    newest_case,
    notes_of,
    notes_on_verdicts,
    ranges_of,
    rankings_of,
    repair_verdict,
    require_result,
    rings_overall,
    row_dims,
    rows_of_result,
    score_columns,
    score_notes,
    significance,
    tolerance_of,
    verdicts_of,
)

# The variables of an evaluation that its summary shows, as far as the result has them.
_CALIBRATION_COLUMNS = [
    "n_cases",
    "n_exceedances",
    "expected_exceedances",
    "independent_events",
    "occurrence_ratio",
    "occurrence_ratio_lower",
    "occurrence_ratio_upper",
    "mean_excess_pit",
    "sup_distance",
    "unforeseen_share",
    "n_off_scale",
    "n_left_out",
    "binomial_pvalue",
    "ks_pvalue",
    "calibration_pvalue",
    "overall_pvalue",
]
_LAST_COLUMNS = ["n_unforeseen", "expected_unforeseen", "mean_threshold"]
# So many misses are in the JSON.
_LISTED_MISSES = 10
_SCORE_SUFFIXES = ["", "_difference", "_difference_lower", "_difference_upper", "_skill", "_pvalue"]
_LAST_SCORE_SUFFIXES = ["_adjusted_pvalue", "_skill_lower", "_skill_upper"]
_RELIABILITY_COLUMNS = [
    "n_cases",
    "n_exceedances",
    "brier",
    "miscalibration",
    "discrimination",
    "uncertainty",
]


@dataclass(frozen=True)
class Summary:
    """The table of `summary()`, with the records from which each of its rows was made.

    Text tables and the report go by the records, and only show the table's sentences.
    """

    result: xr.Dataset  # computed
    table: pd.DataFrame
    verdicts: Sequence[Verdict] = ()
    notes: Sequence[Sequence[Note]] = ()
    rankings: Sequence[Ranking] = ()
    alpha: float = 0.05
    tolerance: float = 1

    @property
    def kind(self) -> ResultKind:
        return kind_of(self.result)

    @property
    def doubts(self) -> list[str]:
        """Why the two sides may not belong together. They come before any verdict."""
        return doubt_log(self.result).warnings

    @functools.cached_property
    def ranges(self) -> list[list[RangePoint]]:
        """The result's ranges of thresholds, if it has any."""
        if not has_range(self.result):
            return []
        return ranges_of(self.result, self.verdicts, self.alpha, self.tolerance)

    @property
    def range_sentences(self) -> list[str]:
        return range_sentences(self.result, self.ranges, self.tolerance)

    @property
    def layout(self) -> xr.Dataset:
        """A Dataset whose ``n_cases`` has one value for each row."""
        return latest_evidence(self.result) if self.kind == ResultKind.MONITOR else self.result


def summarise(
    result: xr.Dataset, alpha: float | None = None, tolerance: float | None = None
) -> Summary:
    """Compute a result of any kind, and judge each of its rows."""
    summary = _of_any_kind(as_result(result), alpha, tolerance)
    if summary.doubts and "note" in summary.table:
        first = [Note(NoteCode.PAIRING_DOUBT, details=(text,)) for text in summary.doubts]
        summary = replace(summary, notes=[[*first, *own] for own in summary.notes])
        summary.table["note"] = _note_column(summary.notes)
    if "event" in summary.result.attrs:
        summary.table["event"] = summary.result.attrs["event"]
    return summary


def _of_any_kind(result: xr.Dataset, alpha: float | None, tolerance: float | None) -> Summary:
    match kind_of(result):
        case ResultKind.MONITOR:
            return _of_monitor(result.compute())
        case ResultKind.RELIABILITY:
            return _of_reliability(result.compute())
    require_result(result, "n_cases", "calibration_pvalue", "severity_ratio")
    alpha = significance(result, alpha)
    calibration = _of_calibration(result.compute(), alpha, tolerance_of(result, tolerance))
    if calibration.kind == ResultKind.COMPARE:
        return _of_comparison(calibration, alpha)
    return calibration


def _of_calibration(result: xr.Dataset, alpha: float, tolerance: float) -> Summary:
    rows = rows_of_result(result)
    verdicts = verdicts_of(result, rows, alpha, tolerance)
    on_verdicts = notes_on_verdicts(result, rows, verdicts, alpha, tolerance)
    notes = [
        [*first, *rest]
        for first, rest in zip(on_verdicts, notes_of(result, rows, alpha), strict=True)
    ]

    shown = {name: result[name] for name in _CALIBRATION_COLUMNS if name in result}
    table = pd.DataFrame(flat_columns(result, shown), index=_summary_index(result))
    if family_dims(result):
        table["adjusted_pvalue"] = [row.adjusted_pvalue for row in rows]
    table["verdict"] = [verdict_text(verdict) for verdict in verdicts]
    table["rules_out"] = [ruled_out_text(x.ruled_out) if x.ruled_out else "" for x in verdicts]
    table["note"] = _note_column(notes)
    table["assumes"] = _independence_text(result)
    table = table.assign(**_codes(verdicts), **_extras(result))
    return Summary(result, table, verdicts, notes, alpha=alpha, tolerance=tolerance)


def _of_comparison(calibration: Summary, alpha: float) -> Summary:
    result = calibration.result
    columns = score_columns(result)
    rankings = rankings_of(columns, rows_of_result(result), alpha)
    notes = [
        [*own, *rest] for own, rest in zip(score_notes(columns), calibration.notes, strict=True)
    ]

    suffixes = [*_SCORE_SUFFIXES, "_adjusted_pvalue"] if family_dims(result) else _SCORE_SUFFIXES
    scores = [score + suffix for score in SCORES for suffix in suffixes]
    shown = ["n_cases", "n_exceedances", *scores, "tail_miscalibration"]
    table = pd.DataFrame({name: columns[name] for name in shown}, index=calibration.table.index)
    table["comparison"] = [ranking_text(x, result.attrs["reference"]) for x in rankings]
    for name in "occurrence_ratio", "overall_pvalue", "verdict", "rules_out":
        table[name] = calibration.table[name].to_numpy()
    table["note"] = _note_column(notes)
    table["assumes"] = _independence_text(result)
    table["ranking"] = [ranking.standing.value for ranking in rankings]
    table = table.assign(**_codes(calibration.verdicts), **_extras(result))
    last = [score + end for score in SCORES for end in _LAST_SCORE_SUFFIXES]
    table = table.assign(**{name: columns[name] for name in last if name in columns})
    if "fair_twcrps" in columns:
        table["fair_twcrps"] = columns["fair_twcrps"]
        table["fair_ranking"] = [(x.fair or x).standing.value for x in rankings]
    return replace(calibration, table=table, notes=notes, rankings=rankings)


def _of_monitor(result: xr.Dataset) -> Summary:
    alarms, starts = alarms_of(result), result[result.attrs["time"]]
    verdicts, notes = [alarm.verdict for alarm in alarms], [alarm.notes for alarm in alarms]
    columns = {
        "evalue": [alarm.evalue for alarm in alarms],
        "alarm": [verdict.status == Status.FAULT for verdict in verdicts],
        "alarm_time": [start_text(alarm.time, starts) for alarm in alarms],
        "fault_start": [start_text(alarm.fault_start, starts) for alarm in alarms],
        "verdict": [verdict_text(x) if x.faults else "no alarm" for x in verdicts],
        "note": _note_column(notes),
    }
    table = pd.DataFrame(columns | _codes(verdicts), index=_summary_index(latest_evidence(result)))
    return Summary(result, table, verdicts, notes)


def _of_reliability(result: xr.Dataset) -> Summary:
    columns = flat_columns(result, {name: result[name] for name in _RELIABILITY_COLUMNS})
    table = pd.DataFrame(columns, index=_summary_index(result))
    return Summary(result, table, notes=[()] * len(table))


def _codes(verdicts: Sequence[Verdict]) -> dict[str, list[str]]:
    """The columns for programs to go by. Plain text, so that a summary saves in any format."""
    return {
        "status": [verdict.status.value for verdict in verdicts],
        "faults": [" ".join(verdict.codes) for verdict in verdicts],
    }


def _extras(result: xr.Dataset) -> dict[str, Array]:
    """The last columns, among them the variables of statistics that have asked for one."""
    names = [*_LAST_COLUMNS, *json.loads(result.attrs.get("summary_variables", "[]"))]
    return flat_columns(result, {name: result[name] for name in names if name in result})


def _note_column(notes: Iterable[Sequence[Note]]) -> list[str]:
    return [" ".join(note_text(note) for note in own) for own in notes]


def _summary_index(result: xr.Dataset) -> pd.Index:
    return row_index(result, row_dims(result))


def _independence_text(result: xr.Dataset) -> str:
    """What the p-values take to be independent."""
    lengths = []
    for dim, length in blocks_of(result).items():
        if isinstance(length, str):
            lengths.append(f"{length} of {dim}")
        else:
            lengths.append(dim if length == 1 else f"{length} x {dim}")
    if not lengths:
        return "independent cases"
    return f"independent blocks of {' and '.join(lengths)} (binomial and KS: independent cases)"


def summary_document(summary: Summary) -> dict[str, Any]:
    """What ``--json`` prints of a result. docs/command-line.md describes it."""
    table, attrs = summary.table, summary.result.attrs
    rows = []
    for label, row, notes in zip(table.index, table.to_dict("records"), summary.notes, strict=True):
        labels = label if table.index.nlevels > 1 else [label]
        named = {x: y for x, y in zip(table.index.names, labels, strict=True) if x is not None}
        if "faults" in row:
            row["faults"] = row["faults"].split()
            row["note"] = " ".join(for_command(note_text(note)) for note in notes)
            row["note_codes"] = [note.code for note in notes]
        rows.append(named | row)

    document = {
        "method": summary.kind,
        "units": attrs.get("data_units"),
        "pairing_doubts": [for_command(text) for text in summary.doubts],
        "summary": rows,
        "choices": attrs.get("choices", "").splitlines(),
        "assumptions": attrs.get("assumptions", "").splitlines(),
    }
    if has_findings(summary.result):
        findings = findings_table(summary.result, summary.alpha).to_dict("records")
        document["findings"] = [row | {"faults": row["faults"].split()} for row in findings]
    if summary.ranges:
        document["trust_range"] = range_table(summary.result, summary.ranges).to_dict("records")
    if "miss_case" in summary.result:
        document["misses"] = misses_table(summary.result, _LISTED_MISSES).to_dict("records")
    if summary.kind == ResultKind.MONITOR:
        document["alarm"] = rings_overall(summary.result)
        document["newest_case"] = newest_case(summary.result)
    if (repair := repair_verdict(summary.result)) is not None:
        document["repair"] = repair._asdict() | {"helps": repair.helps}
    return document


def strict_json(document: Any) -> str:
    """JSON that any parser takes: NaN is null, infinities are text, and times are ISO 8601."""
    return json.dumps(_json_value(document), indent=2, allow_nan=False)


def _json_value(value: Any) -> Any:
    if isinstance(value, Mapping):
        return {str(key): _json_value(entry) for key, entry in value.items()}
    if isinstance(value, list | tuple):
        return [_json_value(entry) for entry in value]
    if isinstance(value, np.number | np.bool_):
        value = value.item()
    if value is None or value is pd.NaT:
        return None
    if isinstance(value, float) and not math.isfinite(value):
        return None if math.isnan(value) else str(value)
    if isinstance(value, str | int | float):
        return value
    return value.isoformat() if hasattr(value, "isoformat") else str(value)
