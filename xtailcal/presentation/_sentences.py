"""The words for each verdict, note, ranking and remedy.

Programs match the phrases of the verdicts and rankings, so those stay as they were released.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import xarray as xr

from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_INDEPENDENT, UNFORESEEN_PROBABILITY
from xtailcal._errors import Message, option
from xtailcal._flags import GroupKind, NoteCode
from xtailcal.cf.times import start_text, times_as_numbers
from xtailcal.results import (
    Fault,
    Finding,
    GroupFault,
    Note,
    Ranking,
    Remedy,
    RepairOutcome,
    RepairVerdict,
    Shortage,
    Standing,
    Status,
    Verdict,
    rings_overall,
)

SCORE_NAMES = {"twcrps": "twCRPS", "brier": "Brier score", "fair_twcrps": "fair twCRPS"}
PASSED = "no fault detected"

FAULT_PHRASES = {
    Fault.TOO_FEW_FORECAST: "exceedances forecast too rarely",
    Fault.TOO_MANY_FORECAST: "exceedances forecast too often",
    Fault.TAIL_TOO_LIGHT: "tail too light",
    Fault.TAIL_TOO_HEAVY: "tail too heavy",
    Fault.EXCESSES_TOO_NARROW: "spread of the excesses too narrow",
    Fault.EXCESSES_TOO_WIDE: "spread of the excesses too wide",
    Fault.FORECASTS_TOO_LOW: "forecasts too low",
    Fault.FORECASTS_TOO_HIGH: "forecasts too high",
    Fault.SPREAD_TOO_NARROW: "spread too narrow",
    Fault.SPREAD_TOO_WIDE: "spread too wide",
    Fault.OVERCONFIDENT: "overconfident",
    Fault.UNDERCONFIDENT: "underconfident",
    Fault.PLACES_DIFFER: "the places differ",
    Fault.UNCLEAR: "off the diagonal, in no clear direction",
}
SHORTAGE_PHRASES = {
    Shortage.CASES: "no cases",
    Shortage.BLOCKS: "too few blocks to tell",
    Shortage.EVENTS: "too few events to tell",
    Shortage.INDEPENDENT_EVENTS: "too few independent events to tell",
    Shortage.EVIDENCE: "a fault in occurrence is possible, but not shown",
    Shortage.FORECASTS: "too many events could not be judged",
    Shortage.DISTRIBUTION: "a single run has no calibration to judge",
    Shortage.SOUND_REGION: "its region has a fault",
}
# A fault in a group of cases is followed by where it is, and so has a shorter phrase.
_GROUP_PHRASES = FAULT_PHRASES | {
    Fault.TOO_FEW_FORECAST: "too few forecast",
    Fault.TOO_MANY_FORECAST: "too many forecast",
}
_EXPLANATIONS = {
    Fault.OVERCONFIDENT: "low probabilities are too low, and high ones too high",
    Fault.UNDERCONFIDENT: "low probabilities are too high, and high ones too low",
    Fault.PLACES_DIFFER: "some have far more events for their forecasts than others",
}
_SEASON_NAMES = {
    "north": {"DJF": "winter", "MAM": "spring", "JJA": "summer", "SON": "autumn"},
    "south": {"DJF": "summer", "MAM": "autumn", "JJA": "winter", "SON": "spring"},
    "": {
        "DJF": "December to February",
        "MAM": "March to May",
        "JJA": "June to August",
        "SON": "September to November",
    },
}
REMEDY_SENTENCES = {
    Remedy.CONFIRM_WITH_ASSESS: (
        "Check the faults with xtailcal assess, as these settings can reject a perfect forecast."
    ),
    Remedy.FILL_GAPS: (
        "Find out why the forecast is missing, or states no probability, when events come."
    ),
    Remedy.CORRECT_WHOLE_DISTRIBUTION: (
        "Correct its bias and spread first, and then its tail: xtailcal fit does both."
    ),
    Remedy.REPAIR_TAIL: "Repair its tail with xtailcal fit, which also says whether that helps.",
    Remedy.REPAIR_BY_GROUP: (
        "The fault is not the same everywhere, so correct it by lead, season or place, and check "
        "the observations where it is worst."
    ),
    Remedy.CHECK_PARTS_OF_EVENT: (
        "Assess the values that the event is made of. If they pass, the fault lies in how the "
        "members join them, which xtailcal fit at each place cannot mend."
    ),
    Remedy.GATHER_EVENTS: (
        "Where events are too few, lower the threshold, pool more places, or use a longer archive."
    ),
    Remedy.COMPARE: (
        "A climatology can pass too: xtailcal compare says whether it beats another forecast."
    ),
    Remedy.MONITOR: "Keep watch on it with xtailcal monitor.",
}

_RANKS, _AUTOMATIC_BLOCKS = option("method", "rank"), option("block", "auto")
_LEAVE_OUT = Message('quantile_threshold(leave_out="auto")', "--leave-out auto")
# The notes that hold no number and no name.
_FIXED_NOTES = {
    NoteCode.ECDF_ENSEMBLE: (
        "Even a perfect ensemble looks too light or too narrow by its ecdf: use " + _RANKS + "."
    ),
    NoteCode.STRATA_OF_MEMBERS: (
        "Ranks are not uniform within strata that are made of the members: "
        "stratify by exceedance_probability(with_obs=True)."
    ),
    NoteCode.INTERPOLATED_POINTS: (
        "The straight lines between the forecast's points are judged with it: "
        "interpolate=None assumes no shape."
    ),
    NoteCode.IN_SAMPLE_THRESHOLDS: (
        "Quantiles of the evaluated observations bias all places alike: use "
        + _LEAVE_OUT
        + ", as assess does."
    ),
    NoteCode.NO_BLOCKS: (
        "Cases that share their weather are taken as independent: use " + _AUTOMATIC_BLOCKS + "."
    ),
    NoteCode.CORRELATED_BLOCKS: (
        "Errors last from one block to the next, as the weather may: use " + _AUTOMATIC_BLOCKS + "."
    ),
    NoteCode.ROUNDED_OBSERVATIONS: (
        "The observations are rounded, and the forecast may not be: use "
        + option("resolution", "auto")
        + "."
    ),
    NoteCode.WRONG_INFINITY: "For the lower tail, standard calibration is the threshold inf.",
    NoteCode.ARCHIVE_TOO_SHORT: (
        f"Only gross faults show in fewer than {FEWEST_BLOCKS} blocks: use a longer archive."
    ),
    NoteCode.BLOCKS_TOO_LONG: (
        f"Only gross faults show in fewer than {FEWEST_BLOCKS} blocks: use shorter blocks."
    ),
    NoteCode.FEW_STORMS: (
        f"The exceedances come together, and count as fewer than "
        f"{FEWEST_INDEPENDENT} independent ones: use a lower threshold or a longer archive."
    ),
    NoteCode.FEW_HEAVY_WEIGHTS: (
        "A few heavy weights hold most exceedances: use a lower threshold or a longer archive."
    ),
    NoteCode.FAIR_AND_PLAIN_SCORES: (
        "Some ensembles have fair scores and others plain ones, which are higher: give all "
        + _RANKS
        + "."
    ),
    NoteCode.UNKNOWN_LEAD: (
        "The forecasts state no lead time, and are taken to verify before the next is issued. "
        "Longer ones share their errors, which can ring the alarm: give it, as in "
        + option("lead", "72h")
        + "."
    ),
    NoteCode.NO_AREA_WEIGHTS: (
        "These weights take the place of the cells' areas: for both, give "
        + Message('weights=["auto", mask]', "--weights auto --weights MASK")
        + "."
    ),
    NoteCode.NEAR_THE_LEVEL: (
        "The p-value is near the level, so another " + option("seed") + " may change this verdict."
    ),
    NoteCode.EXTRAPOLATED_BRIER: (
        "Where the threshold lies outside the forecast's points, its Brier score takes an "
        "exponential tail, so that all cases are scored."
    ),
    NoteCode.INFINITE_TWCRPS: "The twCRPS is infinite, as the forecast's tail is so heavy.",
    NoteCode.TOO_FEW_MEMBERS: "Fair scores need two members in every case.",
    NoteCode.NO_TAIL_TO_SCORE: (
        "There is no twCRPS, as the forecast does not say how large an extreme will be: "
        'extrapolate="exponential" assumes a tail.'
    ),
}


def fault_phrase(verdict: Verdict, fault: Fault) -> str:
    """One of a verdict's faults, marked if it is only probable."""
    if fault in verdict.probable:
        return f"{FAULT_PHRASES[fault]} (probably)"
    return FAULT_PHRASES[fault]


