"""The figures of a report, each with a line on how to read it."""

import base64
import contextlib
import io
from collections.abc import Iterator
from typing import NamedTuple

import xarray as xr

from xtailcal._errors import InputError
from xtailcal.plotting._choosing import fitting_kind
from xtailcal.results._format import kind_of

_DOTS_AN_INCH, _WIDEST = 130, 1700
_READINGS = {
    "occurrence": (
        "Do extremes come as often as forecast?",
        "Events observed over events forecast. It should be 1; above 1, "
        "they are forecast too rarely.",
    ),
    "severity": (
        "Are they as large as forecast?",
        "Where the events fell within the forecast's own tail, "
        "from 0 (just past the threshold) to 1 "
        "(beyond all that it foresaw). Below the diagonal they were larger than forecast; "
        "above it, smaller.",
    ),
    "combined": (
        "Both together",
        "A calibrated forecast follows the diagonal. The curve's height at the right is events "
        "observed over events forecast.",
    ),
    "lead": (
        "By lead time",
        "Events observed over events forecast. It should be 1; above 1, "
        "they are forecast too rarely.",
    ),
    "map": (
        "By place",
        "Red places had more events than forecast, "
        "and blue ones fewer. Only those with a dot are beyond chance.",
    ),
    "skill map": (
        "By place",
        "Blue places are forecast better than by the reference, "
        "and red ones worse. Only those with a dot are beyond chance.",
    ),
    "comparison": (
        "Better, and calibrated?",
        "Above, the share of the reference's score that each model saves: "
        "right of zero is better, and a bar "
        "that crosses zero could be chance. Below, a calibrated forecast follows the diagonal.",
    ),
    "scorecard": (
        "Where is it better?",
        "Blue is better than the reference, "
        "and red worse. Only cells with a triangle are beyond chance.",
    ),
    "reliability": (
        "Observed against forecast",
        "How often an event followed each forecast probability. A calibrated forecast stays in "
        "its band round the diagonal.",
    ),
    "evidence": (
        "The evidence over time",
        "It drifts down while the forecast is right, "
        "and climbs once it is wrong. The alarm rings at the dashed line.",
    ),
}


class Picture(NamedTuple):
    heading: str
    reading: str
    png: str  # in base 64
    is_wide: bool


def pictures_of(result: xr.Dataset) -> Iterator[Picture]:
    for kind in _kinds(result):
        with contextlib.suppress(InputError):  # too many facets, or a single u: the table remains
            figure = getattr(result.tailcal.plot, kind)()
            buffer, inches = io.BytesIO(), max(figure.get_size_inches())
            figure.savefig(buffer, format="png", dpi=min(_DOTS_AN_INCH, _WIDEST / inches))
            reading = _READINGS[
                "skill map" if (kind, kind_of(result)) == ("map", "compare") else kind
            ]
            yield Picture(
                *reading, base64.b64encode(buffer.getvalue()).decode(), figure.get_figwidth() > 6
            )


def _kinds(result: xr.Dataset) -> list[str]:
    """The three panels come apart, so that each can be read on a phone."""
    try:
        kind = fitting_kind(result)
    except InputError:
        return []
    if kind == "panels":
        return ["occurrence", "severity", "combined"]
    return [kind, "lead"] if kind == "scorecard" else [kind]
