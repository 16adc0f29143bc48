"""The occurrence ratio: exceedances observed, over exceedances forecast."""

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic, Variable
from xtailcal.engine._sums import Extent, Totals


class Occurrence(Statistic):
    variables = {
        "occurrence_ratio": Variable("occurrence ratio"),
        "occurrence_distance": Variable("distance of the occurrence ratio from one"),
    }

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, 2)

    def add(self, sums: Totals, cases: Judged) -> None:
        _add(sums.values, cases.cell, cases.weights, cases.exceeds, cases.probability)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        observed, expected = sums.values.T
        return {
            "observed": observed,
            "expected": expected,
            "occurrence_ratio": observed / expected,
            "occurrence_distance": np.abs(observed / expected - 1),
        }


@compiled
def _add(sums: Array, cell: Array, weights: Array, exceeds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 2)
    for i in range(len(cell)):
        if cell[i] >= 0:
            own, w = by_cell[cell[i]], weights[i] if len(weights) else 1.0
            for j in range(exceeds.shape[1]):
                known = probability[i, j] >= 0
                own[j, 0] += w if known & exceeds[i, j] else 0.0
                own[j, 1] += w * probability[i, j] if known else 0.0
