"""The arguments of one call, resolved into its `Cases`.

Each file resolves one argument: thresholds, strata, weights, blocks or resolution. No forecast is
read. The observations are sampled only where an argument is "auto".
"""

from xtailcal.arguments._blocks import duration, seasonal_patterns
from xtailcal.arguments._cases import Arguments, Cases, find_obs, require_paired, resolve_cases
from xtailcal.arguments._climatology import (
    LeaveOut,
    climatological_quantiles,
    left_out_thresholds,
    window_days,
)
from xtailcal.arguments._event import EVENT_THRESHOLD, Event, Scale
from xtailcal.arguments._groups import (
    PROBABILITY_BINS,
    Group,
    Grouping,
    grouping_of,
    probability_label,
)
from xtailcal.arguments._persistence import seasonal_share
from xtailcal.arguments._record import Climatology, return_levels
from xtailcal.arguments._regions import Bounds
from xtailcal.arguments._resolution import uniform_resolution
from xtailcal.arguments._rising import RisingThreshold, rising_thresholds
from xtailcal.arguments._sampling import sample_observations
from xtailcal.arguments._thresholds import (
    FLAT,
    QUANTILE_LEVEL,
    RECORD_LENGTH,
    Thresholds,
    quantities,
    unit_levels,
)
from xtailcal.arguments._timeline import Timeline, coords_only, time_dim, timeline_of
from xtailcal.arguments._weights import area_weights, checked_weights

__all__ = [
    "EVENT_THRESHOLD",
    "FLAT",
    "PROBABILITY_BINS",
    "QUANTILE_LEVEL",
    "RECORD_LENGTH",
    "Arguments",
    "Bounds",
    "Cases",
    "Climatology",
    "Event",
    "Group",
    "Grouping",
    "LeaveOut",
    "RisingThreshold",
    "Scale",
    "Thresholds",
    "Timeline",
    "area_weights",
    "checked_weights",
    "climatological_quantiles",
    "coords_only",
    "duration",
    "find_obs",
    "grouping_of",
    "left_out_thresholds",
    "probability_label",
    "quantities",
    "require_paired",
    "resolve_cases",
    "return_levels",
    "rising_thresholds",
    "sample_observations",
    "seasonal_patterns",
    "seasonal_share",
    "time_dim",
    "timeline_of",
    "uniform_resolution",
    "unit_levels",
    "window_days",
]
