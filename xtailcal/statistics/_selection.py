"""Which statistics give the variables of an evaluation."""

from typing import TypeVar

from xtailcal.engine import Statistic
from xtailcal.statistics._calibration import IndependentTest
from xtailcal.statistics._classical_tests import BinomialTest, KolmogorovTest
from xtailcal.statistics._counts import Counts, Informative
from xtailcal.statistics._dependence import Dependence, IndependentEvents
from xtailcal.statistics._intervals import DeltaCurves, DeltaOccurrence, IntervalReason
from xtailcal.statistics._jackknife import JackknifeCurves, JackknifeOccurrence
from xtailcal.statistics._marginal import Marginal
from xtailcal.statistics._outside_points import OutsidePoints
from xtailcal.statistics._overall_pvalue import OverallTest, SeverityTest, SurplusTest
from xtailcal.statistics._ratios import Curves, Distances, Occurrence
from xtailcal.statistics._sign_flips import BlockedTest

_StatisticClass = TypeVar("_StatisticClass", bound=type[Statistic])

_FOR_ANY_CASES = (
    Occurrence,
    Curves,
    Distances,
    Marginal,
    Counts,
    Informative,
    OutsidePoints,
    IntervalReason,
    BinomialTest,
    KolmogorovTest,
    SeverityTest,
    SurplusTest,
    OverallTest,
    IndependentEvents,
    Dependence,
)
# These give the same variables, in two ways.
_FOR_INDEPENDENT_CASES = (DeltaOccurrence, DeltaCurves, IndependentTest)
_FOR_BLOCKS = (JackknifeOccurrence, JackknifeCurves, BlockedTest)

SUMMARY_STATISTICS: list[type[Statistic]] = []


def calibration_statistics(has_blocks: bool) -> list[type[Statistic]]:
    """The statistics from which a function may pick its variables. Only those picked are run."""
    return [*_FOR_ANY_CASES, *(_FOR_BLOCKS if has_blocks else _FOR_INDEPENDENT_CASES)]


def in_summary(statistic: _StatisticClass) -> _StatisticClass:
    """Have `assess`, `evaluate` and `compare` compute a statistic, and `summary` show it.

    docs/architecture.md has an example.
    """
    SUMMARY_STATISTICS.append(statistic)
    return statistic