def group_label(finding: Finding) -> str:
    """The column ``group`` of the findings."""
    if finding.kind != GroupKind.LOWEST_PROBABILITY:
        return finding.group
    return "no member" if finding.has_members else f"under {UNFORESEEN_PROBABILITY:.0%}"


def where_text(finding: Finding) -> str:
    """The group as it follows a fault."""
    match finding.kind:
        case GroupKind.ALL:
            return "over all places"
        case GroupKind.LOWEST_PROBABILITY if finding.has_members:
            return "where no member had the event"
        case GroupKind.LOWEST_PROBABILITY | GroupKind.PROBABILITY:
            return f"where the probability was {group_label(finding)}"
        case GroupKind.LEAD:
            return f"at lead {finding.group}"
        case GroupKind.SEASON:
            return f"in {_SEASON_NAMES[finding.hemisphere][finding.group]} ({finding.group})"
        case GroupKind.REGION:
            return f"in the region {finding.group}"
        case GroupKind.THRESHOLD:
            return finding.group
    return f"at {finding.group}"


def group_phrase(group: GroupFault) -> str:
    """What is wrong and where, without numbers."""
    faults = " and ".join(_GROUP_PHRASES[fault] for fault in group.faults)
    phrase = faults if group.faults[0] in _EXPLANATIONS else f"{faults} {where_text(group.finding)}"
    return f"{phrase} (probably)" if group.is_probable else phrase


