"""The statistics: for each, the sums that it keeps, and the variables that follow from them.

Each is a subclass of `engine.Statistic`. The formulas here share this notation:

    t   the threshold                          w   a case's weight
    y   the observation                        I   1 if y exceeds t, and else 0
    p   the forecast probability of that       z   an exceedance's excess PIT
    N   sum w I, the observed exceedances      E   sum w p, the expected ones

PIT is the probability integral transform. A *series* is what gets one value in a result: one model,
kept place, stratum and threshold. A *cell* is the same without the threshold. Most sums run over a
`TailTable`, as a case with p = I = 0 adds nothing to them.
"""

from xtailcal.statistics._block_variance import can_merge
from xtailcal.statistics._body import Bias, Body, shift_and_spread
from xtailcal.statistics._bootstrap import BootstrapCurves, BootstrapOccurrence
from xtailcal.statistics._counts import Counts, MeanThreshold, Unforeseen
from xtailcal.statistics._dependence import Dependence
from xtailcal.statistics._group_sums import ROW_LABEL, SLOTS_LABEL, Groups, MapRegions
from xtailcal.statistics._marginal import Marginal
from xtailcal.statistics._misses import VALID_TIME_LABEL, Misses
from xtailcal.statistics._outside_points import OutsidePoints
from xtailcal.statistics._overall_pvalue import DeficitTest
from xtailcal.statistics._per_case import EXCESS_PIT, JOINT_SHARE, PROBABILITY, QUANTILE
from xtailcal.statistics._pit_sums import STANDARD_U, BlockCounts
from xtailcal.statistics._range import RANGE_DIM, MapRange, Range
from xtailcal.statistics._reliability import BIN_CENTRES, Reliability
from xtailcal.statistics._scores import Brier, CensoredLogScore, FairTwcrps, Twcrps
from xtailcal.statistics._selection import SUMMARY_STATISTICS, calibration_statistics
from xtailcal.statistics._tail_fit import TailFit
from xtailcal.statistics._wagers import CautiousWagers, MeanError, Wager, Wagers

__all__ = [
    "BIN_CENTRES",
    "EXCESS_PIT",
    "JOINT_SHARE",
    "PROBABILITY",
    "QUANTILE",
    "RANGE_DIM",
    "ROW_LABEL",
    "SLOTS_LABEL",
    "STANDARD_U",
    "SUMMARY_STATISTICS",
    "VALID_TIME_LABEL",
    "Bias",
    "BlockCounts",
    "Body",
    "BootstrapCurves",
    "BootstrapOccurrence",
    "Brier",
    "CautiousWagers",
    "CensoredLogScore",
    "Counts",
    "DeficitTest",
    "Dependence",
    "FairTwcrps",
    "Groups",
    "MapRange",
    "MapRegions",
    "Marginal",
    "MeanError",
    "MeanThreshold",
    "Misses",
    "OutsidePoints",
    "Range",
    "Reliability",
    "TailFit",
    "Twcrps",
    "Unforeseen",
    "Wager",
    "Wagers",
    "calibration_statistics",
    "can_merge",
    "shift_and_spread",
]
