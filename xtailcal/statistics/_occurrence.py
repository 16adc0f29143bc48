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
        add = _add if cases.exceeds.shape[1] < 16 else _add_sweep
        add(sums.values, cases.runs, cases.weights, cases.exceeds, cases.probability)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        observed, expected = sums.values.T
        return {
            "observed": observed,
            "expected": expected,
            "occurrence_ratio": observed / expected,
            "occurrence_distance": np.abs(observed / expected - 1),
        }


@compiled(reorder_sums=True)
def _add(sums: Array, runs: Array, weights: Array, exceeds: Array, probability: Array) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 2)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            observed = expected = 0.0
            for i in range(first, stop):
                w, p = weights[i] if len(weights) else 1.0, probability[i, j]
                observed += w * (exceeds[i, j] & (p >= 0))
                expected += w * (p if p >= 0 else 0.0)
            by_cell[cell, j, 0] += observed
            by_cell[cell, j, 1] += expected


@compiled
def _add_sweep(
    sums: Array, runs: Array, weights: Array, exceeds: Array, probability: Array
) -> None:
    """The same, with each vector instruction taking several thresholds of one case."""
    by_cell = sums.reshape(-1, exceeds.shape[1], 2)
    for first, stop, cell in runs:
        observed, expected = np.zeros(exceeds.shape[1]), np.zeros(exceeds.shape[1])
        for i in range(first, stop):
            w, hits, chances = weights[i] if len(weights) else 1.0, exceeds[i], probability[i]
            for j in range(len(chances)):
                observed[j] += w * (hits[j] & (chances[j] >= 0))
                expected[j] += w * (chances[j] if chances[j] >= 0 else 0.0)
        for j in range(len(observed)):
            by_cell[cell, j, 0] += observed[j]
            by_cell[cell, j, 1] += expected[j]