def group_text(group: GroupFault) -> str:
    """What is wrong, where, and by how much."""
    finding, fault = group.finding, group.faults[0]
    if fault in _EXPLANATIONS:
        return f"{group_phrase(group)}: {_EXPLANATIONS[fault]}"
    if fault in (Fault.TAIL_TOO_LIGHT, Fault.TAIL_TOO_HEAVY):
        return f"{group_phrase(group)}: mean excess PIT {finding.mean_excess_pit:.2f} against 0.5"
    counts = _counts(finding.n_exceedances, finding.calibrated_exceedances, finding.ratio)
    if finding.has_members and finding.kind.by == "probability":
        counts += " if calibrated"
    return f"{group_phrase(group)}: {counts}"


def _counts(observed: float, expected: float, ratio: float) -> str:
    events = "event" if observed == 1 else "events"
    text = f"{observed:.0f} {events} against {expected:.{1 if expected < 10 else 0}f}"
    return text + _weighted_ratio(observed, expected, ratio)


def _weighted_ratio(observed: float, expected: float, ratio: float) -> str:
    """Counts have no weights. Where that makes a difference, this adds the ratio that does."""
    return (
        f" ({ratio:.2f} times as many by weight)" if is_weighted(observed, expected, ratio) else ""
    )


def is_weighted(observed: float, expected: float, ratio: float) -> bool:
    """Whether a `ratio` differs visibly from that of the counts."""
    return expected > 0 and abs(observed / expected - ratio) > 0.005


def leading_phrase(verdict: Verdict) -> str:
    """The first part of `verdict_text` without its numbers, by which many rows are counted."""
    if verdict.shortage is not None:
        return SHORTAGE_PHRASES[verdict.shortage]
    if verdict.status == Status.PASS:
        return PASSED
    if verdict.groups:
        return group_phrase(verdict.groups[0])
    return fault_phrase(verdict, verdict.faults[0])


def verdict_text(verdict: Verdict) -> str:
    """The column ``verdict`` of a summary."""
    if not verdict.codes:
        return leading_phrase(verdict)
    of_all_cases = [fault_phrase(verdict, fault) for fault in verdict.faults]
    if verdict.groups and of_all_cases:
        of_all_cases[0] = f"in all cases together, {of_all_cases[0]}"
    parts = [*map(group_text, verdict.groups), *of_all_cases]
    if verdict.causes:
        parts.append("overall, " + " and ".join(FAULT_PHRASES[fault] for fault in verdict.causes))
    if verdict.further:
        parts.append(f"further out, {group_text(verdict.further)}")
    return "; ".join(parts)


