"""A summary as a table of text with footnotes, which the terminal and the report both show."""

import operator
from collections import Counter
from collections.abc import Callable, Hashable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from xtailcal._flags import NoteCode
from xtailcal._types import Array
from xtailcal.presentation._labels import ThresholdForm, row_labels
from xtailcal.presentation._sentences import (
    group_text,
    leading_phrase,
    note_text,
    verdict_for_readers,
)
from xtailcal.presentation._summary import Summary
from xtailcal.results import (
    Note,
    ResultKind,
    Standing,
    faulty_regions,
    finding_dims,
    findings_of,
    has_findings,
    is_lower_tail,
    is_map,
    row_dims,
    separate_regions,
)

# For each heading, the text of its cell in a row of the summary.
_Columns = Mapping[str, Callable[[Any], str]]
_SMALLEST_PVALUE = 1e-9
# So many faulty regions are named for one map, and for all maps of a result.
_MOST_REGIONS_OF_MAP, _MOST_REGIONS = 4, 12


class TextTable(NamedTuple):
    """Cells of text, the headings first."""

    rows: list[list[str]]
    numeric: set[int]  # the columns that hold numbers
    footnotes: list[str]


def text_table(summary: Summary, most_rows: int) -> TextTable:
    """The summary's rows, or the `most_rows` of them that matter most."""
    # Doubts about the pairing stand before the table, and so are no footnotes.
    notes = [[x for x in own if x.code != NoteCode.PAIRING_DOUBT] for own in summary.notes]
    summary = replace(summary, notes=notes)
    match summary.kind:
        case ResultKind.COMPARE:
            return _comparison_table(summary, most_rows)
        case ResultKind.MONITOR:
            return _alarm_table(summary, most_rows)
        case ResultKind.RELIABILITY:
            return _reliability_table(summary, most_rows)
    return _verdict_table(summary, most_rows)


def _verdict_table(summary: Summary, most_rows: int) -> TextTable:
    frame = summary.table
    pvalue = next(
        x for x in ("adjusted_pvalue", "overall_pvalue", "calibration_pvalue") if x in frame
    )
    is_adjusted = pvalue == "adjusted_pvalue"
    numbers: dict[str, Callable[[Any], str]] = {
        "cases": lambda row: str(row["n_cases"]),
        "events": lambda row: str(row["n_exceedances"]),
        "expected": lambda row: f"{row['expected_exceedances']:.1f}",
        "occurrence": lambda row: _number(row["occurrence_ratio"], ".3f"),
        "interval": _occurrence_interval,
        "independent": lambda row: _number(row.get("independent_events", np.nan), ".0f"),
    }
    if summary.kind == ResultKind.EVALUATE:  # the paper's figures, which `assess` does not go by
        numbers["distance"] = lambda row: _number(row["sup_distance"], ".3f")
        numbers["p(binom)"] = lambda row: _pvalue(row["binomial_pvalue"])
        numbers["p(KS)"] = lambda row: _pvalue(row["ks_pvalue"])
    numbers["p(adj.)" if is_adjusted else "p"] = lambda row: _pvalue(row[pvalue])

    notes = [
        [verdict.ruled_out, *own] if verdict.ruled_out else own
        for verdict, own in zip(summary.verdicts, summary.notes, strict=True)
    ]
    shown = _smallest(frame[pvalue].to_numpy(), most_rows)
    words = {"verdict": operator.itemgetter("verdict")}
    table = _assembled(replace(summary, notes=notes), shown, numbers, words)

    if len(frame) > most_rows:
        counts = Counter(map(leading_phrase, summary.verdicts)).most_common()
        in_all = ", ".join(f"{count} {phrase}" for phrase, count in counts)
        table.footnotes.insert(
            0, f"These are the {most_rows} smallest p of {len(frame)} rows. In all: {in_all}."
        )
    table.footnotes.extend(region_sentences(summary))
    weighted = ", each with its weight" if "weights" in summary.result.attrs else ""
    legend = (
        f"Occurrence is events over expected{weighted}, and independent is the effective number of "
        "independent events. Verdicts follow p, which tests occurrence and severity together"
    )
    if "pooled_pvalue" in summary.result:
        legend += ", in all cases and by forecast probability, lead, season and place"
    legend += ", adjusted for false discoveries." if is_adjusted else "."
    if summary.kind == ResultKind.EVALUATE:
        legend += f" The p-values assume {frame['assumes'].iloc[0]}."
    table.footnotes.append(legend)
    return table


