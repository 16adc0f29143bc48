"""The cases in which a threshold lies outside the points of quantiles or probabilities.

Such a case has no probability of an exceedance, and so enters no ratio. It does have bounds on it:
beyond the 99% quantile, at most 1% of the cases may have an exceedance.
"""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals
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

    def sums(self, extent: Extent) -> Totals:
        """The bounds hold for each case, so no weights are needed."""
        return Totals(extent, "off_scale", "cases", "events", "least", "most", by_block=True)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        is_off_scale, left_out = cases.distribution.off_scale(cases.query.y), cases.left_out
        if is_off_scale is None:
            return
        for table in cases.events, left_out:
            sums.add(
                table.series, table.block, off_scale=table.exceeds & is_off_scale[table.picked]
            )
        thresholds = np.broadcast_to(cases.query.thresholds, cases.exceeds.shape)
        least, most = cases.distribution.take(left_out.picked).probability_bounds(
            thresholds[left_out.picked, left_out.threshold]
        )
        sums.add(
            left_out.series,
            left_out.block,
            cases=1,
            events=left_out.exceeds,
            least=least,
            most=most,
        )

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        off_scale, cases, events, least, most = sums.values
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
