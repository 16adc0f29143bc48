"""The opening of a report: the answer in a few plain sentences, and what to do next."""

import dataclasses
import enum
import itertools
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import scipy

from xtailcal._cutoffs import PASSING_SHARE
from xtailcal._flags import GroupKind, NoteCode
from xtailcal.presentation._advice import Scope, advice_sentences
from xtailcal.presentation._labels import ThresholdForm, row_labels
from xtailcal.presentation._sentences import (
    PASSED,
    REMEDY_SENTENCES,
    SHORTAGE_PHRASES,
    alarm_headline,
    group_text,
    is_weighted,
    leading_phrase,
    note_text,
    ranking_text,
    repair_headline,
    repair_reason,
    ruled_out_text,
    verdict_for_readers,
)
from xtailcal.presentation._summary import Summary
from xtailcal.presentation._tables import region_sentences, standings_by_model, standings_text
from xtailcal.results import (
    Fault,
    Finding,
    GroupFault,
    Note,
    Remedy,
    RepairVerdict,
    ResultKind,
    Shortage,
    Standing,
    Status,
    Verdict,
    family_dims,
    findings_of,
    group_faults,
    has_findings,
    is_lower_tail,
    is_map,
    passing_share,
    remedies_for,
    repair_verdict,
    rings_overall,
)

_CAN_IT_BE_TRUSTED = "Can this forecast be trusted for extremes?"
# Up to so many rows get a sentence each.
_FEW_ROWS = 6
# Of more rows, so many are named as the worst.
_WORST_ROWS = 3
# The kinds of group that say when and where a fault is.
_LOCATIONS = ("lead", "season", "region", "place")

# The notes without which the answer itself could mislead.
_NOTES_IN_ANSWER = (
    NoteCode.SILENT_GAUGE,
    NoteCode.UNJUDGED_EVENTS,
    NoteCode.QUANTILE_BEYOND_RECORD,
    NoteCode.NO_AREA_WEIGHTS,
    NoteCode.DEPENDENCE,
)
_NOTES_ON_FEW_ROWS = (
    *_NOTES_IN_ANSWER,
    NoteCode.THRESHOLD_OUTSIDE_POINTS,
    NoteCode.BOUND_EXCEEDED,
    NoteCode.BOUND_NOT_REACHED,
    NoteCode.SEVERITY_NOT_TESTED,
    NoteCode.NEAR_THE_LEVEL,
    NoteCode.CROSSING,
)

# What the faults of severity mean, for a reader who has not met the terms.
_MEANINGS = {
    Fault.TAIL_TOO_LIGHT: "“Tail too light” means that the events which came were more severe "
    "than the forecast allowed for.",
    Fault.TAIL_TOO_HEAVY: "“Tail too heavy” means that the events which came were milder than "
    "the forecast led one to expect.",
}
# By whether a model is clearly better in some rows, and clearly worse in some.
_OVERALL_STANDINGS = {
    (True, False): "better",
    (False, True): "worse",
    (True, True): "in places better and in others worse",
    (False, False): "not clearly better or worse",
}


class Tone(enum.StrEnum):
    """The colour of the report's first box."""

    GOOD = enum.auto()
    BAD = enum.auto()
    OPEN = enum.auto()


class Conclusion(NamedTuple):
    """A question, its answer in one line and in a few sentences, and the next steps."""

    question: str
    headline: str
    tone: Tone
    sentences: list[str]
    next_steps: list[str]
    worst: Sequence[str] = ()  # where the faults are worst


class _Subject(NamedTuple):
    """What one row is about, in words."""

    model: str
    event: str  # such as "above the 99% quantile"
    mean: str  # of a threshold that varies by case
    place: str
    is_standard: bool  # whether it judges all cases, and not a tail
    is_lower: bool

    def text(self, *, with_model: bool = True, with_place: bool = True) -> str:
        """As the beginning of a sentence."""
        where = self.event
        if self.mean and with_place:
            where += f" ({self.mean} on average)"
        if self.place and with_place:
            where += f", {self.place}"
        return f"{self.model}, {where}" if self.model and with_model else _capitalised(where)

    def scope(self, *, with_place: bool) -> Scope:
        """What advice on this row holds for."""
        labels = ", ".join(filter(None, [self.model, self.place if with_place else ""]))
        return Scope("of any size" if self.is_standard else self.event, labels)


