"""The arguments of one call, resolved into its `Cases`.

Each file resolves one argument: thresholds, strata, weights, blocks or resolution. No forecast is
read. The observations are sampled only where an argument is "auto".
"""

from xtailcal.arguments._blocks import seasonal_patterns
from xtailcal.arguments._cases import Arguments, Cases, find_obs, require_paired, resolve_cases
from xtailcal.arguments._climatology import LeaveOut, climatological_quantiles, left_out_thresholds
from xtailcal.arguments._groups import (
    PROBABILITY_BINS,
    Group,
    Grouping,
    grouping_of,
    probability_label,
)
from xtailcal.arguments._persistence import seasonal_share
from xtailcal.arguments._regions import Bounds
from xtailcal.arguments._resolution import uniform_resolution
from xtailcal.arguments._rising import RisingThreshold, rising_thresholds
from xtailcal.arguments._sampling import sample_observations
from xtailcal.arguments._thresholds import (
    QUANTILE_LEVEL,
    RECORD_LENGTH,
    Thresholds,
    quantities,
    unit_levels,
)
from xtailcal.arguments._timeline import Timeline, coords_only
from xtailcal.arguments._weights import checked_weights

__all__ = [
    "PROBABILITY_BINS",
    "QUANTILE_LEVEL",
    "RECORD_LENGTH",
    "Arguments",
    "Bounds",
    "Cases",
    "Group",
    "Grouping",
    "LeaveOut",
    "RisingThreshold",
    "Thresholds",
    "Timeline",
    "checked_weights",
    "climatological_quantiles",
    "coords_only",
    "find_obs",
    "grouping_of",
    "left_out_thresholds",
    "probability_label",
    "quantities",
    "require_paired",
    "resolve_cases",
    "rising_thresholds",
    "sample_observations",
    "seasonal_patterns",
    "seasonal_share",
    "uniform_resolution",
    "unit_levels",
]
