"""The codes that saved files store and that commands take, and which therefore never change."""

import enum
from typing import Any

from xtailcal._errors import InputError
from xtailcal._version import __version__

# Raise this only together with a migration and a saved file among the tests. A file states the
# lowest version that reads it rightly. Version 2 is of seasonal coefficients and of the states of
# monitors that ring for material faults, and version 3 of condensed ensembles.
FORMAT_VERSION = CONDENSED_FORMAT_VERSION = 3


def require_known_version(saved: Any) -> None:
    """Refuse a Dataset or a DataArray that a later release has written in a newer format."""
    version = saved.attrs.get("xtailcal_format_version", 1)
    if version > FORMAT_VERSION:
        raise InputError(
            f"This file has format version {version}, and xtailcal {__version__} reads up to "
            f"{FORMAT_VERSION}: upgrade xtailcal."
        )


class ForecastKind(enum.IntEnum):
    """How a forecast's probability integral transforms (PITs) were found."""

    DISTRIBUTION = 0
    ECDF_ENSEMBLE = 1
    RANK_ENSEMBLE = 2
    POINTS = 3
    # A deterministic forecast, which is scored and not judged.
    SINGLE_RUN = 4

    @property
    def is_ensemble(self) -> bool:
        return self in (ForecastKind.ECDF_ENSEMBLE, ForecastKind.RANK_ENSEMBLE)


class Reason(enum.IntEnum):
    """Why a p-value or an interval is NaN."""

    NONE = 0
    NO_CASES = 1
    TOO_FEW_EXCEEDANCES = 2
    TOO_FEW_BLOCKS = 3
    TOO_FEW_INDEPENDENT_EVENTS = 4


class ScoreReason(enum.IntEnum):
    """Why a score, or the test of its difference from the reference, is NaN."""

    NONE = 0
    NO_CASES = 1
    NOT_DEFINED = 2
    REFERENCE_NOT_DEFINED = 3
    TOO_FEW_BLOCKS = 4
    TOO_FEW_DIFFERENCES = 5
    TOO_FEW_EVENTS = 6


class FitFlag(enum.IntEnum):
    """Whether a repair of the tail was fitted, and if not, why."""

    FITTED = 0
    TOO_FEW_EXCEEDANCES = 1
    NO_FAULT_TO_REPAIR = 2


class GroupKind(enum.IntEnum):
    """What defines a group of cases that `assess` examines."""

    ALL = 0
    # Exceedances in this group are the unforeseen ones.
    LOWEST_PROBABILITY = 1
    PROBABILITY = 2
    # All cases, weighted towards the low probabilities.
    TREND = 3
    LEAD = 4
    SEASON = 5
    REGION = 6
    PLACE = 7
    # The differences between all places.
    SCATTER = 8
    # All cases, at a further threshold of the range. No result stores it.
    THRESHOLD = 9

    @property
    def by(self) -> str:
        """Its entry in the column ``by`` of `findings`."""
        if self in (GroupKind.LOWEST_PROBABILITY, GroupKind.TREND):
            return "probability"
        return "place" if self == GroupKind.SCATTER else self.name.lower()


class NoteCode(enum.StrEnum):
    """What a note beside a verdict is about. `presentation` has the sentence for each."""

    # Why a perfect forecast may have been rejected.
    ECDF_ENSEMBLE = enum.auto()
    UNFORESEEN_BY_ECDF = enum.auto()
    STRATA_OF_MEMBERS = enum.auto()
    INTERPOLATED_POINTS = enum.auto()
    IN_SAMPLE_THRESHOLDS = enum.auto()
    NO_BLOCKS = enum.auto()
    BLOCKS_SHORTER_THAN_LEADS = enum.auto()
    CORRELATED_BLOCKS = enum.auto()
    ROUNDED_OBSERVATIONS = enum.auto()
    MIXED_RESOLUTION = enum.auto()
    # The two sides may not belong together.
    PAIRING_DOUBT = enum.auto()
    # What limits the data.
    EXCEEDANCES_WITHOUT_FORECAST = enum.auto()
    NO_EXCEEDANCES = enum.auto()
    WRONG_INFINITY = enum.auto()
    ARCHIVE_TOO_SHORT = enum.auto()
    BLOCKS_TOO_LONG = enum.auto()
    FEW_STORMS = enum.auto()
    FEW_HEAVY_WEIGHTS = enum.auto()
    BEYOND_LAST_POINT = enum.auto()
    THRESHOLD_OUTSIDE_POINTS = enum.auto()
    BOUND_EXCEEDED = enum.auto()
    BOUND_NOT_REACHED = enum.auto()
    UNJUDGED_EVENTS = enum.auto()
    SEVERITY_NOT_TESTED = enum.auto()
    QUANTILE_BEYOND_RECORD = enum.auto()
    SILENT_GAUGE = enum.auto()
    NO_AREA_WEIGHTS = enum.auto()
    # What limits a comparison.
    FAIR_AND_PLAIN_SCORES = enum.auto()
    UNEQUAL_ENSEMBLES = enum.auto()
    INFINITE_TWCRPS = enum.auto()
    TOO_FEW_MEMBERS = enum.auto()
    NO_TAIL_TO_SCORE = enum.auto()
    EXTRAPOLATED_BRIER = enum.auto()
    # What limits a monitor.
    SKIPPED_BETS = enum.auto()
    UNKNOWN_LEAD = enum.auto()
    ABSURD_READING = enum.auto()
    REFITTED = enum.auto()
    # How a verdict is to be read.
    MINOR = enum.auto()
    NEAR_MISS = enum.auto()
    NEAR_THE_LEVEL = enum.auto()
    FAULTY_REGION = enum.auto()
    CROSSING = enum.auto()
    DEPENDENCE = enum.auto()
    MERGED_BLOCKS = enum.auto()
    # The size of fault that a passed forecast does not have.
    RULED_OUT = enum.auto()
    # Text that is passed on as it is: a warning about the input, or a note in an older file.
    VERBATIM = enum.auto()


class FigureKind(enum.StrEnum):
    """The methods of ``result.tailcal.plot``, by name."""

    PANELS = enum.auto()
    COMBINED = enum.auto()
    SEVERITY = enum.auto()
    OCCURRENCE = enum.auto()
    HISTOGRAM = enum.auto()
    MARGINAL = enum.auto()
    SUP_DISTANCE = enum.auto()
    FINDINGS = enum.auto()
    LEAD = enum.auto()
    MAP = enum.auto()
    OVERLAY = enum.auto()
    COMPARISON = enum.auto()
    SCORECARD = enum.auto()
    RELIABILITY = enum.auto()
    EVIDENCE = enum.auto()
    TRUST_RANGE = enum.auto()
