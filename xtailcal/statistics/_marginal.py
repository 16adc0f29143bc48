"""Marginal tail calibration: the observed excess distribution less the mean forecast one."""

import numpy as np

from xtailcal._types import Array
from xtailcal.engine import OBS, EvaluatedBatch, Extent, Finished, ResultVariable, Statistic, Totals
from xtailcal.statistics._ratios import Occurrence

# So many exceedances times values of x are looked at together.
_TERMS_AT_ONCE = 2**17


class Marginal(Statistic):
    """At each excess x, the share of exceedances within x, less the share that was forecast."""

    variables = {
        "marginal_combined": ResultVariable("combined marginal difference", "x"),
        "marginal_severity": ResultVariable("severity marginal difference", "x"),
    }

    def needs(self) -> list[type[Statistic]]:
        return [Occurrence]

    def sums(self, extent: Extent) -> Totals:
        """Over the exceedances: w 1{y - t <= x}, w F_t(x), and w where F_t(x) is not stated."""
        return Totals(extent, "within", "forecast", "unstated", shape=[len(self.settings.x)])

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        events, n_x = cases.events, len(self.settings.x)
        size = max(1, _TERMS_AT_ONCE // n_x)
        for start in range(0, len(events.case), size):
            own = slice(start, start + size)
            within, forecast = self._shares(cases, events.picked[own], events.threshold[own])
            weight = events.weight[own]
            sums.add(
                np.tile(events.series[own], n_x),
                np.repeat(np.arange(n_x), len(weight)),
                within=(weight * within.T).ravel(),
                forecast=(weight * np.nan_to_num(forecast.T)).ravel(),
                unstated=np.isnan(forecast.T).ravel(),
            )

    def _shares(self, cases: EvaluatedBatch, rows: Array, columns: Array) -> tuple[Array, Array]:
        """(exceedance, x): whether each lies within x of its threshold, and the chance of that."""
        query, reader, x = cases.query, cases.batch.reader, self.settings.x
        sign, storage = reader.sign, reader.storage(OBS).against(query.rounding)
        y = query.y[rows]
        threshold = np.broadcast_to(query.thresholds, query.exceeds.shape)[rows, columns]
        # No excess is defined over an infinite threshold, so there x is the value itself.
        levels = np.where(np.isinf(threshold)[:, None], x, threshold[:, None] + sign * x)
        observed = sign * y[:, None] <= sign * storage.edge(levels, sign)
        forecast = cases.distribution.take(rows).excess_cdf(y, threshold, levels)
        # A negative x asks for nothing, except where it is a value.
        return observed, np.where(sign * levels < sign * threshold[:, None], 0, forecast)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Array]:
        within, forecast, unstated = sums["within"], sums["forecast"], sums["unstated"]
        observed, expected = (finished[Occurrence][x][:, None] for x in ("observed", "expected"))
        forecast = np.where(unstated > 0, np.nan, forecast / observed)
        return {
            "marginal_combined": within / expected - forecast,
            "marginal_severity": within / observed - forecast,
        }
