"""Delta intervals for independent cases: R = sum a / sum b has the variance
sum (a - R b)^2 / (sum b)^2.
"""

import functools

import numpy as np
import scipy.special

from xtailcal._compile import compiled
from xtailcal._types import Array
from xtailcal.engine._judging import Judged
from xtailcal.engine._statistic import Found, Statistic
from xtailcal.engine._sums import Extent, SparseTotals, Totals
from xtailcal.statistics import _score
from xtailcal.statistics._bins import Bins
from xtailcal.statistics._calibration import NullVariance
from xtailcal.statistics._counts import Counts
from xtailcal.statistics._curves import Curves
from xtailcal.statistics._intervals import (
    CURVE_LIMITS,
    MEAN_PIT,
    OCCURRENCE_LIMITS,
    IntervalReason,
    limits,
)
from xtailcal.statistics._occurrence import Occurrence
from xtailcal.statistics._pit_moments import PitMoments


class DeltaOccurrence(Statistic):
    """It also finds where the paper's intervals are ``too_short``, and score intervals serve."""

    variables = OCCURRENCE_LIMITS

    def needs(self) -> list[type[Statistic]]:
        may_fall_short = self.settings.cautious or self.settings.weighted
        return [Occurrence, IntervalReason, *([Counts, NullVariance] if may_fall_short else [])]

    def sums(self, extent: Extent) -> Totals:
        """Of w^2 I, w^2 I p and w^2 p^2."""
        return Totals(extent, 3)

    def add(self, sums: Totals, cases: Judged) -> None:
        _add_squares(sums.values, cases.runs, cases.weights, cases.exceeds, cases.probability)

    def finish(self, sums: Totals, found: Found) -> dict[str, Array]:
        (aa, ab, bb), occurrence = sums.values.T, found[Occurrence]
        ratio, expected = occurrence["occurrence_ratio"], occurrence["expected"]
        bounds = _normal(ratio, aa, ab, bb, expected, self.settings.level)
        too_short = np.full(len(ratio), self.settings.cautious)
        if NullVariance in found:
            too_short |= _score.has_few_heavy_weights(found)
            own = _score.of_ratio(ratio, (aa, ab, bb), found, self.settings.level)
            bounds = np.where(too_short, own, bounds)
        squares = {"observed_squared": aa, "expected_squared": bb, "too_short": too_short}
        return squares | limits("occurrence_ratio", bounds, found)


class DeltaCurves(Statistic):
    variables = CURVE_LIMITS | MEAN_PIT
    uses_pit = True

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u)

    def needs(self) -> list[type[Statistic]]:
        shared = DeltaOccurrence(self.settings).needs()
        return [*shared, Curves, DeltaOccurrence, PitMoments]

    def sums(self, extent: Extent) -> SparseTotals:
        """Of w^2 and w^2 p over the exceedances in each bin."""
        return SparseTotals(extent, [self._bins.size], 2)

    def add(self, sums: SparseTotals, cases: Judged) -> None:
        events = cases.events
        squares = events.weight**2
        sums.add(self._bins.index(events.series, events.pit), squares, squares * events.probability)

    def finish(self, sums: SparseTotals, found: Found) -> dict[str, Array]:
        level, curves = self.settings.level, found[Curves]
        aa, ab = (self._bins.up_to(totals, self.settings.u) for totals in sums.dense())
        n, e = (found[Occurrence][name][:, None] for name in ("observed", "expected"))
        nn, ee = (found[DeltaOccurrence][f"{x}_squared"][:, None] for x in ("observed", "expected"))
        combined = _normal(curves["combined_ratio"], aa, ab, ee, e, level)
        severity = _normal(curves["severity_ratio"], aa, aa, nn, n, level)

        pit, cross, squared = (found[PitMoments][name] for name in ("pit", "cross", "squared"))
        mean = pit / n[:, 0]
        bounds = _normal(mean, squared, cross, nn[:, 0], n[:, 0], level)
        if (rows := found[DeltaOccurrence]["too_short"]).any():
            own = _score.of_ratio(curves["combined_ratio"].T, (aa.T, ab.T, ee.T), found, level)
            combined[:, rows] = own.transpose(0, 2, 1)[:, rows]
            severity[:, rows] = _score.of_share(curves["severity_ratio"], n**2 / nn, level)[:, rows]
            bounds[:, rows] = _score.of_mean(mean, bounds, (n**2 / nn)[:, 0], level)[:, rows]
        return (
            limits("combined_ratio", combined, found)
            | limits("severity_ratio", severity, found, most=1)
            | limits("mean_excess_pit", bounds, found, most=1)
            | {"mean_excess_pit": mean}
        )


def _normal(value: Array, aa: Array, ab: Array, bb: Array, b: Array, level: float) -> Array:
    error = np.sqrt(np.maximum(aa - value * (2 * ab - value * bb), 0)) / b
    margin = scipy.special.ndtri((1 + level) / 2) * error
    return np.stack([value - margin, value + margin])


@compiled(reorder_sums=True)
def _add_squares(
    sums: Array, runs: Array, weights: Array, exceeds: Array, probability: Array
) -> None:
    by_cell = sums.reshape(-1, exceeds.shape[1], 3)
    for first, stop, cell in runs:
        for j in range(exceeds.shape[1]):
            aa = ab = bb = 0.0
            for i in range(first, stop):
                w, p = weights[i] if len(weights) else 1.0, probability[i, j]
                a, b = w * (exceeds[i, j] & (p >= 0)), w * (p if p >= 0 else 0.0)
                aa, ab, bb = aa + a * a, ab + a * b, bb + b * b
            by_cell[cell, j, 0] += aa
            by_cell[cell, j, 1] += ab
            by_cell[cell, j, 2] += bb