def conclusion_of(summary: Summary) -> Conclusion:
    """The answer to the question that a result of this kind asks, after any doubts."""
    answer = _answer(summary)
    if not summary.doubts:
        return answer
    return answer._replace(
        headline="Check the pairs first: forecasts and observations may not belong together.",
        tone=Tone.BAD,
        sentences=[*summary.doubts, f"As they are paired: {answer.headline}", *answer.sentences],
        next_steps=["See how the files were read with xtailcal inspect, and mend the pairing."],
    )


def short_answer(summary: Summary) -> str:
    """The question of `assess` or `compare` with its answer, to open the command's output."""
    if summary.kind == ResultKind.COMPARE:
        answer = _on_comparison(summary)
        return f"{answer.question} {answer.headline}"
    if summary.kind != ResultKind.ASSESS:
        return ""
    codes = {note.code for own in summary.notes for note in own}
    return f"{_CAN_IT_BE_TRUSTED} {_trust_headline(summary.verdicts, codes)[0]}"


def _answer(summary: Summary) -> Conclusion:
    match summary.kind:
        case ResultKind.COMPARE:
            return _on_comparison(summary)
        case ResultKind.MONITOR:
            return _on_monitor(summary)
        case ResultKind.RELIABILITY:
            return _on_reliability(summary)
    return _on_trust(summary)


def _subjects(summary: Summary) -> list[_Subject]:
    is_lower = is_lower_tail(summary.result)
    side, subjects = "below" if is_lower else "above", []
    for places, threshold in row_labels(summary.layout, range(len(summary.table))):
        if threshold.form == ThresholdForm.STANDARD:
            event = "over all cases"
        elif threshold.form in (ThresholdForm.QUANTILE, ThresholdForm.BY_CASE):
            event = f"{side} the {threshold.value}"
        else:
            event = f"{side} {threshold.value}"
        place = ", ".join(f"{dim} {text}" for dim, text in places.items() if dim != "model")
        is_standard = threshold.form == ThresholdForm.STANDARD
        subjects.append(
            _Subject(places.get("model", ""), event, threshold.mean, place, is_standard, is_lower)
        )
    return subjects


def _capitalised(text: str) -> str:
    return text[:1].upper() + text[1:]


def _faulty(verdicts: Iterable[Verdict]) -> list[Verdict]:
    return [verdict for verdict in verdicts if verdict.status == Status.FAULT]


def _usual_fault(faulty: Iterable[Verdict]) -> str:
    counts = Counter(sorted(map(leading_phrase, faulty)))
    return counts.most_common(1)[0][0]


# Can it be trusted?
# ------------------


def _on_trust(summary: Summary) -> Conclusion:
    subjects, verdicts = _subjects(summary), summary.verdicts
    if len(subjects) <= _FEW_ROWS:
        rows = zip(subjects, summary.table.to_dict("records"), verdicts, strict=True)
        sentences = [_row_sentence(*row) for row in rows]
    else:
        by_event: dict[tuple[str, str], list[int]] = {}
        for position, subject in enumerate(subjects):
            by_event.setdefault((subject.model, subject.event), []).append(position)
        groups = list(by_event.values())[: 2 * _FEW_ROWS]
        sentences = [_group_sentence(summary, subjects[own[0]], own) for own in groups]

    is_short, sentences = len(subjects) <= _FEW_ROWS, summary.range_sentences + sentences
    sentences += _note_sentences(summary, _NOTES_ON_FEW_ROWS if is_short else _NOTES_IN_ANSWER)
    named = {fault for x in verdicts if x.region for fault in x.region.faults}
    named = named or {fault for verdict in _faulty(verdicts) for fault in verdict.codes}
    sentences += [meaning for fault, meaning in _MEANINGS.items() if fault in named]

    codes = {note.code for own in summary.notes for note in own}
    headline, tone = _trust_headline(verdicts, codes)
    scopes = [subject.scope(with_place=is_short) for subject in subjects]
    steps = advice_sentences(scopes, verdicts)
    remedies = remedies_for(verdicts, summary.kind, "event_joins" in summary.result.attrs)
    steps += [REMEDY_SENTENCES[remedy] for remedy in remedies]
    worst = region_sentences(summary) or _worst_sentences(summary, subjects)
    return Conclusion(_CAN_IT_BE_TRUSTED, headline, tone, sentences, steps, worst)


