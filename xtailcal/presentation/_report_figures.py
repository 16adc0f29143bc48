"""The figures of a report by section, each with a line on how to read it."""

import base64
import io
import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.presentation._figure_kinds import FigureKind, fitting_kind, place_coords
from xtailcal.presentation._summary import Summary
from xtailcal.results import ResultKind, family_dims, has_range, kind_of, range_dims

_DOTS_PER_INCH, _MOST_PIXELS = 130, 1700
# A wider figure, in inches, gets a row of its own.
_WIDE = 6
# A figure with one panel has this size, in inches, which a phone can still show.
_ONE_PANEL = 4.7, 3.9
# Findings are drawn for up to so many models, strata and kept entries, and so many maps in all.
_MOST_FINDING_FACETS, _MOST_POOLED_MAPS = 4, 6
_MOST_RANGE_FACETS = 6
# All pictures together stay under so many characters, which keeps the page under 5 MB.
_MOST_CHARACTERS = 4_400_000


class _Figure(NamedTuple):
    """What to draw, and the words over it."""

    kind: FigureKind
    heading: str
    reading: str
    by: str | None = None


_OCCURRENCE = _Figure(
    FigureKind.OCCURRENCE,
    "Occurrence: do extremes come as often as forecast?",
    "Events observed over events forecast. It should be 1. Above 1, they are forecast too rarely.",
)
_RANGE = _Figure(
    FigureKind.TRUST_RANGE,
    "Occurrence: do extremes come as often as forecast?",
    "Events observed over events forecast, as the threshold rises. Above 1, they are forecast too "
    "rarely. The strip is green where their number is shown to be right within the tolerance, red "
    "where it is shown to be wrong, and grey where the forecast has earned neither.",
)
_SEVERITY = _Figure(
    FigureKind.SEVERITY,
    "Severity: are they as large as forecast?",
    "The excess PIT (probability integral transform) says where an event fell within the "
    "forecast's own tail, from 0 (just past the threshold) to 1 (beyond all that it foresaw). "
    "A curve below the diagonal means events more severe than forecast; above it, milder.",
)
_HISTOGRAM = _Figure(
    FigureKind.HISTOGRAM,
    "Severity as a histogram",
    "Read it as a rank histogram of the events alone. It should be flat. High bars on the right "
    "are events more severe than forecast.",
)
_COMBINED = _Figure(
    FigureKind.COMBINED,
    "Combined: occurrence times severity",
    "A calibrated forecast follows the diagonal. The curve's height at the right is events "
    "observed over events forecast.",
)
_BY_PROBABILITY = _Figure(
    FigureKind.FINDINGS,
    "By forecast probability",
    "Points above 1 on the left are events that came with too little warning. Points below 1 on "
    "the right are false alarms.",
    "probability",
)
_BY_LEAD = _Figure(
    FigureKind.FINDINGS,
    "By lead time",
    "Above 1, more events came than were forecast. Bars are confidence intervals. A point is "
    "filled if it is beyond chance even among all the groups examined.",
    "lead",
)
_BY_SEASON = _Figure(FigureKind.FINDINGS, "By season", "By the time of the observation.", "season")
_KEPT_LEADS = _OCCURRENCE._replace(kind=FigureKind.LEAD, heading="By lead time")
_MAP = _Figure(
    FigureKind.MAP,
    "By place",
    "Red places had more events than forecast, and blue ones fewer. Only those with a dot are "
    "beyond chance on their own.",
)
_SKILL_MAP = _MAP._replace(
    reading="Blue places are forecast better than by the reference, and red ones worse. "
    "Only those with a dot are beyond chance."
)
_SCORECARD = _Figure(
    FigureKind.SCORECARD,
    "Scorecard",
    "The share of the reference's score that a model saves. Blue is better, and red worse. Only "
    "cells with a triangle are beyond chance. The twCRPS, or threshold-weighted continuous ranked "
    "probability score, is the forecast's error beyond the threshold.",
)
_COMPARISON = _Figure(
    FigureKind.COMPARISON,
    "Better, and calibrated?",
    "Above, the same share with its interval: right of zero is better, and a bar that crosses "
    "zero could be chance. Below, a calibrated forecast follows the diagonal.",
)
_RELIABILITY = _Figure(
    FigureKind.RELIABILITY,
    "Observed against forecast",
    "How often an event followed each forecast probability. A calibrated forecast stays in its "
    "band round the diagonal.",
)
_EVIDENCE = _Figure(
    FigureKind.EVIDENCE,
    "The evidence over time",
    "It drifts down while the forecast is right, and climbs once it is wrong. The alarm rings at "
    "the dashed line.",
)


