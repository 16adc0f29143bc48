"""How much the cases of a block share, and how many independent exceedances that leaves."""

import math

import numpy as np

from xtailcal._cutoffs import FEWEST_EVENTS, FEWEST_INDEPENDENT
from xtailcal._types import Array
from xtailcal.engine import Finished, ResultVariable, Statistic
from xtailcal.statistics._all_cases import AllCases
from xtailcal.statistics._block_variance import (
    neighbour_correlation,
    sum_of_squares,
    without_seasons,
)
from xtailcal.statistics._counts import Counts, by_series
from xtailcal.statistics._pit_sums import BlockCounts, BlockCurves, PitMoments
from xtailcal.statistics._ratios import Occurrence

# PITs with a smaller variance than this are all alike, and share nothing but their fault.
_LEAST_VARIANCE = 1e-9
# Exceedances are taken to cluster if it takes more than so many cases to make an independent one.
_CLUSTER_SIZE = 2
# An interval needs up to so many times the independent exceedances that a test does.
_INTERVAL_CAUTION = 2
_UNIFORM_VARIANCE = 1 / 12
# A ratio of exactly 1 must not count as a deficit by the order in which its terms were summed.
_BELOW_ONE = 1 - 1e-9
# The seasons are taken out of a series that has so many blocks for each of their patterns.
_BLOCKS_PER_PATTERN = 3


class Dependence(Statistic):
    """How much the cases of a block share, from the PITs of all cases.

    Exceedances alone cannot tell: an archive that lacks its few big storms looks independent.
    """

    variables = {
        "independent_cases": ResultVariable("effective number of independent cases"),
        "block_correlation": ResultVariable("correlation of the PITs of neighbouring blocks"),
    }

    def needs(self) -> list[type[Statistic]]:
        return [Counts, AllCases]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        weight, pit_sum, squared_sum = finished[AllCases]["by_block"]
        total = weight.sum(axis=1)
        mean = pit_sum.sum(axis=1) / total
        within_variance = squared_sum.sum(axis=1) / total - mean**2
        varies = within_variance > _LEAST_VARIANCE

        residuals = pit_sum - mean[:, None] * weight
        n_blocks = np.count_nonzero(weight, axis=1)
        n_fitted = np.ones(len(total))
        if (patterns := self.settings.seasonal_patterns) is not None:
            has_room = n_blocks > _BLOCKS_PER_PATTERN * patterns.shape[1]
            residuals[has_room] = without_seasons(residuals[has_room], patterns)
            n_fitted[has_room] += patterns.shape[1]
        between_squares = sum_of_squares(residuals)
        freedom_share = 1 - n_fitted / n_blocks
        effective_sample_size = within_variance * total**2 / between_squares * freedom_share
        effective_sample_size[~varies] = np.inf
        effective_sample_size[n_blocks <= 1] = 1
        correlation = np.where(varies, neighbour_correlation(residuals), np.nan)

        n_cases = finished[Counts]["n_cases"]
        return {
            "independent_cases": np.fmin(by_series(effective_sample_size, n_cases), n_cases),
            "block_correlation": by_series(correlation, n_cases),
        }


class IndependentEvents(Statistic):
    """The effective number of independent exceedances: N^2 over the variance of N."""

    variables = {"independent_events": ResultVariable("number of independent exceedances")}

    def needs(self) -> list[type[Statistic]]:
        own = [BlockCounts, BlockCurves] if self.settings.n_blocks else [PitMoments]
        return [Counts, Occurrence, *own]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        observed = finished[Occurrence]["observed"]
        if self.settings.n_blocks:
            variance = np.fmax.reduce(_block_variances(finished))
        else:
            variance = finished[PitMoments]["squared_weight"]
        return {
            "independent_events": np.fmin(observed**2 / variance, finished[Counts]["n_exceedances"])
        }


def _block_variances(finished: Finished) -> list[Array]:
    """Three estimates of the variance of N, each of which grows as exceedances cluster.

    They are from how the blocks differ in their counts, in their counts less their forecast share,
    and in their PITs. A single block counts as one event.
    """
    blocks, pit_sum = finished[BlockCounts], finished[BlockCurves]["pit"]
    observed, total = blocks["observed"], finished[Occurrence]["observed"]
    n_blocks = blocks["n_used"]
    # A surplus is spread evenly, as scaling up a forecast that seldom expects an event would make
    # its few wet blocks look like storms.
    due = blocks["expected"] * np.fmin(finished[Occurrence]["occurrence_ratio"], 1)[:, None]
    surplus = total - due.sum(axis=1)
    mean_pit = pit_sum.sum(axis=1) / total
    residuals = (
        observed - blocks["used"] * (total / n_blocks)[:, None],
        observed - due - blocks["used"] * (surplus / n_blocks)[:, None],
        (pit_sum - observed * mean_pit[:, None]) / math.sqrt(_UNIFORM_VARIANCE),
    )
    bessel = np.where(n_blocks > 1, n_blocks / (n_blocks - 1), np.nan)
    of_single_block = np.where(n_blocks > 1, 0, total**2)
    return [of_single_block, *(bessel * sum_of_squares(each) for each in residuals)]


class ClusterCheck(Statistic):
    """Where exceedances come in so few clusters that blocks cannot tell their variance.

    ``too_few`` withholds intervals. ``may_lack`` withholds the test, where the archive may simply
    lack the storms that the forecasts rightly expect.
    """

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, IndependentEvents, Dependence]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        counts, ratio = finished[Counts], finished[Occurrence]["occurrence_ratio"]
        independent = finished[IndependentEvents]["independent_events"]
        cluster_size = counts["n_cases"] / finished[Dependence]["independent_cases"]
        # So many independent events there would be if extremes clustered as all errors do.
        n_clusters = (
            np.maximum(counts["expected_exceedances"], counts["n_exceedances"]) / cluster_size
        )
        has_few_clusters = (cluster_size > _CLUSTER_SIZE) & (n_clusters < FEWEST_INDEPENDENT)

        # A deficit may be sampling noise when exceedances cluster, so it needs more of them.
        needed_for_test = FEWEST_INDEPENDENT * np.maximum(1 / ratio, 1)
        needed_for_interval = needed_for_test * np.clip(
            np.sqrt(FEWEST_EVENTS / n_clusters), 1, _INTERVAL_CAUTION
        )
        return {
            "too_few": (has_few_clusters & (independent < needed_for_interval))
            | (independent < FEWEST_EVENTS),
            "may_lack": has_few_clusters & (independent < needed_for_test) & (ratio < _BELOW_ONE),
        }
