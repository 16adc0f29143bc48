"""The range of thresholds that a result has examined, and how far it can be trusted."""

import math
from collections.abc import Hashable, Sequence
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from xtailcal._cutoffs import FEWEST_EVENTS, NOTABLE_SHARE_OF_CELLS
from xtailcal._errors import InputError
from xtailcal._flags import GroupKind
from xtailcal._types import Array
from xtailcal.cf.units import amount_text, conversion, readable_units, units_of
from xtailcal.results._findings import faulty_regions, findings_of, has_findings, is_map
from xtailcal.results._format import is_lower_tail, threshold_dims
from xtailcal.results._records import (
    Fault,
    Finding,
    GroupFault,
    RangePoint,
    Shortage,
    Status,
    Trust,
    Verdict,
)
from xtailcal.results._rows import count_thresholds, row_dims

# Marks the thresholds of a range that ends at the last for which the forecast has a probability.
ENDS_WITH_FORECAST = "ends_with_forecast"
_DIM = "trust_range"
_RIGHT_IN_NUMBER = Trust.TRUSTED, Trust.OTHER_FAULT
_STORED_FIELDS = [name for name in RangePoint._fields if name not in RangePoint._field_defaults]


def has_range(result: xr.Dataset) -> bool:
    """Results of `evaluate` and of earlier releases have none, nor may a selection of variables."""
    names = [f"range_{name}" for name in [*_STORED_FIELDS, "start"]]
    return _DIM in result.dims and has_findings(result) and all(name in result for name in names)


def require_range(result: xr.Dataset) -> None:
    """Refuse a result that has no range."""
    if not has_range(result):
        raise InputError(
            "This result has no range of thresholds: make one with assess or compare, at a finite "
            "threshold, with the range on, and with few enough kept rows for findings."
        )


