"""Confidence intervals for blocks.

Blocks are few and their sums are skewed. So the variance comes from leaving out one block at a
time, the quantile is Student's, and the variance is taken to grow in proportion to the ratio or,
for a share, to its odds.
"""

import numpy as np

from xtailcal._flags import Reason
from xtailcal._types import Array
from xtailcal.engine import Finished, Statistic
from xtailcal.statistics._block_variance import skew_inflation, student_quantile, sum_of_squares
from xtailcal.statistics._dependence import IndependentEvents
from xtailcal.statistics._intervals import (
    CURVE_LIMITS,
    MEAN_PIT,
    OCCURRENCE_LIMITS,
    IntervalReason,
    interval_limits,
)
from xtailcal.statistics._pit_sums import BlockCounts, BlockCurves

# So many series times blocks times values of u are looked at together.
_TERMS_AT_ONCE = 2**16


class JackknifeOccurrence(Statistic):
    """The interval of the occurrence ratio."""

    variables = OCCURRENCE_LIMITS

    def needs(self) -> list[type[Statistic]]:
        if self.settings.cautious:
            return [BlockCounts, IntervalReason, IndependentEvents]
        return [BlockCounts, IntervalReason]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        blocks = finished[BlockCounts]
        bounds = _limits(
            blocks["observed"],
            blocks["expected"],
            blocks["n_used"],
            _inflation(finished),
            self.settings.level,
        )
        return interval_limits("occurrence_ratio", bounds, finished)


class JackknifeCurves(Statistic):
    """The intervals of the two curves, and the mean excess PIT with its interval."""

    variables = CURVE_LIMITS | MEAN_PIT

    def needs(self) -> list[type[Statistic]]:
        return [*JackknifeOccurrence(self.settings).needs(), BlockCurves]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        blocks, curves = finished[BlockCounts], finished[BlockCurves]
        rising_u, positions = np.unique(self.settings.u, return_inverse=True)
        n_used, inflation, level = blocks["n_used"], _inflation(finished), self.settings.level
        n_series, n_blocks = blocks["observed"].shape

        combined, severity = np.zeros((2, 2, n_series, len(rising_u)))
        wanted = np.flatnonzero(finished[IntervalReason]["interval_reason"] == Reason.NONE)
        size = max(1, _TERMS_AT_ONCE // (len(rising_u) * n_blocks))
        for rows in np.split(wanted, range(size, len(wanted), size)):
            up_to_u = curves["steps"].up_to(rising_u, rows, n_blocks)
            of_rows = n_used[rows, None], inflation[rows, None], level
            combined[:, rows] = _limits(up_to_u, blocks["expected"][rows, None], *of_rows)
            severity[:, rows] = _limits(
                up_to_u, blocks["observed"][rows, None], *of_rows, is_share=True
            )

        mean = _limits(curves["pit"], blocks["observed"], n_used, inflation, level, is_share=True)
        return {
            "mean_excess_pit": curves["pit"].sum(axis=1) / blocks["observed"].sum(axis=1),
            **interval_limits("mean_excess_pit", mean, finished, most=1),
            **interval_limits("combined_ratio", combined[..., positions], finished),
            **interval_limits("severity_ratio", severity[..., positions], finished, most=1),
        }


def _inflation(finished: Finished) -> Array:
    """The factor on each series' variances. Only a cautious call counts independent events."""
    inflation = 1 + finished[BlockCounts]["missed_variance"]
    if IndependentEvents in finished:
        return inflation * skew_inflation(finished[IndependentEvents]["independent_events"])
    return inflation


def _limits(
    a: Array, b: Array, n_blocks: Array, inflation: Array, level: float, is_share: bool = False
) -> Array:
    """The lower and the upper limit of the ratio R = sum a / sum b over the blocks, the last axis.

    To leave out a block shifts R by its residual a - R b, over the sum of b without it. The
    jackknife's variance is that of these shifts, times (n - 1) / n.
    """
    total = b.sum(axis=-1, keepdims=True)
    value = a.sum(axis=-1) / total[..., 0]
    residuals = a - value[..., None] * b
    shifts, squares = residuals * (1 / (total - b)), residuals**2
    variance = sum_of_squares(shifts) - shifts.sum(axis=-1) ** 2 / n_blocks
    variance *= (n_blocks - 1) / n_blocks * inflation
    quantile = student_quantile(squares.sum(axis=-1), sum_of_squares(squares), n_blocks, level)
    margin = quantile * np.sqrt(np.maximum(variance, 0))

    # On the scale of a log or a logit, this is the score interval of a count, which stays sane for
    # a single exceedance.
    slope = value * (1 - value) if is_share else value
    half = np.where(slope > 1e-12, margin / slope / 2, 0)
    factor = (half + np.sqrt(half**2 + 1)) ** 2
    bounds = np.stack([value / factor, value * factor])
    return bounds / (bounds + 1 - value) if is_share else bounds
