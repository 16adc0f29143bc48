"""The calibration test for blocks, which flips the sign of each block's share of D at random."""

import functools
from typing import NamedTuple

import numpy as np

from xtailcal._compile import FEW_SERIES, compiled
from xtailcal._flags import Reason
from xtailcal._types import Array
from xtailcal.engine import Finished, Statistic
from xtailcal.statistics._block_variance import deficit_inflation, sum_of_squares
from xtailcal.statistics._calibration import (
    TEST_VARIABLES,
    NullVariance,
    among_resamples,
    series_groups,
)
from xtailcal.statistics._counts import Counts, first_reason, too_few_events
from xtailcal.statistics._dependence import ClusterCheck
from xtailcal.statistics._pit_sums import STANDARD_U, BlockCounts, BlockCurves, Steps
from xtailcal.statistics._ratios import Occurrence

# With more exceedances, D is too small a difference of sums for single precision.
_SINGLE_UP_TO = 10_000
# Hoeffding's bound is some ten times the p-value, so it is of use only where that is this small.
_BOUND_BELOW = 0.01


class BlockedTest(Statistic):
    """Compares max |D| with the same maximum after the sign of each block's share is flipped.

    A block's share is D_b(u) = sum w (I 1{z <= u} - u p) over its cases, at the `STANDARD_U`.
    """

    variables = TEST_VARIABLES

    def needs(self) -> list[type[Statistic]]:
        return [Counts, Occurrence, NullVariance, BlockCounts, BlockCurves, ClusterCheck]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        blocks, curves = finished[BlockCounts], finished[BlockCurves]
        observed, expected = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
        reason = first_reason(
            blocks["n_used"],
            too_few_events(finished),
            blocked=True,
            may_lack_storms=finished[ClusterCheck]["may_lack"],
        )
        widening = np.sqrt(deficit_inflation(observed, expected) * blocks["inflation"])
        supremum = np.abs(curves["standard_curve"] - STANDARD_U * expected[:, None]).max(axis=1)
        # Sums are flipped in these units, which keep weights of any size within single precision.
        unit = np.where(supremum > 0, supremum, expected)
        shares = _Shares(curves["steps"], blocks["expected"], widening / unit)

        signs = sign_flips(self.settings.n_blocks, self.settings.resamples, self.settings.seed)
        pvalue, critical = np.full((2, len(supremum)), np.nan)
        is_large = finished[Counts]["n_exceedances"] > _SINGLE_UP_TO
        for dtype, chosen in (np.float32, ~is_large), (np.float64, is_large):
            tested = np.flatnonzero(chosen & (reason == Reason.NONE))
            for rows in series_groups(tested, signs.shape[1]):
                flipped = np.zeros((len(rows), signs.shape[1]), dtype)
                if len(tested) > FEW_SERIES:
                    _flip_between_steps(flipped, rows, *shares, STANDARD_U, signs)
                else:
                    flipped[:] = [np.abs(own @ signs).max(axis=0) for own in shares.of(rows)]
                pvalue[rows], critical[rows] = among_resamples(
                    supremum[rows] / unit[rows], flipped.astype(np.float32), self.settings.level
                )

        # Hoeffding's bound at each u resolves what resampling cannot.
        for rows in series_groups(np.flatnonzero(pvalue <= _BOUND_BELOW), signs.shape[1]):
            bound = np.sum(2 * np.exp(-1 / (2 * sum_of_squares(shares.of(rows)))), axis=1)
            pvalue[rows] = np.minimum(pvalue[rows], bound)
        return {
            "calibration_statistic": supremum / np.sqrt(finished[NullVariance]["variance"]),
            "calibration_pvalue": pvalue,
            "calibration_band": critical * unit / expected,
            "calibration_reason": reason,
        }


class _Shares(NamedTuple):
    """The blocks' shares of D, each series' times its own scale."""

    steps: Steps
    expected: Array  # (series, block)
    scales: Array

    def of(self, series: Array) -> Array:
        """(series, u, block)."""
        observed = self.steps.up_to(STANDARD_U, series, self.expected.shape[1])
        shares = observed - STANDARD_U[:, None] * self.expected[series, None]
        return shares * self.scales[series, None, None]


@functools.lru_cache(maxsize=4)
def sign_flips(blocks: int, resamples: int, seed: int) -> Array:
    """(block, resample). All series share them, so chunks do not matter."""
    rng, signs = np.random.default_rng(seed), np.empty((blocks, resamples), np.int8)
    for rows in series_groups(np.arange(resamples), blocks):
        signs[:, rows] = 2 * rng.integers(0, 2, (len(rows), blocks)).T - 1
    return signs


@compiled
def _flip_between_steps(
    suprema: Array,
    rows: Array,
    steps: Steps,
    expected: Array,
    scales: Array,
    u: Array,
    signs: Array,
) -> None:
    """max |D| for each of the `rows` and each set of signs.

    Between two steps D is straight, so only the levels of u on either side of a step are tried.
    The work then grows with a series' exceedances, and not with its blocks times its levels.
    """
    number, resamples = suprema.dtype.type, signs.shape[1]
    height, slope = np.empty(resamples, suprema.dtype), np.empty(resamples, suprema.dtype)
    for k, s in enumerate(rows):
        supremum, height[:], slope[:] = suprema[k], 0, 0
        for block in range(expected.shape[1]):
            if expected[s, block] == 0:
                continue
            share, flips = number(expected[s, block] * scales[s]), signs[block]
            for b in range(resamples):
                slope[b] += share * number(flips[b])
        i, stop, j = steps.starts[s], steps.starts[s + 1], 0
        while j < len(u):
            while i < stop and steps.u[i] <= u[j]:
                share, flips = number(steps.weight[i] * scales[s]), signs[steps.block[i]]
                for b in range(resamples):
                    height[b] += share * number(flips[b])
                i += 1
            first = number(u[j])
            while j < len(u) and (i == stop or steps.u[i] > u[j]):
                j += 1
            last = number(u[j - 1])
            for b in range(resamples):
                near, far = abs(height[b] - first * slope[b]), abs(height[b] - last * slope[b])
                supremum[b] = np.fmax(np.fmax(near, far), supremum[b])
