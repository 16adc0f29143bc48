"""The p-value that verdicts follow, and the tests of severity and surplus that enter it."""

from collections.abc import Mapping

import numpy as np

from xtailcal._cutoffs import FEWEST_BLOCKS, FEWEST_EVENTS
from xtailcal._flags import ForecastKind
from xtailcal._types import Array
from xtailcal.engine import Finished, ResultVariable, Statistic
from xtailcal.statistics._bets import deficit_pvalue, poisson_surplus_pvalue, winnings
from xtailcal.statistics._block_variance import deficit_inflation, residuals_of, sum_of_squares
from xtailcal.statistics._calibration import IndependentTest, NullVariance
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._dependence import ClusterCheck, Dependence, IndependentEvents
from xtailcal.statistics._outside_points import OutsidePoints
from xtailcal.statistics._pit_sums import BlockCounts, BlockCurves, PitMoments
from xtailcal.statistics._ratios import Occurrence
from xtailcal.statistics._sign_flips import BlockedTest

# Bonferroni's shares of the level. The calibration test sees most faults, and so gets most.
_CALIBRATION_SHARE, _SEVERITY_SHARE = 0.8, 0.2
# Extremes can cluster more than other errors do, and the members cluster too.
_DEFICIT_CAUTION = 2


class SeverityTest(Statistic):
    """Neyman's smooth test of the excess PITs, in their first two Legendre polynomials.

    It sees PITs that lean to one end, or to both, whatever the number of exceedances.
    """

    variables = {"severity_pvalue": ResultVariable("p-value of the smooth test of severity")}

    def needs(self) -> list[type[Statistic]]:
        if self.settings.n_blocks:
            return [Occurrence, IndependentEvents, BlockCounts, BlockCurves, ClusterCheck]
        return [Occurrence, IndependentEvents, PitMoments]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        if self.settings.n_blocks:
            pvalue = _hotelling_pvalue(finished)
        else:
            first, second = _legendre(finished[Occurrence]["observed"], finished[PitMoments])
            chi_squared = (first**2 + second**2) / finished[PitMoments]["squared_weight"]
            pvalue = np.exp(-chi_squared / 2)  # with two degrees of freedom
        has_enough = finished[IndependentEvents]["independent_events"] >= FEWEST_EVENTS
        return {"severity_pvalue": np.where(has_enough, pvalue, np.nan)}


def _hotelling_pvalue(finished: Finished) -> Array:
    """Hotelling's test that the blocks' two Legendre sums have mean zero."""
    observed = finished[BlockCounts]["observed"]
    first, second = _legendre(observed, finished[BlockCurves])
    n_blocks = np.count_nonzero(observed, axis=1)
    # The share of the blocks' squares that their mean explains, from the inverse of a 2 x 2 matrix.
    a, b = first.sum(axis=1), second.sum(axis=1)
    aa, ab, bb = (np.sum(x, axis=1) for x in (first**2, first * second, second**2))
    explained = (a * a * bb - 2 * a * b * ab + b * b * aa) / (aa * bb - ab**2) / n_blocks
    # The sums are skewed as the calibration test's are, and their variance is inflated alike.
    totals = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
    explained /= deficit_inflation(*totals) * finished[BlockCounts]["inflation"]
    pvalue = np.clip(1 - explained, 0, 1) ** (n_blocks / 2 - 1)
    is_tested = (n_blocks >= FEWEST_BLOCKS) & ~finished[ClusterCheck]["too_few"]
    return np.where(is_tested, pvalue, np.nan)


def _legendre(weight: Array, sums: Mapping[str, Array]) -> tuple[Array, Array]:
    """Sums whose terms have mean zero and variance one, and are uncorrelated."""
    first = 3**0.5 * (2 * sums["pit"] - weight)
    return first, 5**0.5 * (6 * sums["pit_squared"] - 6 * sums["pit"] + weight)


