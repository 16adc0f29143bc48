"""The groups of cases that a result has examined, and which of them explain its faults."""

import numbers
from collections.abc import Hashable, Iterable, Sequence
from typing import cast

import numpy as np
import xarray as xr

from xtailcal._cutoffs import (
    DEFAULT_TOLERANCE,
    LEADING_DEVIANCE,
    LEADING_DEVIANCE_OF_PROBABILITY,
    PROBABLE_GROUP_PVALUE,
)
from xtailcal._errors import InputError, option
from xtailcal._flags import ForecastKind, GroupKind
from xtailcal._types import Array
from xtailcal.cf.labels import label_text
from xtailcal.cf.roles import coord_with
from xtailcal.results._records import Fault, Finding, GroupFault
from xtailcal.results._rows import row_dims

# The coordinates of the worst misses have this prefix.
MISS_PREFIX = "miss_"
_STORED_FIELDS = [name for name in Finding._fields if name not in Finding._field_defaults]
_OF_PROBABILITY = (GroupKind.LOWEST_PROBABILITY, GroupKind.PROBABILITY, GroupKind.TREND)
# Positions that differ by less than so many degrees are the same.
_SAME_DEGREES = 1e-6


def checked_tolerance(tolerance: object) -> float:
    """Refuse a tolerance that is no factor of 1 or more."""
    factor = float(tolerance) if isinstance(tolerance, numbers.Real) else np.nan
    if not factor >= 1:
        raise InputError(
            f"The tolerance is a factor, and must be 1 or more, not '{tolerance}': "
            + option("tolerance", 1.25)
            + " lets a quarter more events pass as minor."
        )
    return factor


def tolerance_of(result: xr.Dataset, tolerance: float | None = None) -> float:
    """`tolerance`, or else that with which the result was made."""
    if tolerance is None:
        return float(result.attrs.get("tolerance", DEFAULT_TOLERANCE))
    return checked_tolerance(tolerance)


def has_findings(result: xr.Dataset) -> bool:
    """Results of `evaluate` and of earlier releases have none, nor may a selection of variables."""
    return "finding" in result.dims and all(_stored(result, x) is not None for x in _STORED_FIELDS)


def _stored(result: xr.Dataset, field: str) -> xr.Variable | None:
    """The variable of a field of `Finding`. Older results have one count for these two."""
    if field == "calibrated_exceedances" and f"finding_{field}" not in result.variables:
        field = "expected_exceedances"
    return result.variables.get(f"finding_{field}")


def is_map(result: xr.Dataset) -> bool:
    """Whether the result's findings are the regions of a map, which its cells share."""
    return "map_dims" in result.attrs


def finding_dims(result: xr.Dataset) -> list[Hashable]:
    """The dimensions along which there is one list of findings."""
    return [dim for dim in row_dims(result) if dim in result["finding_ratio"].dims]


def findings_of(result: xr.Dataset, positions: Iterable[int] | None = None) -> list[list[Finding]]:
    """The findings at some flat `positions` along `finding_dims`. The first is of all cases."""
    sizes = {dim: result.sizes[dim] for dim in [*finding_dims(result), "finding"]}
    chosen = slice(None) if positions is None else list(positions)

    def by_row(variable: xr.Variable) -> Array:
        return (
            variable.set_dims(sizes).transpose(*sizes).values.reshape(-1, sizes["finding"])[chosen]
        )

    columns = [by_row(cast(xr.Variable, _stored(result, name))) for name in _STORED_FIELDS]
    by_cell = result["forecast_kind"].variable
    kinds = by_row(by_cell.isel({dim: 0 for dim in by_cell.dims if dim not in sizes}))[:, 0]
    is_examined = ~np.isnan(columns[_STORED_FIELDS.index("expected_exceedances")])
    hemisphere = result.attrs.get("hemisphere", "")

    lists = []
    for row, forecast_kind in enumerate(kinds):
        has_members = ForecastKind(int(forecast_kind)).is_ensemble
        own = zip(*(column[row, is_examined[row]].tolist() for column in columns), strict=True)
        lists.append(
            [
                Finding._make(
                    [GroupKind(int(kind)), label_text(label), *numbers, has_members, hemisphere]
                )
                for kind, label, *numbers in own
            ]
        )
    return lists


def group_faults(findings: Sequence[Finding], alpha: float) -> list[GroupFault]:
    """The groups that show a fault, but for that of all cases: first the one that explains most."""
    faulty = [
        GroupFault(x, x.faults(alpha))
        for x in findings
        if x.pvalue <= alpha and x.kind != GroupKind.ALL
    ]
    return sorted(faulty, key=lambda group: -group.finding.deviance)


def leading_groups(
    findings: Sequence[Finding], alpha: float, is_pooled_fault: bool
) -> tuple[GroupFault, ...]:
    """The group that a verdict leads with, and one that completes its story.

    A fault of all cases shows in many groups too. Then none leads, unless it explains far more.
    """
    faulty = group_faults(findings, alpha)
    candidates = faulty
    if is_pooled_fault:
        candidates = [
            x for x in faulty if x.finding.deviance > _lead_needed(x) * findings[0].deviance
        ]
    if is_pooled_fault and not candidates:
        return _probable_seat(findings)
    if not candidates:
        return ()
    leader = candidates[0]
    if is_pooled_fault and leader.finding.kind in _OF_PROBABILITY:
        return (leader,)  # the faults of all cases tell the rest
    companions = [group for group in faulty if _completes(leader, group)]
    return leader, *companions[:1]


