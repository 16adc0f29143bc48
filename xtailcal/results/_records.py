"""Verdicts, notes and remedies as records: enums and numbers, from which sentences are made."""

import enum
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from xtailcal._cutoffs import EVENTS_DUE_AT_SILENT_GAUGE
from xtailcal._flags import GroupKind, NoteCode


class Status(enum.StrEnum):
    """The column ``status`` of a summary."""

    FAULT = enum.auto()
    MINOR = enum.auto()
    PASS = enum.auto()
    UNDECIDED = enum.auto()


class Fault(enum.StrEnum):
    """The codes in the column ``faults`` of a summary. No code is a part of another.

    Their order gives the bits of ``verdict_faults``, so a new one goes last.
    """

    # Of the tail.
    TOO_FEW_FORECAST = enum.auto()
    TOO_MANY_FORECAST = enum.auto()
    TAIL_TOO_LIGHT = enum.auto()
    TAIL_TOO_HEAVY = enum.auto()
    EXCESSES_TOO_NARROW = enum.auto()
    EXCESSES_TOO_WIDE = enum.auto()
    # Of the whole distribution.
    FORECASTS_TOO_LOW = enum.auto()
    FORECASTS_TOO_HIGH = enum.auto()
    SPREAD_TOO_NARROW = enum.auto()
    SPREAD_TOO_WIDE = enum.auto()
    # Of groups of cases: the probabilities vary too much or too little, or the places differ.
    OVERCONFIDENT = enum.auto()
    UNDERCONFIDENT = enum.auto()
    PLACES_DIFFER = enum.auto()
    # The test rejects, and no measure says why.
    UNCLEAR = enum.auto()

    @staticmethod
    def of_occurrence(surplus: float) -> "Fault":
        """For a positive `surplus`, more exceedances came than were forecast."""
        return Fault.TOO_FEW_FORECAST if surplus > 0 else Fault.TOO_MANY_FORECAST

    @staticmethod
    def of_severity(surplus: float) -> "Fault":
        """For a positive `surplus`, the exceedances were larger than forecast."""
        return Fault.TAIL_TOO_LIGHT if surplus > 0 else Fault.TAIL_TOO_HEAVY


class Shortage(enum.Enum):
    """What the data lack, where a verdict is undecided."""

    CASES = enum.auto()
    BLOCKS = enum.auto()
    EVENTS = enum.auto()
    INDEPENDENT_EVENTS = enum.auto()
    # The interval of the occurrence ratio excludes 1, but the test does not reject.
    EVIDENCE = enum.auto()
    # Too many of the events lie in cases that could not be judged.
    FORECASTS = enum.auto()
    # A cell of a map shows no fault of its own, but lies in a region that has one.
    SOUND_REGION = enum.auto()
    # A single run states no probabilities.
    DISTRIBUTION = enum.auto()


class Finding(NamedTuple):
    """One group of cases, examined. docs/results.md describes the variables ``finding_*``."""

    kind: GroupKind
    group: str
    n_exceedances: float
    expected_exceedances: float
    calibrated_exceedances: float
    ratio: float
    ratio_lower: float
    ratio_upper: float
    far_ratio_lower: float
    far_ratio_upper: float
    mean_excess_pit: float
    occurrence_pvalue: float
    severity_pvalue: float
    deviance: float
    lat_min: float
    lat_max: float
    lon_min: float
    lon_max: float
    # What its label depends on: whether the forecast has members, and where winter is.
    has_members: bool = False
    hemisphere: str = ""

    @property
    def pvalue(self) -> float:
        return float(np.fmin(self.occurrence_pvalue, self.severity_pvalue))

    def faults(self, alpha: float) -> tuple[Fault, ...]:
        """Those that its tests show at the level `alpha`."""
        faults = []
        if self.occurrence_pvalue <= alpha:
            faults.append(self._occurrence_fault)
        if self.severity_pvalue <= alpha:
            faults.append(Fault.of_severity(self.mean_excess_pit - 0.5))
        return tuple(faults)

    @property
    def _occurrence_fault(self) -> Fault:
        if self.kind == GroupKind.TREND:
            return Fault.OVERCONFIDENT if self.ratio > 1 else Fault.UNDERCONFIDENT
        if self.kind == GroupKind.SCATTER:
            return Fault.PLACES_DIFFER
        return Fault.of_occurrence(self.ratio - 1)

    @property
    def is_silent_gauge(self) -> bool:
        """Whether it is a place that has had no event at all, where that can hardly be chance."""
        has_none = self.n_exceedances == 0 and self.ratio_upper < 1
        is_due = self.expected_exceedances >= EVENTS_DUE_AT_SILENT_GAUGE
        return self.kind == GroupKind.PLACE and has_none and is_due

    def has_clear_ratio(self, alpha: float) -> bool:
        """Whether its test of occurrence rejects, and its interval agrees."""
        return self.occurrence_pvalue <= alpha and not self.ratio_lower <= 1 <= self.ratio_upper

    def is_within(self, tolerance: float, *, far_too: bool) -> bool:
        """Whether its interval lies within this factor of 1, and `far_too` that for far events."""
        limits = [self.ratio_lower, self.ratio_upper]
        if far_too:
            limits += [self.far_ratio_lower, self.far_ratio_upper]
        return all(1 / tolerance <= limit <= tolerance for limit in limits)


class GroupFault(NamedTuple):
    """A finding that shows a fault."""

    finding: Finding
    faults: tuple[Fault, ...]
    is_probable: bool = False  # whether its own test falls short of the level