def _note_sentences(summary: Summary, codes: Collection[NoteCode]) -> list[str]:
    """The notes of these `codes`, each once for all rows that have it."""
    alike: dict[tuple[NoteCode, tuple[str, ...]], list[Note]] = {}
    for note in itertools.chain(*summary.notes):
        if note.code in codes:
            alike.setdefault((note.code, note.details), []).append(note)
    return [note_text(*notes) for notes in alike.values()][:_FEW_ROWS]


def _worst_sentences(summary: Summary, subjects: Sequence[_Subject]) -> list[str]:
    """The groups that explain a few rows' faults or, of many rows, those that are furthest off."""
    rows, verdicts = summary.table.to_dict("records"), summary.verdicts
    faulty = [i for i, verdict in enumerate(verdicts) if verdict.status == Status.FAULT]
    if len(subjects) > _FEW_ROWS:
        furthest = sorted(faulty, key=lambda i: -_count_deviance(rows[i]))[:_WORST_ROWS]
        return [
            _row_sentence(subjects[i], rows[i], verdicts[i], with_groups=True) for i in furthest
        ]
    if not faulty or not has_findings(summary.result) or is_map(summary.result):
        return []

    sentences, examined, is_located = [], set(), False
    for i, findings in zip(faulty, findings_of(summary.result, faulty), strict=True):
        groups = list(verdicts[i].groups)
        if not any(group.finding.kind.by in _LOCATIONS for group in groups):
            groups += _standing_out(findings, summary)[:1]
        sentences += [f"{subjects[i].text()}, {group_text(group)}." for group in groups]
        examined |= {finding.kind.by for finding in findings}
        is_located |= any(group.finding.kind.by in _LOCATIONS for group in groups)
    if not is_located and (kinds := [by for by in _LOCATIONS if by in examined]):
        listed = " or ".join(filter(None, [", ".join(kinds[:-1]), kinds[-1]]))
        sentences.append(f"No single {listed} is clearly worse than the rest.")
    return sentences


def _standing_out(findings: Sequence[Finding], summary: Summary) -> list[GroupFault]:
    """The faulty leads, seasons and places whose whole interval is further off than all cases."""
    low, high = min(findings[0].ratio_lower, 1), max(findings[0].ratio_upper, 1)
    return [
        group
        for group in group_faults(findings, summary.alpha)
        if group.finding.kind.by in _LOCATIONS
        and group.finding.occurrence_pvalue <= summary.alpha
        and (
            group.finding.kind == GroupKind.SCATTER
            or group.finding.ratio_lower > high
            or group.finding.ratio_upper < low
        )
    ]


def _count_deviance(row: Mapping[str, Any]) -> float:
    """Poisson's deviance of a row's events, by which a gap counts for more among many events."""
    return float(scipy.special.kl_div(row["n_exceedances"], row["expected_exceedances"]))


