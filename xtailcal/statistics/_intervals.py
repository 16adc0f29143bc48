"""Pointwise confidence intervals: what all methods share, and those for independent cases.

Each estimate is a ratio of sums, R = sum a / sum b. The delta method, which is the paper's, gives
it the variance sum (a - R b)^2 / (sum b)^2. Few events or a few heavy weights defeat that. Score
intervals then serve, which judge each limit by the variance that it would itself imply.
"""

import functools
from typing import Any, NamedTuple

import numpy as np
import scipy

from xtailcal._cutoffs import FEWEST_EVENTS
from xtailcal._flags import Reason
from xtailcal._types import Array
from xtailcal.engine import (
    EvaluatedBatch,
    Extent,
    Finished,
    ResultVariable,
    SparseTotals,
    Statistic,
    Totals,
)
from xtailcal.statistics._calibration import NullVariance
from xtailcal.statistics._counts import Counts, first_reason, too_few_events
from xtailcal.statistics._dependence import ClusterCheck
from xtailcal.statistics._pit_sums import Bins, BlockCounts, PitMoments
from xtailcal.statistics._ratios import Curves, Occurrence

_SIDES = ("lower", "upper")
# Weights are few and heavy if they leave fewer than so many effective exceedances, and fewer by
# this factor than there are without them.
_AMPLE_EFFECTIVE_EVENTS, _HEAVY_WEIGHTS_FACTOR = 50, 1.5
# The variance of the PITs is drawn towards that of uniform ones, as if by so many events.
_PRIOR_EVENTS = 30


def _limit_variables(
    name: str, long_name: str, axis: str | None = None
) -> dict[str, ResultVariable]:
    return {
        f"{name}_{side}": ResultVariable(f"{side} confidence limit of the {long_name}", axis)
        for side in _SIDES
    }


OCCURRENCE_LIMITS = _limit_variables("occurrence_ratio", "occurrence ratio")
CURVE_LIMITS = {
    **_limit_variables("combined_ratio", "combined ratio", "u"),
    **_limit_variables("severity_ratio", "severity ratio", "u"),
}
MEAN_PIT = {
    "mean_excess_pit": ResultVariable("mean excess PIT"),
    **_limit_variables("mean_excess_pit", "mean excess PIT"),
}


class IntervalReason(Statistic):
    """Where the data are too few for any interval."""

    variables = {
        "interval_reason": ResultVariable(
            "why there is no confidence interval", dtype=np.int8, flags=Reason
        )
    }

    def needs(self) -> list[type[Statistic]]:
        if not self.settings.n_blocks:
            return [Counts]
        return [BlockCounts, ClusterCheck] if self.settings.cautious else [BlockCounts]

    def finish(self, sums: None, finished: Finished) -> dict[str, Array]:
        if self.settings.n_blocks:
            blocks = finished[BlockCounts]
            has_few = np.count_nonzero(blocks["observed"], axis=1) < FEWEST_EVENTS
            is_clustered = self.settings.cautious and finished[ClusterCheck]["too_few"]
            reason = first_reason(
                blocks["n_used"], has_few, blocked=True, may_lack_storms=is_clustered
            )
        else:
            counts = finished[Counts]
            has_few = (counts["n_exceedances"] == 0) | (
                self.settings.cautious & too_few_events(finished)
            )
            reason = first_reason(counts["n_cases"], has_few, blocked=False)
        return {"interval_reason": reason}


def interval_limits(
    name: str, bounds: Array, finished: Finished, most: float | None = None
) -> dict[str, Array]:
    """Lower and upper `bounds` as variables: kept from 0 to `most`, and withheld for few data."""
    bounds = np.clip(bounds, 0, most)
    bounds[:, finished[IntervalReason]["interval_reason"] != Reason.NONE] = np.nan
    return {f"{name}_{side}": bound for side, bound in zip(_SIDES, bounds, strict=True)}


class _Squares(NamedTuple):
    """For a ratio sum a / sum b, the sums of a^2, a b and b^2."""

    aa: Array
    ab: Array
    bb: Array

    def residual(self, ratio: Array) -> Array:
        """The sum of (a - ratio b)^2."""
        return np.maximum(self.aa - ratio * (2 * self.ab - ratio * self.bb), 0)


class DeltaOccurrence(Statistic):
    """The interval of the occurrence ratio. It also says where score intervals are ``needed``."""

    variables = OCCURRENCE_LIMITS

    def needs(self) -> list[type[Statistic]]:
        if self.settings.cautious or self.settings.weighted:
            return [Occurrence, IntervalReason, Counts, NullVariance]
        return [Occurrence, IntervalReason]

    def sums(self, extent: Extent) -> Totals:
        return Totals(extent, *_Squares._fields)

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        tail = cases.tail
        a, b = tail.weight * tail.exceeds, tail.weight * tail.probability
        sums.add(tail.series, aa=a * a, ab=a * b, bb=b * b)

    def finish(self, sums: Totals, finished: Finished) -> dict[str, Any]:
        squares, level = _Squares(*sums.values), self.settings.level
        ratio, expected = finished[Occurrence]["occurrence_ratio"], finished[Occurrence]["expected"]
        bounds = _delta_limits(ratio, squares, expected, level)
        needs_score = np.full(len(ratio), self.settings.cautious)
        if NullVariance in finished:
            needs_score |= _has_few_heavy_weights(finished)
            bounds = np.where(needs_score, _score_limits(ratio, squares, finished, level), bounds)
        limits = interval_limits("occurrence_ratio", bounds, finished)
        return {"squares": squares, "needed": needs_score, **limits}