class SurplusTest(Statistic):
    """A test for far too many exceedances, which needs neither many events nor many blocks."""

    variables = {"surplus_pvalue": ResultVariable("p-value of the test for too many exceedances")}

    def needs(self) -> list[type[Statistic]]:
        if self.settings.n_blocks:
            return [Counts, NullVariance, BlockCounts]
        return [Counts, NullVariance]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        # For ranks, the share of members and observation together is the exact probability.
        member_weight = np.nan_to_num(finished[NullVariance]["member_weight"])
        if self.settings.n_blocks:
            observed, expected = (finished[BlockCounts][x] for x in ("observed", "expected"))
            expected = (expected + member_weight[:, None] * observed) / (1 + member_weight[:, None])
            return {"surplus_pvalue": np.minimum(1 / winnings(observed, expected), 1)}

        counts = finished[Counts]
        observed, expected = counts["n_exceedances"], counts["expected_exceedances"]
        expected = (expected + member_weight * observed) / (1 + member_weight)
        return {"surplus_pvalue": poisson_surplus_pvalue(observed, expected)}


class DeficitTest(Statistic):
    """A test for far too few exceedances in blocks, which holds up even if there is none.

    So few exceedances cannot show how they cluster, but the PITs of all cases do.
    """

    variables = {"deficit_pvalue": ResultVariable("p-value of the test for too few exceedances")}

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, NullVariance, BlockCounts, Dependence]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        blocks, null = finished[BlockCounts], finished[NullVariance]
        observed, expected = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
        joint = (expected + null["member_weight"] * observed) / (1 + null["member_weight"])
        squares = sum_of_squares(residuals_of(blocks["observed"], blocks["expected"]))
        of_all_cases = finished[Counts]["n_cases"] / finished[Dependence]["independent_cases"]
        size = np.fmax(squares / observed, of_all_cases * null["variance"] / joint)
        size *= _DEFICIT_CAUTION * (1 + blocks["missed_variance"])
        n_blocks = np.count_nonzero(blocks["expected"], axis=1)
        return {"deficit_pvalue": deficit_pvalue(observed, joint, size, n_blocks)}


class OverallTest(Statistic):
    """The calibration and severity tests, and the bounds on gross faults, under one error rate."""

    variables = {
        "overall_pvalue": ResultVariable("p-value of the tests of occurrence and severity")
    }

    @property
    def _calibration_test(self) -> type[Statistic]:
        return BlockedTest if self.settings.n_blocks else IndependentTest

    def needs(self) -> list[type[Statistic]]:
        tests: list[type[Statistic]] = [self._calibration_test, SeverityTest, SurplusTest]
        if self.settings.n_blocks and self.settings.cautious:
            tests.append(DeficitTest)
        if ForecastKind.POINTS in self.settings.kinds:
            tests.append(OutsidePoints)
        return tests

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        calibration = finished[self._calibration_test]["calibration_pvalue"]
        severity = finished[SeverityTest]["severity_pvalue"]
        pvalue = np.fmin(calibration / _CALIBRATION_SHARE, severity / _SEVERITY_SHARE)

        # Bets so rarely pay by chance that they need no share. An exact Poisson tail does, but is
        # wanted only where the calibration test has too few events, and leaves its share free.
        surplus = finished[SurplusTest]["surplus_pvalue"]
        if not self.settings.n_blocks:
            surplus = np.where(np.isnan(calibration), surplus / _CALIBRATION_SHARE, np.nan)
        bounds = [surplus]
        if DeficitTest in finished:
            bounds.append(finished[DeficitTest]["deficit_pvalue"])
        if OutsidePoints in finished:
            bounds.append(finished[OutsidePoints]["bound_pvalue"])
        for bound in bounds:
            pvalue = np.fmin(pvalue, np.where(bound < 1, bound, np.nan))
        return {"overall_pvalue": np.minimum(pvalue, 1)}
