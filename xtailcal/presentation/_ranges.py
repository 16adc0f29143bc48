"""The range of thresholds as a table, and in a few sentences."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._flags import ForecastKind
from xtailcal.presentation._labels import label_texts, row_index
from xtailcal.results import RangePoint, RangeUnits, Trust, range_dims

Ranges = Sequence[Sequence[RangePoint]]
_COLUMNS = list(RangePoint._fields[: RangePoint._fields.index("n_left_out")])
# Up to so many ranges get sentences of their own.
_FEW_RANGES = 6
_FAULT_WORDS = {Trust.TOO_FEW_FORECAST: "too few", Trust.TOO_MANY_FORECAST: "too many"}


def range_table(result: xr.Dataset, ranges: Ranges) -> pd.DataFrame:
    """A row for each threshold of each range."""
    points = list(itertools.chain(*ranges))
    table = pd.DataFrame(points, columns=list(RangePoint._fields))[_COLUMNS]
    table = table.astype(float).astype({"n_exceedances": int})
    table["status"] = [point.trust.status for point in points]
    if (result["forecast_kind"] == ForecastKind.POINTS).any():
        table["n_left_out"] = [int(point.n_left_out) for point in points]
    if not (dims := range_dims(result)):
        return table
    labels = row_index(result, dims).repeat([len(own) for own in ranges]).to_frame(index=False)
    return pd.concat([labels, table], axis=1)


def range_labels(result: xr.Dataset) -> list[dict[str, str]]:
    """What tells each range from the others, by dimension."""
    dims = range_dims(result)
    texts = itertools.product(*(label_texts(result, dim) for dim in dims))
    return [dict(zip(map(str, dims), own, strict=True)) for own in texts]


def range_sentences(result: xr.Dataset, ranges: Ranges, tolerance: float) -> list[str]:
    """A paragraph for each of a few ranges, or else one for each model."""
    if not any(ranges):
        return []
    units, within = RangeUnits.of(result), f"within {tolerance - 1:.0%}"
    by_subject: dict[str, list[Sequence[RangePoint]]] = {}
    for labels, points in zip(range_labels(result), ranges, strict=True):
        named = [x if dim == "model" else f"{dim} {x}" for dim, x in labels.items()]
        subject = ", ".join(named) if len(ranges) <= _FEW_RANGES else labels.get("model", "")
        if any(
            point.n_exceedances + point.n_left_out + point.expected_exceedances for point in points
        ):
            by_subject.setdefault(subject, []).append(points)

    among = " and ".join(str(dim) for dim in range_dims(result) if dim != "model")
    paragraphs = []
    for subject, own in by_subject.items():
        text = _of_many(own, units, within, among) if own[1:] else _of_one(own[0], units, within)
        paragraphs.append(f"{subject}: {text}" if subject else text)
    if units.is_mean and paragraphs:
        paragraphs[-1] += " These are the means of thresholds that vary by case."
    return paragraphs


def _of_one(points: Sequence[RangePoint], units: RangeUnits, within: str) -> str:
    """A sentence for each stretch of thresholds of which the same is known."""
    stretches = [list(own) for _, own in itertools.groupby(points, lambda point: point.trust)]
    sentences, end = [], units.text(points[-1])
    for stretch in stretches:
        trust, first, last = stretch[0].trust, stretch[0], stretch[-1]
        span = f"from {units.text(first, with_units=False)} to {units.text(last)}"
        span = span if stretch[1:] else f"at {units.text(first)}"
        if trust == Trust.TRUSTED:
            sentence = f"events come as often as forecast, {within}, {span}"
        elif trust in _FAULT_WORDS:
            sentence = f"{span} {_FAULT_WORDS[trust]} events are forecast"
        elif trust == Trust.OTHER_FAULT:
            sentence = (
                f"{span} the total of events is right, {within}, but the forecast has other faults"
            )
        elif trust == Trust.OUTSIDE_POINTS:
            sentence = f"{span} the forecast states no probability for many of the events"
        elif stretch is stretches[-1] and sentences:
            end = units.text(points[-len(stretch) - 1])
            continue
        else:
            subject = "their number" if sentences else "the number of events"
            sentence = f"{span} {subject} is not shown to be wrong, nor to be right {within}"
        sentences.append(sentence)
    sentences.append(f"beyond {end} the data cannot tell")
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def _of_many(ranges: Ranges, units: RangeUnits, within: str, among: str) -> str:
    """How many of the ranges are trusted and how far, and how many have a fault."""
    trusted = [[point for point in own if point.trust == Trust.TRUSTED] for own in ranges]
    ends = sorted((own[-1] for own in trusted if own), key=units.value)
    n_faulty = np.sum([any(point.trust in _FAULT_WORDS for point in own) for own in ranges])
    text = f"By {among}, events are shown to come as often as forecast, {within}, in "
    text += f"{len(ends) or 'none'} of {len(ranges)}"
    if ends:
        nearest, furthest = units.text(ends[0]), units.text(ends[-1])
        text += f", as far as {nearest}" + (f" to {furthest}" if furthest != nearest else "")
    return f"{text}. Too few or too many are forecast at some threshold in {n_faulty or 'none'}."
