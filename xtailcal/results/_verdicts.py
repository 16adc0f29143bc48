"""The verdict on each row of a result: whether it has a fault, which, and what to do about it.

The p-value decides whether there is a fault. The confidence intervals then say which. For that they
are turned into *evidence*: a signed distance from the ideal value, in units of the interval's
half-width, so that the interval excludes the ideal value where the evidence passes 1.
"""

import math
import sys
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import xarray as xr

from xtailcal._cutoffs import (
    BODY_CROSS_TALK,
    BODY_NOISE,
    CALIBRATION_TEST_LEVEL,
    CLEAR_EVIDENCE,
    DECISIVE_EVIDENCE,
    FAR_TAIL_ERRORS,
    FEWEST_EVENTS,
    FEWEST_EVENTS_TO_PASS,
    FEWEST_INDEPENDENT,
    GROSS_OCCURRENCE_RATIO,
    OUTER_SHARE_NOISE,
    PASSING_SHARE,
    PROBABLE_BODY_EVIDENCE,
    PROBABLE_EVIDENCE,
    SEVERITY_TEST_LEVEL,
    SMALLEST_EFFECT,
    SMALLEST_FAR_TAIL_SURPLUS,
    SMALLEST_MEAN_ERROR,
    SPREAD_NOISE_PER_BIAS,
    SUPPORTING_EVIDENCE,
    WIDEST_OCCURRENCE_FACTOR,
    WIDEST_PIT_DISTANCE,
)
from xtailcal._flags import ForecastKind, NoteCode, Reason
from xtailcal.results._findings import (
    findings_of,
    group_faults,
    has_findings,
    is_map,
    is_minor,
    leading_groups,
    regions_of_cells,
)
from xtailcal.results._format import ResultKind, is_lower_tail, kind_of
from xtailcal.results._ranges import has_range, range_faults, range_positions
from xtailcal.results._records import (
    Fault,
    Finding,
    GroupFault,
    Note,
    Remedy,
    Shortage,
    Status,
    Verdict,
)
from xtailcal.results._rows import Row, rows_by_place

_WHOLE_DISTRIBUTION = {
    Fault.FORECASTS_TOO_LOW,
    Fault.FORECASTS_TOO_HIGH,
    Fault.SPREAD_TOO_NARROW,
    Fault.SPREAD_TOO_WIDE,
    Fault.OVERCONFIDENT,
    Fault.UNDERCONFIDENT,
}
_OPPOSITES = {
    Fault.TAIL_TOO_LIGHT: Fault.TAIL_TOO_HEAVY,
    Fault.TAIL_TOO_HEAVY: Fault.TAIL_TOO_LIGHT,
}


def verdicts_of(
    result: xr.Dataset, rows: Sequence[Row], alpha: float, tolerance: float = 1
) -> list[Verdict]:
    """One verdict for each of the result's `rows`, at the false discovery rate `alpha`."""
    is_assessed, is_lower = kind_of(result) != ResultKind.EVALUATE, is_lower_tail(result)
    verdicts = [_pooled_verdict(row, alpha, tolerance, is_lower, is_assessed) for row in rows]

    further = range_faults(result, alpha, tolerance) if has_range(result) else [None] * len(rows)
    if has_findings(result) and is_map(result):
        regions = regions_of_cells(result, alpha, tolerance)
        # A faulty region also shows in the range of its map, and must not count against the rest.
        parts = range_positions(result).tolist() if has_range(result) else range(len(rows))
        explained = {part for part, region in zip(parts, regions, strict=True) if region}
        for i, fault in enumerate(further):
            if fault is not None and parts[i] not in explained and not is_minor(fault, tolerance):
                regions[i] = fault
        verdicts = list(map(_within_region, verdicts, regions))
    elif has_findings(result):
        rejected = [i for i, verdict in enumerate(verdicts) if verdict.status == Status.FAULT]
        for i, findings in zip(rejected, findings_of(result, rejected), strict=True):
            verdicts[i] = _with_groups(verdicts[i], rows[i], findings, alpha, tolerance)
            if (fault := further[i]) is not None:
                verdicts[i] = _with_range(verdicts[i], rows[i], fault, alpha, tolerance)
    if is_assessed:
        for own in rows_by_place(result):
            verdicts[own] = _in_agreement(verdicts[own])
    return verdicts


