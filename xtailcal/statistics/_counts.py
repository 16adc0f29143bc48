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
        _add(sums.values, cases.cell, cases.exceeds, cases.probability)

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


@compiled
def _add(sums: Array, cell: Array, exceeds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 5)
    for i in range(len(cell)):
        if cell[i] >= 0:
            own = by_cell[cell[i]]
            for j in range(exceeds.shape[1]):
                p = probability[i, j]
                if p >= 0:
                    own[j, 0] += 1
                    own[j, 1] += p
                    own[j, 2] += exceeds[i, j]
                    own[j, 3] += exceeds[i, j] & (p == 0)
                else:
                    own[j, 4] += exceeds[i, j]