class DeltaCurves(Statistic):
    """The intervals of the two curves, and the mean excess PIT with its interval."""

    variables = CURVE_LIMITS | MEAN_PIT
    uses_pit = True

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u)

    def needs(self) -> list[type[Statistic]]:
        return [*DeltaOccurrence(self.settings).needs(), Curves, DeltaOccurrence, PitMoments]

    def sums(self, extent: Extent) -> SparseTotals:
        """Of w^2 and w^2 p over the exceedances in each bin."""
        return SparseTotals(extent, [self._bins.size], 2)

    def add(self, sums: SparseTotals, cases: EvaluatedBatch) -> None:
        events = cases.events
        squares = events.weight**2
        sums.add(self._bins.index(events.series, events.pit), squares, squares * events.probability)

    def finish(self, sums: SparseTotals, finished: Finished) -> dict[str, Array]:
        level, moments = self.settings.level, finished[PitMoments]
        observed, expected = finished[Occurrence]["observed"], finished[Occurrence]["expected"]
        of_occurrence = finished[DeltaOccurrence]["squares"]
        # With u first, a value for each series broadcasts along the curves.
        combined, severity = (finished[Curves][x].T for x in ("combined_ratio", "severity_ratio"))
        up_to_u, with_p = (self._bins.up_to(totals, self.settings.u).T for totals in sums.dense())
        mean = moments["pit"] / observed

        of_combined = _Squares(up_to_u, with_p, of_occurrence.bb)
        of_severity = _Squares(up_to_u, up_to_u, of_occurrence.aa)
        of_mean = _Squares(moments["squared"], moments["cross"], of_occurrence.aa)
        combined_limits = _delta_limits(combined, of_combined, expected, level)
        severity_limits = _delta_limits(severity, of_severity, observed, level)
        mean_limits = _delta_limits(mean, of_mean, observed, level)

        if (needed := finished[DeltaOccurrence]["needed"]).any():
            n_events = observed**2 / of_occurrence.aa
            for limits, for_few_events in (
                (combined_limits, _score_limits(combined, of_combined, finished, level)),
                (severity_limits, _wilson_limits(severity, n_events, level)),
                (mean_limits, _steadied_limits(mean, mean_limits, n_events, level)),
            ):
                np.copyto(limits, for_few_events, where=needed)
        return {
            "mean_excess_pit": mean,
            **interval_limits("mean_excess_pit", mean_limits, finished, most=1),
            **interval_limits("combined_ratio", combined_limits.swapaxes(1, 2), finished),
            **interval_limits("severity_ratio", severity_limits.swapaxes(1, 2), finished, most=1),
        }


def _normal_quantile(level: float) -> float:
    return scipy.special.ndtri((1 + level) / 2)


def _delta_limits(ratio: Array, squares: _Squares, denominator: Array, level: float) -> Array:
    margin = _normal_quantile(level) * np.sqrt(squares.residual(ratio)) / denominator
    return np.stack([ratio - margin, ratio + margin])


def _has_few_heavy_weights(finished: Finished) -> Array:
    effective = finished[Occurrence]["expected"] ** 2 / finished[NullVariance]["variance"]
    unweighted = finished[Counts]["expected_exceedances"]
    return (effective < _AMPLE_EFFECTIVE_EVENTS) & (unweighted > _HEAVY_WEIGHTS_FACTOR * effective)


def _score_limits(ratio: Array, squares: _Squares, finished: Finished, level: float) -> Array:
    """The two r with (ratio - r)^2 = quantile^2 r v, where v is the variance per unit of the ratio.

    The v that the forecasts imply holds if they are right. The observed v takes over where it is
    more than twice as large.
    """
    null = finished[NullVariance]
    spread = 1 - null["sharpness"] * np.minimum(ratio, 1)
    implied = null["variance"] * (1 + null["member_weight"]) ** 2 * spread
    variance = np.fmax(implied, squares.residual(ratio) / ratio / 2)
    shift = _normal_quantile(level) ** 2 * variance / finished[Occurrence]["expected"] ** 2 / 2
    margin = np.sqrt(shift * (2 * ratio + shift))
    return np.stack([ratio + shift - margin, ratio + shift + margin])


def _wilson_limits(share: Array, n_events: Array, level: float) -> Array:
    """Wilson's score interval for a share."""
    shift = _normal_quantile(level) ** 2 / n_events / 2
    margin = np.sqrt(shift * (2 * np.maximum(share * (1 - share), 0) + shift))
    return np.stack([share + shift - margin, share + shift + margin]) / (1 + 2 * shift)


def _steadied_limits(mean: Array, delta_limits: Array, n_events: Array, level: float) -> Array:
    """The delta limits of a mean PIT, with their variance drawn towards that of uniform PITs."""
    if_uniform = _normal_quantile(level) ** 2 / 12 / n_events
    as_seen = ((delta_limits[1] - delta_limits[0]) / 2) ** 2
    pooled = n_events * as_seen + _PRIOR_EVENTS * if_uniform
    margin = np.sqrt(pooled / (n_events + _PRIOR_EVENTS - 1))
    return np.stack([mean - margin, mean + margin])
