"""How to use a forecast until it is mended, which follows from the direction of each fault."""

import itertools
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

from xtailcal._flags import GroupKind
from xtailcal.arguments import PROBABILITY_BINS, probability_label
from xtailcal.presentation._sentences import where_text
from xtailcal.results import Fault, Finding, GroupFault, Status, Verdict

_MOST_SENTENCES = 8
# Among many rows, a fault gets advice if it has this share of the rows of the commonest fault.
_LEAST_SHARE_OF_COMMONEST = 0.25
_EXPECTATIONS = {
    Fault.TOO_FEW_FORECAST: "take them to be likelier than it says",
    Fault.TOO_MANY_FORECAST: "take them to be less likely than it says",
    Fault.TAIL_TOO_LIGHT: "expect those that come to be more severe than it says",
    Fault.TAIL_TOO_HEAVY: "expect those that come to be milder than it says",
}
_OF_OCCURRENCE = (Fault.TOO_FEW_FORECAST, Fault.TOO_MANY_FORECAST)
_OF_SEVERITY = (Fault.TAIL_TOO_LIGHT, Fault.TAIL_TOO_HEAVY)
_BINS = (GroupKind.LOWEST_PROBABILITY, GroupKind.PROBABILITY)
# A place or region is an exception to advice on all cases if its adjusted p-value is below this.
_LEVEL = 0.05


class Scope(NamedTuple):
    """What a piece of advice holds for."""

    events: str  # such as "above 10 mm"
    labels: str  # of the model and the place, if they tell rows apart


def advice_sentences(scopes: Sequence[Scope], verdicts: Sequence[Verdict]) -> list[str]:
    """A sentence for each clear fault of the `verdicts`, each of which has one of the `scopes`.

    Many rows may have the same scope, such as "above 10 mm" at each station. A fault then gets a
    sentence if it is among the commonest, with the number of rows that have it.
    """
    counts = Counter(
        (expectation, scope)
        for scope, verdict in zip(scopes, verdicts, strict=True)
        for expectation in dict.fromkeys(_expectations(verdict))
    )
    n_rows, is_of_regions = Counter(scopes), any(verdict.region for verdict in verdicts)
    fewest = _LEAST_SHARE_OF_COMMONEST * max(counts.values(), default=0)

    # For each expectation and each of its events, the rows to which it applies.
    rows: dict[str, dict[str, list[str]]] = {}
    for (expectation, scope), count in counts.items():
        labels = [scope.labels]
        if n_rows[scope] > 1 and not is_of_regions:
            labels.append(f"in {count:,} of {n_rows[scope]:,} rows of the table")
        if count >= fewest or n_rows[scope] == 1:
            own = rows.setdefault(expectation, {}).setdefault(scope.events, [])
            own.append(", ".join(filter(None, labels)))
    sentences = [f"For events {_listed(events)}, {text}." for text, events in rows.items()]
    return sentences[:_MOST_SENTENCES]


def _listed(rows_by_events: Mapping[str, Sequence[str]]) -> str:
    return " and ".join(
        f"{events} ({'; '.join(rows)})" if any(rows) else events
        for events, rows in rows_by_events.items()
    )


def _expectations(verdict: Verdict) -> Iterator[str]:
    """Those of a cell's region, or else those of the verdict's groups and then of all its cases."""
    if verdict.region is not None:
        yield from _of_group(verdict.region)
        return
    if verdict.status != Status.FAULT:
        return
    if verdict.further:
        yield from _of_group(verdict.further)
    groups = [group for group in verdict.groups if not group.is_probable]
    local = [group for group in groups if group.finding.kind.by != "probability"]
    for group in local:
        yield from _of_group(group)
    if local:  # a fault of one lead, season or place also shows in all cases together
        return

    of_all_cases = [fault for fault in verdict.faults if fault not in verdict.probable]
    exceptions = [x for fault in of_all_cases for x in _contradicting(fault, verdict.findings)]
    if groups or exceptions:
        yield from _by_probability(verdict.findings)
    for finding in exceptions:
        if finding.kind.by != "probability":
            yield _in_group(Fault.of_occurrence(finding.ratio - 1), finding)
    for group in groups:
        yield from (_in_group(x, group.finding) for x in group.faults if x in _OF_SEVERITY)
    for fault in of_all_cases:
        if fault in _EXPECTATIONS and not _contradicting(fault, verdict.findings):
            yield _EXPECTATIONS[fault]


def _direction(finding: Finding) -> Fault | None:
    """The fault of occurrence that a group's interval shows in the probabilities as issued.

    The interval of an ensemble's bin is about what a calibrated one would have, which may differ.
    Even that has events where no member had one, so this bin must be off by its own measure.
    """
    if finding.kind in (GroupKind.TREND, GroupKind.SCATTER):
        return None
    as_issued = 1.0
    if finding.kind == GroupKind.PROBABILITY and finding.calibrated_exceedances:
        as_issued = finding.expected_exceedances / finding.calibrated_exceedances
    if finding.ratio_lower > as_issued:
        return Fault.TOO_FEW_FORECAST
    is_never_forecast = finding.expected_exceedances == 0
    if finding.ratio_upper < as_issued and not is_never_forecast:
        return Fault.TOO_MANY_FORECAST
    return None


def _contradicting(fault: Fault, findings: Sequence[Finding]) -> list[Finding]:
    """The groups in which advice on a `fault` of all cases would be the opposite of the truth.

    Of the many places and regions, only those count that are beyond chance among all.
    """
    if fault not in _OF_OCCURRENCE:
        return []
    return [
        finding
        for finding in findings
        if _direction(finding) not in (None, fault)
        and (finding.kind.by not in ("place", "region") or finding.occurrence_pvalue <= _LEVEL)
    ]


def _by_probability(findings: Sequence[Finding]) -> Iterator[str]:
    """Advice for each run of bins of the forecast probability that err in one direction."""
    bins = [finding for finding in findings if finding.kind in _BINS]
    for fault, alike in itertools.groupby(bins, _direction):
        run = list(alike)
        if fault == Fault.TOO_FEW_FORECAST and run[0].kind == GroupKind.LOWEST_PROBABILITY:
            reason = "no member has it" if run.pop(0).has_members else "its probability is tiny"
            yield f"do not rule one out because {reason}"
        if fault is not None and run:
            low, high = PROBABILITY_BINS[run[0].group][0], PROBABILITY_BINS[run[-1].group][1]
            yield f"{_EXPECTATIONS[fault]} where it gives them {probability_label(low, high)}"


def _of_group(group: GroupFault) -> list[str]:
    return [_in_group(fault, group.finding) for fault in group.faults if fault in _EXPECTATIONS]


def _in_group(fault: Fault, finding: Finding) -> str:
    if finding.is_silent_gauge:
        return f"check the gauge {where_text(finding)}, which has had none"
    return f"{_EXPECTATIONS[fault]} {where_text(finding)}"