def _trust_headline(verdicts: Sequence[Verdict], notes: Collection[NoteCode]) -> tuple[str, Tone]:
    passing = passing_share(verdicts)
    if NoteCode.SILENT_GAUGE in notes and _faulty(verdicts):
        return "Check the observations first: a place has had no event at all.", Tone.BAD
    if _faulty(verdicts) or any(verdict.region for verdict in verdicts):
        is_regional = any(x.region and x.region.finding.kind == GroupKind.REGION for x in verdicts)
        is_sound_somewhere = passing or is_regional
        return (
            "Not everywhere: it has faults." if is_sound_somewhere else "No: it has faults."
        ), Tone.BAD
    shortages = {verdict.shortage for verdict in verdicts}
    if Shortage.FORECASTS in shortages:
        return "These data cannot tell: too many events could not be judged.", Tone.OPEN
    if Shortage.EVIDENCE in shortages and len(verdicts) <= _FEW_ROWS:
        return "No fault was shown, but one is possible.", Tone.OPEN
    if any(verdict.status == Status.MINOR for verdict in verdicts):
        return "Only minor faults were found.", Tone.GOOD
    if passing >= PASSING_SHARE and NoteCode.SEVERITY_NOT_TESTED in notes:
        return "No fault was found, but severity could not always be tested.", Tone.OPEN
    if passing == 1:
        return "No fault was found.", Tone.GOOD
    if passing >= PASSING_SHARE:
        return "No fault was found, where there are events enough to tell.", Tone.GOOD
    return ("These data can tell little." if passing else "These data cannot tell."), Tone.OPEN


def _counts_text(observed: float, expected: float, ratio: float) -> str:
    """The size of a fault of occurrence, in events and as a share. The `ratio` has any weights."""
    digits = 1 if expected < 10 else 0
    text = f"{observed:,.0f} events came where the forecast expected {expected:,.{digits}f}"
    if not expected >= 1:
        return text
    if is_weighted(observed, expected, ratio):
        text += f", which with their weights is a ratio of {ratio:.2f}"
    if ratio >= 2:
        return f"{text} ({ratio:.1f} times as many)"
    if round(ratio, 2) == 1:
        return text
    return f"{text} ({abs(ratio - 1):.0%} {'more' if ratio > 1 else 'fewer'})"


def _row_sentence(
    subject: _Subject, row: Mapping[str, Any], verdict: Verdict, *, with_groups: bool = False
) -> str:
    """One row's events and its verdict. Where a fault is worst is otherwise said apart."""
    opening = subject.text()
    if not subject.is_standard:
        counts = row["n_exceedances"], row["expected_exceedances"], row["occurrence_ratio"]
        opening += ", " + _counts_text(*counts)
    if verdict.status == Status.FAULT and verdict.groups and not with_groups:
        if not verdict.faults:
            if verdict.groups[0].finding.kind == GroupKind.THRESHOLD:
                return f"{opening}, but further out there is a fault."
            return f"{opening}, but a part of the cases has a fault."
        verdict = dataclasses.replace(verdict, groups=())
    sentence = f"{opening}: {verdict_for_readers(verdict, subject.is_lower)}."
    if verdict.status == Status.MINOR:
        return f"{sentence} The fault is minor."
    if verdict.ruled_out:
        return f"{sentence} The data rule out: {ruled_out_text(verdict.ruled_out)}."
    independent = row.get("independent_events", np.nan)
    if verdict.shortage == Shortage.INDEPENDENT_EVENTS and independent < row["n_exceedances"] / 2:
        return f"{sentence} They came together, and count as about {independent:.0f}."
    return sentence


def _group_sentence(summary: Summary, subject: _Subject, positions: list[int]) -> str:
    """One sentence for all places of one model and threshold."""
    verdicts = [summary.verdicts[position] for position in positions]
    counts = Counter(verdict.status for verdict in verdicts)
    parts = []
    if faulty := _faulty(verdicts):
        parts.append(f"a fault in {len(faulty)}, mostly {_usual_fault(faulty)}")
    if counts[Status.MINOR]:
        parts.append(f"a minor fault in {counts[Status.MINOR]}")
    if counts[Status.PASS]:
        parts.append(f"{PASSED} in {counts[Status.PASS]}")
    shortages = Counter(x.shortage for x in verdicts if x.shortage is not None)
    parts += [f"{SHORTAGE_PHRASES[kind]} in {count}" for kind, count in shortages.most_common()]

    rows = summary.table.iloc[positions]
    observed, expected = rows["n_exceedances"].sum(), rows["expected_exceedances"].sum()
    events = _counts_text(observed, expected, observed / expected if expected else np.nan)
    if "weights" in summary.result.attrs:
        events = f"counted without their weights, {events}"
    among = " and ".join(map(str, family_dims(summary.result))) or "rows"
    return f"{subject.text(with_place=False)}, {events}. By {among}: {'; '.join(parts)}."


