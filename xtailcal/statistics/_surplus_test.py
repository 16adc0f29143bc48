"""A test for gross surpluses of exceedances, which needs neither many events nor many blocks."""

import numpy as np
import scipy.special

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.statistics._blocks import BlockCounts
from xtailcal.statistics._calibration import NullVariance
from xtailcal.statistics._counts import Counts


class SurplusTest(Statistic):
    variables = {"surplus_pvalue": Variable("p-value of the test for too many exceedances")}

    def needs(self) -> list[type[Statistic]]:
        return [Counts, NullVariance, *([BlockCounts] if self.settings.n_blocks else [])]

    def finish(self, sums: None, found: Found) -> dict[str, Array]:
        grain = np.nan_to_num(found[NullVariance]["grain"])
        if self.settings.n_blocks:
            observed, expected = found[BlockCounts]["observed"], found[BlockCounts]["expected"]
            # For ranks, the share of members and observation together is the exact chance.
            expected = (expected + grain[:, None] * observed) / (1 + grain[:, None])
            return {"surplus_pvalue": np.minimum(1 / _winnings(observed, expected), 1)}
        # A Poisson count has the heaviest tail of all sums of independent indicators.
        events = found[Counts]["n_exceedances"]
        expected = (found[Counts]["expected_exceedances"] + grain * events) / (1 + grain)
        tail = np.where(events >= expected + 0.5, scipy.special.gammainc(events, expected), 1)
        return {"surplus_pvalue": np.minimum(2 * tail, 1)}


@compiled
def _winnings(observed: Array, expected: Array) -> Array:
    """The mean over six strategies of the product of each block's 1 + k (N - E).

    Each factor has mean one under any dependence within the block, so one over this is a p-value.
    Half of the strategies stake the same share on each block, and half stake in proportion to E.
    """
    result = np.zeros(len(observed))
    for s in range(len(observed)):
        total, n = expected[s].sum(), np.count_nonzero(expected[s] + observed[s])
        if observed[s].sum() <= total and not np.any((expected[s] == 0) & (observed[s] > 0)):
            continue
        for stake in (1.0, 3.0, 9.0):
            even = proportional = 1.0
            for b in range(observed.shape[1]):
                if expected[s, b] > 0 or observed[s, b] > 0:
                    gain = observed[s, b] / expected[s, b] - 1
                    share = expected[s, b] / total if expected[s, b] > 0 else 1.0
                    even *= 1 + min(stake / n, 0.9) * gain
                    proportional *= 1 + min(stake * share, 0.9) * gain
            result[s] += (even + proportional) / 6
    return result