class Picture(NamedTuple):
    """A figure of the report."""

    heading: str
    reading: str
    png: str  # in base 64
    is_wide: bool


class Section(NamedTuple):
    """Some figures under one heading."""

    anchor: str
    heading: str
    pictures: list[Picture]


def figure_sections(summary: Summary) -> list[Section]:
    """The sections that suit a result, without the figures that it cannot give."""
    sections, room = [], _MOST_CHARACTERS
    for anchor, heading, figures in _plan(summary.result):
        pictures = []
        for picture in filter(None, (_picture(summary, figure) for figure in figures)):
            if len(picture.png) <= room:
                pictures.append(picture)
                room -= len(picture.png)
        if pictures:
            sections.append(Section(anchor, heading, pictures))
    return sections


def _plan(result: xr.Dataset) -> Iterator[tuple[str, str, list[_Figure]]]:
    """Each section's anchor, heading and figures."""
    try:
        fitting = fitting_kind(result)
    except InputError:  # too large for any figure: the table remains
        return
    if fitting in (FigureKind.EVIDENCE, FigureKind.RELIABILITY):
        yield "figures", "Figures", [_EVIDENCE if fitting == FigureKind.EVIDENCE else _RELIABILITY]
        return

    is_comparison = kind_of(result) == ResultKind.COMPARE
    shows_range = has_range(result) and (
        math.prod(result.sizes[x] for x in range_dims(result) if x != "model") <= _MOST_RANGE_FACETS
    )
    if shows_range and (is_comparison or fitting != FigureKind.PANELS):
        yield "range", "How far into the tail", [_RANGE]
    if is_comparison and fitting == FigureKind.MAP:
        yield "scorecard", "Which is better, and where", [_SKILL_MAP]
    elif is_comparison:
        beside = _COMPARISON if fitting == FigureKind.COMPARISON else _KEPT_LEADS
        yield "scorecard", "Which is better, and where", [_SCORECARD, beside]
    elif fitting == FigureKind.PANELS:
        occurrence = _RANGE if shows_range else _OCCURRENCE
        yield "ratios", "The three ratios", [occurrence, _SEVERITY, _COMBINED, _HISTOGRAM]
    elif fitting == FigureKind.COMBINED:
        yield "ratios", "The combined ratio", [_COMBINED]

    where = []
    n_facets = math.prod(
        result.sizes[x] for x in {*family_dims(result), "model"} & set(result.dims)
    )
    if n_facets <= _MOST_FINDING_FACETS:
        where += [_BY_PROBABILITY, _BY_LEAD, _BY_SEASON]
    if not is_comparison and fitting != FigureKind.MAP:
        where.append(_KEPT_LEADS)
    if place_coords(result) is None:
        has_map = result["n_cases"].size <= _MOST_POOLED_MAPS
    else:
        has_map = not is_comparison
    yield "findings", "When and where", where + [_MAP] * has_map


def _picture(summary: Summary, wanted: _Figure) -> Picture | None:
    """None if the result lacks what the figure shows, or would need too many panels."""
    from xtailcal.presentation.figures import draw_for_page

    options: dict[str, Any] = {"by": wanted.by} if wanted.by else {}
    try:
        figure = draw_for_page(summary, wanted.kind, _ONE_PANEL, **options)
    except InputError:
        return None
    png = io.BytesIO()
    dots_per_inch = min(_DOTS_PER_INCH, _MOST_PIXELS / max(figure.get_size_inches()))
    figure.savefig(png, format="png", dpi=dots_per_inch, bbox_inches="tight")
    encoded = base64.b64encode(png.getvalue()).decode()
    return Picture(wanted.heading, wanted.reading, encoded, figure.get_figwidth() > _WIDE)