def pooled_faults(result: xr.Dataset, row: Row) -> tuple[Fault, ...]:
    """The faults of all of a row's cases together, if the pooled tests reject it."""
    return _pooled_fault(row, is_lower_tail(result), is_assessed=True).codes


def _pooled_verdict(
    row: Row, alpha: float, tolerance: float, is_lower: bool, is_assessed: bool
) -> Verdict:
    if row.adjusted_pvalue <= alpha:
        return _pooled_fault(row, is_lower, is_assessed)
    if row.calibration_reason == Reason.NO_CASES:
        return Verdict(Status.UNDECIDED, shortage=Shortage.CASES)
    if row.forecast_kind == ForecastKind.SINGLE_RUN:
        return Verdict(Status.UNDECIDED, shortage=Shortage.DISTRIBUTION)
    if shortage := _shortage(row, tolerance, is_assessed):
        return Verdict(Status.UNDECIDED, shortage=shortage)
    return Verdict(Status.PASS, ruled_out=_ruled_out(row))


def _pooled_fault(row: Row, is_lower: bool, is_assessed: bool) -> Verdict:
    if row.bound_pvalue <= row.pooled_pvalue:
        return Verdict(Status.FAULT, (Fault.of_occurrence(row.n_left_out - row.least_left_out),))
    if math.isinf(row.threshold):
        return _fault_of_whole_distribution(row, is_lower)
    return _fault_in_tail(row, is_lower, is_assessed)


def _with_groups(
    pooled: Verdict, row: Row, findings: Sequence[Finding], alpha: float, tolerance: float
) -> Verdict:
    """The verdict on a rejected row, once its groups of cases are heard."""
    is_pooled_fault = row.pooled_pvalue <= alpha
    groups = leading_groups(findings, alpha, is_pooled_fault)
    verdict = replace(pooled, groups=groups)
    if groups and (not is_pooled_fault or pooled.faults == (Fault.UNCLEAR,)):
        verdict = Verdict(Status.FAULT, groups=groups)
    if _is_of_gauge(verdict):  # whose missing events would else be held against all cases
        others = tuple(fault for fault in verdict.faults if fault != Fault.TOO_MANY_FORECAST)
        verdict = replace(verdict, faults=others, causes=())
    verdict = replace(verdict, findings=tuple(findings))
    if _leaves_events_unjudged(row) or row.bound_pvalue <= alpha:
        return verdict

    is_count_alone = set(verdict.faults) <= {Fault.TOO_FEW_FORECAST, Fault.TOO_MANY_FORECAST}
    are_minor = [is_minor(group, tolerance) for group in group_faults(findings, alpha)]
    if is_pooled_fault:
        are_minor.append(findings[0].is_within(tolerance, far_too=not is_count_alone))
    return replace(verdict, status=Status.MINOR) if are_minor and all(are_minor) else verdict


def _with_range(
    verdict: Verdict, row: Row, further: GroupFault, alpha: float, tolerance: float
) -> Verdict:
    """The verdict with a fault at a `further` threshold, unless it tells as much already."""
    is_slight = is_minor(further, tolerance) and not _leaves_events_unjudged(row)
    is_alone = not row.pooled_pvalue <= alpha or verdict.faults == (Fault.UNCLEAR,)
    if is_alone and not verdict.groups:
        status = Status.MINOR if is_slight and not row.pooled_pvalue <= alpha else Status.FAULT
        return Verdict(status, groups=(further,), findings=verdict.findings)
    surplus = further.finding.ratio - 1
    alike = {Fault.of_occurrence(surplus), Fault.of_severity(surplus)}
    is_told = alike & (set(verdict.codes) - set(verdict.probable))
    if is_slight or (is_told and verdict.status == Status.FAULT) or _is_of_gauge(verdict):
        return verdict
    return replace(verdict, status=Status.FAULT, further=further)