def region_sentences(summary: Summary) -> list[str]:
    """For a map, a sentence on each of its worst separate regions."""
    result = summary.result
    if not has_findings(result) or not is_map(result):
        return []
    # One cell stands for all, to give the labels of the thresholds and of the other dimensions.
    cell = result.isel({dim: 0 for dim in row_dims(result) if dim not in finding_dims(result)})
    cell, lists = cell.drop_vars("mean_threshold", errors="ignore"), findings_of(result)
    side, sentences = "Below" if is_lower_tail(result) else "Above", []
    for label, findings in zip(row_labels(cell, range(len(lists))), lists, strict=True):
        article = "the " if label.threshold.form == ThresholdForm.QUANTILE else ""
        subject = ", ".join(
            [article + label.threshold.text, *(f"{x} {y}" for x, y in label.places.items())]
        )
        regions = separate_regions(faulty_regions(findings, summary.alpha, summary.tolerance))
        sentences += [f"{side} {subject}, {group_text(x)}." for x in regions[:_MOST_REGIONS_OF_MAP]]
    return sentences[:_MOST_REGIONS]


def _comparison_table(summary: Summary, most_rows: int) -> TextTable:
    n_rows, n_models = len(summary.table), summary.result.sizes["model"]
    # The models of one place and threshold stand together.
    side_by_side = np.arange(n_rows).reshape(n_models, -1).T
    shown = side_by_side[: most_rows // n_models].ravel()
    numbers: _Columns = {
        "events": lambda row: str(row["n_exceedances"]),
        "twCRPS": lambda row: _number(row["twcrps"], ".7g"),
        "Brier": lambda row: _number(row["brier"], ".7f"),
        "miscal.": lambda row: _number(row["tail_miscalibration"], ".3f"),
    }
    words = {
        "comparison": operator.itemgetter("comparison"),
        "calibration": operator.itemgetter("verdict"),
    }
    table = _assembled(summary, shown, numbers, words)

    if len(shown) < n_rows:
        tallies = [f"{model}: {text}." for model, text in standings_text(summary).items()]
        table.footnotes.insert(
            0, f"These are the first {len(shown)} of {n_rows} rows. {' '.join(tallies)}"
        )
    units = summary.result.attrs.get("data_units")
    twcrps = f"twCRPS, in {units}," if units else "twCRPS"
    table.footnotes.append(
        f"Lower is better in all three: the {twcrps} scores the size of extremes, the Brier score "
        "whether they come, and miscal. is the area between the combined ratio and its diagonal."
    )
    return table


def standings_by_model(summary: Summary, fair: bool = False) -> dict[str, Counter[Standing]]:
    """For each model but the reference, how many of its rows have each standing."""
    counts: dict[str, Counter[Standing]] = {}
    models = summary.table.index.get_level_values("model")
    for model, ranking in zip(models, summary.rankings, strict=True):
        if ranking.standing != Standing.REFERENCE:
            standing = (ranking.fair or ranking).standing if fair else ranking.standing
            counts.setdefault(str(model), Counter())[standing] += 1
    return counts


def standings_text(summary: Summary) -> dict[str, str]:
    """For each model but the reference, in how many rows it is better, worse or neither."""
    texts = {}
    for model, counts in standings_by_model(summary).items():
        better, worse = counts[Standing.BETTER], counts[Standing.WORSE]
        neither = counts.total() - better - worse
        texts[model] = f"better in {better}, worse in {worse}, and not clearly either in {neither}"
    return texts


def _alarm_table(summary: Summary, most_rows: int) -> TextTable:
    shown = _smallest(-summary.table["evalue"].to_numpy(), most_rows)
    words: _Columns = {
        "alarm on": lambda row: row["alarm_time"] or "-",
        "fault since": lambda row: row["fault_start"] or "-",
        "verdict": operator.itemgetter("verdict"),
    }
    table = _assembled(summary, shown, {"e-value": lambda row: f"{row['evalue']:.3g}"}, words)
    if len(summary.table) > most_rows:
        table.footnotes.insert(
            0, f"These are the {most_rows} largest e-values of {len(summary.table)}."
        )
    alpha = 1 - summary.result.attrs["level"]
    is_material = "tolerance" in summary.result.attrs
    sound = "a forecast within the tolerance" if is_material else "a calibrated forecast"
    chance = f"about {alpha:.3g} or less" if is_material else f"at most {alpha:.3g}"
    table.footnotes.append(
        f"A row rings at an e-value of {1 / alpha:.3g}. For {sound}, the probability that it ever "
        f"does is {chance}."
    )
    return table


def _reliability_table(summary: Summary, most_rows: int) -> TextTable:
    def cell(name: str) -> Callable[[Any], str]:
        return lambda row: f"{row[name]:.7g}"

    numbers = {name.removeprefix("n_"): cell(name) for name in summary.table}
    return _assembled(summary, np.arange(len(summary.table))[:most_rows], numbers, {})


def _smallest(values: Array, count: int) -> Array:
    """The positions of the `count` smallest values, in their own order."""
    return np.sort(np.argsort(values, kind="stable")[:count])


def _assembled(summary: Summary, shown: Array, numbers: _Columns, words: _Columns) -> TextTable:
    """The labels, `numbers` and `words` of the rows `shown`, and their notes as footnotes."""
    alike: dict[Hashable, list[Note]] = {}
    for position in shown:
        for note in summary.notes[position]:
            alike.setdefault(_footnote_key(note), []).append(note)
    marks = {key: f"[{number}]" for number, key in enumerate(alike, 1)}

    labels = row_labels(summary.layout, shown)
    rows = [[*labels[0].places, "threshold", *numbers, *words, "note"]]
    records = summary.table.iloc[shown].to_dict("records")
    for position, label, row in zip(shown, labels, records, strict=True):
        if summary.verdicts and summary.verdicts[position].causes:
            verdict = summary.verdicts[position]
            row["verdict"] = verdict_for_readers(verdict, is_lower_tail(summary.result))
        cells = [cell(row) for cell in (*numbers.values(), *words.values())]
        own_marks = "".join(marks[_footnote_key(note)] for note in summary.notes[position])
        rows.append([*label.places.values(), label.threshold.short_text, *cells, own_marks])

    n_labels = len(labels[0].places) + 1
    return TextTable(
        rows=rows if marks else [row[:-1] for row in rows],
        numeric=set(range(n_labels, n_labels + len(numbers))),
        footnotes=[f"{marks[key]} " + note_text(*notes) for key, notes in alike.items()],
    )


def _footnote_key(note: Note) -> Hashable:
    """Equal for the notes that differ only in the values of their numbers."""
    return note.code, note.details, len(note.numbers)


def _number(value: float, form: str) -> str:
    return "-" if np.isnan(value) else format(value, form)


def _pvalue(value: float) -> str:
    if value < _SMALLEST_PVALUE:
        return "<1e-9"
    return _number(value, ".0e" if value < 0.001 else ".3f")


def _occurrence_interval(row: Mapping[str, float]) -> str:
    lower, upper = row["occurrence_ratio_lower"], row["occurrence_ratio_upper"]
    return "-" if np.isnan(lower) else f"{lower:.2f}-{upper:.2f}"
