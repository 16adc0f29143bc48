"""The cut-offs behind verdicts and notes. Those within one test stand beside its code."""

from typing import Any

# The least data for a p-value or an interval
# -------------------------------------------

# With fewer blocks, their variance is too uncertain to test against.
FEWEST_BLOCKS = 10
# With fewer exceedances, both observed and expected, no test keeps its level.
FEWEST_EVENTS = 5
# With fewer independent exceedances, an archive may simply lack its large storms.
FEWEST_INDEPENDENT = 10

# A group of cases is tested if it has `FEWEST_EVENTS`, and may have them in so many blocks.
FEWEST_BLOCKS_OF_GROUP = 8

# Groups of cases
# ---------------

# Bonferroni's shares of the level: for the pooled tests, the groups, and the scatter of places.
POOLED_SHARE, GROUPS_SHARE, SCATTER_SHARE = 0.7, 0.24, 0.06
# The range of thresholds takes this share of the level, and the tests above divide the rest.
RANGE_SHARE = 0.2
# An exceedance is unforeseen if no member had it or, without members, it was given less than this.
UNFORESEEN_PROBABILITY = 0.01
# Where the other bins of forecast probability meet.
PROBABILITY_EDGES = (0.1, 0.3, 0.6)
# A group leads the verdict if it explains so many times as much as all cases do. A pooled fault is
# seldom equal at all probabilities, so a bin of those must explain more.
LEADING_DEVIANCE, LEADING_DEVIANCE_OF_PROBABILITY = 1.25, 2.0
# Where all cases show a fault, a group that explains far more is named as its probable seat up to
# this adjusted p-value.
PROBABLE_GROUP_PVALUE = 0.5
# The factor on the number of events that does not matter in practice.
DEFAULT_TOLERANCE = 1.25
# An exceedance lies far beyond the threshold if its excess PIT is above this.
FAR_EXCESS_PIT = 0.9
# A map's range is not trusted if more than this share of its cells has a fault that it cannot see.
NOTABLE_SHARE_OF_CELLS = 0.05

# What "no fault detected" requires
# ---------------------------------

# With fewer exceedances, not even a forecast that is wrong by half is likely to be caught.
FEWEST_EVENTS_TO_PASS = 20
# The interval of the occurrence ratio must lie within this factor of 1.
WIDEST_OCCURRENCE_FACTOR = 2.5
# The interval of the mean excess PIT must lie within this distance of one half.
WIDEST_PIT_DISTANCE = 0.3
# Cases without a forecast forbid a pass if their events are so many times as frequent as in the
# rest, and that by so many standard errors.
UNDUE_FREQUENCY, UNDUE_ERRORS = 2, 3


def holds_undue_share(n_cases: Any, n_events: Any, n_other_cases: Any, n_other_events: Any) -> Any:
    """Whether some cases hold far more than their share of the events. It takes arrays too."""
    due = n_cases * n_other_events / (n_other_cases + (n_other_cases == 0))
    is_beyond_chance = n_events > due + UNDUE_ERRORS * due**0.5
    return (n_events >= FEWEST_EVENTS) & (n_events > UNDUE_FREQUENCY * due) & is_beyond_chance


# Naming a fault in the tail
# --------------------------
# Evidence is a distance from the ideal value, in units of the confidence interval's half-width.

# Beyond this, the interval excludes the ideal value.
CLEAR_EVIDENCE = 1.0
# What a test without an interval counts for.
DECISIVE_EVIDENCE = 2.0
# The likeliest fault is named, as probable, from this much evidence on.
PROBABLE_EVIDENCE = 0.6
# A fault in severity that points the same way as one in occurrence needs less.
SUPPORTING_EVIDENCE = 0.4
# An occurrence ratio this large is named, however wide its interval.
GROSS_OCCURRENCE_RATIO = WIDEST_OCCURRENCE_FACTOR**2
# Without intervals, the tests name the fault at these levels.
SEVERITY_TEST_LEVEL = 0.01
CALIBRATION_TEST_LEVEL = 0.05
# The share of PITs in the outer quarters is off beyond this over the root of the number of events,
# which is three standard errors.
OUTER_SHARE_NOISE = 1.5

# Naming a fault of the whole distribution
# ----------------------------------------

# A share of PITs, a bias in forecast spreads or a log spread is too small to name below this.
SMALLEST_EFFECT = 0.02
# A mean error is named against what the PITs show from this share of the root mean square error on.
SMALLEST_MEAN_ERROR = 0.1
# A bias or a log spread is beyond chance past this over the root of the number of cases.
BODY_NOISE = 2.4
# Errors are never quite normal, so a bias leaves this share of itself in the measure of spread,
# and the other way round.
BODY_CROSS_TALK = 0.2
# The measure of spread grows noisier by this share for each unit of bias.
SPREAD_NOISE_PER_BIAS = 0.3
# The far tail is looked at near this PIT, which must lie above the second.
FAR_TAIL_PIT, LEAST_FAR_TAIL_PIT = 0.98, 0.91
# A surplus in the far tail must pass so many standard errors, and this size.
FAR_TAIL_ERRORS, SMALLEST_FAR_TAIL_SURPLUS = 3, 0.03
# The likeliest fault of the whole distribution is named from this much evidence on.
PROBABLE_BODY_EVIDENCE = 0.5

# Notes
# -----

# PITs that pile up at 1 matter once their share passes this over the root of the number of events.
UNFORESEEN_NOISE = 0.5
# Neighbouring blocks whose PITs correlate more than this are too short.
LARGEST_BLOCK_CORRELATION = 0.3
# Blocks should be so many times as long as the span of the pooled leads.
BLOCKS_PER_LEAD_SPAN = 2
# Exceedances without a forecast get a note from this share of all on.
NOTABLE_UNJUDGED_SHARE = 0.05
# A place without any event raises a doubt about its gauge if so many were expected.
EVENTS_DUE_AT_SILENT_GAUGE = 10
# Another seed moves a p-value by up to about the first factor through the resampling, and by up to
# the second if the excess PITs are drawn too.
SEED_FACTOR, SEED_FACTOR_WITH_DRAWS = 2, 5
# They count as drawn from this mean width of their ranges on.
NOTABLE_DRAWN_SHARE = 0.05
# A report takes a forecast as passed overall if this share of its rows passes.
PASSING_SHARE = 0.5


def is_beyond_record(level: Any, record_length: float) -> Any:
    """Whether a quantile leaves less than one of a record's values on its far side."""
    return (0.5 - abs(level - 0.5)) * record_length < 1 - 1e-9


# Judging a repair
# ----------------

# The level at which a gain in a cross-validated score is significant.
REPAIR_TEST_LEVEL = 0.05
# The censored logarithmic score takes no probability as smaller than this.
LEAST_SCORED_PROBABILITY = 1e-6
# EMOS may follow the seasons if every fold leaves a year to train on.
SHORTEST_SEASONAL_ARCHIVE_DAYS = 456
# It then does if that saves this share of the cross-validated score.
LEAST_SEASONAL_SKILL = 0.002

# Naming the fault behind an alarm
# --------------------------------

# The log occurrence ratio, and the distance of the mean excess PIT from one half, that are named.
ALARM_LOG_RATIO, ALARM_PIT_DISTANCE = 0.2, 0.06
# With few events that distance must pass this over the root of their number: two standard errors.
ALARM_PIT_NOISE = 0.6
