"""The range of thresholds as a table, and in a few sentences."""

import itertools
from collections.abc import Sequence

import numpy as np
import pandas as pd
import xarray as xr

from xtailcal._flags import ForecastKind
from xtailcal.presentation._labels import label_texts, row_index
from xtailcal.results import ENDS_WITH_FORECAST, RangePoint, RangeUnits, Trust, range_dims

Ranges = Sequence[Sequence[RangePoint]]
_COLUMNS = list(RangePoint._fields[: RangePoint._fields.index("n_left_out")])
# Up to so many ranges get sentences of their own.
_FEW_RANGES = 6
_SENTENCES = {
    Trust.TRUSTED: "events come as often as forecast, {within}, {span}",
    Trust.TOO_FEW_FORECAST: "{span} too few events are forecast",
    Trust.TOO_MANY_FORECAST: "{span} too many events are forecast",
    Trust.OTHER_FAULT: "{span} the number of events is right, {within}, but other faults remain",
    Trust.FAULT_IN_VERDICT: "{span} trust is withheld, as the verdict has a fault",
    Trust.UNDECIDED: "{span} the number of events is not shown to be wrong, but is not trusted",
    Trust.OUTSIDE_POINTS: "{span} many events lie where the forecast states no probability",
}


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


def _range_labels(result: xr.Dataset) -> list[dict[str, str]]:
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
    for labels, points in zip(_range_labels(result), ranges, strict=True):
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
    thresholds = result["range_threshold"]
    if ENDS_WITH_FORECAST in thresholds.attrs and paragraphs:
        last = units.text(next(filter(None, ranges))[0]._replace(threshold=thresholds.item(-1)))
        paragraphs[-1] += f" The forecast states no probability beyond {last}."
    if units.is_mean and paragraphs:
        paragraphs[-1] += " Each amount is the mean of a threshold that varies by case."
    return paragraphs


def _of_one(points: Sequence[RangePoint], units: RangeUnits, within: str) -> str:
    """A sentence for each stretch of thresholds of which the same is known, and one on the rest."""
    stretches = [list(own) for _, own in itertools.groupby(points, lambda point: point.trust)]
    known = [stretch for stretch in stretches if stretch[0].trust != Trust.UNDECIDED]
    if not known and all(np.isnan(point.pvalue) for point in points):
        return f"The number of events could not be tested {_span(points, units)}."
    if not known:
        return (
            f"The number of events is not shown to be wrong {_span(points, units)}, but the data "
            f"cannot show that it is right, {within}."
        )
    sentences = []
    for number, stretch in enumerate(stretches):
        # The last open stretch is told below, and a single open threshold between two is no loss.
        is_told = number < len(stretches) - 1 and (number == 0 or len(stretch) > 1)
        if is_told or stretch[0].trust != Trust.UNDECIDED:
            span = _span(stretch, units)
            sentences.append(_SENTENCES[stretch[0].trust].format(span=span, within=within))
    sentences.append(f"beyond {units.text(known[-1][-1])} the data cannot tell")
    return " ".join(f"{text[0].upper()}{text[1:]}." for text in sentences)


def _span(points: Sequence[RangePoint], units: RangeUnits) -> str:
    if len(points) == 1:
        return f"at {units.text(points[0])}"
    return f"from {units.text(points[0], with_units=False)} to {units.text(points[-1])}"


def _of_many(ranges: Ranges, units: RangeUnits, within: str, among: str) -> str:
    """How many of the ranges are trusted and how far, and how many have a fault."""
    trusted = [[point for point in own if point.trust == Trust.TRUSTED] for own in ranges]
    ends = sorted((own[-1] for own in trusted if own), key=units.value)
    n_faulty = np.sum([any(point.trust.status == "fault" for point in own) for own in ranges])
    text = f"By {among}, events are shown to come as often as forecast, {within}, in "
    text += f"{len(ends) or 'none'} of {len(ranges)}"
    if ends:
        nearest, furthest = units.text(ends[0]), units.text(ends[-1])
        text += f", as far as {nearest}" + (f" to {furthest}" if furthest != nearest else "")
    if n_faulty:
        text += f". In {n_faulty}, too few or too many are forecast at some threshold"
    return f"{text}."