class Note(NamedTuple):
    """Something that the reader of a verdict should know.

    Rows whose notes differ only in their `numbers` share one footnote.
    """

    code: NoteCode
    numbers: tuple[float, ...] = ()
    details: tuple[str, ...] = ()  # names and units

    @classmethod
    def verbatim(cls, text: str) -> "Note":
        return cls(NoteCode.VERBATIM, details=(text,))


@dataclass(frozen=True)
class Verdict:
    """Whether one row of a result has a fault, and which."""

    status: Status
    faults: tuple[Fault, ...] = ()
    # Those of `faults` that are only the likeliest explanation.
    probable: tuple[Fault, ...] = ()
    # Faults of the whole distribution that push the tail the way in which it is off.
    causes: tuple[Fault, ...] = ()
    # For an undecided row.
    shortage: Shortage | None = None
    # For a row that passes.
    ruled_out: Note | None = None
    # The group of cases that explains most, and any other that completes its story. The `faults`
    # above are those of all cases together.
    groups: tuple[GroupFault, ...] = ()
    # For a row with a fault, all groups that were examined.
    findings: tuple[Finding, ...] = ()
    # For a cell of a map, the faulty region in which it lies.
    region: GroupFault | None = None
    # A fault at a further threshold of the range, beside the others.
    further: GroupFault | None = None

    @property
    def codes(self) -> tuple[Fault, ...]:
        """All faults that it names, the leading one first."""
        of_groups = [fault for group in self.groups for fault in group.faults]
        further = self.further.faults if self.further else ()
        return tuple(dict.fromkeys([*of_groups, *self.faults, *self.causes, *further]))


class Trust(enum.Enum):
    """What is known at one threshold of a range."""

    TRUSTED = enum.auto()
    TOO_FEW_FORECAST = enum.auto()
    TOO_MANY_FORECAST = enum.auto()
    # The number of all events is right, but the verdict has a fault that this number does not show.
    OTHER_FAULT = enum.auto()
    # The verdict has a fault, and the band is too wide to confirm or to clear it.
    FAULT_IN_VERDICT = enum.auto()
    # Too many of the events lie outside the points of quantiles or probabilities.
    OUTSIDE_POINTS = enum.auto()
    UNDECIDED = enum.auto()

    @property
    def status(self) -> str:
        """The column ``status`` of `trust_range`."""
        if self in (Trust.TOO_FEW_FORECAST, Trust.TOO_MANY_FORECAST):
            return "fault"
        return "trusted" if self == Trust.TRUSTED else "undecided"


class RangePoint(NamedTuple):
    """One threshold of a range. docs/results.md describes the variables ``range_*``."""

    quantile: float
    threshold: float
    n_exceedances: float
    expected_exceedances: float
    ratio: float
    lower: float
    upper: float
    n_left_out: float
    least_ratio: float
    most_ratio: float
    pvalue: float
    # The flat position, among the thresholds of the call, of the one that lies below it.
    below: int = 0
    trust: Trust = Trust.UNDECIDED

    def is_within(self, tolerance: float) -> bool:
        """Whether two one-sided tests put its ratio within this factor of 1."""
        return 1 / tolerance <= self.least_ratio and self.most_ratio <= tolerance


class Standing(enum.StrEnum):
    """The column ``ranking`` of a comparison's summary."""

    REFERENCE = enum.auto()
    BETTER = enum.auto()
    WORSE = enum.auto()
    SAME = enum.auto()
    NO_CLEAR_DIFFERENCE = enum.auto()
    TOO_FEW_EVENTS = enum.auto()
    SELECTED_CASES = enum.auto()
    NO_SCORE = enum.auto()
    NO_CASES = enum.auto()


class Ranking(NamedTuple):
    """How one model's score stands against the reference's."""

    standing: Standing
    score: str  # the name of the variable that decides: "twcrps" or "brier"
    reference_score: float
    difference: float
    # The confidence limits of the difference, as shares of the reference's score if that is not 0.
    lower: float
    upper: float
    # The same by the fair twCRPS, where the plain scores favour some ensemble for its size.
    fair: "Ranking | None" = None


class RepairOutcome(enum.StrEnum):
    """What cross-validation says of a model's repair of the tail. Models store it."""

    HELPS = enum.auto()
    NO_CLEAR_GAIN = enum.auto()
    DOES_NOT_HELP = enum.auto()
    TOO_FEW_EXCEEDANCES = enum.auto()
    NO_FAULT_TO_REPAIR = enum.auto()


class RepairVerdict(NamedTuple):
    """The outcome of a repair, with the figures behind it."""

    outcome: RepairOutcome
    skill: float  # the share of EMOS's threshold-weighted CRPS that the repair saves
    miscalibration_before: float
    miscalibration_after: float
    # Models of earlier releases have no logarithmic score.
    log_score_skill: float = np.nan
    log_score_pvalue: float = np.nan
    has_fault_before: bool = False
    has_fault_after: bool = False

    @property
    def helps(self) -> bool:
        return self.outcome == RepairOutcome.HELPS


class Alarm(NamedTuple):
    """One row of a monitor. Times are numbers as `times_as_numbers` gives them, or NaN."""

    evalue: float
    time: float
    fault_start: float  # the most likely change point
    verdict: Verdict
    notes: list[Note]


class Remedy(enum.Enum):
    """What to do next about the verdicts of an evaluation."""

    CONFIRM_WITH_ASSESS = enum.auto()
    FILL_GAPS = enum.auto()
    CORRECT_WHOLE_DISTRIBUTION = enum.auto()
    REPAIR_TAIL = enum.auto()
    REPAIR_BY_GROUP = enum.auto()
    CHECK_PARTS_OF_EVENT = enum.auto()
    GATHER_EVENTS = enum.auto()
    COMPARE = enum.auto()
    MONITOR = enum.auto()