def _within_region(verdict: Verdict, region: GroupFault | None) -> Verdict:
    """A cell of a map does not pass if it lies in a faulty region."""
    if region is None or verdict.shortage in (Shortage.CASES, Shortage.DISTRIBUTION):
        return verdict
    if verdict.status == Status.PASS:
        return Verdict(Status.UNDECIDED, shortage=Shortage.SOUND_REGION, region=region)
    return replace(verdict, region=region)


def _in_agreement(verdicts: Sequence[Verdict]) -> list[Verdict]:
    """The verdicts at the thresholds of one forecast, made to tell one story.

    The whole distribution is the same at every threshold, and so each row names the same faults of
    it. A fault that is only probable is dropped if another row has its opposite.
    """
    if sum(bool(verdict.faults) for verdict in verdicts) < 2:
        return list(verdicts)
    named = {fault for verdict in verdicts for fault in verdict.causes}
    causes = tuple(fault for fault in Fault if fault in named)
    in_tail = {fault for verdict in verdicts for fault in verdict.faults}

    def agreeing(verdict: Verdict) -> Verdict:
        if not verdict.faults:
            return verdict
        doubtful = [fault for fault in verdict.probable if _OPPOSITES.get(fault) in in_tail]
        faults = tuple(fault for fault in verdict.faults if fault not in doubtful)
        return replace(
            verdict, faults=faults or verdict.faults, causes=causes if verdict.causes else ()
        )

    return [agreeing(verdict) for verdict in verdicts]


def remedies_for(
    verdicts: Sequence[Verdict], kind: ResultKind, is_joint: bool = False
) -> list[Remedy]:
    """What to do next about all verdicts of one result, the most urgent first.

    Its event `is_joint` if it joins several places, days or variables.
    """
    serious = [x for x in verdicts if x.status == Status.FAULT and not _is_of_gauge(x)]
    regions = {verdict.region for verdict in verdicts if verdict.region}
    faults = {fault for verdict in serious for fault in verdict.codes}
    faults |= {fault for region in regions for fault in region.faults}
    is_local = any(
        group.finding.kind.by in ("lead", "season", "region", "place")
        for group in [*regions, *(group for verdict in serious for group in verdict.groups)]
    )

    remedies = []
    if faults and kind == ResultKind.EVALUATE:
        remedies.append(Remedy.CONFIRM_WITH_ASSESS)
    if any(verdict.shortage == Shortage.FORECASTS for verdict in verdicts):
        remedies.append(Remedy.FILL_GAPS)
    if is_local and not is_joint:
        remedies.append(Remedy.REPAIR_BY_GROUP)
    if faults and is_joint:
        remedies.append(Remedy.CHECK_PARTS_OF_EVENT)
    elif faults & _WHOLE_DISTRIBUTION:
        remedies.append(Remedy.CORRECT_WHOLE_DISTRIBUTION)
    elif faults and not is_local:
        remedies.append(Remedy.REPAIR_TAIL)
    of_events = Shortage.BLOCKS, Shortage.EVENTS, Shortage.INDEPENDENT_EVENTS, Shortage.EVIDENCE
    if any(verdict.shortage in of_events for verdict in verdicts):
        remedies.append(Remedy.GATHER_EVENTS)
    if not faults and passing_share(verdicts) >= PASSING_SHARE:
        remedies += [Remedy.COMPARE, Remedy.MONITOR]
    return remedies