# Which is better, and does the repair help?
# ------------------------------------------


def _on_comparison(summary: Summary) -> Conclusion:
    subjects, reference = _subjects(summary), summary.result.attrs["reference"]
    verdicts: dict[str, list[Verdict]] = {}
    for subject, verdict in zip(subjects, summary.verdicts, strict=True):
        verdicts.setdefault(subject.model, []).append(verdict)

    sentences = summary.range_sentences + _ranking_sentences(summary, subjects, reference)
    is_lower = is_lower_tail(summary.result)
    sentences += [
        f"Calibration of {model}: {_calibration_text(x, is_lower)}."
        for model, x in verdicts.items()
    ]
    sentences += _note_sentences(summary, (*_NOTES_IN_ANSWER, NoteCode.EXTRAPOLATED_BRIER))
    if (repair := repair_verdict(summary.result)) is not None:
        return _on_repair(repair, sentences)

    plain, fair = standings_by_model(summary), standings_by_model(summary, fair=True)
    steps = [_preference(plain, reference)]
    if fair != plain:
        steps[0] = f"As they are issued: {steps[0][0].lower()}{steps[0][1:]}"
    faulty = [model for model, own in verdicts.items() if _faulty(own)]
    if faulty and "event_joins" in summary.result.attrs:
        steps.append(REMEDY_SENTENCES[Remedy.CHECK_PARTS_OF_EVENT])
    elif faulty:
        steps.append(
            f"Before you issue probabilities, repair {' or '.join(faulty)}: see xtailcal fit."
        )
    if _pools_leads(summary):
        steps.append("For a scorecard by lead time, keep the leads with --keep or preserve_dims.")
    standings = []
    for model, counts in plain.items():
        standings.append(f"{model} is {_standing_text(counts, reference)}")
        if any(ranking.fair for ranking in summary.rankings):
            allowed = _standing_text(fair[model], reference)
            standings[-1] += f" as issued, and {allowed} once the number of members is allowed for"
    headline = "; ".join(standings) or f"There is only the reference, {reference}"
    return Conclusion(
        "Which forecast is better for extremes?", f"{headline}.", Tone.OPEN, sentences, steps
    )


def _outcome(counts: Counter[Standing]) -> tuple[bool, bool]:
    """Whether a model is clearly better in some rows, and whether it is clearly worse in some."""
    return counts[Standing.BETTER] > 0, counts[Standing.WORSE] > 0


def _standing_text(counts: Counter[Standing], reference: str) -> str:
    """One model against the reference, with the number of rows if that does not hold in all."""
    better, worse = _outcome(counts)
    if counts[Standing.SELECTED_CASES] and not (better or worse):
        return f"not ranked against {reference}"
    text = f"{_OVERALL_STANDINGS[better, worse]} than {reference}"
    n_clear, n_rows = counts[Standing.BETTER] + counts[Standing.WORSE], counts.total()
    is_in_part = better != worse and n_clear < n_rows
    return f"{text} in {n_clear:,} of {n_rows:,} comparisons" if is_in_part else text


def _pools_leads(summary: Summary) -> bool:
    if not has_findings(summary.result):
        return False
    return any(finding.kind == GroupKind.LEAD for finding in findings_of(summary.result, [0])[0])


def _ranking_sentences(summary: Summary, subjects: Sequence[_Subject], reference: str) -> list[str]:
    rivals = [
        (subject, ranking)
        for subject, ranking in zip(subjects, summary.rankings, strict=True)
        if ranking.standing != Standing.REFERENCE
    ]
    if len(rivals) > _FEW_ROWS:
        counted = standings_text(summary).items()
        return [f"Against {reference}, {model} is {text} rows." for model, text in counted]
    return [
        f"{subject.text(with_model=False)}, {subject.model}: {ranking_text(ranking, reference)}."
        for subject, ranking in rivals
    ]


