"""Percentile intervals, from resampled cases or resampled blocks."""

import functools
from typing import ClassVar

import numpy as np
import scipy.special

from xtailcal._flags import Reason
from xtailcal._random import poisson_counts
from xtailcal._types import Array
from xtailcal.engine import EvaluatedBatch, Extent, Finished, Statistic, Totals
from xtailcal.statistics._block_variance import student_quantile
from xtailcal.statistics._intervals import (
    CURVE_LIMITS,
    OCCURRENCE_LIMITS,
    IntervalReason,
    interval_limits,
)
from xtailcal.statistics._pit_sums import Bins, BlockCounts, BlockCurves

# So many cases times resamples are drawn together.
_DRAWS_AT_ONCE = 2**17
# What each ratio divides by: the expected weight, or the observed.
_EXPECTED, _OBSERVED = 0, 1


class _Bootstrap(Statistic):
    """Cases are resampled by the Poisson bootstrap, which holds each a Poisson(1) number of times.

    That number is drawn from the case's position, so chunks need not know of each other.
    """

    ratios: ClassVar[dict[str, int]]

    @functools.cached_property
    def _bins(self) -> Bins:
        return Bins(self.settings.u if self.uses_pit else np.empty(0))

    def needs(self) -> list[type[Statistic]]:
        if not self.settings.n_blocks:
            return [IntervalReason]
        if self.uses_pit:
            return [IntervalReason, BlockCounts, BlockCurves]
        return [IntervalReason, BlockCounts]

    def sums(self, extent: Extent) -> Totals | None:
        """For each resample: the expected weight, and the observed weight in each bin."""
        if self.settings.n_blocks:
            return None
        return Totals(extent, "weight", shape=[1 + self._bins.size, self.settings.resamples])

    def add(self, sums: Totals, cases: EvaluatedBatch) -> None:
        """Each resample's sums are a product: what each case adds, times its number of copies."""
        tail, events, n_columns = cases.tail, cases.events, 1 + self._bins.size
        bins = self._bins.index(0 * events.series, events.pit) if self.uses_pit else 0
        targets = np.concatenate([tail.series * n_columns, events.series * n_columns + 1 + bins])
        targets, row = np.unique(targets, return_inverse=True)
        case, column = np.unique(np.concatenate([tail.case, events.case]), return_inverse=True)
        terms = np.concatenate([tail.weight * tail.probability, events.weight])
        adds = scipy.sparse.csc_array((terms, (row, column)), shape=(len(targets), len(case)))

        resamples = self.settings.resamples
        size = max(1, _DRAWS_AT_ONCE // resamples)
        for start in range(0, len(case), size):
            positions = cases.batch.positions[case[start : start + size]]
            part = adds[:, start : start + size]
            rows = np.unique(part.indices)
            copies = poisson_counts(self.settings.seed, positions, resamples)
            sums["weight"].reshape(-1, resamples)[targets[rows]] += part[rows] @ copies

    def finish(self, sums: Totals | None, finished: Finished) -> dict[str, Array]:
        reason = finished[IntervalReason]["interval_reason"]
        n_points = len(self.settings.u) if self.uses_pit else 1
        bounds = {name: np.full((2, len(reason), n_points), np.nan) for name in self.ratios}
        for series in np.flatnonzero(reason == Reason.NONE).tolist():
            if sums is None:
                numerators, denominators = self._of_blocks(finished, series)
            else:
                numerators, denominators = self._of_cases(sums, series)
            for name, divisor in self.ratios.items():
                bounds[name][:, series] = self._percentiles(numerators, denominators[:, [divisor]])
        limits: dict[str, Array] = {}
        for name, divisor in self.ratios.items():
            most = 1 if divisor == _OBSERVED else None
            limits |= interval_limits(name, bounds[name], finished, most)
        return limits

    def _of_cases(self, sums: Totals, series: int) -> tuple[Array, Array]:
        """Numerators (resample, u), and both denominators."""
        expected, by_bin = sums["weight"][series, 0], sums["weight"][series, 1:].T
        a = self._bins.up_to(by_bin, self.settings.u) if self.uses_pit else by_bin
        return a, np.column_stack([expected, by_bin.sum(axis=1)])

    def _of_blocks(self, finished: Finished, series: int) -> tuple[Array, Array]:
        """Numerators (block, u), and both denominators."""
        blocks = finished[BlockCounts]
        b = np.column_stack([blocks["expected"][series], blocks["observed"][series]])
        a = b[:, [_OBSERVED]]
        if self.uses_pit:
            rising_u, positions = np.unique(self.settings.u, return_inverse=True)
            a = finished[BlockCurves]["steps"].up_to(rising_u, np.array([series]), len(b))[0]
            a = a[positions].T
        used = blocks["used"][series]
        return a[used], b[used]

    def _percentiles(self, a: Array, b: Array) -> Array | float:
        """The limits of a / b, whose rows are resamples, or else blocks that are resampled here."""
        settings = self.settings
        tail = np.full(a.shape[1], (1 - settings.level) / 2)
        if settings.n_blocks:
            n_blocks = len(a)
            squares = (a - a.sum(axis=0) / b.sum() * b) ** 2
            # Percentiles are too close for few blocks, by the factor between t and the normal.
            quantile = student_quantile(
                squares.sum(axis=0), (squares**2).sum(axis=0), n_blocks, settings.level
            )
            inflation = n_blocks / (n_blocks - 1) * (1 + settings.missed_variance)
            tail = scipy.special.ndtr(-np.sqrt(inflation) * quantile)
            copies = _copies(n_blocks, settings.resamples, settings.seed)
            a, b = copies @ a, copies @ b
        ratios = np.sort((a / b)[b[:, 0] > 0], axis=0)
        if not len(ratios):
            return np.nan
        return np.array([_percentile(ratios, tail), _percentile(ratios, 1 - tail)])


class BootstrapOccurrence(_Bootstrap):
    """The percentile interval of the occurrence ratio."""

    variables = OCCURRENCE_LIMITS
    ratios = {"occurrence_ratio": _EXPECTED}


class BootstrapCurves(_Bootstrap):
    """The percentile intervals of the two curves."""

    variables = CURVE_LIMITS
    ratios = {"combined_ratio": _EXPECTED, "severity_ratio": _OBSERVED}
    uses_pit = True


def _percentile(ordered: Array, share: Array) -> Array:
    """For each column its own quantile, at the rank ``share * (n + 1)``."""
    position = np.clip(share * (len(ordered) + 1) - 1, 0, len(ordered) - 1)
    low, high = (
        ordered[f(position).astype(int), np.arange(len(share))] for f in (np.floor, np.ceil)
    )
    return low + position % 1 * (high - low)


@functools.lru_cache(maxsize=2)
def _copies(blocks: int, resamples: int, seed: int) -> Array:
    """How often each resample holds each block. Series share it, so chunks do not matter."""
    chances = np.full(blocks, 1 / blocks)
    return np.random.default_rng(seed).multinomial(blocks, chances, resamples).astype(np.float64)