def _is_of_gauge(verdict: Verdict) -> bool:
    """Whether a place without any event explains the fault, so that the forecast may be sound."""
    return bool(verdict.groups) and verdict.groups[0].finding.is_silent_gauge


def passing_share(verdicts: Sequence[Verdict]) -> float:
    """The share of the verdicts that pass, or whose faults are minor."""
    return sum(x.status in (Status.PASS, Status.MINOR) for x in verdicts) / len(verdicts)


# Where the test does not reject
# ------------------------------


def _shortage(row: Row, tolerance: float, is_assessed: bool) -> Shortage | None:
    """What keeps a forecast from passing, though no fault was found. None if nothing does."""
    if _leaves_events_unjudged(row):
        return Shortage.FORECASTS
    has_few_events = max(row.n_exceedances, row.expected_exceedances) < FEWEST_EVENTS_TO_PASS
    has_many_events = row.independent_events >= FEWEST_EVENTS_TO_PASS
    if row.calibration_reason == Reason.TOO_FEW_BLOCKS and (has_many_events or not is_assessed):
        return Shortage.BLOCKS
    if not is_assessed and has_few_events:
        return Shortage.EVENTS

    lacks_events = (
        has_few_events
        or row.calibration_reason != Reason.NONE
        or row.independent_events < FEWEST_INDEPENDENT
    )
    if is_assessed and not lacks_events and excludes_one(row):
        return None if _occurrence_factor(row) <= tolerance else Shortage.EVIDENCE
    could_miss_a_fault = (
        lacks_events
        or not _occurrence_factor(row) <= WIDEST_OCCURRENCE_FACTOR
        or (is_assessed and row.pit_distance > WIDEST_PIT_DISTANCE)
    )
    return Shortage.INDEPENDENT_EVENTS if could_miss_a_fault else None


def _leaves_events_unjudged(row: Row) -> bool:
    """Whether the forecast fails when events come, or its points fall short of most of them."""
    falls_short = row.n_left_out > max(row.n_exceedances, FEWEST_EVENTS)
    return row.has_selective_gaps or falls_short


def excludes_one(row: Row) -> bool:
    """Whether the interval of the occurrence ratio lies on one side of 1."""
    return abs(_occurrence_evidence(row)) > CLEAR_EVIDENCE


def _ruled_out(row: Row) -> Note:
    """The sizes of fault that the intervals exclude, each with the name of its variable."""
    sizes = {}
    if not math.isinf(row.threshold):  # where the occurrence ratio is 1 by definition
        sizes["occurrence_ratio"] = _occurrence_factor(row)
    if row.is_severity_tested or not sizes:
        sizes["mean_excess_pit"] = row.pit_distance
    return Note(NoteCode.RULED_OUT, tuple(sizes.values()), tuple(sizes))


def _occurrence_factor(row: Row) -> float:
    """The largest factor by which the interval lets the occurrence ratio be off."""
    if not row.occurrence_ratio_lower > 0:
        return np.nan
    return max(row.occurrence_ratio_upper, 1 / row.occurrence_ratio_lower)


# Where the test rejects
# ----------------------


