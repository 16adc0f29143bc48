"""What the two forms of the calibration test share. docs/verdicts.md derives it.

It rests on D(u) = sum w (1{y > t, z <= u} - u p), which is E (R(u) - u). For independent cases
of a calibrated forecast, D has the covariance V (min(u, v) - c u v).
"""

import math

import numpy as np

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Settings, Statistic, Variable
from xtailcal.engine._sums import Extent, Totals
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._reasons import FEWEST_EVENTS, Reason

TEST_VARIABLES = {
    "calibration_statistic": Variable(
        "scaled supremum distance of the combined ratio from the diagonal"
    ),
    "calibration_pvalue": Variable("p-value of the test of the combined ratio"),
    "calibration_band": Variable("half-width of the simultaneous band round the diagonal"),
    "calibration_reason": Variable(
        "why the test of the combined ratio gives no p-value", dtype=np.int8, flags=Reason
    ),
}
# Simulated suprema that equal the observed one, but for float32's rounding, count as reaching it.
TIE = 1 - 1e-5
# The suprema of so many series times resamples are held together.
_BATCH = 2**16
_NO_MEMBERS = np.empty(0, np.int32)


class NullVariance(Statistic):
    """The ``variance`` V, the ``sharpness`` c and the mean ``grain`` g.

    They rest on q = (p + g I) / (1 + g), where g is one over the members for ranks, and else 0.
    """

    def sums(self, extent: Extent) -> Totals:
        """Of w^2 q, w^2 q^2 and w^2 q g."""
        return Totals(extent, 3)

    def add(self, sums: Totals, cases: Judged) -> None:
        members = _NO_MEMBERS if cases.answer.members is None else cases.answer.members
        _add(sums.values, cases.runs, cases.weights, cases.exceeds, cases.probability, members)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        variance, second, grain = sums.values.T
        return {
            "variance": variance,
            "sharpness": np.minimum(second / variance, 1),
            "grain": grain / variance,
        }


@compiled(reorder_sums=True)
def _add(
    sums: Array, runs: Array, weights: Array, exceeds: Array, probability: Array, members: Array
) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 3)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            variance = second = grains = 0.0
            for i in range(first, stop):
                square, p = weights[i] ** 2 if len(weights) else 1.0, probability[i, j]
                grain = 1 / max(members[i], 1) if len(members) else 0.0
                q = (p + grain * exceeds[i, j]) / (1 + grain) if p >= 0 else 0.0
                variance += square * q
                second += square * q * q
                grains += square * q * grain
            by_cell[cell, j, 0] += variance
            by_cell[cell, j, 1] += second
            by_cell[cell, j, 2] += grains


def allowance(settings: Settings) -> float:
    """The factor on a test's variance for what blocks miss across their ends.

    It fades for few blocks, as a sum that is scaled by its own terms has little room to grow.
    """
    return 1 + settings.leakage * max(0, 1 - 9 / settings.n_blocks)


def too_few_events(found: Found) -> Array:
    counts = found[Counts]
    return np.maximum(counts["n_exceedances"], counts["expected_exceedances"]) < FEWEST_EVENTS


def batches(series: Array, resamples: int) -> list[Array]:
    size = max(1, _BATCH // resamples)
    return [series[start : start + size] for start in range(0, len(series), size)]


def among_resamples(gaps: Array, suprema: Array, level: float) -> tuple[Array, Array]:
    """The p-values and critical values of `gaps`, among float32 `suprema` (series, resample)."""
    resamples = suprema.shape[1]
    # Which of the sorted resamples a statistic must pass for a p-value of at most 1 - level.
    rank = resamples - math.floor((1 - level) * (resamples + 1) + 1e-9)
    reaching, critical = _count_and_rank(suprema, gaps * TIE, rank)
    return (1 + reaching) / (1 + resamples), critical / TIE


@compiled
def _count_and_rank(suprema: Array, gaps: Array, rank: int) -> tuple[Array, Array]:
    """The order statistic is found by bisection on its bits, which vectorises as no sort does."""
    reaching, critical = np.zeros(len(gaps)), np.full(len(gaps), np.inf, np.float32)
    for s in range(len(gaps)):
        values, gap, count = suprema[s], np.float32(gaps[s]), np.int32(0)
        for i in range(len(values)):
            count = np.int32(count + np.int32(values[i] >= gap))
        reaching[s] = count
        if rank >= len(values):
            continue
        bits, found = values.view(np.int32), np.int32(0)
        for bit in range(30, -1, -1):
            trial, below = np.int32(found | (1 << bit)), np.int32(0)
            for i in range(len(bits)):
                below = np.int32(below + np.int32(bits[i] < trial))
            if below <= rank:
                found = trial
        critical.view(np.int32)[s] = found
    return reaching, critical.astype(np.float64)
