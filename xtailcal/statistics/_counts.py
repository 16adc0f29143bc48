"""Counts of cases and exceedances, which are never weighted."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, Totals
from xtailcal.forecasts._base import Kind


class Counts(Statistic):
    variables = {
        "n_cases": Variable("number of cases", dtype=np.int64),
        "n_exceedances": Variable("number of exceedances", dtype=np.int64),
        "expected_exceedances": Variable("number of exceedances that the forecasts expect"),
        "exceedance_frequency": Variable("share of cases with an exceedance"),
        "unforeseen_share": Variable("share of the exceedances that were given no chance"),
        "n_unjudged": Variable("number of exceedances in cases without a forecast", dtype=np.int64),
        "forecast_kind": Variable("kind of forecast", dtype=np.int8, flags=Kind),
    }

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 5)

    def add(self, sums: Totals, cases: Judged) -> None:
        _add(sums.values, cases.runs, cases.exceeds, cases.probability)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        cases, expected, events, unforeseen, unjudged = sums.values.T
        kinds = self.settings.kinds
        return {
            "n_cases": cases,
            "n_exceedances": events,
            "expected_exceedances": expected,
            "exceedance_frequency": events / cases,
            "unforeseen_share": unforeseen / events,
            "n_unjudged": unjudged,
            "forecast_kind": np.repeat(kinds, len(cases) // len(kinds)),
        }


@compiled(reorder_sums=True)
def _add(sums: Array, runs: Array, exceeds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 5)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            expected, cases, events, unforeseen, exceeding = 0.0, 0, 0, 0, 0
            for i in range(first, stop):
                p = probability[i, j]
                cases += p >= 0
                expected += p if p >= 0 else 0.0
                events += exceeds[i, j] & (p >= 0)
                unforeseen += exceeds[i, j] & (p == 0)
                exceeding += exceeds[i, j]
            by_cell[cell, j, 0] += cases
            by_cell[cell, j, 1] += expected
            by_cell[cell, j, 2] += events
            by_cell[cell, j, 3] += unforeseen
            by_cell[cell, j, 4] += exceeding - events