def _fault_in_tail(row: Row, is_lower: bool, is_assessed: bool) -> Verdict:
    """Name the fault at a finite threshold."""
    occurrence, severity = _tail_evidence(row)
    in_occurrence, in_severity = Fault.of_occurrence(occurrence), Fault.of_severity(severity)
    evidence = {in_occurrence: abs(occurrence), in_severity: abs(severity)}
    verdict = _named(evidence, PROBABLE_EVIDENCE)

    has_clear_fault = any(strength > CLEAR_EVIDENCE for strength in evidence.values())
    if not has_clear_fault and _has_uneven_pits(row):
        is_main_departure = abs(row.outer_share) > row.sup_distance
        if is_main_departure or verdict.faults == (Fault.UNCLEAR,):
            fault = Fault.EXCESSES_TOO_NARROW if row.outer_share > 0 else Fault.EXCESSES_TOO_WIDE
            return Verdict(Status.FAULT, (fault,))
    if not is_assessed or math.isnan(row.body_shift) or verdict.faults == (Fault.UNCLEAR,):
        return verdict

    # A fault of the whole distribution is named if it pushes the tail the way that it is off.
    direction = np.sign(occurrence if _strongest(evidence) == in_occurrence else severity)
    of_body = _body_evidence(
        row, row.body_shift, row.body_spread, row.independent_cases, is_lower, direction
    )
    verdict = replace(verdict, causes=_clear(of_body))

    # Failing such a cause, a tail that leans the same way is the likeliest one.
    is_supported = severity * occurrence > 0 and abs(severity) > SUPPORTING_EVIDENCE
    leans_the_same_way = severity * direction > 0 and (is_supported or not verdict.causes)
    if leans_the_same_way and in_severity not in verdict.faults:
        return replace(
            verdict,
            faults=(*verdict.faults, in_severity),
            probable=(*verdict.probable, in_severity),
        )
    return verdict


def _tail_evidence(row: Row) -> tuple[float, float]:
    """The evidence that exceedances are more frequent, and that they are larger, than forecast."""
    if row.interval_reason != Reason.NONE or row.expected_exceedances == 0:
        occurrence, severity = _evidence_without_intervals(row)
    elif row.n_exceedances < FEWEST_EVENTS:
        occurrence, severity = _occurrence_evidence(row), 0.0
    else:
        occurrence, severity = _occurrence_evidence(row), _severity_evidence(row)

    surplus_test_decided = row.surplus_pvalue <= row.pooled_pvalue
    if surplus_test_decided or row.occurrence_ratio > GROSS_OCCURRENCE_RATIO:
        occurrence = max(occurrence, DECISIVE_EVIDENCE)
    if row.deficit_pvalue <= row.pooled_pvalue:
        occurrence = min(occurrence, -DECISIVE_EVIDENCE)
    return occurrence, severity


def _evidence_without_intervals(row: Row) -> tuple[float, float]:
    """With too few events for intervals, the tests that rejected say which fault it is."""
    occurrence = DECISIVE_EVIDENCE * np.sign(row.occurrence_ratio - 1)
    if not row.severity_pvalue < SEVERITY_TEST_LEVEL:
        return occurrence, 0.0
    severity = DECISIVE_EVIDENCE * np.sign(row.mean_excess_pit - 0.5)
    is_severity_alone = severity != 0 and not row.calibration_pvalue < CALIBRATION_TEST_LEVEL
    return (0.0 if is_severity_alone else occurrence), severity


def _has_uneven_pits(row: Row) -> bool:
    """Whether PITs pile up at both ends, or at neither, which leaves their mean at one half."""
    noise = OUTER_SHARE_NOISE / math.sqrt(max(_effective_events(row), 1))
    return abs(row.outer_share) > max(noise, SMALLEST_EFFECT)


def _fault_of_whole_distribution(row: Row, is_lower: bool) -> Verdict:
    """Name the fault at an infinite threshold, which judges standard calibration."""
    events = _effective_events(row)
    if math.isnan(row.curve_shift):  # the result has too few values of u
        shift = _severity_evidence(row)
        evidence = {_bias(shift, is_lower): abs(shift)}
    else:
        evidence = _body_evidence(row, row.curve_shift, row.curve_spread, events, is_lower)
    faults = _clear(evidence)

    # An ensemble's last rank blurs what a bias or a spread does to the far tail.
    if row.forecast_kind == ForecastKind.DISTRIBUTION or not faults:
        surplus = np.nan_to_num(row.far_tail_surplus * np.sqrt(events) / FAR_TAIL_ERRORS)
        evidence[Fault.of_severity(surplus)] = abs(surplus)
        if abs(surplus) > CLEAR_EVIDENCE and abs(row.far_tail_surplus) > SMALLEST_FAR_TAIL_SURPLUS:
            faults = (*faults, Fault.of_severity(surplus))

    if faults:
        return Verdict(Status.FAULT, faults)
    return _likeliest(evidence, PROBABLE_BODY_EVIDENCE)


