"""Sentences, tables and the report, made from a result's records and numbers alone.

Rewording anything here changes no behaviour. The figures are in `presentation.figures`, which is
imported only when one is drawn, as matplotlib is slow to import.
"""

from xtailcal.presentation._conclusions import short_answer
from xtailcal.presentation._figure_kinds import (
    MOST_PANELS,
    MOST_ROWS,
    FigureKind,
    fitting_kind,
    place_coords,
    place_dims,
    scorecard_dim,
)
from xtailcal.presentation._findings import findings_table, misses_table
from xtailcal.presentation._inspection import Inspection, inspection_of
from xtailcal.presentation._labels import (
    ThresholdForm,
    display_values,
    label_texts,
    subject_of,
    threshold_labels,
)
from xtailcal.presentation._ranges import range_sentences, range_table
from xtailcal.presentation._report import report_writer
from xtailcal.presentation._sentences import (
    SCORE_NAMES,
    alarm_headline,
    group_label,
    note_text,
    repair_text,
)
from xtailcal.presentation._summary import Summary, strict_json, summarise, summary_document
from xtailcal.presentation._table_units import in_units
from xtailcal.presentation._tables import TextTable, text_table

__all__ = [
    "MOST_PANELS",
    "MOST_ROWS",
    "SCORE_NAMES",
    "FigureKind",
    "Inspection",
    "Summary",
    "TextTable",
    "ThresholdForm",
    "alarm_headline",
    "display_values",
    "findings_table",
    "fitting_kind",
    "group_label",
    "in_units",
    "inspection_of",
    "label_texts",
    "misses_table",
    "note_text",
    "place_coords",
    "place_dims",
    "range_sentences",
    "range_table",
    "repair_text",
    "report_writer",
    "scorecard_dim",
    "short_answer",
    "strict_json",
    "subject_of",
    "summarise",
    "summary_document",
    "text_table",
    "threshold_labels",
]