def verdict_for_readers(verdict: Verdict, is_lower: bool) -> str:
    """As `verdict_text`, but a bias that runs against the tail's fault is said to do so."""
    if verdict.codes[:1] not in [(Fault.TOO_FEW_FORECAST,), (Fault.TOO_MANY_FORECAST,)]:
        return verdict_text(verdict)
    # Too few events in the upper tail, or too many in the lower, suggest values that are too low.
    suggests_low = (verdict.codes[0] == Fault.TOO_FEW_FORECAST) != is_lower
    opposite = Fault.FORECASTS_TOO_HIGH if suggests_low else Fault.FORECASTS_TOO_LOW
    if opposite not in verdict.causes:
        return verdict_text(verdict)
    rest = replace(verdict, causes=tuple(x for x in verdict.causes if x != opposite))
    side = "high" if suggests_low else "low"
    return f"{verdict_text(rest)}; its average value, though, is too {side}"


def note_text(*alike: Note) -> str:
    """A note as a sentence. Of several that differ only in their numbers, it gives the ranges."""
    note = alike[0]
    if note.code in _FIXED_NOTES:
        return _FIXED_NOTES[note.code]
    match note.code, note.details:
        case NoteCode.VERBATIM | NoteCode.PAIRING_DOUBT, (text,):
            return text
        case NoteCode.RULED_OUT, _:
            return f"Ruled out: {ruled_out_text(*alike)}."
        case NoteCode.MINOR, _:
            return (
                "The fault is minor: the number of events is right to within a factor of "
                f"{_range(alike, 'g')}."
            )
        case NoteCode.FAULTY_REGION, (region, fault, *beyond):
            subject = f"Its region, {region}," if region else "The map as a whole"
            counts = f"{_range(alike)} events against {_range(alike, position=1)}"
            if any(is_weighted(*each.numbers) for each in alike):
                counts += f" ({_range(alike, '.2f', 2)} times as many by weight)"
            phrase = " ".join([FAULT_PHRASES[Fault(fault)], *beyond])
            return f"{subject} has a fault: {phrase}, with {counts}."
        case NoteCode.CROSSING, (Fault.TOO_MANY_FORECAST,):
            return (
                "The forecast overstates the moderate events and understates the most extreme "
                "ones, so no single shift can mend it."
            )
        case NoteCode.CROSSING, _:
            return (
                "The forecast understates the moderate events and overstates the most extreme "
                "ones, so no single shift can mend it."
            )
        case NoteCode.DEPENDENCE, joins:
            return (
                f"A possible cause is the dependence between {' or '.join(joins)}: members that "
                "are right for each alone may go together too little or too much. Fitting each on "
                "its own cannot mend that."
            )
        case NoteCode.NEAR_MISS, _:
            return (
                "The interval of the occurrence ratio misses 1, but the test does not reject, and "
                f"the number of events is right to within a factor of {_range(alike, 'g')}."
            )
        case NoteCode.SEVERITY_NOT_TESTED, _:
            return (
                "Severity could not be tested, so the events may be far larger than forecast: "
                f"{_range(alike)} of the {_range(alike, position=1)} say anything about it."
            )
        case NoteCode.UNJUDGED_EVENTS, _:
            return (
                f"{_range(alike)} of {_range(alike, position=1)} events are not judged, as they "
                f"lie in the {_range(alike, '.2g', 2)}% of the cases that lack a forecast."
            )
        case NoteCode.BOUND_EXCEEDED | NoteCode.BOUND_NOT_REACHED, _:
            side = "most" if note.code == NoteCode.BOUND_EXCEEDED else "least"
            return (
                f"Those cases had {_range(alike)} events, where the forecast expects at {side} "
                f"{_range(alike, '.1f', 1)}."
            )
        case NoteCode.QUANTILE_BEYOND_RECORD, (level,):
            return (
                f"A record of {_range(alike)} values is too short for the {level} quantile, which "
                "is really about its most extreme value: use a longer one, or a lower level."
            )
        case NoteCode.SILENT_GAUGE, (place,):
            where = f" at {place}" if place else ""
            return (
                f"No event at all was observed{where}, against {_range(alike)} expected: check the "
                "gauge before you blame the forecast."
            )
        case NoteCode.MERGED_BLOCKS, _:
            return (
                "The forecast's errors last longer than the weather, so the blocks were made "
                f"{_range(alike)} times as long."
            )
        case NoteCode.UNFORESEEN_BY_ECDF, _:
            return (
                f"No member foresaw {_range(alike, '.1f')}% of the exceedances, which makes even a "
                "perfect ensemble look too light: use " + _RANKS + "."
            )
        case NoteCode.BLOCKS_SHORTER_THAN_LEADS, _:
            return (
                f"The pooled leads span {_range(alike)} starts, which is long for these blocks: "
                "use " + _AUTOMATIC_BLOCKS + "."
            )
        case NoteCode.MIXED_RESOLUTION, (step,):
            return (
                f"Some readings are multiples of {step} and others are finer, for which no "
                "allowance can be made: " + option("resolution", step) + " rounds all alike."
            )
        case NoteCode.EXCEEDANCES_WITHOUT_FORECAST, (tail,):
            lie = "are below" if tail == "lower" else "exceed"
            return f"{_range(alike)} observations {lie} the threshold, but have no forecast."
        case NoteCode.NO_EXCEEDANCES, (tail, units):
            lies = "is below" if tail == "lower" else "exceeds"
            stated = f"the data's units are '{units}'" if units else "the data state no units"
            return f"No observation {lies} the threshold; {stated}."
        case NoteCode.BEYOND_LAST_POINT, _:
            return f"{_range(alike)} exceedances fell beyond the forecast's last point."
        case NoteCode.THRESHOLD_OUTSIDE_POINTS, _:
            return (
                f"{_range(alike)} exceedances are left out with the cases in which the threshold "
                "lies outside a forecast's points."
            )
        case NoteCode.UNEQUAL_ENSEMBLES, _:
            sizes = " and ".join(f"{size:.0f}" for size in note.numbers)
            return (
                f"Ensembles of different sizes ({sizes} members) are compared by plain scores, "
                "which favour the larger: " + _RANKS + " gives fair ones."
            )
        case NoteCode.ABSURD_READING, (value, start, place):
            where = f" at {place}" if place else ""
            return (
                f"The reading of {value}{where}, for the start of {start}, lies far beyond all "
                "before it: check that it is no typing error."
            )
        case NoteCode.REFITTED, (start,):
            return (
                f"The model was refitted or replaced from the start of {start} on. The evidence "
                "goes on from that on the earlier model."
            )
        case NoteCode.SKIPPED_BETS, _:
            return (
                f"{_range(alike)} bets were left out, as their starts came closer than the "
                "first two."
            )
    raise ValueError(f"There is no sentence for the note {note}.")