def range_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions along which there is one range."""
    return [dim for dim in row_dims(result) if dim in result["range_ratio"].dims]


class RangeUnits(NamedTuple):
    """How the thresholds of a range are shown to people."""

    factor: float
    offset: float
    units: str
    is_mean: bool  # whether they vary by case

    @classmethod
    def of(cls, result: xr.Dataset) -> "RangeUnits":
        """In the units that were typed, or else in those that suit their size."""
        thresholds, is_mean = result["range_threshold"], "mean_threshold" in result
        units = units_of(thresholds.attrs)
        if typed := thresholds.attrs.get("display_units"):
            return cls(*conversion(units, typed, "the thresholds"), typed, is_mean)
        size = (
            np.fmin.reduce(np.abs(thresholds.values[thresholds.values != 0]), initial=np.inf)
            if is_mean
            else 0
        )
        factor, shown = readable_units(size, units or "")
        return cls(factor, 0, shown, is_mean)

    def value(self, point: RangePoint) -> float:
        return self.factor * point.threshold + self.offset

    def text(self, point: RangePoint, with_units: bool = True) -> str:
        units = self.units if with_units else ""
        if self.is_mean:
            return amount_text(self.value(point), units)
        return f"{round(self.value(point), 9) + 0:.6g} {units}".strip()


def _points_of(result: xr.Dataset) -> list[list[RangePoint]]:
    """Each range along `range_dims`, up to where its events run out.

    A selection from a result lacks the thresholds below its lowest row.
    """
    columns = [_by_range(result, f"range_{name}", [_DIM]) for name in _STORED_FIELDS]
    starts = _by_range(result, "range_start", threshold_dims(result))[:, None]
    is_reached: Array = (starts >= 0) & (starts <= result[_DIM].values[:, None])
    below = np.argmax(np.where(is_reached, starts, -1), axis=-1)

    ranges = []
    for values, rows, is_kept in zip(
        np.stack(columns, -1), below, np.asarray(is_reached.any(-1)), strict=True
    ):
        own = zip(values[is_kept].tolist(), rows[is_kept].tolist(), strict=True)
        points = [RangePoint._make([*numbers, row, Trust.UNDECIDED]) for numbers, row in own]
        while points[1:] and not _n_events(points[-1]) >= FEWEST_EVENTS:
            points.pop()
        ranges.append(points)
    return ranges


def _by_range(result: xr.Dataset, name: str, dims: list[Hashable]) -> Array:
    """A variable with a row for each range, and a column for each entry of `dims`."""
    sizes = {dim: result.sizes[dim] for dim in [*range_dims(result), *dims]}
    values = result[name].variable.set_dims(sizes).transpose(*sizes).values
    return values.reshape(-1, math.prod(sizes[dim] for dim in dims))


def _n_events(point: RangePoint) -> float:
    return max(point.n_exceedances + point.n_left_out, point.expected_exceedances) + 1e-9


def range_positions(result: xr.Dataset) -> Array:
    """For each row of the result, its flat position along `range_dims` and the thresholds."""
    dims = [*range_dims(result), *threshold_dims(result)]
    shape = [result.sizes[dim] for dim in dims]
    numbers = xr.Variable(dims, np.arange(math.prod(shape)).reshape(shape))
    sizes = {dim: result.sizes[dim] for dim in row_dims(result)}
    return numbers.set_dims(sizes).transpose(*sizes).values.ravel()


def range_faults(result: xr.Dataset, alpha: float, tolerance: float) -> list[GroupFault | None]:
    """For each row, the clearest fault in its part of the range, preferring one that matters."""
    n_thresholds, units = count_thresholds(result), RangeUnits.of(result)
    side = "below" if is_lower_tail(result) else "above"
    clearest = {}
    for number, points in enumerate(_points_of(result)):
        faulty = [point for point in points if point.pvalue <= alpha]
        for point in sorted(faulty, key=lambda x: (x.is_within(tolerance), x.pvalue), reverse=True):
            label = f"{side} {units.text(point)}" + " on average" * units.is_mean
            clearest[number * n_thresholds + point.below] = _as_group(point, label)
    return [clearest.get(position) for position in range_positions(result).tolist()]


def _as_group(point: RangePoint, label: str) -> GroupFault:
    unknown: Any = dict.fromkeys(set(Finding._fields) - set(Finding._field_defaults), np.nan)
    finding = Finding(**unknown)._replace(
        kind=GroupKind.THRESHOLD,
        group=label,
        n_exceedances=point.n_exceedances,
        expected_exceedances=point.expected_exceedances,
        calibrated_exceedances=point.expected_exceedances,
        ratio=point.ratio,
        ratio_lower=point.least_ratio,
        ratio_upper=point.most_ratio,
        occurrence_pvalue=point.pvalue,
    )
    return GroupFault(finding, (Fault.of_occurrence(point.ratio - 1),))


class _RowVerdict(NamedTuple):
    """What the verdict at one threshold of the call means for the range beyond it."""

    # Whether it stands among all kept rows. Else a band that misses 1 may be one of many by chance.
    is_rejected: bool
    has_fault: bool
    # Whether the number of events is off in some group of cases, which the total would hide.
    has_faulty_count: bool
    can_pass: bool


def ranges_of(
    result: xr.Dataset, verdicts: Sequence[Verdict], alpha: float, tolerance: float
) -> list[list[RangePoint]]:
    """Each range along `range_dims`, with what is known at each of its thresholds."""
    n_thresholds, findings = count_thresholds(result), findings_of(result)
    by_position: list[list[Verdict]] = [[] for _ in findings]
    for position, verdict in zip(range_positions(result).tolist(), verdicts, strict=True):
        by_position[position].append(verdict)
    rows = [
        _row_verdict(own, of_row, is_map(result), alpha, tolerance)
        for own, of_row in zip(by_position, findings, strict=True)
    ]
    return [
        _judged(points, rows[number * n_thresholds : (number + 1) * n_thresholds], alpha, tolerance)
        for number, points in enumerate(_points_of(result))
    ]


def _row_verdict(
    verdicts: Sequence[Verdict],
    findings: Sequence[Finding],
    of_map: bool,
    alpha: float,
    tolerance: float,
) -> _RowVerdict:
    """From the one verdict of a row, or those of all cells of a map."""

    def holds_in_many(flags: list[bool]) -> bool:
        return sum(flags) > NOTABLE_SHARE_OF_CELLS * len(flags)

    is_rejected = of_map or verdicts[0].status in (Status.FAULT, Status.MINOR)
    has_fault = holds_in_many([verdict.status == Status.FAULT for verdict in verdicts])
    has_fault |= of_map and bool(faulty_regions(findings, alpha, tolerance))
    has_faulty_count = is_rejected and any(
        (x.has_clear_ratio(alpha) if x.kind == GroupKind.ALL else x.occurrence_pvalue <= alpha)
        and not x.is_within(tolerance, far_too=False)
        for x in findings
    )
    lacking = Shortage.FORECASTS, Shortage.DISTRIBUTION
    can_pass = not holds_in_many([verdict.shortage in lacking for verdict in verdicts])
    return _RowVerdict(is_rejected, has_fault, has_faulty_count, can_pass)


def _judged(
    points: list[RangePoint], rows: Sequence[_RowVerdict], alpha: float, tolerance: float
) -> list[RangePoint]:
    """Trust goes up from the lowest threshold, and ends at the first that does not earn it.

    That is a fixed sequence of tests, and so needs no adjustment.
    """
    is_faulty = [
        x.pvalue <= alpha and rows[x.below].is_rejected and not x.is_within(tolerance)
        for x in points
    ]
    judged, before = [], Trust.TRUSTED
    for j, point in enumerate(points):
        row, trust = rows[point.below], Trust.UNDECIDED
        # A fault of severity shows as one of occurrence further out, if the band can see it at all.
        has_other_fault = row.has_faulty_count or (row.has_fault and not any(is_faulty[j:]))
        if is_faulty[j]:
            trust = Trust.TOO_FEW_FORECAST if point.ratio > 1 else Trust.TOO_MANY_FORECAST
        elif point.n_exceedances + point.n_left_out > tolerance * point.n_exceedances:
            trust = Trust.OUTSIDE_POINTS
        elif point.is_within(tolerance) and row.can_pass and before in _RIGHT_IN_NUMBER:
            trust = Trust.OTHER_FAULT if has_other_fault else before
        elif row.has_fault and not any(is_faulty):
            trust = Trust.FAULT_IN_VERDICT
        judged.append(point._replace(trust=trust))
        before = trust
    return judged