def _probable_seat(findings: Sequence[Finding]) -> tuple[GroupFault, ...]:
    """The lead, season or place in which a fault of all cases most likely lies, if any."""
    for group in group_faults(findings, PROBABLE_GROUP_PVALUE):
        explains_more = group.finding.deviance > LEADING_DEVIANCE * findings[0].deviance
        if explains_more and group.finding.kind not in _OF_PROBABILITY:
            return (group._replace(is_probable=True),)
    return ()


def _lead_needed(group: GroupFault) -> float:
    is_of_probability = group.finding.kind in _OF_PROBABILITY
    return LEADING_DEVIANCE_OF_PROBABILITY if is_of_probability else LEADING_DEVIANCE


def _completes(leader: GroupFault, other: GroupFault) -> bool:
    """Whether `other` is the worst of scattered places, or the fault that cancels the leader's."""
    if leader.finding.kind == GroupKind.SCATTER:
        return other.finding.kind == GroupKind.PLACE
    opposites = {Fault.TOO_FEW_FORECAST, Fault.TOO_MANY_FORECAST}
    is_opposite = {leader.faults[0], other.faults[0]} == opposites
    return is_opposite and other.finding.kind.by == leader.finding.kind.by


def is_minor(group: GroupFault, tolerance: float) -> bool:
    """Whether the intervals of what was found lie within the `tolerance`."""
    of_severity = {Fault.TAIL_TOO_LIGHT, Fault.TAIL_TOO_HEAVY} & set(group.faults)
    return group.finding.is_within(tolerance, far_too=bool(of_severity))


def silent_gauges(result: xr.Dataset) -> dict[int, list[Finding]]:
    """The places that have had no event, by the flat position of their row."""
    if not has_findings(result) or is_map(result):
        return {}
    is_candidate = (result["finding_n_exceedances"] == 0) & (result["finding_ratio_upper"] < 1)
    rows = np.flatnonzero(is_candidate.any("finding").transpose(*finding_dims(result))).tolist()
    found = zip(rows, findings_of(result, rows), strict=True)
    return {row: [x for x in findings if x.is_silent_gauge] for row, findings in found}


# The regions of a map
# --------------------


def faulty_regions(findings: Sequence[Finding], alpha: float, tolerance: float) -> list[GroupFault]:
    """The regions whose faults are not minor, of which the first explains most.

    The whole map comes before them if it has such a fault, and no region explains far more.
    """
    regions = [group for group in group_faults(findings, alpha) if not is_minor(group, tolerance)]
    if not findings or not findings[0].pvalue <= alpha:
        return regions
    whole = GroupFault(findings[0], findings[0].faults(alpha))
    is_regional = regions and regions[0].finding.deviance > LEADING_DEVIANCE * findings[0].deviance
    return regions if is_regional or is_minor(whole, tolerance) else [whole, *regions]


def separate_regions(faulty: Sequence[GroupFault]) -> list[GroupFault]:
    """Those of `faulty_regions` that overlap none that explains more."""
    chosen: list[GroupFault] = []
    for region in faulty:
        if not any(_overlap(region.finding, other.finding) for other in chosen):
            chosen.append(region)
    return chosen


def _overlap(first: Finding, second: Finding) -> bool:
    """The whole map has no bounds, and overlaps all."""
    is_apart = first.lat_min > second.lat_max or second.lat_min > first.lat_max
    return not (is_apart or first.lon_min > second.lon_max or second.lon_min > first.lon_max)


def regions_of_cells(result: xr.Dataset, alpha: float, tolerance: float) -> list[GroupFault | None]:
    """For each row of a map, the faulty region that holds it and explains most."""
    sizes = {dim: result.sizes[dim] for dim in row_dims(result)}
    regions: Array = np.full(result["n_cases"].size, None)
    latitude, longitude = (coord_with(result, kind) for kind in ("latitude", "longitude"))
    if latitude is None or longitude is None:
        return regions.tolist()

    def by_row(variable: xr.Variable) -> Array:
        return variable.to_base_variable().set_dims(sizes).transpose(*sizes).values.ravel()

    lists, dims = findings_of(result), finding_dims(result)
    numbers = np.arange(len(lists)).reshape([sizes[dim] for dim in dims])
    owner = by_row(xr.Variable(dims, numbers))
    north, east = (by_row(x.variable).astype(np.float64) for x in (latitude, longitude))
    for number, findings in enumerate(lists):
        cells = np.flatnonzero(owner == number)
        for region in faulty_regions(findings, alpha, tolerance):
            inside = _lies_in(region.finding, north[cells], east[cells])
            for cell in cells[inside]:
                regions[cell] = region
            cells = cells[~inside]
    return regions.tolist()


def _lies_in(region: Finding, north: Array, east: Array) -> Array:
    if region.kind == GroupKind.ALL:
        return np.ones(len(north), bool)
    width = region.lon_max - region.lon_min + 2 * _SAME_DEGREES
    has_longitude = (east - region.lon_min + _SAME_DEGREES) % 360 <= width
    return has_longitude & (north >= region.lat_min) & (north <= region.lat_max)