def ruled_out_text(*alike: Note) -> str:
    """The sizes of fault that a passed forecast does not have."""
    phrases = {
        "occurrence_ratio": ("occurrence off by a factor over", ".3g"),
        "mean_excess_pit": ("mean excess PIT off by over", ".2g"),
    }
    return "; ".join(
        f"{phrases[name][0]} {_range(alike, phrases[name][1], position)}"
        for position, name in enumerate(alike[0].details)
    )


def _range(notes: Sequence[Note], form: str = ".0f", position: int = 0) -> str:
    """The lowest to the highest of one of the notes' numbers."""
    numbers = [note.numbers[position] for note in notes]
    low, high = format(min(numbers), form), format(max(numbers), form)
    return low if low == high else f"{low} to {high}"


def ranking_text(ranking: Ranking, reference: str) -> str:
    """The column ``comparison`` of a summary."""
    if ranking.fair is not None:
        plain, fair = (
            ranking_text(x, reference) for x in (ranking._replace(fair=None), ranking.fair)
        )
        return f"{plain}; allowing for the number of members, {fair}"
    score, base = SCORE_NAMES[ranking.score], ranking.reference_score
    difference = ranking.difference / base if base > 0 else ranking.difference
    change = f"{score} {_change(difference, base)}"
    match ranking.standing:
        case Standing.REFERENCE:
            return "the reference"
        case Standing.NO_CASES:
            return "no cases"
        case Standing.NO_SCORE:
            return "no score to compare by"
        case Standing.SELECTED_CASES:
            return "not ranked, as a model lacks its forecast when events come"
        case Standing.SAME:
            return f"the same {score} as {reference}"
        case Standing.TOO_FEW_EVENTS:
            return f"too few independent events to rank against {reference} ({change})"
        case Standing.NO_CLEAR_DIFFERENCE:
            interval = f"{_change(ranking.lower, base)} to {_change(ranking.upper, base)}"
            return f"no clear difference from {reference}: {score} from {interval}"
    if base > 0:
        least, most = sorted([abs(ranking.lower), abs(ranking.upper)])
        change += f" ({_percent(least)} to {_percent(most)})"
    side = "better" if ranking.standing == Standing.BETTER else "worse"
    return f"{side} than {reference}: {change}"