def _preference(standings: Mapping[str, Counter[Standing]], reference: str) -> str:
    if any(counts[Standing.SELECTED_CASES] for counts in standings.values()):
        return REMEDY_SENTENCES[Remedy.FILL_GAPS]
    outcomes = {model: _outcome(counts) for model, counts in standings.items()}
    winners = [model for model, (better, worse) in outcomes.items() if better and not worse]
    if len(winners) == 1:
        return f"Prefer {winners[0]} for these extremes."
    if set(outcomes.values()) == {(False, True)}:
        return f"Prefer {reference} for these extremes."
    if set(outcomes.values()) == {(False, False)}:
        return "To tell them apart, lower the threshold or use a longer archive."
    return "Choose by the leads and thresholds that matter to you."


def _calibration_text(verdicts: Sequence[Verdict], is_lower: bool) -> str:
    """One model's verdicts in a few words."""
    faulty = _faulty(verdicts)
    if faulty and len(verdicts) > 1:
        return f"a fault in {len(faulty)} of {len(verdicts)} rows, mostly {_usual_fault(faulty)}"
    if not faulty and any(verdict.status == Status.MINOR for verdict in verdicts):
        return "only minor faults"
    n_passed = sum(verdict.status == Status.PASS for verdict in verdicts)
    if 0 < n_passed < len(verdicts):
        return f"{PASSED} in {n_passed} of {len(verdicts)} rows, and the rest are undecided"
    return verdict_for_readers(verdicts[0], is_lower)


def _on_repair(repair: RepairVerdict, sentences: list[str]) -> Conclusion:
    command = "xtailcal apply" if repair.helps else "xtailcal apply --without-repair"
    return Conclusion(
        "Does the repair help?",
        f"{repair_headline(repair)}.",
        Tone.GOOD if repair.helps else Tone.BAD,
        [_capitalised(repair_reason(repair)), *sentences],
        [f"Issue forecasts with {command}.", "Keep watch on them with xtailcal monitor."],
    )


# Is it still right, and is it reliable?
# --------------------------------------


def _on_monitor(summary: Summary) -> Conclusion:
    rows = zip(_subjects(summary), summary.table.to_dict("records"), strict=True)
    rung = sorted((pair for pair in rows if pair[1]["alarm"]), key=lambda pair: -pair[1]["evalue"])
    sentences = [
        f"{subject.text()}, the alarm rang on {row['alarm_time']}: {row['verdict']}, "
        f"most likely since {row['fault_start']}."
        for subject, row in rung[:_FEW_ROWS]
    ]
    if len(rung) > _FEW_ROWS:
        sentences.append(f"{len(rung) - _FEW_ROWS} more have rung.")

    question, headline = "Is the forecast's tail still right?", alarm_headline(summary.result)
    if rings_overall(summary.result):
        steps = [
            "Find out what changed about then: the model, its post-processing or the observations.",
            "Run xtailcal assess on the starts since. Once the cause is mended, begin a new state.",
        ]
        return Conclusion(question, headline, Tone.BAD, sentences, steps)
    sentences.append(
        "That is no proof of calibration: too many forecast exceedances can take years to show."
    )
    return Conclusion(
        question, headline, Tone.GOOD, sentences, ["Run it again after the next start."]
    )


def _on_reliability(summary: Summary) -> Conclusion:
    rows = zip(_subjects(summary), summary.table.to_dict("records"), strict=True)
    sentences = [
        f"{subject.text()}, the Brier score is {row['brier']:.3g}, "
        f"of which recalibration could save {row['miscalibration']:.2g}."
        for subject, row in itertools.islice(rows, _FEW_ROWS)
    ]
    return Conclusion(
        "Do exceedances follow their probabilities?",
        "They do where the curve keeps to its band.",
        Tone.OPEN,
        sentences,
        ["For a verdict, run xtailcal assess."],
    )