def _body_evidence(
    row: Row, shift: float, spread: float, n_cases: float, is_lower: bool, direction: float = 0
) -> dict[Fault, float]:
    """How clearly a bias and a wrong spread show, beyond both chance and what is negligible.

    The PITs give the `shift` and the `spread`. Drizzle on dry days can turn the sign of that shift,
    so the means overrule it. With a `direction`, a fault that would push the tail the other way
    gets no evidence.
    """
    log_spread = np.nan_to_num(np.log(spread))
    noise = BODY_NOISE / math.sqrt(max(n_cases, 1))
    least_shift = max(
        noise * np.nan_to_num(spread, nan=1), SMALLEST_EFFECT + BODY_CROSS_TALK * abs(log_spread)
    )
    least_log_spread = max(
        noise * (1 + SPREAD_NOISE_PER_BIAS * abs(shift)),
        SMALLEST_EFFECT + BODY_CROSS_TALK * abs(shift),
    )
    if row.rms_error > 0:
        of_means = row.mean_error / row.rms_error * (1 if is_lower else -1)
        if of_means * shift <= 0:
            shift, least_shift = of_means, max(noise, SMALLEST_MEAN_ERROR)
    in_spread = Fault.SPREAD_TOO_NARROW if log_spread > 0 else Fault.SPREAD_TOO_WIDE
    signed = {_bias(shift, is_lower): shift / least_shift, in_spread: log_spread / least_log_spread}
    return {fault: abs(x) if x * direction >= 0 else 0.0 for fault, x in signed.items()}


def _bias(shift: float, is_lower: bool) -> Fault:
    """For a positive `shift`, the observations lie further towards the tail than forecast."""
    return Fault.FORECASTS_TOO_LOW if (shift > 0) != is_lower else Fault.FORECASTS_TOO_HIGH


def _named(evidence: Mapping[Fault, float], least_probable: float) -> Verdict:
    """The clear faults, or else the likeliest one."""
    if faults := _clear(evidence):
        return Verdict(Status.FAULT, faults)
    return _likeliest(evidence, least_probable)


def _likeliest(evidence: Mapping[Fault, float], least: float) -> Verdict:
    fault = _strongest(evidence)
    if evidence[fault] > least:
        return Verdict(Status.FAULT, (fault,), probable=(fault,))
    return Verdict(Status.FAULT, (Fault.UNCLEAR,))


def _clear(evidence: Mapping[Fault, float]) -> tuple[Fault, ...]:
    return tuple(fault for fault, strength in evidence.items() if strength > CLEAR_EVIDENCE)


def _strongest(evidence: Mapping[Fault, float]) -> Fault:
    return max(evidence, key=lambda fault: evidence[fault])


def _effective_events(row: Row) -> float:
    return np.fmin(row.independent_events, row.n_exceedances)


def _occurrence_evidence(row: Row) -> float:
    return _evidence(
        row.occurrence_ratio, row.occurrence_ratio_lower, row.occurrence_ratio_upper, 1
    )


def _severity_evidence(row: Row) -> float:
    return _evidence(row.mean_excess_pit, row.mean_excess_pit_lower, row.mean_excess_pit_upper, 0.5)


def _evidence(value: float, lower: float, upper: float, ideal: float) -> float:
    """How far `value` is from `ideal`, in units of its interval's half-width on that side."""
    if abs(value - ideal) < 1e-9:  # equal but for rounding, where the interval may have no width
        return 0.0
    half_width = value - lower if value > ideal else upper - value
    return (value - ideal) / max(half_width, sys.float_info.min)