def _change(difference: float, base: float) -> str:
    """A difference of scores, which is a share if the reference's score `base` is positive."""
    size = _percent(abs(difference)) if base > 0 else f"{abs(difference):.2g}"
    return f"{size} lower" if difference < 0 else f"{size} higher"


def _percent(share: float) -> str:
    """With two significant digits, or more from 100% on."""
    return f"{share:.0%}" if share >= 0.0995 else f"{100 * share:.2g}%"


def repair_headline(repair: RepairVerdict) -> str:
    """Whether a repair helps, without a full stop."""
    if repair.outcome == RepairOutcome.NO_CLEAR_GAIN:
        return "The repair does not help beyond chance"
    return "The repair helps" if repair.helps else "The repair does not help"


def repair_reason(repair: RepairVerdict) -> str:
    """Why a repair helps or does not, as it would follow a colon."""
    if repair.outcome == RepairOutcome.TOO_FEW_EXCEEDANCES:
        return "it has too few exceedances. Try a lower threshold."
    if repair.outcome == RepairOutcome.NO_FAULT_TO_REPAIR:
        if repair.has_fault_before:
            return "EMOS has a fault, but none that it can mend, so the model is EMOS alone."
        return "EMOS leaves no fault to repair, so the model is EMOS alone."

    def change(skill: float) -> str:
        return f"{_percent(abs(skill))} {'lower' if skill > 0 else 'higher'}"

    text = (
        f"the twCRPS is {change(repair.skill)} than that of EMOS, and the miscalibration "
        f"goes from {repair.miscalibration_before:.3f} to {repair.miscalibration_after:.3f}."
    )
    if math.isfinite(repair.log_score_pvalue):
        text += (
            " The censored logarithmic score, which sees the tail better, is "
            f"{change(repair.log_score_skill)} (p = {repair.log_score_pvalue:.2g})."
        )
    if repair.has_fault_after:
        return f"{text} A fault is found in the repaired forecast."
    if repair.has_fault_before:
        return f"{text} EMOS has a fault, and none is found once it is repaired."
    return text


def repair_text(repair: RepairVerdict) -> str:
    """The outcome of a repair in full, with any advice."""
    text = f"{repair_headline(repair)}: {repair_reason(repair)}"
    if repair.outcome not in (RepairOutcome.DOES_NOT_HELP, RepairOutcome.NO_CLEAR_GAIN):
        return text
    return f"{text} Apply the model with " + Message("repaired=False", "--without-repair") + "."


def alarm_headline(result: xr.Dataset) -> str:
    """Whether a monitor has rung, and up to which start it has looked."""
    starts = result[result.attrs["time"]]
    up_to = f"up to the start of {start_text(times_as_numbers(starts)[-1], starts)}"
    if rings_overall(result):
        return f"ALARM: the tail has gone wrong, by the evidence {up_to}."
    if result["alarm"].any():
        return f"No alarm, {up_to}. Some places have rung, but among so many that may be chance."
    return f"No alarm, {up_to}."
