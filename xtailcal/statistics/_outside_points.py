"""The cases in which a threshold lies outside the points of quantiles or probabilities.

Such a case has no probability of an exceedance, and so enters no ratio. It does have bounds on it:
beyond the 99% quantile, at most 1% of the cases may have an exceedance.
"""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import BlockTotals, EvaluatedBatch, Extent, Finished, ResultVariable, Statistic
from xtailcal.statistics._bets import poisson_surplus_pvalue, winnings


class OutsidePoints(Statistic):
    """Counts the exceedances that are left out, and tests them against their bounds."""

    variables = {
        "n_off_scale": ResultVariable(
            "number of exceedances beyond the forecast's last point", dtype=np.int64
        ),
        "n_left_out": ResultVariable(
            "number of exceedances left out as a forecast does not reach the threshold",
            dtype=np.int64,
        ),
        "least_left_out": ResultVariable("least number of those that the forecast allows"),
        "most_left_out": ResultVariable("largest number of those that the forecast allows"),
        "bound_pvalue": ResultVariable("p-value of the test that they keep to those bounds"),
    }

    def sums(self, extent: Extent) -> BlockTotals:
        """Of the exceedances off the scale; and of the cases left out, their exceedances and
        their two bounds. The bounds hold for each case, so no weights are needed.
        """
        return BlockTotals(extent, 5)

    def add(self, sums: BlockTotals, cases: EvaluatedBatch) -> None:
        is_counted = (cases.cell >= 0) & ~cases.batch.lacks_forecast
        is_off_scale = cases.distribution.off_scale(cases.query.y)
        if is_off_scale is None:
            return
        block = cases.batch.block - sums.blocks.start
        for j, threshold in enumerate(cases.query.thresholds.T):
            exceeds, is_left_out = cases.exceeds[:, j], np.isnan(cases.probability[:, j])
            least, most = cases.distribution.probability_bounds(threshold)
            terms = [exceeds & is_off_scale, *(is_left_out * x for x in (1, exceeds, least, most))]
            where = cases.cell[is_counted] * cases.exceeds.shape[1] + j, block[is_counted]
            np.add.at(sums.values, where, np.column_stack(terms)[is_counted])

    def finish(self, sums: BlockTotals, finished: Finished) -> dict[str, Array]:
        off_scale, cases, events, least, most = np.moveaxis(sums.values, -1, 0)
        of_events = self._surplus_pvalue(events, most)
        of_other_cases = self._surplus_pvalue(cases - events, cases - least)
        return {
            "n_off_scale": off_scale.sum(axis=1),
            "n_left_out": events.sum(axis=1),
            "least_left_out": least.sum(axis=1),
            "most_left_out": most.sum(axis=1),
            "bound_pvalue": np.minimum(of_events, of_other_cases),
        }

    def _surplus_pvalue(self, observed: Array, allowed: Array) -> Array:
        if self.settings.n_blocks:
            return np.minimum(1 / winnings(observed, allowed), 1)
        return poisson_surplus_pvalue(observed[:, 0], allowed[:, 0])
